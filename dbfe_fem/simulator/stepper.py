"""The deterministic equation for one draw of the unknowns, and its implicit step."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array, finite
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.fem.linear_solver import LinearSolver
from dbfe_fem.fem.terms import NonlinearTerm, Term
from dbfe_fem.simulator.newton import newton
from dbfe_fem.simulator.scheme import Scheme
from dbfe_fem.simulator.time_grid import Instant, TimeGrid
from dbfe_fem.stochastic.unknowns import Values
from dbfe_fem.symbolic.state import slot_of


def is_same_step(step: float, other: float) -> bool:
    return abs(step - other) <= 1e-9 * min(step, other) or step == other


def nonlinear_symbols(
    pde: Discretisation, term: NonlinearTerm, draw: Values, u: Array, rate: Array
) -> dict[str, Array]:
    state = {
        name: term.sites.basis(slot_of(name)) @ (rate if slot_of(name).is_rate else u) for name in term.slopes
    }
    return pde.coefficients.symbols(term.sites, term.integrand.names, draw) | state


def jacobian_entries(pde: Discretisation, term: NonlinearTerm, slopes: Values, step: float) -> Array:
    """A nonlinear term's part of the matrix of a backward Euler step, from its slopes at the sites."""
    entries = np.zeros(len(pde.assembler.columns))
    for name, slope in slopes.items():
        values = finite(np.broadcast_to(slope, term.sites.size))
        entries += pde.assembler.entries(
            term.sites, term.pattern(name), values / (step if slot_of(name).is_rate else 1)
        )
    return entries


