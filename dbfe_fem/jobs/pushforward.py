"""u at given draws of the unknowns: by expansions built where the draws are, or by the simulator."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dbfe_fem.arrays import Array, chunks, evenly
from dbfe_fem.dbfe.moments import Moments, at_probes, field_moments
from dbfe_fem.errors import ConvergenceError, log
from dbfe_fem.forward.experiment import Forward
from dbfe_fem.inference.policy import Policy
from dbfe_fem.jobs.common import Job
from dbfe_fem.parallel import on_root
from dbfe_fem.progress import stage
from dbfe_fem.sampling.covariance import fit_gaussian
from dbfe_fem.sampling.gaps import separate_peaks
from dbfe_fem.simulator.runner import check_failures
from dbfe_fem.stochastic.adaptivity import Spectrum
from dbfe_fem.stochastic.plans import first_plan, refined
from dbfe_fem.stochastic.unknowns import InputLaw, Values
from dbfe_fem.surrogate.expansions import MOST_EXPANDED, Surrogate, law_around
from dbfe_fem.surrogate.forward import Tolerance

_ATTEMPTS = 3
_CHECKING_RUNS, _PILOT_RUNS, _FARTHEST_RUNS = 16, 6, 4
_MOST_STRAYS = 40
_LEADING_MODES = 24
_HOPELESS = 5
"""An expansion in many unknowns is not refined from so many times the wanted error."""
_LEAST_TOLERANCE, _FIRST_TOLERANCE = 0.02, 0.003
_MOST_TERMS, _RUNS_SAVED = 1000, 400
# A probe that hardly varies is judged against this share of the largest std.
_FLOOR = 0.02


@dataclass(frozen=True, eq=False)
class Pushed:
    """`probes` is u (draws, probes). `error` is the expansions', if any were used; `failed` counts runs."""

    probes: Array
    moments: Moments
    error: float | None = None
    failed: int = 0


def _floored(std: Array, u: Array) -> Array:
    return np.maximum(std, max(_FLOOR * std.max(), 1e-9 * np.abs(u).max(), 1e-300))


def _rms_share(allowed: Array, errors: Array) -> float:
    return float(np.sqrt(np.mean((errors / allowed) ** 2)))


