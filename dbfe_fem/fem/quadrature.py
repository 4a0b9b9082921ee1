"""Sites in the mesh where coefficients are evaluated: quadrature points, nodes and sensors."""

from functools import cached_property

import basix
import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.fem.space import Space


def coordinate_element(space: Space) -> basix.finite_element.FiniteElement:
    return space.mesh.ufl_domain().ufl_coordinate_element().basix_element


def cell_nodes(space: Space, cells: Array) -> Array:
    """The coordinates of cells' geometry nodes: (cells, nodes, gdim)."""
    geometry = space.mesh.geometry
    return geometry.x[:, : space.domain.gdim][geometry.dofmaps[0][cells]]


def tabulate(element: basix.finite_element.FiniteElement, reference: Array) -> Array:
    """Values, then derivatives, at points (..., tdim): (1 + tdim, ..., dofs)."""
    *shape, tdim = reference.shape
    if not reference.size:
        return np.empty((1 + tdim, *shape, element.dim))
    table = element.tabulate(1, np.ascontiguousarray(reference.reshape(-1, tdim)))
    return table.reshape(1 + tdim, *shape, element.dim)


def quadrature_degree(space: Space) -> int:
    return 2 * space.degree + 2 * (coordinate_element(space).degree > 1 or space.domain.tdim == 1)


class Sites:
    """The same number of points in each of some cells, at `reference` (1 or cells, points, tdim).

    `x` (sites, gdim), `cells` (sites,) and `weights` (sites,) list them cell by cell.
    """

    def __init__(self, space: Space, host_cells: Array, reference: Array) -> None:
        self.space, self.host_cells, self.reference = space, host_cells, reference
        self.size = len(host_cells) * reference.shape[1]
        self._bases: dict[int | None, sparse.csr_array] = {}

    @cached_property
    def cells(self) -> Array:
        return np.repeat(self.host_cells, self.reference.shape[1])

    @cached_property
    def x(self) -> Array:
        values = tabulate(coordinate_element(self.space), self.reference)[0]
        return (values @ cell_nodes(self.space, self.host_cells)).reshape(self.size, self.space.domain.gdim)

    @cached_property
    def weights(self) -> Array:
        return np.ones(self.size)

    def _jacobians(self) -> Array:
        """(cells, 1 or points, gdim, tdim)."""
        element = coordinate_element(self.space)
        is_affine = element.dim == self.space.domain.tdim + 1
        slopes = tabulate(element, self.reference[:1, :1] if is_affine else self.reference)[1:]
        nodes = cell_nodes(self.space, self.host_cells)
        return np.stack([slope @ nodes for slope in slopes], axis=-1)

    def basis(self, axis: int | None = None) -> sparse.csr_array:
        """The matrix that takes a field to its values here, or to its derivative along `axis`."""
        if axis not in self._bases:
            table = tabulate(self.space.functions.element.basix_element, self.reference)
            entries = table[0]
            if axis is not None:
                inverse = _pseudo_inverse(self._jacobians())
                entries = sum(inverse[..., k, axis, None] * slope for k, slope in enumerate(table[1:]))
            dofs = self.space.cell_dofs[self.host_cells][:, None, :]
            shape = (len(self.host_cells), self.reference.shape[1], dofs.shape[2])
            data, columns = (np.broadcast_to(array, shape).flatten() for array in (entries, dofs))
            starts = np.arange(self.size + 1, dtype=np.int32 if data.size < 2**31 else np.int64) * shape[2]
            self._bases[axis] = sparse.csr_array((data, columns, starts), shape=(self.size, self.space.size))
        return self._bases[axis]

    def residuals(self, test: int | None, values: Array) -> Array:
        """The integrals (space.size, k) of `values` (sites, k) times each test function, or a derivative."""
        return self.basis(test).T @ (self.weights[:, None] * values)


class CellSites(Sites):
    """A Gauss rule on some cells."""

    def __init__(self, space: Space, cells: Array, degree: int | None = None) -> None:
        self.degree = degree or quadrature_degree(space)
        points, self._rule_weights = basix.make_quadrature(space.mesh.basix_cell(), self.degree)
        super().__init__(space, cells[cells < len(space.domain.all_cells())], points[None])

    @cached_property
    def weights(self) -> Array:
        return (_volumes(self._jacobians()) * self._rule_weights).ravel()


class FacetSites(Sites):
    """A Gauss rule on some facets, each seen from one of its cells."""

    def __init__(self, space: Space, facets: Array) -> None:
        topology, tdim, cell_type = space.mesh.topology, space.domain.tdim, space.mesh.basix_cell()
        topology.create_connectivity(tdim - 1, tdim)
        topology.create_connectivity(tdim, tdim - 1)
        facets = facets[facets < topology.index_map(tdim - 1).size_local]
        to_cells, to_facets = topology.connectivity(tdim - 1, tdim), topology.connectivity(tdim, tdim - 1)
        cells = to_cells.array[to_cells.offsets[facets]]
        corners = basix.geometry(cell_type)[np.array(basix.topology(cell_type)[tdim - 1])]
        self._side = np.argmax(to_facets.array.reshape(-1, len(corners))[cells] == facets[:, None], axis=1)
        points, self._rule_weights = np.zeros((1, 0)), np.ones(1)
        if tdim > 1:
            facet_type = basix.cell.subentity_types(cell_type)[tdim - 1][0]
            points, self._rule_weights = basix.make_quadrature(facet_type, quadrature_degree(space) + 1)
        edges = corners[:, 1:tdim] - corners[:, :1]
        self._tangents = edges.transpose(0, 2, 1)[self._side]
        super().__init__(space, cells, (corners[:, :1] + points @ edges)[self._side])

    @cached_property
    def weights(self) -> Array:
        return (_volumes(self._jacobians() @ self._tangents[:, None]) * self._rule_weights).ravel()

    @cached_property
    def normals(self) -> Array:
        """Outward unit normals, (sites, gdim)."""
        reference = basix.cell.facet_outward_normals(self.space.mesh.basix_cell())[self._side]
        normals = (reference[:, None, None, :] @ _pseudo_inverse(self._jacobians()))[:, :, 0]
        normals = np.broadcast_to(normals, (len(normals), self.reference.shape[1], self.space.domain.gdim))
        return (normals / np.linalg.norm(normals, axis=2, keepdims=True)).reshape(self.x.shape)


class NodeSites(Sites):
    """The nodes where `share` (a field) is positive. Their weights are those shares."""

    def __init__(self, space: Space, share: Array) -> None:
        self.dofs = np.flatnonzero(share[: space.owned] > 0)
        hosts = np.zeros(space.size, dtype=np.int32)
        hosts[space.cell_dofs] = np.arange(len(space.cell_dofs))[:, None]
        super().__init__(space, hosts[self.dofs], np.zeros((1, 1, space.domain.tdim)))
        self.x, self.weights = space.coordinates[self.dofs], share[self.dofs]
        entries = (np.ones(self.size), self.dofs, np.arange(self.size + 1))
        self._bases[None] = sparse.csr_array(entries, shape=(self.size, space.size))


def _volumes(jacobians: Array) -> Array:
    if jacobians.shape[-1] == jacobians.shape[-2]:
        return np.abs(np.linalg.det(jacobians))
    return np.sqrt(np.linalg.det(jacobians.swapaxes(-1, -2) @ jacobians))


def _pseudo_inverse(jacobians: Array) -> Array:
    if jacobians.shape[-1] == jacobians.shape[-2]:
        return np.linalg.inv(jacobians)
    transposed = jacobians.swapaxes(-1, -2)
    return np.linalg.solve(transposed @ jacobians, transposed)
