"""Turns each rank's cells into pixels, so that a picture's cost in memory does not grow with the mesh."""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx.mesh import exterior_facet_indices
from mpi4py import MPI

from dbfe_fem.arrays import Array
from dbfe_fem.fem.quadrature import cell_nodes
from dbfe_fem.fem.space import Space
from dbfe_fem.parallel import total

# The edges that a plane cuts, as triangles, by how many of a tetrahedron's sorted corners lie below it.
_CUTS = (
    (1, [[0, 0, 0], [1, 2, 3]]),
    (2, [[0, 0, 1], [2, 3, 3]]),
    (2, [[0, 1, 1], [2, 3, 2]]),
    (3, [[0, 1, 2], [3, 3, 3]]),
)


@dataclass(frozen=True, eq=False)
class Triangles:
    """Corners `x` (n, 3, gdim), which are at `reference` (n, 3, tdim) in `cells` (n,).

    `entities` (n,) are the cells, or the facets, that they are parts of.
    """

    x: Array
    reference: Array
    cells: Array
    entities: Array


def _simplices(space: Space, cells: Array) -> tuple[Array, Array]:
    """Cells cut into simplices: each one's cell, and its corners' place in the mesh and then in the cell."""
    from scipy.spatial import Delaunay

    corners = basix.geometry(space.mesh.basix_cell())
    parts = Delaunay(corners).simplices
    x = cell_nodes(space, cells)[:, parts]
    both = np.concatenate([x, np.broadcast_to(corners[parts], (*x.shape[:3], corners.shape[1]))], axis=3)
    return np.repeat(cells, len(parts)), both.reshape(-1, *both.shape[2:])


def surface(space: Space) -> Triangles:
    """A mesh of two-dimensional cells."""
    cells, both = _simplices(space, space.domain.all_cells())
    return Triangles(both[..., :-2], both[..., -2:], cells, cells)


def cut(space: Space, axis: int, level: float) -> Triangles:
    """Where a solid meets the plane x[axis] = level."""
    cells, geometry = space.domain.all_cells(), space.mesh.geometry
    is_below = (geometry.x[:, axis] < level)[geometry.dofmaps[0][cells]]
    cells, both = _simplices(space, cells[is_below.any(axis=1) & ~is_below.all(axis=1)])
    both = np.take_along_axis(both, np.argsort(both[..., axis], axis=1)[..., None], axis=1)
    below = (both[..., axis] < level).sum(axis=1)
    pieces, hosts = [], []
    for count, (starts, ends) in _CUTS:
        low, high = both[below == count][:, starts], both[below == count][:, ends]
        pieces.append(low + (high - low) * ((level - low[..., axis]) / (high - low)[..., axis])[..., None])
        hosts.append(cells[below == count])
    corners, cells = np.concatenate(pieces), np.concatenate(hosts)
    return Triangles(corners[..., :3], corners[..., 3:], cells, cells)


def skin(space: Space) -> Triangles:
    """The outside of a solid."""
    topology, cell_type = space.mesh.topology, space.mesh.basix_cell()
    facets, sides = exterior_facet_indices(topology), np.array(basix.topology(cell_type)[2])
    to_cells = topology.connectivity(2, 3)
    cells = to_cells.array[to_cells.offsets[facets]]
    own = topology.connectivity(3, 2).array.reshape(-1, len(sides))[cells]
    halves = [[0, 1, 2], [1, 2, 3]][: sides.shape[1] - 2]
    corners = sides[np.argmax(own == facets[:, None], axis=1)][:, halves].reshape(-1, 3)
    cells, facets = np.repeat(cells, len(halves)), np.repeat(facets, len(halves))
    x = np.take_along_axis(cell_nodes(space, cells), corners[..., None], axis=1)
    return Triangles(x, basix.geometry(cell_type)[corners], cells, facets)


def _ranges(first: Array, last: Array) -> tuple[Array, Array]:
    """All whole numbers from each `first` to its `last`, after the index of the range that they are in."""
    counts = np.maximum(last - first + 1, 0).astype(int)
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) + (first.astype(int) - np.cumsum(counts) + counts)[which]


def rasterise(comm: MPI.Comm, corners: Array, shape: tuple[int, int]) -> tuple[Array, Array, Array, Array]:
    """Scan triangles whose `corners` (n, 3, 3) hold column, row and depth. The nearest wins each pixel.

    Returns the flat pixels that this rank won, their triangles and their barycentric weights (pixels, 3);
    and the depth of every pixel, which is inf where there is nothing.
    """
    x, y = corners[..., 0], corners[..., 1]
    x1, y1, x2, y2 = (np.roll(a, -shift, axis=1) for shift in (1, 2) for a in (x, y))
    area = ((x1 - x) * (y2 - y) - (x2 - x) * (y1 - y))[:, :1]
    top = np.where(np.abs(area[:, 0]) > 1e-10, np.minimum(np.floor(y.max(axis=1)), shape[0] - 1), -1)
    triangle, row = _ranges(np.maximum(np.ceil(y.min(axis=1)), 0), top)
    # Along a row each weight is offset + slope * column, and all three must be positive.
    slope = (y1 - y2)[triangle] / area[triangle]
    offset = ((x1 * y2 - x2 * y1)[triangle] + (x2 - x1)[triangle] * row[:, None]) / area[triangle]
    zero = -(offset + 1e-7) / np.where(slope == 0, 1, slope)
    first = np.where(slope > 0, zero, 0).max(axis=1).clip(0, shape[1])
    last = np.where(slope < 0, zero, shape[1]).min(axis=1).clip(-1, shape[1] - 1)
    line, column = _ranges(np.ceil(first), np.floor(last))
    weights = offset[line] + slope[line] * column[:, None]
    triangle, pixels = triangle[line], row[line] * shape[1] + column
    depths = np.einsum("pk,pk->p", weights, corners[triangle, :, 2])

    mine = np.full(shape[0] * shape[1], np.inf)
    np.minimum.at(mine, pixels, depths)
    nearest = total(comm, mine, MPI.MIN)
    winner, seen = np.full(len(mine), -1), np.flatnonzero(depths == nearest[pixels])
    winner[pixels[seen]] = seen
    won = winner[winner >= 0]
    return pixels[won], triangle[won], weights[won], nearest.reshape(shape)
