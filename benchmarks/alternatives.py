"""What else a user might pick, all driving our simulator. Times are in-process, without imports.

The error is the largest distance of a mean or a std from the reference's, in reference stds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from unittest.mock import patch

import emcee
import numpy as np
from scipy.optimize import least_squares

import dbfe_fem
from benchmarks import cases
from benchmarks.pages import IMAGES, Figures, table
from dbfe_fem.arrays import Array
from dbfe_fem.forward.experiment import Forward
from dbfe_fem.progress import Stopwatch
from dbfe_fem.sampling.metropolis import sample
from dbfe_fem.sampling.mixture import Mixture
from dbfe_fem.sampling.tempering import temper
from dbfe_fem.simulator.runner import TIME_SHARE, Runner
from dbfe_fem.simulator.step_control import Accuracy, choose_grid
from dbfe_fem.stochastic.basis import ChaosBasis
from dbfe_fem.stochastic.unknowns import InputLaw
from dbfe_fem.surrogate.expansions import Responses, Surrogate

# Of the sharp case: importance sampling with 2,500 solves of an independent code (scikit-fem), of effective
# size 2,339.
REFERENCE_MEAN = np.array([0.2003104, -0.2006116, 0.1457883, 0.2021466, 0.08571322, 0.1425363])
REFERENCE_STD = np.array([0.001366346, 0.00140875, 0.4512398, 0.4581435, 0.4559773, 0.4596274])
_DIFFERENCE = 1e-3
_OURS, _DIRECT, _ALONE = "DBFE", "`--method direct`", "`--method direct`, one run at a time"


@dataclass(frozen=True, eq=False)
class Entry:
    """Normal `scores` (draws, d), and what they cost."""

    scores: Array
    runs: int
    seconds: float


class Contest:
    """Each entrant returns its scores, and the simulator runs that it spent."""

    def __init__(self, case: Path) -> None:
        self.problem, self.rng = dbfe_fem.load(case), np.random.default_rng(1)
        # The first calibration pays for imports and compiled forms.
        self.ours = dbfe_fem.calibrate(self.problem, seed=2)
        self.posterior, self.model = self.ours.posterior, self.ours.model

    def quantities(self, scores: Array) -> Array:
        """The parameters, and the field at the probes."""
        values, modes = self.posterior.values(scores), self.model.coefficients.modes
        fields = (values[name] @ self.model.probe_list.nodal(at_nodes).T for name, at_nodes in modes.items())
        return np.column_stack([*(values[name] for name in self.problem.parameters), *fields])

    def _forward(self) -> Forward:
        forward, accuracy = (
            Forward(self.model, Stopwatch()),
            Accuracy(TIME_SHARE * self.problem.solver.tolerance),
        )
        forward.grid = choose_grid(forward.runner, [self.model.unknowns.median()], accuracy)
        return forward

    def dbfe(self, method: str = "dbfe") -> tuple[Array, int]:
        result = dbfe_fem.calibrate(self.problem, method=method, seed=1)
        return result.outcome.chains.flat, result.simulator_runs

    def direct(self) -> tuple[Array, int]:
        return self.dbfe("direct")

    def direct_alone(self) -> tuple[Array, int]:
        with patch.object(Runner, "suits_block", return_value=False):
            return self.direct()

    def laplace(self) -> tuple[Array, int]:
        forward, dimension = self._forward(), self.posterior.dimension

        def residuals(scores: Array) -> Array:
            white = self.posterior.residuals(scores, forward.simulate(scores).readings, scores[0])
            return np.hstack([white, scores])

        def jacobian(point: Array) -> Array:
            found = residuals(point + _DIFFERENCE * np.eye(1 + dimension, dimension, -1))
            return (found[1:] - found[0]).T / _DIFFERENCE

        fit = least_squares(lambda point: residuals(point[None])[0], np.zeros(dimension), jacobian, ftol=1e-4)
        draws = self.rng.multivariate_normal(fit.x, np.linalg.inv(fit.jac.T @ fit.jac), 20_000)
        return draws, forward.simulator.runs

    def regression(self) -> tuple[Array, int]:
        """Least squares on chaospy's Hermite polynomials of order 3, with two prior runs a term."""
        law = InputLaw(self.model.unknowns)
        basis = ChaosBasis.total_degree(law.germs, 3)
        nodes = law.draw(2 * len(basis), self.rng)
        coefficients = np.linalg.lstsq(basis(nodes), self._forward().simulate(nodes).readings)[0]
        density = self.posterior.density(
            lambda scores: Responses(basis(scores) @ coefficients, scores[:, :0])
        )
        chains = sample(density, temper(density, Mixture.standard(nodes.shape[1]), self.rng), self.rng)
        return chains.flat, len(nodes)

    def emcee(self) -> Entry:
        """It walks on our verified expansion, and its runs are priced at a batch of the simulator's.

        It starts in the posterior for free, and is charged for an ESS of 1,000 with no burn-in.
        """
        density = self.posterior.density(Surrogate(self.ours.at_readings))
        start, forward = self.ours.outcome.chains.draws[:, -1], self._forward()
        sampler = emcee.EnsembleSampler(*start.shape, density, vectorize=True)
        sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(1).get_state()), 8000)
        runs, half = int(1000 * sampler.get_autocorr_time().max()), start[: len(start) // 2]
        a_run = _timed(lambda: (forward.simulate(half).readings, 0)).seconds / len(half)
        return Entry(sampler.get_chain(flat=True)[:runs], runs, runs * a_run)


def _timed(entrant: Callable[[], tuple[Array, int]]) -> Entry:
    start = perf_counter()
    return Entry(*entrant(), perf_counter() - start)


def _errors(contest: Contest, entries: dict[str, Entry], mean: Array, std: Array) -> dict[str, float]:
    found = {name: contest.quantities(entry.scores) for name, entry in entries.items()}
    return {
        name: float(np.max(np.abs([q.mean(axis=0) - mean, q.std(axis=0) - std]) / std))
        for name, q in found.items()
    }


def alternatives(folder: Path) -> Figures:
    chosen = {
        "sharp": cases.sharp(folder / "sharp"),
        "pumping": cases.pumping(folder / "pumping"),
        "sharp, finer": cases.sharp(folder / "finer", 160),
    }
    rows, figures, ratios = [], {}, []
    for name, case in chosen.items():
        contest = Contest(case)
        entrants = {_OURS: contest.dbfe, "Gauss-Newton and Laplace": contest.laplace, _DIRECT: contest.direct}
        if name == "sharp":
            entrants |= {
                _ALONE: contest.direct_alone,
                "regression on polynomials of order 3": contest.regression,
            }
        entries = {method: _timed(entrant) for method, entrant in entrants.items()}
        if name == "sharp":
            entries["emcee (time projected)"] = contest.emcee()
            errors = _errors(contest, entries, REFERENCE_MEAN, REFERENCE_STD)
            _plot(entries, errors, IMAGES / "cost-against-error.png")
            figures["alone ratio"] = f"{entries[_ALONE].seconds / entries[_OURS].seconds:.0f}"
        else:
            exact = contest.quantities(entries[_DIRECT].scores)
            errors = _errors(contest, entries, exact.mean(axis=0), exact.std(axis=0))
        label = f"{name}, {contest.model.space.global_size:,} nodes"
        for method, entry in entries.items():
            costs = [
                f"{entry.runs:,}",
                f"{entry.seconds:,.1f}",
                f"{entry.seconds / entries[_OURS].seconds:,.1f}",
            ]
            rows.append(
                [
                    label * (method == _OURS),
                    method,
                    *costs,
                    f"{errors[method]:.2f}" if errors[method] else "reference",
                ]
            )
        ratios.append(entries[_DIRECT].seconds / entries[_OURS].seconds)
    return figures | {
        "alternatives": table("case | method | simulator runs | seconds | against DBFE | error", rows),
        "direct ratio": f"{min(ratios):.1f} to {max(ratios):.1f}",
    }


def _plot(entries: dict[str, Entry], errors: dict[str, float], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for (name, entry), marker in zip(entries.items(), "*s^Dvo", strict=True):
        axes.loglog(
            entry.seconds,
            errors[name],
            marker,
            markersize=14 if marker == "*" else 9,
            label=name.replace("`", ""),
        )
    axes.set(xlabel="seconds", ylabel="error, in posterior standard deviations")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)
