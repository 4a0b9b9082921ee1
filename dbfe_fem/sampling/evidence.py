"""The logarithm of a density's integral, with its standard error."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from dbfe_fem.arrays import Array
from dbfe_fem.sampling.density import LogDensity, log_sum
from dbfe_fem.sampling.importance import resample
from dbfe_fem.sampling.mixture import Mixture

_ITERATIONS = 200


@dataclass(frozen=True)
class Evidence:
    """A logarithm and its error. Those of independent factors add up."""

    value: float = 0.0
    error: float = 0.0

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(self.value + other.value, float(np.hypot(self.error, other.error)))


def log_mean(logs: Array) -> Evidence:
    """Of independent values, given by their logarithms."""
    value = float(log_sum(logs) - np.log(len(logs)))
    return Evidence(value, float(np.exp(logs - value).std() / np.sqrt(max(1, len(logs) - 1))))


def bridge(
    log_density: LogDensity, draws: Array, ess: float, proposal: Mixture, rng: np.random.Generator
) -> Evidence:
    """Meng and Wong's bridge between `draws` of the density, worth `ess`, and as many of a proposal.

    Unlike importance sampling, it keeps a finite error where the proposal misses part of the density.
    """
    proposal = Mixture(proposal.weights / proposal.weights.sum(), proposal.means, proposal.factors)
    fresh = proposal.heavy_draws(resample(proposal.weights, len(draws), rng), rng)
    return bridge_between(*(log_density(x) - proposal.heavy_log_density(x) for x in (draws, fresh)), ess=ess)


def bridge_between(ours: Array, theirs: Array, *, ess: float) -> Evidence:
    """From the log of the density over the proposal, at the density's draws and at the proposal's."""
    ours, theirs = (np.nan_to_num(ratios, nan=-np.inf, neginf=-np.inf) for ratios in (ours, theirs))
    value = float(np.median(ours))
    for _ in range(_ITERATIONS):
        there, back = expit(theirs - value), expit(value - ours)
        if not there.mean() * back.mean() > 0:
            return Evidence(value, np.inf)
        value += (change := float(np.log(there.mean() / back.mean())))
        if abs(change) < 1e-6:
            break
    variance = there.var() / there.mean() ** 2 / len(theirs) + back.var() / back.mean() ** 2 / max(
        1, min(ess, len(ours))
    )
    return Evidence(value, float(np.sqrt(variance)))
