"""What a finer mesh, shorter steps or more modes would change: no check against the simulator sees that."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.dbfe.moments import Moments
from dbfe_fem.errors import ConvergenceError, InputError, Notice
from dbfe_fem.forward.experiment import Forward
from dbfe_fem.inference.policy import Policy
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.inference.shifts import Peak, Shift, peaks_of
from dbfe_fem.jobs.common import named
from dbfe_fem.sampling.evidence import Evidence
from dbfe_fem.simulator.runner import Runner
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.scheme import RICHARDSON
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.karhunen_loeve import LEADING
from dbfe_fem.stochastic.unknowns import Values, select

_DEAR_RUN, _FEWEST_THINNED = 0.3, 16
"""Finer elements cost some twenty runs. Beyond so many nominal seconds and steps, they get rougher steps."""
_LARGEST_REFINED = {1: 10**7, 2: 300_000, 3: 30_000}
_SECONDS_OF_DRAWS, _MOST_DRAWS = 0.05, 4
"""A peak is checked at as many draws as so many nominal seconds of unrefined runs allow, up to a limit."""
_MORE_MODES = 24
"""The check of a field's truncation tries so many more. Finding them costs as the square of all the modes."""

type Change = Callable[[Values], Array]
"""From one draw to what a refinement adds to u, at the readings and then at the probes."""


