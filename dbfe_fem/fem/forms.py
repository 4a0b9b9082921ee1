"""Weak forms with one scalar coefficient, given by its values at the sites of a quadrature rule."""

from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.fem.quadrature import CellSites, NodeSites, Sites, quadrature_degree
from dbfe_fem.fem.space import Space

type Axis = int | None
"""The axis of a derivative, or None for the function itself."""
type Pattern = tuple[tuple[Axis, Axis], ...]
"""The (test, trial) pairs that a coefficient multiplies: ((0, 0), (1, 1)) is diffusion in 2D."""

MASS: Pattern = ((None, None),)


def _along(function: Any, axis: Axis) -> Any:
    return function if axis is None else function.dx(axis)


def bilinear_form(coefficient: Any, pattern: Pattern, space: fem.FunctionSpace, dx: ufl.Measure) -> ufl.Form:
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return coefficient * sum(_along(u, trial) * _along(v, test) for test, trial in pattern) * dx


def linear_form(coefficient: Any, test: Axis, space: fem.FunctionSpace, dx: ufl.Measure) -> ufl.Form:
    return coefficient * _along(ufl.TestFunction(space), test) * dx


class Assembler:
    """Assembles residuals, and matrices as entries on one sparsity pattern, so that sums are array sums.

    Coefficients are values rather than code, so a handful of compiled forms serves every problem.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        self.cells = CellSites(space, space.domain.all_cells())
        rule = basix.ufl.quadrature_element(space.mesh.basix_cell(), degree=quadrature_degree(space))
        self._coefficient = fem.Function(fem.functionspace(space.mesh, rule))
        self._forms: dict[tuple[Sites, Pattern | Axis], tuple[fem.Form, Any]] = {}

        self._work = fem.create_matrix(self._form(self.cells, MASS)[0])
        # DOLFINx leaves room for neighbours' contributions, which stay with the neighbours here.
        self._kept = self._work.indices < space.size
        self.columns = self._work.indices[self._kept]
        self.row_starts = np.concatenate([[0], np.cumsum(self._kept)])[self._work.indptr].astype(np.int32)

    def _form(self, sites: CellSites, pattern: Pattern | Axis) -> tuple[fem.Form, Any]:
        if (sites, pattern) not in self._forms:
            space = self.space
            cells = mesh.meshtags(space.mesh, space.domain.tdim, sites.host_cells, 1)
            metadata = {"quadrature_degree": sites.degree}
            dx = ufl.Measure("dx", space.mesh, subdomain_data=cells, subdomain_id=1, metadata=metadata)
            if isinstance(pattern, tuple):
                form = fem.form(bilinear_form(self._coefficient, pattern, space.functions, dx))
            else:
                form = fem.form(linear_form(self._coefficient, pattern, space.functions, dx))
            self._forms[sites, pattern] = form, next(iter(fem.pack_coefficients(form)))
        return self._forms[sites, pattern]

    def _packed(self, sites: CellSites, pattern: Pattern | Axis, values: Array) -> tuple[fem.Form, Any]:
        form, key = self._form(sites, pattern)
        return form, {key: np.ascontiguousarray(values).reshape(-1, sites.reference.shape[1])}

    def entries(self, sites: Sites, pattern: Pattern, values: Array) -> Array:
        """The matrix of the coefficient with `values` (sites,), as its entries."""
        if isinstance(sites, CellSites):
            form, coefficients = self._packed(sites, pattern, values)
            self._work.data[:] = 0
            fem.assemble_matrix(self._work, form, coeffs=coefficients)
            return self._work.data[self._kept]
        weighted = sparse.diags_array(sites.weights * values)
        entries = np.zeros(len(self.columns))
        for test, trial in pattern:
            block = (sites.basis(test).T @ weighted @ sites.basis(trial)).tocoo()
            keys = block.row.astype(np.int64) * self.space.size + block.col
            entries[np.searchsorted(self._keys, keys)] += block.data
        return entries

    def vector(self, sites: Sites, test: Axis, values: Array) -> Array:
        """The residual of the coefficient with `values` (sites,); at nodes, the field with these values."""
        if isinstance(sites, CellSites):
            form, coefficients = self._packed(sites, test, values)
            vector = np.zeros(self.space.size)
            fem.assemble_vector(vector, form, coeffs=coefficients)
            return vector
        return self.vectors(sites, test, np.broadcast_to(values, sites.size)[:, None])[:, 0]

    def vectors(self, sites: Sites, test: Axis, values: Array) -> Array:
        """As `vector`, for each column of `values` (sites, k)."""
        vectors = sites.residuals(test, values)
        return self.space.update_ghosts(vectors) if isinstance(sites, NodeSites) else vectors

    def matrix(self, entries: Array) -> sparse.csr_array:
        return sparse.csr_array((entries, self.columns, self.row_starts), shape=(self.space.size,) * 2)

    @cached_property
    def rows(self) -> Array:
        return np.repeat(np.arange(self.space.size, dtype=np.int32), np.diff(self.row_starts))

    @cached_property
    def _keys(self) -> Array:
        return self.rows.astype(np.int64) * self.space.size + self.columns

    @cached_property
    def mass(self) -> sparse.csr_array:
        """The matrix of the L2 inner product."""
        return self.matrix(self.entries(self.cells, MASS, np.ones(self.cells.size)))
