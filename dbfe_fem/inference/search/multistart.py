"""The search of the whole prior for the peaks of the posterior, and their weights.

Scan the prior with a rough stand-in, and climb from places that fit and lie apart. Follow every candidate
that could matter to its own best fit with a sharper stand-in. Weigh what is left by importance sampling.
"""

from dataclasses import replace

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import log
from dbfe_fem.inference.comparison import Runs
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.schedule import ITERATIONS_A_CLIMB, Stage, enter
from dbfe_fem.inference.search.candidates import (
    MOST_RUNS,
    Candidates,
    as_candidates,
    could_matter,
    least_mass,
    leeways,
    measured,
    steps_suffice,
)
from dbfe_fem.inference.search.climb import Fits, climb, distinct
from dbfe_fem.inference.search.scan import Scan, even_points, scan, scan_points
from dbfe_fem.inference.search.survey import Survey, take_survey
from dbfe_fem.inference.search.terrain import PosteriorTerrain
from dbfe_fem.inference.training import (
    STEP_DRAWS,
    TRAINING_DRAWS,
    TRAINING_RUNS,
    fit_rough_steps,
    fit_stand_in,
    fit_steps,
)
from dbfe_fem.progress import stage
from dbfe_fem.sampling.importance import NEGLIGIBLE, normalised
from dbfe_fem.sampling.mixture import Mixture
from dbfe_fem.stochastic.unknowns import stratified_normals
from dbfe_fem.surrogate.expansions import law_around
from dbfe_fem.surrogate.forward import StandIn

_TRIAL_RUNS = 3
"""Over the prior; and at the best fits, whatever the stand-in says of them."""
_WITNESSES = 150
_MERGED_WITHIN = 30.0
"""In standard deviations: fits that are further apart get their own time steps, whatever the error."""


def search(context: Context) -> tuple[Survey, Runs, StandIn]:
    """The survey; simulator runs at draws from it that nothing has learnt from; and its stand-in."""
    policy, doubts = context.policy, []
    stand_in, doubt, level = _fit_to_prior(context)
    context = context.using(stand_in)
    enter(context, Stage.SCAN)
    scanned = scan(context)
    if not scanned.is_resolved:
        doubts.append(f"{len(scanned.points):,} points do not resolve how the readings vary over the prior")
    if doubt > policy.hopeless_doubt:
        doubts.append(f"the stand-in is off by {doubt:.0%} of the signal over the prior")

    enter(context, Stage.CLIMB)
    climbed, passed = _climb_from(context, scanned)
    candidates = as_candidates(context, climbed, doubt, scanned.signal)
    fits, stand_in, level = _follow(context, candidates, max(level, 1))
    context = context.using(stand_in)
    enter(context, Stage.WEIGH)
    weights, factors = (
        normalised(fits.log_masses),
        PosteriorTerrain(context.approximation()).shapes(fits.points),
    )
    survey, runs, stand_in = take_survey(
        context, Mixture(weights, fits.points, factors), _witnesses(context, scanned, passed, fits), level
    )

    peaks = survey.peaks.count(policy.checked_weight)
    log.info(
        "Searched the prior at %d points: %d candidate(s), %d peak(s)",
        len(scanned.points),
        len(climbed),
        peaks,
    )
    survey = replace(survey, doubts=(*doubts, *survey.doubts), candidates=len(climbed), failed=scanned.failed)
    return survey, runs, stand_in


def _fit_steps(context: Context, fits: Fits) -> None:
    gaussians, scaling = fits.gaussians(), context.posterior.scaling
    first = slice(context.policy.most_expansions)
    laws = [
        law_around(context.posterior.inner, mean, factor @ factor.T)
        for mean, factor in zip(gaussians.means[first], gaussians.factors[first], strict=True)
    ]
    typical = np.vstack([fits.points[:1], gaussians.draw(STEP_DRAWS, context.rng)])
    # Gauss-Newton knows nothing of the noise level.
    typical[:, scaling] = fits.points[0, scaling]
    allowed = leeways(context, fits[first], fits[:1]).tolist()
    fit_steps(context, laws, typical, is_one_peak=len(fits) == 1, leeways=allowed)


def _sharpened(
    context: Context, fits: Fits, level: int, error: float, *, keeps_steps: bool = False
) -> tuple[Fits, StandIn]:
    """The fits again, with steps and a stand-in that are made for them; the last had that `error`."""
    enter(context, Stage.FOLLOW)
    policy = context.policy
    if not keeps_steps:
        # Fits that are closer than the last stand-in could tell are most likely one.
        _fit_steps(context, fits[distinct(fits, 1 + min(error, _MERGED_WITHIN))])
    centres, draws = (
        fits.points[:MOST_RUNS],
        fits.gaussians(policy.training_width + error, policy.training_width).draw(
            TRAINING_DRAWS, context.rng
        ),
    )
    stand_in = fit_stand_in(
        context, np.vstack([centres, draws]), len(centres) - 1, level, policy.weighing_evaluations
    )
    return _nonempty(context, climb(context.using(stand_in), fits.points)[0]), stand_in


def _nonempty(context: Context, fits: Fits) -> Fits:
    if not len(fits):
        raise context.posterior.nowhere_possible()
    return fits


