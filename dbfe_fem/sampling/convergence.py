"""Markov chains as a sampler returns them, and the rule for trusting them."""

from dataclasses import dataclass

import numpy as np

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

    Chains too short or too still to judge get an ESS of 0 and an infinite R-hat.
    """
    from arviz_stats.base import array_stats

    ess, rhat = np.zeros(draws.shape[2]), np.full(draws.shape[2], np.inf)
    if draws.shape[1] >= 4 and (moving := np.ptp(draws, axis=1).any(axis=0)).any():
        by_variable = np.moveaxis(draws, 2, 0)[moving]
        with np.errstate(divide="ignore", invalid="ignore"):
            ess[moving], rhat[moving] = array_stats.ess(by_variable), array_stats.rhat(by_variable)
    return np.where(np.isnan(ess), 0, ess), np.where(np.isnan(rhat), np.inf, rhat)


def shortfall(ess: Array, rhat: Array, wanted: int = WANTED_ESS) -> float:
    """About how many times longer chains must be for that ESS and R-hat 1.01. At most 1 if they have them."""
    return float(max(wanted / max(ess.min(), 1), (rhat.max() - 1) / (WANTED_RHAT - 1)))


def is_usable(ess: Array, rhat: Array) -> bool:
    """The rule for a run of limited length: ESS >= 400 and R-hat <= 1.02 for every variable."""
    return bool(ess.min() >= LEAST_ESS and rhat.max() <= LARGEST_RHAT)
