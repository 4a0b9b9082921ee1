"""The time scheme of the simulator, the ensemble and the expansions: L-stable two-stage SDIRK.

Each stage is a backward Euler step, so an equation needs only to say how it solves one.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError

GAMMA = 1 - 0.5**0.5
"""Each stage's length, as a share of the step."""
ORDER = 2
RICHARDSON = 2**ORDER / (2**ORDER - 1)
"""A run's error, over its distance from a run with halved steps."""
_MOST_HALVINGS = 8

type StageSolver = Callable[[Array, Array, float, float], Array]
"""(origin, guess, time, step) to the state at `time` whose rate is (state - origin) / step."""


def stage_times(start: float, stop: float) -> tuple[float, float]:
    """The second stage stands just before `stop`, so that it is on this side of a switch."""
    step = stop - start
    return start + GAMMA * step, stop - max(1e-10 * step, 4 * np.spacing(stop))


def _unchanged(state: Array) -> Array:
    return state


@dataclass(frozen=True)
class Scheme:
    """Where a stage changes the coordinates of the state, `carry` takes an earlier state to the new ones.

    `finish` is applied after every step.
    """

    solve: StageSolver
    is_linear: bool
    carry: Callable[[Array], Array] = _unchanged
    finish: Callable[[Array], Array] = _unchanged

    def step(self, u: Array, start: float, stop: float) -> tuple[Array, Array]:
        """The state at `stop`, and where a scheme of first order on the same stages would put it."""
        (first_time, second_time), length = stage_times(start, stop), GAMMA * (stop - start)
        first = self.solve(u, u, first_time, length)
        u = self.carry(u)
        line = u + (first - u) / GAMMA
        # The line can leave the range in which a nonlinear term makes sense.
        guess = line if self.is_linear else first
        return self.finish(self.solve(line - (first - u), guess, second_time, length)), line

    def march(self, u: Array, steps: Iterable[tuple[float, float]]) -> Iterator[Array]:
        """u itself, and the state after each step. A nonlinear step that fails is taken in halves."""
        yield u
        for start, stop in steps:
            yield (u := self._advance(u, start, stop, 0 if self.is_linear else _MOST_HALVINGS))

    def _advance(self, u: Array, start: float, stop: float, halvings: int) -> Array:
        try:
            return self.step(u, start, stop)[0]
        except ConvergenceError:
            if not halvings:
                raise
        middle = (start + stop) / 2
        return self._advance(
            self._advance(self.carry(u), start, middle, halvings - 1), middle, stop, halvings - 1
        )
