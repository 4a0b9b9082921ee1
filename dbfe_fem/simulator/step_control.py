"""Chooses time steps for a tolerance.

Local error estimates place the steps, and a run with halved steps measures what they achieve. Steps are
binary fractions of the spans between switches and outputs, so few factorisations serve them all, and
the grids of several draws join without slivers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from dbfe_fem import limits
from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.progress import counted
from dbfe_fem.simulator.forcing_scan import ForcingScan, coarsest_grid
from dbfe_fem.simulator.runs import Run, Simulator
from dbfe_fem.simulator.scheme import RICHARDSON
from dbfe_fem.simulator.smoothing import lost_rows, smoothable, smoothings
from dbfe_fem.simulator.stepper import Stepper
from dbfe_fem.simulator.time_grid import TimeGrid, merged
from dbfe_fem.stochastic.unknowns import Values

TIME_SHARE = 0.02
"""The time steps' tolerance, as a share of solver.tolerance."""
_DEEPEST = 34
_FIRST_LOCAL_TOLERANCE = 10.0
"""As a multiple of the share. The estimates are those of a scheme of lower order."""


type Together = Callable[[Sequence[Values], TimeGrid], list[Run]]
"""Runs at some draws, kept at the output times."""


@dataclass(frozen=True, eq=False)
class Accuracy:
    """The error allowed, as a `share` of how far u moves from its initial state.

    `readings` judges errors there (readings,) instead, as a multiple of what is allowed. The error may also
    be bounded at the `outputs` (output times,), in the mean square over the mesh.
    """

    share: float
    readings: Callable[[Array], float] | None = None
    outputs: Array | None = None


def choose_grid(
    simulator: Simulator,
    draws: Sequence[Values],
    accuracy: Accuracy,
    start: TimeGrid | None = None,
    enough: int | None = None,
    together: Together | None = None,
) -> TimeGrid:
    """The user's step, or else a grid that is good enough for the draws, on series as smooth as will do.

    `start` is tried first, and dropped if the first draw needs more. Once `enough` draws in a row pass, the
    rest are run only if they move a pulse out of the grid's sight. A draw with no solution is passed over.
    `together` may make the long runs on a logged series faster.
    """
    if (step := simulator.pde.problem.step) is not None:
        return simulator.regular_grid(step)
    coarsest, truths = coarsest_grid(simulator), dict[int, Run]()
    for smoothed in smoothings(smoothable(simulator.pde.terms), coarsest.times, simulator.output_times):
        rows = merged(coarsest.times[-1], coarsest.times, *(series.times for series in smoothed.values()))
        base = replace(coarsest, times=rows, smoothed=smoothed)
        former = base.joined(start.times, start.switches) if start else None
        with counted("choosing time steps"):
            grid, controls = _choose(simulator, ForcingScan(simulator, base), draws, accuracy, former, enough)
            if smoothed and (mended := _mended(grid, controls, truths, together)):
                return mended
    return grid


def _choose(
    simulator: Simulator,
    scan: ForcingScan,
    draws: Sequence[Values],
    accuracy: Accuracy,
    start: TimeGrid | None,
    enough: int | None,
) -> tuple[TimeGrid, list["_Control"]]:
    grid, passed, failures, controls = start, 0, [], []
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
            controls.append(control)
        except ConvergenceError as failure:
            failures.append(failure)
        # What smoothing loses is judged by how it differs between two draws.
        is_enough = passed >= (enough or np.inf) and len(controls) > bool(scan.base.smoothed)
        if len(failures) > 2 or (is_enough and not scan.is_uncertain):
            break
    if grid is None:
        raise failures[0]
    return grid, controls


def _mended(
    grid: TimeGrid, controls: Sequence["_Control"], truths: dict[int, Run], together: Together | None
) -> TimeGrid | None:
    """The grid with the `defect` that smoothing leaves at the readings; None if draws differ too much in it.

    `truths` keeps runs on the series as logged, by the identity of their draws.
    """
    try:
        if new := [control for control in controls if id(control.draw) not in truths]:
            rows = lost_rows(grid.smoothed, new[0].accuracy.share)
            logged, draws = (
                replace(grid.halved().joined(rows, grid.switches), smoothed={}),
                [c.draw for c in new],
            )
            runs = together(draws, logged) if together else [control.run(logged) for control in new]
            truths |= zip(map(id, draws), runs, strict=True)
        pairs = [(control, control.run(grid), truths[id(control.draw)]) for control in controls]
    except ConvergenceError:
        return None
    if not pairs:
        return None
    defect = np.mean([truth.readings - run.readings for _, run, truth in pairs], axis=0)
    excess = max(
        control.distance(Run(run.readings + defect, run.fields), truth) for control, run, truth in pairs
    )
    return replace(grid, defect=defect) if excess <= 1 else None


