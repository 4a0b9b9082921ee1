"""What a finer mesh and shorter steps would change: no check against the simulator sees that."""

from collections.abc import Sequence

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError, InputError, Notice
from dbfe_fem.forward.experiment import Forward
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.jobs.common import named
from dbfe_fem.sampling.evidence import Evidence, log_mean
from dbfe_fem.simulator.runner import Runner
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.scheme import RICHARDSON
from dbfe_fem.simulator.time_grid import TimeGrid

_HARMLESS_SHIFT = 0.5
_DEAR_RUN, _FEWEST_THINNED = 0.3, 16
"""Finer elements cost some twenty runs. Beyond so many nominal seconds and steps, they get rougher steps."""
_LARGEST_REFINED = {1: 10**7, 2: 300_000, 3: 30_000}


class Resolution:
    """Refined runs at the most typical of `draws` (count, d), whose readings are `predicted` (count,
    readings).

    Halving the steps is one refinement, and raising the elements' degree by one is the other. They give
    `notices`, and what to add to the log `evidence`: steps that were chosen for the user are corrected for,
    and all else counts in its error.
    """

    def __init__(
        self, forwards: Sequence[Forward], posterior: Posterior, draws: Array, predicted: Array
    ) -> None:
        self._posterior, self._draws, self._predicted = posterior, draws, predicted
        # The posterior mean itself may lie between two peaks.
        distances = np.sum(((draws - np.median(draws, axis=0)) / (draws.std(axis=0) + 1e-300)) ** 2, axis=1)
        self._values, self._scalars = posterior.values(draws[[distances.argmin()]]), posterior.scalars(draws)
        self._spread = posterior.likelihood.whiten(predicted - predicted.mean(axis=0), self._scalars)
        self.notices, self.evidence = list[Notice](), Evidence()
        try:
            self._base = [self._readings(forward.runner, forward.grid) for forward in forwards]
            for number, forward in enumerate(forwards):
                notices = [*self._steps(number, forward), *self._mesh(number, forward)]
                self.notices += [
                    named(one, forward.pde.problem) if len(forwards) > 1 else one for one in notices
                ]
        except (ConvergenceError, InputError) as failure:
            message = (
                f"A refined run failed ({str(failure).rstrip('.')}), so mesh and time step are unchecked."
            )
            self.notices.append(Notice("mesh_unchecked", message))

    def _readings(self, runner: Runner, grid: TimeGrid) -> Array:
        if not np.isfinite(u := runner.respond(self._values, 1, grid)).all():
            raise ConvergenceError("it has no solution")
        return u[0, : len(runner.pde.sensors.times)]

    def _effects(self, number: int, refined: Array) -> tuple[float, float]:
        """How far the change would move the posterior, in its standard deviations; and the log evidence."""
        posterior, others = self._posterior, [*self._base[:number], refined, *self._base[number + 1 :]]
        before, after = (
            posterior.measure(np.concatenate(u)[None], self._values) for u in (self._base, others)
        )
        white = posterior.likelihood.whiten(after - before, self._scalars)[0]
        old, new = (
            posterior.height(self._draws, self._predicted + change) for change in (0.0, after - before)
        )
        return float(np.linalg.norm(self._spread @ white) / np.sqrt(len(self._draws))), log_mean(
            new - old
        ).value

    def _steps(self, number: int, forward: Forward) -> list[Notice]:
        if (problem := forward.pde.problem).is_steady:
            return []
        moved, gain = self._effects(number, self._readings(forward.runner, forward.grid.halved()))
        self.evidence += (
            Evidence(0.0, RICHARDSON * abs(gain))
            if problem.step
            else Evidence(gain, (RICHARDSON - 1) * abs(gain))
        )
        remedy = "Shorten time.step, or leave it out." if problem.step else "Lower solver.tolerance."
        return _notice("coarse_time_step", moved, "halving it", remedy)

    def _mesh(self, number: int, forward: Forward) -> list[Notice]:
        pde, space = forward.pde, forward.pde.space
        if space.global_size > _LARGEST_REFINED[space.domain.tdim]:
            message = (
                "The mesh is too large to try a finer one, so its error is unchecked. Compare with a "
                "coarser mesh."
            )
            return [Notice("mesh_unchecked", message)]
        finer = Runner(Simulator(pde.again(space.degree + 1)))
        finer.precision = forward.runner.precision
        forward.simulator.runs += 1
        grid, base = forward.grid, self._base[number]
        if forward.costs().lone_run > _DEAR_RUN and len(grid.times) > _FEWEST_THINNED:
            # The error of rough steps is much the same on both meshes, and so drops out of their difference.
            grid = grid.thinned(forward.simulator.output_times)
            base = self._readings(forward.runner, grid)
        moved, gain = self._effects(number, self._base[number] + (self._readings(finer, grid) - base))
        self.evidence += Evidence(0.0, abs(gain))
        remedy = "Refine it near sensors and sources" + (
            ", or set mesh.degree = 2." if space.degree == 1 else "."
        )
        return _notice("coarse_mesh", moved, "finer elements", remedy)


def _notice(code: str, moved: float, refinement: str, remedy: str) -> list[Notice]:
    message = (
        f"The {code.removeprefix('coarse_').replace('_', ' ')} is too coarse for the noise: {refinement} "
        f"would move the posterior by about {moved:.2g} standard deviations. {remedy}"
    )
    return [Notice(code, message)] if moved > _HARMLESS_SHIFT else []
