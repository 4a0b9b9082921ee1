"""Pushes the prior through the equation."""

from dataclasses import replace
from typing import Literal

import numpy as np

from dbfe_fem.dbfe.moments import expansion_moments, probe_coefficients
from dbfe_fem.dbfe.solve import Propagator, unconverged_notices
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.jobs.common import Job, check_method, check_samples, has_waves, started
from dbfe_fem.jobs.propagation import LARGE_ERROR, Propagation
from dbfe_fem.problem import Problem
from dbfe_fem.progress import stage
from dbfe_fem.propagation.refinement import refine
from dbfe_fem.propagation.tally import GROUPS, Tally
from dbfe_fem.simulator.runner import Runner, check_failures
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.shared_steps import prior_grid, through_uncertain_switches
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.sobol import sobol_indices
from dbfe_fem.stochastic.unknowns import InputLaw

_SPARE_RUNS = 4
"""Times the inverse square of the tolerance: about what Monte Carlo needs."""


def propagate(
    problem: Problem,
    *,
    method: Literal["dbfe", "gpc", "mc"] = "dbfe",
    samples: int | None = None,
    seed: int | None = None,
) -> Propagation:
    """The mean, std and sensitivities of u under the prior. `samples` sizes Monte Carlo (default 1000)."""
    check_method(method, ("dbfe", "gpc", "mc"))
    check_samples(samples)
    if samples is not None and method != "mc":
        raise InputError(
            f"samples sizes a Monte Carlo run, and the method is '{method}'. Choose 'mc', or leave it out."
        )
    with started(problem, seed) as job:
        stage("Choosing time steps", 0.05)
        with job.stopwatch.phase("simulator"):
            runner = Runner(simulator := Simulator(job.pde))
            grid = prior_grid(runner)
        if method == "mc":
            return _monte_carlo(job, runner, grid, samples or 1000)
        if has_waves(job.pdes, wanted=method == "gpc" or problem.solver.asks_for_expansion):
            count = int(
                np.clip(_SPARE_RUNS / problem.solver.tolerance**2, 100, max(100, problem.solver.budget))
            )
            drawn_alone = _monte_carlo(job, runner, grid, count)
            obstacle = "so many modes take a simulator run for each draw" * (
                drawn_alone.error > problem.solver.tolerance
            )
            return replace(
                drawn_alone,
                warnings=(*job.warnings, *_accuracy_notices(problem, drawn_alone.error, obstacle)),
            )
        grid = through_uncertain_switches(simulator, grid, [InputLaw(job.pde.unknowns)])
        found = refine(Propagator(job.pde, method), runner, grid, job.rng, job.stopwatch)
        expansion, drawn = found.solution.expansion, found.drawn
        sobol = sobol_indices(job.pde.unknowns, expansion.basis, probe_coefficients(simulator, expansion))
        if drawn:
            moments, sobol, error = drawn.moments, drawn.sobol or sobol, drawn.error
            notices = _failure_notices(drawn.failed)
        else:
            moments, error = expansion_moments(simulator, expansion), found.error
            notices = unconverged_notices(found.solution.unconverged)
        job.warnings.extend(_accuracy_notices(problem, error, found.obstacle) + notices)
        return Propagation(
            method=method,
            moments=moments,
            simulator_runs=simulator.runs,
            error=error,
            expansion=expansion,
            sobol=sobol,
            attempts=found.attempts,
            stand_in=drawn.stand_in if drawn else "expansion",
            draws=drawn.count if drawn else 0,
            expansion_error=found.error,
            **job.shared_fields(),
        )


def _monte_carlo(job: Job, runner: Runner, grid: TimeGrid, count: int) -> Propagation:
    law, simulator = InputLaw(job.pde.unknowns), runner.simulator
    tally, draws = Tally(job.pde, simulator.frames(grid), GROUPS), law.values(law.draw(count, job.rng))
    stage("Running the simulator", 1.0, is_counted=True)
    with job.stopwatch.phase("simulator"):
        tally.add(runner.trajectories(draws, count, grid, tally.times))
    job.warnings.extend(_failure_notices(1 - tally.count / count))
    return Propagation(
        method="mc",
        moments=tally.moments(),
        simulator_runs=simulator.runs,
        error=tally.error(simulator.output_times),
        expansion=None,
        sobol={},
        attempts=(),
        stand_in="simulator",
        draws=count,
        **job.shared_fields(),
    )


def _failure_notices(failed: float) -> list[Notice]:
    check_failures(failed, "the prior")
    message = (
        f"Runs failed in {100 * failed:.2g}% of the prior and were left out, which biases the result. "
        "Narrow the priors."
    )
    return [Notice("failed_runs", message)] if failed > 1e-9 else []


def _accuracy_notices(problem: Problem, error: float, obstacle: str | None) -> list[Notice]:
    settings = problem.solver
    if fixed := [f"solver.{key}" for key in ("rank", "order") if getattr(settings, key) is not None]:
        message = (
            f"The expansion is off by {error:.0%} of the std. "
            f"Raise {' and '.join(fixed)}, or let the tolerance choose."
        )
        return [Notice("large_error", message)] if error > max(LARGE_ERROR, settings.tolerance) else []
    message = (
        f"The error is {error:.3g} of the std, above solver.tolerance = {settings.tolerance:g}: {obstacle}. "
        "Raise solver.tolerance, solver.max_terms or solver.budget, narrow the priors, or keep fewer modes."
    )
    return [Notice("tolerance_missed", message)] if obstacle else []
