"""Ways to look at a mesh: along a line, from above, in slices, or from outside."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy import sparse

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.fem.quadrature import Sites
from dbfe_fem.fem.space import Space
from dbfe_fem.parallel import total
from dbfe_fem.report import raster

_LINE_POINTS = 3000
_LONGEST_SHAPE = 8
_CLOSE_UP = 0.25
"""Marks that span less than this share of the mesh get a view of their own."""


class Line:
    """Points `x` (count, gdim) along a mesh of intervals, sorted by x. Rank 0 alone has them all."""

    title = ""

    def __init__(self, space: Space) -> None:
        self.space, cells = space, space.domain.all_cells()
        count = space.mesh.topology.index_map(1).size_global
        each = max(1, min(20, _LINE_POINTS // count))
        reference = (np.arange(each) + 0.5) / each
        self._sites = Sites(space, cells[:: -(-count // _LINE_POINTS)], reference[None, :, None])
        self.entities = self._sites.cells
        x = np.concatenate(space.comm.gather(self._sites.x) or [self._sites.x])
        self._order = np.argsort(x[:, 0])
        self.x = x[self._order]

    def collect(self, values: Array) -> Array:
        return np.concatenate(self.space.comm.gather(values) or [values])[self._order]

    def sample(self, fields: Array) -> Array:
        return self.collect(self._sites.nodal_basis() @ fields)


class Plane:
    """Triangles, projected on the first two rows of `frame` (3, gdim); the third points into the page.

    `window` (2, 2) holds the lower and upper corner. `labels` name the axes, where they are coordinates.
    """

    def __init__(
        self,
        space: Space,
        triangles: raster.Triangles,
        frame: Array,
        window: Array,
        pixels: int,
        title: str = "",
        labels: Sequence[str] = (),
    ) -> None:
        self.space, self.frame, self.window, self.title, self.labels = space, frame, window, title, labels
        sides = window[1] - window[0]
        self.is_stretched = bool(sides.max() > _LONGEST_SHAPE * sides.min())
        drawn = np.maximum(sides / sides.max(), 0.3 if self.is_stretched else 0)
        columns, rows = np.ceil(pixels * drawn / np.sqrt(drawn.prod())).astype(int)
        self.shape, self._step = (int(rows), int(columns)), sides / [columns, rows]
        corners = triangles.x @ frame.T
        corners[..., :2] = (corners[..., :2] - window[0]) / self._step - 0.5
        self._pixels, self._which, self._weights, self.depth = raster.rasterise(
            space.comm, corners, self.shape
        )
        self._triangles, self.entities = triangles, triangles.entities[self._which]

    @cached_property
    def _basis(self) -> sparse.csr_array:
        triangles, blocks = self._triangles, [sparse.csr_array((0, self.space.nodes.size))]
        for some in chunks(len(self._which), 4):
            which = self._which[some]
            reference = self._weights[some, None] @ triangles.reference[which]
            blocks.append(Sites(self.space, triangles.cells[which], reference).nodal_basis())
        return sparse.vstack(blocks, format="csr")

    def collect(self, values: Array) -> Array:
        """Values at this rank's pixels as an image (rows, columns, ...) on rank 0; nan off the mesh."""
        image = np.full((self.depth.size, *values.shape[1:]), np.nan)
        for pixels, part in self.space.comm.gather((self._pixels, values)) or ():
            image[pixels] = part
        return image.reshape(*self.shape, *values.shape[1:])

    def sample(self, fields: Array) -> Array:
        return self.collect(self._basis @ fields)

    def facing(self) -> Array:
        """How squarely each pixel's triangle faces the eye, from 0 to 1."""
        edges = (self._triangles.x[:, 1:] - self._triangles.x[:, :1]) @ self.frame.T
        normals = np.cross(edges[:, 0], edges[:, 1])[self._which]
        return self.collect(np.abs(normals[:, 2]) / np.linalg.norm(normals, axis=1))

    def project(self, points: Array) -> tuple[Array, Array]:
        """Where `points` are in the picture, and whether they lie on what it shows."""
        seen = points @ self.frame.T
        if not self.frame[2].any():
            return seen[:, :2], np.ones(len(points), dtype=bool)
        near = np.array([[0, 0], [2, 0], [-2, 0], [0, 2], [0, -2]])[:, None]
        pixel = ((seen[:, :2] - self.window[0]) / self._step + near).astype(int)
        column, row = np.moveaxis(pixel.clip(0, np.array(self.shape[::-1]) - 1), 2, 0)
        gap = np.abs(self.depth[row, column] - seen[:, 2]).min(axis=0)
        return seen[:, :2], gap < 0.02 * np.ptp(self.window, axis=0).max()


