"""Chooses time steps for a tolerance.

Local error estimates place the steps, and a run with halved steps measures what they achieve. Steps are
binary fractions of the spans between switches and outputs, so few factorisations serve them all, and
the grids of several draws join without slivers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dbfe_fem import limits
from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.simulator.forcing_scan import ForcingScan
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.scheme import RICHARDSON
from dbfe_fem.simulator.stepper import Stepper
from dbfe_fem.simulator.time_grid import TimeGrid, merged
from dbfe_fem.stochastic.unknowns import Values

TIME_SHARE = 0.02
"""The time steps' tolerance, as a share of solver.tolerance."""
_DEEPEST = 34


@dataclass(frozen=True, eq=False)
class Accuracy:
    """The error allowed, as a `share` of how far u moves from its initial state.

    It may also be bounded at the `readings` (readings,), in the mean square, and at the `outputs`
    (output times,), in the mean square over the mesh.
    """

    share: float
    readings: Array | None = None
    outputs: Array | None = None


def choose_grid(
    simulator: Simulator,
    draws: Sequence[Values],
    accuracy: Accuracy,
    start: TimeGrid | None = None,
    enough: int | None = None,
) -> TimeGrid:
    """The user's step, or else a grid that is good enough for the draws.

    `start` is tried first, and dropped if the first draw needs more. Once `enough` draws in a row pass, the
    rest are run only if they move a pulse out of the grid's sight. A draw with no solution is passed over.
    """
    if (step := simulator.pde.problem.step) is not None:
        return simulator.regular_grid(step)
    scan, grid, passed, failures = ForcingScan(simulator), start, 0, []
    for draw in draws:
        is_seen = grid is not None and len(scan.grid(draw, grid.times)) == len(grid.times)
        if is_seen and enough is not None and passed >= enough:
            continue
        try:
            control = _Control(simulator, scan, draw, accuracy)
            if grid is not None and is_seen and control.excess(grid) <= 1:
                passed += 1
            else:
                chosen, passed = control.search(), 0
                grid = chosen if grid is None or grid is start else grid.joined(chosen.times, grid.switches)
            start = None
        except ConvergenceError as failure:
            failures.append(failure)
        if len(failures) > 2 or (passed == enough and not scan.is_uncertain):
            break
    if grid is None:
        raise failures[0]
    return grid


