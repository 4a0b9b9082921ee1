"""What else a user might pick, on the sharp posterior, all driving our simulator.

Times are in-process, without imports. The error is the largest, over the source's position and the field
at the probes, of a mean's or a std's distance from the reference, in reference stds.
"""

from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import emcee
import numpy as np
from scipy.optimize import least_squares

import dbfe_fem
from benchmarks import cases
from dbfe_fem.arrays import Array
from dbfe_fem.jobs.calibration import Calibration
from dbfe_fem.jobs.forward import Forward
from dbfe_fem.progress import Stopwatch
from dbfe_fem.sampling.metropolis import sample
from dbfe_fem.sampling.mixture import Mixture
from dbfe_fem.sampling.tempering import temper
from dbfe_fem.stochastic.basis import ChaosBasis
from dbfe_fem.stochastic.unknowns import InputLaw
from dbfe_fem.surrogate.expansions import Responses, Surrogate

# Importance sampling with 2,500 solves of an independent code (scikit-fem), of effective size 2,339.
REFERENCE_MEAN = np.array([0.2003104, -0.2006116, 0.1457883, 0.2021466, 0.08571322, 0.1425363])
REFERENCE_STD = np.array([0.001366346, 0.00140875, 0.4512398, 0.4581435, 0.4559773, 0.4596274])


class Contest:
    """Each entrant returns normal scores (draws, 8), and the simulator runs that it spent."""

    def __init__(self, ours: Calibration) -> None:
        self.ours, self.posterior, self.model = ours, ours.posterior, ours.model
        self.forward, self.rng = Forward(ours.model, Stopwatch()), np.random.default_rng(1)
        self.law = InputLaw(self.model.unknowns)
        self.forward.fit_steps([self.law], None)

    def error(self, scores: Array) -> float:
        values = self.posterior.values(scores)
        field = values["g"] @ self.model.probes.read(self.model.coefficients.modes["g"]).T
        draws = np.column_stack([values["zx"], values["zy"], field])
        off = np.abs([draws.mean(axis=0) - REFERENCE_MEAN, draws.std(axis=0) - REFERENCE_STD])
        return float(np.max(off / REFERENCE_STD))

    def laplace(self) -> tuple[Array, int]:
        likelihood, before = self.posterior.likelihood, self.forward.simulator.runs

        def residuals(scores: Array) -> Array:
            return np.append(
                likelihood.whiten(self.forward.simulate(scores[None]).readings - likelihood.observed, {}),
                scores,
            )

        fit = least_squares(residuals, np.zeros(self.posterior.dimension), ftol=1e-4)
        draws = self.rng.multivariate_normal(fit.x, np.linalg.inv(fit.jac.T @ fit.jac), 20_000)
        return draws, self.forward.simulator.runs - before

    def regression(self) -> tuple[Array, int]:
        """Least squares on chaospy's Hermite polynomials of order 3, with two prior runs a term."""
        basis = ChaosBasis.total_degree(self.law.germs, 3)
        nodes = self.law.draw(2 * len(basis), self.rng)
        coefficients = np.linalg.lstsq(basis(nodes), self.forward.simulate(nodes).readings)[0]
        density = self.posterior.density(
            lambda scores: Responses(basis(scores) @ coefficients, scores[:, :0])
        )
        chains = sample(density, temper(density, Mixture.standard(nodes.shape[1]), self.rng), self.rng)
        return chains.draws.reshape(-1, nodes.shape[1]), len(nodes)

    def emcee(self) -> tuple[Array, int]:
        """Hours on the simulator, so it walks on our verified expansion, and its runs are counted.

        It starts in the posterior for free, and is charged for an ESS of 1,000 with no burn-in.
        """
        density, start = (
            self.posterior.density(Surrogate(list(self.ours.outcome.stored.values()))),
            self.ours.outcome.chains.draws[:, -1],
        )
        sampler = emcee.EnsembleSampler(*start.shape, density, vectorize=True)
        sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(1).get_state()), 8000)
        runs = int(1000 * sampler.get_autocorr_time().max())
        return sampler.get_chain(flat=True)[:runs], runs


def _scores(result: Calibration) -> tuple[Array, int]:
    return result.outcome.chains.draws.reshape(-1, result.posterior.dimension), result.simulator_runs


def alternatives(folder: Path) -> dict[str, Any]:
    problem = dbfe_fem.load(cases.sharp(folder))
    contest = Contest(dbfe_fem.calibrate(problem, seed=2))
    entrants: dict[str, Callable[[], tuple[Array, int]]] = {
        "DBFE": lambda: _scores(dbfe_fem.calibrate(problem, seed=1)),
        "Gauss-Newton and Laplace": contest.laplace,
        "order-3 regression": contest.regression,
        "direct Metropolis-Hastings": lambda: _scores(dbfe_fem.calibrate(problem, method="direct", seed=1)),
        "emcee (projected)": contest.emcee,
    }
    rows = {}
    for name, entrant in entrants.items():
        start = perf_counter()
        scores, runs = entrant()
        rows[name] = {"runs": runs, "seconds": perf_counter() - start, "error": contest.error(scores)}
    a_run = contest.forward.stopwatch.seconds["simulator"] / contest.forward.simulator.runs
    rows["emcee (projected)"]["seconds"] = rows["emcee (projected)"]["runs"] * a_run
    plot(rows, folder.parent / "cost-against-error.png")
    return rows


def plot(rows: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for (name, row), marker in zip(rows.items(), "*sv^o", strict=True):
        axes.loglog(row["seconds"], row["error"], marker, markersize=14 if marker == "*" else 9, label=name)
    axes.set(xlabel="seconds", ylabel="error, in posterior standard deviations")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)
