"""Finds points in the mesh, and the cells that hold them."""

from collections.abc import Callable

import basix
import numpy as np
from mpi4py import MPI
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError
from dbfe_fem.fem.quadrature import Sites, cell_nodes, coordinate_element, tabulate
from dbfe_fem.fem.space import Space
from dbfe_fem.parallel import total

# A point on a curved wall or surface lies a little off the cells that stand for it.
_REACH_IN_CELL_SIZES = 0.05
_TOUCHING = 1e-9
"""In cell sizes."""


class PointSites(Sites):
    """The `points` (count, gdim), in each of this rank's cells that holds them; `index` says which they are.

    The cells at a point share its weight, so a slope there is their mean, on any number of ranks.
    `describe(i)` names point i where it lies outside the mesh.
    """

    def __init__(
        self, space: Space, points: Array, describe: Callable[[int], str] = "point {}".format
    ) -> None:
        self.count = len(points)
        which, cells = _candidates(space, points) if self.count else (np.empty(0, np.int32),) * 2
        reference, gaps = _pull_back(space, points[which], cells)
        least = np.full(self.count, np.inf)
        np.minimum.at(least, which, gaps)
        least = total(space.comm, least, MPI.MIN)
        if (outside := np.flatnonzero(~(least <= _REACH_IN_CELL_SIZES))).size:
            raise InputError(_outside_message(space, describe(int(outside[0])), points[outside[0]]))
        kept = np.flatnonzero(gaps <= least[which] + _TOUCHING)
        self.index = which[kept]
        super().__init__(space, cells[kept], reference[kept, None])
        self.weights = 1 / total(space.comm, np.bincount(self.index, minlength=self.count))[self.index]
        self.means = sparse.csr_array(
            (self.weights, (self.index, np.arange(self.size))), (self.count, self.size)
        )
        """Takes values at the sites to this rank's part of those at the points."""

    def read(self, nodal: Array) -> Array:
        """Values at the nodes, at all the points and on every rank."""
        return total(self.space.comm, self.means @ (self.nodal_basis() @ nodal))


def _candidates(space: Space, points: Array) -> tuple[Array, Array]:
    """Pairs of a point and an owned cell whose padded bounding box holds it."""
    from scipy.spatial import KDTree

    nodes = cell_nodes(space, space.domain.all_cells()).swapaxes(0, 1)
    low, high = nodes.min(axis=0), nodes.max(axis=0)
    middle, radius = (low + high) / 2, 0.7 * np.linalg.norm(high - low, axis=1)
    tree = KDTree(np.nan_to_num(points))
    near = np.flatnonzero(tree.query(middle)[0] <= radius)
    found = tree.query_ball_point(middle[near], radius[near])
    which = np.array([point for hits in found for point in hits], dtype=int)
    return which, np.repeat(near, [len(hits) for hits in found]).astype(np.int32)


def _pull_back(space: Space, points: Array, cells: Array) -> tuple[Array, Array]:
    """Gauss-Newton on each cell's map, held inside the reference cell."""
    element, nodes = coordinate_element(space), cell_nodes(space, cells)
    corners = basix.geometry(space.mesh.basix_cell())
    is_simplex = len(corners) == space.domain.tdim + 1
    # Relative to the cell, so that map coordinates in the millions keep their digits.
    nodes, points = nodes - nodes[:, :1], points - nodes[:, 0]
    reference = np.tile(corners.mean(axis=0), (len(cells), 1))
    for _ in range(1 if element.dim == space.domain.tdim + 1 else 12):
        mapped = np.einsum("dcn,cng->cgd", tabulate(element, reference), nodes)
        step = np.linalg.pinv(mapped[:, :, 1:]) @ (points - mapped[:, :, 0])[:, :, None]
        reference = np.clip(reference + step[:, :, 0], 0, None if is_simplex else 1)
        if is_simplex:
            reference /= np.maximum(1, reference.sum(axis=1, keepdims=True))
    reached = np.einsum("cn,cng->cg", tabulate(element, reference)[0], nodes)
    size = np.linalg.norm(np.ptp(nodes, axis=1), axis=1)
    return reference, np.nan_to_num(np.linalg.norm(reached - points, axis=1) / size, nan=np.inf)


def _outside_message(space: Space, what: str, point: Array) -> str:
    low, high = space.domain.bounds()
    spans = ", ".join(
        f"{axis} from {a:.10g} to {b:.10g}" for axis, a, b in zip("xyz", low, high, strict=False)
    )
    place = ", ".join(f"{coordinate:.10g}" for coordinate in point)
    return f"{what} at ({place}) is outside the mesh, which spans {spans}. Check its position and units."
