"""Measures a stand-in's error with simulator runs that it was not built from."""

from collections.abc import Iterable

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.dbfe.expansion import Expansion
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.low_rank import leading_eigenvectors
from dbfe_fem.parallel import total
from dbfe_fem.simulator.ensemble import Ensemble
from dbfe_fem.simulator.runner import Runner, check_failures
from dbfe_fem.simulator.scheme import RICHARDSON
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.unknowns import InputLaw, select, stratified_normals, widened

_SPANNED, _UNSPANNED = 0.75, 6


def gauge_width(dimension: int) -> float:
    """Against the prior's. In many variables, wider draws would weigh next to nothing."""
    return 1 + 1.1 / max(1, dimension) ** 0.7


def mean_squares(pde: Discretisation, fields: Array, at_probes: Array | None = None) -> Array:
    """Of fields (size, times): over the mesh, and at the probes, (times, 2)."""
    at_probes = pde.probes.read(fields) if at_probes is None else at_probes
    over_mesh = total(pde.comm, pde.node_weights @ fields[: pde.space.owned] ** 2)
    return np.column_stack([over_mesh, np.sum(at_probes**2, axis=0) / max(1, pde.probes.count)])


def _floored(variances: Array, means: Array) -> Array:
    """Where u hardly varies, no share of its std is worth the name."""
    least = np.maximum(np.maximum(variances[:, 0], 0.0025 * variances[:, 0].max()), 1e-14 * means[:, 0])
    return np.maximum(variances, least[:, None] + 1e-300)


def worst_share(errors: Array, variances: Array, means: Array) -> float:
    """The largest error as a share of the std. All three are `mean_squares`."""
    return float(np.sqrt(np.max(errors / _floored(variances, means))))


class ErrorGauge:
    """A Latin hypercube wider than the prior, weighted back, since polynomials err most in the tails.

    Where the steps were chosen for the user, a few runs are repeated with halved ones, and that
    error counts too. An error is the worst over the output times, over the mesh or at the probes.
    """

    def __init__(
        self, runner: Runner, law: InputLaw, grid: TimeGrid, count: int, rng: np.random.Generator
    ) -> None:
        self.runner, self.pde, self.grid, dimension = runner, runner.pde, grid, len(law.germs)
        self.times = runner.simulator.output_times
        count, width = count if dimension else 1, gauge_width(dimension)
        normals, weights = widened(stratified_normals(count, dimension, rng), width)
        xi = law.from_normal(normals)
        self._values = law.values(xi)
        runs = self._fields(np.arange(count), grid)
        self._rows, self._runs = np.array(list(runs), dtype=int), list(runs.values())
        check_failures(1 - weights[self._rows].sum() / weights.sum(), "the prior")
        self._xi, self._weights = xi[self._rows], weights[self._rows] / weights[self._rows].sum()
        repeated = self._rows[np.argsort(-self._weights)[: 0 if self.pde.problem.step else 20 : 5]]
        finer = self._fields(repeated, grid.halved())
        squares = [mean_squares(self.pde, RICHARDSON * (u - runs[row])) for row, u in finer.items()]
        self._step_errors = np.mean(squares, axis=0) if squares else np.zeros((len(self.times), 2))

    def _fields(self, rows: Array, grid: TimeGrid, reduced: Ensemble | None = None) -> dict[int, Array]:
        return self.runner.fields(select(self._values, rows), rows, grid, reduced)

    def _errors(self, approximations: Iterable[Array]) -> tuple[Array, Array]:
        """Their `mean_squares`, and the standard errors of those."""
        pairs = zip(self._runs, approximations, strict=True)
        squares = np.stack([mean_squares(self.pde, run - u) + self._step_errors for run, u in pairs], axis=2)
        errors = squares @ self._weights
        return errors, np.sqrt((squares - errors[:, :, None]) ** 2 @ self._weights**2)

    def measure(self, expansion: Expansion) -> tuple[float, float, Array]:
        """The error, its standard error, and the energy (terms,) of each chaos term in the same units."""
        pde, frames = self.pde, [expansion.frame(time) for time in self.times]
        errors, scatter = self._errors(
            np.column_stack([f.mean + f.modes @ (f.coefficients @ terms) for f in frames])
            for terms in expansion.basis(self._xi)
        )
        energies = np.empty((len(frames), 2, expansion.terms))
        for energy, frame in zip(energies, frames, strict=True):
            energy[0] = np.sum(frame.coefficients * (pde.gram(frame.modes) @ frame.coefficients), axis=0)
            at_probes = pde.probes.read(frame.modes) @ frame.coefficients
            energy[1] = np.sum(at_probes**2, axis=0) / max(1, pde.probes.count)
        means = mean_squares(pde, np.column_stack([frame.mean for frame in frames]))
        # With no unknowns there is no std, and only the steps can be wrong.
        variances = energies.sum(axis=2) + errors + means[:, :1] * (expansion.terms == 1)
        share, at_most = (worst_share(e, variances, means) for e in (errors, errors + scatter))
        return share, at_most - share, np.max(energies / _floored(variances, means)[:, :, None], axis=(0, 1))

    def fields_needed(self, tolerance: float) -> int:
        """A guess at how many fields span all runs to that share of how they differ."""
        at_end = np.column_stack([run[:, -1] for run in self._runs])
        gram = self.pde.gram(at_end - at_end.mean(axis=1, keepdims=True))
        rank = self.pde.comm.bcast(leading_eigenvectors(gram, tolerance * np.trace(gram) ** 0.5).shape[1])
        # Earlier times add a few. Runs that span little of each other show only that many more are needed.
        return 10 + (rank if rank < _SPANNED * len(gram) else _UNSPANNED * rank)

    def measure_reduced(self, reduced: Ensemble | None) -> float:
        """The error of a reduced ensemble; or with None, of the steps alone."""
        mean = sum(weight * run for weight, run in zip(self._weights, self._runs, strict=True))
        ours = (
            self._fields(self._rows, self.grid, reduced)
            if reduced
            else dict(zip(self._rows, self._runs, strict=True))
        )
        errors = self._errors(ours.get(row, mean) for row in self._rows)[0]
        return worst_share(errors, self._errors([mean] * len(self._runs))[0], mean_squares(self.pde, mean))
