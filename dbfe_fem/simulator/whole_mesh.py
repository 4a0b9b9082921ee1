"""A small mesh as an ensemble: every rank gets all of its sites and nodes, and takes a share of the draws."""

from collections.abc import Set
from dataclasses import dataclass
from functools import cache, cached_property, partial, reduce
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.fem.coefficients import Places
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.fem.forms import Pattern, blocks_of
from dbfe_fem.fem.linear_solver import Demand, Factorisation, Prices, solver_options
from dbfe_fem.fem.quadrature import Sites
from dbfe_fem.fem.sensors import Taps
from dbfe_fem.fem.terms import Term
from dbfe_fem.kernels.nonlinear import Kernel, Shapes, slots_of
from dbfe_fem.kernels.sparse import BatchedLU
from dbfe_fem.parallel import gathered, total
from dbfe_fem.simulator.batches import Large, Small
from dbfe_fem.simulator.costs import NUMBER
from dbfe_fem.simulator.ensemble import Assembled, Ensemble
from dbfe_fem.simulator.nonlinear import Nonlinear
from dbfe_fem.symbolic.state import Slot

_NUMBERS_A_SITE = 30
"""Assembling a coefficient reads about so many numbers for each of its sites."""


def _applied(matrix: Any, values: Array) -> Array:
    return (matrix @ values).T


def _pulled(pairs: list[tuple[Any, Any]], left: Array, right: Array | None) -> Array:
    assert right is not None
    return reduce(np.add, ((tests @ left.T) * (trials @ right.T) for tests, trials in pairs))


@dataclass(frozen=True, eq=False)
class _SerialSolver:
    """PETSc's `factors` of the entries that are `free`, on one rank."""

    factors: Factorisation
    fixed: Array
    free: Array
    prices: Prices

    def factorise(self, entries: Array, demand: Demand | None) -> None:
        self.factors.factorise(entries[self.free], int(self.fixed.sum()))

    def solve(self, residual: Array) -> Array:
        residual[self.fixed] = 0
        return self.factors.solve(residual)


