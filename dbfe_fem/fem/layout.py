"""How vectors are spread over the ranks.

A *field* holds this rank's owned entries, then copies of its ghosts. A *residual* or a matrix holds
what this rank's cells contribute, and is never summed over ranks until a solve needs it. So products
of matrices with fields, and their projections, need no exchange between neighbours.
"""

import numpy as np
from mpi4py import MPI

from dbfe_fem.arrays import Array
from dbfe_fem.parallel import total


class Layout:
    """Fields and residuals are (size,) or (size, columns). `ghosts` are numbers in the whole vector."""

    def __init__(self, comm: MPI.Comm, owned: int, ghosts: Array) -> None:
        starts = np.cumsum([0, *comm.allgather(owned)])
        self.comm, self.owned, self.size, self.global_size = comm, owned, owned + len(ghosts), int(starts[-1])
        self.numbers = np.append(np.arange(*starts[comm.rank : comm.rank + 2]), ghosts).astype(np.int64)
        """Each entry's number in the whole vector."""
        owners = np.searchsorted(starts, ghosts, side="right") - 1
        by_owner = np.argsort(owners, kind="stable")
        self._ghosts = owned + by_owner
        self._ghost_counts = np.bincount(owners, minlength=comm.size)
        self._shared_counts = np.array(comm.alltoall(self._ghost_counts.tolist()))
        shared = self._exchange(self.numbers[self._ghosts], self._ghost_counts, self._shared_counts)
        self._shared = shared - starts[comm.rank]

    def _exchange(self, rows: Array, sent: Array, received: Array) -> Array:
        width = int(np.prod(rows.shape[1:]))
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self.comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
        return result

    def add_to_owners(self, residual: Array) -> Array:
        """Sum a residual over the ranks, in place, and return its owned rows."""
        if self.comm.size > 1:
            rows = self._exchange(residual[self._ghosts], self._ghost_counts, self._shared_counts)
            np.add.at(residual, self._shared, rows)
        return residual[: self.owned]

    def update_ghosts(self, field: Array) -> Array:
        """Copy owners' entries to their ghosts, in place."""
        if self.comm.size > 1:
            field[self._ghosts] = self._exchange(field[self._shared], self._shared_counts, self._ghost_counts)
        return field

    def summed(self, residual: Array) -> Array:
        """The field whose entries are a residual's sums over the ranks."""
        self.add_to_owners(residual)
        return self.update_ghosts(residual)

    def least(self, values: Array) -> Array:
        """The field of each entry's least value on any rank, in place."""
        if self.comm.size > 1:
            rows = self._exchange(values[self._ghosts], self._ghost_counts, self._shared_counts)
            np.minimum.at(values, self._shared, rows)
        return self.update_ghosts(values)

    def largest(self, field: Array) -> float:
        """The maximum norm; inf where an entry is not finite."""
        local = np.abs(field).max(initial=0.0)
        return float(total(self.comm, local if np.isfinite(local) else np.inf, MPI.MAX))
