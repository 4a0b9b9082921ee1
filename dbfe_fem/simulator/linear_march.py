"""Runs of a linear, time-invariant equation on a few fields, in one compiled loop.

A stage is then an affine map of its origin, with one matrix for each length of step. So a year of hourly
steps costs a few products of small matrices a step, and nothing in Python.
"""

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.kernels.dense import solved
from dbfe_fem.kernels.library import LANES, function, written
from dbfe_fem.simulator.batch import Batch
from dbfe_fem.simulator.batches import Dense, Small
from dbfe_fem.simulator.ensemble import Ensemble
from dbfe_fem.simulator.time_grid import TimeGrid

_ROWS = 4 * LANES
"""The kernel takes so many rows of a matrix at a time."""


def height_for(width: int) -> int:
    """The rows of a stage's matrix, as the kernel stores it."""
    return -(-width // _ROWS) * _ROWS


def suits_linear_march(system: Ensemble) -> bool:
    """Whether its runs can go through a compiled loop: this one, or the sparse one."""
    algebra = system.algebra
    return system.is_time_invariant and (
        isinstance(algebra, Small) or (isinstance(algebra, Dense) and algebra.inverts)
    )


class Inputs:
    """A batch's loads, and then its boundary values. Each is its `vectors` (1 or draws, size) times an
    amplitude that changes in time, of which the `clocks` (stages, inputs) are the factor that draws share.
    """

    def __init__(self, batch: Batch, grid: TimeGrid) -> None:
        self._batch = batch
        self._times = grid.stage_times
        self._parts = [*batch.system.loads, *batch.system.boundary]
        now = batch.now(grid.first_stage)
        self.vectors: list[Array] = []
        self.clocks = np.empty((len(self._times), len(self._parts)))
        for column, part in enumerate(self._parts):
            scalar = 1.0 if "t" in part.term.scalar.names else part.term.scalar(now).reshape(-1, 1)
            self.vectors.append(scalar * batch.shape(part, now))
            self.clocks[:, column] = part.term.clock.with_series(grid.smoothed)({"t": self._times})

    def amplitudes(self, rows: slice) -> Array:
        """Those of some draws, (1 or draws, stages, inputs)."""
        if not any("t" in part.term.scalar.names for part in self._parts):
            return self.clocks[None]
        draws = {name: values[rows, None] for name, values in self._batch.draws.items()}
        amplitudes = np.tile(self.clocks, (len(range(self._batch.count)[rows]), 1, 1))
        for column, part in enumerate(self._parts):
            if "t" in part.term.scalar.names:
                amplitudes[:, :, column] *= part.term.scalar(draws | {"t": self._times})
        return amplitudes


class LinearMarch:
    """The runs of a `batch` on dense matrices."""

    def __init__(self, batch: Batch, grid: TimeGrid) -> None:
        self._batch = batch
        self._grid = grid
        self._inputs = Inputs(batch, grid)
        lengths, kinds = np.unique(grid.stage_lengths, return_inverse=True)
        self._kinds = kinds.astype(np.int32)
        self._matrices = np.stack([self._stage_matrices(length) for length in lengths], axis=1)
        self._start = batch.initial(grid)

    def _stage_matrices(self, length: float) -> Array:
        """(draws, w + inputs, height): they take a stage's origin and its inputs to its state, by columns."""
        batch, first = self._batch, self._grid.first_stage
        size, held = len(batch.fixed), int(batch.fixed.sum())
        mass, stiffness = (entries.reshape(len(entries), size, size) for entries in batch.operators(first))
        matrices = mass / length + stiffness
        sides = np.zeros((batch.count, size, size + len(self._inputs.vectors)))
        sides[:, held:, :size] = mass[:, held:] / length
        for column, vectors in enumerate(self._inputs.vectors, size):
            if column - size < len(batch.system.loads):
                sides[:, held:, column] = -vectors[:, held:]
            else:
                sides[:, :held, column] = vectors[:, :held]
                sides[:, held:, column] = -np.matvec(matrices[:, held:, :held], vectors[:, :held])
        columns = np.zeros((batch.count, sides.shape[2], height_for(size)))
        columns[:, :, :held] = sides[:, :held].mT
        columns[:, :, held:size] = solved(matrices[:, held:, held:], sides[:, held:]).mT
        return columns

    def run(self, rows: slice, *, keeps_stages: bool = False) -> tuple[Array, Array, Array]:
        """For some draws: the states (draws, steps + 1, w) at the grid's times. If it `keeps_stages`, also
        the states and the rates (draws, stages, w) at those.
        """
        grid, matrices, amplitudes = self._grid, self._matrices[rows], self._inputs.amplitudes(rows)
        start, first, count = self._start[rows], grid.first, len(grid.tableau.nodes)
        draws, size = start.shape
        states = np.empty((draws, len(grid.times), size))
        states[:, 0] = start
        if first:
            inputs = np.broadcast_to(amplitudes[:, 0], (draws, amplitudes.shape[2]))
            states[:, 0] = np.vecmat(np.hstack([start, inputs]), matrices[:, self._kinds[0]])[:, :size]
        stages, changes = np.empty((2, draws, (len(self._kinds) - first) * keeps_stages, size))
        amplitudes = np.ascontiguousarray(amplitudes[:, first:])
        function(written("linear_march.c"), "march", LANES)(
            *(draws, len(grid.times) - 1, count, size, height_for(size), amplitudes.shape[2]),
            *(matrices[0].size, amplitudes[0].size * (len(amplitudes) > 1)),
            *(grid.tableau.origin_matrix, self._kinds[first::count].copy(), matrices, amplitudes, states),
            *((stages, changes) if keeps_stages else (None, None)),
        )
        if keeps_stages and first:
            stages = np.hstack([states[:, :1], stages])
            changes = np.hstack([states[:, :1] - start[:, None], changes])
        if keeps_stages:
            changes /= grid.stage_lengths[:, None]
        return states, stages, changes
