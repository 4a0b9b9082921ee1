"""The finite element space, and how its vectors are spread over the ranks.

A *field* holds this rank's owned entries, then copies of its ghosts. A *residual* or a matrix holds
what this rank's cells contribute, and is never summed over ranks until a solve needs it. So products
of matrices with fields, and their projections, need no exchange between neighbours.
"""

from functools import cached_property

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from dbfe_fem.arrays import Array
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.parallel import total


class Space:
    """Lagrange elements of one degree. Fields and residuals are (size,) or (size, columns)."""

    def __init__(self, domain: Domain, degree: int) -> None:
        self.domain, self.degree = domain, degree
        self.mesh, self.comm = domain.mesh, domain.comm
        self.functions = fem.functionspace(self.mesh, ("Lagrange", degree))
        self.index_map = self.functions.dofmap.index_map
        self.owned: int = self.index_map.size_local
        self.size: int = self.owned + self.index_map.num_ghosts
        self.global_size: int = self.index_map.size_global
        self.cell_dofs: Array = self.functions.dofmap.list

        owners, ghosts = np.asarray(self.index_map.owners), np.asarray(self.index_map.ghosts)
        by_owner = np.argsort(owners, kind="stable")
        self._ghosts = self.owned + by_owner
        self._ghost_counts = np.bincount(owners, minlength=self.comm.size)
        self._shared_counts = np.array(self.comm.alltoall(self._ghost_counts.tolist()))
        shared = self._exchange(ghosts[by_owner], self._ghost_counts, self._shared_counts)
        self._shared = shared - self.index_map.local_range[0]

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

    def largest(self, field: Array) -> float:
        """The maximum norm; inf where an entry is not finite."""
        local = np.abs(field).max(initial=0.0)
        return float(total(self.comm, local if np.isfinite(local) else np.inf, MPI.MAX))

    @cached_property
    def numbers(self) -> Array:
        """Each dof's number in the whole mesh."""
        return self.index_map.local_to_global(np.arange(self.size, dtype=np.int32))

    @cached_property
    def coordinates(self) -> Array:
        return self.functions.tabulate_dof_coordinates()[:, : self.domain.gdim]

    def function(self, field: Array, name: str) -> fem.Function:
        function = fem.Function(self.functions, name=name)
        function.x.array[:] = field
        return function
