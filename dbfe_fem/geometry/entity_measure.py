"""Lengths, areas and volumes of cells and facets, straight or curved, with no form to compile."""

from collections.abc import Iterator

import basix
import numpy as np
from dolfinx.mesh import Mesh, entities_to_geometry

from dbfe_fem.arrays import Array, chunks


def entity_nodes(mesh: Mesh, dim: int, entities: Array) -> Array:
    """Rows of `mesh.geometry.x` (entities, nodes), vertices first. The connectivity must exist."""
    if dim == mesh.topology.dim:
        return mesh.geometry.dofmaps[0][entities]
    return entities_to_geometry(mesh, dim, np.asarray(entities, dtype=np.int32))


def entity_measures(mesh: Mesh, dim: int, entities: Array) -> Array:
    """The measure of each entity. A point's is 1."""
    if dim == 0 or len(entities) == 0:
        return np.ones(len(entities))
    coordinate_map = mesh.geometry.cmaps[0]
    shape = basix.cell.subentity_types(mesh.basix_cell())[dim][0]
    element = basix.create_element(
        basix.ElementFamily.P, shape, coordinate_map.degree, basix.LagrangeVariant(coordinate_map.variant)
    )
    affine = element.dim == dim + 1
    points, weights = basix.make_quadrature(shape, 0 if affine else 3 * coordinate_map.degree + 2)
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    blocks = jacobians(element, points, x, entity_nodes(mesh, dim, entities))
    return np.concatenate([np.linalg.norm(orientation(block), axis=-1) @ weights for block in blocks])


def jacobians(
    element: basix.finite_element.FiniteElement, at: Array, x: Array, nodes: Array
) -> Iterator[Array]:
    """Blocks (entities, points, dim, gdim) of tangents at the reference points `at`."""
    slopes = element.tabulate(1, at)[1:, :, :, 0]
    for rows in chunks(len(nodes), 9 * len(at)):
        corners = x[nodes[rows]]
        yield np.tensordot(corners - corners[:, :1], slopes, axes=(1, 2)).transpose(0, 3, 2, 1)


def orientation(tangents: Array) -> Array:
    """The exterior product of tangents (..., dim, gdim): a vector whose length is the local measure."""
    dim, gdim = tangents.shape[-2:]
    first, last = tangents[..., 0, :], tangents[..., -1, :]
    if dim == 1:
        return first
    if gdim == 2:
        return first[..., :1] * last[..., 1:] - first[..., 1:] * last[..., :1]
    normal = np.cross(first, tangents[..., 1, :])
    return normal if dim == 2 else np.sum(normal * last, axis=-1, keepdims=True)
