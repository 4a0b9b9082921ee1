"""Pushes the prior through the equation."""

from typing import Literal

from dbfe_fem.errors import InputError, Notice
from dbfe_fem.jobs.common import Job, check_method, check_samples, started
from dbfe_fem.jobs.propagation import LARGE_ERROR, Propagation
from dbfe_fem.problem import Problem
from dbfe_fem.propagation.moments import expansion_moments, probe_coefficients, sampled_moments
from dbfe_fem.propagation.refinement import refine
from dbfe_fem.propagation.solve import Propagator, unconverged_notices
from dbfe_fem.propagation.steps import prior_grid, through_uncertain_switches
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.sobol import sobol_indices
from dbfe_fem.stochastic.unknowns import InputLaw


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
        with job.stopwatch.phase("simulator"):
            simulator = Simulator(job.pde)
            grid = prior_grid(simulator)
        if method == "mc":
            return _monte_carlo(job, simulator, grid, samples or 1000)
        grid = through_uncertain_switches(simulator, grid, [InputLaw(job.pde.unknowns)])
        solution, error, attempts, obstacle = refine(
            Propagator(job.pde, method), simulator, grid, job.rng, job.stopwatch
        )
        expansion = solution.expansion
        job.warnings.extend(
            _accuracy_notices(problem, error, obstacle) + unconverged_notices(solution.unconverged)
        )
        return Propagation(
            method=method,
            moments=expansion_moments(simulator, expansion),
            simulator_runs=simulator.runs,
            error=error,
            expansion=expansion,
            sobol=sobol_indices(job.pde.unknowns, expansion.basis, probe_coefficients(simulator, expansion)),
            attempts=tuple(attempts),
            **job.shared_fields(),
        )


def _monte_carlo(job: Job, simulator: Simulator, grid: TimeGrid, count: int) -> Propagation:
    law = InputLaw(job.pde.unknowns)
    with job.stopwatch.phase("simulator"):
        moments, failed = sampled_moments(simulator, grid, law.values(law.draw(count, job.rng)), count)
    if failed:
        message = (
            f"{len(failed)} of {count} runs failed and were left out, which biases the result. "
            "Narrow the priors."
        )
        job.warnings.append(Notice("failed_runs", message))
    return Propagation(
        method="mc",
        moments=moments,
        simulator_runs=simulator.runs,
        error=float((count - len(failed)) ** -0.5),
        expansion=None,
        sobol={},
        attempts=(),
        **job.shared_fields(),
    )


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
        "Raise solver.tolerance or solver.max_terms, narrow the priors, keep fewer modes, or use --method mc."
    )
    return [Notice("tolerance_missed", message)] if obstacle else []
