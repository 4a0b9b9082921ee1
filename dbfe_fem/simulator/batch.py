"""The implicit stage of an ensemble, for some draws at once: a backward Euler step, by Newton's method."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from dbfe_fem.arrays import Array, finite
from dbfe_fem.fem.linear_solver import Demand
from dbfe_fem.kernels.library import filled
from dbfe_fem.kernels.nonlinear import Given
from dbfe_fem.simulator.affine_sum import AffineSum
from dbfe_fem.simulator.batches import Dense, Large, Operation, Small
from dbfe_fem.simulator.ensemble import Assembled, Ensemble, Precision
from dbfe_fem.simulator.meter import Work
from dbfe_fem.simulator.newton import Contraction, newton
from dbfe_fem.simulator.nonlinear import StageInputs
from dbfe_fem.simulator.time_grid import Instant, TimeGrid
from dbfe_fem.stochastic.unknowns import Values, select

_STAGE_SHARE = 0.2
"""Of a run's precision, for each of its stages."""
_KEPT_FACTORISATIONS = 8
_SOLVES_A_MATRIX = 12
"""About how many a step's matrix serves, before the step's length or the Jacobian changes."""
_FORCING_TERM = 0.02
"""The relative error that an iterative solve may leave in one of Newton's corrections."""
_LINEAR_ERROR = 1e-10
"""The same for a linear equation, whose one solve has to conserve what the scheme does."""
_UNDERSHOOT, _ROUND_OFF = 0.1, 1e-6
"""Elements obey the maximum principle up to the first share, and eigenvalues are known up to the second."""

type Guide = Callable[[Instant], Array | None]
"""What a stand-in found at a stage, if anything: the rates (draws, size), or at a steady stage the states."""


