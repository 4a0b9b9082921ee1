"""Chooses time steps for a tolerance.

Local error estimates place the steps, and a run with halved steps measures what they achieve.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.simulator.ensemble import Precision
from dbfe_fem.simulator.forcing_scan import ForcingScan, coarsest_grid
from dbfe_fem.simulator.runner import STEPS_SHARE, Runner
from dbfe_fem.simulator.runs import Run
from dbfe_fem.simulator.scheme import RICHARDSON
from dbfe_fem.simulator.smoothing import on_rows, rough_rows, smoothable, smoothings
from dbfe_fem.simulator.step_placing import Placement
from dbfe_fem.simulator.stepper import Stepper
from dbfe_fem.simulator.tableau import EULER, SECOND
from dbfe_fem.simulator.time_grid import TimeGrid, merged
from dbfe_fem.stochastic.unknowns import Values

_LARGEST_SHARE = 0.03
"""However much slack a draw has, its steps follow u to this share of how far it moves."""
_FIRST_LOCAL_TOLERANCE = 10.0
"""As a multiple of the share. The estimates are those of a scheme of lower order."""
_HALVING_GAIN = RICHARDSON / (RICHARDSON - 1)
"""Halving the steps cuts their error by at least this factor."""
_AIM = 0.5
"""The share of the error allowed that steps are placed for, once it is known what they achieve."""
_LAX = 0.1
"""Steps with less than this share of the error allowed are placed again, if many runs are to use them."""
_LARGEST_EXCESS, _ORDERS = 20.0, (0.6, 1.5)
"""A larger error tells no more of the tolerance that is needed. It falls with a power of that in this range.
"""
_LARGEST_NONLINEAR_ERROR = 0.01
"""A step that errs by more may overshoot to where a nonlinear term does not forget, but runs away."""
_GRADED_STEPS, _FINELY_GRADED_STEPS = 7, 30
_SCALING_STATES = 12
"""So many states of a run show how far it moves."""


@dataclass(frozen=True, eq=False)
class Accuracy:
    """The error allowed, as a `share` of how far u moves from its initial state.

    `readings` judges errors there (readings,) instead, as a multiple of what is allowed; errors within
    `least` always pass it. The error may also be bounded at the `outputs` (output times,), in the mean square
    over the mesh.
    """

    share: float
    readings: Callable[[Array], float] | None = None
    outputs: Array | None = None
    least: float = np.inf
    varying: Callable[[Array], float] | None = None
    """Takes the place of `readings` for errors that differ from draw to draw, if those count for more."""
    slack: float = 1.0
    """The error at the readings may be so many times what `readings` and `varying` allow."""

    def relaxed(self, slack: float) -> "Accuracy":
        """With all errors allowed to be `slack` times as large."""
        return replace(self, share=min(self.share * slack, max(self.share, _LARGEST_SHARE)), slack=slack)

    @property
    def precision(self) -> Precision:
        """What the solves of a run on such steps may leave."""
        return Precision(STEPS_SHARE * self.share, self.least)


def choose_grid(
    runner: Runner,
    draws: Sequence[Values],
    accuracy: Accuracy,
    start: TimeGrid | None = None,
    enough: int | None = None,
) -> TimeGrid:
    """The user's step, or else a grid that is good enough for the draws. See `grid_for`."""
    if (step := runner.pde.problem.step) is not None:
        return runner.simulator.regular_grid(step)
    return grid_for(runner, [Control(runner, draw, accuracy) for draw in draws], start, enough)


def grid_for(
    runner: Runner, controls: Sequence["Control"], start: TimeGrid | None, enough: int | None
) -> TimeGrid:
    """A grid that is good enough for the draws of these controls, on series as smooth as will do.

    `start` is tried first, and dropped if the first draw needs more. Once `enough` draws in a row pass, the
    rest are run only if they move a pulse out of the grid's sight. A draw with no solution is passed over.
    """
    # Steps that had to follow the series as logged are not tried on smoother ones again.
    smooths = start is None or bool(start.smoothed)
    if controls[0].accuracy.varying and runner.pde.terms.is_time_invariant:
        # Every row then costs less than showing that a smoothing is harmless, unless Galerkin has to take it.
        smooths &= runner.pde.problem.solver.asks_for_expansion or not runner.pde.problem.solver.focus
    return _on_smoothings(runner, controls, start, enough, smooths=smooths)


