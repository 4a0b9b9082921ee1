"""Runs of a linear, time-invariant equation on a few fields, in one compiled loop.

A stage is then an affine map of its origin, with one matrix for each length of step. So a year of hourly
steps costs a few products of small matrices a step, and nothing in Python.
"""

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.kernels.dense import solved
from dbfe_fem.kernels.library import LANES, function, written
from dbfe_fem.simulator.batch import Batch
from dbfe_fem.simulator.batches import Dense
from dbfe_fem.simulator.ensemble import Ensemble
from dbfe_fem.simulator.time_grid import TimeGrid

_ROWS = 4 * LANES
"""The kernel takes so many rows of a matrix at a time."""


def height_for(width: int) -> int:
    """The rows of a stage's matrix, as the kernel stores it."""
    return -(-width // _ROWS) * _ROWS


def suits_linear_march(system: Ensemble) -> bool:
    return isinstance(system.algebra, Dense) and system.algebra.inverts and system.is_time_invariant


class LinearMarch:
    """The runs of a `batch` on dense matrices. Its inputs are its loads and boundary values."""

    def __init__(self, batch: Batch, grid: TimeGrid) -> None:
        self._batch, self._grid, system = batch, grid, batch.system
        self._first = grid.first_stage
        self._parts = [*system.loads, *system.boundary]
        lengths, kinds = np.unique(grid.stage_lengths, return_inverse=True)
        self._kinds = kinds.astype(np.int32)
        self._matrices = np.stack([self._stage_matrices(length) for length in lengths], axis=1)
        self._start = batch.initial(grid)
        # Amplitudes that differ between draws are evaluated for a few draws at a time.
        self._varies = any("t" in part.term.scalar.names for part in self._parts)
        self._clocks = np.empty((len(kinds), len(self._parts)))
        for column, part in enumerate(self._parts):
            self._clocks[:, column] = part.term.clock.with_series(grid.smoothed)({"t": grid.stage_times})

    def _stage_matrices(self, length: float) -> Array:
        """(draws, w + inputs, height): they take a stage's origin and its inputs to its state, by columns."""
        batch, first = self._batch, self._first
        size, held, now = len(batch.fixed), int(batch.fixed.sum()), batch.now(first)
        mass, stiffness = (entries.reshape(len(entries), size, size) for entries in batch.operators(first))
        matrices = mass / length + stiffness
        sides = np.zeros((batch.count, size, size + len(self._parts)))
        sides[:, held:, :size] = mass[:, held:] / length
        for column, part in enumerate(self._parts, size):
            scalar = 1.0 if "t" in part.term.scalar.names else part.term.scalar(now).reshape(-1, 1)
            vectors = scalar * batch.shape(part, now)
            if column - size < len(batch.system.loads):
                sides[:, held:, column] = -vectors[:, held:]
            else:
                sides[:, :held, column] = vectors[:, :held]
                sides[:, held:, column] = -np.matvec(matrices[:, held:, :held], vectors[:, :held])
        columns = np.zeros((batch.count, sides.shape[2], height_for(size)))
        columns[:, :, :held] = sides[:, :held].mT
        columns[:, :, held:size] = solved(matrices[:, held:, held:], sides[:, held:]).mT
        return columns

    def _amplitudes(self, rows: slice) -> Array:
        """(1 or draws, stages, inputs)."""
        if not self._varies:
            return self._clocks[None]
        draws = {name: values[rows, None] for name, values in self._batch.draws.items()}
        amplitudes = np.tile(self._clocks, (len(self._start[rows]), 1, 1))
        for column, part in enumerate(self._parts):
            if "t" in part.term.scalar.names:
                amplitudes[:, :, column] *= part.term.scalar(draws | {"t": self._grid.stage_times})
        return amplitudes

    def run(self, rows: slice, *, keeps_stages: bool = False) -> tuple[Array, Array, Array]:
        """For some draws: the states (draws, steps + 1, w) at the grid's times. If it `keeps_stages`, also
        the states and the rates (draws, stages, w) at those.
        """
        grid, matrices, amplitudes = self._grid, self._matrices[rows], self._amplitudes(rows)
        start, first, count = self._start[rows], grid.first, len(grid.tableau.nodes)
        draws, size = start.shape
        states = np.empty((draws, len(grid.times), size))
        states[:, 0] = start
        if first:
            inputs = np.broadcast_to(amplitudes[:, 0], (draws, amplitudes.shape[2]))
            states[:, 0] = np.vecmat(np.hstack([start, inputs]), matrices[:, self._kinds[0]])[:, :size]
        stages, changes = np.empty((2, draws, (len(self._kinds) - first) * keeps_stages, size))
        origins = np.array([np.pad(shares, (0, count - len(shares))) for shares in grid.tableau.origins])
        amplitudes = np.ascontiguousarray(amplitudes[:, first:])
        function(written("linear_march.c"), "march", LANES)(
            *(draws, len(grid.times) - 1, count, size, height_for(size), len(self._parts)),
            *(matrices[0].size, amplitudes[0].size * (len(amplitudes) > 1)),
            *(origins, self._kinds[first::count].copy(), matrices, amplitudes, states),
            *((stages, changes) if keeps_stages else (None, None)),
        )
        if keeps_stages and first:
            stages = np.hstack([states[:, :1], stages])
            changes = np.hstack([states[:, :1] - start[:, None], changes])
        if keeps_stages:
            changes /= grid.stage_lengths[:, None]
        return states, stages, changes
