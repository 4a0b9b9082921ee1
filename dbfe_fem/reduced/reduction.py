"""The reduced-basis Galerkin model: the coefficient ODEs dY_i/dt = <L[u], u_i>, solved draw by draw.

Unlike a polynomial chaos expansion, it needs neither smoothness in the unknowns nor few of them.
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
"""The largest number of modes in the affine approximation of one term's coefficient."""
_MOST_NUMBERS = 20_000_000
"""The largest number of floats in the projected modes of one term."""


def reduce(runner: Runner, grid: TimeGrid, draws: Values, count: int, recipe: Recipe) -> Ensemble:
    """Build a reduced model: its basis, its projected operators and its hyper-reduction. Collective.

    Args:
        runner: What runs the simulator for the snapshots.
        grid: The time steps.
        draws: The training draws by name, of which the first are simulated.
        count: The number of training draws.
        recipe: The settings of the reduction, such as its tolerance.

    Returns:
        The reduced model, which solves a batch of draws.
    """
    basis = reduced_basis(runner, grid, draws, recipe)
    with counted("projecting the equation"):
        terms = runner.simulator.system.nonlinear
        nonlinear = terms and hyperreduced(runner.pde, terms, basis, draws, count, recipe.tolerance)
        return Reduction(runner.pde, basis, grid, draws, count, recipe).ensemble(nonlinear)


def reduction_cost(simulator: Simulator, grid: TimeGrid, runs: int) -> float:
    """Estimate the nominal seconds to build a reduced model from `runs` simulator runs on that `grid`.

    Adjoint fields and projections cost about twice what the runs do.
    """
    return 3 * runs * simulator.cost(grid)


def reduced_price(pde: Discretisation, grid: TimeGrid, width: int) -> float:
    """Estimate the nominal seconds of one reduced solve on `width` basis fields. Collective."""
    sites = min(pde.comm.allreduce(pde.cells.size), sample_size(width))
    return pricing.reduced_price(pde, grid, width, sites)


