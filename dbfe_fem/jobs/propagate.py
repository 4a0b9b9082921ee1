"""Pushes the prior through the equation."""

from dataclasses import replace
from typing import Literal

from dbfe_fem.dbfe.moments import expansion_moments, probe_coefficients
from dbfe_fem.dbfe.solve import Propagator, unconverged_notices
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.jobs.common import Job, check_method, check_samples, has_waves, started
from dbfe_fem.jobs.propagation import LARGE_ERROR, Propagation
from dbfe_fem.problem import Problem
from dbfe_fem.progress import stage
from dbfe_fem.propagation.draws import DrawByDraw, Drawn
from dbfe_fem.propagation.gauge import ErrorGauge
from dbfe_fem.propagation.refinement import refine
from dbfe_fem.propagation.tally import GROUPS, Tally
from dbfe_fem.simulator.runner import Runner, check_failures
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.shared_steps import prior_grid, through_uncertain_switches
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.sobol import sobol_indices
from dbfe_fem.stochastic.unknowns import InputLaw

_GAUGE_RUNS = 40
"""So many simulator runs measure a reduced model's error where no expansion is made."""


def propagate(
    problem: Problem,
    *,
    method: Literal["dbfe", "gpc", "mc"] = "dbfe",
    samples: int | None = None,
    seed: int | None = None,
) -> Propagation:
    """Find the mean, the std and the sensitivities of u under the prior.

    Args:
        problem: What to propagate.
        method: "dbfe", or one of the paper's baselines: "gpc" is full Galerkin, and "mc" is Monte Carlo.
        samples: The number of Monte Carlo draws. By default it is 1,000.
        seed: Repeats a run. By default one is drawn, and recorded.

    Returns:
        The moments with their measured error, and the expansion if one was made.
    """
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
            return _without_expansion(job, runner, grid)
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


def _without_expansion(job: Job, runner: Runner, grid: TimeGrid) -> Propagation:
    """Propagate by quasi-Monte Carlo draws, since the modes are too many for any expansion."""
    problem = job.pde.problem
    with job.stopwatch.phase("simulator"):
        gauge = ErrorGauge(runner, InputLaw(job.pde.unknowns), grid, _GAUGE_RUNS, job.rng)
    draws = DrawByDraw(gauge, job.rng, job.stopwatch)
    draws.needs_indices = False
    if drawn := draws.sample():
        job.warnings.extend(_failure_notices(drawn.failed))
        found = _of_draws(job, runner, drawn)
    else:
        found = _monte_carlo(job, runner, grid, max(100, problem.solver.budget))
    obstacle = "more draws would overrun solver.budget" if found.error > problem.solver.tolerance else None
    return replace(found, warnings=(*job.warnings, *_accuracy_notices(problem, found.error, obstacle)))


def _monte_carlo(job: Job, runner: Runner, grid: TimeGrid, count: int) -> Propagation:
    law, simulator = InputLaw(job.pde.unknowns), runner.simulator
    tally, draws = Tally(job.pde, simulator.frames(grid), GROUPS), law.values(law.draw(count, job.rng))
    stage("Running the simulator", 1.0, is_counted=True)
    with job.stopwatch.phase("simulator"):
        tally.add(runner.trajectories(draws, count, grid, tally.times))
    job.warnings.extend(_failure_notices(1 - tally.count / count))
    error = tally.error(simulator.output_times)
    return _of_draws(job, runner, Drawn(tally.moments(), None, error, "simulator", count, 0.0))


def _of_draws(job: Job, runner: Runner, drawn: Drawn) -> Propagation:
    return Propagation(
        method="mc",
        moments=drawn.moments,
        simulator_runs=runner.simulator.runs,
        error=drawn.error,
        expansion=None,
        sobol={},
        attempts=(),
        stand_in=drawn.stand_in,
        draws=drawn.count,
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
