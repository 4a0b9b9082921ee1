"""Markov chains as a sampler returns them, and the rule for trusting them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from dbfe_fem.arrays import Array

WANTED_ESS, WANTED_RHAT = 1000, 1.01
LEAST_ESS, LARGEST_RHAT = 400, 1.02


@dataclass(frozen=True, eq=False)
class Chains:
    """`draws` (chains, length, d) after burn-in, with each variable's `ess` and `rhat` (d,).

    `evaluations` counts the points at which the log density was asked for, burn-in included, and
    `failures` those at which it was unknown.
    """

    draws: Array
    ess: Array
    rhat: Array
    converged: bool
    acceptance: float
    evaluations: int
    failures: int

    @property
    def flat(self) -> Array:
        """The draws (count, d), chain after chain."""
        return self.draws.reshape(-1, self.draws.shape[2])


def diagnose(draws: Array) -> tuple[Array, Array]:
    """The bulk effective sample size and the rank-normalised split R-hat (d,) of draws (chains, length, d).

    They are ArviZ's, and a test holds that; but importing it would take a tenth of a calibration.
    Chains too short or too still to judge get an ESS of 0 and an infinite R-hat.
    """
    ess, rhat = np.zeros(draws.shape[2]), np.full(draws.shape[2], np.inf)
    half = draws.shape[1] // 2
    for variable in np.flatnonzero(np.ptp(draws, axis=1).any(axis=0)) if half >= 2 else ():
        split = np.vstack([draws[:, :half, variable], draws[:, -half:, variable]])
        bulk, tails = _normal_scores(split), _normal_scores(np.abs(split - np.median(split)))
        with np.errstate(divide="ignore", invalid="ignore"):
            ess[variable], rhat[variable] = _effective_size(bulk), max(_rhat(bulk), _rhat(tails))
    return np.where(np.isnan(ess), 0, ess), np.where(np.isnan(rhat), np.inf, rhat)


def _normal_scores(chains: Array) -> Array:
    _, which, counts = np.unique(chains, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))[which].reshape(chains.shape)


def _variances(chains: Array) -> tuple[float, float]:
    """Within a chain, and over all of them."""
    within = chains.var(axis=1, ddof=1).mean()
    return within, chains.var(axis=1).mean() + chains.mean(axis=1).var(ddof=1)


def _rhat(chains: Array) -> float:
    within, whole = _variances(chains)
    return float(np.sqrt(whole / within))


def _effective_size(chains: Array) -> float:
    """Autocorrelations are summed in pairs while those are positive, and are not let rise."""
    length, (within, whole) = chains.shape[1], _variances(chains)
    power = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    correlations = 1 - (within - np.fft.irfft(power.mean(axis=0))[:length] / length) / whole
    correlations[0] = 1
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    pairs = np.minimum.accumulate(np.maximum(pairs, 0))
    return float(chains.size / max(2 * pairs.sum() - 1, 1 / np.log10(chains.size)))


def shortfall(ess: Array, rhat: Array, wanted: int = WANTED_ESS, largest: float = WANTED_RHAT) -> float:
    """About how many times longer chains must be for that ESS and R-hat. At most 1 if they have them."""
    return float(max(wanted / max(ess.min(), 1), (rhat.max() - 1) / (largest - 1)))


def is_usable(ess: Array, rhat: Array) -> bool:
    """The rule for a run of limited length: ESS >= 400 and R-hat <= 1.02 for every variable."""
    return bool(ess.min() >= LEAST_ESS and rhat.max() <= LARGEST_RHAT)
