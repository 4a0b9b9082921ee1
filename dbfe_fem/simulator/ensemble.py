"""The equation in arrays that every rank holds whole, and its stages for many draws at once.

Its coordinates are the nodes of a small mesh, where it is the simulator itself, or those of a few fields.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from dbfe_fem.arrays import Array, finite
from dbfe_fem.fem.coefficients import Places
from dbfe_fem.fem.terms import NonlinearTerm, Term
from dbfe_fem.simulator.batches import Algebra, Operation
from dbfe_fem.simulator.newton import newton
from dbfe_fem.simulator.time_grid import Instant, TimeGrid
from dbfe_fem.stochastic.unknowns import Values, select
from dbfe_fem.symbolic.expression import number
from dbfe_fem.symbolic.state import slot_of

_STAGE_SHARE = 0.5
"""Of a run's precision, for each of its stages."""


@dataclass(frozen=True)
class Precision:
    """A run's error is within `share` of how far it moves, and within `least` at the readings."""

    share: float
    least: float = np.inf


@dataclass(frozen=True, eq=False)
class Assembled:
    """`assemble` takes a term's shape at `places`, (places, draws), to its vector or entries, (draws, n).

    `pull` gives the gradient by that shape of left times the vector, or left times the matrix times right.
    """

    term: Term
    places: Places
    assemble: Operation
    pull: Callable[[Array, Array | None], Array]

    @classmethod
    def vector(cls, term: Term, places: Places, tests: Any, rest: Array | float = 0.0) -> "Assembled":
        """For a shape that meets `tests` (places, size)."""
        return cls(term, places, lambda values: (tests.T @ values).T + rest, lambda left, _: tests @ left.T)

    @classmethod
    def certain(cls, term: Term, assembled: Array) -> "Assembled":
        """For a shape that is assembled already: (n,), or (draws, n) for the draws of one batch."""
        return cls(
            replace(term, shape=number(1)),
            Places(1, {}, {}),
            lambda _: np.atleast_2d(assembled),
            lambda left, _: 0 * left.T[:1],
        )


@dataclass(frozen=True, eq=False)
class AssembledNonlinear:
    """`trials` (places, size) give u and its derivatives at `places`, by name. `tests` (places, size)
    take the integrand there to a residual, and `jacobian` takes its slope by one of those names to a matrix's
    entries.
    """

    term: NonlinearTerm
    places: Places
    trials: dict[str, Any]
    tests: Any
    jacobian: Callable[[str, Array], Array]


@dataclass(frozen=True, eq=False)
class Ensemble:
    """mass du/dt + stiffness u + loads + nonlinear(u) = 0.

    `sensors` and `probes` are (points, size). `fields` takes a state to this rank's field.
    """

    algebra: Algebra
    mass: Sequence[Assembled]
    stiffness: Sequence[Assembled]
    loads: Sequence[Assembled]
    boundary: Sequence[Assembled]
    initial: Sequence[Assembled]
    nonlinear: Sequence[AssembledNonlinear]
    sensors: Any
    probes: Any
    fields: Any
    is_symmetric: bool
    assembly: float = 0.0
    """The operations that one draw's dense matrices take."""

    @property
    def moving_sites(self) -> int:
        """The places at which every solve evaluates a coefficient."""
        linear = (*self.mass, *self.stiffness, *self.loads, *self.boundary)
        moving = [part.places for part in linear if "t" in part.term.shape.names]
        return sum(places.count for places in (*moving, *(part.places for part in self.nonlinear)))


