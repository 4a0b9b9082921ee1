"""What stands against chains, even though the simulator bears out their draws."""

import numpy as np

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.policy import Policy
from dbfe_fem.inference.search.survey import Survey, weigh_peaks
from dbfe_fem.sampling.convergence import Chains
from dbfe_fem.sampling.covariance import effective_count

FAILURE_REMEDY = "Shorten time.step, or narrow the priors to where the equation has a solution."


def find_objection(
    context: Context, survey: Survey, chains: Chains, weights: Array, error: float, failed: float = 0.0
) -> str:
    """Why draws that the simulator bears out may still not be the posterior; empty if there is no reason.

    `weights` are those of the survey's draws, by a density with that `error`.
    """
    policy = context.policy
    if (lost := max(failed, survey.pool.lost)) <= policy.lost_share:
        if survey.failed > policy.unsearched_share:
            return (
                f"Runs fail in {survey.failed:.0%} of the prior, which is left unsearched. {FAILURE_REMEDY}"
            )
        if not survey.pool.is_whole:
            return (
                "The posterior lies along a ridge too long and thin to follow to its ends. The readings "
                f"cannot tell {_ridge_names(context, survey)} apart, so fix or narrow one of them."
            )
    if objection := chain_objection(policy, chains, lost):
        return objection
    held = peak_shares(survey, chains)
    if _imbalance(context, survey, chains, survey.pool.points, weights, error):
        # The fault may be the weighing's, so it is done again with more care, and told where the chains went.
        witnesses = chains.flat[evenly(len(chains.flat), policy.weighing_size)]
        pool = weigh_peaks(context, survey.peaks.mixture, witnesses, effort=5)
        if peak := _imbalance(context, survey, chains, pool.points, pool.weights, survey.error):
            return (
                f"A peak with {peak[1]:.1%} of the posterior holds {held[peak[0]]:.1%} of the draws. "
                "Raise sampler.samples, or narrow the priors to one peak at a time."
            )
    return ""


def _ridge_names(context: Context, survey: Survey) -> str:
    """The unknowns that move along the ridge: those with the largest variance inflation factors.

    The factors are taken within each component of the mixture, since a ridge may be curved.
    """
    mixture = survey.pool.mixture
    variances = np.sum(mixture.factors**2, axis=2)
    precisions = np.sum(np.linalg.inv(mixture.factors) ** 2, axis=1)
    inflations = mixture.weights @ np.log(variances * precisions)
    by_name = {name: inflations[columns].max() for name, columns in context.posterior.columns.items()}
    *others, last = (f"'{name}'" for name, own in by_name.items() if own >= inflations.max() / 2)
    return f"{', '.join(others)} and {last}" if others else f"the values of {last}"


def chain_objection(policy: Policy, chains: Chains, failed: float) -> str:
    """What the chains show by themselves, given the share of the posterior in which other runs `failed`."""
    if (lost := max(failed, chains.failures / chains.evaluations)) > policy.lost_share:
        return f"Runs fail in {lost:.1%} of the posterior, which may be cut short there. {FAILURE_REMEDY}"
    if chains.converged:
        return ""
    remedy = (
        "Raise sampler.samples, or leave it out."
        if policy.samples
        else "Fix unknowns that the readings cannot tell apart, or set sampler.samples higher."
    )
    return (
        f"The chains did not converge (ESS {chains.ess.min():.0f}, R-hat {chains.rhat.max():.3f}). {remedy}"
    )


def peak_shares(survey: Survey, chains: Chains) -> Array:
    """Each peak's share of the draws."""
    return np.bincount(survey.peaks.label(chains.flat), minlength=len(survey.peaks.weights)) / len(
        chains.flat
    )


def _imbalance(
    context: Context, survey: Survey, chains: Chains, points: Array, weights: Array, error: float
) -> tuple[int, float] | None:
    """A peak and its weight by these points, if chance and `error` cannot explain its share of draws."""
    held = peak_shares(survey, chains)
    expected = np.bincount(survey.peaks.label(points), weights, len(held))
    variance = np.maximum(np.abs(expected * (1 - expected)), held * (1 - held))
    chance = np.sqrt(variance * (1 / chains.ess.min() + 1 / effective_count(weights)))
    excess = (
        np.abs(held - expected)
        - context.policy.weight_sigmas * chance
        - np.expm1(min(2 * error, 1)) * variance
    )
    worst = int(excess.argmax())
    return (worst, float(expected[worst])) if excess[worst] > context.policy.checked_weight else None
