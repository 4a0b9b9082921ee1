"""Sites in the mesh where coefficients are evaluated: quadrature points, nodes and sensors."""

from functools import cached_property

import basix
import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.fem.space import Nodes, Space
from dbfe_fem.geometry.domain import SYMMETRIES
from dbfe_fem.kernels.nonlinear import Shapes
from dbfe_fem.problem import Support
from dbfe_fem.symbolic.state import SPREAD, Slot, U

_NUDGE = 1e-7
"""A share of a cell: more than round-off, and too little to change a smooth coefficient."""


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
    is_richer = coordinate_element(space).degree > 1 or space.domain.tdim == 1
    return 2 * space.degree + 2 * is_richer + SYMMETRIES[space.domain.symmetry]


class Sites:
    """The same number of points in each of some cells, at `reference` (1 or cells, points, tdim).

    `x` (sites, gdim), `cells` (sites,) and `weights` (sites,) list them cell by cell.
    The weights are in the true measure, and `sizes` in the mesh's own.
    """

    def __init__(self, space: Space, host_cells: Array, reference: Array) -> None:
        self.space, self.host_cells, self.reference = space, host_cells, reference
        self.size = len(host_cells) * reference.shape[1]
        self._bases: dict[Slot | tuple[Nodes, int | None], sparse.csr_array] = {}
        self._dofs: dict[str, Array] = {}

    @cached_property
    def cells(self) -> Array:
        return np.repeat(self.host_cells, self.reference.shape[1])

    @cached_property
    def x(self) -> Array:
        values = tabulate(coordinate_element(self.space), self.reference)[0]
        return (values @ cell_nodes(self.space, self.host_cells)).reshape(self.size, self.space.domain.gdim)

    @cached_property
    def sizes(self) -> Array:
        return np.ones(self.size)

    @cached_property
    def weights(self) -> Array:
        return self.swept(self.sizes)

    def swept(self, values: Array) -> Array:
        domain = self.space.domain
        return values * domain.swept(self.x[:, 0]) if domain.symmetry else values

    def _jacobians(self) -> Array:
        """(cells, 1 or points, gdim, tdim)."""
        element = coordinate_element(self.space)
        is_affine = element.dim == self.space.domain.tdim + 1
        slopes = tabulate(element, self.reference[:1, :1] if is_affine else self.reference)[1:]
        nodes = cell_nodes(self.space, self.host_cells)
        return np.stack([slope @ nodes for slope in slopes], axis=-1)

    def table(self, nodes: Nodes, axis: int | None) -> Array:
        """The shape functions (1 or cells, 1 or points, dofs), or their derivatives along `axis`."""
        table = tabulate(nodes.element, self.reference)
        if axis is None:
            return table[0]
        is_linear = nodes.element.dim == self.space.domain.tdim + 1
        slopes = table[1:, :, :1] if is_linear else table[1:]
        return sum(self._inverse_jacobians[..., k, axis, None] * slope for k, slope in enumerate(slopes))

    @cached_property
    def _inverse_jacobians(self) -> Array:
        return _pseudo_inverse(self._jacobians())

    def shapes(self, slot: Slot) -> Shapes:
        """A slot's shape functions, on the entries of the state."""
        space, field = self.space, slot.field
        if field in space.lumps:
            dofs = np.full((len(self.host_cells), 1), space.lumps[field])
            return Shapes(self._dofs.setdefault(field, dofs), np.ones((1, 1, 1)))
        if field not in self._dofs:
            self._dofs[field] = space.dofs[field][self._cell_dofs(field)[self.host_cells]]
        return Shapes(self._dofs[field], self.table(space.parts[field], slot.axis))

    def _cell_dofs(self, field: str) -> Array:
        return self.space.sided.get(field, self.space.parts[field].cell_dofs)

    def nodal_basis(self, nodes: Nodes | None = None, axis: int | None = None) -> sparse.csr_array:
        """The matrix that takes values at the nodes to those here, or to the derivative along `axis`."""
        key = (nodes := nodes or self.space.nodes), axis
        if key not in self._bases:
            dofs = nodes.cell_dofs[self.host_cells][:, None, :]
            shape = (len(self.host_cells), self.reference.shape[1], dofs.shape[2])
            data, columns = (
                np.broadcast_to(array, shape).flatten() for array in (self.table(nodes, axis), dofs)
            )
            starts = np.arange(self.size + 1, dtype=np.int32 if data.size < 2**31 else np.int64) * shape[2]
            self._bases[key] = sparse.csr_array((data, columns, starts), shape=(self.size, nodes.size))
        return self._bases[key]

    def basis(self, slot: Slot = U) -> sparse.csr_array:
        """The same for a slot of the state. All rows have as many entries, in one order for any axis."""
        space, slot = self.space, slot.in_space
        if slot not in self._bases:
            if slot.field in space.lumps:
                self._bases[slot] = _selection(np.full(self.size, space.lumps[slot.field]), space.size)
            else:
                own = self.nodal_basis(space.parts[slot.field], slot.axis)
                columns = own.indices
                if space.sided or not space.is_plain:
                    columns = np.repeat(self.shapes(slot).dofs, self.reference.shape[1], axis=0).ravel()
                self._bases[slot] = sparse.csr_array((own.data, columns, own.indptr), (self.size, space.size))
        return self._bases[slot]

    def residuals(self, test: Slot, values: Array) -> Array:
        """The integrals (space.size, k) of `values` (sites, k) times each test function, or a derivative."""
        return self.basis(test).T @ (self.weights[:, None] * values)


