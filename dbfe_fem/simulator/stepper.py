"""The equation on the distributed mesh for one draw of the unknowns, step by step."""

from collections.abc import Iterator

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.simulator.batch import Batch
from dbfe_fem.simulator.scheme import Scheme
from dbfe_fem.simulator.time_grid import Instant, TimeGrid


class Stepper:
    """A `batch` of one draw, whose states are (size,). A stage that fails raises ConvergenceError.

    It is tried hastily at first, and then with care.
    """

    def __init__(self, pde: Discretisation, batch: Batch) -> None:
        self.pde, self.batch = pde, batch

    @property
    def scheme(self) -> Scheme:
        return Scheme(self._backward_euler, not self.pde.terms.nonlinear, relent=self._relent)

    def _relent(self) -> bool:
        is_worth_it = self.batch.seeks_stability and self.batch.met_instability
        self.batch.seeks_stability &= not is_worth_it
        return is_worth_it

    def march(self, grid: TimeGrid) -> Iterator[Array]:
        """The solution at time 0, and after each step."""
        return self.scheme.march(self.initial(grid), grid)

    def initial(self, grid: TimeGrid) -> Array:
        return self.batch.initial(grid)[0]

    def linearised(
        self, u: Array, instant: Instant, step: float, rate: Array | None = None
    ) -> tuple[Array, Array]:
        """The entries of the mass matrix, and of the matrix of a backward Euler step, about u."""
        rate = np.zeros_like(u) if rate is None else rate
        mass, entries = self.batch.linearised(u[None], rate[None], instant, step)
        return mass[0], entries[0]

    def _backward_euler(self, origin: Array, guess: Array, instant: Instant) -> Array:
        batch = self.batch
        if not batch.system.nonlinear:
            return batch.solve(origin[None], guess[None], instant)[0]
        for batch.is_hasty in (False,) if instant.time == 0 else (True, False):
            try:
                with np.errstate(all="ignore"):
                    u = batch.solve(origin[None], guess[None], instant)
                if np.isfinite(batch.largest(u)[0]):
                    return u[0]
            except ConvergenceError:
                pass
            batch.restart()
        raise ConvergenceError(f"Newton's method did not converge {instant.when}")