class Reduction:
    """The offline stage of a reduced model: the Galerkin projection of each linear term on a basis.

    An uncertain coefficient gets an affine approximation by regression at sampled quadrature points, which
    resembles gappy POD (Everson and Sirovich, 1995). If the recipe has patches, a coefficient that holds a
    random field uses those instead, about its value at the first draw.

    Args:
        pde: The full discretisation.
        basis: The reduced basis, of w fields.
        grid: The time steps.
        draws: The training draws, by name.
        count: The number of training draws.
        recipe: The number of patches, and the tolerance relative to the coefficients' variation.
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
        self.pde = pde
        self.basis = basis
        self.fields = basis.fields
        self.draws = draws
        self.count = count
        self.width = basis.fields.shape[1]
        self._times = grid.stage_times
        self._regress = partial(regress, tolerance=recipe.tolerance)
        self._patch_count = recipe.patches
        self._assembly = 0.0
        self._patches: dict[Sites, Patches] = {}

    def ensemble(self, nonlinear: Nonlinear | None) -> Ensemble:
        """Return the reduced model, with the hyper-reduced `nonlinear` terms if any. Collective."""
        pde = self.pde
        terms = self.pde.terms
        dual_basis = self._dual_basis()
        return Ensemble(
            Dense(
                np.arange(self.width) < self.basis.held,
                inverts=not (self._patch_count and pde.problem.is_steady),
            ),
            [self._matrix(term) for term in terms.mass],
            [self._matrix(term) for term in terms.stiffness],
            [self._vector(term, self.fields) for term in terms.loads],
            [self._vector(term, dual_basis) for term in terms.boundary],
            [self._vector(term, dual_basis) for term in terms.initial],
            nonlinear,
            pde.sensors.sites.read(self.fields),
            pde.probes.read(self.fields),
            self.fields,
            terms.is_symmetric,
            self._assembly,
            pde.seeks_stability,
        )

    def _dual_basis(self) -> Array:
        """Return the dual basis (size, w), whose products with a field are its reduced coordinates.

        The free ones project in the capacity's inner product, as the adjoint fields need to be of any use.
        """
        pde = self.pde
        held = self.basis.held
        assembler = self.pde.assembler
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

    def _affine_approximation(self, term: Term, assemble: Callable[[Array], Array], size: int) -> Regression:
        """Fit the regression from a term's coefficient at sampled points to its `size` projected entries."""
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

    def _deterministic(self, term: Term, assemble: Callable[[Array], Array]) -> Assembled | None:
        """Return the term projected once, or None if its shape depends on time or on the unknowns."""
        if not term.shape.names.isdisjoint({"t", *self.draws}):
            return None
        return Assembled.certain(
            term, assemble(self.pde.coefficients.evaluate(term.shape, term.sites, {})[:, None])[0]
        )

    def _matrix(self, term: Term) -> Assembled:
        """Project a bilinear term."""
        assembler = self.pde.assembler

        def assemble(values: Array) -> Array:
            matrices = (assembler.matrix(assembler.entries(term.sites, term.pattern, c)) for c in values.T)
            return total(self.pde.comm, [(self.fields.T @ (a @ self.fields)).ravel() for a in matrices])

        deterministic = self._deterministic(term, assemble)
        if deterministic:
            return deterministic
        patches = self._patches_for(term)
        if patches:
            tests, trials = (
                np.vstack([patches.means(pair[side], self.fields) for pair in term.pattern])
                for side in (0, 1)
            )
            matrix = PatchedMatrix.of(tests, trials, patches.weights)
            places, rest = self._patch_remainder(term, patches, assemble, matrix)
            self._assembly += costs.FLOP * tests.size * self.width / 2
            return Assembled(term, places, replace(matrix, rest=rest), matrix.pull)
        regression = self._affine_approximation(term, assemble, self.width**2)

        def pull(left: Array, right: Array | None) -> Array:
            assert right is not None
            return regression.fit.T @ (
                regression.exact @ (left[:, :, None] * right[:, None]).reshape(len(left), -1).T
            )

        places = self._places(term.sites, term.shape, regression.rows)
        return Assembled(term, places, lambda values: (regression.fit @ values).T @ regression.exact, pull)

    def _patches_for(self, term: Term) -> Patches | None:
        """Return the patches of a term's quadrature points, or None if it is not to use any."""
        if not self._patch_count or term.shape.names.isdisjoint(self.pde.fields):
            return None
        sites = term.sites
        if sites not in self._patches:
            sizes = np.abs(sites.weights)
            sketch = self.fields @ _sketch(self.width)
            # Patches are smaller where the fields are large.
            importance = sizes * sum(
                np.sum((sites.basis(slot) @ sketch) ** 2, axis=1) for slot, _ in term.pattern
            )
            importance, sizes = (a / (total(self.pde.comm, a.sum()) + 1e-300) for a in (importance, sizes))
            self._patches[sites] = Patches(sites, importance + sizes / 4, self._patch_count)
        return self._patches[sites]

    def _patch_remainder(
        self, term: Term, patches: Patches, exactly: Operation, by_patches: Operation
    ) -> tuple[Places, Array]:
        """Return the patches as places, and what they leave out of the term at the first draw."""
        typical = {**select(self.draws, 0), "t": self._times[[len(self._times) // 2]]}
        places = patches.places(self.pde.coefficients, term.shape)
        exact = exactly(self.pde.coefficients.evaluate(term.shape, term.sites, typical)[:, None])
        return places, exact - by_patches(places.evaluate(term.shape, typical, 1))

    def _projected_load(self, sites: Sites, test: Slot, tests: Array, values: Array) -> Array:
        return total(self.pde.comm, sites.residuals(test, values).T @ tests)

    def _quadrature(self, sites: Sites, test: Slot, tests: Array, regression: Regression) -> Array:
        """Return a rule (sample, w) that is exact for the modes, and a sampled quadrature for the rest.

        Regression alone could make a diffusion term indefinite.
        """
        weights = gathered(self.pde.comm, sites.weights[regression.rows]) / regression.chances
        rule = weights[:, None] * self._table(sites, test, tests, regression.rows)
        return rule + regression.fit.T @ (regression.exact - regression.modes.T @ rule)

    def _vector(self, term: Term, tests: Array) -> Assembled:
        """Project a linear term on the `tests` (size, w)."""
        assemble = partial(self._projected_load, term.sites, term.test, tests)
        deterministic = self._deterministic(term, assemble)
        if deterministic:
            return deterministic
        patches = self._patches_for(term)
        if patches:
            rule = patches.weights[:, None] * patches.means(term.test, tests)
            places, rest = self._patch_remainder(term, patches, assemble, lambda values: values.T @ rule)
            return Assembled.vector(term, places, rule, rest)
        regression = self._affine_approximation(term, assemble, self.width)
        rule = self._quadrature(term.sites, term.test, tests, regression)
        return Assembled.vector(term, self._places(term.sites, term.shape, regression.rows), rule)


def _sketch(width: int) -> Array:
    """Return a fixed Gaussian sketching matrix (width, 8), which estimates the norms of rows."""
    return np.random.default_rng(0).standard_normal((width, 8))