class _Control:
    def __init__(self, simulator: Simulator, scan: ForcingScan, draw: Values, accuracy: Accuracy) -> None:
        self.simulator, self.pde, self.draw, self.accuracy = simulator, simulator.pde, draw, accuracy
        self.end, self.coarsest = self.pde.problem.end, scan.base.at(scan.grid(draw))
        self.landmarks = merged(self.end, simulator.switches, simulator.output_times)
        self._forgets = True
        self.watched_times = np.unique([*simulator.output_times, *self.pde.sensors.times])
        try:
            self.field_scale, self.point_scale = self._scales(self.coarsest)
        except ConvergenceError:
            # A stiff reaction overshoots on long first steps.
            starts = np.add.outer(self.landmarks[:-1], self.end * 0.5 ** np.arange(1, 30, 0.5)).ravel()
            graded = self.coarsest.joined(starts[starts < self.end], simulator.switches)
            self.field_scale, self.point_scale = self._scales(graded)

    def _sizes(self, change: Array) -> tuple[float, float]:
        """Over the mesh, and at the sensors and probes.

        A flow is endless just after a jump, and is left out.
        """
        change[self.pde.meters] = 0
        values = np.concatenate([self.pde.probes.read(change), self.pde.sensors.sites.read(change)])
        return self.pde.rms(change), float(np.abs(values).max(initial=0.0))

    def _scales(self, grid: TimeGrid) -> tuple[float, float]:
        states = self.simulator.stepper(self.draw).march(grid)
        initial = next(states)
        with np.errstate(all="ignore"):
            field, point = np.max([self._sizes(u - initial) for u in states], axis=0)
        if not np.isfinite(field):
            raise ConvergenceError("the solution is not finite")
        field = max(field, 1e-6 * self.pde.rms(initial), 1e-300)
        return field, max(point, 0.1 * field)

    def run(self, grid: TimeGrid) -> Run:
        return self.simulator.run(self.draw, grid, self.simulator.output_times)

    def excess(self, grid: TimeGrid) -> float:
        """The grid's error, as a multiple of what is allowed."""
        try:
            return RICHARDSON * self.distance(self.run(grid), self.run(grid.halved()))
        except ConvergenceError:
            return np.inf

    def distance(self, run: Run, other: Run) -> float:
        """As a multiple of the error allowed."""
        accuracy, fields, readings = self.accuracy, run.fields - other.fields, run.readings - other.readings
        at_probes = np.abs(self.pde.probes.read(fields)).max(initial=0.0)
        over_mesh = np.array([self.pde.rms(field) for field in fields.T])
        excess = max(at_probes / self.point_scale, over_mesh.max() / self.field_scale) / accuracy.share
        at_readings = np.linalg.norm(readings) / np.sqrt(max(1, len(readings))) / self.point_scale
        if accuracy.readings is None:
            excess = max(excess, at_readings / accuracy.share)
        else:
            excess = max(excess, min(accuracy.readings(readings), at_readings / 1e-6))
        if accuracy.outputs is not None:
            excess = max(excess, np.max(over_mesh / np.maximum(accuracy.outputs, 1e-8 * self.field_scale)))
        return float(excess)

    def search(self) -> TimeGrid:
        local_tolerance = _FIRST_LOCAL_TOLERANCE * self.accuracy.share
        for _ in range(10):
            try:
                grid = self.coarsest.at(self._place_steps(local_tolerance))
            except ConvergenceError:
                if not self._forgets:
                    raise
                # An error that was let pass may have led a nonlinear equation to where it has no solution.
                self._forgets = False
                continue
            if (excess := self.excess(grid)) <= 1:
                return grid
            local_tolerance *= max(0.4 / excess, 0.01)
        raise ConvergenceError("no time steps meet the tolerance; set time.step")

    def _place_steps(self, local_tolerance: float) -> Array:
        stepper = self.simulator.stepper(self.draw)
        u, times, step = next(stepper.march(self.coarsest)), [0.0], self.end
        for start, stop in pairwise(self.coarsest.times):
            done, share = 0.0, 1.0
            while done < 1:
                while done % share or (share * (stop - start) > 1.001 * step and share > 0.5**_DEEPEST):
                    share /= 2
                after = stop if done + share == 1 else start + (done + share) * (stop - start)
                ahead, error = self._try(stepper, u, times[-1], after)
                step = after - times[-1]
                if error > local_tolerance and step > 1e-9 * self.end:
                    step *= 0.5 if error < 8 * local_tolerance else 0.25
                    continue
                if not np.isfinite(error):
                    raise ConvergenceError(f"no step, however short, has a solution near t = {after:.6g}")
                if len(times) > limits.STEPS:
                    raise ConvergenceError(f"{limits.STEPS:,} steps reach only t = {after:.6g}")
                u, done, share = ahead, done + share, 1.0
                times.append(after)
                step *= 2 if error < 0.25 * local_tolerance else 1
                step = max(step, *np.diff(times[-3:])) if after == stop and stop in self.landmarks else step
        return np.array(times)

    def _try(self, stepper: Stepper, u: Array, start: float, stop: float) -> tuple[Array, float]:
        """One step, and its distance from the solution of lower order on the same stages."""
        step = self.coarsest.at(np.array([start, stop]))
        try:
            with np.errstate(all="ignore"):
                *stages, ahead = stepper.scheme.stages(u, step.tableau, step.instants[0])
                difference = np.where(self.pde.fixed, 0.0, ahead - step.tableau.rougher @ stages)
        except ConvergenceError:
            return u, np.inf
        error = np.max(np.divide(self._sizes(difference), (self.field_scale, self.point_scale)))
        if not (self._forgets and np.isfinite(error)):
            return ahead, error if np.isfinite(error) else np.inf
        # Diffusion forgets what went wrong long before anybody looks.
        switch = max([0.0, *self.simulator.switches[self.simulator.switches <= start]])
        look = self.watched_times[
            min(int(np.searchsorted(self.watched_times, stop)), len(self.watched_times) - 1)
        ]
        return ahead, error * np.sqrt((stop - switch) / (look - switch))
