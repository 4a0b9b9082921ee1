"""A point or cell array of a mesh file, as a map."""

import io
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError, suggestion
from dbfe_fem.geometry.maps import Map
from dbfe_fem.geometry.mesh_files import through_meshio, xdmf
from dbfe_fem.geometry.mesh_files.contents import Piece
from dbfe_fem.geometry.mesh_files.shapes import HEX, PYRAMID, QUAD, WEDGE, corners

_SIMPLICES = {
    QUAD: corners("012 023"),
    PYRAMID: corners("0124 0234"),
    WEDGE: corners("0123 1234 2345"),
    HEX: corners("0126 0236 0376 0746 0456 0516"),
}
type Arrays = tuple[Array, list[Piece], dict[str, Array], dict[str, list[Array]]]
"""Points, cells, the arrays at the points, and those on each piece of the cells."""


def array_map(path: Path, key: str, name: str, component: int | None, scale: float) -> Map:
    """`component` counts from 1. Second-order cells count by their vertices."""
    points, pieces, at_points, on_cells = (
        _xdmf(path) if path.suffix.lower() in (".xdmf", ".xmf") else _meshio(path)
    )
    if name not in at_points | on_cells:
        raise InputError(
            f"it has no array '{name}'. Name one in {key}.value. {suggestion(name, at_points | on_cells)}"
        )
    dim = max(piece.shape.dim for piece in pieces)
    cut = {
        number: piece.nodes[:, _SIMPLICES.get(piece.shape, [range(dim + 1)])]
        for number, piece in enumerate(pieces)
        if piece.shape.dim == dim
    }
    if name in at_points:
        values = at_points[name]
    else:
        values = np.concatenate(
            [np.repeat(on_cells[name][n], own.shape[1], axis=0) for n, own in cut.items()]
        )
    values = np.asarray(values, dtype=float).reshape(len(values), -1)
    if (component or values.shape[1]) > (values.shape[1] if component else 1):
        raise InputError(
            f"'{name}' has {values.shape[1]} component(s). Choose one with {key}.component, from 1."
        )
    if not np.isfinite(values := values[:, (component or 1) - 1]).all():
        raise InputError(f"'{name}' holds values that are not finite. Fill them in.")
    spans = np.ptp(points, axis=0)
    axes = tuple(np.flatnonzero(spans > 1e-12 * spans.max()).tolist())
    simplices = np.concatenate([own.reshape(-1, dim + 1) for own in cut.values()])
    return Map(key, axes, scale * points[:, axes].astype(float), values, simplices, name not in at_points)


def _meshio(path: Path) -> Arrays:
    with redirect_stdout(io.StringIO()) as printed, redirect_stderr(printed):
        mesh = (
            meshio.read(path, "gmsh")
            if path.suffix.lower().startswith(".msh")
            else through_meshio.parsed(path)
            if path.suffix.lower() in (".vtk", ".vtu")
            else meshio.read(path)
        )
    pieces = [through_meshio.piece_of(block.type, block.data) for block in mesh.cells]
    return mesh.points, pieces, mesh.point_data, mesh.cell_data


def _xdmf(path: Path) -> Arrays:
    """Arrays may stand in grids of their own. Of a series in time, the last counts."""
    whole = next(grid for grid in xdmf.grids(path) if grid.points is not None)
    assert whole.points is not None
    at_points, on_cells = {}, {}
    for attribute in ElementTree.parse(path).iter("Attribute"):
        name, values = attribute.get("Name", ""), xdmf.values_of(attribute.findall("DataItem")[0], path)
        if attribute.get("Center", "Node") == "Node" and len(values) == len(whole.points):
            at_points[name] = values
        elif len(values) == sum(map(len, whole.rows)):
            on_cells[name] = [values[rows] for rows in whole.rows]
    return whole.points, whole.pieces, at_points, on_cells
