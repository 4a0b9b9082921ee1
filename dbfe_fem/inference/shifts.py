"""The local sensitivity of a posterior to a change in the predicted readings, peak by peak.

Let f be the whitened predictions, and e a whitened change to them, such as a finer mesh makes. To first
order, the posterior mean of any quantity q moves by -Cov(q, f) e. By the Cauchy-Schwarz inequality,

    |shift of the mean of q| / std(q) <= sqrt(e^T Cov(f) e).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.inference.policy import Policy
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.sampling.evidence import log_mean_exp

_MAX_PEAKS = 4
"""The number of heaviest peaks that are examined. Each costs simulator runs."""


@dataclass(frozen=True)
class Shift:
    """The effect of a change in the model on the posterior.

    Attributes:
        of_unknowns: The bound sqrt(e^T Cov(f) e) on the shift of any posterior mean, in standard deviations.
        at_probes: The largest direct change of the solution at a probe, in its standard deviations.
        log_evidence: The change of the log evidence.
    """

    of_unknowns: float
    at_probes: float
    log_evidence: float

    @property
    def largest(self) -> float:
        """The larger of the two shifts, in standard deviations."""
        return max(self.of_unknowns, self.at_probes)

    @classmethod
    def of_draws(cls, shifts: Sequence["Shift"]) -> "Shift":
        """Combine the `shifts` at some draws of one peak: by their rms, and the log evidence by its mean."""
        sizes = np.array([(one.of_unknowns, one.at_probes) for one in shifts])
        of_unknowns, at_probes = np.sqrt(np.mean(sizes**2, axis=0)).tolist()
        return cls(of_unknowns, at_probes, float(np.mean([one.log_evidence for one in shifts])))

    @classmethod
    def of_peaks(cls, peaks: Sequence["Peak"], shifts: Sequence["Shift"]) -> "Shift":
        """Combine the `shifts` of several `peaks`: by the worst, and the evidence by the peaks' weights."""
        weights = np.array([peak.weight for peak in peaks])
        log_ratios = np.array([one.log_evidence for one in shifts])
        return cls(
            max(one.of_unknowns for one in shifts),
            max(one.at_probes for one in shifts),
            float(np.logaddexp.reduce(log_ratios + np.log(weights / weights.sum()))),
        )


@dataclass(frozen=True, eq=False)
class Peak:
    """The draws in one peak (mode) of a posterior.

    Attributes:
        posterior: The posterior that they were drawn from.
        weight: The peak's share of all draws.
        draws: Its draws (count, d), as normal scores.
        predicted: Their predicted readings (count, m).
        picks: The few draws (picks, d) at which a change in the model is to be computed.
    """

    posterior: Posterior
    weight: float
    draws: Array
    predicted: Array
    picks: Array

    def shift(self, change: Array, at_probes: Array) -> Shift:
        """Estimate the effect on this peak of a change in the model, taken as the same at all its draws.

        Args:
            change: The change (1, m) of the predicted readings.
            at_probes: The change (probes,) of the solution at the probes, in its standard deviations.

        Returns:
            The shifts, and the change of the log evidence, which is found by reweighting the draws.
        """
        posterior = self.posterior
        median = posterior.scalars(self.draws)
        white_deviations = posterior.likelihood.whiten(self.predicted - self.predicted.mean(axis=0), median)
        white_change = posterior.likelihood.whiten(change, median)[0]
        before = posterior.log_joint(self.draws, self.predicted)
        after = posterior.log_joint(self.draws, self.predicted + change)
        return Shift(
            float(np.linalg.norm(white_deviations @ white_change) / np.sqrt(len(self.draws))),
            float(np.abs(at_probes).max(initial=0.0)),
            log_mean_exp(after - before).value,
        )


def peaks_of(posterior: Posterior, draws: Array, predicted: Array, labels: Array, count: int) -> list[Peak]:
    """Split posterior draws by peak, and pick a few representative draws in each of the heaviest.

    Args:
        posterior: The posterior that the draws are from.
        draws: The draws (n, d), as normal scores.
        predicted: Their predicted readings (n, m).
        labels: The peak (n,) of each draw.
        count: The number of picks in each peak. They run outwards from the draw nearest to its median.

    Returns:
        The peaks, the heaviest first. Those of negligible weight are left out.
    """
    weights = np.bincount(labels) / len(labels)
    peaks: list[Peak] = []
    for label in np.argsort(-weights)[:_MAX_PEAKS]:
        if peaks and weights[label] < Policy.refined_weight:
            break
        members = draws[labels == label]
        standardised = (members - np.median(members, axis=0)) / (members.std(axis=0) + 1e-300)
        # The farthest draws may have no solution on other steps or elements.
        central = np.argsort(np.sum(standardised**2, axis=1))[: max(1, 3 * len(members) // 4)]
        picks = members[central[evenly(len(central), count)]] if count > 1 else members[central[:1]]
        peaks.append(Peak(posterior, float(weights[label]), members, predicted[labels == label], picks))
    return peaks
