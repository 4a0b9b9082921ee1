"""The nonlinear terms of an ensemble: compiled kernels on a mesh, or on a sample of its sites."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.fem.coefficients import AllSites, Places
from dbfe_fem.kernels.library import aligned, filled, width_for
from dbfe_fem.kernels.nonlinear import Given, Kernel
from dbfe_fem.simulator.costs import FLOP, LANE, NUMBER
from dbfe_fem.simulator.time_grid import Clocks, Instant
from dbfe_fem.stochastic.unknowns import Values


def given_at(kernel: Kernel, places: Places | AllSites, values: Values, count: int) -> Given:
    """A kernel's inputs for `count` draws. The time may be one for all, or one for each."""
    inputs, width = kernel.inputs, width_for(count)
    uniform, local = (
        np.empty((len(inputs.uniform), count)),
        np.empty((places.count, len(inputs.local), count)),
    )
    for number, expression in enumerate(inputs.uniform):
        uniform[number] = expression(values)
    for number, expression in enumerate(inputs.local):
        local[:, number] = places.evaluate(
            expression, values, 1 if expression.names.isdisjoint(values) else count
        )
    return Given(filled(uniform, width), filled(local, width))


class StageInputs:
    """The inputs of some `nonlinear` terms for a batch of draws, stage by stage."""

    def __init__(self, nonlinear: "Nonlinear", draws: Values, count: int) -> None:
        self._draws, self._count = draws, count
        self._parts = list(zip(nonlinear.kernels, nonlinear.places, strict=True))
        self._given = [given_at(*part, {**draws, "t": np.zeros(1)}, count) for part in self._parts]
        self._tables: WeakKeyDictionary[Clocks, dict[int, Array]] = WeakKeyDictionary()
        inputs = list(enumerate(kernel.inputs for kernel in nonlinear.kernels))
        self._local_moves = [n for n, own in inputs if any("t" in part.names for part in own.local)]
        self._uniform_moves = [n for n, own in inputs if any("t" in part.names for part in own.uniform)]

    def at(self, instant: Instant) -> list[Given]:
        given = self._given.copy()
        for number in self._local_moves:
            given[number] = given_at(
                *self._parts[number], {**self._draws, "t": np.array(instant.time)}, self._count
            )
        if self._uniform_moves:
            if instant.clocks not in self._tables:
                self._tables[instant.clocks] = {
                    n: self._tabulated(n, instant.clocks.times) for n in self._uniform_moves
                }
            for number, table in self._tables[instant.clocks].items():
                given[number] = Given(table[instant.number], given[number].local)
        return given

    def _tabulated(self, number: int, times: Array) -> Array:
        """A kernel's uniform inputs (stages, inputs, width). All stages cost NumPy little more than one."""
        inputs = self._parts[number][0].inputs.uniform
        table = np.empty((len(times), len(inputs), self._count))
        for column, expression in enumerate(inputs):
            table[:, column] = expression({**self._draws, "t": times[:, None]})
        return filled(table, width_for(self._count))


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """`kernels`, whose inputs are evaluated at their `places`. A matrix of theirs has so many `entries`.

    States and rates are (draws, size). `operations` counts those of one draw's residual, and of its Jacobian.
    """

    kernels: Sequence[Kernel]
    places: Sequence[Places | AllSites]
    entries: int
    operations: tuple[float, float]

    @cached_property
    def has_rates(self) -> bool:
        return any(kernel.has_rates for kernel in self.kernels)

    @property
    def prices(self) -> tuple[float, float]:
        """The nominal seconds of a residual and of a Jacobian, for each draw of a batch."""
        return self.operations[0] * LANE / 4, self.operations[1] * LANE / 4

    def lifted(self, u: Array) -> Array:
        """The states as the kernels take them."""
        return filled(u.T, width_for(len(u)))

    def tested(self, adjoints: Array) -> Array:
        """The states whose values at the sites are what these combinations of the tests are there."""
        return self.lifted(adjoints)

    def residual(self, given: Sequence[Given], u: Array, rate: Array | None, linear: Array) -> Array:
        """The residuals (draws, size), added to those of the `linear` terms, which are spoilt."""
        return self._added(given, u, rate, filled(linear.T, width_for(len(u))))

    def _added(self, given: Sequence[Given], u: Array, rate: Array | None, result: Array) -> Array:
        states = self.lifted(u)
        rates = states if rate is None else self.lifted(rate)
        for kernel, own in zip(self.kernels, given, strict=True):
            kernel.add_residual(own, states, rates, result)
        return result.T[: len(u)]

    def jacobian(
        self,
        given: Sequence[Given],
        u: Array,
        rate: Array | None,
        factors: tuple[float, float],
        linear: Array,
    ) -> Array:
        """The entries (draws, entries) of the slopes by the state and by the rate, each times its factor,
        added to those of the `linear` terms.
        """
        states = self.lifted(u)
        rates = states if rate is None else self.lifted(rate)
        entries = aligned(self.entries, states.shape[1])
        entries[:] = linear.T if len(linear) == 1 else filled(linear.T, states.shape[1])
        for kernel, own in zip(self.kernels, given, strict=True):
            kernel.add_jacobian(own, states, rates, factors, entries)
        return entries.T[: len(u)]


@dataclass(frozen=True, eq=False)
class Hyperreduced(Nonlinear):
    """Kernels on the values of u and its derivatives at a sample of the sites, each value a dof of its own.

    `trials` (values, w) take a reduced state to those values. `tests` (values, w) take the integrands there
    to the reduced residual. The kernels' matrices have entries at the sorted `rows` and `columns`.
    """

    trials: Array
    tests: Array
    rows: Array
    columns: Array

    @cached_property
    def _tested(self) -> tuple[Array, Array]:
        """The tests (w, tested) of the values that have any, and where each one's entries start."""
        rows, starts = np.unique(self.rows, return_index=True)
        return np.ascontiguousarray(self.tests[rows].T), np.append(starts, self.entries)

    @property
    def prices(self) -> tuple[float, float]:
        (residual, jacobian), width = super().prices, self.trials.shape[1]
        lifting = self.trials.size * FLOP + 2 * len(self.trials) * NUMBER
        return residual + lifting, jacobian + (self.entries * NUMBER + self._tested[0].size * FLOP) * width

    def lifted(self, u: Array) -> Array:
        return self.trials @ super().lifted(u)

    def tested(self, adjoints: Array) -> Array:
        return self.tests @ super().lifted(adjoints)

    def residual(self, given: Sequence[Given], u: Array, rate: Array | None, linear: Array) -> Array:
        return (
            linear + self._added(given, u, rate, np.zeros((len(self.trials), width_for(len(u))))) @ self.tests
        )

    def jacobian(
        self,
        given: Sequence[Given],
        u: Array,
        rate: Array | None,
        factors: tuple[float, float],
        linear: Array,
    ) -> Array:
        slopes = super().jacobian(given, u, rate, factors, np.zeros((1, 1)))
        tests, starts = self._tested
        matrix = sparse.csr_array((slopes[0], self.columns, starts), (len(starts) - 1, len(self.trials)))
        matrices = np.empty((len(u), len(tests), len(tests)))
        for own, result in zip(np.ascontiguousarray(slopes), matrices, strict=True):
            matrix.data = own
            np.matmul(tests, matrix @ self.trials, out=result)
        return linear + matrices.reshape(len(u), -1)