def _fit_to_prior(context: Context) -> tuple[StandIn, float, int]:
    """A stand-in for the scan of the prior; its error, as a share of the signal; and its level."""
    policy, posterior, rng = context.policy, context.posterior, context.rng
    # Until there are steps, a run has no price.
    stage("Choosing time steps", 0.0)
    fit_rough_steps(context)
    enter(context, Stage.TRY)
    wide = scan_points(context, even_points(TRAINING_DRAWS, len(posterior.acting), rng))[0]
    trials = 2 * stratified_normals(_TRIAL_RUNS, posterior.dimension, rng)
    trials[:, posterior.scaling] = 0
    zero, former = np.zeros(posterior.dimension), np.inf
    theirs = posterior.residuals(trials, context.simulate(trials).readings, zero)
    sound = np.isfinite(theirs).all(axis=1)
    misfits = np.linalg.norm(theirs[sound], axis=1)
    signal = misfits.min() if sound.any() else 0.0
    for level in range(policy.sharpest):
        typical = policy.training_width * stratified_normals(
            TRAINING_RUNS * max(level, 1) - 1, posterior.dimension, rng
        )
        stand_in = fit_stand_in(
            context,
            np.vstack([np.zeros(posterior.dimension), typical, wide]),
            0,
            level,
            2 * policy.scan_sizes[1],
            is_near=False,
        )
        context = context.using(stand_in)
        ours = posterior.residuals(trials, context.approximate(trials), zero)
        with np.errstate(invalid="ignore"):
            errors = np.nan_to_num(np.linalg.norm(ours - theirs, axis=1)[sound], nan=np.inf, posinf=np.inf)
        doubt = float(np.max(np.minimum(errors / (misfits + signal + 1), 1), initial=0.0))
        if doubt <= policy.scan_doubt or doubt > policy.progress * former:
            break
        former = doubt
    return context.stand_in, doubt, level


def _climb_from(context: Context, scanned: Scan) -> tuple[Fits, Array]:
    """More climbs follow for as long as the least promising starts still find peaks of their own."""
    policy, posterior = context.policy, context.posterior
    size = int(
        np.clip(context.affordable() / (ITERATIONS_A_CLIMB * (len(posterior.inner) + 2)), *policy.starts)
    )
    starts = np.vstack([np.zeros(posterior.dimension), scanned.points[scanned.starts]])
    fits, passed = climb(context, starts[:size])
    for done in range(size, min(len(starts), policy.waves * size), size):
        masses = _nonempty(context, fits).log_masses
        if fits.origins[masses > masses.max() + np.log(NEGLIGIBLE)].max() < done - size / 3:
            break
        more, also = climb(context, starts[done : done + size], done)
        fits, passed = fits.joined(more), np.vstack([passed, also])
    return _nonempty(context, fits), passed


def _follow(context: Context, candidates: Candidates, level: int) -> tuple[Fits, StandIn, int]:
    """The fits that matter, a stand-in that is sharp at them, and its level.

    The likeliest are followed first: once their heights are known, they rule out far more of the others.
    """
    policy, candidates = context.policy, measured(context, candidates, _TRIAL_RUNS)
    masses = candidates.fits.log_masses
    is_likely = masses >= masses.max() + np.log(NEGLIGIBLE)
    fits, waiting = candidates.fits[is_likely], candidates[~is_likely]
    error = float(candidates.errors[is_likely].min())
    keeps_steps = False
    alone: tuple[Fits, StandIn] | None = None
    for _ in range(policy.waves):
        were_several = len(fits) > 1
        fits, stand_in = _sharpened(context, fits, level, error, keeps_steps=keeps_steps)
        context = context.using(stand_in)
        followed = measured(context, as_candidates(context, fits, 0.0, 0.0), MOST_RUNS)
        floor = least_mass(context, followed)
        followed, waiting = (could_matter(context, some, floor) for some in (followed, waiting))
        waiting = could_matter(context, measured(context, waiting, MOST_RUNS), floor)
        # Between candidates, an error tells in proportion to residuals that are larger than the noise.
        leverage = np.maximum(
            1, (len(followed) > 1) * followed.misfits / np.sqrt(len(context.posterior.likelihood.observed))
        )
        error = float((leverage * followed.errors)[followed.is_measured].max(initial=0.0))
        step_error = followed.step_errors.max() if len(followed) > 1 else 0.0
        if not len(waiting) and max(error, step_error) <= policy.search_error:
            if alone and keeps_steps and len(alone[0].joined(followed.fits)) == 1:
                return *alone, level
            # One peak alone needs fewer steps and fields.
            if were_several and len(followed) == 1:
                return *_sharpened(context, followed.fits, level, error), level
            return followed.fits, stand_in, level
        # Should all others be ruled out, this stand-in is the one to go on with.
        alone = (followed.fits, stand_in) if not were_several and error <= policy.search_error else None
        level = min(policy.sharpest, level + (error > policy.search_error))
        keeps_steps = (
            len(followed) == 1 and len(waiting) > 0 and steps_suffice(context, waiting.fits, followed.fits)
        )
        fits, waiting = followed.fits.joined(waiting.fits), waiting[np.empty(0, dtype=int)]
    # The last wave's stand-in fell short, so the next one is to weigh all that is left.
    return *_sharpened(context, fits, level, error), level


def _witnesses(context: Context, scanned: Scan, passed: Array, fits: Fits) -> Array:
    """Points that fit well, though no climb ended there: they show plateaus, and the length of ridges."""
    heights = -(scanned.misfits**2) - np.sum(scanned.points**2, axis=1)
    best = scanned.points[np.argsort(-heights)[: _WITNESSES // 3]]
    best[:, context.posterior.scaling] = fits.points[0, context.posterior.scaling]
    return np.vstack([best, passed[context.rng.permutation(len(passed))[:_WITNESSES]]])