class _Control:
    def __init__(self, simulator: Simulator, scan: ForcingScan, draw: Values, accuracy: Accuracy) -> None:
        self.simulator, self.pde, self.draw, self.accuracy = simulator, simulator.pde, draw, accuracy
        self.end, self.landmarks, self.coarsest = self.pde.problem.end, scan.landmarks, scan.grid(draw)
        self._forgets = True
        self.watched_times = np.unique([*simulator.output_times, *self.pde.sensors.times])
        try:
            self.field_scale, self.point_scale = self._scales(self.coarsest)
        except ConvergenceError:
            # A stiff reaction overshoots on long first steps.
            starts = np.add.outer(self.landmarks[:-1], self.end * 0.5 ** np.arange(1, 30, 0.5)).ravel()
            self.field_scale, self.point_scale = self._scales(
                merged(self.end, self.coarsest, starts[starts < self.end])
            )

    def _at_points(self, u: Array) -> float:
        values = np.concatenate([self.pde.probes.read(u), self.pde.sensors.sites.read(u)])
        return float(np.abs(values).max(initial=0.0))

    def _scales(self, times: Array) -> tuple[float, float]:
        states = self.simulator.stepper(self.draw).march(pairwise(times))
        initial = next(states)
        with np.errstate(all="ignore"):
            field, point = np.max(
                [(self.pde.rms(u - initial), self._at_points(u - initial)) for u in states], axis=0
            )
        if not np.isfinite(field):
            raise ConvergenceError("the solution is not finite")
        field = max(field, 1e-6 * self.pde.rms(initial), 1e-300)
        return field, max(point, 0.1 * field)

    def excess(self, grid: TimeGrid) -> float:
        """The grid's error, as a multiple of what is allowed."""
        accuracy, outputs = self.accuracy, self.simulator.output_times
        try:
            coarse, fine = (self.simulator.run(self.draw, g, outputs) for g in (grid, grid.halved()))
        except ConvergenceError:
            return np.inf
        fields, readings = coarse.fields - fine.fields, coarse.readings - fine.readings
        at_points = np.abs(np.append(self.pde.probes.read(fields), readings)).max(initial=0.0)
        over_mesh = np.array([self.pde.rms(field) for field in fields.T])
        excess = max(at_points / self.point_scale, over_mesh.max() / self.field_scale) / accuracy.share
        if accuracy.readings is not None:
            allowed = np.maximum(accuracy.readings, 1e-6 * self.point_scale)
            excess = max(excess, np.sqrt(np.mean((readings / allowed) ** 2)))
        if accuracy.outputs is not None:
            excess = max(excess, np.max(over_mesh / np.maximum(accuracy.outputs, 1e-8 * self.field_scale)))
        return float(RICHARDSON * excess)

    def search(self) -> TimeGrid:
        local_tolerance = 10 * self.accuracy.share
        for _ in range(10):
            try:
                grid = TimeGrid(self._place_steps(local_tolerance), self.simulator.switches)
            except ConvergenceError:
                if not self._forgets:
                    raise
                # An error that was let pass may have led a nonlinear equation to where it has no solution.
                self._forgets = False
                continue
            if (excess := self.excess(grid)) <= 1:
                return grid
            local_tolerance *= max(0.6 / excess, 0.01)
        raise ConvergenceError("no time steps meet the tolerance; set time.step")

    def _place_steps(self, local_tolerance: float) -> Array:
        stepper = self.simulator.stepper(self.draw)
        u, times, step = stepper.initial(), [0.0], self.end
        for start, stop in pairwise(self.coarsest):
            done, share = 0.0, 1.0
            while done < 1:
                while done % share or (share * (stop - start) > 1.001 * step and share > 0.5**_DEEPEST):
                    share /= 2
                after = stop if done + share == 1 else start + (done + share) * (stop - start)
                ahead, error = self._try(stepper, u, times[-1], after)
                step = after - times[-1]
                if error > local_tolerance and step > 1e-9 * self.end:
                    step *= 0.5 if error < 16 * local_tolerance else 0.25
                    continue
                if not np.isfinite(error):
                    raise ConvergenceError(f"no step, however short, has a solution near t = {after:.6g}")
                if len(times) > limits.STEPS:
                    raise ConvergenceError(f"{limits.STEPS:,} steps reach only t = {after:.6g}")
                u, done, share = ahead, done + share, 1.0
                times.append(after)
                step *= 2 if error < 0.3 * local_tolerance else 1
                step = max(step, *np.diff(times[-3:])) if after == stop and stop in self.landmarks else step
        return np.array(times)

    def _try(self, stepper: Stepper, u: Array, start: float, stop: float) -> tuple[Array, float]:
        """One step, and its distance from the first-order solution on the same stages."""
        try:
            with np.errstate(all="ignore"):
                ahead, rougher = stepper.scheme.step(u, start, stop)
        except ConvergenceError:
            return u, np.inf
        difference = np.where(self.pde.fixed, 0.0, ahead - rougher)
        error = max(
            self.pde.rms(difference) / self.field_scale, self._at_points(difference) / self.point_scale
        )
        if not (self._forgets and np.isfinite(error)):
            return ahead, error if np.isfinite(error) else np.inf
        # Diffusion forgets what went wrong long before anybody looks.
        switch = max([0.0, *self.simulator.switches[self.simulator.switches <= start]])
        look = self.watched_times[
            min(int(np.searchsorted(self.watched_times, stop)), len(self.watched_times) - 1)
        ]
        return ahead, error * np.sqrt((stop - switch) / (look - switch))
