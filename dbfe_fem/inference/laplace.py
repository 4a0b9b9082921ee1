"""A baseline: the Gaussian about the best fit, judged by simulator runs at its own draws."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from dbfe_fem.inference.context import Context
from dbfe_fem.inference.latent.gauss_newton import Fit, best_fits
from dbfe_fem.inference.loop import Ending
from dbfe_fem.inference.many_modes import Searched, ended, run_at, search_many
from dbfe_fem.inference.schedule import Stage, enter
from dbfe_fem.inference.search.multistart import search
from dbfe_fem.inference.search.survey import Survey
from dbfe_fem.inference.verdicts import Judged
from dbfe_fem.sampling.convergence import Chains, diagnose
from dbfe_fem.sampling.covariance import effective_count
from dbfe_fem.sampling.evidence import Evidence, log_mean
from dbfe_fem.sampling.importance import normalised

_CHAINS, _DRAWS = 4, 2000
_TAIL = 1e-4


def calibrate_laplace(context: Context, *, has_many: bool) -> Ending:
    """Where the unknowns are few, the whole prior is searched as ever, for what a Gaussian would miss."""
    if has_many:
        searched = search_many(context)
        return ended(context, *_judged(context, searched.fits[0], 0.0), searched)
    with context.stopwatch.phase("search"):
        survey, _, stand_in = search(context)
        context = context.using(stand_in)
        fits = best_fits(context, survey.pool.points[[survey.pool.log_target.argmax()]])[0]
    ending = ended(
        context, *_judged(context, fits[0], _outside(fits[0], survey)), Searched(fits, 1, survey.failed)
    )
    return replace(ending, candidates=survey.candidates, doubt="; ".join(survey.doubts))


def _outside(fit: Fit, survey: Survey) -> float:
    """The share of the posterior that lies where the Gaussian's draws do not go."""
    squares = np.sum(fit.gaussian.whitened(survey.pool.points) ** 2, axis=1)
    return float(survey.pool.weights @ (squares > chdtri(len(fit.gaussian.centre), _TAIL)))


def _judged(context: Context, fit: Fit, outside: float) -> tuple[Judged, Evidence]:
    policy, posterior, gaussian = context.policy, context.posterior, fit.gaussian
    length = -(-(policy.samples or _DRAWS) // _CHAINS)
    draws = gaussian.draw(_CHAINS * length, context.rng).reshape(_CHAINS, length, -1)
    chains = Chains(draws, *diagnose(draws), True, 1.0, 0, 0)
    enter(context, Stage.CHECK)
    runs = run_at(context, gaussian.draw(context.run_count(4 * policy.checking_runs), context.rng))
    heights = posterior.height(runs.scores, posterior.predict(runs.scores, runs.responses.readings))
    if not np.isfinite(heights).any():
        raise posterior.nowhere_possible()
    ratios = heights - gaussian.log_density(runs.scores)
    efficiency = effective_count(normalised(ratios)) / len(ratios)
    found = (
        f"{len(ratios)} simulator runs give the Gaussian about the best fit an efficiency of {efficiency:.3f}"
    )
    if outside > policy.lost_share:
        found += f", and {outside:.1%} of the posterior lies beyond its reach"
    if outside > policy.lost_share or efficiency < policy.wanted_efficiency:
        reason = f"{found}. The posterior is not Gaussian: leave out --method laplace."
        return Judged(chains, "unverified", reason, False, efficiency), log_mean(ratios)
    return Judged(chains, "verified", f"{found}.", False, efficiency), log_mean(ratios)
