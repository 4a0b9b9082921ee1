"""From a random field's coefficients to its values, without a table of all modes at all places.

A map is the table (places, modes) itself where that is small, and else does what the table would.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy import sparse

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.fem.space import Nodes
from dbfe_fem.parallel import gathered
from dbfe_fem.stochastic.karhunen_loeve import Modes

FEW_MODES = 64
"""With no more, a table is quicker than any way around it."""
_LARGEST_TABLE = 1 << 24

type FieldMap = Array | Implicit


@dataclass(frozen=True, eq=False)
class _OnGrids:
    """The `modes` at `points`: summed on their own grids, and then interpolated."""

    modes: Modes
    points: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.points), len(self.modes.eigenvalues)

    @cached_property
    def _parts(self) -> tuple[sparse.csr_array, sparse.csr_array, Array, Array]:
        """Interpolation from either grid; and the points that are beyond them, with their table."""
        modes, scaled = self.modes, self.points / self.modes.length
        is_covered = modes.grid.covers(scaled)
        inside, grids = sparse.diags_array(is_covered * 1.0), (modes.grid, (modes.waves or modes).grid)
        leading, fine = (sparse.csr_array(inside @ grid.interpolation(scaled, width=4)) for grid in grids)
        return leading, fine, np.flatnonzero(~is_covered), modes(self.points[~is_covered])

    def __getitem__(self, rows: Array) -> Array:
        return self.modes(self.points[rows])

    def __matmul__(self, coefficients: Array) -> Array:
        (leading, fine, beyond, table), modes = self._parts, self.modes
        values = leading @ (modes.table.reshape(-1, modes.solved) @ coefficients[: modes.solved])
        if modes.waves:
            for column, own in enumerate(coefficients[modes.solved :].T):
                values[:, column] += fine @ modes.waves.summed(own)
        values[beyond] = table @ coefficients
        return values

    def pulled(self, loads: Array) -> Array:
        (leading, fine, beyond, table), modes = self._parts, self.modes
        result = table.T @ loads[beyond]
        result[: modes.solved] += modes.table.reshape(-1, modes.solved).T @ (leading.T @ loads)
        if modes.waves:
            for column, own in enumerate(loads.T):
                result[modes.solved :, column] += modes.waves.pulled(fine.T @ own)
        return result


class _Single:
    """A table in single precision, since reading a large one is all the cost of a few draws.

    A term and its slope ask for the same draws in turn, so the last answer is kept.
    """

    def __init__(self, table: Array) -> None:
        self._table, self.shape, self._last = (
            table.astype(np.float32),
            table.shape,
            (np.empty(0), np.empty(0)),
        )

    def __getitem__(self, rows: Array) -> Array:
        return self._table[rows]

    def __matmul__(self, coefficients: Array) -> Array:
        if not np.array_equal(coefficients, self._last[0]):
            self._last = coefficients.copy(), (self._table @ coefficients.astype(np.float32)).astype(float)
        return self._last[1]

    def pulled(self, loads: Array) -> Array:
        sizes = np.abs(loads).max(axis=0, initial=0.0) + 1e-300
        return ((loads / sizes).T.astype(np.float32) @ self._table).T * sizes


@dataclass(frozen=True, eq=False)
class Implicit:
    """Stands for the table `mixing @ nodal`."""

    mixing: sparse.csr_array
    nodal: Array | _OnGrids | _Single

    @property
    def shape(self) -> tuple[int, int]:
        return self.mixing.shape[0], self.nodal.shape[1]

    def __matmul__(self, coefficients: Array) -> Array:
        columns = coefficients.reshape(len(coefficients), -1)
        return (self.mixing @ (self.nodal @ columns)).reshape(self.shape[0], *coefficients.shape[1:])

    def __getitem__(self, rows: Array | slice) -> Implicit:
        return Implicit(self.mixing[rows], self.nodal)


def at_nodes(modes: Modes, nodes: Nodes) -> FieldMap:
    count, points = len(modes.eigenvalues), nodes.coordinates
    if count <= FEW_MODES or count * nodes.global_size <= _LARGEST_TABLE:
        return modes(points)
    return Implicit(sparse.eye_array(len(points), format="csr"), _OnGrids(modes, points))


def mixed(mixing: sparse.csr_array, modes: FieldMap) -> FieldMap:
    """To combinations of the places."""
    if isinstance(modes, Implicit):
        return Implicit(sparse.csr_array(mixing @ modes.mixing), modes.nodal)
    return mixing @ modes if modes.shape[1] <= FEW_MODES else Implicit(mixing, modes)


def pulled(modes: FieldMap | _OnGrids | _Single, loads: Array) -> Array:
    """The table's transpose times `loads` (places, k)."""
    if isinstance(modes, Implicit):
        return pulled(modes.nodal, modes.mixing.T @ loads)
    return modes.T @ loads if isinstance(modes, np.ndarray) else modes.pulled(loads)


def tabulated(modes: FieldMap) -> Array:
    if not isinstance(modes, Implicit):
        return modes
    table, mixing = np.zeros(modes.shape), modes.mixing
    for rows in chunks(len(table), modes.shape[1] * (1 + mixing.nnz // max(1, len(table))), 1 << 22):
        used = np.unique(mixing[rows].indices)
        table[rows] = mixing[rows][:, used] @ modes.nodal[used]
    return table


def in_single_precision(modes: FieldMap) -> FieldMap:
    is_large = isinstance(modes, np.ndarray) and modes.shape[1] > FEW_MODES
    return (
        Implicit(sparse.eye_array(modes.shape[0], format="csr"), _Single(tabulated(modes)))
        if is_large
        else modes
    )


def on_every_rank(comm: MPI.Comm, modes: FieldMap) -> FieldMap:
    """To all ranks' places, for use again and again: so as a table, where that is the quicker."""
    if not isinstance(modes, Implicit):
        return gathered(comm, modes)
    places, nodes = map(comm.allreduce, modes.mixing.shape)
    if places <= nodes and places * modes.shape[1] <= 3 * _LARGEST_TABLE:
        return gathered(comm, tabulated(modes))
    mixing, nodal = sparse.csr_array(sparse.block_diag(comm.allgather(modes.mixing))), modes.nodal
    if isinstance(nodal, _OnGrids):
        return Implicit(mixing, _OnGrids(nodal.modes, gathered(comm, nodal.points)))
    return Implicit(mixing, gathered(comm, nodal[np.arange(nodal.shape[0])]))
