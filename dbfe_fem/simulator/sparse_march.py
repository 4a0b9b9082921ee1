"""Runs of a linear, time-invariant equation on a small mesh, in one compiled loop for each group of lanes."""

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.kernels.library import aligned, filled, function, lanes_for, written
from dbfe_fem.simulator.batch import Batch
from dbfe_fem.simulator.batches import Small
from dbfe_fem.simulator.linear_march import Inputs
from dbfe_fem.simulator.time_grid import TimeGrid


class SparseMarch:
    """The runs of a `batch` whose matrices are factorised side by side."""

    def __init__(self, batch: Batch, grid: TimeGrid) -> None:
        assert isinstance(batch.system.algebra, Small)
        self._batch = batch
        self._grid = grid
        self._algebra = batch.system.algebra
        self._inputs = Inputs(batch, grid)
        self._start = batch.initial(grid)

    def run(self, rows: slice, kept: list[int]) -> tuple[Array, Array]:
        """For at most one group of lanes: the sensors' values (steps + 1, sensors, draws) at the grid's
        times, and the states (kept, size, draws) after the `kept` steps.
        """
        batch, grid, algebra, inputs = self._batch, self._grid, self._algebra, self._inputs
        draws, size = self._start[rows].shape
        lanes = lanes_for(draws)

        def by_lane(values: Array) -> Array:
            """From (1 or all draws, ...) to (..., lanes)."""
            return filled(np.moveaxis(values[rows] if len(values) > 1 else values, 0, -1), lanes)

        taps = sparse.csr_array(batch.system.sensors)
        fixed = np.flatnonzero(algebra.fixed).astype(np.int32)
        distinct, places = np.unique(np.array(kept, dtype=int), return_inverse=True)
        slots = np.full(len(grid.times), -1, dtype=np.int32)
        slots[distinct] = np.arange(len(distinct))
        stages = len(grid.tableau.nodes)
        record = np.empty((len(grid.times), taps.shape[0], lanes))
        states = np.empty((len(distinct), size, lanes))
        function(written("sparse.c") + written("sparse_march.c"), "march", lanes)(
            *(size, size - len(fixed), len(inputs.vectors), len(batch.system.loads), len(fixed)),
            *(len(grid.times) - 1, stages, grid.first, taps.shape[0]),
            *(*algebra.compressed, fixed, *algebra.factors.pattern),
            *(taps.indptr.astype(np.int32), taps.indices.astype(np.int32), taps.data, slots),
            *(grid.tableau.origin_matrix, grid.stage_lengths, inputs.clocks),
            filled(np.moveaxis(inputs.amplitudes(rows), 0, -1), lanes),
            *map(by_lane, batch.operators(grid.first_stage)),
            np.array([by_lane(vectors) for vectors in inputs.vectors]),
            *(by_lane(self._start).copy(), record, states),
            aligned(algebra.entries + algebra.numbers + (5 + stages) * size, lanes),
        )
        return record[..., :draws], states[places, :, :draws]
