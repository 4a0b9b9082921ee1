"""VTK, VTU and Medit files, which meshio parses."""

import io
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import meshio
import numpy as np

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
    shape_with,
)

SHAPES = {
    "vertex": POINT,
    "line": LINE,
    "curve": LINE,
    "triangle": TRIANGLE,
    "quad": QUAD,
    "quadrilateral": QUAD,
    "tetra": TETRA,
    "tetrahedron": TETRA,
    "hexahedron": HEX,
    "wedge": WEDGE,
    "pyramid": PYRAMID,
}


def read(path: Path) -> Contents:
    parser = {".vtk": meshio.vtk, ".vtu": meshio.vtu}.get(path.suffix.lower(), meshio.medit)
    # meshio parses these two types, and then fails to look up their dimension.
    dimensions = patch.dict("meshio._mesh.topological_dimension", wedge15=3, pyramid13=3)
    with dimensions, redirect_stdout(io.StringIO()) as printed, redirect_stderr(printed):
        mesh = parser.read(str(path))
    complaint = " ".join(printed.getvalue().split())
    if "cannot handle" in complaint:
        raise InputError(
            f"some of its cells can't be read ({complaint}). Convert them to tetrahedra or triangles."
        )
    contents = Contents(np.asarray(mesh.points), [piece_of(block.type, block.data) for block in mesh.cells])
    if complaint:
        contents.note("skipped_data", complaint)
    if path.suffix.lower() == ".mesh" and b"End" not in path.read_bytes():
        contents.note("skipped_data", "it has no closing 'End'. Check that it was not cut short.")
    names = {
        (int(value[1]), int(value[0])): name
        for name, value in mesh.field_data.items()
        if np.shape(value) == (2,)
    }
    arrays = [
        (name, piece, np.asarray(values))
        for name, blocks in mesh.cell_data.items()
        for piece, values in zip(contents.pieces, blocks, strict=True)
    ]
    contents.add_tagged(arrays, names)
    return contents


def piece_of(kind: str, cells: Array) -> Piece:
    family = kind.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    if family not in (*SHAPES, "pixel", "polygon") or (family == "polygon" and cells.shape[1] not in (3, 4)):
        raise InputError(
            f"cells of type '{kind}' are not supported. Convert them to tetrahedra or triangles."
        )
    nodes = np.asarray(cells, dtype=np.int64)
    if family == "pixel":
        return Piece(QUAD, nodes[:, [0, 1, 3, 2]])
    if kind == "VTK_LAGRANGE_HEXAHEDRON" and nodes.shape[1] > 8:
        raise InputError("VTK's versions order a curved Lagrange hexahedron differently. Save it as XDMF.")
    return Piece(shape_with(2, nodes.shape[1]) if family == "polygon" else SHAPES[family], nodes)