class Batch:
    """Solves stages for `count` draws. A draw that fails becomes NaN. `work` counts all that is done.

    While it `is_hasty`, Newton's method starts from the last stage's rate, and soon gives a draw up. Else it
    is damped. While it `seeks_stability`, an unstable steady state is a failure too. A `guide` tells how that
    rate has changed since.

    While it `shares`, the Jacobian of one draw serves them all. That is all that PETSc can do. A reduced
    model tries it too, since close draws need no more, and stops once a new Jacobian has not helped.
    """

    def __init__(
        self,
        system: Ensemble,
        draws: Values,
        count: int,
        precision: Precision,
        *,
        is_hasty: bool = True,
        work: Work | None = None,
        guide: Guide | None = None,
    ) -> None:
        self.system, self.draws, self.count, self.fixed = system, draws, count, system.algebra.fixed
        self.precision, self.is_hasty, self.work, self._guide = precision, is_hasty, work or Work(), guide
        self.largest = system.algebra.largest
        self.shares = isinstance(system.algebra, Large) or (
            is_hasty and not isinstance(system.algebra, Small)
        )
        self.inputs = StageInputs(system.nonlinear, draws, count) if system.nonlinear else None
        self.seeks_stability, self.met_instability = system.seeks_stability, False
        self._start: Array | None = None
        self._last: tuple[Array, Array | None] | None = None
        self._contraction = Contraction()
        self._steady: dict[Assembled | AffineSum, Array] = {}
        self._shapes: dict[Assembled, Array] = {}
        operators = (part.term for part in (*system.mass, *system.stiffness))
        self._moving = [term for term in operators if "t" in term.coefficient.names]
        self._amplitudes: list[Array | float] | None = None
        self._factorised = self._length = 0.0

    def only(self, rows: Array | slice) -> "Batch":
        """Some of the draws, to be solved with more care."""
        count = np.arange(self.count)[rows].size
        batch = Batch(
            self.system, select(self.draws, rows), count, self.precision, is_hasty=False, work=self.work
        )
        batch._start = None if self._start is None else self._start[rows]
        return batch

    def initial(self, grid: TimeGrid) -> Array:
        self._start = np.zeros((self.count, len(self.fixed)), order=self.system.algebra.order)
        self._start += self._sum(self.system.initial, grid.first_stage)
        self._last = None
        return self._start

    def now(self, instant: Instant) -> Values:
        return {**self.draws, "t": np.array(instant.time)}

    def shape(self, part: Assembled, now: Values) -> Array:
        if part not in self._shapes or "t" in part.term.shape.names:
            count = 1 if part.term.shape.names.isdisjoint(self.draws) else self.count
            self._shapes[part] = part.assemble(part.places.evaluate(part.term.shape, now, count))
        return self._shapes[part]

    def _sum(self, parts: Sequence[Assembled], instant: Instant) -> Any:
        """(1 or draws, n), or the number 0 if no part is on."""
        affine, rest = self.system.separated(parts)
        if affine and affine not in self._steady:
            self._steady[affine] = np.asarray(affine(self.draws, self.count), order=self.system.algebra.order)
        result: Any = self._steady[affine] if affine else 0.0
        for part in rest:
            term = part.term
            if clock := instant.clock(term.clock):
                if part not in self._steady or "t" in term.scalar.names or "t" in term.shape.names:
                    now = self.now(instant)
                    scalars = term.scalar(now).reshape(-1, 1)
                    self._steady[part] = np.multiply(
                        scalars, self.shape(part, now), order=self.system.algebra.order
                    )
                scaled = self._steady[part] if clock == 1 else clock * self._steady[part]
                result = scaled if isinstance(result, float) else result + scaled
        return result

    def operators(self, instant: Instant) -> tuple[Array, Array]:
        """The entries (1 or draws, entries) of the linear terms' mass and stiffness."""
        amplitudes = [
            instant.time if "t" in t.shape.names else instant.clock(t.clock) * t.scalar(self.now(instant))
            for t in self._moving
        ]
        if self._amplitudes is None or not all(map(np.array_equal, amplitudes, self._amplitudes)):
            algebra = self.system.algebra
            sums = (self._sum(parts, instant) for parts in (self.system.mass, self.system.stiffness))
            mass, stiffness = (np.zeros((1, algebra.entries)) if isinstance(s, float) else s for s in sums)
            self._operators = mass, stiffness
            self._mass, self._stiffness = algebra.multiplier(mass), algebra.multiplier(stiffness)
            self._solver = lru_cache(_KEPT_FACTORISATIONS)(self._linear_solver)
            self._transposes = dict[float, tuple[Operation, ...]]()
            self._amplitudes, self._length = amplitudes, 0.0
        return self._operators

    def _linear_solver(self, step: float) -> Operation:
        mass, stiffness = self._operators
        inertia = mass / step
        entries = inertia + stiffness
        solves = 1 if self.system.operator_moves else _SOLVES_A_MATRIX
        self.work.factorisations += len(entries)
        return self.system.algebra.solver(entries, self.count, Demand(inertia[0], solves, _LINEAR_ERROR))

    def solve(self, origin: Array, guess: Array, instant: Instant) -> Array:
        """The states whose rates are (state - origin) / length at that instant."""
        self.operators(instant)
        loads, held = self._sum(self.system.loads, instant), self._sum(self.system.boundary, instant)
        if self.system.nonlinear:
            return self._newton(origin, guess, loads, held, instant)
        self.work.count(self.count)
        u = self._with_boundary(origin, held)
        residual = self._stiffness(u) + loads
        # Only boundary values that change meet the mass.
        if u is not origin:
            residual = self._mass((u - origin) / instant.length, residual)
        return u - self._solver(instant.length)(residual)

    def _with_boundary(self, u: Array, held: Array | float) -> Array:
        """The very states that it is given, if they have the boundary values already."""
        values = held if isinstance(held, float) else held[:, self.fixed]
        if np.all(u[:, self.fixed] == values):
            return u
        u = u.copy(order="K")
        u[:, self.fixed] = values
        return u

    def _newton(self, origin: Array, guess: Array, loads: Any, held: Any, instant: Instant) -> Array:
        guided = self._guide(instant) if self._guide else None
        if instant.is_steady:
            guess = guess if guided is None else guided
        elif self.is_hasty and (rate := self._foreseen_rate(guided)) is not None:
            guess = origin + instant.length * rate
        self._prepare(origin, instant)
        self._known = loads - self._mass(origin) / instant.length
        moved = self.largest(guess - (origin if self._start is None else self._start))
        allowed = _STAGE_SHARE * np.minimum(self.precision.share * moved, self.precision.least)
        is_stale, self._factorised = instant.length != self._factorised, instant.length
        self._jacobians = 0
        u = self._with_boundary(guess, held)
        u = newton(
            self, u, instant, self._contraction, is_stale=is_stale, allowed=allowed, is_hasty=self.is_hasty
        )
        if instant.time == 0 and self.seeks_stability:
            unstable = self._unstable() & np.isfinite(self.largest(u))
            self.met_instability |= bool(unstable.any())
            u[unstable] = np.nan
        if instant.time:
            self._last = (u - origin) / instant.length, guided
        return u

    def _unstable(self) -> Array:
        """Which draws would leave the state that the last Jacobian J was taken near, if they were disturbed.

        Those are the ones where J^-1 M has a negative eigenvalue. On a mesh a scalar equation obeys the
        maximum principle, so it is stable just if J^-1 M takes a uniform field to a positive one.
        """
        if isinstance(self.system.algebra, Dense):
            units = (np.tile(unit, (self.count, 1)) for unit in np.eye(len(self.fixed)))
            lags = np.linalg.eigvals(
                finite(np.stack([self.correction(self._mass(unit)) for unit in units], axis=2))
            )
            return np.asarray(lags.real.min(axis=1) < -_ROUND_OFF * np.abs(lags).max(axis=1))
        uniform = ~np.isin(np.arange(len(self.fixed)), self.system.meters)
        lags = uniform * self.correction(self._mass(np.tile(1.0 * uniform, (self.count, 1))))
        return self.largest(np.minimum(lags, 0)) > _UNDERSHOOT * self.largest(lags)

    def _foreseen_rate(self, guided: Array | None) -> Array | None:
        """The last stage's rate, changed as the guide's has since."""
        if self._last is None:
            return guided
        rate, former = self._last
        return rate if guided is None or former is None else rate + (guided - former)

    def restart(self, rows: Array | slice = slice(None)) -> None:
        """Forget what was learnt of these draws, since they failed or were solved by other means."""
        if self._last is not None:
            self._last[0][rows] = 0
        self._contraction, self._factorised = Contraction(has_jacobian=isinstance(rows, np.ndarray)), 0.0
        self.shares = isinstance(self.system.algebra, Large)

    def _prepare(self, origin: Array, instant: Instant) -> None:
        assert self.inputs
        if instant.length != self._length:
            mass, stiffness = self._operators
            self._length, self._entries = instant.length, mass / instant.length + stiffness
            self._product = self.system.algebra.multiplier(self._entries)
        self._origin, self._given = origin, self.inputs.at(instant)

    def residual(self, u: Array) -> Array:
        nonlinear = self.system.nonlinear
        assert nonlinear
        self.work.count(self.count)
        self._u, self._rate = u, (u - self._origin) / self._length if nonlinear.has_rates else None
        return nonlinear.residual(self._given, u, self._rate, self._product(u, self._known))

    def factorise(self) -> None:
        nonlinear, algebra = self.system.nonlinear, self.system.algebra
        assert nonlinear
        self._jacobians += 1
        if self._jacobians > 1 and isinstance(algebra, Dense):
            self.shares = False
        given, u, rate, entries = self._given, self._u, self._rate, self._entries
        if self.shares and self.count > 1:
            row = [int(np.isnan(self.largest(u)).argmin())]
            given = [Given(*(filled(part[..., row], 1) for part in own)) for own in given]
            u, rate = u[row], None if rate is None else rate[row]
            entries = entries[row] if len(entries) > 1 else entries
        entries = nonlinear.jacobian(given, u, rate, (1.0, 1 / self._length), entries)
        self.work.factorisations += len(entries)
        demand = None
        if isinstance(algebra, Large):
            demand = Demand(
                self._operators[0][0] / self._length, _SOLVES_A_MATRIX * self.count, _FORCING_TERM
            )
        self.correction = algebra.solver(entries, self.count, demand)

    def linearised(self, u: Array, rate: Array, instant: Instant, step: float) -> tuple[Array, Array]:
        """About u: the entries of the mass matrix, and of the matrix of a backward Euler step."""
        mass, stiffness = self.operators(instant)
        entries = mass / step + stiffness
        if (nonlinear := self.system.nonlinear) and self.inputs:
            given = self.inputs.at(instant)
            entries = nonlinear.jacobian(given, u, rate, (1.0, 1 / step), entries)
            mass = nonlinear.jacobian(given, u, rate, (0.0, 1.0), mass) if nonlinear.has_rates else mass
        return mass, entries

    def transposed(self, u: Array, rate: Array, instant: Instant) -> tuple[Operation, ...]:
        """At a solved stage: products with the transposes of the mass and of its matrix, and solves with the
        latter.
        """
        self.operators(instant)
        algebra, step, is_linear = self.system.algebra, instant.length, not self.system.nonlinear
        if not (is_linear and step in self._transposes):
            mass, matrix = map(algebra.transposed, self.linearised(u, rate, instant, step))
            is_known = is_linear and self.system.is_symmetric
            solve = self._solver(step) if is_known else algebra.solver(matrix, self.count)
            self._transposes = {step: (algebra.multiplier(mass), algebra.multiplier(matrix), solve)}
        return self._transposes[step]
