"""The forward models of a study's experiments, side by side. Every method is collective."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass, replace
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.forward.derivatives import Derivatives
from dbfe_fem.forward.experiment import Forward
from dbfe_fem.stochastic.plans import Plan
from dbfe_fem.stochastic.unknowns import InputLaw
from dbfe_fem.surrogate.expansions import LocalExpansion, Responses
from dbfe_fem.surrogate.forward import Costs, Solved, Tolerance


@dataclass(frozen=True)
class _Share:
    """Judges one experiment's errors, which are the `rows` of `size`, as if `count` experiments
    erred alike.
    """

    excess: Callable[[Array], float]
    rows: slice
    size: int
    count: int

    def __call__(self, errors: Array) -> float:
        return self.excess(np.pad(errors, (self.rows.start, self.size - self.rows.stop))) * self.count**0.5


class JointForward:
    """`probes_at` remembers each simulator run's probes.

    `local` holds each part's own expansions, by slot.
    """

    def __init__(self, parts: Sequence[Forward]) -> None:
        self.parts, self._derivatives = parts, [Derivatives(part) for part in parts]
        self.probes_at: dict[bytes, Array] = {}
        self.local: dict[int, list[LocalExpansion]] = {}
        self.readings = _spans(len(part.pde.sensors.times) for part in parts)
        self.probes = _spans(part.pde.probes.count * len(part.pde.problem.probe_times) for part in parts)

    @property
    def runs(self) -> int:
        return sum(part.simulator.runs for part in self.parts)

    def costs(self) -> Costs:
        return Costs(*map(sum, zip(*(astuple(part.costs()) for part in self.parts), strict=True)))

    def fit_steps(self, laws: Sequence[InputLaw], tolerance: Tolerance) -> None:
        for part, rows in zip(self.parts, self.readings, strict=True):
            excess = tolerance.excess and _Share(
                tolerance.excess, rows, self.readings[-1].stop, len(self.parts)
            )
            part.fit_steps(laws, replace(tolerance, excess=excess))

    def fit_stand_in(self, scores: Array, runs: int, level: int, evaluations: int, *, is_near: bool) -> None:
        for part in self.parts:
            part.fit_stand_in(scores, runs, level, evaluations, is_near=is_near)

    def approximate(self, scores: Array, halved: bool = False) -> Responses:
        return _joined([part.approximate(scores, halved) for part in self.parts])

    def simulate(self, scores: Array) -> Responses:
        responses = _joined([part.simulate(scores) for part in self.parts])
        self.probes_at |= zip(map(np.ndarray.tobytes, scores), responses.probes, strict=True)
        return responses

    def linearise(self, point: Array) -> Array:
        return np.concatenate([part.linearise(point) for part in self._derivatives])

    def push(self, directions: Array) -> Array:
        return np.hstack([part.push(directions) for part in self._derivatives])

    def pull(self, weights: Array) -> Array:
        return np.sum(
            [part.pull(weights[:, own]) for part, own in zip(self._derivatives, self.readings, strict=True)],
            axis=0,
        )

    def fit_traceable(self, scores: Array, level: int) -> bool:
        return max(part.fit_traceable(scores, level) for part in self.parts)

    def trace(self, scores: Array, level: int) -> Array:
        return np.hstack([part.trace(scores, level) for part in self._derivatives])

    def pull_traced(self, weights: Array) -> Array:
        parts = zip(self._derivatives, self.readings, strict=True)
        return np.sum([part.pull_traced(weights[:, own]) for part, own in parts], axis=0)

    def expand(self, slot: int, plan: Plan, budget: float) -> Solved:
        """It succeeds in all experiments, or in none."""
        former, solved, cost = [dict(part.expansions) for part in self.parts], [], 0.0
        for part in self.parts:
            solved.append(part.expand(slot, plan, budget - cost))
            cost += solved[-1].cost
            if not solved[-1].expansion:
                for other, expansions in zip(self.parts, former, strict=True):
                    other.expansions = expansions
                return replace(solved[-1], cost=cost)
        self.local[slot] = own = [one.expansion for one in solved if one.expansion]
        probes, record = np.vstack([e.probes for e in own]), np.vstack([e.record for e in own])
        interpolation = sparse.csr_array(sparse.block_diag([e.interpolation for e in own]))
        return Solved(
            cost,
            LocalExpansion(plan.law, plan.basis, probes, interpolation, record),
            rank=max(one.rank for one in solved),
            spread=max(one.spread for one in solved),
            unconverged=sum(one.unconverged for one in solved),
        )


def _spans(sizes: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def _joined(parts: Sequence[Responses]) -> Responses:
    return Responses(np.hstack([part.readings for part in parts]), np.hstack([part.probes for part in parts]))