class Stepper:
    """`certain` keeps, from run to run, the assembled shapes that no unknown enters."""

    def __init__(
        self, pde: Discretisation, draw: Values, solver: LinearSolver, certain: dict[Term, Array]
    ) -> None:
        self.pde, self.draw, self._solver, self._certain = pde, draw, solver, certain
        self._assembled: dict[Term, Array] = {}
        self._matrix_terms = [*pde.terms.mass, *pde.terms.stiffness]
        self._shapes_move = any("t" in term.shape.names for term in self._matrix_terms)
        self._operator_moves = pde.terms.operator_moves
        self._scalars: dict[Term, float] = {}
        self._amplitudes: list[float] | None = None
        self._factorised_step = 0.0

    def _now(self, instant: Instant) -> Values:
        return {**self.draw, "t": np.array(instant.time)}

    def _shape(self, term: Term, instant: Instant) -> Array:
        store = self._certain if term.shape.names.isdisjoint(self.draw) else self._assembled
        if term not in store or "t" in term.shape.names:
            values, assembler = (
                self.pde.coefficients.evaluate(term.shape, term.sites, self._now(instant)),
                self.pde.assembler,
            )
            if term in self._matrix_terms:
                store[term] = assembler.entries(term.sites, term.pattern, values)
            else:
                store[term] = assembler.vector(term.sites, term.test, values)
        return store[term]

    def _amplitude(self, term: Term, instant: Instant) -> float:
        if not (clock := instant.clock(term.clock)):
            return 0.0
        if term not in self._scalars or "t" in term.scalar.names:
            self._scalars[term] = term.scalar(self._now(instant)).item()
        return clock * self._scalars[term]

    def _sum(self, terms: Iterable[Term], instant: Instant, size: int) -> Array:
        result = np.zeros(size)
        for term in terms:
            if amplitude := self._amplitude(term, instant):
                result += amplitude * self._shape(term, instant)
        return result

    def _update_operator(self, instant: Instant) -> None:
        if self._amplitudes is not None and not self._operator_moves:
            return
        amplitudes = [self._amplitude(term, instant) for term in self._matrix_terms]
        if amplitudes != self._amplitudes or self._shapes_move:
            assembler, terms = self.pde.assembler, self.pde.terms
            self._mass = assembler.matrix(self._sum(terms.mass, instant, len(assembler.columns)))
            self._stiffness = assembler.matrix(self._sum(terms.stiffness, instant, len(assembler.columns)))
            self._amplitudes, self._factorised_step = amplitudes, 0.0

    @property
    def scheme(self) -> Scheme:
        return Scheme(self._backward_euler, not self.pde.terms.nonlinear)

    def march(self, grid: TimeGrid) -> Iterator[Array]:
        """The solution at time 0, and after each step."""
        return self.scheme.march(self.pde.initial_state(self.draw), grid)

    def linearised(
        self, u: Array, instant: Instant, step: float, rate: Array | None = None
    ) -> tuple[Array, Array]:
        """The entries of the mass matrix, and of the matrix of a backward Euler step, about u."""
        now = self._now(instant)
        self._update_operator(instant)
        mass, entries = self._mass.data, self._mass.data / step + self._stiffness.data
        for term in self.pde.terms.nonlinear:
            symbols = nonlinear_symbols(self.pde, term, now, u, np.zeros_like(u) if rate is None else rate)
            slopes = {name: slope(symbols) for name, slope in term.slopes.items()}
            entries = entries + jacobian_entries(self.pde, term, slopes, step)
            rates = {name: slope for name, slope in slopes.items() if slot_of(name).is_rate}
            mass = mass + jacobian_entries(self.pde, term, rates, 1.0)
        return mass, entries

    def _backward_euler(self, origin: Array, guess: Array, instant: Instant) -> Array:
        pde, step = self.pde, instant.length
        self._update_operator(instant)
        loads = self._sum(pde.terms.loads, instant, len(origin))
        u = guess if pde.terms.nonlinear else origin
        if pde.has_fixed:
            u = np.where(pde.fixed, self._sum(pde.terms.boundary, instant, len(u)), u)
        if pde.terms.nonlinear:
            return self._newton(u, origin, loads, instant)
        if not is_same_step(step, self._factorised_step):
            self._solver.factorise(self._mass.data / step + self._stiffness.data)
            self._factorised_step = step
        loads += self._stiffness @ u
        # Only boundary values that change meet the mass.
        if pde.has_fixed and (change := u - origin).any():
            loads += self._mass @ change / step
        return u - self._solver.solve(loads)

    def _newton(self, u: Array, origin: Array, loads: Array, instant: Instant) -> Array:
        stage = _Stage(
            self.pde,
            self._solver,
            self._mass,
            self._stiffness,
            loads,
            origin,
            self._now(instant),
            instant.length,
        )
        is_stale, self._factorised_step = not is_same_step(instant.length, self._factorised_step), 0.0
        with np.errstate(all="ignore"):
            (u,) = newton(stage, u[None], instant, is_stale=is_stale)
        if not np.isfinite(self.pde.space.largest(u)):
            raise ConvergenceError(f"Newton's method did not converge {instant.when}")
        self._factorised_step = instant.length
        return u


@dataclass(eq=False)
class _Stage:
    """The nonlinear equations of a backward Euler step, on the distributed mesh."""

    pde: Discretisation
    solver: LinearSolver
    mass: sparse.csr_array
    stiffness: sparse.csr_array
    loads: Array
    origin: Array
    now: Values
    step: float
    _symbols: dict[NonlinearTerm, dict[str, Array]] = field(default_factory=dict)

    def residual(self, u: Array) -> Array:
        pde, rate = self.pde, (u[0] - self.origin) / self.step
        residual = self.loads + self.stiffness @ u[0] + self.mass @ rate
        for term in pde.terms.nonlinear:
            self._symbols[term] = nonlinear_symbols(pde, term, self.now, u[0], rate)
            residual += pde.assembler.vector(term.sites, term.test, term.integrand(self._symbols[term]))
        return residual

    def factorise(self) -> None:
        jacobian = self.mass.data / self.step + self.stiffness.data
        for term, symbols in self._symbols.items():
            slopes = {name: slope(symbols) for name, slope in term.slopes.items()}
            jacobian += jacobian_entries(self.pde, term, slopes, self.step)
        self.solver.factorise(jacobian)

    def correction(self, residual: Array) -> Array:
        is_finite = np.isfinite(self.pde.space.largest(residual))
        return (self.solver.solve(residual) if is_finite else np.full_like(residual, np.nan))[None]

    def largest(self, u: Array) -> Array:
        return np.array([self.pde.space.largest(u)])
