"""Refuses cells on which no equation can be solved, and says where they are."""

import basix
import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError
from dbfe_fem.geometry.entity_measure import jacobians, orientation
from dbfe_fem.geometry.mesh_files.shapes import Shape, same_rows

# A cell is flat if its measure is below this share of the product of its sides.
FLAT = 1e-12


class Facets:
    """The distinct facets of cells whose `vertices` are in VTK's order, and how many cells have each."""

    def __init__(self, shape: Shape, vertices: Array) -> None:
        self.of_cells = vertices[:, shape.facets].reshape(-1, len(shape.facets[0]))
        self.ids = same_rows(self.of_cells)
        self.cell_counts = np.bincount(self.ids)
        self.vertices = np.empty((len(self.cell_counts), self.of_cells.shape[1]), dtype=np.int64)
        self.vertices[self.ids] = self.of_cells


def refuse_at(points: Array, entities: Array, fault: str) -> None:
    if len(entities):
        place = ", ".join(f"{x:.6g}" for x in points[entities[0]].mean(axis=0))
        more = f", and in {len(entities) - 1:,} more places" if len(entities) > 1 else ""
        raise InputError(f"{fault} near ({place}){more}. Mend or remake the mesh there.")


def check_cells(shape: Shape, degree: int, points: Array, cells: Array) -> None:
    """Cells, in basix's order, may turn either way, but must not be flat or turn both ways."""
    cell_type = basix.CellType[shape.name]
    element = basix.create_element(basix.ElementFamily.P, cell_type, degree, basix.LagrangeVariant.equispaced)
    at, _ = basix.make_quadrature(cell_type, 0 if shape.is_simplex and degree == 1 else 4)
    sound = []
    for tangents in jacobians(element, at, points, cells):
        turn = orientation(tangents)
        large = np.linalg.norm(turn, axis=-1) > FLAT * np.linalg.norm(tangents, axis=-1).prod(axis=-1)
        sound.append((large & (np.sum(turn * turn.mean(axis=1, keepdims=True), axis=-1) > 0)).all(axis=1))
    refuse_at(points, cells[~np.concatenate(sound)], "a cell is degenerate (flat or tangled)")


def check_overlap(shape: Shape, points: Array, vertices: Array, facets: Facets) -> None:
    """In a mesh that fills its space, a facet has at most one cell on each side."""
    if shape.dim < points.shape[1]:
        return
    refuse_at(points, facets.vertices[facets.cell_counts > 2], "cells overlap")
    if facets.vertices.shape[1] > shape.dim:
        # A hexahedron's faces may be warped, so they have no plane to be on one side of.
        return
    corners = points[facets.vertices]
    spans = corners[:, 1:] - corners[:, :1]
    if shape.dim == 3:
        normals = orientation(spans)
    else:
        normals = spans[:, 0, ::-1] * [1, -1] if shape.dim == 2 else np.ones((len(corners), 1))
    ids = facets.ids.reshape(len(vertices), -1)
    inward = points[vertices].mean(axis=1)[:, None] - corners[ids, 0]
    sides = np.sign(np.einsum("cfx,cfx->cf", inward, normals[ids]))
    refuse_at(points, facets.vertices[np.abs(np.bincount(facets.ids, sides.ravel())) > 1], "cells overlap")
