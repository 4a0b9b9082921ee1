"""The best noise for given predictions, by Newton's method in the scores that set its size and memory.

These need no run of a model. They can be tied closely to each other: many readings of correlated noise fix
its variance over its correlation time far better than either, and no search along the axes follows that.
"""

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.posterior import Posterior

_MOST_ITERATIONS = 20
_DIFFERENCE = 1e-4
_LONGEST_STEP = 2.0
"""Both are in prior standard deviations."""
_TRIAL_SHARES = np.array([5.0, 1.0, 0.3, 0.05])
"""Of Newton's step, tried side by side. It falls short where the noise is far too small for the residuals."""
_SETTLED = 0.01
"""A smaller rise of the log density is not worth a step."""


def settle_noise(
    posterior: Posterior, points: Array, predicted: Array, iterations: int = _MOST_ITERATIONS
) -> tuple[Array, Array]:
    """The points with the best `scaling` scores for these predictions, and their heights."""
    points = points.copy()
    heights = posterior.height(points, predicted)
    rows = np.flatnonzero(np.isfinite(heights))
    for _ in range(iterations if len(posterior.scaling) else 0):
        if not len(rows):
            break
        gradients, precisions = noise_derivatives(posterior, points[rows], predicted[rows], heights[rows])
        steps = (np.linalg.pinv(precisions, hermitian=True) @ gradients[:, :, None])[:, :, 0]
        is_promising = np.vecdot(steps, gradients) / 2 > _SETTLED
        rows = rows[is_promising]
        steps = steps[is_promising]
        moves = _limited(_TRIAL_SHARES[:, None] * _limited(steps)[:, None])
        found = _heights(posterior, points[rows], predicted[rows], moves)
        best = np.arange(len(rows)), found.argmax(axis=1)
        is_better = found[best] > heights[rows]
        rows = rows[is_better]
        points[rows[:, None], posterior.scaling] += moves[best][is_better]
        heights[rows] = found[best][is_better]
    return points, heights


def noise_derivatives(
    posterior: Posterior, points: Array, predicted: Array, heights: Array
) -> tuple[Array, Array]:
    """By the k `scaling` scores, at points of these `heights`: the gradients (count, k), and the negative
    Hessians (count, k, k), made at least as definite as the prior's.
    """
    size = len(posterior.scaling)
    axes = np.eye(size)
    first, second = np.triu_indices(size, 1)
    stencil = _DIFFERENCE * np.vstack([axes, -axes, axes[first] + axes[second]])
    found = _heights(posterior, points, predicted, np.broadcast_to(stencil, (len(points), *stencil.shape)))
    with np.errstate(invalid="ignore"):
        rises = found - heights[:, None]
    rises[~(np.abs(rises) < 1e100).all(axis=1)] = 0
    above, below, across = np.hsplit(rises, [size, 2 * size])
    hessians = (above + below)[:, :, None] * axes
    hessians[:, first, second] = hessians[:, second, first] = across - above[:, first] - above[:, second]
    curvatures, directions = np.linalg.eigh(hessians / _DIFFERENCE**2)
    precisions = directions * np.maximum(np.abs(curvatures), 1)[:, None] @ directions.mT
    return (above - below) / (2 * _DIFFERENCE), precisions


def _limited(steps: Array) -> Array:
    return steps / np.maximum(1, np.linalg.norm(steps, axis=-1, keepdims=True) / _LONGEST_STEP)


def _heights(posterior: Posterior, points: Array, predicted: Array, moves: Array) -> Array:
    """The heights (count, n) after each of the `moves` (count, n, k) of the scaling scores."""
    count, each, size = moves.shape
    origins = np.repeat(np.arange(count), each)
    moved = points[origins]
    moved[:, posterior.scaling] += moves.reshape(count * each, size)
    heights = np.empty(len(moved))
    for rows in posterior.batches(len(moved)):
        heights[rows] = posterior.height(moved[rows], predicted[origins[rows]])
    return heights.reshape(count, each)
