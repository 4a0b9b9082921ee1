"""Gaussian mixtures, and how one is fitted to draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import lgamma

import numpy as np

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.sampling.covariance import distinct, effective_count, fit_gaussian
from dbfe_fem.sampling.density import log_sum
from dbfe_fem.sampling.gaps import separate_peaks

__all__ = ["Mixture", "blend", "fit_mixture", "separate_peaks"]

MOST_CURVED_DIRECTIONS = 6
MOST_FITTED_POINTS = 2000


@dataclass(frozen=True, eq=False)
class Mixture:
    """Gaussians with `weights` (k,), `means` (k, d) and lower Cholesky `factors` (k, d, d)."""

    weights: Array
    means: Array
    factors: Array

    @classmethod
    def standard(cls, dimension: int) -> Mixture:
        """The standard normal distribution."""
        return cls(np.ones(1), np.zeros((1, dimension)), np.eye(dimension)[None])

    @property
    def dimension(self) -> int:
        return int(self.means.shape[1])

    @cached_property
    def log_heights(self) -> Array:
        """The log of each weighted component's density at its own mean, (k,)."""
        log_volumes = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        return np.log(np.maximum(self.weights, 1e-300)) - log_volumes - self.dimension / 2 * np.log(2 * np.pi)

    @cached_property
    def _whiteners(self) -> Array:
        return np.linalg.inv(self.factors).transpose(0, 2, 1).copy()

    def whitened(self, x: Array) -> Array:
        """Points (count, d) in the standard deviations of each component: (k, count, d)."""
        return (x - self.means[:, None]) @ self._whiteners

    def squared_distances(self, x: Array) -> Array:
        """Squared Mahalanobis distances (k, count) of points (count, d) from the components."""
        distances = np.empty((len(self.weights), len(x)))
        for rows in chunks(len(x), self.means.size):
            white = self.whitened(x[rows])
            distances[:, rows] = np.einsum("knd,knd->kn", white, white)
        return distances

    def component_log_densities(self, x: Array) -> Array:
        """Log densities (count, k) of the components, their weights included."""
        return (self.log_heights[:, None] - self.squared_distances(x) / 2).T

    def log_density(self, x: Array) -> Array:
        """The normalised log density (count,) at points (count, d)."""
        return log_sum(self.component_log_densities(x).T)

    def colour(self, components: Array, white: Array) -> Array:
        """Each row of `white` (count, d), times the factor of its entry in `components` (count,)."""
        if white.size * self.dimension < 20_000:
            return (self.factors[components] @ white[:, :, None])[:, :, 0]
        coloured = np.empty_like(white)
        for component, factor in enumerate(self.factors):
            chosen = components == component
            coloured[chosen] = white[chosen] @ factor.T
        return coloured

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent draws (count, d)."""
        components = rng.choice(len(self.weights), size=count, p=self.weights / self.weights.sum())
        return self.means[components] + self.colour(components, rng.standard_normal((count, self.dimension)))

    @property
    def freedom(self) -> int:
        """Of the Student tails in the `heavy` methods: heavy enough to cover, and light enough to hit."""
        return 4 + 2 * self.dimension

    def heavy_terms(self, x: Array) -> Array:
        """Log densities (k, count) of the weighted components with Student tails."""
        return self.heavy_terms_at(self.squared_distances(x))

    def heavy_terms_at(self, squared_distances: Array) -> Array:
        half, power = self.freedom / 2, (self.freedom + self.dimension) / 2
        heights = self.log_heights + lgamma(power) - lgamma(half) - self.dimension / 2 * np.log(half)
        return heights[:, None] - power * np.log1p(squared_distances / self.freedom)

    def heavy_log_density(self, x: Array) -> Array:
        return log_sum(self.heavy_terms(x))

    def heavy_draws(self, components: Array, rng: np.random.Generator) -> Array:
        """One draw (count, d) with Student tails from each of `components` (count,)."""
        spread = np.sqrt(self.freedom / rng.chisquare(self.freedom, len(components)))
        white = spread[:, None] * rng.standard_normal((len(components), self.dimension))
        return self.means[components] + self.colour(components, white)

    def only(self, kept: Array) -> Mixture:
        return Mixture(self.weights[kept], self.means[kept], self.factors[kept])

    def flattened(self) -> Mixture:
        """The same components, with more weight for the light ones."""
        weights = 0.8 * self.weights + 0.2 * np.sqrt(self.weights) / np.sqrt(self.weights).sum()
        return Mixture(weights / weights.sum(), self.means, self.factors)

    def widened(self, factor: float) -> Mixture:
        """The same mixture with every standard deviation multiplied by `factor`."""
        return Mixture(self.weights, self.means, factor * self.factors)


def blend(shares: Sequence[float], mixtures: Sequence[Mixture]) -> Mixture:
    """One mixture of several. The shares sum to one."""
    return Mixture(
        np.concatenate([share * part.weights for share, part in zip(shares, mixtures, strict=True)]),
        np.concatenate([part.means for part in mixtures]),
        np.concatenate([part.factors for part in mixtures]),
    )


def fit_mixture(points: Array, rng: np.random.Generator, most: int = 8) -> Mixture:
    """A mixture of at most `most` Gaussians that describes draws (count, d).

    Each separate peak gets a Gaussian. That is then split, but only along the few directions in which the
    peak is clearly not Gaussian, so that the other dimensions cost no further parameters.
    """
    rows, _, counts = distinct(points)
    order = rng.permutation(len(rows))
    rows, counts = rows[order], counts[order].astype(float)
    labels = np.minimum(separate_peaks(rows, rng), most - 1) if most > 1 else np.zeros(len(rows), dtype=int)
    shares = np.bincount(labels, counts) / counts.sum()
    parts: list[Mixture] = []
    typical = None
    for label, share in enumerate(shares):
        members, weights = rows[labels == label], counts[labels == label]
        mean, covariance = fit_gaussian(members, weights)
        if typical is None:
            typical = mean, covariance
        elif len(members) < 10 * len(mean):
            mean, covariance = _borrow(members, weights, (mean, covariance), typical)
        gaussian = Mixture(np.ones(1), mean[None], np.linalg.cholesky(covariance)[None])
        allowed = 1 + int(share * (most - len(shares)))
        parts.append(_refine(gaussian, members, weights, allowed, rng))
    return blend(list(shares), parts)


def _borrow(
    points: Array, weights: Array, own: tuple[Array, Array], typical: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Moments for a peak of few points: the heaviest peak's, except where they clearly differ."""
    count, dimension = effective_count(weights), points.shape[1]
    scale = np.sqrt(np.diag(own[1]) / np.diag(typical[1]))
    scale[np.abs(np.log(scale)) < 3 / np.sqrt(2 * count)] = 1
    covariance = typical[1] * np.outer(scale, scale)
    alike = (own[0] - typical[0]) ** 2 < 9 * np.diag(own[1]) / count

    def spread(mean: Array) -> float:
        offsets = (points - mean).T
        return float(
            np.average((offsets * np.linalg.solve(covariance, offsets)).mean(axis=0), weights=weights)
        )

    # A mean looks better on the points that it was fitted to, by one part in `count` each way.
    mean = np.where(alike, typical[0], own[0])
    if spread(mean) > spread(own[0]) * (1 + 2 / count):
        mean = own[0]
    covariance = covariance * max(spread(mean), 1e-12)
    suits = np.linalg.slogdet(covariance)[1] < np.linalg.slogdet(own[1])[1] + 5 * dimension / count
    return (mean, covariance) if suits else own


