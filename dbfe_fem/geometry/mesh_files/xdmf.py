"""XDMF as DOLFINx, legacy DOLFIN and meshio write it, with tags inside or in files beside it.

meshio reads only files of one grid, and DOLFINx aborts on what it does not expect.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
from scipy.spatial import KDTree

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError
from dbfe_fem.geometry.mesh_files.contents import Contents, Piece
from dbfe_fem.geometry.mesh_files.shapes import (
    HEX,
    LINE,
    POINT,
    PYRAMID,
    QUAD,
    TETRA,
    TRIANGLE,
    WEDGE,
    find_rows,
)

SHAPES = {"polyv": POINT, "polyl": LINE, "edge": LINE, "tri": TRIANGLE, "quad": QUAD, "tet": TETRA}
SHAPES |= {"pyr": PYRAMID, "wed": WEDGE, "hex": HEX}
# In a mixed topology, each code's shape and number of nodes.
MIXED = {1: (POINT, 1), 2: (LINE, 2), 4: (TRIANGLE, 3), 5: (QUAD, 4), 6: (TETRA, 4), 7: (PYRAMID, 5)}
MIXED |= {8: (WEDGE, 6), 9: (HEX, 8), 34: (LINE, 3), 35: (QUAD, 9), 36: (TRIANGLE, 6), 37: (QUAD, 8)}
MIXED |= {38: (TETRA, 10), 39: (PYRAMID, 13), 40: (WEDGE, 15), 41: (WEDGE, 18), 48: (HEX, 20), 50: (HEX, 27)}
# What a tag file's name may add to the mesh's, or be made of.
TAG_WORD = re.compile(
    r"mesh|(sub)?domains?|boundar(y|ies)|facets?|faces?|cells?|lines?|edges?|surfaces?|volumes?|regions?"
    r"|physical|markers?|tags?|triangles?|tetra|mf|cf|mt|ct|ft|mvc|[123]d"
)


@dataclass(frozen=True)
class Grid:
    """`points` is None where the grid borrows the mesh's. `arrays` are (name, entities, values).

    `rows` are the places of each piece's entities in the grid.
    """

    points: Array | None
    pieces: list[Piece]
    arrays: list[tuple[str, Piece, Array]]
    rows: list[Array]


def read(path: Path) -> Contents:
    every = list(grids(path))
    whole = max(
        (grid for grid in every if grid.points is not None),
        key=lambda grid: max(piece.shape.dim for piece in grid.pieces),
        default=None,
    )
    if whole is None or whole.points is None:
        raise InputError("it holds no grid with coordinates. Name the mesh's file, not its tags'.")
    contents = Contents(whole.points, list(whole.pieces))
    arrays = list(whole.arrays)
    for grid in (grid for grid in every if grid is not whole):
        if (found := _on_mesh(grid, contents)) is None:
            raise InputError("its grids are not all parts of one mesh. Save one mesh and its tags to a file.")
        arrays += found
    names = _names(path)
    for other in _tag_files(path):
        try:
            tags = [_on_mesh(grid, contents) for grid in grids(other) if grid.arrays]
        except (OSError, ValueError, KeyError, ElementTree.ParseError):
            tags = [None]
        if None in tags:
            contents.note(
                "unused_group", f"{other.name} is damaged or belongs to another mesh, and is not used."
            )
        elif tags:
            arrays += [array for found in tags for array in found or ()]
            names = _names(other) | names
    contents.add_tagged(arrays, names)
    return contents


def _tag_files(path: Path) -> list[Path]:
    def own_words(file: Path) -> list[str]:
        return [word for word in re.split(r"[-_. ]", file.stem.lower()) if not TAG_WORD.fullmatch(word)]

    others = sorted(file for file in path.parent.iterdir() if file.suffix == path.suffix and file != path)
    return [file for file in others if own_words(file) in ([], own_words(path))]


def _names(path: Path) -> dict[tuple[int, int], str]:
    """The names of Gmsh's groups, which meshio keeps in an Information element."""
    names = {}
    for information in ElementTree.parse(path).iter("Information"):
        for name, dim, tag in re.findall(r'<map key="(.*?)" dim="(\d+)">(\d+)<', information.text or ""):
            names[int(dim), int(tag)] = name
    return names


