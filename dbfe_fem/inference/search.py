"""The search of the whole prior for the peaks of the posterior, and their weights.

Scan the prior with a rough stand-in, and climb from places that fit and lie apart. Follow every candidate
that could matter to its own best fit with a sharper stand-in. Weigh what is left by importance sampling.
"""

from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import log
from dbfe_fem.inference.candidates import (
    MOST_RUNS,
    Candidates,
    as_candidates,
    could_matter,
    least_mass,
    measured,
)
from dbfe_fem.inference.climb import Fits, climb
from dbfe_fem.inference.comparison import Comparison, Runs
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.scan import Scan, even_points, scan, scan_points
from dbfe_fem.inference.terrain import PosteriorTerrain
from dbfe_fem.sampling.importance import NEGLIGIBLE, Pool, normalised, resample, weigh
from dbfe_fem.sampling.mixture import Mixture
from dbfe_fem.sampling.peaks import Peaks, find_peaks
from dbfe_fem.stochastic.unknowns import InputLaw, stratified_normals
from dbfe_fem.surrogate.expansions import law_around

_TRAINING_DRAWS = 2048
_TRAINING_RUNS = 4
"""For each level of a stand-in."""
_TRIAL_RUNS = 3
"""Over the prior; and at the best fits, whatever the stand-in says of them."""
_ITERATIONS_A_CLIMB = 6
_WITNESSES = 150


@dataclass(frozen=True, eq=False)
class Survey:
    """What the search found. `candidates` counts the separate fits that it looked at.

    `doubt` says why it may have missed a peak, if there is a reason. `failed` is the share of the prior in
    which runs failed. `level` and `error` are the stand-in's.
    """

    pool: Pool
    peaks: Peaks
    candidates: int
    doubt: str
    failed: float
    level: int
    error: float

    def draws(self, count: int, least_weight: float, rng: np.random.Generator) -> Array:
        """About `count` draws in random order, with a few from every peak of that weight, however light."""
        labels, weights, rows = self.peaks.label(self.pool.points), self.pool.weights, []
        for peak, weight in enumerate(np.bincount(labels, weights)):
            if weight >= least_weight:
                rows.append(resample(weights * (labels == peak), max(3, round(count * weight)), rng))
        return self.pool.points[rng.permutation(np.concatenate(rows))]

    def laws(self, context: Context) -> list[InputLaw]:
        """For the peaks that are heavy enough for an expansion."""
        policy = context.policy
        count = np.clip(np.sum(self.peaks.weights >= policy.expanded_weight), 1, policy.most_expansions)
        return [law_around(context.posterior.inner, *self.peaks.gaussian(k, self.pool)) for k in range(count)]


def search(context: Context) -> tuple[Survey, Runs]:
    """The survey, and simulator runs at draws from it that the stand-in did not learn from."""
    policy = context.policy
    scanned, doubt, level = _scan_prior(context)
    fits, passed = _climb_from(context, scanned)
    candidates, reasons = len(fits), []
    if not scanned.is_resolved:
        reasons.append(f"{len(scanned.points):,} points do not resolve how the readings vary over the prior")
    if doubt > policy.hopeless_doubt:
        reasons.append(f"the stand-in is off by {doubt:.0%} of the signal over the prior")

    fits, level, error = _follow(context, as_candidates(context, fits, doubt, scanned.signal), max(level, 1))
    if len(fits) > 1 and error > policy.largest_error:
        reasons.append(f"the stand-in is off by {error:.2g} times the noise at a candidate")

    weights = normalised(fits.heights + fits.log_volumes)
    start, witnesses = (
        Mixture(weights, fits.points, PosteriorTerrain(context).shapes(fits.points)),
        _witnesses(context, scanned, passed, fits),
    )
    former = np.inf
    while True:
        pool = weigh_peaks(context, start, witnesses)
        survey = Survey(pool, find_peaks(pool), candidates, "; ".join(reasons), scanned.failed, level, np.inf)
        runs = prepare_runs(context, survey)
        error = Comparison(context.posterior, runs, context.forward.approximate).reading_error
        if error <= policy.search_error or level >= policy.sharpest:
            break
        level = level + 1 if error < policy.progress * former else policy.sharpest
        former, start = error, survey.peaks.mixture
        sharpen(context, survey, level, 15 * policy.weighing_size)
    found = int(np.sum(survey.peaks.weights >= policy.checked_weight))
    log.info(
        "Searched the prior at %d points: %d candidate(s), %d peak(s)", len(scanned.points), candidates, found
    )
    return Survey(pool, survey.peaks, candidates, survey.doubt, scanned.failed, level, error), runs


