"""VTK, VTU and Medit files, which meshio parses."""

import io
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from unittest.mock import patch

import lz4.block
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
_C_TYPES = {"char": "int8", "short": "int16", "int": "int32", "long": "int64", "vtkidtype": "int32"}
_C_TYPES |= {f"unsigned_{name}": f"u{kind}" for name, kind in _C_TYPES.items()}


def parsed(path: Path) -> meshio.Mesh:
    """Around meshio's faults with valid files."""
    parser = {".vtk": meshio.vtk, ".vtu": meshio.vtu}.get(path.suffix.lower(), meshio.medit)
    data = path.read_bytes()
    with ExitStack() as stack:
        # It parses these two types, and then fails to look up their dimension.
        stack.enter_context(patch.dict("meshio._mesh.topological_dimension", wedge15=3, pyramid13=3))
        # In version 5.1, it takes C's integers for 64 bits wide.
        stack.enter_context(patch.dict("meshio.vtk._vtk_51.vtk_to_numpy_dtype_name", _C_TYPES))
        if b"vtkLZ4DataCompressor" in data[:2000]:
            stack.enter_context(patch("meshio.vtu._vtu.lzma", SimpleNamespace(decompress=_lz4)))
            data = data.replace(b"vtkLZ4DataCompressor", b"vtkLZMADataCompressor", 1)
        copy = Path(stack.enter_context(TemporaryDirectory())) / path.name
        # It asks for a line end after binary data, which Gmsh leaves out.
        copy.write_bytes(data + b"\n" * (parser is meshio.vtk))
        return parser.read(str(copy))


def _lz4(block: bytes) -> bytes:
    """The format cannot pack more than 255 to one."""
    return bytes(lz4.block.decompress(block, uncompressed_size=min(255 * len(block) + 64, 2**31 - 1)))


def read(path: Path) -> Contents:
    with redirect_stdout(io.StringIO()) as printed, redirect_stderr(printed):
        mesh = parsed(path)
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
