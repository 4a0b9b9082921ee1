"""One experiment's derivatives of u at the readings, by normal scores. Every method is collective."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dbfe_fem.arrays import Array, finite
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.forward.experiment import Forward, StandIn
from dbfe_fem.parallel import gathered
from dbfe_fem.simulator.batch import Batch
from dbfe_fem.simulator.costs import RUN
from dbfe_fem.simulator.linearised import Linearised
from dbfe_fem.simulator.pricing import linearised_seconds, traced_seconds
from dbfe_fem.simulator.traced import Traced
from dbfe_fem.surrogate.expansions import Responses

_LONG_DIFFERENCE = 0.02
"""In prior standard deviations: enough to move a jump across some sites, and to outweigh Newton's error."""
_SHORT_DIFFERENCE = 1e-4
"""For a linear equation without jumps, whose runs are smooth nearly to round-off."""


class Derivatives:
    """The simulator's Jacobian at the point that it was last linearised at.

    It comes from the discrete tangent and adjoint, or from finite differences where those cost less.
    """

    def __init__(self, forward: Forward) -> None:
        self._forward = forward

    def linearise(self, point: Array) -> Array:
        """Return u at the readings. Raises `ConvergenceError` if the run fails."""
        forward = self._forward
        self._point = point[None]
        self._linearised: Linearised | None = None
        self._slopes: Array | None = None
        columns = min(len(point), len(forward.pde.sensors.times))
        by_differences = difference_runs(forward) * forward.costs().simulator
        if by_differences < linearised_seconds(forward.pde, forward.grid, forward.costs().lone_run, columns):
            self._columns = list(range(len(point)))
            u = forward.simulate(self._point).readings[0]
            if not np.isfinite(u).all():
                raise ConvergenceError("the run failed")
            return u
        self._columns = forward.jumping
        with forward.stopwatch.phase("simulator"):
            draw = forward.pde.unknowns.from_scores(self._point)
            self._linearised = Linearised(forward.simulator, draw, forward.grid)
        return self._linearised.readings

    def jvp(self, directions: Array) -> Array:
        """Return the changes (k, readings) along `directions` (k, d)."""
        changes = directions[:, self._columns] @ self._differences()
        if self._linearised:
            with self._forward.stopwatch.phase("derivatives"):
                changes += self._linearised.jvp(directions * _stretches(self._forward, self._point))
        return changes

    def vjp(self, weights: Array) -> Array:
        """Return the gradients (k, d) of the sums of u with these `weights` (k, readings)."""
        gradients = np.zeros((len(weights), self._point.shape[1]))
        if self._linearised:
            with self._forward.stopwatch.phase("derivatives"):
                gradients = self._linearised.vjp(weights) * _stretches(self._forward, self._point)
        gradients[:, self._columns] = weights @ self._differences().T
        return gradients

    def _differences(self) -> Array:
        if self._slopes is None:
            self._slopes = _differences(self._forward, self._point, self._columns, self._forward.simulate)[1][
                0
            ]
        return self._slopes


class Differenced:
    """Runs of a stand-in, which give u at the `readings`, with their Jacobians by finite differences."""

    def __init__(self, stand_in: StandIn, scores: Array) -> None:
        columns = list(range(scores.shape[1]))
        self.readings, self._slopes = _differences(stand_in.forward, scores, columns, stand_in)

    def vjp(self, weights: Array) -> Array:
        """Return the gradient (count, d) of each draw's sum of u with its own row of `weights`."""
        return np.matvec(self._slopes, weights)


class Trace:
    """Runs of a stand-in, which give u at the `readings` and are kept for their adjoints.

    They take no step in halves, and are NaN where that fails. Each rank takes a share of the draws.
    """

    def __init__(self, stand_in: StandIn, scores: Array) -> None:
        forward = stand_in.forward
        comm, unknowns = forward.pde.comm, forward.pde.unknowns
        self._stand_in = stand_in
        self._scores = scores
        self._own = np.array_split(np.arange(len(scores)), comm.size)[comm.rank]
        self._traced = None
        readings = np.full((len(self._own), len(forward.pde.sensors.times)), np.nan)
        with suppress(ConvergenceError), np.errstate(all="ignore"):
            if len(self._own) and (ensemble := stand_in.traceable):
                draws = unknowns.from_scores(scores[self._own])
                batch = Batch(ensemble, draws, len(self._own), forward.runner.precision, is_hasty=False)
                self._traced = Traced(batch, unknowns, forward.grid, forward.simulator.recorder(forward.grid))
                readings = self._traced.readings
        self.readings = gathered(comm, readings)
        forward.evaluations += len(scores)
        if forward.simulator.uncertain_conditions:
            # A traced run cannot land on switches of its own.
            self.readings = stand_in(scores).readings

    def vjp(self, weights: Array) -> Array:
        """The gradient (count, d) of each draw's sum of u with its own row of `weights`."""
        forward = self._stand_in.forward
        own = np.full((len(self._own), len(forward.pde.unknowns)), np.nan)
        with suppress(ConvergenceError), np.errstate(all="ignore"):
            own = self._traced.vjp(weights[self._own]) if self._traced else own
        gradients = gathered(forward.pde.comm, own) * _stretches(forward, self._scores)
        if jumping := forward.jumping:
            slopes = _differences(forward, self._scores, jumping, self._stand_in)[1]
            gradients[:, jumping] = np.matvec(slopes, weights)
        return gradients


