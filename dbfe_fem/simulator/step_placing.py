"""One run whose steps are placed by local error estimates, as it goes.

Steps are binary fractions of the spans of a base grid, so few factorisations serve them all, and the grids of
several draws join without slivers.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dbfe_fem import limits
from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.progress import noted
from dbfe_fem.simulator.culprit import culprit
from dbfe_fem.simulator.recorder import Recorder
from dbfe_fem.simulator.runs import Run, Simulator
from dbfe_fem.simulator.stepper import Stepper
from dbfe_fem.simulator.time_grid import TimeGrid, merged

_DEEPEST = 34
_SHORTEST = 1e-9
"""As a share of the run. A step so short is taken whatever its error."""
_MANY_STEPS = 64
"""After so many steps, and each time that their number doubles, the run looks for what holds them back."""


class Placement:
    """Marches a `stepper` over a `base` grid. `size` measures a step's error, which it may spoil.

    An error counts for less where diffusion has time to damp it before anybody looks, but not past a
    `ceiling`.
    """

    def __init__(
        self,
        simulator: Simulator,
        stepper: Stepper,
        base: TimeGrid,
        size: Callable[[Array], float],
        *,
        ceiling: float,
    ) -> None:
        self._simulator, self._pde, self._stepper = simulator, simulator.pde, stepper
        self._base, self._size, self._ceiling = base, size, ceiling
        self._watched = np.unique([*simulator.output_times, *np.unique(self._pde.sensors.times)])
        self._landmarks = merged(base.times[-1], simulator.switches, simulator.output_times)
        self._held_back = ""

    def run(self, tolerance: float) -> tuple[TimeGrid, Run]:
        """The steps whose errors are each within `tolerance`, and the run on them, kept at the outputs."""
        base, sensors, end = self._base, self._pde.sensors, self._base.times[-1]
        u, times, step = next(self._stepper.march(base)), [0.0], end
        at_sensors, at_landmarks = [sensors.sites.read(u)], [u]
        with noted() as note:
            for start, stop in pairwise(base.times):
                done, share = 0.0, 1.0
                while done < 1:
                    while done % share or (share * (stop - start) > 1.001 * step and share > 0.5**_DEEPEST):
                        share /= 2
                    after = stop if done + share == 1 else start + (done + share) * (stop - start)
                    ahead, error = self._try(u, times[-1], after, len(times))
                    step = after - times[-1]
                    if error > tolerance and step > _SHORTEST * end:
                        step *= 0.5 if error < 8 * tolerance else 0.25
                        continue
                    self._check(error, after, len(times))
                    u, done, share = ahead, done + share, 1.0
                    times.append(after)
                    at_sensors.append(sensors.sites.read(u))
                    step *= 2 if error < 0.25 * tolerance else 1
                    reached = f"t = {after:.4g} of {end:.4g} in {len(times) - 1:,} steps"
                    note(f"choosing time steps, at {reached}{self._held_back}")
                if stop in self._landmarks:
                    at_landmarks.append(u)
                    step = max(step, *np.diff(times[-3:]))
        grid, outputs = (
            replace(base, times=np.array(times), tolerance=tolerance),
            self._simulator.output_times,
        )
        readings = Recorder(sensors, grid).of(np.array(at_sensors)[:, :, None])[:, 0]
        kept = (at_landmarks[np.abs(self._landmarks - time).argmin()] for time in outputs)
        return grid, Run(readings, np.column_stack(list(kept)))

    def _check(self, error: float, time: float, steps: int) -> None:
        if not np.isfinite(error):
            raise ConvergenceError(f"no step, however short, has a solution near t = {time:.6g}")
        if steps > limits.STEPS:
            raise ConvergenceError(f"{limits.STEPS:,} steps reach only t = {time:.6g}{self._held_back}")

    def _try(self, u: Array, start: float, stop: float, number: int) -> tuple[Array, float]:
        """One step, and its distance from the solution of lower order on the same stages."""
        step, simulator = self._base.at(np.array([start, stop])), self._simulator
        try:
            with np.errstate(all="ignore"):
                *stages, ahead = self._stepper.scheme.stages(u, step.tableau, step.instants[0])
                difference = np.where(self._pde.fixed, 0.0, ahead - step.tableau.rougher @ stages)
        except ConvergenceError:
            return u, np.inf
        if not np.isfinite(error := self._size(difference)):
            return u, np.inf
        if number >= _MANY_STEPS and number.bit_count() == 1:
            states = (start, u), (step.stage_times[-1], ahead)
            self._held_back = (
                f", held back by {culprit(self._pde, self._stepper.batch.draws, states, difference)}"
            )
        if error > self._ceiling:
            return ahead, error
        switch = max([0.0, *simulator.switches[simulator.switches <= start]])
        look = self._watched[min(int(np.searchsorted(self._watched, stop)), len(self._watched) - 1)]
        return ahead, error * (stop - switch) / (look - switch)