def prepare_runs(context: Context, survey: Survey) -> Runs:
    """Fit the time steps to the peaks, and run the simulator at some draws from each."""
    policy = context.policy
    draws = survey.draws(context.run_count(policy.assessing_runs), policy.checked_weight, context.rng)
    _fit_steps(context, survey.laws(context), draws)
    draws = survey.draws(context.run_count(policy.assessing_runs), policy.checked_weight, context.rng)
    return Runs(draws, context.forward.simulate(context.inner(draws)))


def sharpen(context: Context, survey: Survey, level: int, evaluations: int) -> None:
    """Fit a stand-in of that level to the posterior."""
    mixture, peaks = (
        survey.peaks.mixture.flattened(),
        int(np.sum(survey.peaks.weights >= context.policy.checked_weight)),
    )
    first = survey.draws(_TRAINING_RUNS * level, context.policy.checked_weight, context.rng)
    draws = np.vstack([first, mixture.widened(1.3).draw(_TRAINING_DRAWS, context.rng)])
    _fit_stand_in(context, draws, min(2 * (peaks - 1), MOST_RUNS), level, evaluations)


def _fit_stand_in(context: Context, draws: Array, extra_runs: int, level: int, evaluations: int) -> None:
    policy, costs = context.policy, context.forward.costs()
    can_pay = evaluations * costs.simulator <= policy.budget * costs.lone_run + policy.search_seconds
    runs = 0 if level >= policy.sharpest and can_pay else extra_runs + _TRAINING_RUNS * max(level, 1)
    context.forward.fit_stand_in(context.inner(draws), runs, level, evaluations)


def _fit_steps(context: Context, laws: list[InputLaw], draws: Array) -> None:
    """The steps may err by a tenth of the noise, summed over all readings."""
    posterior = context.posterior
    noise = np.quantile(posterior.likelihood.noise_std(posterior.values(draws[:50])), 0.25, axis=0)
    context.forward.fit_steps(laws, 0.1 * noise / np.sqrt(len(noise)))


def _law(context: Context, fit: Fits) -> InputLaw:
    (factor,) = fit.gaussians().factors
    return law_around(context.posterior.inner, fit.points[0], factor @ factor.T)


def _nonempty(context: Context, fits: Fits) -> Fits:
    if not len(fits):
        raise context.posterior.nowhere_possible()
    return fits


def _scan_prior(context: Context) -> tuple[Scan, float, int]:
    """The scan; and the error, as a share of the signal, and the level of the stand-in that made it."""
    policy, posterior, rng = context.policy, context.posterior, context.rng
    context.forward.fit_steps([InputLaw(posterior.inner)], None)
    wide = scan_points(context, even_points(_TRAINING_DRAWS, len(posterior.acting), rng))[0]
    trials = 2 * stratified_normals(_TRIAL_RUNS, posterior.dimension, rng)
    trials[:, posterior.scaling] = 0
    zero, former = np.zeros(posterior.dimension), np.inf
    theirs = posterior.residuals(trials, context.forward.simulate(context.inner(trials)).readings, zero)
    sound = np.isfinite(theirs).all(axis=1)
    misfits = np.linalg.norm(theirs[sound], axis=1)
    signal = misfits.min() if sound.any() else 0.0
    for level in range(policy.sharpest):
        typical = 1.3 * stratified_normals(_TRAINING_RUNS * max(level, 1) - 1, posterior.dimension, rng)
        _fit_stand_in(
            context,
            np.vstack([np.zeros(posterior.dimension), typical, wide]),
            0,
            level,
            2 * policy.scan_sizes[1],
        )
        ours = posterior.residuals(trials, context.approximate(trials), zero)
        with np.errstate(invalid="ignore"):
            errors = np.nan_to_num(np.linalg.norm(ours - theirs, axis=1)[sound], nan=np.inf, posinf=np.inf)
        doubt = float(np.max(np.minimum(errors / (misfits + signal + 1), 1), initial=0.0))
        if doubt <= policy.scan_doubt or doubt > policy.progress * former:
            break
        former = doubt
    return scan(context), doubt, level


