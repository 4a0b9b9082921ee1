"""Shrinkage estimates of a mean and a covariance, from few weighted points."""

import numpy as np
from scipy.optimize import isotonic_regression

from dbfe_fem.arrays import Array

_FOLDS = 5
"""The number of folds in the cross-validation of the eigenvalues. Each costs one eigendecomposition."""
_PSEUDO_POINTS_PER_DIMENSION = 3
"""A prior guess of the moments weighs as much as this many points per dimension, and so steadies few."""
_MIN_EIGENVALUE = 1e-13
"""The floor of a correlation matrix's eigenvalues, relative to its trace. It keeps the matrix definite."""


def distinct(points: Array) -> tuple[Array, Array, Array]:
    """Find the distinct rows of an array of draws, which rejections and resampling fill with repeats.

    Args:
        points: The draws (count, d).

    Returns:
        The distinct rows (n, d), each draw's index (count,) among them, and their multiplicities (n,).
    """
    rows = np.ascontiguousarray(points, dtype=float)
    keys = rows.view(np.dtype((np.void, rows.itemsize * rows.shape[1]))).ravel()
    _, first, inverse, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    return rows[first], inverse, counts


def effective_sample_size(weights: Array) -> float:
    """Return the effective sample size of weights w (count,), which is sum(w)^2 / sum(w^2) (Kish, 1965)."""
    return float(weights.sum() ** 2 / (weights @ weights))


def shrunk_covariance(centred: Array, weights: Array) -> Array:
    """Estimate a covariance by cross-validated nonlinear shrinkage of its correlation matrix (Bartz, 2016).

    A sample's eigenvalues are too spread out. Each is replaced by the variance of held-out points along the
    matching eigenvector of the other points, and isotonic regression restores their order. Unlike linear
    shrinkage, this keeps truly narrow directions narrow.

    Args:
        centred: The points (count, d), less their mean.
        weights: Their weights (count,), which need not sum to one.

    Returns:
        The covariance (d, d). It is diagonal if there are too few points to cross-validate.
    """
    count, dimension = centred.shape
    scaled = centred * np.sqrt(weights / weights.sum())[:, None]
    std = np.linalg.norm(scaled, axis=0)
    std[std == 0] = 1
    if count < 2 * _FOLDS:
        return np.diag(std**2)
    scaled /= std
    correlation = scaled.T @ scaled
    eigenvalues = np.zeros(dimension)
    for fold in range(_FOLDS):
        held_out = scaled[fold::_FOLDS]
        eigenvectors = np.linalg.eigh(correlation - held_out.T @ held_out)[1]
        eigenvalues += ((held_out @ eigenvectors) ** 2).sum(axis=0)
    eigenvalues = np.maximum(isotonic_regression(eigenvalues).x, _MIN_EIGENVALUE * dimension)
    root = std[:, None] * np.linalg.eigh(correlation)[1] * np.sqrt(eigenvalues)
    return root @ root.T


def fit_gaussian(
    points: Array, weights: Array, guess: tuple[Array, Array] | None = None
) -> tuple[Array, Array]:
    """Fit a Gaussian to weighted points by its moments, with the covariance of `shrunk_covariance`.

    Args:
        points: The points (count, d).
        weights: Their weights (count,), which need not sum to one.
        guess: A mean and a covariance to shrink towards. They count as a few more points per dimension.

    Returns:
        The mean (d,) and the covariance (d, d).
    """
    mean = weights @ points / weights.sum()
    covariance = shrunk_covariance(points - mean, weights)
    if guess is None:
        return mean, covariance
    share = 1 / (1 + _PSEUDO_POINTS_PER_DIMENSION * points.shape[1] / effective_sample_size(weights))
    return share * mean + (1 - share) * guess[0], share * covariance + (1 - share) * guess[1]
