"""Expectations of nonlinear terms, by quadrature in xi, a few sites at a time."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array, chunks, finite
from dbfe_fem.fem.coefficients import Places
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.fem.terms import NonlinearTerm
from dbfe_fem.parallel import total
from dbfe_fem.stochastic.basis import ChaosBasis
from dbfe_fem.stochastic.rules import centre, joint_rule
from dbfe_fem.stochastic.unknowns import InputLaw
from dbfe_fem.symbolic.state import Slot, slot_of

type Block = tuple[slice, Places, dict[Slot, sparse.csr_array]]


class Nonlinearity:
    """N(u, du/dt), where u = fields @ y.T and du/dt = fields @ rate.T; y and rate are (terms, w)."""

    def __init__(self, pde: Discretisation, law: InputLaw, basis: ChaosBasis) -> None:
        self.pde, self.rule = pde, joint_rule(basis)
        self._values = law.values(self.rule.nodes)
        self._centre = law.values(centre(basis)[None])
        self._blocks = {term: self._split(term) for term in pde.terms.nonlinear}

    def _split(self, term: NonlinearTerm) -> list[Block]:
        slots = {term.test, *(slot_of(name).in_space for name in term.slopes)}
        return [
            (
                rows,
                self.pde.coefficients.places(term.sites, term.integrand.names, rows),
                {slot: term.sites.basis(slot)[rows] for slot in slots},
            )
            for rows in chunks(term.sites.size, len(self.rule.nodes))
        ]

    def _integrands(
        self, term: NonlinearTerm, fields: Array, y: Array, rate: Array, time: float
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Rows of the sites; there, the fields as test functions, and the weighted integrand (rows,
        nodes).
        """
        at_nodes = {
            name: (self.rule.evaluator @ (rate if slot_of(name).is_rate else y)).T for name in term.slopes
        }
        for rows, places, bases in self._blocks[term]:
            tables = {slot: basis @ fields for slot, basis in bases.items()}
            state = {name: tables[slot_of(name).in_space] @ at_nodes[name] for name in term.slopes}
            values = term.integrand(places.symbols(self._values) | state | {"t": time})
            yield rows, tables[term.test], values * term.sites.weights[rows, None]

    def moments(self, fields: Array, y: Array, rate: Array, time: float, directions: Array) -> Array:
        """The residuals E[N v] for the functions v with chaos coefficients `directions` (terms, s)."""
        tests = self.rule.projector.T @ directions
        residual = np.zeros((len(fields), directions.shape[1]))
        for term in self._blocks:
            moments = np.empty((term.sites.size, directions.shape[1]))
            for rows, _, integrand in self._integrands(term, fields, y, rate, time):
                moments[rows] = integrand @ tests
            residual += term.sites.basis(term.test).T @ moments
        return residual

    def projected(self, fields: Array, y: Array, rate: Array, time: float) -> Array:
        """E[<N, field_i> psi_p], (terms, w)."""
        at_nodes = np.zeros((len(self.rule.nodes), fields.shape[1]))
        for term in self._blocks:
            for _, tests, integrand in self._integrands(term, fields, y, rate, time):
                at_nodes += integrand.T @ tests
        return total(self.pde.comm, self.rule.projector @ at_nodes)

    def mean_jacobian(self, mean: Array, mean_rate: Array, time: float, step: float) -> Array:
        """Matrix entries of N's derivative at the mean."""
        assembler, now = self.pde.assembler, self._centre | {"t": np.array(time)}
        entries = np.zeros(len(assembler.columns))
        for term in self._blocks:
            symbols = self.pde.nonlinear_symbols(term, now, mean, mean_rate)
            for name, slope in term.slopes.items():
                values = finite(np.broadcast_to(slope(symbols), term.sites.size))
                scale = step if slot_of(name).is_rate else 1
                entries += assembler.entries(term.sites, term.pattern(name), values / scale)
        return entries
