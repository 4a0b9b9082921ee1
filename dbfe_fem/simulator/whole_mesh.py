"""A small mesh as an ensemble: every rank gets all its sites, and its nodes in an order of narrow band."""

from functools import cache, partial, reduce
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dbfe_fem.arrays import Array
from dbfe_fem.fem.coefficients import Places
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.fem.forms import Pattern, blocks_of
from dbfe_fem.fem.linear_solver import Factorisation, solver_options
from dbfe_fem.fem.quadrature import Sites
from dbfe_fem.fem.sensors import Taps
from dbfe_fem.fem.terms import NonlinearTerm, Term
from dbfe_fem.parallel import gathered, total
from dbfe_fem.simulator.batches import Banded, Sparse
from dbfe_fem.simulator.ensemble import Assembled, AssembledNonlinear, Ensemble
from dbfe_fem.symbolic.expression import Expression
from dbfe_fem.symbolic.state import Slot, slot_of


def _applied(matrix: Any, values: Array) -> Array:
    return (matrix @ values).T


def _pulled(pairs: list[tuple[Any, Any]], left: Array, right: Array | None) -> Array:
    assert right is not None
    return reduce(np.add, ((tests @ left.T) * (trials @ right.T) for tests, trials in pairs))


class WholeMesh:
    """Collective. `algebra` is cheap to make, and tells what the `ensemble` would cost."""

    def __init__(self, pde: Discretisation) -> None:
        space, self.pde, self.size = pde.space, pde, pde.space.global_size
        numbers = space.numbers
        rows, columns = (self._gathered(numbers[i]) for i in (pde.assembler.rows, pde.assembler.columns))
        graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(self.size,) * 2)
        position = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
        self._numbers = position[numbers]
        keys = np.sort(position[rows] * self.size + position[columns])
        self._keys = keys[np.diff(keys, prepend=-1) > 0]
        fixed = total(pde.comm, np.bincount(self._numbers, pde.fixed, self.size)) > 0
        self.algebra = Banded(fixed, *np.divmod(self._keys, self.size), pde.terms.is_symmetric)
        self._basis = cache(self._gather_basis)

    def sparse_algebra(self) -> Sparse:
        band, options = self.algebra, self.pde.problem.solver.petsc
        options = solver_options(self.pde.space, band.is_symmetric, False, options)
        layout, places = (self.size, self.size), (band.rows, band.columns)
        factors = Factorisation(MPI.COMM_SELF, layout, *places, band.is_symmetric, options)
        return Sparse(band.fixed, *places, band.is_symmetric, factors)

    def ensemble(self) -> Ensemble:
        terms, pde = self.pde.terms, self.pde
        matrices = ([self._linear(t, True) for t in group] for group in (terms.mass, terms.stiffness))
        vectors = (
            [self._linear(t, False) for t in group] for group in (terms.loads, terms.boundary, terms.initial)
        )
        (mass, stiffness), (loads, boundary, initial) = matrices, vectors
        sensors, probes = self._taps(pde.sensors.sites), self._taps(pde.probes)
        nonlinear = [self._nonlinear(term) for term in terms.nonlinear]
        fields = sparse.eye_array(self.size, format="csr")[self._numbers]
        return Ensemble(
            self.algebra,
            mass,
            stiffness,
            loads,
            boundary,
            initial,
            nonlinear,
            sensors,
            probes,
            fields,
            terms.is_symmetric,
        )

    def _gathered(self, local: Array) -> Array:
        return gathered(self.pde.comm, local)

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

    def _places(self, sites: Sites, expression: Expression) -> Places:
        return self.pde.coefficients.places(sites, expression.names, slice(None)).gathered(self.pde.comm)

    def _tests(self, sites: Sites, test: Slot) -> sparse.csr_array:
        """(sites, size)."""
        return sparse.csr_array(sparse.diags_array(self._gathered(sites.weights)) @ self._basis(sites, test))

    def _matrix_map(self, sites: Sites, pattern: Pattern) -> sparse.csr_array:
        """(entries, sites)."""
        weights, matrices = self._gathered(sites.weights), []
        for pairs in blocks_of(pattern).values():
            bases = [[self._basis(sites, slot) for slot in pair] for pair in pairs]
            rows, columns = (basis.indices.reshape(len(weights), -1) for basis in bases[0])
            entries = np.searchsorted(self._keys, rows[:, :, None].astype(int) * self.size + columns[:, None])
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
        sites, places = term.sites, self._places(term.sites, term.shape)
        if is_matrix:
            tests = [(self._tests(sites, test), self._basis(sites, trial)) for test, trial in term.pattern]
            assemble = partial(_applied, self._matrix_map(sites, term.pattern))
            part = Assembled(term, places, assemble, partial(_pulled, tests))
        else:
            part = Assembled.vector(term, places, self._tests(sites, term.test))
        if term.shape.names.isdisjoint({"t", *self.pde.unknowns.columns}):
            return Assembled.certain(term, part.assemble(places.evaluate(term.shape, {}, 1))[0])
        return part

    def _nonlinear(self, term: NonlinearTerm) -> AssembledNonlinear:
        sites = term.sites
        jacobians = {name: self._matrix_map(sites, term.pattern(name)) for name in term.slopes}
        return AssembledNonlinear(
            term,
            self._places(sites, term.integrand),
            {name: self._basis(sites, slot_of(name)) for name in term.slopes},
            self._tests(sites, term.test),
            lambda name, slopes: _applied(jacobians[name], slopes),
        )
