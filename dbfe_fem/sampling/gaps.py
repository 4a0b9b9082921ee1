"""Divisive clustering of draws into peaks (modes), by projection pursuit for empty gaps between them."""

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.sampling.covariance import distinct

_MIN_CLUSTER_SIZE = 5
"""The fewest distinct draws that can make a cluster. Fewer could be outliers in a tail."""
_MIN_CLUSTER_SHARE = 0.004
"""The same limit as a share of all distinct draws, since a large sample has more outliers."""
_SIGNIFICANCE = 1e-7
"""The significance level of the test of one gap. It is small because some 100,000 gaps are looked at."""


def separate_peaks(points: Array, rng: np.random.Generator) -> Array:
    """Cluster draws by splitting them, again and again, at a significant gap in some projection.

    A connected cloud has no gap in any projection, however skewed or curved it is, and so is never split.
    A gap that shows in no single variable is searched for, and may be missed in dozens of dimensions.

    Args:
        points: The draws (count, d), which may repeat.
        rng: The source of the search's random starting directions.

    Returns:
        The cluster (count,) of each draw. Clusters are numbered from 0, the heaviest first.
    """
    rows, inverse, counts = distinct(points)
    min_size = max(_MIN_CLUSTER_SIZE, int(_MIN_CLUSTER_SHARE * len(rows)))
    pending = [np.arange(len(rows))]
    clusters = []
    while pending:
        members = pending.pop()
        is_left = _split(rows[members], min_size, rng)
        if is_left is None:
            clusters.append(members)
        else:
            pending += [members[is_left], members[~is_left]]
    labels = np.empty(len(rows), dtype=int)
    for label, members in enumerate(sorted(clusters, key=lambda members: -counts[members].sum())):
        labels[members] = label
    return labels[inverse]


def _split(points: Array, min_size: int, rng: np.random.Generator) -> Array | None:
    """Return which points (count,) lie to the left of a significant gap, or None if none is found."""
    count = len(points)
    if count < 3 * min_size:
        return None
    projections = _projections(points, rng)
    ordered = np.sort(projections, axis=1)
    # A gap spans `stride` spacings, so that a few stragglers between two peaks do not join them.
    for stride in sorted({1, 1 + count // 300}):
        ranks = np.arange(min_size - 1, count - min_size - stride + 1)
        low = ordered[:, ranks[0] : ranks[-1] + 1]
        high = ordered[:, ranks[0] + stride : ranks[-1] + stride + 1]
        mean_spacing = np.maximum((low - ordered[:, :1]) / ranks, (ordered[:, -1:] - high) / ranks[::-1])
        relative_gaps = (high - low) / (mean_spacing + 1e-12)
        for direction in np.argsort(-relative_gaps.max(axis=1))[:3]:
            last = ranks[relative_gaps[direction].argmax()]
            left = ordered[direction, : last + 1]
            right = ordered[direction, last + stride :]
            if _is_significant_gap(left, right, stride):
                return projections[direction] < (left[-1] + right[0]) / 2
    return None


def _is_significant_gap(left: Array, right: Array, stride: int) -> bool:
    """Test whether the gap between two sorted samples is far emptier than the densest part of either.

    On each side, find the shortest interval that holds n spacings, and let `span` be the longer of the two.
    Then n uniform points on span + gap would all miss the gap with probability (span / (span + gap))^n.
    That must be below the significance level, and the gap must also be many mean spacings wide.
    """
    gap = right[0] - left[-1]
    n = max(_MIN_CLUSTER_SIZE - 1, int(0.75 * min(len(left), len(right))))
    span = max((side[n:] - side[:-n]).min() for side in (left, right))
    return bool(
        span > 0 and n * gap / span > 15 + 10 * stride and n * np.log1p(gap / span) > -np.log(_SIGNIFICANCE)
    )


def _projections(points: Array, rng: np.random.Generator) -> Array:
    """Return the points' projections (directions, count) on the directions in which a gap may show.

    These are the variables, the principal components, and the directions that are least Gaussian.
    """
    count, dimension = points.shape
    centred = points - points.mean(axis=0)
    std = centred.std(axis=0)
    standardised = centred / np.where(std > 0, std, 1)
    # With few points for their dimension, a search would find a gap in any cloud.
    if dimension == 1 or count < 8 * dimension:
        return standardised.T.copy()
    variances, axes = np.linalg.eigh(standardised.T @ standardised / count)
    white = standardised @ (axes / np.sqrt(np.maximum(variances, 1e-12)))
    pursued = _refine_by_mean_shift(_least_gaussian_directions(white, rng) @ white.T, white)
    return np.vstack([standardised.T, white.T, pursued])


def _least_gaussian_directions(white: Array, rng: np.random.Generator, starts: int = 4) -> Array:
    """Return unit directions of extreme skewness, for unequal peaks, and of extreme kurtosis, for equal ones.

    Each follows FastICA's one-unit fixed-point iteration (Hyvarinen and Oja, 1997) on whitened points x:
    w <- E[x (w.x)^2] for the skewness, and w <- E[x (w.x)^3] - 3 w for the kurtosis.
    """
    count, dimension = white.shape
    squared_radii = (white**2).sum(axis=1)
    low_kurtosis = np.linalg.eigh((white.T * squared_radii) @ white)[1].T[:starts]
    skewed = np.vstack([squared_radii @ white + 1e-12, white[np.argsort(-squared_radii)[: starts - 1]]])
    directions = np.vstack([skewed, low_kurtosis, rng.standard_normal((starts, dimension))])
    for _ in range(12):
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300
        projections = directions @ white.T
        nonlinearity = projections * projections
        nonlinearity[starts:] = (nonlinearity[starts:] - 3) * projections[starts:]
        directions = nonlinearity @ white / count
    return directions / (np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300)


def _refine_by_mean_shift(projections: Array, white: Array) -> Array:
    """Turn each of the `projections` (directions, count) so that its clusters become tighter.

    An iteration moves the projected points by one mean-shift step, with a Gaussian kernel on a grid. Their
    regression on the whitened points is the new direction.
    """
    grid = np.linspace(-8, 8, 161)
    kernel = np.exp(-np.minimum(((grid[:, None] - grid) / 0.25) ** 2 / 2, 50))
    offsets = len(grid) * np.arange(len(projections))[:, None]
    for _ in range(12):
        bins = np.clip(np.rint(10 * projections).astype(int) + 80, 0, 160) + offsets
        counts = np.bincount(bins.ravel(), minlength=len(grid) * len(projections)).reshape(-1, len(grid))
        local_means = (counts * grid) @ kernel / (counts @ kernel)
        directions = local_means.ravel()[bins] @ white
        projections = directions / (np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300) @ white.T
    return projections