class CellSites(Sites):
    """A Gauss rule on some cells. Unless it `is_sided`, its fields are continuous, as DOLFINx's are."""

    def __init__(
        self, space: Space, cells: Array, degree: int | None = None, *, is_sided: bool = False
    ) -> None:
        self._is_sided = is_sided
        self.degree = degree or quadrature_degree(space)
        points, self._rule_weights = basix.make_quadrature(space.mesh.basix_cell(), self.degree)
        super().__init__(space, cells[cells < len(space.domain.all_cells())], points[None])

    @cached_property
    def sizes(self) -> Array:
        return (_volumes(self._jacobians()) * self._rule_weights).ravel()

    def _cell_dofs(self, field: str) -> Array:
        return super()._cell_dofs(field) if self._is_sided else self.space.parts[field].cell_dofs


def nodes_are_a_rule(space: Space) -> bool:
    """Whether all shape functions have positive integrals. Those at a quadratic triangle's corners do not."""
    is_simplex = (
        space.domain.tdim > 1 and len(basix.geometry(space.mesh.basix_cell())) == space.domain.tdim + 1
    )
    return space.degree == 1 or not (is_simplex or space.domain.symmetry)


class NodalSites(Sites):
    """The nodes of some cells, each seen from within each of its cells, with the weights of a lumped mass.

    Those are the row sums where they are positive, and else the diagonal, scaled to keep the cell's volume
    (the lumping of Hinton, Rock and Zienkiewicz).
    """

    def __init__(self, space: Space, cells: Array) -> None:
        self._gauss, points = CellSites(space, cells), space.nodes.element.points
        super().__init__(space, self._gauss.host_cells, points[None])
        # A coefficient that jumps at a face is taken on this side of it.
        inside = points + _NUDGE * (points.mean(axis=0) - points)
        self.x = Sites(space, self.host_cells, inside[None]).x
        masses = self._masses(space.nodes)
        lumped = masses.sum(axis=2) if nodes_are_a_rule(space) else np.diagonal(masses, 0, 1, 2)
        self.weights = (lumped * (masses.sum(axis=(1, 2)) / lumped.sum(axis=1))[:, None]).ravel()

    def _masses(self, nodes: Nodes) -> Array:
        """Each cell's integrals (cells, points, dofs) of its own shape functions times those of `nodes`."""
        gauss = self._gauss
        weights = gauss.weights.reshape(-1, 1, gauss.reference.shape[1])
        return (weights * gauss.table(self.space.nodes, None).mT) @ gauss.table(nodes, None)

    def table(self, nodes: Nodes, axis: int | None) -> Array:
        if axis == SPREAD:
            return self._masses(nodes) / self.weights.reshape(-1, self.reference.shape[1], 1)
        is_own = nodes is self.space.nodes and axis is None
        return np.eye(nodes.element.dim)[None] if is_own else super().table(nodes, axis)


