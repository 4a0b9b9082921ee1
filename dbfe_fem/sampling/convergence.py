"""Markov chains as a sampler returns them, and the diagnostics of Vehtari and others (2021)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from dbfe_fem.arrays import Array

WANTED_ESS = 1000
WANTED_RHAT = 1.01
"""Chains run until they have this R-hat and the wanted effective sample size (ESS)."""
LEAST_ESS = 400
LARGEST_RHAT = 1.02
"""Chains with this R-hat, and the least ESS in the bulk and in the tails, are usable."""
_TAILS = (0.05, 0.95)


@dataclass(frozen=True, eq=False)
class Chains:
    """Draws after the warm-up, with their diagnostics.

    Attributes:
        draws: The states, (chains, length, d).
        ess: The bulk ESS of each variable, (d,).
        rhat: The R-hat of each variable, (d,).
        acceptance: The share of the moves that were accepted.
        evaluations: The number of points at which the deciding density was asked for.
    """

    draws: Array
    ess: Array
    rhat: Array
    acceptance: float
    evaluations: int

    @property
    def flat(self) -> Array:
        """The draws (count, d), chain after chain."""
        return self.draws.reshape(-1, self.draws.shape[2])


@dataclass(frozen=True)
class Mixing:
    """The worst diagnostics of some chains: the least bulk `ess` and `tail_ess`, and the largest `rhat`."""

    ess: float
    tail_ess: float
    rhat: float

    def shortfall(self, wanted: int = WANTED_ESS, *, is_least: bool = False) -> float:
        """Return about how many times longer the chains must be. It is at most 1 if they are long enough.

        Args:
            wanted: The bulk ESS to reach.
            is_least: Whether usable chains will do.
        """
        ess, rhat = (LEAST_ESS, LARGEST_RHAT) if is_least else (wanted, WANTED_RHAT)
        return max(ess / max(self.ess, 1), LEAST_ESS / max(self.tail_ess, 1), (self.rhat - 1) / (rhat - 1))


@dataclass(frozen=True, eq=False)
class Watch:
    """What the diagnostics look at. Among thousands of variables, some would fail R-hat by chance alone.

    Attributes:
        columns: The variables that get all the diagnostics. By default all do.
        directions: Combinations (k, d) of the variables. They and the other variables need half the bulk ESS.
    """

    columns: Array | None = None
    directions: Array | None = None

    def mixing(self, draws: Array) -> Mixing:
        """Return the worst diagnostics of draws (chains, length, d)."""
        is_watched = np.full(draws.shape[2], self.columns is None)
        is_watched[[] if self.columns is None else self.columns] = True
        watched, others = draws[..., is_watched], draws[..., ~is_watched]
        if self.directions is not None:
            others = np.concatenate([others, draws @ self.directions.T], axis=2)
        ess, rhat = diagnose(watched)
        least = min(ess.min(initial=np.inf), 2 * _plain_sizes(others).min(initial=np.inf))
        return Mixing(float(least), float(tail_ess(watched).min()), float(rhat.max()))


def diagnose(draws: Array) -> tuple[Array, Array]:
    """Return the bulk ESS and the rank-normalised split R-hat (d,) of draws (chains, length, d).

    They are ArviZ's, and a test holds that; but importing it would take a tenth of a calibration.
    Chains too short or too still to judge get an ESS of 0 and an infinite R-hat.
    """
    ess = np.zeros(draws.shape[2])
    rhat = np.full(draws.shape[2], np.inf)
    for variable in _moving(draws):
        halves = _split(draws[:, :, variable])
        bulk = _normal_scores(halves)
        folded = _normal_scores(np.abs(halves - np.median(halves)))
        with np.errstate(divide="ignore", invalid="ignore"):
            ess[variable] = _effective_size(bulk)
            rhat[variable] = max(_rhat(bulk), _rhat(folded))
    return np.where(np.isnan(ess), 0, ess), np.where(np.isnan(rhat), np.inf, rhat)


def tail_ess(draws: Array) -> Array:
    """Return the lesser ESS (d,) of the 5% and the 95% quantile of draws (chains, length, d)."""
    sizes = np.zeros(draws.shape[2])
    for variable in _moving(draws):
        values = draws[:, :, variable]
        indicators = (_split(1.0 * (values <= quantile)) for quantile in np.quantile(values, _TAILS))
        with np.errstate(divide="ignore", invalid="ignore"):
            sizes[variable] = np.min([_effective_size(indicator) for indicator in indicators])
    return np.nan_to_num(sizes)


def _plain_sizes(draws: Array) -> Array:
    """Return the ESS (d,) without ranks, which would take most of the time for thousands of variables."""
    sizes = np.zeros(draws.shape[2])
    for variable in _moving(draws):
        sizes[variable] = _effective_size(_split(draws[:, :, variable]))
    return sizes


def _moving(draws: Array) -> Array:
    """Return the variables that can be judged, since the chains are not too short and have moved."""
    return np.flatnonzero(np.ptp(draws, axis=1).any(axis=0) & (draws.shape[1] >= 4))


def _split(chains: Array) -> Array:
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


def _normal_scores(chains: Array) -> Array:
    _, which, counts = np.unique(chains, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))[which].reshape(chains.shape)


def _variances(chains: Array) -> tuple[float, float]:
    """Return the variance within a chain, and that over all of them."""
    within = chains.var(axis=1, ddof=1).mean()
    return within, chains.var(axis=1).mean() + chains.mean(axis=1).var(ddof=1)


def _rhat(chains: Array) -> float:
    within, whole = _variances(chains)
    return float(np.sqrt(whole / within))


def _effective_size(chains: Array) -> float:
    """Estimate the ESS by Geyer's (1992) initial monotone sequence of paired autocorrelations."""
    length = chains.shape[1]
    within, whole = _variances(chains)
    power = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    correlations = 1 - (within - np.fft.irfft(power.mean(axis=0))[:length] / length) / whole
    correlations[0] = 1
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    pairs = np.minimum.accumulate(np.maximum(pairs, 0))
    return float(chains.size / max(2 * pairs.sum() - 1, 1 / np.log10(chains.size)))
