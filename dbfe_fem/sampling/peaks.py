"""The peaks (modes) of a density, found by merging the overlapping components of a mixture that fits it."""

from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.sampling.covariance import fit_gaussian
from dbfe_fem.sampling.density import log_sum_exp
from dbfe_fem.sampling.importance import NEGLIGIBLE, ImportanceSample
from dbfe_fem.sampling.mixture import Mixture

_MIN_OVERLAP = 0.004
"""Two clusters merge if their overlap is at least this share of the lighter one's weight.

Two equal Gaussians overlap by this much when they are nearly six standard deviations apart.
"""


@dataclass(frozen=True, eq=False)
class Peaks:
    """A mixture whose k components are grouped into peaks.

    Attributes:
        mixture: The mixture, which approximates the density.
        groups: The peak (k,) of each component. Peaks are numbered from 0, the heaviest first.
    """

    mixture: Mixture
    groups: Array

    @property
    def weights(self) -> Array:
        """The probability (peaks,) of each peak."""
        return np.bincount(self.groups, self.mixture.weights)

    def count(self, least_weight: float) -> int:
        """Return the number of peaks whose probability is at least `least_weight`."""
        return int(np.sum(self.weights >= least_weight))

    def label(self, points: Array) -> Array:
        """Return the peak (count,) of each of `points` (count, d): that of its most probable component."""
        return self.groups[self.mixture.student_terms(points).argmax(axis=0)]

    def gaussian(self, peak: int, pool: ImportanceSample) -> tuple[Array, Array]:
        """Fit a Gaussian to one peak's weighted draws, shrunk towards the moments of its components.

        Args:
            peak: The number of the peak.
            pool: An importance sample of the whole density.

        Returns:
            The mean (d,) and the covariance (d, d).
        """
        components = self.mixture.only(self.groups == peak)
        mean = np.average(components.means, axis=0, weights=components.weights)
        offsets = components.means - mean
        second_moments = components.factors @ components.factors.mT + offsets[:, :, None] * offsets[:, None]
        covariance = np.average(second_moments, axis=0, weights=components.weights)
        members = self.label(pool.points) == peak
        weights = pool.weights[members]
        if not weights.any():
            return mean, covariance
        return fit_gaussian(pool.points[members], weights / weights.sum(), (mean, covariance))


def find_peaks(pool: ImportanceSample) -> Peaks:
    """Group a mixture's components into peaks, by agglomerative clustering on their overlaps.

    The overlap of components i and j is the mean of r_i(x) r_j(x) under the target, where r are their
    responsibilities. The pair of clusters with the largest relative overlap merges first. So a light, broad
    component joins only the cluster that it overlaps most, and does not bridge the gap between two.

    Args:
        pool: An importance sample of the target, with the mixture that was fitted to it.

    Returns:
        The peaks. Components of negligible weight are left out of their mixture.
    """
    kept = pool.mixture.only(pool.mixture.weights > 0.01 * NEGLIGIBLE)
    mixture = Mixture(kept.weights / kept.weights.sum(), kept.means, kept.factors)
    log_terms = mixture.student_terms(pool.points)
    responsibilities = np.exp(log_terms - log_sum_exp(log_terms))
    overlaps = (responsibilities * pool.weights) @ responsibilities.T
    # A cluster is measured by its heaviest component, or a long ridge would be judged by its length.
    heaviest = mixture.weights.copy()
    groups = np.arange(len(heaviest))
    while True:
        np.fill_diagonal(overlaps, 0)
        relative = overlaps / np.minimum.outer(heaviest, heaviest)
        first, second = np.unravel_index(relative.argmax(), relative.shape)
        if relative[first, second] < _MIN_OVERLAP:
            break
        groups[groups == second] = first
        heaviest[first] = max(heaviest[first], heaviest[second])
        overlaps[first] += overlaps[second]
        overlaps[:, first] += overlaps[:, second]
        overlaps[second] = overlaps[:, second] = 0
    groups = np.unique(groups, return_inverse=True)[1]
    ranks = np.argsort(np.argsort(-np.bincount(groups, mixture.weights)))
    return Peaks(mixture, ranks[groups])
