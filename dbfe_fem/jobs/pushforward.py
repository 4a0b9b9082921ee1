"""u at given draws of the unknowns: by expansions built where the draws are, or by the simulator."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dbfe_fem.arrays import Array, chunks, evenly
from dbfe_fem.errors import ConvergenceError, log
from dbfe_fem.jobs.common import Job
from dbfe_fem.jobs.forward import Forward
from dbfe_fem.parallel import on_root
from dbfe_fem.propagation.moments import Moments, at_probes, field_moments, sampled_moments
from dbfe_fem.sampling.gaps import separate_peaks
from dbfe_fem.stochastic.adaptivity import Spectrum, enriched, first_basis
from dbfe_fem.stochastic.basis import ChaosBasis
from dbfe_fem.stochastic.unknowns import InputLaw, Values, select
from dbfe_fem.surrogate.atlas import Atlas, Patch

_ATTEMPTS = 3
_CHECKING_RUNS, _PILOT_RUNS, _FARTHEST_RUNS = 16, 6, 4
_MOST_STRAYS = 40
_LEAST_TOLERANCE = 0.02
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


class Pushforward:
    """The model's sensors must be its probes. Every method is collective."""

    def __init__(self, job: Job, draws: Values) -> None:
        self._job, self._forward, unknowns = job, Forward(job.pde, job.stopwatch), job.pde.unknowns
        self.simulator = self._forward.simulator
        self._scores = unknowns.to_scores(draws) if len(unknowns) else np.empty((2, 0))
        self._laws = on_root(job.pde.comm, self._fit_laws) if len(unknowns) else [InputLaw(unknowns)]
        self._forward.prepare(self._laws, None)
        if job.pde.problem.step is None:
            # A posterior can be far narrower than the share of u that steps are chosen for.
            u = self._forward.simulate(self._scores[evenly(len(self._scores), _PILOT_RUNS)])[1]
            if np.isfinite(u).all() and u.std(axis=0).any():
                least = 1e-6 * np.abs(u).max()
                self._forward.prepare(self._laws, np.maximum(0.03 * _floored(u.std(axis=0), u), least))

    def _fit_laws(self) -> list[InputLaw]:
        """A Gaussian, a little too wide, for each mode."""
        scores = self._scores[evenly(len(self._scores), 4000)]
        labels, laws = np.minimum(separate_peaks(scores, np.random.default_rng(self._job.seed)), 11), []
        for members in (scores[labels == label] for label in np.unique(labels)):
            covariance = np.atleast_2d(np.cov(members.T, ddof=0))
            covariance += np.diag(1e-8 * np.diag(covariance) + 1e-20)
            factor = 1.1 * np.linalg.cholesky(covariance)
            laws.append(InputLaw(self._job.pde.unknowns, members.mean(axis=0), factor))
        return laws

    def by_simulator(self, count: int) -> Pushed:
        scores, probes = self._scores[evenly(len(self._scores), count)], list[Array]()
        values = self._job.pde.unknowns.from_scores(scores)
        with self._job.stopwatch.phase("simulator"):
            moments, failed = sampled_moments(
                self.simulator, self._forward.grid, values, len(scores), probes.append
            )
        if len(probes) < 2:
            raise ConvergenceError("the simulator failed at the posterior's draws")
        return Pushed(np.array(probes), moments, failed=len(failed))

    def by_expansion(self, count: int) -> Pushed | None:
        """None if simulator runs do not bear the expansions out."""
        if not self._scores.size:
            return None
        scores = self._scores[evenly(len(self._scores), count)]
        settings = self._job.pde.problem.solver
        wanted, tolerance = max(settings.tolerance, _LEAST_TOLERANCE), 0.003
        bases, runs = [first_basis(law.germs) for law in self._laws], dict[int, Array]()
        try:
            for _ in range(_ATTEMPTS):
                plans = zip(self._laws, bases, strict=True)
                atlas = Atlas([self._forward.expand(law, basis, tolerance) for law, basis in plans])
                pushed = self._checked(atlas, scores, runs)
                if pushed is None or pushed.error is None:
                    break
                log.info("%d terms: error %.3g of the std", max(map(len, bases)), pushed.error)
                if pushed.error <= wanted:
                    return pushed
                std = _floored(pushed.moments.probe_std, pushed.probes)
                grow = partial(_grown, std=std, goal=wanted / 4, most=min(settings.max_terms, 1000))
                bases = self._forward.share([grow(patch) for patch in atlas.patches])
                tolerance /= 5
        except ConvergenceError as failure:
            log.info("The expansion failed: %s", failure)
        log.info("No expansion was accurate enough, so each draw is a simulator run")
        return None

    def _checked(self, atlas: Atlas, scores: Array, runs: dict[int, Array]) -> Pushed | None:
        """`runs` holds the simulator's fields by row of `scores`, and is filled at the first call."""
        pde, times = self._job.pde, self.simulator.output_times
        probes = np.vstack([atlas.at_probes(scores[rows]) for rows in chunks(len(scores), 64)])
        strays = np.isnan(probes).any(axis=1)
        if strays.sum() > min(_MOST_STRAYS, 0.01 * len(scores)):
            return None
        probes[strays] = self._forward.simulate(scores[strays])[1]
        if not np.isfinite(probes).all():
            return None
        if not runs:
            # Thresholds are passed in the tails, and each mode has an expansion of its own.
            served, which = np.flatnonzero(~strays), atlas.locate(scores[~strays])[0]
            farthest = np.argsort(atlas.reach(scores[served]))[-1 :: -max(1, len(served) // 200)]
            chosen = [evenly(len(served), _CHECKING_RUNS), farthest[1 : 1 + _FARTHEST_RUNS]]
            chosen += [np.flatnonzero(which == label)[:2] for label in np.unique(which)]
            values = pde.unknowns.from_scores(scores)
            with self._job.stopwatch.phase("simulator"):
                for row in self._forward.share(served[np.unique(np.concatenate(chosen))].tolist()):
                    runs[row] = self.simulator.run(select(values, row), self._forward.grid, times).fields
        parts = atlas.terms(scores[evenly(len(scores), 8000)])
        fields = field_moments((patch.expansion, terms) for patch, _, terms in parts)
        moments = Moments(parts[0][0].expansion.times, *fields, probes.mean(axis=0), probes.std(axis=0))

        misses = np.array([at_probes(self.simulator, u, times) - probes[row] for row, u in runs.items()])
        at_worst_probe = np.max(np.sqrt(np.mean(misses**2, axis=0)) / _floored(moments.probe_std, probes))
        over_mesh = [pde.rms(u - _field(atlas, scores[row], times)) ** 2 for row, u in runs.items()]
        outputs = np.abs(moments.times[:, None] - times).argmin(axis=0)
        scale = max(pde.rms(moments.std[:, outputs]), 1e-9 * pde.rms(moments.mean), 1e-300)
        error = float(np.max([at_worst_probe, np.sqrt(np.mean(over_mesh)) / scale]))
        return Pushed(probes, moments, self._forward.share(error))


def _field(atlas: Atlas, scores: Array, times: Array) -> Array:
    """u (size, times) at one draw within reach."""
    ((patch, _, terms),) = atlas.terms(scores[None])
    frames = map(patch.expansion.frame, times)
    return np.column_stack([f.mean + f.modes @ (f.coefficients @ terms[0]) for f in frames])


def _grown(patch: Patch, std: Array, goal: float, most: int) -> ChaosBasis:
    most = min(most, 4 * len(patch.basis))
    basis = Spectrum(patch.basis, np.max((patch.probes / std[:, None]) ** 2, axis=0)).basis_for(goal, most)
    return enriched(patch.basis, min(most, 2 * len(patch.basis))) if basis.is_within(patch.basis) else basis