def run_to_tolerance(runner: Runner, draw: Values, accuracy: Accuracy) -> tuple[TimeGrid, Array]:
    """One run, on the user's steps or on chosen ones: its grid, and its fields at that grid's frames.

    The run that checks the steps is the answer too, so they may be twice as long when they are placed.
    """
    simulator = runner.simulator
    if (step := runner.pde.problem.step) is not None:
        grid = simulator.regular_grid(step)
        return grid, simulator.run(draw, grid, simulator.frames(grid)).fields
    control = Control(runner, draw, accuracy, keeps_halved=True)
    _on_smoothings(runner, [control], None, None, smooths=not runner.pde.terms.is_time_invariant)
    return control.finest


def _on_smoothings(
    runner: Runner,
    controls: Sequence["Control"],
    start: TimeGrid | None,
    enough: int | None,
    *,
    smooths: bool,
) -> TimeGrid:
    """The grid on the smoothest series that will do, or else one that lands on their rows."""
    simulator, terms, share = runner.simulator, runner.pde.terms, controls[0].accuracy.share
    coarsest, outputs = coarsest_grid(simulator), simulator.output_times
    logged = list(dict.fromkeys(series for one in terms.expressions for series in one.series))
    all_rows = rough_rows(logged, coarsest.times, share)
    # A block takes every row of such an equation for little, so no steps need be placed to try a smoothing.
    by_rows = (
        _graded(on_rows(coarsest, all_rows, outputs)) if terms.is_time_invariant and len(all_rows) else None
    )
    for smoothed in smoothings(smoothable(terms) if smooths else [], coarsest.times, outputs):
        rows = rough_rows([series for series in logged if series not in smoothed], coarsest.times, share)
        base = on_rows(coarsest, rows, outputs)
        times = merged(base.times[-1], base.times, *(series.times for series in smoothed.values()))
        base = replace(base, times=times, smoothed=smoothed)
        if smoothed and by_rows and _mended(_graded(base).halved(), controls[:2], by_rows)[1] > 1:
            continue
        former = None if smoothed else by_rows
        if start and bool(start.smoothed) == bool(smoothed):
            former = replace(base.joined(start.times, start.switches), tolerance=start.tolerance)
        grid, used = _choose(ForcingScan(simulator, base), controls, former, enough)
        if smoothed:
            finer = grid if controls[0].keeps_halved else grid.halved()
            grid, excess = _mended(grid, used, replace(on_rows(finer, all_rows, outputs), smoothed={}))
            if excess <= 1:
                break
    return grid


def _graded(grid: TimeGrid, steps: int = _GRADED_STEPS) -> TimeGrid:
    """With steps that double from a very short one, at the start and after each switch."""
    starts = np.array([grid.index(time) for time in (0.0, *grid.switches)])
    lengths = np.diff(grid.times)[starts, None] * 0.5 ** np.arange(1, steps)
    return grid.joined((grid.times[starts, None] + lengths).ravel(), grid.switches)


def _choose(
    scan: ForcingScan, controls: Sequence["Control"], start: TimeGrid | None, enough: int | None
) -> tuple[TimeGrid, list["Control"]]:
    """The grid, and the controls whose draws it was tried at."""
    grid, passed, failures, used = start, 0, [], []
    is_enough = False
    for control in controls:
        is_seen = grid is not None and len(scan.grid(control.draw, grid.times)) == len(grid.times)
        if is_seen and is_enough:
            continue
        try:
            excess = control.excess(grid) / control.gain if grid is not None and is_seen else np.inf
            if excess <= 1:
                passed += 1
            else:
                tolerance = grid.tolerance * control.accuracy.slack if grid else np.inf
                tried = [(tolerance, excess)] if max(tolerance, excess) < np.inf else []
                chosen, passed = control.search(scan.base.at(scan.grid(control.draw)), tried), 0
                grid = chosen if grid is None or grid is start else chosen.joined(grid.times, grid.switches)
            start = None
            used.append(control)
        except ConvergenceError as failure:
            failures.append(failure)
        # What smoothing loses is judged by how it differs between two draws.
        is_enough = enough is not None and passed >= enough and len(used) > bool(scan.base.smoothed)
        if len(failures) > 2 or (is_enough and not scan.is_uncertain):
            break
    if grid is None:
        raise failures[0]
    return grid, used


