"""Runs of a linear, time-invariant equation on a few fields, in one compiled loop.

A stage is then an affine map of its origin, with one matrix for each length of step. So a year of hourly
steps costs a few products of small matrices a step, and nothing in Python. A symmetric equation can be
marched in its eigenmodes (modal superposition), where those matrices are diagonal.
"""

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.kernels.dense import eigenmodes, solved
from dbfe_fem.kernels.library import LANES, function, written
from dbfe_fem.simulator.batch import Batch
from dbfe_fem.simulator.batches import Dense, Small
from dbfe_fem.simulator.costs import FLOP
from dbfe_fem.simulator.ensemble import Ensemble
from dbfe_fem.simulator.time_grid import TimeGrid

_ROWS = 4 * LANES
"""The kernel takes so many rows of a matrix at a time."""
_EIGENMODES, _DIAGONAL_STAGE = 4, 30
"""Finding the modes costs so many inverses, and a stage then costs so many operations for each of them."""
_STIFFEST = 1e9
"""The fastest rate over the slowest that matters, beyond which round-off would spoil the slow modes."""


def height_for(width: int) -> int:
    """The rows of a stage's matrix, as the kernel stores it."""
    return -(-width // _ROWS) * _ROWS


def march_prices(grid: TimeGrid, width: int) -> tuple[float, float]:
    """The nominal seconds of one draw on so many fields: by a matrix for each length, and by eigenmodes."""
    inverse = Dense(np.zeros(width, dtype=bool)).prices.factorisation
    column = len(grid.stage_lengths) * height_for(width) * FLOP
    by_matrices = len(grid.distinct_lengths[0]) * inverse + (width + 10) * column
    return by_matrices, _EIGENMODES * inverse + _DIAGONAL_STAGE * column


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
    """The runs of a `batch` on dense matrices, in coordinates y of its own: a state is `modes` @ y."""

    def __init__(self, batch: Batch, grid: TimeGrid) -> None:
        self._batch = batch
        self._grid = grid
        self._inputs = Inputs(batch, grid)
        size = len(batch.fixed)
        self._mass, self._stiffness = (
            entries.reshape(len(entries), size, size) for entries in batch.operators(grid.first_stage)
        )
        lengths, kinds = grid.distinct_lengths
        self._kinds = kinds.astype(np.int32)
        self._start = batch.initial(grid)
        by_matrices, by_modes = march_prices(grid, size)
        self._is_diagonal = (
            batch.system.is_symmetric and by_modes < by_matrices and self._diagonalise(lengths)
        )
        if not self._is_diagonal:
            self.modes = np.broadcast_to(np.eye(size), (batch.count, size, size))
            self._matrices = np.stack([self._stage_matrices(length) for length in lengths], axis=1)

    def _diagonalise(self, lengths: Array) -> bool:
        """Takes the eigenmodes as coordinates, unless the mass is singular or the equation too stiff.

        With K V = M V diag(rates) and V^T M V = I on the free dofs f, and the held dofs h,

            z = V^T (M u)_f    obeys    z' + rates z = -V^T (loads + K_fh u_h) + rates V^T M_fh u_h.
        """
        batch, mass, stiffness = self._batch, self._mass, self._stiffness
        size, held = len(batch.fixed), int(batch.fixed.sum())
        try:
            rates, vectors = eigenmodes(stiffness[:, held:, held:], mass[:, held:, held:])
        except np.linalg.LinAlgError:
            return False
        longest = np.inf if lengths[-1] == np.inf else self._grid.times[-1]
        slowest = np.maximum(np.abs(rates).min(axis=1, initial=np.inf), 1 / longest)
        if not np.all(np.abs(rates).max(axis=1, initial=0.0) < _STIFFEST * slowest):
            return False
        inertia = vectors.mT @ mass[:, held:]
        coupling = rates[:, :, None] * inertia[:, :, :held] - vectors.mT @ stiffness[:, held:, :held]
        divisors = 1 / lengths[:, None] + rates[:, None]
        self._matrices = np.zeros(
            (batch.count, len(lengths), 1 + len(self._inputs.vectors), height_for(size))
        )
        self._matrices[:, :, 0, held:size] = 1 / lengths[:, None] / divisors
        for number, values in enumerate(self._inputs.vectors):
            column = self._matrices[:, :, 1 + number]
            if number < len(batch.system.loads):
                column[:, :, held:size] = -np.vecmat(values[:, held:], vectors)[:, None] / divisors
            else:
                column[:, :, :held] = values[:, None, :held]
                column[:, :, held:size] = np.matvec(coupling, values[:, :held])[:, None] / divisors
        self.modes = np.tile(np.eye(size), (batch.count, 1, 1))
        self.modes[:, held:, held:] = vectors
        self.modes[:, held:, :held] = -vectors @ inertia[:, :, :held]
        self._start = np.hstack([self._start[:, :held], np.matvec(inertia, self._start)])
        return True

    def _stage_matrices(self, length: float) -> Array:
        """(draws, w + inputs, height): they take a stage's origin and its inputs to its state, by columns."""
        batch, mass, stiffness = self._batch, self._mass, self._stiffness
        size, held = len(batch.fixed), int(batch.fixed.sum())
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
        """For some draws, in the march's coordinates: the states (draws, steps + 1, w) at the grid's times.

        If it `keeps_stages`, also the states and the rates (draws, stages, w) at those.
        """
        grid, matrices, amplitudes = self._grid, self._matrices[rows], self._inputs.amplitudes(rows)
        start, first, count = self._start[rows], grid.first, len(grid.tableau.nodes)
        draws, size = start.shape
        states = np.empty((draws, len(grid.times), size))
        states[:, 0] = start
        if first:
            inputs = np.broadcast_to(amplitudes[:, 0], (draws, amplitudes.shape[2]))
            own, driven = np.split(
                matrices[:, self._kinds[0], :, :size], [1 if self._is_diagonal else size], axis=1
            )
            states[:, 0] = start * own[:, 0] if self._is_diagonal else np.vecmat(start, own)
            states[:, 0] += np.vecmat(inputs, driven)
        stages, changes = np.empty((2, draws, (len(self._kinds) - first) * keeps_stages, size))
        amplitudes = np.ascontiguousarray(amplitudes[:, first:])
        function(written("linear_march.c"), "march", LANES)(
            *(
                draws,
                len(grid.times) - 1,
                count,
                size,
                height_for(size),
                amplitudes.shape[2],
                int(self._is_diagonal),
            ),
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