class Batch:
    """Solves stages as the simulator's Stepper does. A draw that fails becomes NaN.

    While it `is_hasty`, Newton's method starts from the last stage's rate, and soon gives a draw up. Else it
    is damped.
    """

    def __init__(
        self, system: Ensemble, draws: Values, count: int, precision: Precision, *, is_hasty: bool = True
    ) -> None:
        self.system, self.draws, self.count, self.fixed = system, draws, count, system.algebra.fixed
        self.precision, self.is_hasty = precision, is_hasty
        self._start: Array | None = None
        self._rate: Array | None = None
        self._steady: dict[Assembled, Array] = {}
        self._shapes: dict[Assembled, Array] = {}
        self.symbols = {part: part.places.symbols(draws) for part in system.nonlinear}
        operators = (part.term for part in (*system.mass, *system.stiffness))
        self._moving = [term for term in operators if "t" in term.coefficient.names]
        self._amplitudes: list[Array | float] | None = None
        self._factorised = 0.0
        self._held: tuple[Array, Array] | None = None

    def only(self, rows: Array | slice) -> "Batch":
        batch = Batch(
            self.system,
            select(self.draws, rows),
            np.arange(self.count)[rows].size,
            self.precision,
            is_hasty=False,
        )
        batch._start = None if self._start is None else self._start[rows]
        if self.system.algebra.kept == 1:
            # The new batch's factorisations take the place of this one's.
            self._amplitudes = None
        return batch

    def initial(self, grid: TimeGrid) -> Array:
        self._start = np.zeros((self.count, len(self.fixed))) + self._sum(self.system.initial, grid.stages[0])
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
        result: Any = 0.0
        for part in parts:
            term = part.term
            if clock := instant.clock(term.clock):
                if part not in self._steady or "t" in term.scalar.names or "t" in term.shape.names:
                    now = self.now(instant)
                    steady = self.shape(part, now)
                    self._steady[part] = (
                        steady if term.scalar.is_number(1) else term.scalar(now).reshape(-1, 1) * steady
                    )
                scaled = self._steady[part] if clock == 1 else clock * self._steady[part]
                result = scaled if isinstance(result, float) else result + scaled
        return result

    def _update_operator(self, instant: Instant) -> None:
        amplitudes = [
            instant.time if "t" in t.shape.names else instant.clock(t.clock) * t.scalar(self.now(instant))
            for t in self._moving
        ]
        if self._amplitudes is not None and all(map(np.array_equal, amplitudes, self._amplitudes)):
            return
        algebra, sums = (
            self.system.algebra,
            (self._sum(p, instant) for p in (self.system.mass, self.system.stiffness)),
        )
        mass, stiffness = (np.zeros((1, algebra.entries)) if isinstance(s, float) else s for s in sums)
        self._mass, self._stiffness = algebra.multiplier(mass), algebra.multiplier(stiffness)
        self._masses, self._transposes = mass, dict[float, tuple[Operation, ...]]()
        self._entries: Callable[[float], Array] = lambda step: mass / step + stiffness
        self._solver = lru_cache(algebra.kept)(lambda step: algebra.solver(mass / step + stiffness))
        self._amplitudes, self._factorised, self._held = amplitudes, 0.0, None

    def solve(self, origin: Array, guess: Array, instant: Instant) -> Array:
        self._update_operator(instant)
        loads, held = self._sum(self.system.loads, instant), self._sum(self.system.boundary, instant)
        if self.system.nonlinear:
            if self.is_hasty and self._rate is not None and not instant.is_steady:
                guess = np.where(np.isnan(self._rate), guess, origin + instant.length * self._rate)
            u = self._newton(np.where(self.fixed, held, guess), origin, loads, instant)
            self._rate = (u - origin) / instant.length
            return u
        solve = self._solver(instant.length)
        if isinstance(held, float):
            return solve(self._mass(origin) / instant.length - loads)
        # Only the boundary values meet the stiffness, and they seldom change.
        if self._held is None or not (held is self._held[0] or np.array_equal(held, self._held[0])):
            self._held = held, self._stiffness(np.broadcast_to(held, origin.shape))
        return held - solve(self._mass(held - origin) / instant.length + (loads + self._held[1]))

    def _newton(self, u: Array, origin: Array, loads: Array, instant: Instant) -> Array:
        self._stage = origin, loads, instant
        allowed = _STAGE_SHARE * np.minimum(
            self.precision.share * self.largest(u - self._start), self.precision.least
        )
        is_stale = instant.length != self._factorised
        u = newton(self, u, instant, is_stale=is_stale, allowed=allowed, is_hasty=self.is_hasty)
        if np.any(np.isnan(u[:, -1]) & np.isfinite(origin[:, -1])):
            self._factorised = 0.0
        return u

    def largest(self, u: Array) -> Array:
        return np.abs(u).max(axis=1)

    def correction(self, residual: Array) -> Array:
        return self._solve(residual)

    def residual(self, u: Array) -> Array:
        origin, loads, (time, step, *_) = self._stage
        rate = (u - origin) / step
        residual, by_node = self._mass(rate) + loads, np.ascontiguousarray(u.T)
        if self.system.stiffness:
            residual += self._stiffness(u)
        for part, symbols in self.symbols.items():
            symbols |= {
                name: trial @ (rate.T if slot_of(name).is_rate else by_node)
                for name, trial in part.trials.items()
            }
            symbols["t"] = np.array(time)
            residual += (
                part.tests.T @ _shaped(part.term.integrand(symbols), (part.places.count, self.count))
            ).T
        return residual

    def _jacobians(self, step: float, *, of_rates: bool = False) -> Any:
        """The nonlinear terms' entries, at the state of the last residual."""
        entries: Any = 0.0
        for part, symbols in self.symbols.items():
            for name in (name for name in part.term.slopes if slot_of(name).is_rate or not of_rates):
                slopes = finite(part.term.slopes[name](symbols))
                slopes = slopes / step if slot_of(name).is_rate else slopes
                entries = entries + part.jacobian(name, _shaped(slopes, (part.places.count, self.count)))
        return entries

    def factorise(self) -> None:
        step = self._stage[2].length
        self._solve = self.system.algebra.solver(self._entries(step) + self._jacobians(step))
        self._factorised = step

    def transposed(self, origin: Array, u: Array, instant: Instant) -> tuple[Operation, ...]:
        """At a solved stage: products with the transposes of the mass and of its matrix, and solves with the
        latter.
        """
        self._update_operator(instant)
        algebra, step, is_linear = self.system.algebra, instant.length, not self.system.nonlinear
        if not (is_linear and step in self._transposes):
            if not is_linear:
                self._stage = origin, np.zeros(1), instant
                self.residual(u)
            sums = (
                self._masses + self._jacobians(1.0, of_rates=True),
                self._entries(step) + self._jacobians(step),
            )
            mass, matrix = map(algebra.transposed, sums)
            solve = self._solver(step) if is_linear and self.system.is_symmetric else algebra.solver(matrix)
            self._transposes = {step: (algebra.multiplier(mass), algebra.multiplier(matrix), solve)}
        return self._transposes[step]


def _shaped(values: Array, shape: tuple[int, int]) -> Array:
    return values if values.shape == shape else np.broadcast_to(values, shape)
