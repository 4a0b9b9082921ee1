"""Lengths, areas and volumes of cells and facets, straight or curved, with no form to compile."""

from collections.abc import Callable, Iterator

import basix
import numpy as np
from dolfinx.mesh import Mesh, entities_to_geometry

from dbfe_fem.arrays import Array, chunks


def entity_nodes(mesh: Mesh, dim: int, entities: Array) -> Array:
    """Rows of `mesh.geometry.x` (entities, nodes), vertices first. The connectivity must exist."""
    if dim == mesh.topology.dim:
        return mesh.geometry.dofmaps[0][entities]
    return entities_to_geometry(mesh, dim, np.asarray(entities, dtype=np.int32))


def entity_measures(
    mesh: Mesh, dim: int, entities: Array, density: Callable[[Array], Array] | None = None
) -> Array:
    """The measure of each entity, with a `density` that depends on x. A point's is 1, times that."""
    if len(entities) == 0:
        return np.ones(0)
    x, nodes = mesh.geometry.x[:, : mesh.geometry.dim], entity_nodes(mesh, dim, entities)
    if dim == 0:
        return density(x[nodes[:, 0], 0]) if density else np.ones(len(entities))
    coordinate_map = mesh.geometry.cmaps[0]
    shape = basix.cell.subentity_types(mesh.basix_cell())[dim][0]
    element = basix.create_element(
        basix.ElementFamily.P, shape, coordinate_map.degree, basix.LagrangeVariant(coordinate_map.variant)
    )
    is_constant = element.dim == dim + 1 and not density
    points, weights = basix.make_quadrature(shape, 0 if is_constant else 3 * coordinate_map.degree + 2)
    blocks = jacobians(element, points, x, nodes)
    sizes = np.concatenate([np.linalg.norm(orientation(block), axis=-1) for block in blocks])
    if density:
        sizes *= density(x[nodes, 0] @ element.tabulate(0, points)[0, :, :, 0].T)
    return sizes @ weights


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
