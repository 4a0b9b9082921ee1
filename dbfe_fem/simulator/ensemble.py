"""The equation for many draws at once, in arrays that every rank holds whole.

Its coordinates are the nodes of a small mesh, where it is the simulator itself, or those of a few fields.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.fem.coefficients import Places
from dbfe_fem.fem.terms import NonlinearTerm, Term
from dbfe_fem.simulator.batches import Algebra, Operation
from dbfe_fem.simulator.recorder import Recorder
from dbfe_fem.simulator.scheme import Scheme
from dbfe_fem.simulator.stepper import NEWTON_ITERATIONS, NEWTON_TOLERANCE, SLOW_NEWTON
from dbfe_fem.simulator.time_grid import Instant, TimeGrid
from dbfe_fem.stochastic.unknowns import Values, select
from dbfe_fem.symbolic.expression import RATE, number

_BATCH_NUMBERS = 1 << 19
"""The numbers in one batch's factorisation, so that it stays in cache."""
_KEPT_FACTORISATIONS = 8


@dataclass(frozen=True, eq=False)
class Assembled:
    """`assemble` takes a term's shape at `places`, (places, draws), to its vector or entries, (draws, n)."""

    term: Term
    places: Places
    assemble: Operation

    @classmethod
    def certain(cls, term: Term, assembled: Array) -> "Assembled":
        """For a shape that depends on neither the draw nor the time."""
        return cls(replace(term, shape=number(1)), Places(1, {}, {}), lambda _: assembled[None])


@dataclass(frozen=True, eq=False)
class AssembledNonlinear:
    """`trials` (places, size) give u and its derivatives at `places`, by name. `test` takes the integrand
    there to a residual, and `jacobian` takes its slope by one of those names to a matrix's entries.
    """

    term: NonlinearTerm
    places: Places
    trials: dict[str, Any]
    test: Operation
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

    @property
    def moving_sites(self) -> int:
        """The places at which every solve evaluates a coefficient."""
        linear = (*self.mass, *self.stiffness, *self.loads, *self.boundary)
        moving = [part.places for part in linear if "t" in part.term.shape.names]
        return sum(places.count for places in (*moving, *(part.places for part in self.nonlinear)))

    def run(
        self, draws: Values, count: int, grid: TimeGrid, recorder: Recorder, times: Iterable[float]
    ) -> Array:
        """u (count, readings + probes), the probes by each of `times` and then by point. NaN if it fails."""
        kept = [grid.index(time) for time in times]
        u = np.full((count, recorder.interpolation.shape[0] + len(kept) * self.probes.shape[0]), np.nan)

        def attempt(rows: slice) -> None:
            with suppress(ConvergenceError), np.errstate(all="ignore"):
                u[rows] = self._march(
                    _Batch(self, select(draws, rows), len(u[rows]), grid), grid, recorder, kept
                )

        operators = (part.term.scalar * part.term.shape for part in (*self.mass, *self.stiffness))
        is_shared = not self.nonlinear and all(operator.names.isdisjoint(draws) for operator in operators)
        # A matrix that all draws share is factorised once a batch, and only their vectors take room.
        numbers = (4 * len(self.algebra.fixed) if is_shared else self.algebra.numbers) + self.moving_sites
        for rows in chunks(count, numbers, _BATCH_NUMBERS):
            attempt(rows)
            # Alone, a draw can halve its steps, and owes nothing to its neighbours' faults.
            for row in np.flatnonzero(np.isnan(u[rows]).any(axis=1)) if len(u[rows]) > 1 else ():
                attempt(slice(rows.start + row, rows.start + row + 1))
        return u

    def _march(self, batch: "_Batch", grid: TimeGrid, recorder: Recorder, kept: list[int]) -> Array:
        record, probes = recorder.empty(np.ones(batch.count)), {}
        for step, u in enumerate(Scheme(batch.solve, not self.nonlinear).march(batch.initial, grid)):
            if recorder.wants(step):
                recorder.add(record, step, self.sensors @ u.T)
            if step in kept:
                probes[step] = self.probes @ u.T
        outputs = np.vstack([recorder.interpolation @ record, *(probes[step] for step in kept)]).T
        return np.where(np.isfinite(u.sum(axis=1) + outputs.sum(axis=1))[:, None], outputs, np.nan)


