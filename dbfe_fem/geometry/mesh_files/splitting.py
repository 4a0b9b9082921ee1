"""Splits cells into triangles or tetrahedra that meet face to face."""

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.geometry.mesh_files.shapes import Shape, shape_with


def split(shape: Shape, vertices: Array) -> tuple[Array, Array]:
    """Simplices (count, dim + 1), and the row of `vertices` that each came from.

    Each cell is a fan from its lowest-numbered vertex over its facets, which are split by the same rule.
    So two cells cut a shared face along the same diagonal. Flat simplices, which repeat a vertex, go.
    """
    if shape.is_simplex:
        return vertices, np.arange(len(vertices))
    apex = vertices.min(axis=1)
    simplices, parents = [], []
    for facet in shape.facets:
        bases, rows = split(shape_with(shape.dim - 1, len(facet)), vertices[:, facet])
        fan = np.column_stack([apex[rows], bases])
        solid = ~repeats_a_vertex(fan)
        simplices.append(fan[solid])
        parents.append(rows[solid])
    return np.concatenate(simplices), np.concatenate(parents)


def repeats_a_vertex(vertices: Array) -> Array:
    return (np.diff(np.sort(vertices, axis=1), axis=1) == 0).any(axis=1)