class Pushforward:
    """The model's sensors must be its probes. Every method is collective."""

    def __init__(self, job: Job, draws: Values) -> None:
        self._job, self._forward, unknowns = job, Forward(job.pde, job.stopwatch), job.pde.unknowns
        self.simulator = self._forward.simulator
        self._scores = unknowns.to_scores(draws) if len(unknowns) else np.empty((2, 0))
        self._has_many = sum(unknowns.modes.values()) > MOST_EXPANDED
        self._laws = on_root(job.pde.comm, self._fit_laws) if len(unknowns) else [InputLaw(unknowns)]
        self._forward.fit_steps(self._laws, Tolerance())
        if job.pde.problem.step is None:
            # A posterior can be far narrower than the share of u that steps are chosen for.
            u = self._forward.simulate(self._scores[evenly(len(self._scores), _PILOT_RUNS)]).probes
            if np.isfinite(u).all() and u.std(axis=0).any():
                least = 1e-6 * np.abs(u).max()
                allowed = np.maximum(0.03 * _floored(u.std(axis=0), u), least)
                self._forward.fit_steps(self._laws, Tolerance(partial(_rms_share, allowed), allowed.min()))

    def _fit_laws(self) -> list[InputLaw]:
        """A Gaussian for each peak; or, to choose steps by where no expansion is made, a thin one."""
        if self._has_many:
            some = self._scores[evenly(len(self._scores), _MOST_STRAYS)]
            return [
                InputLaw(
                    self._job.pde.unknowns, some.mean(axis=0), (some - some.mean(axis=0)).T / len(some) ** 0.5
                )
            ]
        scores = self._scores[evenly(len(self._scores), 4000)]
        # Parameters and the first modes tell peaks apart, and gaps do not show among hundreds of variables.
        leading = scores[:, : len(self._job.pde.unknowns.parameters) + _LEADING_MODES]
        labels = separate_peaks(leading, np.random.default_rng(self._job.seed))
        labels = np.minimum(labels, Policy.most_expansions - 1)
        groups = (scores[labels == label] for label in np.unique(labels))
        return [law_around(self._job.pde.unknowns, *fit_gaussian(g, np.ones(len(g)))) for g in groups]

    def by_simulator(self, count: int) -> Pushed:
        scores = self._scores[evenly(len(self._scores), count)]
        stage("Running the simulator", 1.0, is_counted=True)
        with self._job.stopwatch.phase("simulator"):
            moments, rows, probes = self._forward.moments(scores)
        check_failures(1 - len(rows) / len(scores), "the posterior's draws")
        return Pushed(probes, moments, failed=len(scores) - len(rows))

    def by_expansion(self, count: int) -> Pushed | None:
        """None if simulator runs do not bear the expansions out."""
        if not self._scores.size or self._has_many:
            return None
        scores = self._scores[evenly(len(self._scores), count)]
        settings = self._job.pde.problem.solver
        wanted, limits = (
            max(settings.tolerance, _LEAST_TOLERANCE),
            replace(settings, order=None, max_terms=min(settings.max_terms, _MOST_TERMS + scores.shape[1])),
        )
        plans, runs = [first_plan(law, _FIRST_TOLERANCE, limits) for law in self._laws], dict[int, Array]()
        # An expansion that costs more than the runs that it saves is dropped.
        budget = _RUNS_SAVED * self._forward.costs().lone_run
        for _ in range(_ATTEMPTS):
            stage("Expanding", 0.8, is_counted=True)
            solved = [self._forward.expand(slot, plan, budget) for slot, plan in enumerate(plans)]
            expansions = [one.expansion for one in solved if one.expansion]
            if len(expansions) < len(plans):
                log.info("The expansion failed: %s", next(one.failure for one in solved if one.failure))
                break
            try:
                pushed = self._checked(Surrogate(expansions), scores, runs)
            except ConvergenceError:
                break
            if pushed is None or pushed.error is None:
                break
            log.info("%d terms: error %.3g of the std", max(len(plan.basis) for plan in plans), pushed.error)
            if pushed.error <= wanted:
                return pushed
            if scores.shape[1] > _LEADING_MODES and pushed.error > _HOPELESS * wanted:
                break
            std = _floored(pushed.moments.probe_std, pushed.probes)[:, None]
            spectra = (Spectrum(e.basis, np.max((e.probes / std) ** 2, axis=0)) for e in expansions)
            plans = [
                on_root(
                    self._job.pde.comm, partial(refined, plan, spectrum, pushed.error, wanted / 2, limits)
                )
                for plan, spectrum in zip(plans, spectra, strict=True)
            ]
        log.info("No expansion was accurate enough, so each draw is a simulator run")
        return None

    def _checked(self, surrogate: Surrogate, scores: Array, runs: dict[int, Array]) -> Pushed | None:
        """`runs` holds the simulator's fields by row of `scores`, and is filled at the first call."""
        pde, times = self._job.pde, self.simulator.output_times
        probes = np.vstack([surrogate(scores[rows]).probes for rows in chunks(len(scores), 64)])
        which, normals = on_root(pde.comm, lambda: surrogate.locate(scores))
        strays = which < 0
        if strays.sum() > min(_MOST_STRAYS, 0.01 * len(scores)):
            return None
        probes[strays] = self._forward.simulate(scores[strays]).probes
        if not np.isfinite(probes).all():
            return None
        if not runs:
            # Thresholds are passed in the tails, and each peak has an expansion of its own.
            served, which = np.flatnonzero(~strays), which[~strays]
            farthest = np.argsort(np.abs(normals[served]).max(axis=1))[-1 :: -max(1, len(served) // 200)]
            chosen = [evenly(len(served), _CHECKING_RUNS), farthest[1 : 1 + _FARTHEST_RUNS]]
            chosen += [np.flatnonzero(which == label)[:2] for label in np.unique(which)]
            rows = served[np.unique(np.concatenate(chosen))]
            values = pde.unknowns.from_scores(scores[rows])
            stage("Checking against the simulator", 1.0, is_counted=True)
            with self._job.stopwatch.phase("simulator"):
                runs |= self._forward.runner.fields(values, rows, self._forward.grid)
            if len(runs) < len(rows):
                return None
        parts = surrogate.terms(scores[evenly(len(scores), 8000)])
        fields = field_moments((self._forward.expansions[slot], terms) for slot, _, terms in parts)
        moments = Moments(self._forward.expansions[0].times, *fields, probes.mean(axis=0), probes.std(axis=0))

        misses = np.array([at_probes(self.simulator, u, times) - probes[row] for row, u in runs.items()])
        at_worst_probe = np.max(np.sqrt(np.mean(misses**2, axis=0)) / _floored(moments.probe_std, probes))
        over_mesh = [pde.rms(u - self._field(surrogate, scores[row], times)) ** 2 for row, u in runs.items()]
        outputs = np.abs(moments.times[:, None] - times).argmin(axis=0)
        scale = max(pde.rms(moments.std[:, outputs]), 1e-9 * pde.rms(moments.mean), 1e-300)
        error = float(np.max([at_worst_probe, np.sqrt(np.mean(over_mesh)) / scale]))
        return Pushed(probes, moments, pde.comm.bcast(error))

    def _field(self, surrogate: Surrogate, scores: Array, times: Array) -> Array:
        """u (size, times) at one draw within reach."""
        ((slot, _, terms),) = surrogate.terms(scores[None])
        frames = map(self._forward.expansions[slot].frame, times)
        return np.column_stack([f.mean + f.modes @ (f.coefficients @ terms[0]) for f in frames])
