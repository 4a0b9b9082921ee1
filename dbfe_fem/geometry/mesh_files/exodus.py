"""Exodus II: element blocks, side sets and node sets. meshio drops the side sets and the blocks' names."""

from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError
from dbfe_fem.geometry.mesh_files.contents import Contents, Label, Piece, rows_by_value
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
    in_vtk_order,
)
from dbfe_fem.geometry.mesh_files.validity import Facets

SHAPES = {"TRI": TRIANGLE, "QUA": QUAD, "SHE": QUAD, "TET": TETRA, "HEX": HEX, "WED": WEDGE, "PYR": PYRAMID}
SHAPES |= {"BAR": LINE, "BEA": LINE, "TRU": LINE, "EDG": LINE, "SPH": POINT, "CIR": POINT}
MIDDLES = {
    HEX: "01 12 23 30 04 15 26 37 45 56 67 74 01234567 0123 4567 0374 1265 0154 3267",
    WEDGE: "01 12 20 03 14 25 34 45 53 0143 1254 2035",
}


def read(path: Path) -> Contents:
    # From memory, a file that was cut short is an error. From disk, it is padded with zeros.
    with netCDF4.Dataset(path.name, memory=path.read_bytes() + bytes(64)) as file:
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
        data = file.variables
        axes = (
            data["coord"][:]
            if "coord" in data
            else [data[f"coord{a}"][:] for a in "xyz" if f"coord{a}" in data]
        )
        contents = Contents(np.column_stack(axes))
        blocks = [_block(data[key], label) for key, label in _listed(data, "eb", "connect")]
        contents.pieces += [piece for piece, _ in blocks]
        starts = np.cumsum([0, *(len(piece.nodes) for piece, _ in blocks)])
        found = []
        for key, label in _listed(data, "ss", "elem_ss"):
            elements, sides = data[key][:] - 1, data[key.replace("elem", "side")][:] - 1
            for block, rows in rows_by_value(np.searchsorted(starts[1:], elements, side="right")):
                found.append((block, elements[rows] - starts[block], sides[rows], label))
        in_space = [own[:3] for own in found if blocks[own[0]][0].shape == TRIANGLE and len(axes) == 3]
        are_shells = bool(in_space) and _count_as_shells([piece for piece, _ in blocks], in_space)
        for block, cells, sides, label in found:
            piece, shell = blocks[block]
            contents.pieces += _sides(
                piece, shell or (are_shells and piece.shape == TRIANGLE), cells, sides, label
            )
        contents.node_sets = {label: data[key][:] - 1 for key, label in _listed(data, "ns", "node_ns")}
    return contents


def _count_as_shells(pieces: list[Piece], found: list[tuple[int, Array, Array]]) -> bool:
    """Writers number the edges of a triangle in space from 1 or from 3. Where only 3 occurs, it is taken
    for the edge that lies on the mesh's boundary.
    """
    sides = np.concatenate([own for *_, own in found])
    if np.any(sides != 2):
        return bool(sides.max() > 2)
    vertices = np.vstack([piece.vertices for piece in pieces if piece.shape == TRIANGLE])
    facets, cells = (
        Facets(TRIANGLE, vertices),
        np.vstack([pieces[block].vertices[own] for block, own, _ in found]),
    )
    first, third = (
        facets.cell_counts[find_rows(cells[:, TRIANGLE.facets[k]], facets.vertices)] == 1 for k in (0, 2)
    )
    return bool(first.sum() >= third.sum())


def _listed(data: Any, kind: str, prefix: str) -> list[tuple[str, Label]]:
    """The variable and the label of each block or set that is not empty."""
    found = []
    for index, tag in enumerate(data[f"{kind}_prop1"][:].tolist() if f"{kind}_prop1" in data else []):
        name = data[f"{kind}_names"][index].tobytes() if f"{kind}_names" in data else b""
        label = Label(name.partition(b"\0")[0].decode(errors="replace").strip() or str(tag), tag)
        if f"{prefix}{index + 1}" in data:
            found.append((f"{prefix}{index + 1}", label))
    return found


def _block(variable: Any, label: Label) -> tuple[Piece, bool]:
    """A block's cells, and whether they are shells."""
    kind = variable.elem_type.upper()
    if kind[:3] not in SHAPES:
        raise InputError(
            f"block '{label.name}' has elements of type {kind}, which are not supported. Remesh it."
        )
    shape, nodes = SHAPES[kind[:3]], variable[:].astype(np.int64) - 1
    shape = TRIANGLE if shape == QUAD and nodes.shape[1] in (3, 6) else shape
    if shape in MIDDLES and nodes.shape[1] in (15, 18, 20, 27):
        nodes = in_vtk_order(shape, nodes, MIDDLES[shape])
    return Piece(shape, nodes, (label,)), "SHELL" in kind


def _sides(piece: Piece, shell: bool, cells: Array, sides: Array, label: Label) -> list[Piece]:
    """A shell's first two sides are its faces, and its edges follow. Shapes list sides as Exodus does."""
    return [
        Piece(piece.shape, piece.nodes[cells[rows]], (label,))
        if shell and side < 2
        else piece.side(cells[rows], piece.shape.facets, side - 2 * shell, label)
        for side, rows in rows_by_value(sides)
    ]