class Resolution:
    """Refined runs at a few of each peak's `draws` (count, d), whose readings are `predicted`.

    The refinements are halved time steps, elements of one degree more, and more modes of each random field.
    `shifts` says how many standard deviations each would move the result, and `notices` warn of those that
    matter. `evidence` is to be added to the log evidence: steps that were chosen for the user are corrected
    for, and other errors of the steps and the mesh count in its error. Collective.
    """

    def __init__(
        self,
        forwards: Sequence[Forward],
        posterior: Posterior,
        draws: Array,
        predicted: Array,
        labels: Array,
        moments: Sequence[Moments],
    ) -> None:
        self.notices: list[Notice] = []
        self.shifts: dict[str, float] = {}
        self.evidence = Evidence()
        self._forwards = forwards
        self._posterior = posterior
        self._moments = moments
        lone_run = sum(forward.costs().lone_run for forward in forwards)
        count = int(np.clip(_SECONDS_OF_DRAWS / lone_run, 1, _MOST_DRAWS))
        self._peaks = peaks_of(posterior, draws, predicted, labels, count)
        self._runs: dict[tuple[Runner, TimeGrid, bytes], Array] = {}
        try:
            for number in range(len(forwards)):
                self._check_steps(number)
                self._check_mesh(number)
                self._check_modes(number)
        except (ConvergenceError, InputError) as failure:
            message = (
                f"A refined run failed ({str(failure).rstrip('.')}), so the mesh, the time step or the modes "
                "are unchecked."
            )
            self.notices.append(Notice("mesh_unchecked", message))

    def _run(self, runner: Runner, grid: TimeGrid, draw: Values) -> Array:
        """u at the readings, and then at the probes."""
        key = runner, grid, b"".join(values.tobytes() for values in draw.values())
        if key not in self._runs:
            self._runs[key] = runner.respond(draw, 1, grid)[0]
        if not np.isfinite(self._runs[key]).all():
            raise ConvergenceError("it has no solution")
        return self._runs[key]

    def _shift(self, number: int, change: Change) -> Shift:
        """What that change of one experiment does to the whole posterior."""
        return Shift.of_peaks(self._peaks, [self._shift_of(peak, number, change) for peak in self._peaks])

    def _shift_of(self, peak: Peak, number: int, change: Change) -> Shift:
        shifts = []
        for row in range(len(peak.picks)):
            draw = select(self._posterior.values(peak.picks), row)
            u = [
                self._run(part.runner, part.grid, draw)[: len(part.pde.sensors.times)]
                for part in self._forwards
            ]
            before = self._posterior.measure(np.concatenate(u)[None], draw)
            at_readings, at_probes = np.split(change(draw), [len(u[number])])
            u[number] = u[number] + at_readings
            after = self._posterior.measure(np.concatenate(u)[None], draw)
            shifts.append(peak.shift(after - before, at_probes / self._probe_stds(number)))
        return Shift.of_draws(shifts)

    def _probe_stds(self, number: int) -> Array:
        pde, moments = self._forwards[number].pde, self._moments[number]
        spread = max(pde.rms(std) for std in moments.std.T)
        # Where u does not depend on the unknowns at all, the probes have no error bar to be measured by.
        return np.maximum(moments.probe_std, Policy.quiet_probe * spread if len(pde.unknowns) else np.inf)

    def _check_steps(self, number: int) -> None:
        forward = self._forwards[number]
        runner, grid, problem = forward.runner, forward.grid, forward.pde.problem
        if problem.is_steady:
            return
        shift = self._shift(
            number, lambda draw: self._run(runner, grid.halved(), draw) - self._run(runner, grid, draw)
        )
        if problem.step:
            self.evidence += Evidence(0.0, RICHARDSON * abs(shift.log_evidence))
        else:
            self.evidence += Evidence(shift.log_evidence, (RICHARDSON - 1) * abs(shift.log_evidence))
        remedy = "Shorten time.step, or leave it out." if problem.step else "Lower solver.tolerance."
        finding = "The time step is too coarse for the noise: halving it"
        self._note(number, "time_step", "coarse_time_step", shift, finding, remedy)

    def _check_mesh(self, number: int) -> None:
        forward = self._forwards[number]
        space = forward.pde.space
        if space.global_size > _LARGEST_REFINED[space.domain.tdim]:
            message = (
                "The mesh is too large to try a finer one, so its error is unchecked. Compare with a "
                "coarser mesh."
            )
            self._warn(number, Notice("mesh_unchecked", message))
            return
        finer = Runner(Simulator(forward.pde.again(space.degree + 1)))
        finer.precision = forward.runner.precision
        grid = forward.grid
        if forward.costs().lone_run > _DEAR_RUN and len(grid.times) > _FEWEST_THINNED:
            # The error of rough steps is much the same on both meshes, and so drops out of their difference.
            grid = grid.thinned(forward.simulator.output_times)
        shift = self._shift(
            number, lambda draw: self._run(finer, grid, draw) - self._run(forward.runner, grid, draw)
        )
        forward.simulator.runs += finer.simulator.runs
        self.evidence += Evidence(0.0, abs(shift.log_evidence))
        remedy = "Refine it near sensors and sources"
        remedy += ", or set mesh.degree = 2." if space.degree == 1 else "."
        finding = "The mesh is too coarse for the noise: finer elements"
        self._note(number, "mesh", "coarse_mesh", shift, finding, remedy)

    def _check_modes(self, number: int) -> None:
        """Adds a prior draw of the modes that follow those that were kept."""
        forward = self._forwards[number]
        for name, kept in forward.pde.unknowns.modes.items():
            count = min(kept + _MORE_MODES, LEADING)
            if count <= kept:
                continue
            try:
                richer = Runner(Simulator(forward.pde.with_modes(name, count)))
            except InputError:
                # The mesh cannot resolve so many, and then its own check speaks.
                continue
            richer.precision = forward.runner.precision
            change = partial(self._by_cut_modes, richer, forward.grid, name, np.random.default_rng(0))
            shift = self._shift(number, change)
            forward.simulator.runs += richer.simulator.runs
            finding = f"The field '{name}' keeps {kept} modes, and the readings can see more: the next ones"
            remedy = f"Raise fields.{name}.modes or fields.{name}.variance."
            # A probe's own share of the modes is no shift: it is as likely to be negative as positive.
            self._note(number, "modes", "cut_modes", replace(shift, at_probes=0.0), finding, remedy)

    def _by_cut_modes(
        self, richer: Runner, grid: TimeGrid, name: str, rng: np.random.Generator, draw: Values
    ) -> Array:
        more = rng.standard_normal((1, richer.pde.unknowns.modes[name] - draw[name].shape[1]))
        whole = {**draw, name: np.hstack([draw[name], more])}
        cut = {**draw, name: np.hstack([draw[name], 0 * more])}
        return self._run(richer, grid, whole) - self._run(richer, grid, cut)

    def _note(self, number: int, key: str, code: str, shift: Shift, finding: str, remedy: str) -> None:
        self.shifts[key] = max(self.shifts.get(key, 0.0), shift.largest)
        if shift.largest > Policy.harmless_shift:
            what = "the posterior" if shift.of_unknowns >= shift.at_probes else "a probe"
            message = (
                f"{finding} would move {what} by about {shift.largest:.2g} standard deviations. {remedy}"
            )
            self._warn(number, Notice(code, message))

    def _warn(self, number: int, notice: Notice) -> None:
        problem = self._forwards[number].pde.problem
        self.notices.append(named(notice, problem) if len(self._forwards) > 1 else notice)
