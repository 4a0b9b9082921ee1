"""Runs of an ensemble, in batches. A draw leaves its batch for any step that it must take in parts."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from itertools import chain

import numpy as np

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.simulator.ensemble import Batch, Ensemble, Precision
from dbfe_fem.simulator.recorder import Recorder
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.scheme import Scheme, most_halvings
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.unknowns import Values, select

_BATCH_NUMBERS = 1 << 19
"""The numbers in one batch's factorisation, so that it stays in cache."""
_SITE_NUMBERS = 3
"""What a site of a nonlinear term takes beside that, in Newton's method."""


def run_ensemble(
    system: Ensemble,
    simulator: Simulator,
    draws: Values,
    count: int,
    grid: TimeGrid,
    times: Iterable[float],
    precision: Precision,
) -> Array:
    """u (count, readings + probes), the probes by each of `times` and then by point. NaN if it fails."""
    kept = [grid.index(time) for time in times]
    u = np.full((count, len(simulator.pde.sensors.times) + len(kept) * system.probes.shape[0]), np.nan)

    def attempt(rows: slice) -> bool:
        with suppress(ConvergenceError), np.errstate(all="ignore"):
            u[rows] = _march(
                Batch(system, select(draws, rows), len(u[rows]), precision), simulator, grid, kept
            )
            return True
        return False

    is_shared = not simulator.pde.terms.operator_is_uncertain(draws.keys())
    # A matrix that all draws share is factorised once a batch, and only their vectors take room.
    numbers = 4 * len(system.algebra.fixed) if is_shared else system.algebra.numbers
    numbers += system.moving_sites * (_SITE_NUMBERS if system.nonlinear else 1)
    for rows in chunks(count, numbers, _BATCH_NUMBERS):
        # One singular matrix fails a whole band.
        for row in () if attempt(rows) or len(u[rows]) == 1 else range(rows.start, rows.stop):
            attempt(slice(row, row + 1))
    return u


def _march(batch: Batch, simulator: Simulator, grid: TimeGrid, kept: list[int]) -> Array:
    system, u, recorder = batch.system, batch.initial(grid), simulator.recorder(grid)
    u = _settled(batch, u, grid) if grid.settling else u
    draws = map(partial(select, batch.draws), range(batch.count)) if simulator.uncertain_conditions else ()
    grids = [simulator.own_grid(draw, grid) for draw in draws]
    record, probes = recorder.empty(np.ones(batch.count)), {}
    # With switches of its own, a draw has its own times to interpolate between.
    histories: list[list[Array]] = [[] for _ in grids]
    parted = _parted_steps(grid, grids)
    for step in range(len(grid.times)):
        if step:
            before, u = u, _advance(batch, u, grid, step - 1)
            for row, parts in parted.get(step - 1, ()):
                alone, state = batch.only(slice(row, row + 1)), before[row : row + 1]
                for part in range(len(parts.times) - 1):
                    state = _advance(alone, state, parts, part)
                    histories[row].append(system.sensors @ state[0])
                u[row] = state[0]
                histories[row].pop()
        if grids:
            for history, at_sensors in zip(histories, (system.sensors @ u.T).T, strict=True):
                history.append(at_sensors)
        elif recorder.wants(step):
            recorder.add(record, step, system.sensors @ u.T)
        if step in kept:
            probes[step] = system.probes @ u.T
    own = [
        Recorder(simulator.pde.sensors, one).of(np.array(history)[:, :, None])
        for one, history in zip(grids, histories, strict=True)
    ]
    readings = np.hstack(own) if own else recorder.interpolation @ record
    outputs = np.vstack([readings, *(probes[step] for step in kept)]).T
    return np.where(np.isfinite(u.sum(axis=1) + outputs.sum(axis=1))[:, None], outputs, np.nan)


def _parted_steps(grid: TimeGrid, grids: list[TimeGrid]) -> dict[int, list[tuple[int, TimeGrid]]]:
    """By step: the draws whose own `grids` divide it, each with its parts."""
    parted = defaultdict(list)
    for row, own in enumerate(grids):
        places = np.searchsorted((own.times[1:] + own.times[:-1]) / 2, grid.times)
        for step in np.flatnonzero(np.diff(places) > 1).tolist():
            parted[step].append((row, own.at(own.times[places[step] : places[step + 1] + 1])))
    return parted


def _settled(batch: Batch, guess: Array, grid: TimeGrid) -> Array:
    """The steady states. Draws that fail try again with damping, and then by continuation."""
    u = batch.solve(guess, guess, grid.stages[0])
    for relaxation in chain([None], grid.relaxations()) if batch.system.nonlinear else ():
        if not len(lost := np.flatnonzero(np.isnan(u.sum(axis=1)) & np.isfinite(guess.sum(axis=1)))):
            break
        again, guess = batch.only(lost), guess.copy()
        for step in range(len(relaxation.instants)) if relaxation else ():
            guess[lost] = _advance(again, guess[lost], relaxation or grid, step)
        u[lost] = again.solve(guess[lost], guess[lost], grid.stages[0])
    return u


def _advance(batch: Batch, u: Array, grid: TimeGrid, step: int, halved: int = 0) -> Array:
    """Draws that fail try again with the simulator's own care; and then in halves, as it would."""
    is_linear = not batch.system.nonlinear
    ahead = Scheme(batch.solve, is_linear).stages(u, grid.tableau, grid.instants[step])[-1]
    if is_linear or not len(lost := np.flatnonzero(np.isnan(ahead.sum(axis=1)) & np.isfinite(u.sum(axis=1)))):
        return ahead
    again = batch.only(lost)
    if batch.is_hasty:
        ahead[lost] = _advance(again, u[lost], grid, step, halved)
    elif halved < most_halvings(grid):
        halves = grid.halves(step)
        ahead[lost] = _advance(again, _advance(again, u[lost], halves, 0, halved + 1), halves, 1, halved + 1)
    return ahead
