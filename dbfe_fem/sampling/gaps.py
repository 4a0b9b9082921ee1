"""Finding the peaks of a cloud of draws: groups with an empty slab between them."""

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.sampling.covariance import distinct

FEWEST_POINTS = 5
SMALLEST_SHARE = 0.004
CHANCE = 1e-7
"""How rarely one gap of a connected cloud may pass as real. Some 100,000 gaps are looked at."""


def separate_peaks(points: Array, rng: np.random.Generator) -> Array:
    """Labels (count,) of draws (count, d), from 0 for the heaviest peak.

    A connected cloud has no gap in any projection, however skewed or curved it is, and so is never split.
    A gap that shows in no single variable is searched for, and may be missed in dozens of dimensions.
    """
    rows, inverse, counts = distinct(points)
    fewest = max(FEWEST_POINTS, int(SMALLEST_SHARE * len(rows)))
    pending, peaks = [np.arange(len(rows))], []
    while pending:
        members = pending.pop()
        side = _split(rows[members], fewest, rng)
        if side is None:
            peaks.append(members)
        else:
            pending += [members[side], members[~side]]
    labels = np.empty(len(rows), dtype=int)
    for label, members in enumerate(sorted(peaks, key=lambda members: -counts[members].sum())):
        labels[members] = label
    return labels[inverse]


def _split(points: Array, fewest: int, rng: np.random.Generator) -> Array | None:
    """Which side of a real gap each point is on, if there is such a gap."""
    count = len(points)
    if count < 3 * fewest:
        return None
    views = _projections(points, rng)
    ordered = np.sort(views, axis=1)
    # A gap spans `stride` points, so that a few stragglers between two peaks do not join them.
    for stride in sorted({1, 1 + count // 300}):
        below = np.arange(fewest - 1, count - fewest - stride + 1)
        low, high = (
            ordered[:, below[0] : below[-1] + 1],
            ordered[:, below[0] + stride : below[-1] + stride + 1],
        )
        spacing = np.maximum((low - ordered[:, :1]) / below, (ordered[:, -1:] - high) / below[::-1])
        promise = (high - low) / (spacing + 1e-12)
        for view in np.argsort(-promise.max(axis=1))[:3]:
            last = below[promise[view].argmax()]
            left, right = ordered[view, : last + 1], ordered[view, last + stride :]
            if _is_real_gap(left, right, stride):
                return views[view] < (left[-1] + right[0]) / 2
    return None


def _is_real_gap(left: Array, right: Array, stride: int) -> bool:
    """Whether the space between two sorted sets is far emptier than the thickest part of either."""
    gap = right[0] - left[-1]
    run = max(FEWEST_POINTS - 1, int(0.75 * min(len(left), len(right))))
    span = max((side[run:] - side[:-run]).min() for side in (left, right))
    return bool(
        span > 0 and run * gap / span > 15 + 10 * stride and run * np.log1p(gap / span) > -np.log(CHANCE)
    )


def _projections(points: Array, rng: np.random.Generator) -> Array:
    """The points along directions (views, count) in which a gap may show."""
    count, dimension = points.shape
    centred = points - points.mean(axis=0)
    scale = centred.std(axis=0)
    scores = centred / np.where(scale > 0, scale, 1)
    # With few points for their dimension, a search would find a gap in any cloud.
    if dimension == 1 or count < 8 * dimension:
        return scores.T.copy()
    variances, axes = np.linalg.eigh(scores.T @ scores / count)
    white = scores @ (axes / np.sqrt(np.maximum(variances, 1e-12)))
    return np.vstack([scores.T, white.T, _sharpened(_least_gaussian(white, rng) @ white.T, white)])


def _least_gaussian(white: Array, rng: np.random.Generator, starts: int = 4) -> Array:
    """Directions of extreme skewness, for unequal peaks, and of extreme kurtosis, for equal ones."""
    count, dimension = white.shape
    radii = (white**2).sum(axis=1)
    flattest = np.linalg.eigh((white.T * radii) @ white)[1].T[:starts]
    skewed = np.vstack([radii @ white + 1e-12, white[np.argsort(-radii)[: starts - 1]]])
    directions = np.vstack([skewed, flattest, rng.standard_normal((starts, dimension))])
    for _ in range(12):
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300
        along = directions @ white.T
        powers = along * along
        powers[starts:] = (powers[starts:] - 3) * along[starts:]
        directions = powers @ white / count
    return directions / (np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300)


def _sharpened(views: Array, white: Array) -> Array:
    """Turn each view towards its own clumps: pull points to their local mean, and project that back."""
    grid = np.linspace(-8, 8, 161)
    kernel = np.exp(-np.minimum(((grid[:, None] - grid) / 0.25) ** 2 / 2, 50))
    offsets = len(grid) * np.arange(len(views))[:, None]
    for _ in range(12):
        bins = np.clip(np.rint(10 * views).astype(int) + 80, 0, 160) + offsets
        counts = np.bincount(bins.ravel(), minlength=len(grid) * len(views)).reshape(len(views), -1)
        local_means = (counts * grid) @ kernel / (counts @ kernel)
        directions = local_means.ravel()[bins] @ white
        views = directions / (np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300) @ white.T
    return views
