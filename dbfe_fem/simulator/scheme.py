"""The time step of the simulator, the ensemble and the expansions.

Each stage is a backward Euler step, so an equation needs only to say how it solves one.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from operator import mul

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.simulator.tableau import Tableau
from dbfe_fem.simulator.time_grid import Instant, TimeGrid

RICHARDSON = 4 / 3
"""A run's error, over its distance from a run with halved steps. A stiff equation can bring either scheme
down to order 2."""
_MOST_HALVINGS, _MOST_RELAXING_HALVINGS = 12, 4

type StageSolver = Callable[[Array, Array, Instant], Array]
"""(origin, guess, instant) to the state then, whose rate is (state - origin) / instant.length."""


def most_halvings(grid: TimeGrid) -> int:
    """A relaxation that needs many is running away, and has no steady state to find."""
    return _MOST_RELAXING_HALVINGS if grid.is_frozen else _MOST_HALVINGS


def _unchanged(state: Array) -> Array:
    return state


@dataclass(frozen=True)
class Scheme:
    """Where a stage changes the coordinates of the state, `carry` takes an earlier state to the new ones.

    `finish` is applied after every step. A guess is the stage before, or if it `extrapolates`, goes on at
    that stage's rate; which can leave the range in which a nonlinear term makes sense.
    """

    solve: StageSolver
    is_linear: bool
    carry: Callable[[Array], Array] = _unchanged
    finish: Callable[[Array], Array] = _unchanged
    extrapolates: bool = False
    relent: Callable[[], bool] = bool
    """Has `solve` accept an unstable steady state from now on, and says whether it has refused one."""

    def stages(self, u: Array, tableau: Tableau, instants: Sequence[Instant]) -> list[Array]:
        """The states of one step from u. The last is the state at its end."""
        states, changes, origin = [self.solve(u, u, instants[0])], list[Array](), u
        for shares, instant in zip(tableau.origins[1:], instants[1:], strict=True):
            former, u = origin, self.carry(u)
            changes = [*map(self.carry, changes), states[-1] - u]
            origin = sum(map(mul, shares, changes), u)
            guess = origin + (states[-1] - self.carry(former)) if self.extrapolates else states[-1]
            states.append(self.solve(origin, guess, instant))
        return states

    def march(self, u: Array, grid: TimeGrid) -> Iterator[Array]:
        """The state at t = 0, and after each step. A nonlinear step that fails is taken in halves."""
        yield (u := self.settled(u, grid) if grid.settling else u)
        for step in range(len(grid.times) - 1):
            yield (u := self._advance(u, grid, step, 0 if self.is_linear else most_halvings(grid)))

    def settled(self, u: Array, grid: TimeGrid) -> Array:
        """A stable steady state if one can be found from the guess u, and else any."""
        try:
            return self._settled(u, grid)
        except ConvergenceError:
            if not self.relent():
                raise
        return self._settled(u, grid)

    def _settled(self, u: Array, grid: TimeGrid) -> Array:
        """The steady state, from the guess u. Where that fails, a relaxation gives a better guess."""
        for relaxation in () if self.is_linear else grid.relaxations():
            with suppress(ConvergenceError):
                return self.finish(self.solve(u, u, grid.stages[0]))
            *_, u = self.march(self.carry(u), relaxation)
        return self.finish(self.solve(u, u, grid.stages[0]))

    def _advance(self, u: Array, grid: TimeGrid, step: int, halvings: int) -> Array:
        try:
            return self.finish(self.stages(u, grid.tableau, grid.instants[step])[-1])
        except ConvergenceError:
            if not halvings:
                raise
        halves = grid.halves(step)
        return self._advance(self._advance(self.carry(u), halves, 0, halvings - 1), halves, 1, halvings - 1)
