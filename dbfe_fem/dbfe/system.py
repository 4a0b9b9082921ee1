"""The stochastic Galerkin system, sum_k M_k X' G_k + sum_k A_k X G_k + F + N(X) = 0, in factored form."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.dbfe.inputs import ExpandedInput, InputExpander
from dbfe_fem.dbfe.nonlinear import Nonlinearity
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.fem.terms import Term, is_symmetric
from dbfe_fem.simulator import costs
from dbfe_fem.simulator.meter import Meter
from dbfe_fem.simulator.pricing import residual_cost
from dbfe_fem.simulator.time_grid import Instant, TimeGrid
from dbfe_fem.stochastic.basis import ChaosBasis
from dbfe_fem.stochastic.multipliers import Identity, Multiplier
from dbfe_fem.stochastic.rules import joint_size
from dbfe_fem.stochastic.unknowns import InputLaw
from dbfe_fem.symbolic.expression import Expression

_CALLS_A_TERM = 8
"""Python's part of a nonlinear term's expectation, in that of a solve."""


@dataclass(frozen=True, eq=False)
class Operator:
    """clock(t) * sum_k matrices[k] theta_k(t, xi), acting on du/dt or on u. `means(t)` gives E[theta_k]."""

    clock: Expression
    is_mass: bool
    is_symmetric: bool
    matrices: list[sparse.csr_array]
    multiplier: Callable[[float], Multiplier]
    means: Callable[[float], Array]


@dataclass(frozen=True, eq=False)
class Data:
    """clock(t) * vectors @ coefficients(t).T, with `vectors` (size, K) and chaos coefficients (terms, K)."""

    clock: Expression
    vectors: Array
    coefficients: Callable[[float], Array]


def at_time(data: list[Data], instant: Instant) -> list[tuple[Data, Array]]:
    """Those of `data` that are on, with their coefficients."""
    clocks = [(item, instant.clock(item.clock)) for item in data]
    return [(item, clock * item.coefficients(instant.time)) for item, clock in clocks if clock]


def _remembered[T](function: Callable[[float], T], moves: bool) -> Callable[[float], T]:
    latest = lru_cache(maxsize=1)(function)
    return latest if moves else lambda _: latest(0.0)


class GalerkinSystem:
    """A model's terms under a law and a basis, with each input expanded to `tolerance`."""

    def __init__(
        self,
        pde: Discretisation,
        law: InputLaw,
        basis: ChaosBasis,
        grid: TimeGrid,
        tolerance: float,
        meter: Meter,
    ) -> None:
        self.meter = meter
        sites = pde.comm.allreduce(sum(term.sites.size for term in pde.terms.nonlinear))
        self._quadrature = sites * joint_size(basis) * costs.SITE if sites else 0.0
        self._quadrature += _CALLS_A_TERM * costs.CALL * len(pde.terms.nonlinear)
        """The nominal seconds that the expectations of the nonlinear terms take."""
        # A stage takes at least one pass of the PDEs, and two residuals of the coefficient equations.
        least = residual_cost(pde, 1, 1, 1) + 3 * self._quadrature
        meter.expect(len(grid.stage_times) * least)
        # Quadrature rules and Galerkin matrices are dense in the terms.
        meter.spend(4 * costs.FLOP * len(basis) ** 3)
        self.pde, self.law, self.basis, self.grid, self.tolerance = pde, law, basis, grid, tolerance
        self._times = grid.stage_times
        terms = pde.terms
        self.operators = self._operators(terms.mass, True) + self._operators(terms.stiffness, False)
        self.loads, self.boundary, self.initial = (
            [self._data(term) for term in group] for group in (terms.loads, terms.boundary, terms.initial)
        )
        self.nonlinearity = Nonlinearity(pde, law, basis) if terms.nonlinear else None

        self._matrices = sum(len(operator.matrices) for operator in self.operators)
        self._numbers = sum(operator.multiplier(self._times[0]).numbers for operator in self.operators)

    def step_tolerance(self, tolerance: float) -> float:
        """One step's share of a whole solve's tolerance. Errors add in squares, one for every two stages."""
        return float(tolerance / np.sqrt(len(self.grid.stage_times) / 2 + 1))

    def initial_data(self) -> list[tuple[Data, Array]]:
        return at_time(self.initial, self.grid.stages[0])

    def spend_on_fields(self, columns: int, width: int) -> None:
        """One pass of the mean's and the eigenfields' PDEs, for so many `columns` on so many fields."""
        on_mesh = residual_cost(self.pde, columns, self._matrices, width)
        self.meter.spend(on_mesh + self._quadrature)

    def spend_on_coefficients(self, width: int) -> None:
        """One residual of the coefficient equations."""
        products = self._matrices * len(self.basis) * width**2 + self._numbers * width
        reading = self._numbers * costs.NUMBER + self._quadrature
        self.meter.spend(3 * costs.CALL + 4 * products * costs.FLOP + reading)

    def _expand(self, term: Term, is_operator: bool) -> tuple[InputExpander, ExpandedInput]:
        expander = InputExpander(self.pde, term, self.law, self.basis, self._times, is_operator)
        return expander, expander.expand(self.tolerance)

    def _operators(self, terms: list[Term], is_mass: bool) -> list[Operator]:
        assembler, operators = self.pde.assembler, []
        certain: dict[tuple[Expression, bool], Array] = {}
        for term in terms:
            expander, expanded = self._expand(term, True)
            first, *others = (
                assembler.entries(term.sites, term.pattern, c) for c in expander.modes(expanded)
            )
            kind = (term.clock, is_symmetric(term.pattern))
            certain[kind] = certain.get(kind, 0.0) + first
            if others:
                multiplier = _remembered(expanded.multiplier, expanded.moves)
                means = _remembered(_first_row(expanded.coefficients), expanded.moves)
                matrices = [assembler.matrix(entries) for entries in others]
                operators.append(Operator(term.clock, is_mass, kind[1], matrices, multiplier, means))
        for (clock, symmetric), entries in certain.items():
            matrices = [assembler.matrix(entries)]
            operators.append(
                Operator(clock, is_mass, symmetric, matrices, lambda _: Identity(), lambda _: np.ones(1))
            )
        return operators

    def _data(self, term: Term) -> Data:
        expander, expanded = self._expand(term, False)
        vectors = np.empty((self.pde.space.size, expanded.mixing.shape[1]))
        for column, mode in enumerate(expander.modes(expanded)):
            vectors[:, column] = self.pde.assembler.vector(term.sites, term.test, mode)
        constant = np.eye(len(self.basis), 1)

        def coefficients(time: float) -> Array:
            return np.hstack([constant, expanded.coefficients(time)]) if vectors.shape[1] > 1 else constant

        return Data(term.clock, vectors, _remembered(coefficients, expanded.moves))


