"""The finite element model, as inference sees it. Every method is collective."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.dbfe.expansion import Expansion
from dbfe_fem.dbfe.moments import Moments, probe_coefficients
from dbfe_fem.dbfe.solve import Propagator, Solution
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.progress import Stopwatch
from dbfe_fem.propagation.tally import Tally
from dbfe_fem.reduced.basis import Recipe
from dbfe_fem.reduced.projection import project
from dbfe_fem.reduced.reduction import reduce, reduced_price, reduction_cost
from dbfe_fem.simulator import costs
from dbfe_fem.simulator.ensemble import Ensemble
from dbfe_fem.simulator.meter import Meter, OverrunError
from dbfe_fem.simulator.runner import TIME_SHARE, Runner
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.shared_steps import SharedSteps, through_uncertain_switches
from dbfe_fem.simulator.step_control import Accuracy
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.plans import Plan
from dbfe_fem.stochastic.rules import joint_size
from dbfe_fem.stochastic.unknowns import InputLaw
from dbfe_fem.surrogate.expansions import LocalExpansion, Responses
from dbfe_fem.surrogate.forward import Costs, Solved, Tolerance
from dbfe_fem.symbolic.calculus import derivative

_LEAST_RETRIES = 2
_WORTH_OF_EXACTNESS = 0.5
"""Nominal seconds, doubled for each level. The simulator itself never has to be made sharper."""
_GALERKIN_RUNS, _GALERKIN_SECONDS = 15, 2.0
"""Galerkin's method may cost twice what a projection would, and so many lone runs and nominal seconds."""
_ROUGH_STEPS = 50
"""Steps that need only show where the posterior is may err so many times as much: by 1% of the swing."""
_PATCHED_LEVELS = 2
"""A reduced model of many modes has so many levels. More would cost as much as the simulator."""
_PROJECTION_DRAWS = 512
_STEADY_RUNS = 6
"""So many steady runs show about as many fields as one run in time."""
_WORTH_THE_RISK = 0.6
"""Of the simulator's cost. Newton's method fails more often on a reduced model, and failures are dear."""
_FIELDS_NEAR_A_PEAK = 12
"""For each level: a hopeful guess, since a model that turns out too dear is dropped."""
_SPANNING_RUNS = 4, 2, 32
"""Near a peak, so many runs and so many more for each unknown span all others; but no more are made."""


@dataclass(frozen=True, eq=False)
class StandIn:
    """A `reduced` model of one experiment, or without one the simulator, on the present time steps.

    Its fields span the runs at draws about the box `spanned`, if there is one.
    """

    forward: Forward
    reduced: Ensemble | None = None
    spanned: tuple[Array, Array] | None = None

    @property
    def traceable(self) -> Ensemble | None:
        """The ensemble that gives its gradients. The simulator has none on a large mesh."""
        return self.reduced or self.forward.runner.whole

    def kind(self) -> str:
        if self.reduced:
            return "reduced"
        return "ensemble" if self.forward.runner.ensemble(self.forward.grid) else "simulator"

    def cost(self) -> float:
        return self.forward.runner.price(self.forward.grid, self.reduced)

    def guiding(self, scores: Array) -> AbstractContextManager[None]:
        """Within it, the simulator's runs at such draws start from this stand-in."""
        low, high = self.spanned or (np.inf, np.inf)
        spans = bool(self.spanned and np.all(np.abs(scores - (low + high) / 2) <= high - low))
        return self.forward.runner.guided_by(self.reduced, spans=spans)

    def __call__(self, scores: Array, halved: bool = False) -> Responses:
        forward = self.forward
        prices = forward.costs()
        grid = forward.grid.halved() if halved and forward.pde.problem.step is None else forward.grid
        runs = forward.simulator.runs
        forward.evaluations += len(scores)
        responses = forward.respond(scores, grid, self.reduced)
        if self.reduced:
            forward.rescue(scores, grid, responses)
        if prices.simulator < prices.lone_run:
            forward.simulator.runs = runs
        return responses


