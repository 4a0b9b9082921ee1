"""Gaussian mixtures, their Student-t counterparts, and the fit of a mixture to draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import lgamma

import numpy as np

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.sampling.covariance import distinct, effective_sample_size, fit_gaussian
from dbfe_fem.sampling.density import log_sum_exp
from dbfe_fem.sampling.gaps import separate_peaks

__all__ = ["Mixture", "blend", "fit_mixture", "separate_peaks"]

_MAX_NON_GAUSSIAN_DIRECTIONS = 6
"""The largest dimension of the subspace in which a peak is split. Parameters grow with its square."""
_MAX_FITTED_POINTS = 2000
"""The most draws of one peak that expectation-maximisation is given, which bounds its cost."""


@dataclass(frozen=True, eq=False)
class Mixture:
    """A mixture of k Gaussians in d dimensions, sum_j w_j N(m_j, L_j L_j^T).

    The `heavy` methods are those of the Student-t mixture with the same weights, locations and scale
    matrices, and with `freedom` degrees of freedom.

    Attributes:
        weights: The weights w (k,).
        means: The means m (k, d).
        factors: The lower Cholesky factors L (k, d, d) of the covariances.
    """

    weights: Array
    means: Array
    factors: Array

    @classmethod
    def standard(cls, dimension: int) -> Mixture:
        """Return the standard normal distribution, as a mixture of one component."""
        return cls(np.ones(1), np.zeros((1, dimension)), np.eye(dimension)[None])

    @property
    def dimension(self) -> int:
        return int(self.means.shape[1])

    @cached_property
    def log_heights(self) -> Array:
        """The log (k,) of each weighted component's density at its own mean."""
        log_dets = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        return np.log(np.maximum(self.weights, 1e-300)) - log_dets - self.dimension / 2 * np.log(2 * np.pi)

    @cached_property
    def _whiteners(self) -> Array:
        return np.linalg.inv(self.factors).transpose(0, 2, 1).copy()

    def whitened(self, x: Array) -> Array:
        """Return L_j^-1 (x - m_j), shaped (k, count, d), for points `x` (count, d)."""
        return (x - self.means[:, None]) @ self._whiteners

    def squared_distances(self, x: Array) -> Array:
        """Return the squared Mahalanobis distances (k, count) of `x` (count, d) from the components."""
        distances = np.empty((len(self.weights), len(x)))
        for rows in chunks(len(x), self.means.size):
            white = self.whitened(x[rows])
            distances[:, rows] = np.einsum("knd,knd->kn", white, white)
        return distances

    def component_log_densities(self, x: Array) -> Array:
        """Return the log densities (count, k) of the weighted components at points `x` (count, d)."""
        return (self.log_heights[:, None] - self.squared_distances(x) / 2).T

    def log_density(self, x: Array) -> Array:
        """Return the normalised log density (count,) at points `x` (count, d)."""
        return log_sum_exp(self.component_log_densities(x).T)

    def colour(self, components: Array, white: Array) -> Array:
        """Return L_j z (count, d) for each row z of `white`, with j its entry of `components` (count,)."""
        # Gathering a factor for each row is quicker than the loop only while the copy is small.
        if white.size * self.dimension < 20_000:
            return (self.factors[components] @ white[:, :, None])[:, :, 0]
        coloured = np.empty_like(white)
        for component, factor in enumerate(self.factors):
            chosen = components == component
            coloured[chosen] = white[chosen] @ factor.T
        return coloured

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws (count, d)."""
        components = rng.choice(len(self.weights), size=count, p=self.weights / self.weights.sum())
        return self.means[components] + self.colour(components, rng.standard_normal((count, self.dimension)))

    @property
    def freedom(self) -> int:
        """The degrees of freedom of the Student-t mixture.

        They grow with d, since in many dimensions very heavy tails would put most draws far from the target.
        """
        return 4 + 2 * self.dimension

    def student_terms(self, x: Array) -> Array:
        """Return the log densities (k, count) of the weighted Student-t components at `x` (count, d)."""
        return self.student_terms_at(self.squared_distances(x))

    def student_terms_at(self, squared_distances: Array) -> Array:
        """Return `student_terms` (k, count) for points whose `squared_distances` (k, count) are known."""
        half_freedom = self.freedom / 2
        power = (self.freedom + self.dimension) / 2
        log_constants = (
            self.log_heights
            + lgamma(power)
            - lgamma(half_freedom)
            - self.dimension / 2 * np.log(half_freedom)
        )
        return log_constants[:, None] - power * np.log1p(squared_distances / self.freedom)

    def student_log_density(self, x: Array) -> Array:
        """Return the Student-t mixture's normalised log density (count,) at points `x` (count, d)."""
        return log_sum_exp(self.student_terms(x))

    def student_draws(self, components: Array, rng: np.random.Generator) -> Array:
        """Return draws (count, d), one from each Student-t component that `components` (count,) lists."""
        scales = np.sqrt(self.freedom / rng.chisquare(self.freedom, len(components)))
        white = scales[:, None] * rng.standard_normal((len(components), self.dimension))
        return self.means[components] + self.colour(components, white)

    def only(self, kept: Array) -> Mixture:
        """Return the components that the mask or indices `kept` select, without renormalising the weights."""
        return Mixture(self.weights[kept], self.means[kept], self.factors[kept])

    def flattened(self) -> Mixture:
        """Return the mixture with more even weights: a fifth of the mass is shared out by sqrt(w)."""
        weights = 0.8 * self.weights + 0.2 * np.sqrt(self.weights) / np.sqrt(self.weights).sum()
        return Mixture(weights / weights.sum(), self.means, self.factors)

    def widened(self, factor: float) -> Mixture:
        """Return the mixture with every component's standard deviations multiplied by `factor`."""
        return Mixture(self.weights, self.means, factor * self.factors)


