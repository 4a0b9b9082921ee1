"""Turns a file's contents into a mesh of one cell shape, with no repeats or orphans, and its groups."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from dbfe_fem import limits
from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.geometry.mesh_files.contact import note_contact
from dbfe_fem.geometry.mesh_files.contents import Contents, Label, Piece
from dbfe_fem.geometry.mesh_files.curved import Middles, basix_vertices, is_second_order
from dbfe_fem.geometry.mesh_files.shapes import PYRAMID, WEDGE, Shape, find_rows, same_rows, shape_with
from dbfe_fem.geometry.mesh_files.splitting import repeats_a_vertex, split
from dbfe_fem.geometry.mesh_files.validity import Facets, check_cells, check_overlap, refuse_at

type Groups = dict[Label, list[Array]]


@dataclass(frozen=True, eq=False)
class TidyMesh:
    """`cells` are in basix's order. `regions` hold rows of `cells`, and `boundaries` facets' vertices."""

    shape: Shape
    degree: int
    points: Array
    cells: Array
    most_cells_at_a_facet: int
    regions: dict[Label, Array]
    boundaries: dict[Label, Array]
    notices: tuple[Notice, ...]


def tidy(contents: Contents, scale: float, file_name: str) -> TidyMesh:
    pieces = _cell_pieces(contents)
    points = _coordinates(contents, pieces)
    shape = _common_shape(contents, pieces)
    vertices, regions = _cells(shape, pieces, points)
    cells, degree = vertices[:, basix_vertices(shape)], 1
    if any(map(is_second_order, pieces)):
        (points, cells), degree = Middles(points, pieces).second_order(shape, cells), 2
    check_cells(shape, degree, points, cells)
    facets = Facets(shape, vertices)
    check_overlap(shape, points, vertices, facets)
    _note_seams(contents, points, facets)
    note_contact(contents, shape, points, vertices, facets)
    boundaries = _boundaries(contents, shape, facets)
    used = np.zeros(len(points), dtype=bool)
    used[cells] = True
    renumbered = np.cumsum(used) - 1
    return TidyMesh(
        shape,
        degree,
        points[used] * scale,
        renumbered[cells],
        max(2, int(facets.cell_counts.max())),
        _merged(regions),
        {label: renumbered[facets.vertices[ids]] for label, ids in _merged(boundaries).items()},
        tuple(Notice(notice.code, f"{file_name}: {notice.message}") for notice in contents.notices),
    )


def _cell_pieces(contents: Contents) -> list[Piece]:
    """The pieces of the highest dimension."""
    contents.pieces = [piece for piece in contents.pieces if len(piece.nodes)]
    dim = max((piece.shape.dim for piece in contents.pieces), default=0)
    if dim == 0:
        raise InputError("it holds no cells. Generate the mesh before you save it.")
    if any(piece.nodes.ndim != 2 or piece.nodes.shape[1] < piece.shape.vertices for piece in contents.pieces):
        raise InputError("some cells have too few nodes for their type. Export the mesh again.")
    for nodes in (*(piece.nodes for piece in contents.pieces), *contents.node_sets.values()):
        if len(missing := nodes[(nodes < 0) | (nodes >= len(contents.points))]):
            raise InputError(f"node {missing[0]} is used but never defined. Export the mesh again.")
    pieces = [piece for piece in contents.pieces if piece.shape.dim == dim]
    if any(piece.nodes.shape[1] > piece.shape.vertices and not is_second_order(piece) for piece in pieces):
        contents.note(
            "straightened", "cells above second order are read with straight sides. Mesh with order 2."
        )
    return pieces


def _coordinates(contents: Contents, pieces: list[Piece]) -> Array:
    """The points without trailing axes along which the mesh is flat."""
    points, dim = np.asarray(contents.points, dtype=float), pieces[0].shape.dim
    if points.ndim != 2 or not dim <= points.shape[1] <= 3:
        raise InputError(f"its nodes need {dim} to 3 coordinates each. Export the mesh again.")
    used = np.zeros(len(points), dtype=bool)
    for piece in pieces:
        used[piece.nodes] = True
    if not np.all(np.abs(points[used]) < 1e50):
        raise InputError("a node's coordinate is not a finite number. Export the mesh again.")
    extent, gdim = np.ptp(points[used], axis=0), points.shape[1]
    while gdim > dim and extent[gdim - 1] <= 1e-10 * extent.max():
        gdim -= 1
        if abs(level := points[used][0, gdim]) > 1e-10 * extent.max():
            contents.note("flattened", f"the mesh lies at {'xyz'[gdim]} = {level:g}; that axis is dropped.")
    return points[:, :gdim]


def _common_shape(contents: Contents, pieces: list[Piece]) -> Shape:
    shape = pieces[0].shape
    uniform = all(piece.shape == shape for piece in pieces) and shape not in (WEDGE, PYRAMID)
    # Some tools store a triangle or a wedge as a quadrilateral or a hexahedron with repeated vertices.
    if uniform and (shape.is_simplex or not any(repeats_a_vertex(piece.vertices).any() for piece in pieces)):
        return shape
    into = "triangles" if shape.dim == 2 else "tetrahedra"
    contents.note(
        "split_cells", f"its cells are mixed, or are prisms or pyramids, and were split into {into}."
    )
    return shape_with(shape.dim, shape.dim + 1)


def _cells(shape: Shape, pieces: list[Piece], points: Array) -> tuple[Array, Groups]:
    """Each cell's vertices once, though a file may repeat it for every group, and the groups' cells."""
    parts = []
    for piece in pieces:
        vertices = piece.vertices
        if piece.shape != shape:
            vertices, parents = split(piece.shape, vertices)
            refuse_at(points, np.delete(piece.vertices, parents, axis=0), "a cell is degenerate (flat)")
        parts.append(vertices)
    repeated = np.concatenate(parts)
    _, first, ids = np.unique(same_rows(repeated), return_index=True, return_inverse=True)
    if len(first) > limits.CELLS:
        raise InputError(f"it has {len(first):,} cells, past the limit of {limits.CELLS:,}. Coarsen it.")
    regions: Groups = defaultdict(list)
    for piece, rows in zip(pieces, np.split(ids, np.cumsum([len(part) for part in parts])), strict=False):
        for label in piece.labels:
            regions[label].append(rows)
    return repeated[first], regions


def _note_seams(contents: Contents, points: Array, facets: Facets) -> None:
    outside = points[np.unique(facets.vertices[facets.cell_counts == 1])]
    steps = (
        np.round((outside - outside[:1]) / (1e-10 * np.ptp(outside, axis=0).max()))
        if len(outside)
        else outside
    )
    if twins := len(outside) - len(np.unique(steps, axis=0)):
        contents.note(
            "unmerged_nodes",
            f"{twins:,} nodes coincide with others, and nothing flows across such a seam. "
            "Merge them unless you mean a crack.",
        )


def _boundaries(contents: Contents, shape: Shape, facets: Facets) -> Groups:
    """The facets of each group, as rows of `facets.vertices`."""
    groups: Groups = defaultdict(list)
    for piece, found in _matched(contents.pieces, shape, facets):
        for label in piece.labels:
            groups[label].append(found[found >= 0])
            if np.any(found < 0):
                contents.note(
                    "unused_group",
                    f"parts of '{label.name}' are no cell's side, and are left out. If cells are missing "
                    "there, put them in a physical group too.",
                )
    for piece, found in _matched(contents.free_sides, shape, facets):
        groups[piece.labels[0]].append(found[(found >= 0) & (facets.cell_counts[found] == 1)])
    names, tags = {label.name for label in groups}, {label.tag for label in groups}
    for label, nodes in contents.node_sets.items():
        member = np.zeros(len(contents.points), dtype=bool)
        member[nodes] = True
        inside = member[facets.vertices].all(axis=1)
        exterior = inside & (facets.cell_counts == 1)
        name = f"nodes:{label.name}" if label.name in names else label.name
        own = Label(name, None if label.tag in tags else label.tag)
        groups[own].append(np.flatnonzero(exterior if exterior.any() else inside))
    lower = [label for piece in contents.pieces if piece.shape.dim < shape.dim - 1 for label in piece.labels]
    empty = [label for label, parts in groups.items() if not any(map(len, parts))]
    if unused := ", ".join(dict.fromkeys(f"'{label.name}'" for label in lower + empty)):
        contents.note(
            "unused_group", f"these groups hold neither cells nor their sides, and are not used: {unused}."
        )
    return {label: parts for label, parts in groups.items() if label not in empty}


def _matched(pieces: list[Piece], shape: Shape, facets: Facets) -> list[tuple[Piece, Array]]:
    """Each labelled piece of the facets' dimension, with its rows of `facets.vertices`, or -1."""
    pieces = [piece for piece in pieces if piece.shape.dim == shape.dim - 1 and piece.labels]
    if not pieces:
        return []
    width = facets.vertices.shape[1]
    parts = [
        split(piece.shape, piece.vertices)[0] if shape.is_simplex else piece.vertices for piece in pieces
    ]
    # A triangle is no side of a hexahedron: padded with a repeated vertex, it matches none.
    rows = np.concatenate([np.pad(part, ((0, 0), (0, width - part.shape[1])), mode="edge") for part in parts])
    found = find_rows(rows, facets.vertices)
    return list(zip(pieces, np.split(found, np.cumsum([len(part) for part in parts])), strict=False))


def _merged(groups: Groups) -> dict[Label, Array]:
    ordered = sorted(groups, key=lambda label: (label.tag is None, label.tag or 0))
    return {label: np.unique(np.concatenate(groups[label])) for label in ordered}
