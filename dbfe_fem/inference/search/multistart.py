"""A multistart global search for the peaks (modes) of the posterior, and their weights.

It scans the prior with a rough stand-in, and optimises from well-separated points that fit. Every candidate
that could matter is optimised again with a more accurate stand-in. Importance sampling weighs those left.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import log
from dbfe_fem.inference.comparison import Runs
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.latent.placement import Restarts, anchored_at, first_anchors, restart
from dbfe_fem.inference.latent.split import choose_split
from dbfe_fem.inference.schedule import ITERATIONS_A_CLIMB, Stage, enter
from dbfe_fem.inference.search.candidates import (
    MOST_RUNS,
    Candidates,
    allowed_errors,
    as_candidates,
    could_matter,
    log_mass_lower_bound,
    measured,
    steps_suffice,
)
from dbfe_fem.inference.search.climb import Fits, climb, distinct
from dbfe_fem.inference.search.geometry import PosteriorGeometry
from dbfe_fem.inference.search.scan import Scan, kronecker_points, scan, scan_points
from dbfe_fem.inference.search.survey import Survey, take_survey
from dbfe_fem.inference.training import (
    STEP_DRAWS,
    TRAINING_DRAWS,
    TRAINING_RUNS,
    fit_near,
    fit_rough_steps,
    fit_stand_in,
    fit_steps,
)
from dbfe_fem.progress import stage
from dbfe_fem.sampling.importance import NEGLIGIBLE, normalised
from dbfe_fem.sampling.mixture import Mixture
from dbfe_fem.stochastic.unknowns import stratified_normals

_TRIAL_RUNS = 3
"""The number of simulator runs that test the stand-in over the prior, and the fewest at the best fits."""
_RUNS_PER_ANCHOR = 50
"""The rough cost, in lone runs, of a conditional fit with its Jacobians."""
_NOISE_START = 2.5
"""The low and the high noise level that optimisations also start from, in prior standard deviations."""
_COVERAGE_POINTS = 150
"""The most optimiser iterates that importance sampling must cover. A third as many come from the scan."""
_MERGED_WITHIN = 30.0
"""The cap, in a fit's standard deviations, on how far the stand-in's error widens the merging of fits.

