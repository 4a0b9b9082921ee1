"""Linear finite elements on lines, triangles and tetrahedra, in NumPy and SciPy alone."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import factorial

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.spatial import KDTree

_NEAREST_CELLS = 32
"""A point is looked for in this many cells, those whose centres are nearest to it."""


@dataclass(frozen=True, eq=False)
class Simplices:
    """A mesh, or a part of its boundary: `nodes` (n, axes), and the `corners` of each cell as rows of them.

    Every matrix has a column for each of the n nodes. A coefficient is one number, or one for each cell.
    """

    nodes: NDArray
    corners: NDArray

    @cached_property
    def centres(self) -> NDArray:
        return self.nodes[self.corners].mean(axis=1)

    @cached_property
    def measures(self) -> NDArray:
        """The length, area or volume of each cell, from the Gram determinant of its edges."""
        gram = self._edges @ self._edges.mT
        return np.sqrt(np.linalg.det(gram)) / factorial(gram.shape[1])

    @cached_property
    def averaging(self) -> sparse.csr_array:
        """The matrix that takes nodal values to their mean over each cell."""
        return self._rows(self.corners, np.full(self.corners.shape, 1 / self.corners.shape[1]))

    def boundary(self) -> "Simplices":
        """The facets that belong to one cell only."""
        ordered = np.sort(self.corners, axis=1)
        count = ordered.shape[1]
        facets = np.vstack([ordered[:, kept] for kept in combinations(range(count), count - 1)])
        keys = np.ravel_multi_index(facets.T, (len(self.nodes),) * (count - 1))
        _, first, owners = np.unique(keys, return_index=True, return_counts=True)
        return Simplices(self.nodes, facets[first[owners == 1]])

    def part(self, chosen: NDArray) -> "Simplices":
        return Simplices(self.nodes, self.corners[chosen])

    def mass(self, coefficient: ArrayLike = 1.0) -> sparse.csr_array:
        count = self.corners.shape[1]
        local = (1 + np.eye(count)) / (count * (count + 1))
        return self._assembled((coefficient * self.measures)[:, None, None] * local)

    def load(self) -> NDArray:
        """The integral of each node's basis function."""
        return self.averaging.T @ self.measures

    def stiffness(self, coefficient: ArrayLike) -> sparse.csr_array:
        """The matrix of -div(coefficient grad u). After the first call, it costs one sparse product."""
        pattern, entries = self._stiffness_entries
        by_cell = np.broadcast_to(coefficient, len(self.corners))
        return sparse.csr_array((entries @ by_cell, pattern.indices, pattern.indptr), shape=pattern.shape)

    def stiffness_along(self, axis: int) -> sparse.csr_array:
        """The matrix of minus the second derivative along one axis."""
        derivative = self._rows(self.corners, self._gradients[:, :, axis])
        return (derivative.T @ sparse.diags_array(self.measures) @ derivative).tocsr()

    def quadrature(self) -> tuple[sparse.csr_array, NDArray]:
        """A rule of degree 2 on triangles: the matrix from nodal values to its points, and its weights."""
        barycentric = (1 + 3 * np.eye(3)) / 6
        values = self._rows(np.repeat(self.corners, 3, axis=0), np.tile(barycentric, (len(self.corners), 1)))
        return values, np.repeat(self.measures / 3, 3)

    def interpolation(self, points: ArrayLike) -> sparse.csr_array:
        """The matrix that takes nodal values to the values at some points."""
        points = np.asarray(points, dtype=float)
        _, near = KDTree(self.centres).query(points, min(_NEAREST_CELLS, len(self.corners)))
        offsets = points[:, None] - self.centres[near]
        barycentric = 1 / self.corners.shape[1] + np.einsum("pcia,pca->pci", self._gradients[near], offsets)
        holder = (np.arange(len(points)), barycentric.min(axis=2).argmax(axis=1))
        if barycentric[holder].min() < -1e-9:
            raise ValueError("a point lies outside the mesh")
        return self._rows(self.corners[near[holder]], barycentric[holder])

    @cached_property
    def _edges(self) -> NDArray:
        return self.nodes[self.corners[:, 1:]] - self.nodes[self.corners[:, :1]]

    @cached_property
    def _gradients(self) -> NDArray:
        """The gradients of the basis functions, as (cells, corners, axes)."""
        others = np.linalg.inv(self._edges).mT
        return np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)

    @cached_property
    def _pairs(self) -> tuple[NDArray, NDArray]:
        """The row and the column of every entry of every cell's own matrix."""
        count = self.corners.shape[1]
        return np.repeat(self.corners, count, axis=1).ravel(), np.tile(self.corners, count).ravel()

    @cached_property
    def _stiffness_entries(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The stiffness matrix's pattern, and the matrix from the cells' coefficients to its entries."""
        local = self.measures[:, None, None] * (self._gradients @ self._gradients.mT)
        pattern = self.mass()
        numbered = sparse.csr_array((np.arange(pattern.nnz), pattern.indices, pattern.indptr))
        places = numbered[self._pairs].astype(np.int32)
        cells = np.repeat(np.arange(len(local), dtype=np.int32), local[0].size)
        return pattern, sparse.csr_array((local.ravel(), (places, cells)))

    def _assembled(self, local: NDArray) -> sparse.csr_array:
        return sparse.csr_array((local.ravel(), self._pairs), shape=(len(self.nodes),) * 2)

    def _rows(self, columns: NDArray, values: NDArray) -> sparse.csr_array:
        """The matrix with a row for each row of `values`, placed in those `columns`."""
        starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.int32)
        shape = (len(columns), len(self.nodes))
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=shape, copy=True)
