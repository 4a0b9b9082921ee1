"""Propagation to a tolerance: solve, measure the error with the simulator, refine, and solve again."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dbfe_fem import limits
from dbfe_fem.errors import ConvergenceError, log
from dbfe_fem.parallel import on_root
from dbfe_fem.progress import Stopwatch
from dbfe_fem.propagation.gauge import ErrorGauge
from dbfe_fem.propagation.solve import Propagator, Solution
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.adaptivity import Spectrum
from dbfe_fem.stochastic.plans import first_plan, refined, retreated
from dbfe_fem.stochastic.unknowns import InputLaw

_MOST_SOLVES = 10


@dataclass(frozen=True)
class Attempt:
    terms: int
    rank: int
    error: float


def _gauge_runs(simulator: Simulator, grid: TimeGrid) -> int:
    """More runs where they are cheap. A step's overhead is that of some 3,000 unknowns."""
    return int(np.clip(8e6 / (len(grid.times) * (simulator.pde.space.global_size + 3000)), 40, 120))


def refine(
    propagator: Propagator,
    simulator: Simulator,
    grid: TimeGrid,
    rng: np.random.Generator,
    stopwatch: Stopwatch,
) -> tuple[Solution, float, list[Attempt], str | None]:
    """The best solution, its error, all attempts, and what stopped them short of the tolerance."""
    pde, settings = simulator.pde, simulator.pde.problem.solver
    law, wanted, times = InputLaw(pde.unknowns), settings.tolerance, simulator.frames(grid)
    is_fixed = settings.order is not None
    with stopwatch.phase("simulator"):
        gauge = ErrorGauge(simulator, law, grid, 8 if is_fixed else _gauge_runs(simulator, grid), rng)
    plan = first_plan(law, wanted / 5 if is_fixed and settings.rank else wanted / 2, settings)
    attempts: list[Attempt] = []
    best, spectrum, obstacle = None, None, "the error stopped falling"
    for _ in range(_MOST_SOLVES):
        basis = plan.basis
        try:
            with stopwatch.phase("expansion"):
                solution = propagator.solve(plan, grid, times)
        except (ConvergenceError, MemoryError) as failure:
            if best is None and (lower := retreated(plan, settings)):
                plan = lower
                continue
            if best is None:
                raise
            obstacle = f"with {len(basis)} terms, {failure}"
            break
        expansion = solution.expansion
        error, doubt, energies = gauge.measure(expansion)
        attempts.append(Attempt(len(basis), expansion.rank, error))
        log.info("%d terms, rank %d: error %.3g of the std", len(basis), expansion.rank, error)
        if best is None or error <= max(best[1], wanted):
            best = solution, error
        spectrum = Spectrum(basis, energies, spectrum)
        # A few runs seldom meet the tails, where the terms left out are largest.
        missing = 0.0 if is_fixed else on_root(pde.comm, spectrum.missing)
        if is_fixed or (error + doubt <= wanted and missing <= wanted):
            break
        if len(attempts) > 3 and error > 0.8 * attempts[-3].error:
            break
        is_full = len(basis) >= settings.max_terms
        if is_full and (missing > wanted or len(attempts) > 1):
            obstacle = f"the basis reached solver.max_terms = {settings.max_terms}"
            break
        plan = on_root(pde.comm, partial(refined, plan, spectrum, error, wanted, settings, doubt))
        if plan.basis.is_within(basis) and missing > wanted:
            obstacle = f"the basis reached order {limits.ORDER}, so u is not smooth in the unknowns"
            break
    assert best is not None
    return *best, attempts, obstacle if best[1] > wanted else None