class OneByOne:
    """Runs of the simulator, which give u at the `readings` and are kept for its own adjoint."""

    def __init__(self, stand_in: StandIn, scores: Array) -> None:
        forward = stand_in.forward
        self._shape = scores.shape
        self._derivatives: dict[int, Derivatives] = {}
        self.readings = np.full((len(scores), len(forward.pde.sensors.times)), np.nan)
        for row, point in enumerate(scores):
            with suppress(ConvergenceError):
                derivatives = Derivatives(forward)
                self.readings[row] = derivatives.linearise(point)
                self._derivatives[row] = derivatives

    def vjp(self, weights: Array) -> Array:
        """Return the gradient (count, d) of each draw's sum of u with its own row of `weights`."""
        gradients = np.full(self._shape, np.nan)
        for row, derivatives in self._derivatives.items():
            with suppress(ConvergenceError):
                gradients[row] = derivatives.vjp(weights[[row]])[0]
        return gradients


type Traces = Trace | Differenced | OneByOne


class Tracer:
    """Gives a stand-in's runs with their gradients, in the way that is cheaper on the present time steps."""

    def __init__(self, stand_in: StandIn) -> None:
        forward, ensemble = stand_in.forward, stand_in.traceable
        self._stand_in = stand_in
        self._by_adjoints = 0.0, linearised_seconds(forward.pde, forward.grid, forward.costs().lone_run, 1)
        if ensemble:
            self._by_adjoints = traced_seconds(forward.pde, ensemble, forward.grid)
        self._by_differences = 2 * RUN, difference_runs(forward) * stand_in.cost()
        if stand_in.reduced and forward.runner.has_many_modes:
            # Patches are summed in single precision, which no short difference survives.
            self._by_differences = np.inf, np.inf

    def costs(self, count: int) -> tuple[float, float]:
        """Return the nominal seconds of a batch of so many draws: Python's part, and each draw's."""
        return min(self._by_adjoints, self._by_differences, key=lambda costs: costs[0] + count * costs[1])

    def __call__(self, scores: Array) -> Traces:
        stand_in = self._stand_in
        if self.costs(len(scores)) is self._by_differences:
            return Differenced(stand_in, scores)
        return Trace(stand_in, scores) if stand_in.traceable else OneByOne(stand_in, scores)


def difference_runs(forward: Forward) -> int:
    """Return the number of runs that give one Jacobian by differences."""
    return 1 + len(forward.pde.unknowns) * (1 if forward.is_smooth else 2)


def _stretches(forward: Forward, scores: Array) -> Array:
    stretches = forward.pde.unknowns.stretches(scores)
    stretches[:, forward.jumping] = 0
    return stretches


def _differences(
    forward: Forward, scores: Array, columns: list[int], respond: Callable[[Array], Responses]
) -> tuple[Array, Array]:
    """Return u at the readings (count, readings), and its slopes (count, columns, readings)."""
    count, size = scores.shape
    if not columns:
        return np.empty(0), np.empty((count, 0, len(forward.pde.sensors.times)))
    is_smooth = forward.is_smooth
    length = _SHORT_DIFFERENCE if is_smooth else _LONG_DIFFERENCE
    steps = length * (np.array(columns)[:, None] == np.arange(size))
    moved = scores[:, None] + np.vstack(
        [np.zeros(size), steps] if is_smooth else [np.zeros(size), steps, -steps]
    )
    u = respond(moved.reshape(-1, size)).readings.reshape(*moved.shape[:2], -1)
    above, below = u[:, 1 : 1 + len(columns)], u[:, 1 + len(columns) :]
    with np.errstate(invalid="ignore"):
        slopes = (above - u[:, :1]) / length if is_smooth else (above - below) / (2 * length)
    return u[:, 0], finite(slopes)
