"""Monte Carlo estimates of the log evidence (marginal likelihood): the log of a density's integral."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from dbfe_fem.arrays import Array
from dbfe_fem.sampling.density import LogDensity, log_sum_exp
from dbfe_fem.sampling.importance import resample
from dbfe_fem.sampling.mixture import Mixture

_MAX_ITERATIONS = 200
"""The limit on bridge sampling's fixed-point iterations, which are slow if the densities hardly overlap."""
_TOLERANCE = 1e-6
"""The iteration ends once the log evidence changes by less than this, far below its Monte Carlo error."""


@dataclass(frozen=True)
class Evidence:
    """An estimate of a log evidence, or of the log of one of its factors, with its standard error.

    Adding two gives the log of their product. The errors are taken as independent, and add in quadrature.
    """

    value: float = 0.0
    error: float = 0.0

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(self.value + other.value, float(np.hypot(self.error, other.error)))


def log_mean_exp(logs: Array) -> Evidence:
    """Return log(mean(exp(logs))) of independent `logs` (count,), with its delta-method standard error.

    For log importance weights, this is the importance sampling estimate of the log evidence.
    """
    value = float(log_sum_exp(logs) - np.log(len(logs)))
    return Evidence(value, float(np.exp(logs - value).std() / np.sqrt(max(1, len(logs) - 1))))


def bridge(
    log_density: LogDensity, draws: Array, ess: float, proposal: Mixture, rng: np.random.Generator
) -> Evidence:
    """Estimate the log evidence by bridge sampling (Meng and Wong, 1996).

    Unlike importance sampling, it keeps a finite variance where the proposal misses part of the target.

    Args:
        log_density: The unnormalised target.
        draws: Draws (count, d) of the target.
        ess: Their effective sample size.
        proposal: A mixture that is close to the target. Its Student-t form gives `count` more draws.
        rng: The source of those draws.

    Returns:
        The log of the target's integral, with its standard error.
    """
    proposal = Mixture(proposal.weights / proposal.weights.sum(), proposal.means, proposal.factors)
    proposal_draws = proposal.student_draws(resample(proposal.weights, len(draws), rng), rng)
    at_target = log_density(draws) - proposal.student_log_density(draws)
    at_proposal = log_density(proposal_draws) - proposal.student_log_density(proposal_draws)
    return bridge_between(at_target, at_proposal, ess=ess)


def bridge_between(ours: Array, theirs: Array, *, ess: float) -> Evidence:
    """Solve for the bridge sampling estimate, given the ratios r = target / proposal at draws of both.

    The evidence Z is the fixed point of Meng and Wong's (1996) iteration for samples of equal size,

        Z <- Z mean_proposal[r / (r + Z)] / mean_target[Z / (r + Z)].

    The squared relative errors of the two means add up to the variance of log Z.

    Args:
        ours: log r (count,) at draws of the target. NaN counts as -inf.
        theirs: log r at independent draws of the normalised proposal, likewise.
        ess: The effective sample size of the target's draws.

    Returns:
        log Z with its standard error, which is infinite if the two samples do not overlap.
    """
    ours, theirs = (np.nan_to_num(ratios, nan=-np.inf, neginf=-np.inf) for ratios in (ours, theirs))
    log_evidence = float(np.median(ours))
    for _ in range(_MAX_ITERATIONS):
        numerator = expit(theirs - log_evidence)
        denominator = expit(log_evidence - ours)
        if not numerator.mean() * denominator.mean() > 0:
            return Evidence(log_evidence, np.inf)
        change = float(np.log(numerator.mean() / denominator.mean()))
        log_evidence += change
        if abs(change) < _TOLERANCE:
            break
    proposal_variance = numerator.var() / numerator.mean() ** 2 / len(theirs)
    target_variance = denominator.var() / denominator.mean() ** 2 / max(1, min(ess, len(ours)))
    return Evidence(log_evidence, float(np.sqrt(proposal_variance + target_variance)))