def _on_mesh(grid: Grid, mesh: Contents) -> list[tuple[str, Piece, Array]] | None:
    """The grid's arrays in the mesh's node numbers, or None if it is not part of that mesh."""
    numbers = np.arange(len(mesh.points))
    if grid.points is not None and not np.array_equal(grid.points, mesh.points):
        ours, theirs = (np.pad(x, ((0, 0), (0, 3 - x.shape[1]))) for x in (mesh.points, grid.points))
        distances, numbers = KDTree(ours).query(theirs)
        numbers[distances > 1e-7 * np.ptp(ours, axis=0).max()] = -1
    dim = max(piece.shape.dim for piece in mesh.pieces)
    for piece in grid.pieces:
        if np.any((piece.nodes < 0) | (piece.nodes >= len(numbers))) or np.any(numbers[piece.nodes] < 0):
            return None
        known = [cells.vertices for cells in mesh.pieces if cells.shape == piece.shape]
        for cells in (cells for cells in mesh.pieces if cells.shape.dim == piece.shape.dim + 1):
            known += [
                cells.nodes[:, side] for side in cells.shape.facets if len(side) == piece.shape.vertices
            ]
        if piece.shape.dim >= dim - 1 and (
            not known or np.any(find_rows(numbers[piece.vertices], np.concatenate(known)) < 0)
        ):
            return None
    return [(name, Piece(piece.shape, numbers[piece.nodes]), values) for name, piece, values in grid.arrays]


def grids(path: Path) -> Iterator[Grid]:
    for grid in ElementTree.parse(path).iter("Grid"):
        topology, geometry = grid.find("Topology"), grid.find("Geometry")
        if topology is None or topology.find("DataItem") is None:
            continue
        points = None
        if geometry is not None and (items := geometry.findall("DataItem")):
            layout = geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
            columns = [values_of(item, path).astype(float).ravel() for item in items]
            points = np.column_stack(columns) if "_" in layout else columns[0].reshape(-1, len(layout))
        parts = _topology(topology, path)
        arrays = []
        for attribute in grid.findall("Attribute"):
            if attribute.get("Center") == "Cell":
                values = values_of(attribute.findall("DataItem")[0], path)
                arrays += [(attribute.get("Name", "tags"), piece, values[rows]) for piece, rows in parts]
        yield Grid(points, [piece for piece, _ in parts], arrays, [rows for _, rows in parts])


def _topology(topology: ElementTree.Element, path: Path) -> list[tuple[Piece, Array]]:
    """Entities of each shape, and their places in the grid."""
    kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    numbers = values_of(topology.findall("DataItem")[0], path).astype(np.int64)
    if kind != "mixed":
        shape = next((shape for start, shape in SHAPES.items() if kind.startswith(start)), None)
        if shape is None:
            raise InputError(f"the topology '{kind}' is not supported. Save it as an unstructured mesh.")
        width = numbers.shape[1] if numbers.ndim == 2 else int(kind.partition("_")[2] or shape.vertices)
        nodes = numbers.reshape(-1, width) - int(topology.get("BaseOffset", 0))
        return [(Piece(shape, nodes), np.arange(len(nodes)))]
    numbers, at, starts, codes = numbers.ravel(), 0, [], []
    while at < len(numbers):
        codes.append(int(numbers[at]))
        # Points and lines state their number of nodes.
        starts.append(at + (2 if codes[-1] <= 2 else 1))
        at = starts[-1] + MIXED[codes[-1]][1]
    parts = []
    for code in sorted(set(codes)):
        rows, (shape, width) = np.flatnonzero(np.equal(codes, code)), MIXED[code]
        parts.append((Piece(shape, numbers[np.array(starts)[rows, None] + np.arange(width)]), rows))
    return parts


def values_of(item: ElementTree.Element, path: Path) -> Array:
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    dimensions = [int(size) for size in item.attrib["Dimensions"].split()]
    kind = (item.get("DataType") or item.get("NumberType") or "Float").lower()
    if storage == "XML":
        return np.array(text.split(), dtype=float).reshape(dimensions)
    name, _, dataset = text.rpartition(":") if storage == "HDF" else (text, "", "")
    # Some writers record the folder that they ran in.
    file = next(
        (file for file in (path.parent / name, path.parent / Path(name).name) if file.is_file()), None
    )
    if file is None:
        raise InputError(f"its data file {name} is missing. Copy it to the same folder.")
    if storage == "HDF":
        # Opened by name, it would be refused while another program holds HDF5's lock on it.
        with file.open("rb") as stream, h5py.File(stream) as data:
            return data[dataset][()].reshape(dimensions)
    return np.fromfile(file, f"{kind[0]}{item.get('Precision', 4)}").reshape(dimensions)
