"""Weak forms with one scalar coefficient, given by its values at the sites of a quadrature rule."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.fem.quadrature import CellSites, NodeSites, Sites
from dbfe_fem.fem.space import Nodes
from dbfe_fem.kernels.compiling import compiling
from dbfe_fem.symbolic.state import Slot

type Pattern = tuple[tuple[Slot, Slot], ...]
"""The (test, trial) pairs that a coefficient multiplies. Diffusion has one for each axis."""
type Block = tuple[str, str]
"""A test field and a trial field."""
type Axes = tuple[tuple[int | None, ...], ...]
"""For each summand of a form, the axis of each argument's derivative, or None for its value."""
LUMP_SHARE = 0.02
"""In a mean square, a lump weighs as this much of the mesh."""


def mass_pattern(field: str) -> Pattern:
    return ((Slot(field), Slot(field)),)


def blocks_of(pattern: Pattern) -> dict[Block, Pattern]:
    blocks: dict[Block, Pattern] = defaultdict(tuple)
    for test, trial in pattern:
        blocks[test.field, trial.field] += ((test, trial),)
    return blocks


def weak_form(coefficient: Any, spaces: Iterable[fem.FunctionSpace], axes: Axes, dx: ufl.Measure) -> ufl.Form:
    """Linear in a test function, or bilinear in that and a trial function."""
    arguments = [ufl.Argument(space, number) for number, space in enumerate(spaces)]
    summands = (
        ufl.product([f if axis is None else f.dx(axis) for f, axis in zip(arguments, along, strict=True)])
        for along in axes
    )
    return coefficient * sum(summands) * dx


