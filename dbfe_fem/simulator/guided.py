"""A reduced model's runs, as the first guesses of the simulator's own."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.simulator.batch import Batch
from dbfe_fem.simulator.ensemble import Ensemble, Precision
from dbfe_fem.simulator.scheme import Scheme
from dbfe_fem.simulator.time_grid import Instant, TimeGrid
from dbfe_fem.stochastic.unknowns import Values


@dataclass(frozen=True, eq=False)
class Guesses:
    """The `rates` (stages, draws, w) of a reduced model's runs on a `grid`, as combinations of its `fields`.

    A steady stage has its state there instead. The draws `are_close` if one Jacobian served them all.
    """

    fields: Array
    grid: TimeGrid
    rates: Array
    are_close: bool

    @classmethod
    def of(
        cls, reduced: Ensemble, draws: Values, count: int, grid: TimeGrid, precision: Precision
    ) -> "Guesses":
        batch = Batch(reduced, draws, count, precision)
        rates = np.full((len(grid.stages), count, len(batch.fixed)), np.nan)

        def solve(origin: Array, guess: Array, instant: Instant) -> Array:
            u = batch.solve(origin, guess, instant)
            rates[instant.number] = u if instant.is_steady else (u - origin) / instant.length
            return u

        with suppress(ConvergenceError), np.errstate(all="ignore"):
            for _ in Scheme(solve, True).march(batch.initial(grid), grid):
                pass
        return cls(reduced.fields, grid, rates, batch.shares)

    @property
    def is_whole(self) -> Array:
        """For each draw, whether its reduced run reached the end."""
        return np.isfinite(self.rates[-1]).all(axis=1)

    def only(self, rows: Array) -> "Guesses":
        return Guesses(self.fields, self.grid, self.rates[:, rows], self.are_close)

    def __call__(self, instant: Instant) -> Array | None:
        """The guess (draws, size) at a stage of the grid. A step that is taken in parts has none."""
        is_own = instant.clocks is self.grid.stages[0].clocks
        return (self.fields @ self.rates[instant.number].T).T if is_own else None