class WholeMesh:
    """The equation on all of the mesh, with two ways to solve it. Collective."""

    def __init__(self, pde: Discretisation) -> None:
        space, self.pde, self.size = pde.space, pde, pde.space.global_size
        self._numbers = space.numbers
        rows, columns = (
            space.numbers[index[pde.used]] for index in (pde.assembler.rows, pde.assembler.columns)
        )
        self._keys = np.unique(self._gathered(rows * self.size + columns))
        self._pattern = np.divmod(self._keys, self.size)
        self._fixed = self._marked(np.flatnonzero(pde.fixed))
        self._basis = cache(self._gather_basis)

    def _marked(self, dofs: Array) -> Array:
        return total(self.pde.comm, np.bincount(self._numbers[dofs], minlength=self.size)) > 0

    @cached_property
    def batched(self) -> Small:
        """All draws are factorised side by side."""
        space = self.pde.space
        constraints = np.concatenate([np.empty(0, int), *(space.dofs[name] for name in space.constraints)])
        factors = BatchedLU(*self._pattern, ~self._fixed, self._marked(constraints))
        return Small(self._fixed, *self._pattern, factors)

    def one_by_one(self) -> Large:
        """PETSc factorises one draw after the other."""
        pde, (rows, columns), symmetric = self.pde, self._pattern, self.pde.terms.is_symmetric
        options = solver_options(pde.space, symmetric, False, pde.problem.solver.petsc)
        free = ~(self._fixed[rows] | self._fixed[columns])
        places = [np.append(index[free], np.flatnonzero(self._fixed)) for index in (rows, columns)]
        factors = Factorisation(
            MPI.COMM_SELF, (self.size, self.size), places[0], places[1], symmetric, options
        )
        solver = _SerialSolver(factors, self._fixed, free, pde.prices)
        return Large(self._fixed, rows, columns, MPI.COMM_SELF, solver)

    def ensemble(self, algebra: Small | Large) -> Ensemble:
        terms, pde = self.pde.terms, self.pde
        mass, stiffness = ([self._linear(t, True) for t in group] for group in (terms.mass, terms.stiffness))
        loads, boundary, initial = (
            [self._linear(t, False) for t in group] for group in (terms.loads, terms.boundary, terms.initial)
        )
        varied = sum(part.places.count for part in (*mass, *stiffness, *loads))
        return Ensemble(
            algebra,
            mass,
            stiffness,
            loads,
            boundary,
            initial,
            self._nonlinear() if terms.nonlinear else None,
            self._taps(pde.sensors.sites),
            self._taps(pde.probes),
            sparse.eye_array(self.size, format="csr")[self._numbers],
            terms.is_symmetric,
            _NUMBERS_A_SITE * NUMBER * varied,
            pde.seeks_stability,
            self._numbers[pde.meters].tolist(),
        )

    def _gathered(self, local: Array) -> Array:
        return gathered(self.pde.comm, local)

    def _locate(self, rows: Array, columns: Array) -> Array:
        """An entry that is not used only ever has zero added to it, so any place will do for that."""
        return np.searchsorted(self._keys[:-1], rows.astype(np.int64) * self.size + columns)

    def _gather_basis(self, sites: Sites, slot: Slot) -> sparse.csr_array:
        """Every row has as many entries, in the same order for any axis."""
        local = sites.basis(slot)
        data, columns = self._gathered(local.data), self._gathered(self._numbers[local.indices])
        starts = np.append(0, np.cumsum(self._gathered(np.diff(local.indptr))))
        return sparse.csr_array((data, columns, starts), shape=(len(starts) - 1, self.size))

    def _taps(self, taps: Taps) -> sparse.csr_array:
        own = taps.rows.tocoo()
        values, *places = map(self._gathered, (own.data, own.row, self._numbers[own.col]))
        return sparse.csr_array((values, tuple(places)), shape=(taps.count, self.size))

    def _places(self, sites: Sites, names: Set[str]) -> Places:
        return self.pde.coefficients.places(sites, names, slice(None)).gathered(self.pde.comm)

    def _tests(self, sites: Sites, test: Slot) -> sparse.csr_array:
        """(sites, size)."""
        return sparse.csr_array(sparse.diags_array(self._gathered(sites.weights)) @ self._basis(sites, test))

    def _matrix_map(self, sites: Sites, pattern: Pattern) -> sparse.csr_array:
        """(entries, sites)."""
        weights, matrices = self._gathered(sites.weights), []
        for pairs in blocks_of(pattern).values():
            bases = [[self._basis(sites, slot) for slot in pair] for pair in pairs]
            rows, columns = (basis.indices.reshape(len(weights), -1) for basis in bases[0])
            entries = self._locate(rows[:, :, None], columns[:, None])
            products = weights[:, None, None] * sum(
                test.data.reshape(*rows.shape, 1) * trial.data.reshape(len(weights), 1, -1)
                for test, trial in bases
            )
            places = (entries.ravel(), np.repeat(np.arange(len(weights)), entries[0].size))
            matrices.append(
                sparse.csr_array((products.ravel(), places), shape=(len(self._keys), len(weights)))
            )
        return sum(matrices[1:], matrices[0])

    def _linear(self, term: Term, is_matrix: bool) -> Assembled:
        sites, places = term.sites, self._places(term.sites, term.shape.names)
        if is_matrix:
            tests = [(self._tests(sites, test), self._basis(sites, trial)) for test, trial in term.pattern]
            assemble = partial(_applied, self._matrix_map(sites, term.pattern))
            part = Assembled(term, places, assemble, partial(_pulled, tests))
        else:
            part = Assembled.vector(term, places, self._tests(sites, term.test))
        return part.made_certain(self.pde.unknowns.columns.keys())

    def _nonlinear(self) -> Nonlinear:
        kernels, places = [], []
        for sites, integrands in self.pde.terms.integrands.items():
            shapes, dofs = {}, dict[str, Array]()
            for slot in slots_of(integrands):
                own = sites.shapes(slot)
                if slot.field not in dofs:
                    dofs[slot.field] = self._gathered(self._numbers[own.dofs])
                values = np.broadcast_to(own.values, (len(own.dofs), *own.values.shape[1:]))
                shapes[slot] = Shapes(dofs[slot.field], self._gathered(values))
            weights = self._gathered(sites.weights).reshape(-1, sites.reference.shape[1])
            kernels.append(Kernel(integrands, self.pde.terms.scalars, shapes, weights, self._locate))
            places.append(self._places(sites, frozenset().union(*(one.names for one in integrands.values()))))
        residual, jacobian = np.sum([kernel.operations for kernel in kernels], axis=0)
        return Nonlinear(kernels, places, len(self._keys), (residual, jacobian))