def _refine(gaussian: Mixture, points: Array, weights: Array, most: int, rng: np.random.Generator) -> Mixture:
    """Split a Gaussian into as many components as the Bayesian information criterion supports."""
    points, weights = points[:MOST_FITTED_POINTS], weights[:MOST_FITTED_POINTS]
    count = effective_count(weights)
    if most == 1 or count < 50:
        return gaussian
    mean, factor = gaussian.means[0], gaussian.factors[0]
    inverse = np.linalg.inv(factor)
    white = (points - mean) @ inverse.T
    # Each variable, and then what is left of each given all the others.
    basis = _curved_directions(white, np.hstack([factor.T, inverse]), count)
    size = basis.shape[1]
    if not size:
        return gaussian
    reduced, weights = white @ basis, weights * count / weights.sum()
    penalty = np.log(count) / 2 * (size + 1) * (size + 2) / 2
    best, best_score = None, weights @ Mixture.standard(size).log_density(reduced) - penalty
    for components in sorted({min(most, trial) for trial in (2, 4, 8, most)}):
        fitted = _expectation_maximisation(reduced, weights, components, rng)
        score = weights @ fitted.log_density(reduced) - penalty * len(fitted.weights)
        if score > best_score:
            best, best_score = fitted, score
        elif components > 2:
            break
    if best is None:
        return gaussian
    change = best.factors @ best.factors.transpose(0, 2, 1) - np.eye(size)
    roots = factor @ np.linalg.cholesky(np.eye(len(mean)) + basis @ change @ basis.T)
    return Mixture(best.weights, mean + best.means @ (factor @ basis).T, roots)


