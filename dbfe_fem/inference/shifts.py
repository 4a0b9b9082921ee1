"""How far a change of the predicted readings would move a posterior, to first order and peak by peak.

With whitened predictions f(x) and a whitened change e, the mean of any quantity q moves by -Cov(q, f) e. In
standard deviations of q that is at most the root of e^T Cov(f) e, which is what a `Shift` holds.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.inference.policy import Policy
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.sampling.evidence import log_mean

_MOST_PEAKS = 4


@dataclass(frozen=True)
class Shift:
    """Shifts `of_unknowns` and `at_probes`, in standard deviations, and the log evidence's change."""

    of_unknowns: float
    at_probes: float
    log_evidence: float

    @property
    def largest(self) -> float:
        return max(self.of_unknowns, self.at_probes)

    @classmethod
    def of_draws(cls, shifts: Sequence["Shift"]) -> "Shift":
        """That of one peak, from the changes at some of its draws."""
        sizes = np.array([(one.of_unknowns, one.at_probes) for one in shifts])
        of_unknowns, at_probes = np.sqrt(np.mean(sizes**2, axis=0)).tolist()
        return cls(of_unknowns, at_probes, float(np.mean([one.log_evidence for one in shifts])))

    @classmethod
    def of_peaks(cls, peaks: Sequence["Peak"], shifts: Sequence["Shift"]) -> "Shift":
        """The worst peak's shifts, and the change of the evidence that all of them hold."""
        weights = np.array([peak.weight for peak in peaks])
        gains = np.array([one.log_evidence for one in shifts])
        return cls(
            max(one.of_unknowns for one in shifts),
            max(one.at_probes for one in shifts),
            float(np.logaddexp.reduce(gains + np.log(weights / weights.sum()))),
        )


@dataclass(frozen=True, eq=False)
class Peak:
    """The `draws` (count, d) of a peak with that `weight`, and their `predicted` readings.

    Changes are to be found at the `picks` among them.
    """

    posterior: Posterior
    weight: float
    draws: Array
    predicted: Array
    picks: Array

    def shift(self, change: Array, at_probes: Array) -> Shift:
        """That of a `change` (1, readings), which moves the probes by so many standard deviations."""
        posterior = self.posterior
        noise = posterior.scalars(self.draws)
        spread = posterior.likelihood.whiten(self.predicted - self.predicted.mean(axis=0), noise)
        white = posterior.likelihood.whiten(change, noise)[0]
        before = posterior.height(self.draws, self.predicted)
        after = posterior.height(self.draws, self.predicted + change)
        return Shift(
            float(np.linalg.norm(spread @ white) / np.sqrt(len(self.draws))),
            float(np.abs(at_probes).max(initial=0.0)),
            log_mean(after - before).value,
        )


def peaks_of(posterior: Posterior, draws: Array, predicted: Array, labels: Array, count: int) -> list[Peak]:
    """The heaviest peaks among labelled draws. Each has `count` picks, and the first is its most typical."""
    weights = np.bincount(labels) / len(labels)
    peaks: list[Peak] = []
    for label in np.argsort(-weights)[:_MOST_PEAKS]:
        if peaks and weights[label] < Policy.refined_weight:
            break
        own = draws[labels == label]
        distances = np.sum(((own - np.median(own, axis=0)) / (own.std(axis=0) + 1e-300)) ** 2, axis=1)
        # The farthest draws may have no solution on other steps or elements.
        central = np.argsort(distances)[: max(1, 3 * len(own) // 4)]
        picks = own[central[evenly(len(central), count)]] if count > 1 else own[central[:1]]
        peaks.append(Peak(posterior, float(weights[label]), own, predicted[labels == label], picks))
    return peaks
