"""The full simulator on the distributed mesh: a run for one draw, or for a block of close ones."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.fem.admissibility import negative_coefficient
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.parallel import total
from dbfe_fem.simulator.batch import Batch, Guide
from dbfe_fem.simulator.ensemble import EXACT, Precision
from dbfe_fem.simulator.meter import Experience, OverrunError
from dbfe_fem.simulator.pricing import foreseen_seconds, seconds
from dbfe_fem.simulator.recorder import Recorder
from dbfe_fem.simulator.scheme import Scheme
from dbfe_fem.simulator.shared_mesh import algebra_of, on_shared_mesh
from dbfe_fem.simulator.stepper import Stepper
from dbfe_fem.simulator.time_grid import TimeGrid, merged
from dbfe_fem.stochastic.unknowns import Values
from dbfe_fem.symbolic.switches import switch_conditions, switch_times

_AT_ONCE = 1e-9
"""As a share of the run."""
_SHORTEST_TIME = 1e-16
"""Shorter than any cell's, in any units."""
_CALLS_A_CHECK = 16


@dataclass(frozen=True)
class Run:
    """u at the readings, (readings,), and at the times asked for, (size, times)."""

    readings: Array
    fields: Array


class Simulator:
    """Every method is collective. `runs` counts the runs made."""

    def __init__(self, pde: Discretisation) -> None:
        self.pde, self.runs = pde, 0
        problem = pde.problem
        self.output_times = np.unique([*problem.probe_times, problem.end])
        self.system = on_shared_mesh(pde, pde.linear_solver(blocks=False))
        self._successes = Experience()
        self.recorder = lru_cache(maxsize=1)(partial(Recorder, pde.sensors))
        conditions = switch_conditions(pde.terms.expressions, problem.parameters)
        self.uncertain_conditions = [condition for condition in conditions if condition.names != {"t"}]
        self.switches = switch_times([c for c in conditions if c.names == {"t"}], problem.end, {})

    def cost(self, grid: TimeGrid) -> float:
        """The nominal seconds of a run on its own, by what earlier runs that reached the end have cost."""
        return self._successes.ratio * foreseen_seconds(self.pde, self.system, grid, 1)

    @property
    def waste(self) -> float:
        """How many times that `cost` a run takes on average, with those that fail."""
        return max(1.0, self.system.experience.ratio / self._successes.ratio)

    @property
    def has_succeeded(self) -> bool:
        return self._successes.foreseen > 0

    def stepper(self, draw: Values, precision: Precision = EXACT, guide: Guide | None = None) -> Stepper:
        if key := negative_coefficient(self.pde, draw):
            raise ConvergenceError(f"{key} is negative")
        self.runs += 1
        return Stepper(self.pde, Batch(self.system, draw, 1, precision, guide=guide))

    def uncertain_switches(self, draw: Values) -> Array:
        """The times of those jumps that move with the parameters, for one draw."""
        scalars = {name: draw[name].item() for name in self.pde.unknowns.parameters}
        return switch_times(self.uncertain_conditions, self.pde.problem.end, scalars)

    def own_grid(self, draw: Values, grid: TimeGrid) -> TimeGrid:
        """The grid, made to land on one draw's switches too."""
        return grid.joined(np.empty(0), self.uncertain_switches(draw)) if self.uncertain_conditions else grid

    def regular_grid(self, step: float) -> TimeGrid:
        return self.started(TimeGrid.regular(self.pde.problem.end, step, self.switches, self.output_times))

    def started(self, grid: TimeGrid) -> TimeGrid:
        """With the stage that settles the state at t = 0, if the problem needs one."""
        if not (problem := self.pde.problem).starts_steady:
            return replace(grid, settling=_AT_ONCE * problem.end * bool(problem.instant_fields))
        grid = replace(grid, settling=np.inf)
        return replace(grid, relaxation=self._cell_time(grid)) if self.pde.terms.nonlinear else grid

    def _cell_time(self, grid: TimeGrid) -> float:
        """About how long a cell takes to respond, at the medians and the first guess."""
        pde, median = self.pde, self.pde.unknowns.median()
        with np.errstate(all="ignore"):
            stepper = Stepper(pde, Batch(self.system, median, 1, EXACT))
            matrices = stepper.linearised(pde.initial_state(median), grid.stages[0], np.inf)
            mass, stiffness = total(
                pde.comm,
                [np.abs(np.delete(pde.assembler.matrix(a).diagonal(), pde.meters)).sum() for a in matrices],
            )
            return float(mass / stiffness) if 0 < mass / stiffness < np.inf else _SHORTEST_TIME

    def frames(self, grid: TimeGrid) -> Array:
        """The times at which results keep whole fields: the outputs, and a few more on small meshes."""
        count = min(5, 200_000 // self.pde.space.global_size)
        extra = [grid.times[grid.index(grid.times[-1] * (i + 1) / count)] for i in range(count)]
        times = merged(grid.times[-1], self.output_times, extra)
        return times if self.output_times[0] == 0 else times[1:]

    def run(
        self,
        draw: Values,
        grid: TimeGrid,
        times: Iterable[float] = (),
        precision: Precision = EXACT,
        *,
        guide: Guide | None = None,
        budget: float = np.inf,
    ) -> Run:
        """`times` must be on the grid. A run that costs more than its `budget` is given up."""
        grid, stepper = self.own_grid(draw, grid), self.stepper(draw, precision, guide)
        system, work = self.system, stepper.batch.work

        def check() -> None:
            if not work.calls % _CALLS_A_CHECK and seconds(system, work) > budget:
                raise OverrunError("the run was given up, since its steps kept failing")

        work.check = check
        learners = [system.experience]
        try:
            readings, fields, _ = self.recorded((u[None] for u in stepper.march(grid)), 1, grid, times)
            learners.append(self._successes)
        finally:
            spent = seconds(system, work) + system.assembly
            for experience in () if guide else learners:
                experience.learn(foreseen_seconds(self.pde, system, grid, 1), spent)
        return Run(readings[0], fields[:, 0])

    def block(
        self,
        draws: Values,
        count: int,
        grid: TimeGrid,
        times: Iterable[float],
        precision: Precision,
        guide: Guide,
    ) -> tuple[Array, Array, Array]:
        """Runs of a nonlinear equation that share one Jacobian, as `recorded` gives them.

        They start each stage from the guide. One that the Jacobian does not serve is lost.
        """
        system = replace(self.system, algebra=algebra_of(self.pde, self.pde.block_solver()))
        batch = Batch(system, draws, count, precision, guide=guide)
        return self.recorded(Scheme(batch.solve, True).march(batch.initial(grid), grid), count, grid, times)

    def recorded(
        self, states: Iterable[Array], count: int, grid: TimeGrid, times: Iterable[float]
    ) -> tuple[Array, Array, Array]:
        """From the states (count, size) at the grid's times: u at the readings (count, readings), and at
        `times` (size, count, times); and a mask of the draws that end finite.
        """
        recorder = self.recorder(grid)
        record = recorder.empty(np.full(count, float(self.pde.comm.rank == 0)))
        kept = np.array([grid.index(time) for time in times], dtype=int)
        fields = np.empty((self.pde.space.size, count, len(kept)))
        with np.errstate(all="ignore"):
            for step, u in enumerate(states):
                if recorder.wants(step):
                    recorder.add(record, step, self.pde.sensors.sites.read_own(u.T))
                if step in kept:
                    fields[:, :, kept == step] = u.T[:, :, None]
        if not (sound := np.isfinite(self.system.algebra.largest(u))).any():
            raise ConvergenceError("the solution is not finite")
        return (recorder.interpolation @ total(self.pde.comm, record)).T, fields, sound