class _Batch:
    """Solves stages as the simulator's Stepper does. A draw that fails becomes NaN, or raises if alone."""

    def __init__(self, system: Ensemble, draws: Values, count: int, grid: TimeGrid) -> None:
        self.system, self.draws, self.count, self.fixed = system, draws, count, system.algebra.fixed
        self._steady: dict[Assembled, Array] = {}
        self._shapes: dict[Assembled, Array] = {}
        self._symbols = {part: part.places.symbols(draws) for part in system.nonlinear}
        operators = (part.term for part in (*system.mass, *system.stiffness))
        self._moving = [term for term in operators if "t" in term.coefficient.names]
        self._amplitudes: list[Array | float] | None = None
        self._factorised = 0.0
        self._held: tuple[Array, Array] | None = None
        self.initial = np.zeros((count, len(self.fixed))) + self._sum(system.initial, grid.instants[0][0])

    def _now(self, instant: Instant) -> Values:
        return {**self.draws, "t": np.array(instant.time)}

    def _shape(self, part: Assembled, now: Values) -> Array:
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
                    now = self._now(instant)
                    steady = self._shape(part, now)
                    self._steady[part] = (
                        steady if term.scalar.is_number(1) else term.scalar(now).reshape(-1, 1) * steady
                    )
                scaled = self._steady[part] if clock == 1 else clock * self._steady[part]
                result = scaled if isinstance(result, float) else result + scaled
        return result

    def _update_operator(self, instant: Instant) -> None:
        amplitudes = [
            instant.time if "t" in t.shape.names else instant.clock(t.clock) * t.scalar(self._now(instant))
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
        self._entries: Callable[[float], Array] = lambda step: mass / step + stiffness
        self._solver = lru_cache(_KEPT_FACTORISATIONS)(lambda step: algebra.solver(mass / step + stiffness))
        self._amplitudes, self._factorised, self._held = amplitudes, 0.0, None

    def solve(self, origin: Array, guess: Array, instant: Instant) -> Array:
        self._update_operator(instant)
        loads, held = self._sum(self.system.loads, instant), self._sum(self.system.boundary, instant)
        if self.system.nonlinear:
            return self._newton(
                np.where(self.fixed, held, guess), origin, loads, instant.time, instant.length
            )
        solve = self._solver(instant.length)
        if isinstance(held, float):
            return solve(self._mass(origin) / instant.length - loads)
        # Only the boundary values meet the stiffness, and they seldom change.
        if self._held is None or not (held is self._held[0] or np.array_equal(held, self._held[0])):
            self._held = held, self._stiffness(np.broadcast_to(held, origin.shape))
        return held - solve(self._mass(held - origin) / instant.length + (loads + self._held[1]))

    def _newton(self, u: Array, origin: Array, loads: Array, time: float, step: float) -> Array:
        last, is_stale = np.full(self.count, np.inf), step != self._factorised
        for _ in range(NEWTON_ITERATIONS):
            rate = (u - origin) / step
            residual = loads + self._stiffness(u) + self._mass(rate)
            entries = self._entries(step) if is_stale else np.empty(0)
            for part, known in self._symbols.items():
                state = {name: trial @ (rate if name == RATE else u).T for name, trial in part.trials.items()}
                symbols, shape = known | state | {"t": np.array(time)}, (part.places.count, self.count)
                residual += part.test(np.broadcast_to(part.term.integrand(symbols), shape))
                for name, slope in part.term.slopes.items() if is_stale else ():
                    finite = np.nan_to_num(np.broadcast_to(slope(symbols), shape), posinf=0.0, neginf=0.0)
                    entries = entries + part.jacobian(name, finite) / (step if name == RATE else 1)
            if is_stale:
                self._solve, self._factorised = self.system.algebra.solver(entries), step
            correction = self._solve(residual)
            u, size = u - correction, np.abs(correction).max(axis=1)
            # A draw that is already NaN compares as false, and so is not waited for.
            if not (waiting := size > NEWTON_TOLERANCE * np.abs(u).max(axis=1)).any():
                break
            is_stale, last = bool((size > SLOW_NEWTON * last)[waiting].any()), size
        u[waiting] = np.nan
        if self.count == 1 and not np.isfinite(u).all():
            self._factorised = 0.0
            raise ConvergenceError(f"Newton's method did not converge at t = {time:.6g}")
        return u
