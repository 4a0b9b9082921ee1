"""Finds parts of a mesh that touch or overlap without sharing nodes, so that nothing flows between them."""

import numpy as np

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.geometry.mesh_files.contents import Contents
from dbfe_fem.geometry.mesh_files.shapes import Shape
from dbfe_fem.geometry.mesh_files.splitting import split
from dbfe_fem.geometry.mesh_files.validity import Facets

_BEYOND = 0.02
"""Of the way from a cell's middle to a side. It bridges the gaps where two meshes follow one curve."""


def note_contact(contents: Contents, shape: Shape, points: Array, vertices: Array, facets: Facets) -> None:
    """Just beyond an outer side there should be no cell; and half-way in, none but its own."""
    if shape.dim < points.shape[1]:
        return
    outer = np.flatnonzero(facets.cell_counts[facets.ids] == 1)
    owners, sides = outer // len(shape.facets), points[facets.of_cells[outer]].mean(axis=1)
    outward = sides - points[vertices[owners]].mean(axis=1)
    simplices, parents = (vertices, np.arange(len(vertices))) if shape.is_simplex else split(shape, vertices)
    probes = np.vstack([sides + _BEYOND * outward, sides - outward / 2])
    beyond, within = np.split(_in_another(probes, np.tile(owners, 2), points, simplices, parents), 2)
    if within.any():
        code, found, fact = "overlapping_parts", within, "parts overlap, so their space counts twice"
    elif beyond.any() and not any(notice.code == "unmerged_nodes" for notice in contents.notices):
        code, found, fact = "unconnected_parts", beyond, "parts touch but share no nodes"
    else:
        return
    place = ", ".join(f"{x:.6g}" for x in sides[found][0])
    contents.note(
        code,
        f"near ({place}), {fact}, and nothing flows between them. To connect them, mesh them as one: in "
        "Gmsh, with BooleanFragments.",
    )


def _in_another(probes: Array, owners: Array, points: Array, simplices: Array, parents: Array) -> Array:
    from scipy.spatial import KDTree

    tree, found = KDTree(probes), np.zeros(len(probes), dtype=bool)
    for rows in chunks(len(simplices), simplices.shape[1]):
        corners = points[simplices[rows]]
        middles = corners.mean(axis=1)
        radii = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
        near = np.flatnonzero(tree.query(middles, distance_upper_bound=radii.max())[0] <= radii)
        hits = tree.query_ball_point(middles[near], radii[near])
        which, cells = (
            np.array([i for some in hits for i in some], int),
            np.repeat(near, [len(some) for some in hits]),
        )
        spans = corners[near, 1:] - corners[near, :1]
        inverses = np.linalg.pinv(spans)[np.searchsorted(near, cells)]
        shares = np.einsum("ig,igs->is", probes[which] - corners[cells, 0], inverses)
        is_inside = (shares.min(axis=1) >= -1e-9) & (shares.sum(axis=1) <= 1 + 1e-9)
        found[which[is_inside & (parents[rows][cells] != owners[which])]] = True
    return found
