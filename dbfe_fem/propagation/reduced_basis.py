"""The few fields that the coefficient ODEs are solved on, draw by draw.

They are the eigenfields of some simulator runs, and the sensors' adjoint fields. With both, the error at the
sensors is the product of two errors: that of the solution, and that of the adjoint.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.parallel import on_root
from dbfe_fem.propagation.low_rank import leading_eigenvectors
from dbfe_fem.simulator.adjoint import adjoint_fields
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.unknowns import Values, select

_MOST_NUMBERS = 40_000_000
"""In the snapshots, and in the basis."""
_STATES_A_RUN = 24
_ROUND_OFF = 1e-7


@dataclass(frozen=True, eq=False)
class Snapshots:
    """u and du/dt (size, count) at `times`, of the training draws numbered in `draws`."""

    states: Array
    rates: Array
    times: Array
    draws: Array


@dataclass(frozen=True, eq=False)
class ReducedBasis:
    """The first `held` of the `fields` (size, w) live on the Dirichlet nodes alone; the rest vanish there."""

    fields: Array
    held: int
    snapshots: Snapshots


def level_tolerance(level: int) -> float:
    return 1e-2 * 0.1**level


def most_fields(level: int) -> int:
    """Of either kind. A draw's cost goes as the cube."""
    return 60 + 30 * level


def reduced_basis(simulator: Simulator, grid: TimeGrid, draws: Values, runs: int, level: int) -> ReducedBasis:
    """From the first `runs` of the draws. Collective."""
    pde, fixed = simulator.pde, simulator.pde.fixed[:, None]
    tolerance, most = (
        level_tolerance(level),
        min(most_fields(level), _MOST_NUMBERS // (2 * pde.space.global_size)),
    )
    snapshots = _snapshots(simulator, grid, draws, runs)
    # An offset, such as 300 K, is kept whole and apart, so that it costs no accuracy.
    offset = snapshots.states[:, :1]
    changes = snapshots.states - offset
    for draw in np.unique(snapshots.draws):
        changes[:, snapshots.draws == draw] /= pde.rms(changes[:, snapshots.draws == draw]) + 1e-300
    held = _span(pde, offset * fixed, _leading(pde, changes * fixed, _ROUND_OFF, most))
    eigenfields = _leading(pde, changes * ~fixed, tolerance, most)
    adjoints = _adjoints(simulator, grid, draws, snapshots, level, most)
    return ReducedBasis(
        np.hstack([held, _span(pde, offset * ~fixed, eigenfields, adjoints)]), held.shape[1], snapshots
    )


def _snapshots(simulator: Simulator, grid: TimeGrid, draws: Values, runs: int) -> Snapshots:
    pde = simulator.pde
    kept = evenly(
        len(grid.times), int(np.clip(_MOST_NUMBERS / (runs * pde.space.global_size), 3, _STATES_A_RUN))
    )
    times, states = grid.times[kept], {}
    for row in range(runs):
        with suppress(ConvergenceError):
            states[row] = simulator.run(select(draws, row), grid, times).fields
    if not states:
        raise ConvergenceError("the simulator failed at every draw that was tried")
    rates = [np.gradient(u, times, axis=1) for u in states.values() if pde.terms.nonlinear]
    whole = np.hstack(list(states.values()))
    return Snapshots(
        whole,
        np.hstack(rates) if rates else whole,
        np.tile(times, len(states)),
        np.repeat(list(states), len(times)),
    )


def _adjoints(
    simulator: Simulator, grid: TimeGrid, draws: Values, snapshots: Snapshots, level: int, most: int
) -> Array:
    pde, rows = simulator.pde, np.unique(snapshots.draws)
    is_uncertain = pde.terms.operator_is_uncertain(pde.unknowns.columns.keys())
    solver, tolerance, kept = pde.block_solver, level_tolerance(level), np.empty((pde.space.size, 0))
    for row in rows[evenly(len(rows), max(1, level) if is_uncertain else 1)].tolist():
        own = np.flatnonzero(snapshots.draws == row)
        state, time = snapshots.states[:, own[len(own) // 2]], snapshots.times[own[len(own) // 2]]
        fields = np.empty((pde.space.size, 0))
        with suppress(ConvergenceError):
            for block in adjoint_fields(
                simulator.stepper(select(draws, row)), solver, grid, state, time, level
            ):
                fields = _leading(pde, np.hstack([fields, block]), tolerance / 2, most)
            kept = _leading(pde, np.hstack([kept, fields / (pde.rms(fields) + 1e-300)]), tolerance, most)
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
