"""The reduced basis for Galerkin projection: POD modes of simulator runs, and of the sensors' adjoints.

The proper orthogonal decomposition (POD) is computed by the method of snapshots (Sirovich, 1987). The basis
is goal-oriented: with the adjoint fields in it, the error at the sensors is the product of two errors, that
of the solution and that of the adjoint.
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

_MAX_ENTRIES = 40_000_000
"""The most floats in the snapshots, and likewise in the basis. It holds each to about 320 MB."""
_SNAPSHOTS_PER_RUN = 24
"""The number of times, spread evenly over the steps, at which a training run is kept if memory allows."""
_MAX_POD_COLUMNS = 500
"""Snapshots are compressed once there are more than this many, since a POD costs the cube of their number."""
_RANK_TOLERANCE = 1e-7
"""The relative singular value below which a direction is round-off: a Gram matrix keeps half the digits."""


@dataclass(frozen=True)
class Recipe:
    """The settings of a reduced model's offline stage.

    Attributes:
        runs: The number of simulator runs that give the snapshots.
        tolerance: The relative error allowed in the PDE's coefficients, its nonlinear terms, and the POD of
            the adjoint fields.
        state_tolerance: The relative error allowed in the POD of the snapshots.
        most: The largest number of POD modes of the snapshots, and likewise of the adjoint fields.
        adjoints: The level of detail of `adjoint_fields`, or None for a basis without them.
        adjoint_runs: The number of runs at which adjoint fields are computed, if the operator is uncertain.
        patches: The number of patches on which a coefficient that holds a random field is averaged. With 0,
            it is fitted by regression like any other.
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
        """Return the recipe for so many `runs` at a `level` from 0 up, whose tolerances are 0.01 / 10^level.

        The size of the basis grows slowly with the level, because a reduced solve costs its cube.
        """
        tolerance = 1e-2 * 0.1**level
        return cls(
            runs=runs,
            tolerance=tolerance,
            state_tolerance=tolerance,
            most=60 + 30 * level,
            adjoints=level,
            adjoint_runs=max(1, level),
        )

    @classmethod
    def for_many_modes(cls, level: int, effort: int) -> "Recipe":
        """Return the recipe for a random field with many Karhunen-Loeve modes.

        The singular values of such snapshots decay slowly, so the counts decide and not the tolerances.

        Args:
            level: The level of accuracy, from 1 up.
            effort: A factor on the numbers of simulator runs and of adjoint runs.
        """
        return cls(
            runs=12 * effort * level,
            tolerance=1e-3,
            state_tolerance=1e-4,
            most=80 + 70 * level,
            adjoints=1,
            adjoint_runs=3 * effort * level // 2,
            patches=1024 * 4**level,
        )

    def without_adjoints(self, runs: int) -> "Recipe":
        """Return this recipe for so many `runs` and no adjoint fields.

        The snapshots' POD gets a finer tolerance, since its error is no longer multiplied by the adjoint's.
        """
        return replace(self, runs=runs, state_tolerance=self.state_tolerance / 100, adjoints=None)


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The states of the training runs.

    Attributes:
        runs: The runs that succeeded, in batches.
        times: The times (times,) at which their states are kept.
    """

    runs: list[Trajectories]
    times: Array

    def state(self, row: int, time: int) -> Array:
        """Return the solution (size,) for the training draw `row`, at `times[time]`."""
        run = next(run for run in self.runs if row in run.rows)
        return run.fields @ run.states[time, np.searchsorted(run.rows, row)]


@dataclass(frozen=True, eq=False)
class ReducedBasis:
    """A reduced basis of w fields.

    Attributes:
        fields: The basis (size, w).
        held: The number of leading fields that lift the Dirichlet data. They are zero except on the
            Dirichlet nodes, where the other fields vanish.
        snapshots: The training runs that the basis was made from.
    """

    fields: Array
    held: int
    snapshots: Snapshots


def reduced_basis(runner: Runner, grid: TimeGrid, draws: Values, recipe: Recipe) -> ReducedBasis:
    """Run the simulator at some training draws, and build a reduced basis from the snapshots. Collective.

    Args:
        runner: Runs the full-order model.
        grid: The time steps of the runs.
        draws: The training draws of the unknowns, by name. The first `recipe.runs` are run.
        recipe: The tolerances and the limits on the size.

    Returns:
        The basis, with its snapshots.

    Raises:
        ConvergenceError: If every run fails.
    """
    pde = runner.pde
    is_dirichlet = pde.fixed[:, None]
    size = pde.space.global_size
    max_rank = min(recipe.most, _MAX_ENTRIES // (2 * size))
    tolerance = recipe.state_tolerance

    affordable = int(np.clip(_MAX_ENTRIES / (recipe.runs * size), 3, _SNAPSHOTS_PER_RUN))
    # A block keeps its states as coordinates on a few fields, which take little memory.
    per_run = _SNAPSHOTS_PER_RUN if runner.suits_block(grid, recipe.runs) else affordable
    times = grid.times[evenly(len(grid.times), per_run)]
    first = select(draws, slice(recipe.runs))
    runs = list(runner.trajectories(first, recipe.runs, grid, times, precision=Precision(tolerance)))
    if not runs:
        raise ConvergenceError("the simulator failed at every draw that was tried")
    snapshots = Snapshots(runs, times)

    # An offset, such as 300 K, is kept whole and out of the POD, so that it costs no accuracy.
    offset = snapshots.state(runs[0].rows[0], 0)[:, None]
    centred = _centred_snapshots(pde, runs, offset, tolerance, max_rank)
    boundary_modes = (
        _pod(pde, centred * is_dirichlet, _RANK_TOLERANCE, max_rank) if pde.has_fixed else centred[:, :0]
    )
    lifting = _orthonormalise(pde, offset * is_dirichlet, boundary_modes)
    state_modes = _pod(pde, centred * ~is_dirichlet, tolerance, max_rank)
    adjoint_modes = _adjoints(runner.simulator, grid, draws, snapshots, recipe, max_rank)
    free = _orthonormalise(pde, pde.meter_fields, offset * ~is_dirichlet, state_modes, adjoint_modes)
    if pde.space.constraints:
        draw = select(draws, int(runs[0].rows[0]))
        free = _with_supremizers(runner.simulator, grid, draw, offset[:, 0], free)
    return ReducedBasis(np.hstack([lifting, free]), lifting.shape[1], snapshots)


def _with_supremizers(simulator: Simulator, grid: TimeGrid, draw: Values, u: Array, fields: Array) -> Array:
    """Enrich the basis of a saddle-point problem, so that the reduced one is inf-sup stable.

    Every snapshot obeys the constraint, so a basis of snapshots leaves the pressure undetermined. Here the
    pressures get fields of their own, and each adds the response to a source of its shape in the constraint.
    That response plays the part of a supremizer (Rozza and Veroy, 2007), but comes from the whole Jacobian.
    """
    pde = simulator.pde
    instant = grid.stages[-1]
    dofs = np.concatenate([pde.space.dofs[name] for name in pde.space.constraints])
    is_pressure = np.isin(np.arange(pde.space.size), dofs)[:, None]
    pressures = _orthonormalise(pde, fields * is_pressure)
    pde.block_solver().factorise(simulator.stepper(draw).linearised(u, instant, instant.length)[1])
    supremizers = pde.block_solver().solve(pde.assembler.mass @ pressures)
    return np.hstack([_orthonormalise(pde, fields * ~is_pressure, supremizers * ~is_pressure), pressures])


def _centred_snapshots(
    pde: Discretisation, runs: list[Trajectories], offset: Array, tolerance: float, max_rank: int
) -> Array:
    """Return a matrix (size, columns) with the same POD as the snapshots less the `offset`.

    Each run is scaled to the same norm. The matrix is compressed as it grows, as in an incremental POD.
    """
    centred = np.empty((pde.space.size, 0))
    runs_at_once = _MAX_POD_COLUMNS // _SNAPSHOTS_PER_RUN
    for run in runs:
        times, rows, width = run.states.shape
        if isinstance(run.fields, np.ndarray) and width < times * rows:
            # The fields are orthonormal already, so the work is all on their coordinates.
            states = run.states - np.linalg.lstsq(pde.gram(run.fields), pde.gram(run.fields, offset))[0].T
            states /= np.linalg.norm(states, axis=(0, 2), keepdims=True) + 1e-300
            blocks = [run.fields @ np.linalg.qr(states.reshape(-1, width), mode="r").T]
        else:
            blocks = [u / (pde.rms(u) + 1e-300) for u in run.nodal().swapaxes(0, 1) - offset]
        for start in range(0, len(blocks), runs_at_once):
            if centred.shape[1] > _MAX_POD_COLUMNS:
                centred = _pod(pde, centred, tolerance / 10, 2 * max_rank)
            centred = np.hstack([centred, *blocks[start : start + runs_at_once]])
    return centred


def _adjoints(
    simulator: Simulator, grid: TimeGrid, draws: Values, snapshots: Snapshots, recipe: Recipe, max_rank: int
) -> Array:
    """Return the POD modes (size, rank) of the sensors' adjoint fields, linearised midway through some runs.

    A run whose adjoint solve fails is left out.
    """
    pde = simulator.pde
    modes = np.empty((pde.space.size, 0))
    level = recipe.adjoints
    if level is None:
        return modes
    rows = np.concatenate([run.rows for run in snapshots.runs])
    middle = len(snapshots.times) // 2
    is_uncertain = pde.terms.operator_is_uncertain(pde.unknowns.columns.keys())
    for row in rows[evenly(len(rows), recipe.adjoint_runs if is_uncertain else 1)].tolist():
        state = snapshots.state(row, middle)
        fields = np.empty((pde.space.size, 0))
        with suppress(ConvergenceError), counted("the sensors' adjoint fields"):
            stepper = simulator.stepper(select(draws, row))
            blocks = adjoint_fields(stepper, pde.block_solver(), grid, state, snapshots.times[middle], level)
            for block in blocks:
                fields = _pod(pde, np.hstack([fields, block]), recipe.tolerance / 2, max_rank)
            normalised = fields / (pde.rms(fields) + 1e-300)
            modes = _pod(pde, np.hstack([modes, normalised]), recipe.tolerance, max_rank)
    return modes


def _pod(pde: Discretisation, fields: Array, tolerance: float, max_rank: int) -> Array:
    """Return the leading POD modes of `fields` (size, count), each scaled by its singular value.

    Unless `max_rank` binds, the modes left out hold at most the share `tolerance`^2 of the energy.
    """
    gram = pde.gram(fields)
    return fields @ on_root(
        pde.comm, lambda: leading_eigenvectors(gram, tolerance * np.trace(gram) ** 0.5)[:, :max_rank]
    )


def _orthonormalise(pde: Discretisation, *groups: Array) -> Array:
    """Return an orthonormal basis (size, rank) of the span of all the groups of fields."""
    fields = np.hstack(groups)
    # A Gram matrix resolves half the digits; the second pass makes the fields orthonormal to the rest.
    for _ in range(2):
        fields = _pod(pde, _normalised(pde, fields), _RANK_TOLERANCE, fields.shape[1])
    return _normalised(pde, fields)


def _normalised(pde: Discretisation, fields: Array) -> Array:
    return fields / (np.sqrt(np.diag(pde.gram(fields))) + 1e-300)
