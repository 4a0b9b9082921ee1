"""Measures what one case costs, in seconds and in plain runs."""

from dataclasses import dataclass
from pathlib import Path
from statistics import median
from time import perf_counter

import numpy as np
from numpy.typing import NDArray

import dbfe_fem
from benchmarks.real_size.case import Case
from benchmarks.real_size.fit import gauss_newton
from benchmarks.timing import Process, dbfe
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.forward.experiment import Forward, StandIn
from dbfe_fem.progress import Stopwatch
from dbfe_fem.simulator.pilot import piloted
from dbfe_fem.simulator.runner import TIME_SHARE
from dbfe_fem.simulator.step_control import Accuracy, choose_grid
from dbfe_fem.stochastic.unknowns import select

BLOCK = 24
"""So many posterior draws are run together."""


@dataclass(frozen=True)
class Costs:
    """What a case costs. `plain_seconds` is the median plain run, and each `..._runs` is in plain runs.

    `distance` is how far the posterior's moments are from the fit's, in the fit's stds.
    """

    plain_seconds: float
    simulate_runs: float
    alone_runs: float
    block_runs: float
    calibration: Process
    calibrate_runs: float
    fit_runs: float
    distance: float


class Yardstick:
    """Times a plain run between one piece of work and the next, since the machine's speed drifts."""

    def __init__(self, case: Case) -> None:
        self._case = case
        self.timings = [self._plain_run()]

    def around_last_work(self) -> float:
        """Times another plain run, and returns the mean seconds of it and the one before."""
        self.timings.append(self._plain_run())
        return (self.timings[-2] + self.timings[-1]) / 2

    def _plain_run(self) -> float:
        start = perf_counter()
        self._case.plain(self._case.truth)
        return perf_counter() - start


def seconds_a_run(path: Path, draws: dict[str, NDArray]) -> tuple[float, float]:
    """The seconds of a run on steps already chosen: alone, and as one of the `BLOCK` draws together.

    The block starts from a stand-in, as the checking runs of a calibration do. Making that is not timed.
    """
    forward = Forward(piloted(Discretisation(dbfe_fem.load(path))), Stopwatch())
    accuracy = Accuracy(TIME_SHARE * forward.pde.problem.solver.tolerance)
    # The lone run is at another draw than the steps' own, so that it inherits no factorisation.
    forward.grid = choose_grid(forward.runner, [select(draws, BLOCK - 1)], accuracy)
    scores = forward.pde.unknowns.to_scores(draws)
    others = np.random.default_rng(0).multivariate_normal(scores.mean(axis=0), np.cov(scores.T), 500)
    stand_in = forward.fit_stand_in(others, 4, 1, 3000, is_near=True, former=StandIn(forward))
    seconds = []
    for count, guide in ((1, None), (BLOCK, stand_in)):
        start = perf_counter()
        responses = forward.simulate(scores[:count], guide).readings
        seconds.append((perf_counter() - start) / count)
        if not np.isfinite(responses).all():
            raise RuntimeError(f"{path}: a run at a posterior draw failed")
    return seconds[0], seconds[1]


def measure(case: Case) -> Costs:
    yardstick = Yardstick(case)
    start = perf_counter()
    fit = gauss_newton(case.plain, case.priors, case.readings, case.noise)
    fit_seconds = perf_counter() - start
    fit_runs = fit_seconds / yardstick.around_last_work()

    # This comes before the whole processes, which then find the forms compiled.
    alone, in_block = seconds_a_run(case.path, fit.draws(BLOCK, np.random.default_rng(1)))
    plain_seconds = yardstick.around_last_work()

    simulation = dbfe("simulate", case.path, *(f"--set={name}={value}" for name, value in case.truth.items()))
    simulate_runs = simulation.seconds / yardstick.around_last_work()

    calibration = dbfe("calibrate", case.path)
    calibrate_runs = calibration.seconds / yardstick.around_last_work()
    return Costs(
        plain_seconds=median(yardstick.timings),
        simulate_runs=simulate_runs,
        alone_runs=alone / plain_seconds,
        block_runs=in_block / plain_seconds,
        calibration=calibration,
        calibrate_runs=calibrate_runs,
        fit_runs=fit_runs,
        distance=fit.distance(calibration.summary["parameters"]),
    )