class Forward:
    """Expansions, stand-ins and simulator runs on one time grid.

    `evaluations` counts the runs of its stand-ins, and `failures` the runs of either kind that failed.
    """

    def __init__(self, pde: Discretisation, stopwatch: Stopwatch) -> None:
        self.pde, self.stopwatch = pde, stopwatch
        self.simulator = Simulator(pde)
        self.runner, self._propagator = Runner(self.simulator), Propagator(pde)
        self.grid = self.simulator.regular_grid(np.inf)
        self.expansions: dict[int, Expansion] = {}
        self.evaluations = self.failures = 0
        self._steps = SharedSteps(self.runner)
        self._rescues = _LEAST_RETRIES

    @cached_property
    def jumping(self) -> list[int]:
        """The parameters that move a jump. No adjoint could see their derivatives."""
        unknowns = self.pde.unknowns
        return unknowns.variables(self.pde.terms.in_jumps & unknowns.parameters.keys())

    @cached_property
    def is_smooth(self) -> bool:
        """Whether runs depend smoothly on the unknowns, down to round-off."""
        return not (self.pde.terms.nonlinear or self.pde.terms.in_jumps & self.pde.unknowns.columns.keys())

    def _fields_only_load(self) -> bool:
        """Return whether u is linear in the random fields."""
        terms, names = self.pde.terms, self.pde.fields.keys()
        slopes = (
            derivative(term.coefficient, name)
            for term in terms.linear
            for name in names & term.coefficient.names
        )
        is_affine = all(slope.names.isdisjoint(names) for slope in slopes)
        return is_affine and not (terms.nonlinear or terms.operator_is_uncertain(names))

    def costs(self) -> Costs:
        """By what runs have cost so far."""
        return Costs(self.runner.lone_price(self.grid), self.runner.price(self.grid))

    def fit_steps(self, laws: Sequence[InputLaw], tolerance: Tolerance, guide: StandIn | None = None) -> None:
        share = TIME_SHARE * self.pde.problem.solver.tolerance
        accuracy = Accuracy(_ROUGH_STEPS * share)
        if tolerance.excess:
            accuracy = Accuracy(share, tolerance.excess, least=tolerance.least, varying=tolerance.varying)
        with self.stopwatch.phase("simulator"), self.runner.guided_by(guide.reduced if guide else None):
            chosen = self._steps.fit(laws, accuracy, tolerance.slacks)
        self.grid = through_uncertain_switches(self.simulator, chosen, laws)
        self.runner.precision = replace(accuracy.precision, least=tolerance.least)

    def rescue(self, scores: Array, grid: TimeGrid, responses: Responses) -> None:
        """Put the simulator's runs in the place of reduced ones that failed, the likeliest draws first.

        Where runs are dear, that goes on only while the simulator succeeds about as often as it fails.
        """
        lost = np.flatnonzero(np.isnan(responses.readings).any(axis=1))
        if not len(lost):
            return
        cheap = int(_WORTH_OF_EXACTNESS / self.costs().simulator)
        lost = lost[np.argsort(np.linalg.norm(scores[lost], axis=1))]
        if len(lost := lost[: cheap + int(np.clip(self._rescues, 0, _LEAST_RETRIES))]):
            self.failures -= len(lost)
            again = self.respond(scores[lost], grid, None)
            responses.readings[lost] = again.readings
            responses.probes[lost] = again.probes
            self._rescues += len(lost) - 2 * int(np.isnan(again.readings).any(axis=1).sum())

    def fit_stand_in(
        self, scores: Array, runs: int, level: int, evaluations: int, *, is_near: bool, former: StandIn
    ) -> StandIn:
        runs = min(len(scores), runs * (_STEADY_RUNS if self.pde.problem.is_steady else 1))
        pde, grid = self.pde, self.grid
        recipe, price = self._recipe(runs, level, is_near=is_near)
        if recipe.patches and level > _PATCHED_LEVELS:
            return StandIn(self) if self.runner.whole else former
        by_reduction = reduction_cost(self.simulator, grid, recipe.runs if recipe.patches else runs)
        by_reduction += evaluations * price
        is_worth_it = evaluations * self.costs().simulator > by_reduction + _WORTH_OF_EXACTNESS * 2**level
        with self.runner.guided_by(former.reduced if is_near else None):
            reduced = self._reduce(scores, recipe) if runs and len(pde.unknowns) and is_worth_it else None
        dearest = self.costs().simulator * (_WORTH_THE_RISK if pde.terms.nonlinear or recipe.patches else 1)
        if not reduced or self.runner.price(grid, reduced) > dearest:
            return StandIn(self)
        spanned = (scores.min(axis=0), scores.max(axis=0)) if recipe.adjoints is None else None
        return StandIn(self, reduced, spanned)

    def _recipe(self, runs: int, level: int, *, is_near: bool) -> tuple[Recipe, float]:
        """Return the recipe for a reduced model of that level, and a guess at the price of one draw on it."""
        pde, grid = self.pde, self.grid
        if self.runner.has_many_modes:
            effort = _STEADY_RUNS if pde.problem.is_steady else _STEADY_RUNS // 2
            recipe = Recipe.for_many_modes(int(np.clip(level, 1, _PATCHED_LEVELS)), effort)
            width = min(
                recipe.most + min(recipe.most, 4 * pde.sensors.sites.count), pde.space.global_size // 2
            )
            patches = min(recipe.patches, pde.comm.allreduce(pde.cells.size))
            entries = width**2 if pde.terms.operator_is_uncertain(pde.fields.keys()) else width
            return recipe, reduced_price(pde, grid, width) + costs.FLOP * patches * entries
        recipe = Recipe.of_level(level, runs)
        width = _FIELDS_NEAR_A_PEAK * level if is_near else recipe.most // 2
        least, each, most = _SPANNING_RUNS
        spanning = runs + least + each * len(pde.unknowns)
        if is_near and level == 1 and spanning <= most and self.runner.suits_block(grid, spanning):
            recipe = recipe.without_adjoints(spanning)
        return recipe, reduced_price(pde, grid, width)

    def _reduce(self, scores: Array, recipe: Recipe) -> Ensemble | None:
        """A reduced model that is trained at these draws, or None if that fails."""
        with self.stopwatch.phase("reduction"), suppress(ConvergenceError, np.linalg.LinAlgError):
            return reduce(self.runner, self.grid, self.pde.unknowns.from_scores(scores), len(scores), recipe)
        return None

    def simulate(self, scores: Array, guide: StandIn | None = None) -> Responses:
        with self.stopwatch.phase("simulator"), (guide or StandIn(self)).guiding(scores):
            return self.respond(scores, self.grid, None)

    def moments(self, scores: Array, stand_in: StandIn | None = None) -> tuple[Moments, Array, Array]:
        """Those of u over some draws; which draws had a solution; and for those, u at the readings.

        They are the simulator's, unless a `stand_in` is given.
        """
        tally, kept = Tally(self.pde, self.simulator.frames(self.grid)), list[tuple[Array, Array]]()
        draws = self.pde.unknowns.from_scores(scores)
        reduced = stand_in.reduced if stand_in else None
        runs = self.runner.trajectories(draws, len(scores), self.grid, tally.times, reduced)
        for some in runs:
            tally.add([some])
            kept.append((some.rows, some.readings))
        moments = tally.moments()
        rows, readings = map(np.concatenate, zip(*kept, strict=True))
        return moments, rows, readings

    def _solve(self, plan: Plan, meter: Meter, reduced: Ensemble | None) -> Solution:
        if plan.is_projected:
            if meter.budget == np.inf and not (reduced or self.runner.ensemble(self.grid)):
                reduced = self._reduced_for(plan.law)
            return project(self._propagator, self.runner, reduced, plan, self.grid, meter)
        return self._propagator.solve(plan, self.grid, self.simulator.frames(self.grid), meter)

    def _reduced_for(self, law: InputLaw) -> Ensemble | None:
        """Return a reduced model about that law, for an expansion that must be made without a stand-in."""
        centre, factor = law.gaussian
        normals = np.random.default_rng(0).standard_normal((_PROJECTION_DRAWS, len(centre)))
        normals[0] = 0
        recipe = self._recipe(
            _STEADY_RUNS * (_STEADY_RUNS if self.pde.problem.is_steady else 1), 1, is_near=True
        )[0]
        return self._reduce(centre + normals @ factor.T, recipe)

    def respond(self, scores: Array, grid: TimeGrid, reduced: Ensemble | None) -> Responses:
        u = self.runner.respond(self.pde.unknowns.from_scores(scores), len(scores), grid, reduced)
        self.failures += int(np.isnan(u).any(axis=1).sum())
        return Responses(*np.hsplit(u, [len(self.pde.sensors.times)]))

    def expand(self, slot: int, plan: Plan, budget: float, stand_in: StandIn | None = None) -> Solved:
        reduced = stand_in.reduced if stand_in else None
        if budget < np.inf and not plan.is_projected and stand_in and stand_in.kind() != "simulator":
            projecting = joint_size(plan.basis) * stand_in.cost()
            budget = min(budget, _GALERKIN_RUNS * self.costs().lone_run + _GALERKIN_SECONDS + 2 * projecting)
        if (
            budget < np.inf
            and not plan.is_projected
            and self.runner.has_many_modes
            and not self._fields_only_load()
        ):
            return Solved(0.0, failure="Galerkin's method is too dear for so many modes that act nonlinearly")
        meter = Meter(budget)
        try:
            with self.stopwatch.phase("expansion"):
                solution = self._solve(plan, meter, reduced)
        except (ConvergenceError, OverrunError, np.linalg.LinAlgError) as failure:
            return Solved(meter.spent, failure=str(failure))
        self.expansions[slot] = expansion = solution.expansion
        spread = max(self.pde.rms(np.sqrt(expansion.frame(t).variance)) for t in self.simulator.output_times)
        probes = probe_coefficients(self.simulator, expansion)
        local = LocalExpansion(plan.law, plan.basis, probes, solution.interpolation, solution.record)
        return Solved(meter.spent, local, "", expansion.rank, spread, solution.unconverged)