class FacetSites(Sites):
    """A Gauss rule on some facets, each seen from one of its cells."""

    def __init__(self, space: Space, facets: Array) -> None:
        topology, tdim, cell_type = space.mesh.topology, space.domain.tdim, space.mesh.basix_cell()
        topology.create_connectivity(tdim - 1, tdim)
        topology.create_connectivity(tdim, tdim - 1)
        self.facets = facets = space.domain.owned(tdim - 1, facets)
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
    def sizes(self) -> Array:
        return (_volumes(self._jacobians() @ self._tangents[:, None]) * self._rule_weights).ravel()

    @cached_property
    def normals(self) -> Array:
        """Outward unit normals, (sites, gdim)."""
        reference = basix.cell.facet_outward_normals(self.space.mesh.basix_cell())[self._side]
        normals = (reference[:, None, None, :] @ _pseudo_inverse(self._jacobians()))[:, :, 0]
        normals = np.broadcast_to(normals, (len(normals), self.reference.shape[1], self.space.domain.gdim))
        return (normals / np.linalg.norm(normals, axis=2, keepdims=True)).reshape(self.x.shape)


class LumpSite(Sites):
    """The one site, on rank 0, of terms that are not on the mesh."""

    def __init__(self, space: Space) -> None:
        super().__init__(
            space, np.zeros(int(space.comm.rank == 0), np.int32), np.zeros((1, 1, space.domain.tdim))
        )
        self.x, self.weights = np.zeros((self.size, space.domain.gdim)), np.ones(self.size)


class NodeSites(Sites):
    """The entries of the state at which `share` (a field) is not zero. Their weights are those shares."""

    def __init__(self, space: Space, share: Array) -> None:
        dofs, domain = np.flatnonzero(share[: space.owned]), space.domain
        hosts = np.zeros(space.size, dtype=np.int32)
        x, reference = np.zeros((space.size, domain.gdim)), np.zeros((space.size, domain.tdim))
        for name, nodes in space.parts.items():
            by_cell = space.dofs[name][nodes.cell_dofs]
            hosts[by_cell], reference[by_cell] = np.arange(len(by_cell))[:, None], nodes.element.points
            x[space.dofs[name]] = nodes.coordinates
        super().__init__(space, hosts[dofs], reference[dofs, None])
        self.x, self.weights, self._own = x[dofs], share[dofs], _selection(dofs, space.size)
        if space.is_plain:
            self._bases[space.nodes, None] = self._own

    def basis(self, slot: Slot = U) -> sparse.csr_array:
        return self._own


def normal_of(axis: int, sites: Sites) -> Array:
    assert isinstance(sites, FacetSites)
    return sites.normals[:, axis]


def rule_on(space: Space, support: Support) -> Sites:
    """For cells, their nodes, facets or a lump."""
    if support.kind in ("cells", "nodes"):
        rule = CellSites if support.kind == "cells" else NodalSites
        return rule(space, np.unique(support.entities).astype(np.int32))
    return FacetSites(space, support.entities) if support.kind == "facets" else LumpSite(space)


def _selection(dofs: Array, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(dofs)), dofs, np.arange(len(dofs) + 1)), shape=(len(dofs), size))


def _volumes(jacobians: Array) -> Array:
    if jacobians.shape[-1] == jacobians.shape[-2]:
        return np.abs(np.linalg.det(jacobians))
    return np.sqrt(np.linalg.det(jacobians.swapaxes(-1, -2) @ jacobians))


def _pseudo_inverse(jacobians: Array) -> Array:
    if jacobians.shape[-1] == jacobians.shape[-2]:
        return np.linalg.inv(jacobians)
    transposed = jacobians.swapaxes(-1, -2)
    return np.linalg.solve(transposed @ jacobians, transposed)
