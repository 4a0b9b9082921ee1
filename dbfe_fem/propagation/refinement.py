"""Propagation to a tolerance: solve, measure the error with the simulator, refine, and solve again.

Galerkin's method gives way to projection, and that to draws, as soon as they would be done sooner.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from dbfe_fem import limits
from dbfe_fem.dbfe.solve import Propagator, Solution
from dbfe_fem.errors import ConvergenceError, log
from dbfe_fem.parallel import on_root
from dbfe_fem.progress import Stopwatch, stage
from dbfe_fem.propagation.draws import DrawByDraw, Drawn
from dbfe_fem.propagation.gauge import ErrorGauge
from dbfe_fem.reduced.projection import project
from dbfe_fem.simulator.meter import Meter, OverrunError
from dbfe_fem.simulator.runner import Runner
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.adaptivity import Spectrum
from dbfe_fem.stochastic.plans import Plan, first_plan, refined, retreated
from dbfe_fem.stochastic.rules import joint_size
from dbfe_fem.stochastic.unknowns import InputLaw

_MOST_SOLVES = 10
_FIT_FOR_INDICES = 0.1
"""An expansion with this error misses 1% of the variance, and gives better Sobol indices than draws do."""
_OVERRUN = 1.5
"""What a solve that was stopped is taken to cost, as a multiple of its budget."""
_PATIENCE, _GRACE_SECONDS = 2.0, 3.0
"""Galerkin's method may cost so many times the other routes' hopeful guesses, and some nominal seconds."""


@dataclass(frozen=True)
class Attempt:
    terms: int
    rank: int
    error: float


@dataclass(frozen=True, eq=False)
class Refined:
    """The best `solution`, and its `error`. An `obstacle` stopped it short of the tolerance.

    Where draws did better, they are in `drawn`.
    """

    solution: Solution
    error: float
    attempts: tuple[Attempt, ...]
    obstacle: str | None
    drawn: Drawn | None


def _gauge_runs(runner: Runner, grid: TimeGrid) -> int:
    """More runs where they are cheap. A stage's overhead is that of some 3,000 nodes."""
    return int(np.clip(16e6 / (len(grid.stage_times) * (runner.pde.space.global_size + 3000)), 40, 120))


def refine(
    propagator: Propagator, runner: Runner, grid: TimeGrid, rng: np.random.Generator, stopwatch: Stopwatch
) -> Refined:
    pde, settings = runner.pde, runner.pde.problem.solver
    law, wanted, is_fixed = InputLaw(pde.unknowns), settings.tolerance, settings.order is not None
    stage("Runs to measure the error by", 0.15, is_counted=True)
    with stopwatch.phase("simulator"):
        gauge = ErrorGauge(runner, law, grid, 8 if is_fixed else _gauge_runs(runner, grid), rng)
    is_free = propagator.method == "dbfe" and not settings.asks_for_expansion and len(pde.unknowns)
    routes = _Routes(propagator, gauge, DrawByDraw(gauge, rng, stopwatch) if is_free else None)
    plan = first_plan(law, wanted / 5 if is_fixed and settings.rank else wanted / 2, settings)
    attempts: list[Attempt] = []
    best, spectrum, obstacle = None, None, "the error stopped falling"
    for number in range(_MOST_SOLVES):
        basis = plan.basis
        stage(
            f"Expanding in {len(basis):,} terms",
            1.0 if is_fixed else 1 - 0.7 ** (2 + number),
            is_counted=True,
        )
        try:
            with stopwatch.phase("expansion"):
                solution = routes.solve(plan, is_first=best is None)
        except (ConvergenceError, OverrunError, MemoryError) as failure:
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
        if routes.draws:
            routes.draws.needs_indices = best[1] > _FIT_FOR_INDICES
        spectrum = Spectrum(basis, energies, spectrum)
        # A few runs seldom meet the tails, where the terms left out are largest.
        missing = 0.0 if is_fixed else on_root(pde.comm, spectrum.missing)
        if is_fixed or (error + doubt <= wanted and missing <= wanted):
            return Refined(*best, tuple(attempts), None, None)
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
    drawn = routes.draws.sample() if routes.draws else None
    if drawn and drawn.error <= max(best[1], wanted):
        return Refined(
            *best,
            tuple(attempts),
            "more draws would overrun solver.budget" if drawn.error > wanted else None,
            drawn,
        )
    return Refined(*best, tuple(attempts), obstacle if best[1] > wanted else None, None)


class _Routes:
    """Solves each plan in the cheaper way, unless the `draws` would be done sooner."""

    def __init__(self, propagator: Propagator, gauge: ErrorGauge, draws: DrawByDraw | None) -> None:
        self._propagator, self._runner, self._grid, self.draws = propagator, gauge.runner, gauge.grid, draws
        self._a_term = 0.0

    def solve(self, plan: Plan, *, is_first: bool) -> Solution:
        """The first never gives way to draws, since there must be an expansion to store."""
        if (draws := self.draws) is None:
            return self._by_galerkin(plan, np.inf)
        # Until the stand-in is made, its costs are guesses, so Galerkin's method gets a second hearing.
        for _ in range(2):
            by_draws = np.inf if is_first else draws.cost(draws.evaluations)
            sooner = min(by_draws, draws.cost(joint_size(plan.basis)))
            with suppress(OverrunError):
                return self._by_galerkin(plan, _PATIENCE * sooner + _GRACE_SECONDS)
            reduced = draws.stand_in[0]
        if is_first and not (reduced or self._runner.ensemble(self._grid)):
            return self._by_galerkin(plan, np.inf)
        return project(self._propagator, self._runner, reduced, plan, self._grid, Meter(by_draws / 2))

    def _by_galerkin(self, plan: Plan, budget: float) -> Solution:
        meter, terms = Meter(budget), len(plan.basis)
        if self._a_term * terms > budget:
            raise OverrunError("it would overrun its budget")
        try:
            solution = self._propagator.solve(
                plan, self._grid, self._runner.simulator.frames(self._grid), meter
            )
        except OverrunError:
            self._a_term = _OVERRUN * budget / terms
            raise
        self._a_term = meter.spent / terms
        return solution
