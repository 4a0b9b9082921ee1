"""The derivatives of u at the readings by all unknowns: the simulator's discrete tangent and adjoint."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array, chunks, finite
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.fem.field_maps import pulled
from dbfe_fem.fem.quadrature import Sites
from dbfe_fem.fem.terms import Term
from dbfe_fem.parallel import total
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.tape import Stage, Tape
from dbfe_fem.simulator.time_grid import Instant, TimeGrid
from dbfe_fem.stochastic.unknowns import Values
from dbfe_fem.symbolic.calculus import derivative
from dbfe_fem.symbolic.state import Slot

_MOST_NUMBERS = 1 << 22
"""In the columns that are swept together."""

type Slopes = dict[str, sparse.csr_array]
"""By unknown: a residual's derivative by a parameter, (size, 1), or by a field's nodal values."""
type Summand = tuple[str, Sites, Slot, Array]
"""An unknown, and an integrand's derivative by it: where, against which test function, and its values."""


class Linearised:
    """One run, which gives the `readings`, and its derivatives. Every method is collective.

    Changes are those of the unknowns' values, in their columns. Jumps count as flat.
    """

    def __init__(self, simulator: Simulator, draw: Values, grid: TimeGrid) -> None:
        self.pde = pde = simulator.pde
        grid = simulator.own_grid(draw, grid)
        self._draw, self._first, self._recorder = draw, grid.stages[0], simulator.recorder(grid)
        self._stepper, self._derivative = simulator.stepper(draw), cache(derivative)
        with np.errstate(all="ignore"):
            self._tape = Tape(self._stepper.scheme, self._stepper.initial(grid), grid)
        if not np.isfinite(pde.space.largest(self._tape.states[-1])):
            raise ConvergenceError("the solution is not finite")
        self.readings = self._read(self._tape.states, np.array(1.0))
        self._steady: dict[tuple[Term, str], Array] = {}
        self._factorised: float | None = None

    def jvp(self, changes: Array) -> Array:
        """Those of the readings (k, readings), for `changes` (k, unknowns)."""
        with np.errstate(all="ignore"):
            return np.vstack([self._tangent(changes[rows]) for rows in self._batches(len(changes))])

    def vjp(self, weights: Array) -> Array:
        """The gradients (k, unknowns) of sums of the readings with these `weights` (k, readings)."""
        gradients, used = (
            np.zeros((len(weights), len(self.pde.unknowns))),
            np.flatnonzero(weights.any(axis=1)),
        )
        with np.errstate(all="ignore"):
            for rows in self._batches(len(used)):
                gradients[used[rows]] = self._adjoint(weights[used[rows]])
        return gradients

    def _batches(self, count: int) -> Iterator[slice]:
        # Others use the same solver in between.
        self._factorised = None
        return chunks(count, self.pde.space.global_size // self.pde.comm.size, _MOST_NUMBERS)

    def _read(self, states: Iterable[Array], one: Array) -> Array:
        pde, record = self.pde, self._recorder.empty(one * (self.pde.comm.rank == 0))
        for step, u in enumerate(states):
            self._recorder.add(record, step, pde.sensors.sites.read_own(u))
        return self._recorder.interpolation @ total(pde.comm, record)

    def _tangent(self, changes: Array) -> Array:
        pde, modes = self.pde, self.pde.coefficients.modes
        own = {name: changes[:, columns].T for name, columns in pde.unknowns.columns.items()}
        own |= {name: modes[name] @ own[name] for name in own.keys() & modes.keys()}

        def applied(slopes: Slopes) -> Array:
            return sum(
                (a @ own[name] for name, a in slopes.items()), np.zeros((pde.space.size, len(changes)))
            )

        def through(stage: Stage, origin: Array) -> Array:
            mass, matrix = self._prepare(stage, is_transposed=False)
            held = pde.space.summed(applied(self._given(pde.terms.boundary, stage.instant)))
            residual = matrix @ held - mass @ origin / stage.instant.length + applied(self._residual(stage))
            return held - pde.block_solver().solve(residual)

        start = pde.space.summed(applied(self._given(pde.terms.initial, self._first)))
        return self._read(self._tape.forward(start, through), np.zeros(len(changes))).T

    def _adjoint(self, weights: Array) -> Array:
        pde, sums = self.pde, dict[str, Array]()
        on_record = self._recorder.interpolation.T @ weights.T

        def add(slopes: Slopes, fields: Array) -> None:
            for name, matrix in slopes.items():
                sums[name] = matrix.T @ fields + sums.get(name, 0.0)

        def back(stage: Stage, load: Array) -> Array:
            mass, matrix = self._prepare(stage, is_transposed=True)
            adjoint = pde.block_solver().solve(load.copy())
            add(self._residual(stage), -adjoint)
            if held := self._given(pde.terms.boundary, stage.instant):
                add(held, pde.space.summed(load - matrix @ adjoint))
            return mass @ adjoint / stage.instant.length

        rows = pde.sensors.sites.rows
        on_start = self._tape.backward(lambda step: rows.T @ self._recorder.taken(on_record, step), back)
        add(self._given(pde.terms.initial, self._first), pde.space.summed(on_start))
        gradients, modes = np.zeros((len(pde.unknowns), len(weights))), pde.coefficients.modes
        for name, loads in sums.items():
            gradients[pde.unknowns.columns[name]] = pulled(modes[name], loads) if name in modes else loads
        return total(pde.comm, gradients).T

    def _prepare(self, stage: Stage, *, is_transposed: bool) -> list[sparse.csr_array]:
        """The mass matrix and the stage's, which is left factorised."""
        pde, length = self.pde, stage.instant.length
        if pde.terms.nonlinear or pde.terms.operator_moves or length != self._factorised:
            entries = self._stepper.linearised(stage.u, stage.instant, length, stage.rate)
            self._matrices = [a.T.tocsr() if is_transposed else a for a in map(pde.assembler.matrix, entries)]
            pde.block_solver().factorise(self._matrices[1].data)
            self._factorised = length
        return self._matrices

    def _slopes(self, term: Term, instant: Instant) -> Iterator[tuple[str, Array]]:
        """Of a term's coefficient at its sites."""
        pde, expression, clock = self.pde, term.scalar * term.shape, instant.clock(term.clock)
        for name in sorted(expression.names & pde.unknowns.columns.keys()) if clock else ():
            if (term, name) not in self._steady or "t" in expression.names:
                now, slope = {**self._draw, "t": np.array(instant.time)}, self._derivative(expression, name)
                self._steady[term, name] = finite(pde.coefficients.evaluate(slope, term.sites, now))
            yield name, clock * self._steady[term, name]

    def _of_vectors(self, terms: Iterable[Term], instant: Instant) -> list[Summand]:
        return [(name, t.sites, t.test, values) for t in terms for name, values in self._slopes(t, instant)]

    def _given(self, terms: Iterable[Term], instant: Instant) -> Slopes:
        """Of boundary or initial values, at the owned entries."""
        return self._assembled(self._of_vectors(terms, instant))

    def _residual(self, stage: Stage) -> Slopes:
        pde, instant, rate = self.pde, stage.instant, stage.rate
        summands = self._of_vectors(pde.terms.loads, instant)
        for terms, u in ((pde.terms.mass, rate), (pde.terms.stiffness, stage.u)):
            summands += [
                (name, term.sites, test, values * (term.sites.basis(trial) @ u))
                for term in terms
                for name, values in self._slopes(term, instant)
                for test, trial in term.pattern
            ]
        for other in pde.terms.nonlinear:
            symbols = pde.nonlinear_symbols(other, {**self._draw, "t": np.array(instant.time)}, stage.u, rate)
            summands += [
                (name, other.sites, other.test, finite(self._derivative(other.integrand, name)(symbols)))
                for name in sorted(other.integrand.names & pde.unknowns.columns.keys())
            ]
        return self._assembled(summands)

    def _assembled(self, summands: Iterable[Summand]) -> Slopes:
        parts = defaultdict(list)
        for name, sites, test, values in summands:
            if name in self.pde.fields:
                weighted = sparse.diags_array(sites.weights * values) @ sites.nodal_basis()
                parts[name].append(sparse.csr_array(sites.basis(test).T @ weighted))
            else:
                parts[name].append(sparse.csr_array(sites.basis(test).T @ (sites.weights * values)[:, None]))
        return {name: sum(matrices[1:], matrices[0]) for name, matrices in parts.items()}