def _next_tolerance(tried: Sequence[tuple[float, float]]) -> float:
    """The local tolerance that should do, from those `tried` with the multiples of the error allowed that
    they left. It is the secant method on their logarithms.
    """
    tolerances, excesses = np.log(np.clip(tried[-2:], 1e-300, _LARGEST_EXCESS)).T
    with np.errstate(all="ignore"):
        order = np.clip(np.nan_to_num(np.ptp(excesses) / np.ptp(tolerances), nan=1.0), *_ORDERS)
    return float(np.exp(tolerances[-1] + (np.log(_AIM) - excesses[-1]) / order))


def _mended(grid: TimeGrid, controls: Sequence["Control"], logged: TimeGrid) -> tuple[TimeGrid, float]:
    """The grid with the `defect` that smoothing leaves at the readings, against runs on the `logged` one.

    With it comes the error that is left, since draws differ in that, as a multiple of what is allowed.
    """
    try:
        pairs = [(control, control.run(grid), control.as_logged(logged)) for control in controls]
    except ConvergenceError:
        return grid, np.inf
    if not pairs:
        return grid, np.inf
    defect = np.mean([truth.readings - run.readings for _, run, truth in pairs], axis=0)
    excess = max(
        control.distance(Run(run.readings + defect, run.fields), truth, varies=True)
        for control, run, truth in pairs
    )
    return replace(grid, defect=defect), excess