class Assembler:
    """Assembles residuals, and matrices as entries on one sparsity pattern, so that sums are array sums.

    Coefficients are values rather than code, so a handful of compiled forms serves every problem. `cells` are
    all of them. The pattern has room for each field's own terms, and for the `couplings` between fields.
    """

    def __init__(self, cells: CellSites, couplings: Iterable[tuple[Sites, Pattern]] = ()) -> None:
        self.cells, self.space = cells, (space := cells.space)
        rule = basix.ufl.quadrature_element(space.mesh.basix_cell(), degree=cells.degree)
        self._coefficient = fem.Function(fem.functionspace(space.mesh, rule))
        self._forms: dict[tuple[Sites, tuple[Nodes, ...], Axes], tuple[fem.Form, Any]] = {}
        self._works: dict[tuple[Nodes, Nodes], tuple[Any, Array]] = {}
        self._places: dict[Block, Array] = {}
        if space.is_plain:
            work, kept = self._work(space.nodes, space.nodes, ((None, None),))
            self.columns = work.indices[kept]
            self.row_starts = np.concatenate([[0], np.cumsum(kept)])[work.indptr].astype(np.int32)
            return
        blocks = {(cells, (name, name)): None for name in space.parts} | {
            (cells if self._is_native(sites, *block) else sites, block): None
            for sites, pattern in couplings
            for block in blocks_of(pattern)
        }
        diagonal = np.array(list(space.lumps.values()), dtype=np.int64) * (space.size + 1)
        keys = np.concatenate([diagonal, *(self._block_keys(*block) for block in blocks)])
        # With the transpose's too, so that an adjoint has the same pattern.
        keys = np.sort(np.append(keys, keys % space.size * space.size + keys // space.size))
        rows, columns = np.divmod(keys[np.diff(keys, prepend=-1) > 0], space.size)
        self.columns = columns.astype(np.int32)
        self.row_starts = np.searchsorted(rows, np.arange(space.size + 1)).astype(np.int32)

    def _is_native(self, sites: Sites, *fields: str) -> bool:
        """Whether DOLFINx assembles it. Facets, points and lumps are few, and are products of bases."""
        return isinstance(sites, CellSites) and self.space.lumps.keys().isdisjoint(fields)

    def _block_keys(self, sites: Sites, block: Block) -> Array:
        """Row times size plus column, of every entry that the block can have there."""
        space, (test, trial) = self.space, block
        if self._is_native(sites, *block):
            work, kept = self._work(space.parts[test], space.parts[trial], ((None, None),))
            rows = np.repeat(np.arange(len(work.indptr) - 1), np.diff(work.indptr))[kept]
            return (
                space.dofs[test][rows].astype(np.int64) * space.size + space.dofs[trial][work.indices[kept]]
            )
        if not sites.size:
            return np.empty(0, dtype=np.int64)
        rows, columns = (
            sites.basis(Slot(field)).indices.reshape(sites.size, -1)[:: sites.reference.shape[1]]
            for field in block
        )
        return (rows[:, :, None].astype(np.int64) * space.size + columns[:, None]).ravel()

    def _work(self, test: Nodes, trial: Nodes, axes: Axes) -> tuple[Any, Array]:
        """A matrix to assemble into, and a mask of the entries that are this rank's."""
        if (test, trial) not in self._works:
            work = fem.create_matrix(self._form(self.cells, (test, trial), axes)[0])
            # DOLFINx leaves room for neighbours' contributions, which stay with the neighbours here.
            self._works[test, trial] = work, work.indices < trial.size
        return self._works[test, trial]

    def _form(self, sites: Sites, nodes: tuple[Nodes, ...], axes: Axes) -> tuple[fem.Form, Any]:
        if (sites, nodes, axes) not in self._forms:
            space = self.space
            cells = mesh.meshtags(space.mesh, space.domain.tdim, sites.host_cells, 1)
            metadata = {"quadrature_degree": self.cells.degree}
            dx = ufl.Measure("dx", space.mesh, subdomain_data=cells, subdomain_id=1, metadata=metadata)
            with compiling(space.comm) as options:
                form = fem.form(
                    weak_form(self._coefficient, (own.functions for own in nodes), axes, dx),
                    jit_options=options,
                )
            self._forms[sites, nodes, axes] = form, next(iter(fem.pack_coefficients(form)))
        return self._forms[sites, nodes, axes]

    def _packed(self, sites: Sites, values: Array) -> Array:
        return np.ascontiguousarray(sites.swept(values)).reshape(-1, sites.reference.shape[1])

    def entries(self, sites: Sites, pattern: Pattern, values: Array) -> Array:
        """The matrix of the coefficient with `values` (sites,), as its entries."""
        space, entries = self.space, np.zeros(len(self.columns))
        for block, pairs in blocks_of(pattern).items():
            if not self._is_native(sites, *block):
                weighted = sparse.diags_array(sites.weights * values)
                for test, trial in pairs:
                    part = (sites.basis(test).T @ weighted @ sites.basis(trial)).tocoo()
                    entries[self.locate(part.row, part.col)] += part.data
                continue
            nodes, axes = (
                (space.parts[block[0]], space.parts[block[1]]),
                tuple((a.axis, b.axis) for a, b in pairs),
            )
            (form, key), (work, kept) = self._form(sites, nodes, axes), self._work(*nodes, axes)
            work.data[:] = 0
            fem.assemble_matrix(work, form, coeffs={key: self._packed(sites, values)})
            if space.is_plain:
                return work.data[kept]
            if block not in self._places:
                self._places[block] = np.searchsorted(self._keys, self._block_keys(sites, block))
            np.add.at(entries, self._places[block], work.data[kept])
        return entries

    def vector(self, sites: Sites, test: Slot, values: Array) -> Array:
        """The residual of the coefficient with `values` (sites,); at nodes, the field with these values."""
        space, values = self.space, np.broadcast_to(values, sites.size)
        if not self._is_native(sites, test.field):
            return self.vectors(sites, test, values[:, None])[:, 0]
        form, key = self._form(sites, (space.parts[test.field],), ((test.axis,),))
        vector = np.zeros(space.parts[test.field].size)
        fem.assemble_vector(vector, form, coeffs={key: self._packed(sites, values)})
        return (
            vector
            if space.is_plain
            else np.bincount(space.dofs[test.field], vector, space.size).astype(float)
        )

    def vectors(self, sites: Sites, test: Slot, values: Array) -> Array:
        """As `vector`, for each column of `values` (sites, k)."""
        vectors = sites.residuals(test, values)
        return self.space.update_ghosts(vectors) if isinstance(sites, NodeSites) else vectors

    def locate(self, rows: Array, columns: Array) -> Array:
        """Where those entries are in the pattern."""
        return np.searchsorted(self._keys, rows.astype(np.int64) * self.space.size + columns)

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
        """The matrix of the L2 inner product, summed over the fields.

        A lump counts as a share of the mesh.
        """
        space, ones = self.space, np.ones(self.cells.size)
        entries = self.entries(self.cells, sum(map(mass_pattern, space.parts), ()), ones)
        for dof in space.lumps.values():
            entries[self.locate(np.array(dof), np.array(dof))] += LUMP_SHARE * self.cells.weights.sum()
        return self.matrix(entries)
