"""Measures an expansion's error with simulator runs that it was not built from."""

from contextlib import suppress

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.propagation.expansion import Expansion
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.scheme import RICHARDSON
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.unknowns import InputLaw, select, stratified_normals


class ErrorGauge:
    """A Latin hypercube wider than the prior, weighted back, since polynomials err most in the tails.

    Where the steps were chosen for the user, a few runs are repeated with halved ones, and that
    error counts too.
    """

    def __init__(
        self, simulator: Simulator, law: InputLaw, grid: TimeGrid, count: int, rng: np.random.Generator
    ) -> None:
        self.pde, self.times, dimension = simulator.pde, simulator.output_times, len(law.germs)
        count, width = count if dimension else 1, 1 + 1.1 / max(1, dimension) ** 0.7
        normals = width * stratified_normals(count, dimension, rng)
        log_weights = (width**-2 - 1) * np.sum(normals**2, axis=1) / 2
        weights, xi = np.exp(log_weights - log_weights.max()), law.from_normal(normals)
        values, self._runs = law.values(xi), {}
        for row in range(count):
            with suppress(ConvergenceError):
                self._runs[row] = simulator.run(select(values, row), grid, self.times).fields
        rows = list(self._runs)
        if (failed := 1 - weights[rows].sum() / weights.sum()) > 0.05:
            raise ConvergenceError(f"the simulator fails for about {failed:.0%} of the prior")
        self._xi, self._weights = xi[rows], weights[rows] / weights[rows].sum()
        self._step_errors = np.zeros((len(self.times), 2))
        repeated = [] if self.pde.problem.step else sorted(rows, key=lambda row: -weights[row])[:20:5]
        for row in repeated:
            finer = simulator.run(select(values, row), grid.halved(), self.times).fields
            self._step_errors += np.array(
                [self._squares(RICHARDSON * e) for e in (finer - self._runs[row]).T]
            ) / len(repeated)

    def _squares(self, error: Array) -> tuple[float, float]:
        """The mean square over the mesh, and at the probes."""
        probes = self.pde.probes
        return self.pde.rms(error) ** 2, float(np.sum(probes.read(error) ** 2)) / max(1, probes.count)

    def measure(self, expansion: Expansion) -> tuple[float, float, Array]:
        """The error, its standard error, and the energy (terms,) of each chaos term in the same units.

        The error is the worst over the output times, of that over the mesh and that at the probes.
        """
        pde, terms, probes = self.pde, expansion.basis(self._xi), max(1, self.pde.probes.count)
        squares = np.empty((len(self.times), 2, len(terms)))
        energies = np.empty((len(self.times), 2, expansion.terms))
        floors = np.empty(len(self.times))
        for column, time in enumerate(self.times):
            frame = expansion.frame(time)
            for row, (fields, y) in enumerate(
                zip(self._runs.values(), terms @ frame.coefficients.T, strict=True)
            ):
                squares[column, :, row] = self._squares(fields[:, column] - frame.mean - frame.modes @ y)
            energies[column, 0] = np.sum(
                frame.coefficients * (pde.gram(frame.modes) @ frame.coefficients), axis=0
            )
            energies[column, 1] = (
                np.sum((pde.probes.read(frame.modes) @ frame.coefficients) ** 2, axis=0) / probes
            )
            # With no unknowns there is no std, and only the steps can be wrong.
            floors[column] = (1e-7 if expansion.terms > 1 else 1.0) * pde.rms(frame.mean)
        squares += self._step_errors[:, :, None]
        errors = squares @ self._weights
        variances = energies.sum(axis=2) + errors
        # Where u hardly varies, no share of its std is worth the name.
        least = np.maximum(np.maximum(variances[:, 0], 0.0025 * variances[:, 0].max()), floors**2) + 1e-300
        variances = np.maximum(variances, least[:, None])
        scatter = np.sqrt((squares - errors[:, :, None]) ** 2 @ self._weights**2)
        share, at_most = (float(np.sqrt(np.max(e / variances))) for e in (errors, errors + scatter))
        return share, at_most - share, np.max(energies / variances[:, :, None], axis=(0, 1))