def _curved_directions(white: Array, candidates: Array, count: float) -> Array:
    """An orthonormal basis (d, few) of the `candidates` (d, 2 d) with clear third or fourth moments."""
    dimension = white.shape[1]
    candidates = candidates / np.linalg.norm(candidates, axis=0)
    along = white @ candidates
    along = (along - along.mean(axis=0)) / np.maximum(along.std(axis=0), 1e-12)
    along = np.clip(along, -4, 4)
    squares = along * along - 1
    overlap = along.T @ along / len(along)
    # Both moments vanish for a Gaussian, and are divided by their standard errors there.
    third = squares.T @ along / len(along) / np.sqrt(2 + 4 * overlap**2)
    fourth = (squares.T @ squares / len(along) - 2 * overlap**2) / np.sqrt(
        4 + 16 * overlap**2 + 4 * overlap**4
    )
    # Plain variables come first, since their directions carry no sampling error.
    preference = np.repeat([1.0, 0.9], dimension)
    evidence = np.maximum(np.abs(third), np.abs(fourth)) * np.sqrt(count) * np.outer(preference, preference)
    threshold = 1 + np.sqrt(2 * np.log(2 * evidence.size))
    pairs = np.argwhere(evidence > threshold)
    ranked = pairs[np.argsort(-evidence[tuple(pairs.T)])].ravel()
    basis = np.empty((dimension, 0))
    for index in dict.fromkeys(ranked.tolist()):
        rest = candidates[:, index] - basis @ (basis.T @ candidates[:, index])
        if (length := np.linalg.norm(rest)) > 0.45:
            basis = np.column_stack([basis, rest / length])
        if basis.shape[1] == min(dimension, MOST_CURVED_DIRECTIONS):
            break
    return basis


def _expectation_maximisation(
    points: Array, weights: Array, components: int, rng: np.random.Generator, iterations: int = 15
) -> Mixture:
    """Fit whitened points (count, few), starting from k-means++ seeds."""
    count, size = points.shape
    distances = [((points - points[rng.integers(count)]) ** 2).sum(axis=1)]
    for _ in range(components - 1):
        nearest = np.min(distances, axis=0) + 1e-12
        distances.append(((points - points[rng.choice(count, p=nearest / nearest.sum())]) ** 2).sum(axis=1))
    membership = (np.argmin(distances, axis=0) == np.arange(components)[:, None]) * weights
    products = (points[:, :, None] * points[:, None, :]).reshape(count, -1)
    for _ in range(iterations):
        membership = membership[membership.sum(axis=1) >= min(size + 2, membership.sum(axis=1).max())]
        mass = membership.sum(axis=1)
        means = membership @ points / mass[:, None]
        scatter = (membership @ products).reshape(-1, size, size)
        scatter -= mass[:, None, None] * means[:, :, None] * means[:, None, :]
        # One imagined point of the average shape keeps a component from collapsing.
        covariances = (scatter + scatter.sum(axis=0) / mass.sum()) / mass[:, None, None] + 1e-8 * np.eye(size)
        mixture = Mixture(mass / mass.sum(), means, np.linalg.cholesky(covariances))
        terms = mixture.component_log_densities(points).T
        membership = np.exp(np.maximum(terms - terms.max(axis=0), -50))
        membership *= weights / membership.sum(axis=0)
    return mixture
