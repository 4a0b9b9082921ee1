"""The finite element model, as inference sees it."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.progress import Progress, Stopwatch
from dbfe_fem.propagation.moments import at_probes, probe_coefficients
from dbfe_fem.propagation.solve import Propagator
from dbfe_fem.propagation.steps import grid_for_laws, through_uncertain_switches
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.step_control import TIME_SHARE, Accuracy
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.basis import ChaosBasis
from dbfe_fem.stochastic.plans import Plan
from dbfe_fem.stochastic.unknowns import InputLaw, select
from dbfe_fem.surrogate.atlas import Patch


class Forward:
    """Expansions and simulator runs on one time grid. `probes_at` remembers each run's probe values."""

    def __init__(self, pde: Discretisation, stopwatch: Stopwatch) -> None:
        self.pde, self.stopwatch = pde, stopwatch
        self.simulator = Simulator(pde)
        self.grid = self.simulator.regular_grid(pde.problem.end)
        self.probes_at: dict[bytes, Array] = {}
        self._chosen: TimeGrid | None = None
        self._progress = Progress("simulator run")

    @cached_property
    def _propagator(self) -> Propagator:
        return Propagator(self.pde)

    def share[T](self, value: T) -> T:
        return self.pde.comm.bcast(value) if self.pde.comm.size > 1 else value

    def prepare(self, laws: Sequence[InputLaw], reading_tolerance: Array | None) -> bool:
        share = TIME_SHARE * self.pde.problem.solver.tolerance
        # Until the noise is known, the steps need only show where the posterior is.
        accuracy = Accuracy(10 * share) if reading_tolerance is None else Accuracy(share, reading_tolerance)
        with self.stopwatch.phase("simulator"):
            self._chosen = grid_for_laws(self.simulator, laws, accuracy, self._chosen)
        former, self.grid = self.grid, through_uncertain_switches(self.simulator, self._chosen, laws)
        return not np.array_equal(former.times, self.grid.times)

    def expand(self, law: InputLaw, basis: ChaosBasis, tolerance: float) -> Patch:
        with self.stopwatch.phase("expansion"):
            solution = self._propagator.solve(
                Plan(law, basis, tolerance), self.grid, self.simulator.frames(self.grid)
            )
        expansion = solution.expansion
        spread = max(self.pde.rms(np.sqrt(expansion.frame(t).variance)) for t in self.simulator.output_times)
        probes = probe_coefficients(self.simulator, expansion)
        return Patch(
            law,
            basis,
            tolerance,
            solution.interpolation,
            solution.record,
            probes,
            spread,
            expansion.rank,
            solution.dense_cost,
            expansion,
        )

    def simulate(self, scores: Array) -> tuple[Array, Array]:
        pde, times = self.pde, self.simulator.output_times
        values = pde.unknowns.from_scores(self.share(scores))
        readings = np.full((len(scores), len(pde.sensors.times)), np.nan)
        probes = np.full((len(scores), pde.probes.count * len(pde.problem.probe_times)), np.nan)
        with self.stopwatch.phase("simulator"):
            for row in range(len(scores)):
                with suppress(ConvergenceError):
                    run = self.simulator.run(select(values, row), self.grid, times)
                    readings[row], probes[row] = run.readings, at_probes(self.simulator, run.fields, times)
                    self.probes_at[scores[row].tobytes()] = probes[row]
                self._progress.report(self.simulator.runs)
        return readings, probes
