"""Finds points in the mesh, and the cells that hold them."""

from collections.abc import Callable

import basix
import numpy as np
from mpi4py import MPI
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.fem.quadrature import Sites, cell_nodes, coordinate_element, tabulate
from dbfe_fem.fem.space import Space
from dbfe_fem.parallel import total

# A point on a curved wall or surface lies a little off the cells that stand for it. It may be no further off
# than the cell is thick in that direction.
_REACH_IN_CELL_SIZES = 0.05
_TOUCHING, _ROUNDED = 1e-9, 1e-4
"""In cell sizes: round-off, and what a position loses when it is typed."""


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
        reference, gaps, sizes, reaches = _nearest(space, points[which], cells, which, self.count)
        least = _least(space, which, gaps, self.count)
        is_nearest = gaps <= least[which] + _TOUCHING * sizes
        is_reached = _least(space, which[is_nearest], (gaps / reaches)[is_nearest], self.count) <= 1
        if (outside := np.flatnonzero(~is_reached)).size:
            raise InputError(_outside_message(space, describe(int(outside[0])), points[outside[0]]))
        shares = _least(space, which[is_nearest], (gaps / sizes)[is_nearest], self.count)
        if (moved := np.flatnonzero(shares > _ROUNDED)).size:
            worst = int(moved[least[moved].argmax()])
            message = (
                f"{describe(worst)} at ({_place(points[worst])}) lies {least[worst]:.3g} outside the mesh, "
                "and was moved to its nearest "
                f"point{f', as were {len(moved) - 1:,} more' * (len(moved) > 1)}. Unless the wall is curved "
                "there, check the position."
            )
            space.notices.append(Notice("moved_sensor", message))
        kept = np.flatnonzero(is_nearest)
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


def _least(space: Space, which: Array, values: Array, count: int) -> Array:
    least = np.full(count, np.inf)
    np.minimum.at(least, which, values)
    return total(space.comm, least, MPI.MIN)


def _nearest(space: Space, points: Array, cells: Array, which: Array, count: int) -> tuple[Array, ...]:
    """Each cell's point nearest to its entry of `points`, and the gap to it; the cell's size; and the largest
    gap that may be bridged. `which` numbers the points.
    """
    cell_type, tdim, nodes = space.mesh.basix_cell(), space.domain.tdim, cell_nodes(space, cells)
    # Relative to the cell, so that map coordinates in the millions keep their digits.
    nodes, points, corners = nodes - nodes[:, :1], points - nodes[:, 0], basix.geometry(cell_type)
    sizes = np.linalg.norm(np.ptp(nodes, axis=1), axis=1)
    reference, misses = _pull_back(space, points, nodes, corners, tdim)
    gaps = np.nan_to_num(np.linalg.norm(misses, axis=1), nan=np.inf)
    astray = np.flatnonzero(_least(space, which, gaps / sizes, count)[which] > _TOUCHING)
    for dim, entities in enumerate(basix.topology(cell_type)[:tdim] if len(astray) else ()):
        for entity in entities:
            found, own = _pull_back(space, points[astray], nodes[astray], corners[entity], dim)
            is_nearer = np.linalg.norm(own, axis=1) < gaps[astray]
            rows = astray[is_nearer]
            reference[rows], misses[rows], gaps[rows] = (
                found[is_nearer],
                own[is_nearer],
                np.linalg.norm(own[is_nearer], axis=1),
            )
    across = np.ptp(np.einsum("cng,cg->cn", nodes, misses), axis=1) / (gaps + 1e-300)
    reaches = np.minimum(
        _REACH_IN_CELL_SIZES * sizes,
        np.maximum(across, _ROUNDED * sizes) if tdim == space.domain.gdim else np.inf,
    )
    return reference, gaps, sizes, reaches


def _pull_back(space: Space, points: Array, nodes: Array, corners: Array, dim: int) -> tuple[Array, Array]:
    """Gauss-Newton on each cell's map, held to the part of the reference cell that has these `corners`.

    Returns the reference points, and what they miss the points by.
    """
    element, is_simplex = coordinate_element(space), len(corners) == dim + 1
    edges = corners[[1, 2, 3 if is_simplex else 4][:dim]] - corners[0]
    shares = np.full((len(nodes), dim), 1 / (dim + 1 if is_simplex else 2))
    for _ in range(0 if not dim else 1 if element.dim == space.domain.tdim + 1 else 12):
        mapped = np.einsum("dcn,cng->cgd", tabulate(element, corners[0] + shares @ edges), nodes)
        step = np.linalg.pinv(mapped[:, :, 1:] @ edges.T) @ (points - mapped[:, :, 0])[:, :, None]
        shares = np.clip(shares + step[:, :, 0], 0, None if is_simplex else 1)
        if is_simplex:
            shares /= np.maximum(1, shares.sum(axis=1, keepdims=True))
    reference = corners[0] + shares @ edges
    return reference, np.einsum("cn,cng->cg", tabulate(element, reference)[0], nodes) - points


def _place(point: Array) -> str:
    return ", ".join(f"{coordinate:.10g}" for coordinate in point)


def _outside_message(space: Space, what: str, point: Array) -> str:
    low, high = space.domain.bounds()
    spans = ", ".join(
        f"{axis} from {a:.10g} to {b:.10g}" for axis, a, b in zip("xyz", low, high, strict=False)
    )
    return (
        f"{what} at ({_place(point)}) is outside the mesh, which spans {spans}. Check its position and units."
    )
