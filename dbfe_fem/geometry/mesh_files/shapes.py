"""Cell shapes, with their nodes in VTK's order."""

from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array

type Corners = tuple[tuple[int, ...], ...]


def corners(digits: str) -> Corners:
    """Groups of local vertex numbers from shorthand: "01 12" is ((0, 1), (1, 2))."""
    return tuple(tuple(map(int, word)) for word in digits.split())


@dataclass(frozen=True)
class Shape:
    """`facets` go round their vertices. `middles` are the vertices around each second-order node."""

    name: str
    dim: int
    vertices: int
    facets: Corners
    middles: Corners

    @property
    def is_simplex(self) -> bool:
        return self.vertices == self.dim + 1

    @property
    def edges(self) -> Corners:
        return tuple(middle for middle in self.middles if len(middle) == 2)


POINT = Shape("point", 0, 1, (), ())
LINE = Shape("interval", 1, 2, corners("0 1"), corners("01"))
TRIANGLE = Shape("triangle", 2, 3, corners("01 12 20"), corners("01 12 20"))
QUAD = Shape("quadrilateral", 2, 4, corners("01 12 23 30"), corners("01 12 23 30 0123"))
TETRA = Shape("tetrahedron", 3, 4, corners("013 123 032 021"), corners("01 12 20 03 13 23"))
PYRAMID = Shape("pyramid", 3, 5, corners("014 124 234 043 0321"), corners("01 12 23 30 04 14 24 34 0123"))
WEDGE = Shape(
    "prism", 3, 6, corners("0143 1254 0352 021 345"), corners("01 12 20 34 45 53 03 14 25 0143 1254 2035")
)
HEX = Shape(
    "hexahedron",
    3,
    8,
    corners("0154 1265 2376 0473 0321 4567"),
    corners("01 12 23 30 45 56 67 74 04 15 26 37 0374 1265 0154 3267 0123 4567 01234567"),
)
SHAPES = (POINT, LINE, TRIANGLE, QUAD, TETRA, PYRAMID, WEDGE, HEX)


def shape_with(dim: int, vertices: int) -> Shape:
    return next(shape for shape in SHAPES if (shape.dim, shape.vertices) == (dim, vertices))


def in_vtk_order(shape: Shape, nodes: Array, middles: str) -> Array:
    """Reorders cells whose second-order nodes sit amid the vertices that `middles` lists."""
    given = [set(middle) for middle in corners(middles)]
    order = [shape.vertices + given.index(set(middle)) for middle in shape.middles]
    return nodes[:, [*range(shape.vertices), *order][: nodes.shape[1]]]


def same_rows(rows: Array) -> Array:
    """An id for each row, equal where rows hold the same vertices. Ids follow the sorted rows' order."""
    rows = np.sort(rows, axis=1).astype(np.int64)
    if len(rows) == 0:
        return np.zeros(0, dtype=np.int64)
    base, ids = int(rows.max()) + 1, rows[:, 0]
    for column in rows.T[1:]:
        if (int(ids.max()) + 1) * base >= 2**63:
            ids = np.unique(ids, return_inverse=True)[1]
        ids = ids * base + column
    return np.unique(ids, return_inverse=True)[1]


def find_rows(rows: Array, among: Array) -> Array:
    """The index in `among` of each row, in any vertex order, or -1."""
    ids = same_rows(np.concatenate([among, rows]))
    index = np.full(len(ids), -1)
    index[ids[: len(among)]] = np.arange(len(among))
    return index[ids[len(among) :]]
