"""The peaks of the posterior with their weights, by a stand-in that the simulator has borne out."""

from dataclasses import dataclass, replace

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.comparison import Comparison, Runs
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.latent.anchors import Anchors
from dbfe_fem.inference.schedule import Stage, enter
from dbfe_fem.inference.search.candidates import (
    MOST_RUNS,
    error_at,
)
from dbfe_fem.inference.search.geometry import PosteriorGeometry, ends
from dbfe_fem.inference.training import STEP_DRAWS, TRAINING_DRAWS, TRAINING_RUNS, fit_near, fit_steps
from dbfe_fem.sampling.importance import NEGLIGIBLE, ImportanceSample, resample, weigh
from dbfe_fem.sampling.mixture import Mixture
from dbfe_fem.sampling.peaks import Peaks, find_peaks
from dbfe_fem.stochastic.unknowns import InputLaw

_EDGES = 4
_PAST_THE_END = 3.0
"""In a component's standard deviations."""


@dataclass(frozen=True, eq=False)
class Survey:
    """What the search of the prior has found.

    Attributes:
        pool: Weighted draws of the searched points.
        peaks: The separate peaks among them.
        level: That of the stand-in that weighed them.
        anchors: What integrated the latent unknowns out, if there are any.
        error: The stand-in's error at posterior draws, in units of the noise.
        doubts: Why a peak may have been missed.
        candidates: The number of separate fits that were looked at.
        failed: The share of the prior in which runs failed.
        is_exhaustive: Whether all unknowns were scanned, or enter linearly and were integrated out exactly.
    """

    pool: ImportanceSample
    peaks: Peaks
    level: int
    anchors: Anchors | None = None
    error: float = np.inf
    doubts: tuple[str, ...] = ()
    candidates: int = 0
    failed: float = 0.0
    is_exhaustive: bool = True

    def label(self, scores: Array) -> Array:
        """Return the peak (count,) that each row of all the scores belongs to."""
        return self.peaks.label(self.anchors.split.searched(scores) if self.anchors else scores)

    def draws(self, count: int, least_weight: float, rng: np.random.Generator) -> Array:
        """Return about `count` points in random order, with a few from every peak of that weight."""
        labels, weights, rows = self.peaks.label(self.pool.points), self.pool.weights, []
        for peak, weight in enumerate(np.bincount(labels, weights)):
            if weight >= least_weight:
                rows.append(resample(weights * (labels == peak), max(3, round(count * weight)), rng))
        return self.pool.points[rng.permutation(np.concatenate(rows))]

    def laws(self, context: Context) -> list[InputLaw]:
        """Return a Gaussian for each peak that is heavy enough for an expansion."""
        policy = context.policy
        count = np.clip(self.peaks.count(policy.expanded_weight), 1, policy.most_expansions)
        return [context.law(*self.peaks.gaussian(k, self.pool)) for k in range(count)]


def take_survey(context: Context, start: Mixture, known: Array, level: int) -> tuple[Survey, Runs, Context]:
    """Weigh the peaks, and again until the stand-in is sharp enough about them.

    Args:
        context: The calibration, with a stand-in of that `level`.
        start: A Gaussian about each best fit.
        known: Points (count, k) that fit well, and that the weighing must account for.
        level: That of the stand-in.

    Returns:
        The survey, the simulator runs that bore it out, and the context with its stand-in.
    """
    policy = context.policy
    former = np.inf
    while True:
        pool = weigh_peaks(context, start, known)
        survey = Survey(pool, find_peaks(pool), level, context.anchors)
        edges = context.lifted(_edges(context, survey), is_drawn=False)
        both = prepare_runs(context, survey, edges)
        runs = both[len(edges) :]
        error = Comparison(context.posterior, runs, context.stand_in).reading_error
        # An error that grows towards the edge cuts the posterior off there, and so hides from its draws.
        at_edges = error_at(context, edges, both[: len(edges)].responses.readings)
        excess = max(error / policy.search_error, at_edges / policy.largest_error)
        if excess <= 1 or level >= policy.sharpest:
            doubt = f"the stand-in is off by {max(error, at_edges):.2g} times the noise about the posterior"
            return replace(survey, error=error, doubts=(doubt,) if excess > 1 else ()), runs, context
        level = level + 1 if excess < policy.progress * former else policy.sharpest
        former = excess
        start = survey.peaks.mixture
        context = sharpen(context, survey, level, policy.weighing_evaluations)
        enter(context, Stage.WEIGH)


def weigh_peaks(context: Context, start: Mixture, known: Array, effort: int = 1) -> ImportanceSample:
    """Return weighted draws of the searched points, by so many times the usual `effort`."""
    policy = context.policy
    budget = int(
        np.clip(
            policy.persistence * context.affordable(), 5 * policy.weighing_size, 250 * policy.weighing_size
        )
    )
    approximation = context.approximation()
    if not start.dimension:
        heights = approximation.density(start.means)
        return ImportanceSample(start.means, heights, np.zeros(1), start)
    pool = weigh(
        approximation.density,
        start,
        known,
        PosteriorGeometry(approximation),
        context.rng,
        wanted=effort * policy.weighing_size,
        budget=effort * budget,
        ridge_end=policy.ridge_end_quantile,
    )
    if pool is None:
        raise context.posterior.no_finite_likelihood()
    return pool


def prepare_runs(context: Context, survey: Survey, others: Array | None = None) -> Runs:
    """Fit the time steps to the peaks, and run the simulator at any `others`, then at draws from each."""
    policy = context.policy
    typical = survey.pool.points[
        context.rng.permutation(resample(survey.pool.weights, STEP_DRAWS, context.rng))
    ]
    fit_steps(
        context,
        survey.laws(context),
        context.lifted(typical),
        is_one_peak=survey.peaks.count(NEGLIGIBLE) == 1,
    )
    draws = survey.draws(context.run_count(policy.assessing_runs), policy.checked_weight, context.rng)
    draws = context.lifted(draws)
    draws = draws if others is None else np.vstack([others, draws])
    return Runs.of(draws, context.simulate(draws))


def sharpen(context: Context, survey: Survey, level: int, evaluations: int) -> Context:
    """Return the context with a stand-in of that level, which is fitted to the posterior."""
    enter(context, Stage.SHARPEN)
    mixture, peaks = survey.peaks.mixture.flattened(), survey.peaks.count(context.policy.checked_weight)
    first = survey.draws(TRAINING_RUNS * level, context.policy.checked_weight, context.rng)
    edges = _edges(context, survey)
    draws = np.vstack(
        [edges, first, mixture.widened(context.policy.training_width).draw(TRAINING_DRAWS, context.rng)]
    )
    best = survey.pool.points[[survey.pool.log_target.argmax()]]
    extra_runs = len(edges) + min(2 * (peaks - 1), MOST_RUNS)
    return fit_near(context, best, draws, extra_runs, level, evaluations)


def _edges(context: Context, survey: Survey) -> Array:
    """A few points just past the ends of the posterior's peaks and ridges, as far apart as may be."""
    mixture, inner = survey.peaks.mixture, np.arange(context.searched.inner_count)
    if not len(inner):
        return mixture.means[:0]
    points = ends(mixture.only(mixture.weights > NEGLIGIBLE), inner, _PAST_THE_END)[0]
    middle, rows = survey.pool.weights @ survey.pool.points, []
    gaps = np.linalg.norm(points - middle, axis=1)
    for _ in range(min(len(points), _EDGES)):
        rows.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(points - points[rows[-1]], axis=1))
    return points[rows]