type View = Line | Plane


def bounds(space: Space, frame: Array) -> Array:
    """The mesh's least and greatest coordinates (2, rows) along the rows of `frame`."""
    x = space.mesh.geometry.x[:, : space.domain.gdim] @ frame.T
    low, high = total(space.comm, [x.min(axis=0, initial=np.inf), -x.max(axis=0, initial=-np.inf)], MPI.MIN)
    return np.array([low, -high])


def _close_up(box: Array, marks: Array) -> Array | None:
    """A window around marks that would be a blur in the whole picture."""
    size = np.ptp(marks, axis=0).max() if len(marks) else 0
    if not 0 < size < _CLOSE_UP * np.ptp(box, axis=0).max():
        return None
    middle = (marks.min(axis=0) + marks.max(axis=0)) / 2
    return np.array([middle - 0.8 * size, middle + 0.8 * size]).clip(*box)


def _padded(window: Array) -> Array:
    return window + 0.015 * np.outer([-1, 1], window[1] - window[0])


def _along(
    space: Space, triangles: raster.Triangles, axis: int, box: Array, pixels: int, title: str
) -> Plane:
    kept = [other for other in range(3) if other != axis]
    frame = np.eye(3)[[*kept, axis], : space.domain.gdim]
    return Plane(space, triangles, frame, _padded(box[:, kept]), pixels, title, ["xyz"[i] for i in kept])


def outside(space: Space, pixels: int) -> list[Plane]:
    """A solid or a curved surface from two opposite corners, with z upwards."""
    triangles = raster.skin(space) if space.domain.tdim == 3 else raster.surface(space)
    planes = []
    for sign, title in ((1, "from above (+x, -y, +z)"), (-1, "from below (-x, +y, -z)")):
        ahead = sign * np.array([-0.48, 0.72, -0.5])
        right = np.cross(ahead, [0, 0, 1])
        frame = np.array([right, np.cross(right, ahead), ahead])
        frame /= np.linalg.norm(frame, axis=1, keepdims=True)
        planes.append(Plane(space, triangles, frame, _padded(bounds(space, frame[:2])), pixels, title))
    return planes


def views(space: Space, marks: Array, pixels: int = 400) -> Sequence[View]:
    """The views that show a field best, given the places (count, gdim) that matter. Collective.

    Each has about `pixels` squared pixels.
    """
    if space.domain.tdim == 1:
        return [Line(space)]
    box = bounds(space, np.eye(space.domain.gdim))
    sides, close = box[1] - box[0], _close_up(box, marks)
    if space.domain.tdim == 3:
        centre = box.mean(axis=0)
        if len(marks):
            centre = marks[np.argmin(np.linalg.norm((marks - marks.mean(axis=0)) / sides, axis=1))]
        # A plane on the very face of the mesh would cut nothing.
        levels = centre.clip(box[0] + 1e-6 * sides, box[1] - 1e-6 * sides)
        shown, detail = (box, "") if close is None else (close, ", close-up")
        return [
            _along(space, raster.cut(space, i, levels[i]), i, shown, pixels * 2 // 3, title + detail)
            for i, title in enumerate(f"{axis} = {x:.6g}" for axis, x in zip("xyz", centre, strict=True))
        ]
    normal = 2 if len(sides) == 2 else int(sides.argmin())
    if len(sides) == 3 and sides[normal] > 1e-6 * sides.max():
        return outside(space, pixels)
    triangles = raster.surface(space)
    windows = [(box, "")] if close is None else [(box, "whole mesh"), (close, "close-up")]
    return [_along(space, triangles, normal, window, pixels, title) for window, title in windows]
