"""Runs of an ensemble, in batches. A draw leaves its batch for any step that it must take in parts."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from itertools import chain

import numpy as np

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.kernels.library import LANES, width_for
from dbfe_fem.simulator.batch import Batch
from dbfe_fem.simulator.batches import Dense, Small
from dbfe_fem.simulator.ensemble import Ensemble, Precision
from dbfe_fem.simulator.linear_march import LinearMarch, suits_linear_march
from dbfe_fem.simulator.meter import Work
from dbfe_fem.simulator.recorder import Recorder
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.scheme import Scheme, most_halvings
from dbfe_fem.simulator.sparse_march import SparseMarch
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.unknowns import Values, select

_BATCH_NUMBERS = 1 << 19
"""The numbers that one batch works on, so that they stay in cache."""
_SIDE_BY_SIDE = 3
"""Factors that are made side by side need their matrices and vectors in the cache too."""
_WIDE = 64
"""From so many fields, a dense matrix costs more to invert than Python takes for as many stages."""
_LEAST_PATIENCE = 40
"""A draw is given up after so many failed steps or parts of steps, and one more for each step of the run."""


def is_compiled(system: Ensemble, simulator: Simulator, grid: TimeGrid) -> bool:
    """Whether its runs go through one compiled loop, which cannot land on switches of a draw's own.

    That loop inverts each draw's matrices. A wide one that all draws share is better inverted once.
    """
    pde = simulator.pde
    is_wide = isinstance(system.algebra, Dense) and len(system.algebra.fixed) > max(
        _WIDE, len(grid.stage_times)
    )
    if is_wide and not pde.terms.operator_is_uncertain(pde.unknowns.columns.keys()):
        return False
    return suits_linear_march(system) and not simulator.uncertain_conditions


def run_ensemble(
    system: Ensemble,
    simulator: Simulator,
    draws: Values,
    count: int,
    grid: TimeGrid,
    times: Iterable[float],
    precision: Precision,
    work: Work,
) -> Array:
    """u (count, readings + probes), the probes by each of `times` and then by point. NaN if it fails."""
    kept = [grid.index(time) for time in times]
    u = np.full((count, len(simulator.pde.sensors.times) + len(kept) * system.probes.shape[0]), np.nan)
    marches = is_compiled(system, simulator, grid)
    is_shared = not simulator.pde.terms.operator_is_uncertain(draws.keys()) and not marches
    # A matrix that all draws share is factorised once a batch, and only their vectors take room.
    numbers = 4 * len(system.algebra.fixed) if is_shared else system.algebra.numbers
    numbers += system.moving_sites + (system.nonlinear.entries // 4 if system.nonlinear else 0)
    size = max(1, _BATCH_NUMBERS // numbers)
    if isinstance(system.algebra, Small):
        # An odd number of groups of lanes spreads a node's rows over all sets of the cache.
        size = LANES * (size // (_SIDE_BY_SIDE * LANES) | 1)
    fills_lanes = isinstance(system.algebra, Small) and bool(system.nonlinear)
    for rows in chunks(count, 1, size):
        own = np.arange(count)[rows]
        # Whole groups of lanes cost the kernels no more, and spare a copy at each call.
        filled = np.resize(own, width_for(len(own))) if fills_lanes else own
        batch = Batch(system, select(draws, filled), len(filled), precision, work=work)
        with suppress(ConvergenceError), np.errstate(all="ignore"):
            outputs = (_march_linearly if marches else _march)(batch, simulator, grid, kept)[: len(own)]
            np.copyto(u[rows], outputs, where=np.isfinite(outputs.sum(axis=1))[:, None])
    return u


def _march_linearly(batch: Batch, simulator: Simulator, grid: TimeGrid, kept: list[int]) -> Array:
    system, recorder, outputs = batch.system, simulator.recorder(grid), []
    if isinstance(system.algebra, Small):
        on_mesh = SparseMarch(batch, grid)
        for rows in chunks(batch.count, 1, LANES):
            at_sensors, states = on_mesh.run(rows, kept)
            outputs.append(np.vstack([recorder.of(at_sensors), *(system.probes @ u for u in states)]).T)
        return np.vstack(outputs)
    march = LinearMarch(batch, grid)
    for rows in chunks(batch.count, len(grid.times) * (len(batch.fixed) + len(system.sensors)), 1 << 21):
        y, modes = march.run(rows)[0], march.modes[rows]
        if len(system.sensors) < len(grid.times):
            at_sensors = y @ (system.sensors @ modes).mT
        else:
            at_sensors = np.tensordot(y @ modes.mT, system.sensors, (2, 1))
        at_probes = (system.probes @ np.matvec(modes, y[:, step]).T for step in kept)
        outputs.append(np.vstack([recorder.of(at_sensors.transpose(1, 2, 0)), *at_probes]).T)
    return np.vstack(outputs)


def _march(batch: Batch, simulator: Simulator, grid: TimeGrid, kept: list[int]) -> Array:
    system, u, recorder = batch.system, batch.initial(grid), simulator.recorder(grid)
    u = _settled(batch, u, grid) if grid.settling else u
    draws = map(partial(select, batch.draws), range(batch.count)) if simulator.uncertain_conditions else ()
    grids = [simulator.own_grid(draw, grid) for draw in draws]
    record, probes = recorder.empty(np.ones(batch.count)), {}
    # With switches of its own, a draw has its own times to interpolate between.
    histories: list[list[Array]] = [[] for _ in grids]
    parted = _parted_steps(grid, grids)
    patience = np.full(batch.count, _LEAST_PATIENCE + len(grid.times))
    for step in range(len(grid.times)):
        if step:
            before, u = u, _advance(batch, u, grid, step - 1, patience)
            for row, parts in parted.get(step - 1, ()):
                alone, state = batch.only(slice(row, row + 1)), before[row : row + 1]
                for part in range(len(parts.times) - 1):
                    state = _advance(alone, state, parts, part, patience[row : row + 1])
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
    outputs[np.isnan(batch.largest(u))] = np.nan
    return outputs


def _parted_steps(grid: TimeGrid, grids: list[TimeGrid]) -> dict[int, list[tuple[int, TimeGrid]]]:
    """By step: the draws whose own `grids` divide it, each with its parts."""
    parted = defaultdict(list)
    for row, own in enumerate(grids):
        places = np.searchsorted((own.times[1:] + own.times[:-1]) / 2, grid.times)
        for step in np.flatnonzero(np.diff(places) > 1).tolist():
            parted[step].append((row, own.at(own.times[places[step] : places[step + 1] + 1])))
    return parted


def _lost(batch: Batch, before: Array, after: Array) -> Array:
    """The draws that have just failed."""
    lost = np.isnan(batch.largest(after))
    return np.flatnonzero(lost & np.isfinite(batch.largest(before)) if lost.any() else lost)


def _settled(batch: Batch, guess: Array, grid: TimeGrid) -> Array:
    """The steady states. Draws that fail try again with damping, then by continuation, and at last
    for a state that need not be stable.
    """
    u, patience = batch.solve(guess, guess, grid.stages[0]), np.full(batch.count, _LEAST_PATIENCE)
    first = guess
    for relaxation in chain([None], grid.relaxations()) if batch.system.nonlinear else ():
        if not len(lost := _lost(batch, guess, u)):
            break
        again, guess, left = batch.only(lost), guess.copy(), patience[lost]
        for step in range(len(relaxation.instants)) if relaxation else ():
            guess[lost] = _advance(again, guess[lost], relaxation or grid, step, left)
        patience[lost] = left
        u[lost] = again.solve(guess[lost], guess[lost], grid.stages[0])
    if batch.seeks_stability and len(lost := _lost(batch, first, u)):
        again = batch.only(lost)
        again.seeks_stability = False
        u[lost] = again.solve(first[lost], first[lost], grid.stages[0])
    return u


def _advance(batch: Batch, u: Array, grid: TimeGrid, step: int, patience: Array, halved: int = 0) -> Array:
    """Draws that fail try again with the simulator's own care; and then in halves, as it would.

    Each try costs a draw one of its `patience`.
    """
    is_linear = not batch.system.nonlinear
    ahead = Scheme(batch.solve, is_linear).stages(u, grid.tableau, grid.instants[step])[-1]
    if is_linear or not len(lost := _lost(batch, u, ahead)):
        return ahead
    batch.restart(lost)
    patience[lost] -= 1
    if not len(lost := lost[patience[lost] > 0]):
        return ahead
    again, left = batch.only(lost), patience[lost]
    if batch.is_hasty:
        ahead[lost] = _advance(again, u[lost], grid, step, left, halved)
    elif halved < most_halvings(grid):
        halves = grid.halves(step)
        middle = _advance(again, u[lost], halves, 0, left, halved + 1)
        ahead[lost] = _advance(again, middle, halves, 1, left, halved + 1)
    patience[lost] = left
    return ahead
