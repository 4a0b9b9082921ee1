"""The few fields that the coefficient ODEs are solved on, draw by draw.

They are the eigenfields of some simulator runs, and the sensors' adjoint fields. With both, the error at the
sensors is the product of two errors: that of the solution, and that of the adjoint.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.low_rank import leading_eigenvectors
from dbfe_fem.parallel import on_root
from dbfe_fem.progress import counted
from dbfe_fem.simulator.adjoint import adjoint_fields
from dbfe_fem.simulator.ensemble import Precision
from dbfe_fem.simulator.runner import Runner, Trajectories
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.unknowns import Values, select

_MOST_NUMBERS = 40_000_000
"""In the snapshots, and in the basis."""
_STATES_A_RUN = 24
_MOST_STATES = 500
"""That are compared with each other at once."""
_ROUND_OFF = 1e-7


@dataclass(frozen=True)
class Recipe:
    """A reduced model of at most `most` fields of either kind, from so many simulator `runs`.

    `tolerance` is for its coefficients and its adjoint fields, which are of the level `adjoints`; if
    that is None, there are none. `state_tolerance` is for its eigenfields. With `patches`, a coefficient that
    holds a random field is taken on so many.
    """

    runs: int
    tolerance: float
    state_tolerance: float
    most: int
    adjoints: int | None
    adjoint_runs: int = 0
    patches: int = 0

    @classmethod
    def of_level(cls, level: int, runs: int) -> "Recipe":
        """Each level is ten times as precise. A draw's cost goes as the cube of the fields."""
        return cls(runs, 1e-2 * 0.1**level, 1e-2 * 0.1**level, 60 + 30 * level, level, max(1, level))

    @classmethod
    def for_many_modes(cls, level: int, effort: int) -> "Recipe":
        """No few fields span the runs, so the counts decide, and not the tolerances."""
        return cls(18 * effort * level, 1e-3, 1e-4, 80 + 70 * level, 1, 3 * effort * level, 1024 * 4**level)

    def without_adjoints(self, runs: int) -> "Recipe":
        """The eigenfields then have to be about as precise as both kinds were together."""
        return replace(self, runs=runs, state_tolerance=self.state_tolerance / 100, adjoints=None)


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The training `runs` at some `times`."""

    runs: list[Trajectories]
    times: Array

    def state(self, row: int, time: int) -> Array:
        run = next(run for run in self.runs if row in run.rows)
        return run.fields @ run.states[time, np.searchsorted(run.rows, row)]


@dataclass(frozen=True, eq=False)
class ReducedBasis:
    """The first `held` of the `fields` (size, w) live on the Dirichlet nodes alone; the rest vanish there."""

    fields: Array
    held: int
    snapshots: Snapshots


def reduced_basis(runner: Runner, grid: TimeGrid, draws: Values, recipe: Recipe) -> ReducedBasis:
    """From the first of the draws. Collective."""
    pde, fixed, size = runner.pde, runner.pde.fixed[:, None], runner.pde.space.global_size
    most, tolerance = min(recipe.most, _MOST_NUMBERS // (2 * size)), recipe.state_tolerance
    kept = int(np.clip(_MOST_NUMBERS / (recipe.runs * size), 3, _STATES_A_RUN))
    times = grid.times[
        evenly(len(grid.times), _STATES_A_RUN if runner.suits_block(grid, recipe.runs) else kept)
    ]
    first = select(draws, slice(recipe.runs))
    runs = list(runner.trajectories(first, recipe.runs, grid, times, precision=Precision(tolerance)))
    if not runs:
        raise ConvergenceError("the simulator failed at every draw that was tried")
    snapshots = Snapshots(runs, times)
    # An offset, such as 300 K, is kept whole and apart, so that it costs no accuracy.
    offset = snapshots.state(runs[0].rows[0], 0)[:, None]
    changes = _changes(pde, runs, offset, tolerance, most)
    on_walls = _leading(pde, changes * fixed, _ROUND_OFF, most) if pde.has_fixed else changes[:, :0]
    held = _span(pde, offset * fixed, on_walls)
    eigenfields = _leading(pde, changes * ~fixed, tolerance, most)
    adjoints = _adjoints(runner.simulator, grid, draws, snapshots, recipe, most)
    free = _span(pde, pde.meter_fields, offset * ~fixed, eigenfields, adjoints)
    if pde.space.constraints:
        free = _with_partners(runner.simulator, grid, select(draws, int(runs[0].rows[0])), offset[:, 0], free)
    return ReducedBasis(np.hstack([held, free]), held.shape[1], snapshots)


def _with_partners(simulator: Simulator, grid: TimeGrid, draw: Values, u: Array, fields: Array) -> Array:
    """No solution tells what a pressure does, since all obey its constraint. So each pressure gets a field of
    its own, and a partner that it pushes on: the answer to a source of that shape in the constraint.
    """
    pde, instant = simulator.pde, grid.stages[-1]
    dofs = np.concatenate([pde.space.dofs[name] for name in pde.space.constraints])
    is_constraint = np.isin(np.arange(pde.space.size), dofs)[:, None]
    pressures = _span(pde, fields * is_constraint)
    pde.block_solver().factorise(simulator.stepper(draw).linearised(u, instant, instant.length)[1])
    partners = pde.block_solver().solve(pde.assembler.mass @ pressures)
    return np.hstack([_span(pde, fields * ~is_constraint, partners * ~is_constraint), pressures])


def _changes(
    pde: Discretisation, runs: list[Trajectories], offset: Array, tolerance: float, most: int
) -> Array:
    """Fields that vary as the runs do about the offset, each run scaled to the same size."""
    changes = np.empty((pde.space.size, 0))
    for run in runs:
        times, rows, width = run.states.shape
        if isinstance(run.fields, np.ndarray) and width < times * rows:
            # Orthonormal already, so the work is all on their coordinates.
            states = run.states - np.linalg.lstsq(pde.gram(run.fields), pde.gram(run.fields, offset))[0].T
            states /= np.linalg.norm(states, axis=(0, 2), keepdims=True) + 1e-300
            own = [run.fields @ np.linalg.qr(states.reshape(-1, width), mode="r").T]
        else:
            own = [u / (pde.rms(u) + 1e-300) for u in run.nodal().swapaxes(0, 1) - offset]
        for start in range(0, len(own), _MOST_STATES // _STATES_A_RUN):
            if changes.shape[1] > _MOST_STATES:
                changes = _leading(pde, changes, tolerance / 10, 2 * most)
            changes = np.hstack([changes, *own[start : start + _MOST_STATES // _STATES_A_RUN]])
    return changes


def _adjoints(
    simulator: Simulator, grid: TimeGrid, draws: Values, snapshots: Snapshots, recipe: Recipe, most: int
) -> Array:
    pde, rows = simulator.pde, np.concatenate([run.rows for run in snapshots.runs])
    kept, middle, level = np.empty((pde.space.size, 0)), len(snapshots.times) // 2, recipe.adjoints
    if level is None:
        return kept
    is_uncertain = pde.terms.operator_is_uncertain(pde.unknowns.columns.keys())
    for row in rows[evenly(len(rows), recipe.adjoint_runs if is_uncertain else 1)].tolist():
        state, fields = snapshots.state(row, middle), np.empty((pde.space.size, 0))
        with suppress(ConvergenceError), counted("the sensors' adjoint fields"):
            stepper = simulator.stepper(select(draws, row))
            for block in adjoint_fields(
                stepper, pde.block_solver(), grid, state, snapshots.times[middle], level
            ):
                fields = _leading(pde, np.hstack([fields, block]), recipe.tolerance / 2, most)
            kept = _leading(
                pde, np.hstack([kept, fields / (pde.rms(fields) + 1e-300)]), recipe.tolerance, most
            )
    return kept


def _leading(pde: Discretisation, fields: Array, tolerance: float, most: int) -> Array:
    """The leading eigenfields of some fields, each as long as its share of them."""
    gram = pde.gram(fields)
    return fields @ on_root(
        pde.comm, lambda: leading_eigenvectors(gram, tolerance * np.trace(gram) ** 0.5)[:, :most]
    )


def _span(pde: Discretisation, *groups: Array) -> Array:
    """Orthonormal fields that span all the groups."""
    fields = np.hstack(groups)
    # A Gram matrix resolves half the digits; the second pass makes the fields orthonormal to the rest.
    for _ in range(2):
        fields = _leading(pde, _normalised(pde, fields), _ROUND_OFF, fields.shape[1])
    return _normalised(pde, fields)


def _normalised(pde: Discretisation, fields: Array) -> Array:
    return fields / (np.sqrt(np.diag(pde.gram(fields))) + 1e-300)
