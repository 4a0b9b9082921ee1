"""A run's stages as they were solved, and the two sweeps over them that give its derivatives."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from operator import mul
from typing import NamedTuple

from dbfe_fem.arrays import Array
from dbfe_fem.simulator.scheme import Scheme
from dbfe_fem.simulator.time_grid import Instant, TimeGrid


class Stage(NamedTuple):
    origin: Array
    u: Array
    instant: Instant

    @property
    def rate(self) -> Array:
        return (self.u - self.origin) / self.instant.length


class Tape:
    """`states` are those at the grid's times. A step that was taken in halves is kept in halves."""

    def __init__(self, scheme: Scheme, start: Array, grid: TimeGrid) -> None:
        self.states, self._origins = list[Array](), grid.tableau.origins
        self._steps: list[list[list[Stage]]] = []
        """For each state, the steps that lead to it."""
        solved, steps = list[Stage](), list[list[Stage]]()

        def solve(origin: Array, guess: Array, instant: Instant) -> Array:
            solved.append(Stage(origin, scheme.solve(origin, guess, instant), instant))
            return solved[-1].u

        def finish(u: Array) -> Array:
            steps.append(solved[-len(self._origins) :])
            solved.clear()
            return u

        for u in replace(scheme, solve=solve, finish=finish).march(start, grid):
            # A steady state does not depend on the way to it.
            self._steps.append(steps.copy() if self.states else [step[-1:] for step in steps[-1:]])
            self.states.append(u)
            steps.clear()

    def forward(self, change: Array, through: Callable[[Stage, Array], Array]) -> Iterator[Array]:
        """The change of each state, from that of the start. `through` takes an origin's to its stage's."""
        for steps in self._steps:
            for step in steps:
                moves: list[Array] = []
                for shares, stage in zip(self._origins, step, strict=False):
                    moves.append(through(stage, sum(map(mul, shares, moves), change)) - change)
                change = change + moves[-1]
            yield change

    def backward(self, load: Callable[[int], Array], back: Callable[[Stage, Array], Array]) -> Array:
        """The transpose: the load on the start, from a `load` on each state. `back` takes a stage's load to
        its origin's.
        """
        carried = 0 * load(0)
        for number in reversed(range(len(self._steps))):
            carried = carried + load(number)
            for step in reversed(self._steps[number]):
                loads, carried = [*[0 * carried] * (len(step) - 1), carried], 0 * carried
                for place in reversed(range(len(step))):
                    on_origin, shares = back(step[place], loads[place]), self._origins[place]
                    carried += (1 - sum(shares)) * on_origin
                    for earlier, share in enumerate(shares):
                        loads[earlier] = loads[earlier] + share * on_origin
        return carried