def blend(shares: Sequence[float], mixtures: Sequence[Mixture]) -> Mixture:
    """Return the mixture sum_i shares[i] mixtures[i], for shares that sum to one."""
    return Mixture(
        np.concatenate([share * part.weights for share, part in zip(shares, mixtures, strict=True)]),
        np.concatenate([part.means for part in mixtures]),
        np.concatenate([part.factors for part in mixtures]),
    )


def fit_mixture(points: Array, rng: np.random.Generator, most: int = 8) -> Mixture:
    """Fit a Gaussian mixture to draws.

    The draws are clustered into peaks, and each peak gets a Gaussian. That is then split by
    expectation-maximisation, but only in the few directions in which the peak is clearly not Gaussian, so
    that the other dimensions cost no further parameters.

    Args:
        points: Equally weighted draws (count, d), which may repeat.
        rng: The source of the clustering's and the fit's random starts.
        most: The largest number of components.

    Returns:
        The mixture, whose weights sum to one.
    """
    rows, _, counts = distinct(points)
    order = rng.permutation(len(rows))
    rows = rows[order]
    counts = counts[order].astype(float)
    labels = np.minimum(separate_peaks(rows, rng), most - 1) if most > 1 else np.zeros(len(rows), dtype=int)
    shares = np.bincount(labels, counts) / counts.sum()
    parts: list[Mixture] = []
    heaviest = None
    for label, share in enumerate(shares):
        members = rows[labels == label]
        weights = counts[labels == label]
        mean, covariance = fit_gaussian(members, weights)
        if heaviest is None:
            heaviest = mean, covariance
        elif len(members) < 10 * len(mean):
            mean, covariance = _borrow_moments(members, weights, (mean, covariance), heaviest)
        gaussian = Mixture(np.ones(1), mean[None], np.linalg.cholesky(covariance)[None])
        max_components = 1 + int(share * (most - len(shares)))
        parts.append(_split_gaussian(gaussian, members, weights, max_components, rng))
    return blend(list(shares), parts)