Fits that are further apart get their own time steps.
"""


def search(context: Context) -> tuple[Survey, Runs, Context]:
    """Find the peaks of the posterior over the whole prior, and weigh them.

    Args:
        context: The calibration, which needs no stand-in yet.

    Returns:
        The survey, held-out simulator runs at draws from it, and the context with the stand-in and the
        anchors that made it.
    """
    policy = context.policy
    # Until there are steps, a run has no price.
    stage("Choosing time steps", 0.0)
    fit_rough_steps(context)
    enter(context, Stage.TRY)
    context = _with_latent_unknowns(context)
    for attempt in reversed(range(policy.waves)):
        context, relative_error, level = _fit_to_prior(context)
        enter(context, Stage.SCAN)
        scanned = scan(context)
        enter(context, Stage.CLIMB)
        climbed, visited = _climb_from(context, scanned)
        if context.anchors:
            context = anchored_at(context, climbed.points[0], climbed.points[1:MOST_RUNS])
            climbed = _nonempty(context, climb(context, climbed.points)[0])
        restarts = restart(context, climbed.points[0])
        if not restarts.anchors or not attempt:
            break
        context = replace(context, anchors=restarts.anchors)

    candidates = as_candidates(context, climbed, relative_error, scanned.signal)
    fits, context, level = _refine_candidates(context, candidates, max(level, 1))
    enter(context, Stage.WEIGH)
    factors = PosteriorGeometry(context.approximation()).shapes(fits.points)
    start = Mixture(normalised(fits.log_masses), fits.points, factors)
    survey, runs, context = take_survey(
        context, start, _coverage_points(context, scanned, visited, fits), level
    )
    log.info(
        "Searched the prior at %d points: %d candidate(s), %d peak(s)",
        len(scanned.points),
        len(climbed),
        survey.peaks.count(policy.checked_weight),
    )
    survey = replace(
        survey,
        doubts=(*_reasons_for_missed_peaks(context, scanned, relative_error, restarts), *survey.doubts),
        candidates=len(climbed),
        failed=max(scanned.failed, _failed_share(context) if restarts.has_failed else 0.0),
        is_exhaustive=restarts.is_linear,
    )
    return survey, runs, context


def _with_latent_unknowns(context: Context) -> Context:
    """Return the context with a first anchor, if the unknowns are too many to search them all."""
    policy = context.policy
    posterior = context.posterior
    is_differentiable = context.forward.jumping().isdisjoint(posterior.inner.modes)
    if len(posterior.acting) <= (
        policy.most_searched if is_differentiable else policy.most_without_derivatives
    ):
        return context
    split = choose_split(posterior, policy, context.simulate, context.rng)
    return replace(context, anchors=first_anchors(context, split))


def _reasons_for_missed_peaks(
    context: Context, scanned: Scan, error: float, restarts: Restarts
) -> Iterator[str]:
    """Yield the reasons why a peak may have been missed. The stand-in had that `error` over the prior."""
    if not scanned.is_resolved:
        yield f"{len(scanned.points):,} points do not resolve how the readings vary over the prior"
    if error > context.policy.largest_relative_error:
        yield f"the stand-in is off by {error:.0%} of the signal over the prior"
    if restarts.is_stalled or restarts.anchors:
        yield "climbs from draws of the prior end at fits that were not followed"


def _failed_share(context: Context) -> float:
    """Return the share of the prior in which the simulator fails, by runs at draws of it."""
    count = context.run_count(2 * context.policy.checking_runs)
    draws = stratified_normals(count, context.posterior.dimension, context.rng)
    return Runs.of(draws, context.simulate(draws)).failed / count


def _fit_steps(context: Context, fits: Fits) -> None:
    """Fit the time steps to the best fits. Those that are only to be ruled out may have rougher ones."""
    gaussians = fits.gaussians()
    scaling = context.searched.scaling
    first = slice(context.policy.most_expansions)
    pairs = zip(gaussians.means[first], gaussians.factors[first], strict=True)
    laws = [context.law(mean, factor @ factor.T) for mean, factor in pairs]
    typical = np.vstack([fits.points[:1], gaussians.draw(STEP_DRAWS, context.rng)])
    # Gauss-Newton knows nothing of the noise level.
    typical[:, scaling] = fits.points[0, scaling]
    allowed = allowed_errors(context, fits[first], fits[:1]).tolist()
    fit_steps(context, laws, context.lifted(typical), is_one_peak=len(fits) == 1, allowed_errors=allowed)


def _reoptimised(
    context: Context, fits: Fits, level: int, error: float, *, keeps_steps: bool = False
) -> tuple[Fits, Context]:
    """Optimise again, with time steps and a stand-in made for these fits. The last one had that `error`."""
    enter(context, Stage.FOLLOW)
    policy = context.policy
    if not keeps_steps:
        # Fits that are closer than the last stand-in could tell are most likely one.
        _fit_steps(context, fits[distinct(fits, 1 + min(error, _MERGED_WITHIN))])
    centres = fits.points[:MOST_RUNS]
    draws = fits.gaussians(policy.training_width + error, policy.training_width).draw(
        TRAINING_DRAWS, context.rng
    )
    if context.anchors:
        draws[:, context.searched.scaling] = centres[0, context.searched.scaling]
    points = np.vstack([centres, draws])
    context = fit_near(context, centres[:1], points, len(centres) - 1, level, policy.weighing_evaluations)
    return _nonempty(context, climb(context, fits.points)[0]), context


def _nonempty(context: Context, fits: Fits) -> Fits:
    """Return the fits, or raise a `ConvergenceError` if there are none."""
    if not len(fits):
        raise context.posterior.no_finite_likelihood()
    return fits


def _fit_to_prior(context: Context) -> tuple[Context, float, int]:
    """Return the context with a stand-in for the scan; its error, as a share of the signal; and its level."""
    policy = context.policy
    posterior = context.posterior
    rng = context.rng
    acting = len(context.searched.acting)
    if not acting:
        return context, 0.0, 0
    points = scan_points(context, kronecker_points(TRAINING_DRAWS, acting, rng))[0]
    wide = context.scope.with_prior_draws(points, rng)
    trials = 2 * stratified_normals(_TRIAL_RUNS, posterior.dimension, rng)
    trials[:, posterior.scaling] = 0
    zero = np.zeros(posterior.dimension)
    previous_error = np.inf
    exact_residuals = posterior.residuals(trials, context.simulate(trials).readings, zero)
    valid = np.isfinite(exact_residuals).all(axis=1)
    misfits = np.linalg.norm(exact_residuals[valid], axis=1)
    signal = misfits.min() if valid.any() else 0.0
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
        approximate_residuals = posterior.residuals(trials, context.approximate(trials), zero)
        with np.errstate(invalid="ignore"):
            errors = np.nan_to_num(
                np.linalg.norm(approximate_residuals - exact_residuals, axis=1)[valid],
                nan=np.inf,
                posinf=np.inf,
            )
        relative_error = float(np.max(np.minimum(errors / (misfits + signal + 1), 1), initial=0.0))
        if relative_error <= policy.scan_relative_error or relative_error > policy.progress * previous_error:
            break
        previous_error = relative_error
    anchor_trials = np.clip(
        policy.persistence * context.search_budget() / _RUNS_PER_ANCHOR / context.forward.costs().lone_run,
        2,
        8 * acting,
    )
    return anchored_at(context, 0 * points[0], points[: int(anchor_trials)]), relative_error, level


def _climb_from(context: Context, scanned: Scan) -> tuple[Fits, Array]:
    """Optimise from the scan's starts in batches, and return the fits and all the iterates.

    Another batch follows while the last third of the latest one still finds a peak that is not negligible.
    """
    policy = context.policy
    posterior = context.searched
    batch_size = int(
        np.clip(context.affordable() / (ITERATIONS_A_CLIMB * (posterior.inner_count + 2)), *policy.starts)
    )
    starts = np.vstack([np.zeros(posterior.dimension), scanned.points[scanned.starts]])
    if context.anchors and len(posterior.scaling):
        # A field can explain the readings with little noise, or leave them to much of it.
        others = np.tile(starts[:2][-1], (2, 1))
        others[:, posterior.scaling] = [[-_NOISE_START], [_NOISE_START]]
        starts = np.vstack([starts[:2], others, starts[2:]])
    fits, visited = climb(context, starts[:batch_size])
    for done in range(batch_size, min(len(starts), policy.waves * batch_size), batch_size):
        log_masses = _nonempty(context, fits).log_masses
        if fits.origins[log_masses > log_masses.max() + np.log(NEGLIGIBLE)].max() < done - batch_size / 3:
            break
        more, more_visited = climb(context, starts[done : done + batch_size], done)
        fits = fits.joined(more)
        visited = np.vstack([visited, more_visited])
    return _nonempty(context, fits), visited


def _refine_candidates(context: Context, candidates: Candidates, level: int) -> tuple[Fits, Context, int]:
    """Return the fits that matter, the context with a stand-in that is accurate at them, and its level.

    The heaviest are refined first: once their masses are known, they rule out far more of the others.
    """
    policy = context.policy
    candidates = measured(context, candidates, _TRIAL_RUNS)
    log_masses = candidates.fits.log_masses
    is_likely = log_masses >= log_masses.max() + np.log(NEGLIGIBLE)
    fits = candidates.fits[is_likely]
    deferred = candidates[~is_likely]
    error = float(candidates.errors[is_likely].min())
    keeps_steps = False
    single_peak: tuple[Fits, Context] | None = None
    for _ in range(policy.waves):
        were_several = len(fits) > 1
        fits, context = _reoptimised(context, fits, level, error, keeps_steps=keeps_steps)
        followed = measured(context, as_candidates(context, fits, 0.0, 0.0), MOST_RUNS)
        lower_bound = log_mass_lower_bound(context, followed)
        followed, deferred = (could_matter(context, some, lower_bound) for some in (followed, deferred))
        deferred = could_matter(context, measured(context, deferred, MOST_RUNS), lower_bound)
        # Between candidates, an error tells in proportion to residuals that are larger than the noise.
        are_several = len(followed) > 1
        rms_residuals = followed.misfits / np.sqrt(len(context.posterior.likelihood.observed))
        amplification = np.maximum(1, are_several * rms_residuals)
        error = float((amplification * followed.errors)[followed.is_measured].max(initial=0.0))
        step_error = followed.step_errors.max() if len(followed) > 1 else 0.0
        if not len(deferred) and max(error, step_error) <= policy.search_error:
            if single_peak and keeps_steps and len(single_peak[0].joined(followed.fits)) == 1:
                return *single_peak, level
            # One peak alone needs fewer steps and fields.
            if were_several and len(followed) == 1:
                return *_reoptimised(context, followed.fits, level, error), level
            return followed.fits, context, level
        # Should all others be ruled out, this stand-in is the one to go on with.
        single_peak = (followed.fits, context) if not were_several and error <= policy.search_error else None
        if error > policy.search_error:
            level += 1
        level = min(policy.sharpest, level)
        keeps_steps = (
            len(followed) == 1 and len(deferred) > 0 and steps_suffice(context, deferred.fits, followed.fits)
        )
        fits = followed.fits.joined(deferred.fits)
        deferred = deferred[np.empty(0, dtype=int)]
    # The last wave's stand-in fell short, so the next one is to weigh all that is left.
    return *_reoptimised(context, fits, level, error), level


def _coverage_points(context: Context, scanned: Scan, visited: Array, fits: Fits) -> Array:
    """Return the best scan points and some iterates (count, d), which reveal plateaus and ridges."""
    log_densities = -(scanned.misfits**2) - np.sum(scanned.points**2, axis=1)
    best = scanned.points[np.argsort(-log_densities)[: _COVERAGE_POINTS // 3]]
    best[:, context.searched.scaling] = fits.points[0, context.searched.scaling]
    return np.vstack([best, visited[context.rng.permutation(len(visited))[:_COVERAGE_POINTS]]])
