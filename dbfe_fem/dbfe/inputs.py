"""The bi-orthogonal expansion of an input: any coefficient as c(x, t, xi) = sum_k c_k(x) theta_k(t, xi).

One mechanism serves every coefficient. The c_k are combinations of the coefficient itself at a few
(t, xi), which a pivoted Cholesky factorisation picks on a sample of the sites.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg

from dbfe_fem.arrays import Array, chunks, evenly
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.fem.coefficients import Places, weighted_rows
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.fem.terms import Term
from dbfe_fem.low_rank import interpolation_rows, leading_directions, skeleton
from dbfe_fem.parallel import on_root, total
from dbfe_fem.stochastic import rules
from dbfe_fem.stochastic.basis import ChaosBasis
from dbfe_fem.stochastic.multipliers import Multiplier
from dbfe_fem.stochastic.unknowns import InputLaw, Values, select

_PLACES = 1500
_PLACES_PER_MODE = 12
_MOST_SNAPSHOTS = 2000
_LARGEST_TENSOR = 12_000


@dataclass(frozen=True)
class ExpandedInput:
    """c_k = sum_j c(x; samples[j]) * mixing[j, k], where theta_0 = 1.

    For the other K functions, `coefficients(t)` gives the chaos coefficients (terms, K) and
    `multiplier(t)` the Galerkin matrices. They depend on t only if the input `moves`.
    """

    samples: Values
    mixing: Array
    coefficients: Callable[[float], Array]
    multiplier: Callable[[float], Multiplier]
    moves: bool = False


class InputExpander:
    """Expands one term's coefficient, without its clock, to `tolerance` of its fluctuation.

    `times` are those at which it will be asked for. An operator needs theta at the nodes; a load needs
    only its projection on the basis, which is often of much lower rank.
    """

    def __init__(
        self,
        pde: Discretisation,
        term: Term,
        law: InputLaw,
        basis: ChaosBasis,
        times: Array,
        is_operator: bool,
    ) -> None:
        self.pde, self.term, self.law, self.basis = pde, term, law, basis
        self.expression = term.scalar * term.shape
        self.moves = "t" in self.expression.names
        active = times[np.broadcast_to(term.clock({"t": times}), times.shape) != 0]
        self.times = active if len(active) else times
        self.is_operator = is_operator
        self.variables = law.parents(self.expression.names)
        self.rng = np.random.default_rng(0)

    def expand(self, tolerance: float) -> ExpandedInput:
        affine = rules.AffineRule(self.basis, self.variables)
        is_certain = not self.moves and not self.variables
        if not is_certain:
            self._sample = self._choose_places(_PLACES)
        if is_certain or (not self.moves and self._is_affine(affine)):
            mixing = np.eye(len(affine.nodes))
            mixing[0, 1:] = -1
            samples = self.law.values(affine.nodes)
            return ExpandedInput(
                samples, mixing, lambda _: affine.coefficients(), lambda _: affine.multiplier()
            )
        rule = self._rule(tolerance)
        expanded = self._compress(rule, tolerance)
        wanted, sites = _PLACES_PER_MODE * len(expanded.mixing), total(self.pde.comm, self.term.sites.size)
        if wanted > 1.2 * _PLACES and sites > _PLACES:
            # So many modes can fit the sample and still miss what lies between its sites.
            self._sample = self._choose_places(min(int(1.3 * wanted), 8000))
            expanded = self._compress(rule, tolerance)
        return expanded

    def modes(self, expanded: ExpandedInput) -> Iterator[Array]:
        """Each c_k at the term's sites."""
        sites, (samples, count) = self.term.sites, expanded.mixing.shape
        for batch in chunks(count, sites.size, 1 << 26):
            used = (
                np.flatnonzero(expanded.mixing[:, batch].any(axis=1))
                if count == samples
                else np.arange(samples)
            )
            mixing, chosen = expanded.mixing[used, batch].T.copy(), select(expanded.samples, used)
            modes = np.empty((len(mixing), sites.size))
            for rows, block in self.pde.coefficients.blocks(self.expression, sites, chosen, len(used)):
                modes[:, rows] = mixing @ block.T
            yield from modes

    def _at(self, xi: Array, times: Array | float) -> dict[str, Array]:
        return self.law.values(xi) | {"t": np.broadcast_to(times, len(xi))}

    def _spread_times(self, count: int) -> Array:
        return self.rng.permutation(
            self.times[np.linspace(0, len(self.times) - 1, count).round().astype(int)]
        )

    def _choose_places(self, wanted: int) -> tuple[Places, Array]:
        """Sites, mostly where the coefficient varies, and weights (sites, 1) that undo this preference."""
        pde, sites, names = self.pde, self.term.sites, self.expression.names
        if names <= {"t", *pde.unknowns.parameters}:
            return Places(1, {}, {}), np.ones((1, 1))
        draws = self._at(self.law.draw(12, np.random.default_rng(1)), self._spread_times(12))
        spread = np.empty(sites.size)
        for rows, block in pde.coefficients.blocks(self.expression, sites, draws, 12):
            spread[rows] = np.nan_to_num(np.abs(block - block[:, :1]) @ np.ones(12), posinf=0.0)
        picked, chances = weighted_rows(sites, spread, wanted)
        return pde.coefficients.places(sites, names, picked).gathered(pde.comm), chances[:, None] ** -0.5

    def _evaluate(self, values: Values, rows: Array | None = None) -> Array:
        places, weights = self._sample
        chosen = np.arange(places.count) if rows is None else rows
        result = np.empty((len(chosen), len(values["t"])))
        for part in chunks(*result.shape):
            result[part] = places.take(chosen[part]).evaluate(self.expression, values, result.shape[1])
        if not np.isfinite(result).all():
            raise ConvergenceError(f"{self.term.key} is not finite in the tails of the prior")
        return result * weights[chosen]

    def _is_affine(self, rule: rules.AffineRule) -> bool:
        normals = self.rng.standard_normal((12, len(self.basis.germs)))
        # Far out too, where a min or a max may start to act.
        xi = self.law.from_normal(
            np.vstack([1.5 * normals, 4.5 * np.sign(normals[:4]), -4.5 * np.sign(normals[:4])])
        )
        at_nodes, truth = (self._evaluate(self._at(points, 0.0)) for points in (rule.nodes, xi))
        predicted = at_nodes[:, :1] + (at_nodes[:, 1:] - at_nodes[:, :1]) @ rule.standardised(xi).T
        return bool(np.linalg.norm(predicted - truth) <= 1e-11 * np.linalg.norm(truth))

    def _rule(self, tolerance: float) -> rules.NodeRule:
        """Gauss nodes in the few variables involved, as many as it takes; else a sample of them."""
        factored = rules.Factored(self.basis, self.variables)
        if self.is_operator and not factored.can_stack:
            return rules.joint_rule(self.basis)
        least = 512 if self.is_operator or self.moves else 2048
        largest = 2 * rules.sampled_size(factored, least) if len(self.variables) > 2 else _LARGEST_TENSOR
        rows = evenly(self._sample[0].count, 40)
        times = self._spread_times(3) if self.moves else self.times[:1]
        rule = coarse = None
        extra = 2
        while extra < 200 and rules.tensor_size(factored, extra) <= largest:
            rule = rules.tensor_rule(factored, extra)
            fine = rule.project(np.vstack([self._evaluate(self._at(rule.nodes, t), rows) for t in times]).T)
            if coarse is not None and np.linalg.norm(fine - coarse) <= tolerance * np.linalg.norm(fine[1:]):
                return rule
            coarse, extra = fine, 2 * extra + 2 + int(factored.inner.orders.max(initial=0)) // 4
        return rule if rule is not None and len(self.variables) <= 2 else rules.sampled_rule(factored, least)

    def _training_set(self, rule: rules.NodeRule, tolerance: float) -> tuple[Array, Array, Array]:
        """The nodes that weigh enough to learn the c_k from, a time for each, and the roots of their
        weights.
        """
        importance = rule.emphasis if self.is_operator else rule.weights
        telling = int(np.sum(np.cumsum(np.sort(importance)) > 0.01 * tolerance**2))
        pairs = telling * len(self.times)
        count = min(_MOST_SNAPSHOTS, pairs if self.moves else telling)
        chosen = np.resize(np.argsort(-importance.astype(np.float32), kind="stable")[:telling], count)
        times = self._spread_times(count) if count < pairs else np.repeat(self.times, telling)
        return chosen, times, np.sqrt(importance[chosen])

    def _compress(self, rule: rules.NodeRule, tolerance: float) -> ExpandedInput:
        comm, (chosen, times, roots) = self.pde.comm, self._training_set(rule, tolerance)
        middle = np.tile(rules.centre(self.basis), (len(chosen), 1))
        reference = self._evaluate(self._at(middle[:1], times[0]))
        snapshots = (self._evaluate(self._at(rule.nodes[chosen], times)) - reference) * roots
        scale = np.linalg.norm(snapshots)
        if self.moves:
            drift = (self._evaluate(self._at(middle, times)) - reference) * roots
            scale = max(np.linalg.norm(snapshots - drift), 1e-4 * scale)
        allowed = 0.7 * float(tolerance * scale)
        picks, triangle, coordinates = on_root(comm, lambda: skeleton(snapshots, allowed))
        from_picks = np.linalg.inv(triangle)
        rows, from_rows = on_root(comm, lambda: interpolation_rows(snapshots[:, picks] @ from_picks))

        @lru_cache(maxsize=1)
        def at_nodes(time: float) -> Array:
            theta = (self._evaluate(self._at(rule.nodes, time), rows) - reference[rows]).T @ from_rows.T
            if not self.moves:
                theta[chosen] = (coordinates / roots).T
            return theta

        needed = coordinates.T if self.moves or self.is_operator else rule.project(at_nodes(0.0))
        kept = on_root(comm, lambda: leading_directions(needed, allowed))
        differences = from_picks @ kept * roots[picks, None]
        mixing = linalg.block_diag(1.0, differences) if kept.size else np.eye(1 + len(picks), 1)
        mixing[0, 1:] = -differences.sum(axis=0)
        points = np.vstack([middle[:1], rule.nodes[chosen[picks]]])
        return ExpandedInput(
            self._at(points, np.append(times[0], times[picks])),
            mixing,
            lambda time: rule.project(at_nodes(time) @ kept),
            lambda time: rule.multiplier(at_nodes(time) @ kept),
            self.moves,
        )
