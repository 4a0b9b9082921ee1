"""The coefficient ODEs, dY_i/dt = <L[u], u_i>, as an ensemble that is solved draw by draw.

Unlike a chaos expansion, this needs neither smoothness in the unknowns nor few of them.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.fem.coefficients import Places
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.fem.quadrature import Sites
from dbfe_fem.fem.terms import Term
from dbfe_fem.parallel import gathered, total
from dbfe_fem.progress import counted
from dbfe_fem.reduced.basis import Recipe, ReducedBasis, reduced_basis
from dbfe_fem.reduced.hyperreduction import hyperreduced
from dbfe_fem.reduced.patches import PatchedMatrix, Patches
from dbfe_fem.reduced.regression import Regression, regress, sample_size, without_overflow
from dbfe_fem.simulator import costs, pricing
from dbfe_fem.simulator.batches import Dense, Operation
from dbfe_fem.simulator.ensemble import Assembled, Ensemble
from dbfe_fem.simulator.nonlinear import Nonlinear
from dbfe_fem.simulator.runner import Runner
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.unknowns import Values, select
from dbfe_fem.symbolic.expression import Expression
from dbfe_fem.symbolic.state import Slot

_MOST_MODES = 600
_MOST_NUMBERS = 20_000_000
"""In the projected modes of one term."""


def reduce(runner: Runner, grid: TimeGrid, draws: Values, count: int, recipe: Recipe) -> Ensemble:
    """From `count` training draws, of which the first are simulated. Collective."""
    basis = reduced_basis(runner, grid, draws, recipe)
    with counted("projecting the equation"):
        terms = runner.simulator.system.nonlinear
        nonlinear = terms and hyperreduced(runner.pde, terms, basis, draws, count, recipe.tolerance)
        return Reduction(runner.pde, basis, grid, draws, count, recipe).ensemble(nonlinear)


def reduction_cost(simulator: Simulator, grid: TimeGrid, runs: int) -> float:
    """A guess in nominal seconds. Adjoint fields and projections cost about twice what the runs do."""
    return 3 * runs * simulator.cost(grid)


def reduced_price(pde: Discretisation, grid: TimeGrid, width: int) -> float:
    """A guess at one draw on so many fields, in nominal seconds. Collective."""
    sites = min(pde.comm.allreduce(pde.cells.size), sample_size(width))
    return pricing.reduced_price(pde, grid, width, sites)


class Reduction:
    """Coefficients are learnt from `count` training `draws`, to the recipe's tolerance of how much they
    differ.

    If it has patches, those serve any that holds a field, about its value at the first draw.
    """

    def __init__(
        self,
        pde: Discretisation,
        basis: ReducedBasis,
        grid: TimeGrid,
        draws: Values,
        count: int,
        recipe: Recipe,
    ) -> None:
        self.pde, self.basis, self.fields, self.draws, self.count = pde, basis, basis.fields, draws, count
        self.width = basis.fields.shape[1]
        self._times = grid.stage_times
        self._regress = partial(regress, tolerance=recipe.tolerance)
        self._patch_count, self._assembly = recipe.patches, 0.0
        self._patches: dict[Sites, Patches] = {}

    def ensemble(self, nonlinear: Nonlinear | None) -> Ensemble:
        """Collective."""
        pde, terms, coordinates = self.pde, self.pde.terms, self._coordinates()
        return Ensemble(
            Dense(
                np.arange(self.width) < self.basis.held,
                inverts=not (self._patch_count and pde.problem.is_steady),
            ),
            [self._matrix(term) for term in terms.mass],
            [self._matrix(term) for term in terms.stiffness],
            [self._vector(term, self.fields) for term in terms.loads],
            [self._vector(term, coordinates) for term in terms.boundary],
            [self._vector(term, coordinates) for term in terms.initial],
            nonlinear,
            pde.sensors.sites.read(self.fields),
            pde.probes.read(self.fields),
            self.fields,
            terms.is_symmetric,
            self._assembly,
            pde.seeks_stability,
        )

    def _coordinates(self) -> Array:
        """The residuals (size, w) whose products with a field are its coordinates.

        The free ones project in the capacity's inner product, as the adjoint fields need to be of any use.
        """
        pde, held, assembler = self.pde, self.basis.held, self.pde.assembler
        start = {**select(self.draws, 0), "t": self._times[:1]}
        # Where there is no capacity, volume decides.
        entries = sum(
            assembler.entries(t.sites, t.pattern, pde.coefficients.evaluate(t.coefficient, t.sites, start))
            for t in pde.terms.mass
            if all(test == trial for test, trial in t.pattern)
        ) + np.zeros(len(assembler.columns))
        entries += (
            1e-9
            * assembler.mass.data
            * (pde.space.largest(entries) or 1.0)
            / pde.space.largest(assembler.mass.data)
        )
        tests = assembler.matrix(entries) @ self.fields
        tests[:, :held] = self.fields[:, :held] * (np.arange(pde.space.size) < pde.space.owned)[:, None]
        tests = np.linalg.solve(total(pde.comm, tests.T @ self.fields), tests.T).T
        # Fields are given at owned nodes, so each rank needs the whole of its own rows.
        return pde.space.summed(np.ascontiguousarray(tests))

    def _places(self, sites: Sites, expression: Expression, rows: Array) -> Places:
        return self.pde.coefficients.places(sites, expression.names, rows).gathered(self.pde.comm)

    def _table(self, sites: Sites, slot: Slot, fields: Array, rows: Array) -> Array:
        return gathered(self.pde.comm, sites.basis(slot)[rows] @ fields)

    def _learn(self, term: Term, assemble: Callable[[Array], Array], size: int) -> Regression:
        active = self._times[np.broadcast_to(term.clock({"t": self._times}), self._times.shape) != 0]
        draws = {
            **self.draws,
            "t": np.random.default_rng(0).choice(active if len(active) else self._times, self.count),
        }

        def snapshots(rows: slice | Array, which: Array) -> Array:
            places = self.pde.coefficients.places(term.sites, term.shape.names, rows)
            return without_overflow(places.evaluate(term.shape, select(draws, which), len(which)))

        most = min(_MOST_MODES, _MOST_NUMBERS // max(1, size))
        return self._regress(term.sites, snapshots, self.count, assemble, most=most)

    def _certain(self, term: Term, assemble: Callable[[Array], Array]) -> Assembled | None:
        if not term.shape.names.isdisjoint({"t", *self.draws}):
            return None
        return Assembled.certain(
            term, assemble(self.pde.coefficients.evaluate(term.shape, term.sites, {})[:, None])[0]
        )

    def _matrix(self, term: Term) -> Assembled:
        assembler = self.pde.assembler

        def assemble(values: Array) -> Array:
            matrices = (assembler.matrix(assembler.entries(term.sites, term.pattern, c)) for c in values.T)
            return total(self.pde.comm, [(self.fields.T @ (a @ self.fields)).ravel() for a in matrices])

        if certain := self._certain(term, assemble):
            return certain
        if patches := self._patched(term):
            tests, trials = (
                np.vstack([patches.means(pair[side], self.fields) for pair in term.pattern])
                for side in (0, 1)
            )
            matrix = PatchedMatrix.of(tests, trials, patches.weights)
            places, rest = self._about_typical(term, patches, assemble, matrix)
            self._assembly += costs.FLOP * tests.size * self.width / 2
            return Assembled(term, places, replace(matrix, rest=rest), matrix.pull)
        learnt = self._learn(term, assemble, self.width**2)

        def pull(left: Array, right: Array | None) -> Array:
            assert right is not None
            return learnt.fit.T @ (
                learnt.exact @ (left[:, :, None] * right[:, None]).reshape(len(left), -1).T
            )

        places = self._places(term.sites, term.shape, learnt.rows)
        return Assembled(term, places, lambda values: (learnt.fit @ values).T @ learnt.exact, pull)

    def _patched(self, term: Term) -> Patches | None:
        if not self._patch_count or term.shape.names.isdisjoint(self.pde.fields):
            return None
        if (sites := term.sites) not in self._patches:
            sizes, sketch = np.abs(sites.weights), self.fields @ _sketch(self.width)
            # Patches are smaller where the fields are large.
            importance = sizes * sum(
                np.sum((sites.basis(slot) @ sketch) ** 2, axis=1) for slot, _ in term.pattern
            )
            importance, sizes = (a / (total(self.pde.comm, a.sum()) + 1e-300) for a in (importance, sizes))
            self._patches[sites] = Patches(sites, importance + sizes / 4, self._patch_count)
        return self._patches[sites]

    def _about_typical(
        self, term: Term, patches: Patches, exactly: Operation, by_patches: Operation
    ) -> tuple[Places, Array]:
        """The patches as places, and what they leave out of the term at the first draw."""
        typical = {**select(self.draws, 0), "t": self._times[[len(self._times) // 2]]}
        places = patches.places(self.pde.coefficients, term.shape)
        exact = exactly(self.pde.coefficients.evaluate(term.shape, term.sites, typical)[:, None])
        return places, exact - by_patches(places.evaluate(term.shape, typical, 1))

    def _tested(self, sites: Sites, test: Slot, tests: Array, values: Array) -> Array:
        return total(self.pde.comm, sites.residuals(test, values).T @ tests)

    def _quadrature(self, sites: Sites, test: Slot, tests: Array, learnt: Regression) -> Array:
        """(sample, w): exact for the modes, and a sampled quadrature rule for whatever they miss.

        Regression alone could make a diffusion term indefinite.
        """
        weights = gathered(self.pde.comm, sites.weights[learnt.rows]) / learnt.chances
        rule = weights[:, None] * self._table(sites, test, tests, learnt.rows)
        return rule + learnt.fit.T @ (learnt.exact - learnt.modes.T @ rule)

    def _vector(self, term: Term, tests: Array) -> Assembled:
        assemble = partial(self._tested, term.sites, term.test, tests)
        if certain := self._certain(term, assemble):
            return certain
        if patches := self._patched(term):
            rule = patches.weights[:, None] * patches.means(term.test, tests)
            places, rest = self._about_typical(term, patches, assemble, lambda values: values.T @ rule)
            return Assembled.vector(term, places, rule, rest)
        learnt = self._learn(term, assemble, self.width)
        rule = self._quadrature(term.sites, term.test, tests, learnt)
        return Assembled.vector(term, self._places(term.sites, term.shape, learnt.rows), rule)


def _sketch(width: int) -> Array:
    return np.random.default_rng(0).standard_normal((width, 8))
