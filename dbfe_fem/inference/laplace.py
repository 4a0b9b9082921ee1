"""A baseline: Laplace's Gaussian about the best fit, judged by simulator runs at its own draws."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from dbfe_fem.arrays import Array
from dbfe_fem.inference.comparison import log_weighted_mean
from dbfe_fem.inference.conclusion import Judged
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.latent.gauss_newton import gauss_newton
from dbfe_fem.inference.latent.linearisation import Linearisation
from dbfe_fem.inference.latent.split import Split
from dbfe_fem.inference.loop import Outcome
from dbfe_fem.inference.reweighting import agreement_of, checking_runs
from dbfe_fem.inference.schedule import Stage, enter
from dbfe_fem.inference.search.multistart import search
from dbfe_fem.inference.search.survey import Survey
from dbfe_fem.inference.verdict import Checks, judge
from dbfe_fem.sampling.convergence import Chains, Mixing, diagnose
from dbfe_fem.sampling.importance import resample
from dbfe_fem.sampling.low_rank import LowRankGaussian

_CHAINS = 4
_DRAWS = 2000
_SURVEY_DRAWS = 1000
_DIFFERENCE = 0.02


def calibrate_laplace(context: Context) -> Outcome:
    """Return the Gaussian's draws. The whole prior is searched as ever, for what they would miss."""
    with context.stopwatch.phase("search"):
        survey, _, context = search(context)
        pool = survey.pool
        best = context.lifted(pool.points[[pool.log_target.argmax()]], is_drawn=False)[0]
        split = Split.of_noise(context.posterior)
        gaussian = _with_best_noise(gauss_newton(context, split, best).linearisation)
    return Outcome(_judged(context, survey, gaussian), survey, context)


def _with_best_noise(here: Linearisation) -> LowRankGaussian:
    """Return the Gaussian about the noise that gives the most mass.

    The highest density would be at no noise at all, where modes outnumber readings.
    """
    scaling = here.posterior.scaling

    def at(scores: Array) -> tuple[LowRankGaussian, float]:
        point = here.point.copy()
        point[scaling] = scores
        return here.laplace(point)

    if not len(scaling):
        return here.laplace(here.point)[0]
    from scipy.optimize import minimize

    best = minimize(
        lambda scores: -at(scores)[1],
        here.point[scaling],
        method="L-BFGS-B",
        bounds=[(-8, 8)] * len(scaling),
        options={"eps": 1e-4, "maxiter": 20, "gtol": 0.01},
    ).x
    gaussian, log_mass = at(best)
    steps = _DIFFERENCE * np.eye(len(scaling))
    curvatures = [(2 * log_mass - at(best + step)[1] - at(best - step)[1]) / _DIFFERENCE**2 for step in steps]
    directions = np.vstack([gaussian.directions, here.split.axes])
    return replace(
        gaussian, directions=directions, stds=np.append(gaussian.stds, np.maximum(curvatures, 1) ** -0.5)
    )


def _outside(context: Context, survey: Survey, gaussian: LowRankGaussian) -> float:
    """Return the share of the posterior that lies where the Gaussian's draws do not go."""
    draws = context.lifted(survey.pool.points[resample(survey.pool.weights, _SURVEY_DRAWS, context.rng)])
    squares = np.sum(gaussian.whitened(draws) ** 2, axis=1)
    return float(np.mean(squares > chdtri(len(gaussian.centre), context.policy.gaussian_tail)))


def _judged(context: Context, survey: Survey, gaussian: LowRankGaussian) -> Judged:
    policy, posterior = context.policy, context.posterior
    length = -(-(policy.samples or _DRAWS) // _CHAINS)
    draws = gaussian.draw(_CHAINS * length, context.rng).reshape(_CHAINS, length, -1)
    chains = Chains(draws, *diagnose(draws), 1.0, 0)
    enter(context, Stage.CHECK)
    population = gaussian.draw(_DRAWS, context.rng)
    labels = np.zeros(_DRAWS, dtype=int)
    runs = checking_runs(context, population, labels, context.run_count(4 * policy.checking_runs), None)
    heights = posterior.log_joint(runs.scores, posterior.predict(runs.scores, runs.responses.readings))
    if not np.isfinite(heights).any():
        raise posterior.no_finite_likelihood()
    ratios = heights - gaussian.log_density(runs.scores)
    agreement = agreement_of(context, population, (labels, labels[: len(ratios)]), runs, ratios, 0.0)
    checks = Checks(
        "Gaussian",
        # The draws are independent, so there is nothing to converge.
        Mixing(np.inf, np.inf, 1.0),
        replace(agreement, unreached=_outside(context, survey, gaussian)),
        failed_in_posterior=survey.pool.lost,
        failed_in_prior=survey.failed,
    )
    evidence = log_weighted_mean(ratios, runs.weights)
    return Judged(chains, *judge(checks, policy), evidence, efficiency=agreement.efficiency)
