"""The separate peaks of a density: groups of a mixture's components that share their draws."""

from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.sampling.covariance import fit_gaussian
from dbfe_fem.sampling.density import log_sum
from dbfe_fem.sampling.importance import NEGLIGIBLE, Pool
from dbfe_fem.sampling.mixture import Mixture

_JOINED = 0.004
"""The overlap, as a share of the lighter one, of two equal Gaussians that are nearly six std apart."""


@dataclass(frozen=True, eq=False)
class Peaks:
    """`groups` (k,) says which peak each component of the `mixture` belongs to; the heaviest is 0."""

    mixture: Mixture
    groups: Array

    @property
    def weights(self) -> Array:
        return np.bincount(self.groups, self.mixture.weights)

    def count(self, least_weight: float) -> int:
        return int(np.sum(self.weights >= least_weight))

    def label(self, points: Array) -> Array:
        return self.groups[self.mixture.heavy_terms(points).argmax(axis=0)]

    def gaussian(self, peak: int, pool: Pool) -> tuple[Array, Array]:
        """One peak's mean and covariance: from its weighted draws, or where they are few, its components."""
        own, members = self.groups == peak, self.label(pool.points) == peak
        shares, means, factors = (
            a[own] for a in (self.mixture.weights, self.mixture.means, self.mixture.factors)
        )
        mean = np.average(means, axis=0, weights=shares)
        spreads = factors @ factors.mT + (means - mean)[:, :, None] * (means - mean)[:, None]
        guess = mean, np.average(spreads, axis=0, weights=shares)
        weights = pool.weights[members]
        return fit_gaussian(pool.points[members], weights / weights.sum(), guess) if weights.any() else guess


def find_peaks(pool: Pool) -> Peaks:
    """A light group joins only the group that it overlaps most, so a broad component bridges no gap."""
    whole = pool.mixture
    kept = whole.weights > 0.01 * NEGLIGIBLE
    mixture = Mixture(whole.weights[kept] / whole.weights[kept].sum(), whole.means[kept], whole.factors[kept])
    terms = mixture.heavy_terms(pool.points)
    membership = np.exp(terms - log_sum(terms))
    overlaps, sizes = (membership * pool.weights) @ membership.T, mixture.weights.copy()
    groups = np.arange(len(sizes))
    while True:
        np.fill_diagonal(overlaps, 0)
        # Against a group's heaviest component, or a long ridge would be judged by its length.
        shares = overlaps / np.minimum.outer(sizes, sizes)
        first, second = np.unravel_index(shares.argmax(), shares.shape)
        if shares[first, second] < _JOINED:
            break
        groups[groups == second], sizes[first] = first, max(sizes[first], sizes[second])
        overlaps[first] += overlaps[second]
        overlaps[:, first] += overlaps[:, second]
        overlaps[second] = overlaps[:, second] = 0
    groups = np.unique(groups, return_inverse=True)[1]
    return Peaks(mixture, np.argsort(np.argsort(-np.bincount(groups, mixture.weights)))[groups])