def _borrow_moments(
    points: Array, weights: Array, own: tuple[Array, Array], heaviest: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Return a mean and a covariance for a peak of few points, borrowing strength from the heaviest peak.

    It takes the heaviest peak's correlations, and each mean and std that is within three standard errors of
    its own. It keeps its `own` moments if the borrowed ones fit its points clearly worse.
    """
    own_mean, own_covariance = own
    heaviest_mean, heaviest_covariance = heaviest
    ess = effective_sample_size(weights)
    dimension = points.shape[1]
    std_ratios = np.sqrt(np.diag(own_covariance) / np.diag(heaviest_covariance))
    std_ratios[np.abs(np.log(std_ratios)) < 3 / np.sqrt(2 * ess)] = 1
    covariance = heaviest_covariance * np.outer(std_ratios, std_ratios)
    means_agree = (own_mean - heaviest_mean) ** 2 < 9 * np.diag(own_covariance) / ess

    def dispersion(mean: Array) -> float:
        """Return the points' average squared Mahalanobis distance from `mean`, per dimension."""
        offsets = (points - mean).T
        return float(
            np.average((offsets * np.linalg.solve(covariance, offsets)).mean(axis=0), weights=weights)
        )

    # A fitted mean looks better by 1 / ess on its own points, and is worse by as much on new ones.
    mean = np.where(means_agree, heaviest_mean, own_mean)
    if dispersion(mean) > dispersion(own_mean) * (1 + 2 / ess):
        mean = own_mean
    covariance = covariance * max(dispersion(mean), 1e-12)
    fits = np.linalg.slogdet(covariance)[1] < np.linalg.slogdet(own_covariance)[1] + 5 * dimension / ess
    return (mean, covariance) if fits else own


def _split_gaussian(
    gaussian: Mixture, points: Array, weights: Array, max_components: int, rng: np.random.Generator
) -> Mixture:
    """Split a Gaussian into as many components as the Bayesian information criterion (BIC) supports."""
    points = points[:_MAX_FITTED_POINTS]
    weights = weights[:_MAX_FITTED_POINTS]
    ess = effective_sample_size(weights)
    if max_components == 1 or ess < 50:
        return gaussian
    mean = gaussian.means[0]
    factor = gaussian.factors[0]
    inverse = np.linalg.inv(factor)
    white = (points - mean) @ inverse.T
    # The candidates are each variable, and then its residual given all the others.
    basis = _non_gaussian_subspace(white, np.hstack([factor.T, inverse]), ess)
    rank = basis.shape[1]
    if not rank:
        return gaussian

    projected = white @ basis
    weights = weights * ess / weights.sum()
    # A component has (rank + 1) (rank + 2) / 2 parameters, counting its weight.
    penalty = np.log(ess) / 2 * (rank + 1) * (rank + 2) / 2
    best = None
    best_score = weights @ Mixture.standard(rank).log_density(projected) - penalty
    for components in sorted({min(max_components, trial) for trial in (2, 4, 8, max_components)}):
        fitted = _expectation_maximisation(projected, weights, components, rng)
        score = weights @ fitted.log_density(projected) - penalty * len(fitted.weights)
        if score > best_score:
            best = fitted
            best_score = score
        elif components > 2:
            break
    if best is None:
        return gaussian

    # Outside the subspace, every component keeps the Gaussian's covariance.
    update = best.factors @ best.factors.transpose(0, 2, 1) - np.eye(rank)
    factors = factor @ np.linalg.cholesky(np.eye(len(mean)) + basis @ update @ basis.T)
    return Mixture(best.weights, mean + best.means @ (factor @ basis).T, factors)


def _non_gaussian_subspace(white: Array, candidates: Array, ess: float) -> Array:
    """Return an orthonormal basis (d, rank) of those `candidates` (d, 2 d) that are clearly not Gaussian.

    Each pair of directions is tested by the co-skewness and the excess co-kurtosis of the whitened points,
    against a threshold that allows for the number of tests.
    """
    dimension = white.shape[1]
    candidates = candidates / np.linalg.norm(candidates, axis=0)
    z = white @ candidates
    z = (z - z.mean(axis=0)) / np.maximum(z.std(axis=0), 1e-12)
    z = np.clip(z, -4, 4)
    squares = z * z - 1
    correlation = z.T @ z / len(z)
    # Both moments vanish for a Gaussian, and are divided by their standard errors there.
    skewness = squares.T @ z / len(z) / np.sqrt(2 + 4 * correlation**2)
    kurtosis = squares.T @ squares / len(z) - 2 * correlation**2
    kurtosis /= np.sqrt(4 + 16 * correlation**2 + 4 * correlation**4)
    # Plain variables come first, since their directions carry no sampling error.
    priority = np.repeat([1.0, 0.9], dimension)
    statistics = np.maximum(np.abs(skewness), np.abs(kurtosis)) * np.sqrt(ess) * np.outer(priority, priority)
    threshold = 1 + np.sqrt(2 * np.log(2 * statistics.size))
    pairs = np.argwhere(statistics > threshold)
    ranked = pairs[np.argsort(-statistics[tuple(pairs.T)])].ravel()
    basis = np.empty((dimension, 0))
    for index in dict.fromkeys(ranked.tolist()):
        residual = candidates[:, index] - basis @ (basis.T @ candidates[:, index])
        length = np.linalg.norm(residual)
        if length > 0.45:
            basis = np.column_stack([basis, residual / length])
        if basis.shape[1] == min(dimension, _MAX_NON_GAUSSIAN_DIRECTIONS):
            break
    return basis


def _expectation_maximisation(
    points: Array, weights: Array, components: int, rng: np.random.Generator, iterations: int = 15
) -> Mixture:
    """Fit a mixture to weighted, whitened points by EM (Dempster, Laird and Rubin, 1977).

    It starts from k-means++ seeds (Arthur and Vassilvitskii, 2007), and drops components with too few points.
    """
    count, dimension = points.shape
    distances = [((points - points[rng.integers(count)]) ** 2).sum(axis=1)]
    for _ in range(components - 1):
        nearest = np.min(distances, axis=0) + 1e-12
        seed = points[rng.choice(count, p=nearest / nearest.sum())]
        distances.append(((points - seed) ** 2).sum(axis=1))
    responsibilities = (np.argmin(distances, axis=0) == np.arange(components)[:, None]) * weights
    outer_products = (points[:, :, None] * points[:, None, :]).reshape(count, -1)
    for _ in range(iterations):
        mass = responsibilities.sum(axis=1)
        responsibilities = responsibilities[mass >= min(dimension + 2, mass.max())]
        mass = responsibilities.sum(axis=1)
        means = responsibilities @ points / mass[:, None]
        scatter = (responsibilities @ outer_products).reshape(-1, dimension, dimension)
        scatter -= mass[:, None, None] * means[:, :, None] * means[:, None, :]
        # One pseudo-observation with the pooled covariance keeps a component from collapsing.
        pooled = scatter.sum(axis=0) / mass.sum()
        covariances = (scatter + pooled) / mass[:, None, None] + 1e-8 * np.eye(dimension)
        mixture = Mixture(mass / mass.sum(), means, np.linalg.cholesky(covariances))
        log_terms = mixture.component_log_densities(points).T
        responsibilities = np.exp(np.maximum(log_terms - log_terms.max(axis=0), -50))
        responsibilities *= weights / responsibilities.sum(axis=0)
    return mixture