def _climb_from(context: Context, scanned: Scan) -> tuple[Fits, Array]:
    """More climbs follow for as long as the least promising starts still find peaks of their own."""
    policy, posterior = context.policy, context.posterior
    size = int(
        np.clip(context.affordable() / (_ITERATIONS_A_CLIMB * (len(posterior.inner) + 2)), *policy.starts)
    )
    starts = np.vstack([np.zeros(posterior.dimension), scanned.points[scanned.starts]])
    fits, passed = climb(context, starts[:size])
    for done in range(size, min(len(starts), policy.waves * size), size):
        masses = _nonempty(context, fits).heights + fits.log_volumes
        if fits.origins[masses > masses.max() + np.log(NEGLIGIBLE)].max() < done - size / 3:
            break
        more, also = climb(context, starts[done : done + size], done)
        fits, passed = fits.joined(more), np.vstack([passed, also])
    return _nonempty(context, fits), passed


def _follow(context: Context, candidates: Candidates, level: int) -> tuple[Fits, int, float]:
    """The fits that matter, by a stand-in that is sharp at them; its level; and its largest error there.

    The likeliest are followed first: once their heights are known, they rule out far more of the others.
    """
    policy, candidates = context.policy, measured(context, candidates, _TRIAL_RUNS)
    masses = candidates.fits.heights + candidates.fits.log_volumes
    is_likely = masses >= masses.max() + np.log(NEGLIGIBLE)
    fits, waiting = candidates.fits[is_likely], candidates[~is_likely]
    for _ in range(policy.waves):
        _fit_steps(
            context,
            [_law(context, fits[row : row + 1]) for row in range(min(len(fits), policy.most_expansions))],
            fits.points,
        )
        draws, centres = (
            fits.gaussians().widened(1.3).draw(_TRAINING_DRAWS, context.rng),
            fits.points[:MOST_RUNS],
        )
        _fit_stand_in(
            context, np.vstack([centres, draws]), len(centres) - 1, level, 15 * policy.weighing_size
        )
        fits = _nonempty(context, climb(context, fits.points)[0])
        followed = measured(context, as_candidates(context, fits, 0.0, 0.0), MOST_RUNS)
        floor = least_mass(context, followed)
        followed, waiting = (could_matter(context, some, floor) for some in (followed, waiting))
        waiting = could_matter(context, measured(context, waiting, MOST_RUNS), floor)
        error = float(followed.errors[followed.is_measured].max(initial=0.0))
        if not len(waiting) and max(error, followed.step_errors.max()) <= policy.search_error:
            return followed.fits, level, error
        level = min(policy.sharpest, level + (error > policy.search_error))
        fits, waiting = followed.fits.joined(waiting.fits), waiting[np.empty(0, dtype=int)]
    return fits, level, error


def _witnesses(context: Context, scanned: Scan, passed: Array, fits: Fits) -> Array:
    """Points that fit well, though no climb ended there: they show plateaus, and the length of ridges."""
    heights = -(scanned.misfits**2) - np.sum(scanned.points**2, axis=1)
    best = scanned.points[np.argsort(-heights)[: _WITNESSES // 3]]
    best[:, context.posterior.scaling] = fits.points[0, context.posterior.scaling]
    return np.vstack([best, passed[context.rng.permutation(len(passed))[:_WITNESSES]]])


def weigh_peaks(context: Context, start: Mixture, witnesses: Array, effort: int = 1) -> Pool:
    policy = context.policy
    budget = int(
        np.clip(
            policy.persistence * context.affordable(), 5 * policy.weighing_size, 250 * policy.weighing_size
        )
    )
    pool = weigh(
        context.stand_in_density,
        start,
        witnesses,
        PosteriorTerrain(context),
        context.rng,
        wanted=effort * policy.weighing_size,
        budget=effort * budget,
    )
    if pool is None:
        raise context.posterior.nowhere_possible()
    return pool
