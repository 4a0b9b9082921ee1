"""The finite element model, as inference sees it. Every method is collective."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError, NegativeCoefficientError
from dbfe_fem.fem.admissibility import Admissible
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.parallel import shared_out
from dbfe_fem.progress import Progress, Stopwatch
from dbfe_fem.propagation.expansion import Expansion, time_index
from dbfe_fem.propagation.meter import Meter, OverrunError
from dbfe_fem.propagation.moments import (
    Moments,
    at_probes,
    combined_moments,
    probe_coefficients,
    sampled_moments,
)
from dbfe_fem.propagation.projection import project
from dbfe_fem.propagation.reduction import reduce, reduction_cost
from dbfe_fem.propagation.solve import Propagator, Solution
from dbfe_fem.propagation.steps import grid_for_laws, through_uncertain_switches
from dbfe_fem.simulator import costs
from dbfe_fem.simulator.ensemble import Ensemble
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.step_control import TIME_SHARE, Accuracy
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.simulator.whole_mesh import WholeMesh
from dbfe_fem.stochastic.plans import Plan
from dbfe_fem.stochastic.unknowns import InputLaw, Values, select
from dbfe_fem.surrogate.expansions import LocalExpansion, Responses
from dbfe_fem.surrogate.forward import Costs, Solved, Tolerance

_LEAST_RETRIES = 2
LARGEST_ENSEMBLE = 20_000
"""Nodes. On a larger mesh it is not worth ordering them to see what a band would cost."""
_WORTH_OF_EXACTNESS = 0.5
"""Nominal seconds, doubled for each level. The simulator itself never has to be made sharper."""


class Forward:
    """Expansions, stand-ins and simulator runs on one time grid. `probes_at` remembers each run's probes.

    `evaluations` counts the stand-in's runs, and `failures` the runs of either kind that failed.
    """

    def __init__(self, pde: Discretisation, stopwatch: Stopwatch) -> None:
        self.pde, self.stopwatch = pde, stopwatch
        self.simulator = Simulator(pde)
        self.grid = self.simulator.regular_grid(pde.problem.end)
        self.expansions: dict[int, Expansion] = {}
        self.probes_at: dict[bytes, Array] = {}
        self.evaluations = self.failures = 0
        self._chosen: TimeGrid | None = None
        self._reduced: Ensemble | None = None
        self._admissible = Admissible(pde)
        self._mesh = WholeMesh(pde) if pde.space.global_size <= LARGEST_ENSEMBLE else None
        self._progress = Progress("simulator run"), Progress("run of the stand-in")
        self._price()

    @cached_property
    def _propagator(self) -> Propagator:
        return Propagator(self.pde)

    @cached_property
    def _ensemble(self) -> Ensemble:
        assert self._mesh is not None
        return self._mesh.ensemble()

    @property
    def _exact(self) -> Ensemble | None:
        """The simulator as an ensemble, where that is the cheaper way to run it."""
        return self._ensemble if self._costs.simulator < self._costs.lone_run else None

    @property
    def stand_in(self) -> str:
        return "reduced" if self._reduced else "ensemble" if self._exact else "simulator"

    def costs(self) -> Costs:
        return self._costs

    def _price(self) -> None:
        pde, grid = self.pde, self.grid
        lone = simulator = costs.simulator_cost(pde, grid)
        # Draws whose switches differ have grids of their own, and so go one by one.
        alone = 2 * lone if self.simulator.uncertain_conditions else 0.0
        if self._mesh:
            simulator = min(
                lone, alone + costs.ensemble_cost(pde, grid, self._mesh.algebra, costs.moving_sites(pde))
            )
        stand_in = simulator
        if reduced := self._reduced:
            stand_in = costs.ensemble_cost(pde, grid, reduced.algebra, reduced.moving_sites)
            stand_in += costs.batch_overhead(grid) if alone else 0.0
        self._costs = Costs(lone, simulator, stand_in)

    def fit_steps(self, laws: Sequence[InputLaw], tolerance: Tolerance | None) -> None:
        share = TIME_SHARE * self.pde.problem.solver.tolerance
        # Until the noise is known, the steps need only show where the posterior is.
        accuracy = Accuracy(10 * share) if tolerance is None else Accuracy(share, tolerance.excess)
        with self.stopwatch.phase("simulator"):
            self._chosen = grid_for_laws(self.simulator, laws, accuracy, self._chosen)
        self.grid = through_uncertain_switches(self.simulator, self._chosen, laws)
        self._price()

    def fit_stand_in(self, scores: Array, runs: int, level: int, evaluations: int) -> None:
        self._reduced = None
        by_reduction = reduction_cost(self.pde, self.grid, runs, level, evaluations)
        if (
            runs
            and len(self.pde.unknowns)
            and evaluations * self._costs.simulator > by_reduction + _WORTH_OF_EXACTNESS * 2**level
        ):
            with self.stopwatch.phase("reduction"), suppress(ConvergenceError, np.linalg.LinAlgError):
                draws = self.pde.unknowns.from_scores(scores)
                self._reduced = reduce(self.simulator, self.grid, draws, len(scores), runs, level)
        self._price()

    def approximate(self, scores: Array, halved: bool = False) -> Responses:
        grid = self.grid.halved() if halved and self.pde.problem.step is None else self.grid
        self.evaluations += len(scores)
        responses = self._respond(scores, grid, self._reduced or self._exact)
        # A reduced equation can fail where the full one does not.
        lost = np.flatnonzero(np.isnan(responses.readings).any(axis=1) & (self._reduced is not None))
        if len(lost := lost[: _LEAST_RETRIES + int(_WORTH_OF_EXACTNESS / self._costs.simulator)]):
            self.failures -= len(lost)
            again = self._respond(scores[lost], grid, self._exact)
            responses.readings[lost], responses.probes[lost] = again.readings, again.probes
        self._progress[1].report(self.evaluations)
        return responses

    def simulate(self, scores: Array) -> Responses:
        before = self.simulator.runs
        with self.stopwatch.phase("simulator"):
            responses = self._respond(scores, self.grid, self._exact)
        self.simulator.runs = before + len(scores)
        self.probes_at |= zip(map(np.ndarray.tobytes, scores), responses.probes, strict=True)
        self._progress[0].report(self.simulator.runs)
        return responses

    def moments(self, scores: Array, *, by_simulator: bool) -> tuple[Moments, Array, Array]:
        """Those of u over some draws; which draws had a solution; and for those, u at the readings."""
        simulator, draws, times = (
            self.simulator,
            self.pde.unknowns.from_scores(scores),
            self.simulator.frames(self.grid),
        )
        if not (ensemble := (not by_simulator and self._reduced) or self._exact):
            kept: list[Array] = []
            moments, failed = sampled_moments(simulator, self.grid, draws, len(scores), kept.append)
            return moments, np.delete(np.arange(len(scores)), failed), np.array(kept)
        readings, states = self._states(ensemble, draws, len(scores))
        sound = np.flatnonzero(np.isfinite(states).all(axis=(0, 2)))
        states = states[:, sound]
        mean, variance = np.transpose([combined_moments(ensemble.fields, y) for y in states], (1, 2, 0))
        probes = np.vstack(
            [ensemble.probes @ states[time_index(times, t)].T for t in self.pde.problem.probe_times]
        )
        return (
            Moments(times, mean, np.sqrt(variance), probes.mean(axis=1), probes.std(axis=1)),
            sound,
            readings[sound],
        )

    def _states(self, ensemble: Ensemble, draws: Values, count: int) -> tuple[Array, Array]:
        """u at the readings (count, readings), and its coordinates at the frames' times (times, count, w)."""
        size, times = len(ensemble.algebra.fixed), self.simulator.frames(self.grid)
        whole = replace(ensemble, probes=sparse.eye_array(size, format="csr"))
        readings, states = np.hsplit(
            self._run_all(whole, draws, np.arange(count), self.grid, times), [len(self.pde.sensors.times)]
        )
        return readings, states.reshape(count, len(times), size).swapaxes(0, 1)

    def _solve(self, plan: Plan, meter: Meter) -> Solution:
        times = self.simulator.frames(self.grid)
        if not plan.is_projected:
            return self._propagator.solve(plan, self.grid, times, meter)
        if not (ensemble := self._reduced or self._exact):
            raise ConvergenceError("there is no stand-in to project")
        return project(
            self._propagator,
            plan,
            times,
            ensemble.fields,
            partial(self._states, ensemble),
            self._costs.stand_in,
            meter,
        )

    def _respond(self, scores: Array, grid: TimeGrid, ensemble: Ensemble | None) -> Responses:
        pde, simulator, readings = self.pde, self.simulator, len(self.pde.sensors.times)
        u = np.full((len(scores), readings + pde.probes.count * len(pde.problem.probe_times)), np.inf)
        values = pde.unknowns.from_scores(scores)
        rows = np.flatnonzero(self._admissible(values, len(scores)))
        if ensemble:
            u[rows] = self._run_all(ensemble, values, rows, grid, pde.problem.probe_times)
        for row in () if ensemble else rows.tolist():
            try:
                run = simulator.run(select(values, row), grid, simulator.output_times)
                u[row] = np.append(run.readings, at_probes(simulator, run.fields, simulator.output_times))
            except ConvergenceError as failure:
                u[row] = np.inf if isinstance(failure, NegativeCoefficientError) else np.nan
            self._progress[0].report(simulator.runs)
        self.failures += int(np.isnan(u).any(axis=1).sum())
        return Responses(u[:, :readings], u[:, readings:])

    def _run_all(
        self, ensemble: Ensemble, draws: Values, rows: Array, grid: TimeGrid, times: Iterable[float]
    ) -> Array:
        simulator = self.simulator

        def run(own: Array) -> Array:
            if not simulator.uncertain_conditions or not len(own):
                return ensemble.run(select(draws, own), len(own), grid, simulator.recorder(grid), times)
            singles = (
                (draw, simulator.own_grid(draw, grid)) for draw in map(partial(select, draws), own.tolist())
            )
            return np.vstack([ensemble.run(draw, 1, g, simulator.recorder(g), times) for draw, g in singles])

        return shared_out(self.pde.comm, rows, run)

    def expand(self, slot: int, plan: Plan, budget: float) -> Solved:
        meter = Meter(budget)
        try:
            with self.stopwatch.phase("expansion"):
                solution = self._solve(plan, meter)
        except (ConvergenceError, OverrunError, np.linalg.LinAlgError) as failure:
            return Solved(meter.spent, failure=str(failure))
        self.expansions[slot] = expansion = solution.expansion
        spread = max(self.pde.rms(np.sqrt(expansion.frame(t).variance)) for t in self.simulator.output_times)
        probes = probe_coefficients(self.simulator, expansion)
        local = LocalExpansion(plan.law, plan.basis, probes, solution.interpolation, solution.record)
        return Solved(meter.spent, local, "", expansion.rank, spread, solution.unconverged)