class Control:
    """Runs at one `draw`, and their errors. If it `keeps_halved`, the steps that it finds are the halved
    ones.

    `finest` is the grid of its most accurate run, with that run's fields at the grid's frames.
    """

    def __init__(
        self, runner: Runner, draw: Values, accuracy: Accuracy, *, keeps_halved: bool = False
    ) -> None:
        self.runner, self.simulator, self.pde = runner, runner.simulator, runner.pde
        self.draw, self.accuracy, self.keeps_halved = draw, accuracy, keeps_halved
        self.gain = _HALVING_GAIN if keeps_halved else 1.0
        self._runs: dict[TimeGrid, Run] = {}
        self._truth: Run | None = None

    def _sizes(self, change: Array) -> tuple[float, float]:
        """Over the mesh, and at the sensors and probes.

        A flow is endless just after a jump, and is left out.
        """
        change[self.pde.meters] = 0
        values = np.concatenate([self.pde.probes.read(change), self.pde.sensors.sites.read(change)])
        return self.pde.rms(change), float(np.abs(values).max(initial=0.0))

    def _scale_by(self, states: Iterator[Array]) -> None:
        """Errors are measured against how far these states are from the first."""
        with np.errstate(all="ignore"):
            initial = next(states)
            field, point = np.max([self._sizes(u - initial) for u in states], axis=0)
        if not np.isfinite(field):
            raise ConvergenceError("the solution is not finite")
        self._field_scale = max(field, 1e-6 * self.pde.rms(initial), 1e-300)
        self._point_scale = max(point, 0.1 * self._field_scale)

    def _stepper(self) -> Stepper:
        return self.simulator.stepper(self.draw, self.accuracy.precision)

    def _scale_roughly(self, base: TimeGrid) -> None:
        """By a rough run on the base grid. One stage a step would miss a forcing of the steps' own period."""
        try:
            self._scale_by(self._stepper().march(replace(base, tableau=SECOND)))
        except ConvergenceError:
            # A stiff reaction overshoots on long steps, though not on graded ones of backward Euler.
            self._scale_by(self._stepper().march(replace(_graded(base, _FINELY_GRADED_STEPS), tableau=EULER)))

    def run(self, grid: TimeGrid) -> Run:
        """It is kept at the output times."""
        if grid not in self._runs:
            frames = self.simulator.frames(grid)
            times = merged(grid.times[-1], frames, grid.times[evenly(len(grid.times), _SCALING_STATES)])
            made = list(
                self.runner.trajectories(self.draw, 1, grid, times, precision=self.accuracy.precision)
            )
            if not made:
                raise ConvergenceError("the equation has no solution on the steps that were chosen")
            fields = made[0].nodal()[:, 0]
            self._scale_by(iter(fields.T))
            outputs, kept = (
                np.abs(times[:, None] - some).argmin(axis=0) for some in (self.simulator.output_times, frames)
            )
            self._runs[grid] = Run(made[0].readings[0], fields[:, outputs])
            if self.keeps_halved and not (self._truth and grid.smoothed):
                self.finest = grid, fields[:, kept]
        return self._runs[grid]

    def as_logged(self, grid: TimeGrid) -> Run:
        """A run on the series as they were logged. Where that is dear, the first serves for all."""
        if self._truth is None or self.pde.terms.is_time_invariant:
            self._truth = self.run(grid)
        return self._truth

    def excess(self, grid: TimeGrid) -> float:
        """The grid's error, as a multiple of what is allowed."""
        try:
            return RICHARDSON * self.distance(self.run(grid), self.run(grid.halved()))
        except ConvergenceError:
            return np.inf

    def distance(self, run: Run, other: Run, *, varies: bool = False) -> float:
        """As a multiple of the error allowed."""
        accuracy, fields, readings = self.accuracy, run.fields - other.fields, run.readings - other.readings
        at_probes = np.abs(self.pde.probes.read(fields)).max(initial=0.0)
        over_mesh = np.array([self.pde.rms(field) for field in fields.T])
        excess = max(at_probes / self._point_scale, over_mesh.max() / self._field_scale) / accuracy.share
        at_readings = np.linalg.norm(readings) / np.sqrt(max(1, len(readings))) / self._point_scale
        judge = accuracy.varying if varies and accuracy.varying else accuracy.readings
        if judge is None:
            excess = max(excess, at_readings / accuracy.share)
        else:
            excess = max(excess, min(judge(readings) / accuracy.slack, at_readings / 1e-6))
        if accuracy.outputs is not None:
            excess = max(excess, np.max(over_mesh / np.maximum(accuracy.outputs, 1e-8 * self._field_scale)))
        return float(excess)

    def search(self, base: TimeGrid, tried: list[tuple[float, float]]) -> TimeGrid:
        """Steps within the spans of `base` that meet the accuracy, after the local tolerances `tried`."""
        tolerance = self.gain**0.5 * _FIRST_LOCAL_TOLERANCE * self.accuracy.share
        tolerance = min(tolerance, _next_tolerance(tried)) if tried else tolerance
        ceiling, passed = _LARGEST_NONLINEAR_ERROR if self.pde.terms.nonlinear else np.inf, list[TimeGrid]()
        if not self._runs:
            self._scale_roughly(base)
        for _ in range(10):
            try:
                grid, excess = self._placed(base, tolerance, ceiling)
            except ConvergenceError:
                if not ceiling and not passed:
                    raise
                # An error that was let pass may have led a nonlinear equation to where it has no solution.
                ceiling = 0.0
                continue
            is_last = bool(passed) or (excess <= 1 and (excess > _LAX or self.keeps_halved or not tried))
            passed += [grid] if excess <= 1 else []
            if is_last:
                break
            tried = [*tried, (tolerance, excess)]
            tolerance = _next_tolerance(tried)
        if not passed:
            raise ConvergenceError("no time steps meet the tolerance; set time.step")
        return passed[-1]

    def _placed(self, base: TimeGrid, tolerance: float, ceiling: float) -> tuple[TimeGrid, float]:
        """Steps for that local tolerance, and their error as a multiple of what is allowed."""
        placement = Placement(self.simulator, self._stepper(), base, self._local_error, ceiling=ceiling)
        grid, run = placement.run(tolerance)
        if not self.simulator.uncertain_conditions:
            self._runs[grid] = run
        if not self.keeps_halved:
            return grid, self.excess(grid)
        # Halving once more costs no more than placing the steps again.
        if self.gain < self.excess(grid) <= self.gain**2:
            grid = grid.halved()
        return grid.halved(), self.excess(grid) / self.gain

    def _local_error(self, error: Array) -> float:
        return float(np.max(np.divide(self._sizes(error), (self._field_scale, self._point_scale))))
