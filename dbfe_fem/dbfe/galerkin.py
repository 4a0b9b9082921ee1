"""The gPC baseline: full stochastic Galerkin, with one PDE for every chaos term."""

from collections.abc import Iterator

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.dbfe.anderson import find_root
from dbfe_fem.dbfe.system import Data, GalerkinSystem, MeanSolver, Stage, at_time
from dbfe_fem.parallel import total
from dbfe_fem.simulator.scheme import Scheme
from dbfe_fem.simulator.time_grid import Instant


class FullGalerkin:
    """Krylov iterations on X (size, terms), preconditioned by block solves with the mean operator.

    They start from an extrapolated guess, and stop at `tolerance` of the fluctuation over the whole run.
    """

    def __init__(self, system: GalerkinSystem, solver: MeanSolver, tolerance: float) -> None:
        self.system, self.solver, self.pde = system, solver, system.pde
        self.step_tolerance = system.step_tolerance(tolerance)

    def states(self) -> Iterator[tuple[Array, None]]:
        """X at time 0 and after each step."""
        x = self._sum(self.system.initial_data())
        slope = np.zeros_like(x)

        def solve(origin: Array, _: Array, instant: Instant) -> Array:
            guess = origin + (0.0 if instant.is_steady else instant.length) * slope
            x = self._solve(Stage(self.system, instant), guess, origin)
            slope[:] = (x - origin) / instant.length
            return x

        for state in Scheme(solve, not self.system.nonlinearity).march(x, self.system.grid):
            yield state, None

    def _sum(self, data: list[tuple[Data, Array]]) -> Array:
        result = np.zeros((self.pde.space.size, len(self.system.basis)))
        for item, coefficients in data:
            result += item.vectors @ coefficients.T
        return result

    def _dot(self, a: Array, b: Array) -> float:
        owned = self.pde.space.owned
        return float(total(self.pde.comm, self.pde.node_weights @ np.vecdot(a[:owned], b[:owned])))

    def _allowed(self, x: Array) -> float:
        return max(self.step_tolerance * self._dot(x[:, 1:], x[:, 1:]) ** 0.5, 1e-11 * self.pde.rms(x[:, 0]))

    def _solve(self, stage: Stage, x: Array, origin: Array) -> Array:
        if self.pde.has_fixed:
            x[self.pde.fixed] = self._sum(at_time(self.system.boundary, stage.instant))[self.pde.fixed]
        nonlinearity, jacobian, terms = self.system.nonlinearity, None, x.shape[1]
        if nonlinearity:
            rate = (x[:, 0] - origin[:, 0]) / stage.step
            jacobian = nonlinearity.mean_jacobian(x[:, 0], rate, stage.time, stage.step)
        self.solver.prepare(stage, jacobian)
        loads = self._sum(stage.loads)

        def correction(x: Array) -> Array:
            residual = -loads
            for operator, weight in stage.operators:
                matrices = [weight * matrix for matrix in operator.matrices]
                argument = x - origin if operator.is_mass else x
                residual -= operator.multiplier(stage.time).apply_to_fields(argument, matrices)
            if nonlinearity:
                both = np.hstack([x, (x - origin) / stage.step])
                picks = np.eye(terms, 2 * terms), np.eye(terms, 2 * terms, terms)
                residual -= nonlinearity.moments(both, *picks, stage.time, np.eye(terms))
            return self.solver.solve(residual)

        memory = int(np.clip(2e8 // (self.pde.space.global_size * terms), 3, 8 if nonlinearity else 80))
        return find_root(
            correction, x, self._allowed, is_linear=not nonlinearity, memory=memory, dot=self._dot
        )