def _first_row(function: Callable[[float], Array]) -> Callable[[float], Array]:
    return lambda time: function(time)[0]


@dataclass(frozen=True, eq=False)
class Stage:
    """A backward Euler step of length `step` to `time`: the building block of a time step."""

    system: GalerkinSystem
    instant: Instant

    @property
    def time(self) -> float:
        return self.instant.time

    @property
    def step(self) -> float:
        return self.instant.length

    @cached_property
    def operators(self) -> list[tuple[Operator, float]]:
        """The operators that are on, with their weights; a mass acts on X minus the stage's origin."""
        clocks = [(operator, self.instant.clock(operator.clock)) for operator in self.system.operators]
        return [
            (operator, clock / self.step if operator.is_mass else clock)
            for operator, clock in clocks
            if clock
        ]

    @cached_property
    def loads(self) -> list[tuple[Data, Array]]:
        return at_time(self.system.loads, self.instant)

    @cached_property
    def mean_weights(self) -> list[Array]:
        """For each of `operators`, the weights of its matrices in the mean operator."""
        return [weight * operator.means(self.time) for operator, weight in self.operators]


class MeanSolver:
    """Block solves with the mean operator, factorised again only when it changes."""

    def __init__(self, pde: Discretisation) -> None:
        self._solver = pde.block_solver()
        self._operators: list[Operator] = []
        self._weights = np.empty(0)
        self.solve = self._solver.solve

    def prepare(self, stage: Stage, jacobian: Array | None) -> None:
        """`jacobian` holds the entries that nonlinear terms add."""
        operators, weights = (
            [operator for operator, _ in stage.operators],
            np.concatenate([[], *stage.mean_weights]),
        )
        if jacobian is None and operators == self._operators and np.allclose(weights, self._weights, 1e-9, 0):
            return
        entries = np.zeros(len(stage.system.pde.assembler.columns)) if jacobian is None else jacobian.copy()
        for weight, matrix in zip(
            weights, (m for operator in operators for m in operator.matrices), strict=True
        ):
            if weight:
                entries += weight * matrix.data
        self._solver.factorise(entries)
        self._operators, self._weights = operators, weights
