"""Covariances from few points, some of them repeated."""

import numpy as np
from scipy.optimize import isotonic_regression

from dbfe_fem.arrays import Array

FOLDS = 5
GUESS_POINTS = 3
"""For each dimension."""
SMALLEST_EIGENVALUE = 1e-13


def distinct(points: Array) -> tuple[Array, Array, Array]:
    """The different rows of `points`, which of them each row is, and how often each occurs."""
    rows = np.ascontiguousarray(points, dtype=float)
    keys = rows.view(np.dtype((np.void, rows.itemsize * rows.shape[1]))).ravel()
    _, first, inverse, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    return rows[first], inverse, counts


def effective_count(weights: Array) -> float:
    """How many equally weighted points these weights are worth."""
    return float(weights.sum() ** 2 / (weights @ weights))


def shrunk_covariance(centred: Array, weights: Array) -> Array:
    """The covariance (d, d) of weighted points (count, d), whose correlations are shrunk towards none.

    A sample's eigenvalues are too spread out. Each is replaced by the variance that held-out points have
    along its eigenvector, which removes that noise and yet keeps truly narrow directions narrow.
    """
    count, dimension = centred.shape
    scaled = centred * np.sqrt(weights / weights.sum())[:, None]
    scale = np.linalg.norm(scaled, axis=0)
    scale[scale == 0] = 1
    if count < 2 * FOLDS:
        return np.diag(scale**2)
    scaled /= scale
    correlation = scaled.T @ scaled
    variances = np.zeros(dimension)
    for fold in range(FOLDS):
        held_out = scaled[fold::FOLDS]
        variances += ((held_out @ np.linalg.eigh(correlation - held_out.T @ held_out)[1]) ** 2).sum(axis=0)
    variances = np.maximum(isotonic_regression(variances).x, SMALLEST_EIGENVALUE * dimension)
    root = scale[:, None] * np.linalg.eigh(correlation)[1] * np.sqrt(variances)
    return root @ root.T


def fit_gaussian(
    points: Array, weights: Array, guess: tuple[Array, Array] | None = None
) -> tuple[Array, Array]:
    """The mean and covariance of weighted points (count, d). A `guess` counts as a few points more."""
    mean = weights @ points / weights.sum()
    covariance = shrunk_covariance(points - mean, weights)
    if guess is None:
        return mean, covariance
    trust = 1 / (1 + GUESS_POINTS * points.shape[1] / effective_count(weights))
    return trust * mean + (1 - trust) * guess[0], trust * covariance + (1 - trust) * guess[1]
