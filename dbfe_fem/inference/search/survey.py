"""The peaks of the posterior with their weights, by a stand-in that the simulator has borne out."""

from dataclasses import dataclass, replace

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.comparison import Comparison, Runs
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.schedule import Stage, enter
from dbfe_fem.inference.search.candidates import (
    MOST_RUNS,
    error_at,
)
from dbfe_fem.inference.search.terrain import PosteriorTerrain, ends
from dbfe_fem.inference.training import STEP_DRAWS, TRAINING_DRAWS, TRAINING_RUNS, fit_stand_in, fit_steps
from dbfe_fem.sampling.importance import NEGLIGIBLE, Pool, resample, weigh
from dbfe_fem.sampling.mixture import Mixture
from dbfe_fem.sampling.peaks import Peaks, find_peaks
from dbfe_fem.stochastic.unknowns import InputLaw
from dbfe_fem.surrogate.expansions import law_around
from dbfe_fem.surrogate.forward import StandIn

_EDGES = 4
_PAST_THE_END = 3.0
"""In a component's standard deviations."""


@dataclass(frozen=True, eq=False)
class Survey:
    """`level` and `error` are the stand-in's. `candidates` counts the separate fits that were looked at.

    `doubts` say why a peak may have been missed. `failed` is the share of the prior in which runs failed.
    """

    pool: Pool
    peaks: Peaks
    level: int
    error: float = np.inf
    doubts: tuple[str, ...] = ()
    candidates: int = 0
    failed: float = 0.0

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
        count = np.clip(self.peaks.count(policy.expanded_weight), 1, policy.most_expansions)
        return [law_around(context.posterior.inner, *self.peaks.gaussian(k, self.pool)) for k in range(count)]


def take_survey(
    context: Context, start: Mixture, witnesses: Array, level: int
) -> tuple[Survey, Runs, StandIn]:
    """Weigh, and again until the stand-in is sharp enough; with the runs that showed it, and itself."""
    policy, former = context.policy, np.inf
    while True:
        pool = weigh_peaks(context, start, witnesses)
        survey = Survey(pool, find_peaks(pool), level)
        edges = _edges(context, survey)
        both = prepare_runs(context, survey, edges)
        runs, beyond = both[len(edges) :], both[: len(edges)]
        error = Comparison(context.posterior, runs, context.stand_in).reading_error
        # An error that grows towards the edge cuts the posterior off there, and so hides from its draws.
        at_edges = error_at(context, edges, beyond.responses.readings)
        excess = max(error / policy.search_error, at_edges / policy.largest_error)
        if excess <= 1 or level >= policy.sharpest:
            doubt = f"the stand-in is off by {max(error, at_edges):.2g} times the noise about the posterior"
            return replace(survey, error=error, doubts=(doubt,) if excess > 1 else ()), runs, context.stand_in
        level = level + 1 if excess < policy.progress * former else policy.sharpest
        former, start = excess, survey.peaks.mixture
        context = context.using(sharpen(context, survey, level, policy.weighing_evaluations))
        enter(context, Stage.WEIGH)


def weigh_peaks(context: Context, start: Mixture, witnesses: Array, effort: int = 1) -> Pool:
    policy = context.policy
    budget = int(
        np.clip(
            policy.persistence * context.affordable(), 5 * policy.weighing_size, 250 * policy.weighing_size
        )
    )
    approximation = context.approximation()
    pool = weigh(
        approximation.density,
        start,
        witnesses,
        PosteriorTerrain(approximation),
        context.rng,
        wanted=effort * policy.weighing_size,
        budget=effort * budget,
    )
    if pool is None:
        raise context.posterior.nowhere_possible()
    return pool


def prepare_runs(context: Context, survey: Survey, others: Array | None = None) -> Runs:
    """Fit the time steps to the peaks, and run the simulator at any `others`, then at draws from each."""
    policy = context.policy
    typical = survey.pool.points[
        context.rng.permutation(resample(survey.pool.weights, STEP_DRAWS, context.rng))
    ]
    fit_steps(context, survey.laws(context), typical, is_one_peak=survey.peaks.count(NEGLIGIBLE) == 1)
    draws = survey.draws(context.run_count(policy.assessing_runs), policy.checked_weight, context.rng)
    draws = draws if others is None else np.vstack([others, draws])
    return Runs(draws, context.simulate(draws))


def sharpen(context: Context, survey: Survey, level: int, evaluations: int) -> StandIn:
    """A stand-in of that level that is fitted to the posterior."""
    enter(context, Stage.SHARPEN)
    mixture, peaks = survey.peaks.mixture.flattened(), survey.peaks.count(context.policy.checked_weight)
    first = survey.draws(TRAINING_RUNS * level, context.policy.checked_weight, context.rng)
    edges = _edges(context, survey)
    draws = np.vstack(
        [edges, first, mixture.widened(context.policy.training_width).draw(TRAINING_DRAWS, context.rng)]
    )
    return fit_stand_in(context, draws, len(edges) + min(2 * (peaks - 1), MOST_RUNS), level, evaluations)


def _edges(context: Context, survey: Survey) -> Array:
    """A few points just past the ends of the posterior's peaks and ridges, as far apart as may be."""
    mixture, inner = survey.peaks.mixture, np.arange(len(context.posterior.inner))
    if not len(inner):
        return mixture.means[:0]
    points = ends(mixture.only(mixture.weights > NEGLIGIBLE), inner, _PAST_THE_END)[0]
    middle, rows = survey.pool.weights @ survey.pool.points, []
    gaps = np.linalg.norm(points - middle, axis=1)
    for _ in range(min(len(points), _EDGES)):
        rows.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(points - points[rows[-1]], axis=1))
    return points[rows]
