"""The conditional MAP estimate of the noise's and the discrepancy's parameters, for fixed predictions.

These parameters are the posterior's k `scaling` scores, and changing them needs no run of a model. They can
be strongly correlated: many readings of correlated noise fix its variance over its correlation time far
better than either. A coordinate search cannot follow such a ridge, so this is Newton's method.
"""

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.latent.marginal import Marginal
from dbfe_fem.inference.posterior import Posterior

_MAX_ITERATIONS = 20
"""The default limit on Newton iterations. With the longest step, that is enough to cross the whole prior."""
_DIFFERENCE_STEP = 1e-4
"""The step of the finite differences, in prior standard deviations. Round-off grows as its inverse square."""
_MAX_STEP = 2.0
"""The longest step, in prior standard deviations. Far from the optimum, the quadratic model is poor."""
_LINE_SEARCH_FACTORS = np.array([5.0, 1.0, 0.3, 0.05])
"""The multiples of Newton's step that the line search tries, all in one batch.

One exceeds 1, because Newton's step falls short where the noise is far too small for the residuals.
"""
_TOLERANCE = 0.01
"""A point has converged once Newton's step predicts a smaller rise of the log posterior than this."""


def maximise_over_noise(
    posterior: Posterior | Marginal, points: Array, predicted: Array, iterations: int = _MAX_ITERATIONS
) -> tuple[Array, Array]:
    """Maximise the posterior over the `scaling` scores of each point, by Newton's method with a line search.

    Args:
        posterior: The posterior to maximise.
        points: The starting points (count, d), as normal scores.
        predicted: Their predicted readings (count, m).
        iterations: The most Newton steps.

    Returns:
        A copy of the points (count, d) with the new scaling scores, and the log posterior (count,) there.
    """
    points = points.copy()
    log_posterior = posterior.log_joint(points, predicted)
    if not len(posterior.scaling):
        return points, log_posterior
    active = np.flatnonzero(np.isfinite(log_posterior))
    for _ in range(iterations):
        if not len(active):
            break
        gradients, precisions = noise_derivatives(
            posterior, points[active], predicted[active], log_posterior[active]
        )
        steps = (np.linalg.pinv(precisions, hermitian=True) @ gradients[:, :, None])[:, :, 0]
        is_unconverged = np.vecdot(steps, gradients) / 2 > _TOLERANCE
        active = active[is_unconverged]
        steps = steps[is_unconverged]
        trial_steps = _clip_length(_LINE_SEARCH_FACTORS[:, None] * _clip_length(steps)[:, None])
        trial_values = _log_posterior_after(posterior, points[active], predicted[active], trial_steps)
        best = np.arange(len(active)), trial_values.argmax(axis=1)
        is_better = trial_values[best] > log_posterior[active]
        active = active[is_better]
        points[active[:, None], posterior.scaling] += trial_steps[best][is_better]
        log_posterior[active] = trial_values[best][is_better]
    return points, log_posterior


def noise_derivatives(
    posterior: Posterior | Marginal, points: Array, predicted: Array, heights: Array
) -> tuple[Array, Array]:
    """Differentiate the log posterior twice with respect to the k `scaling` scores, by finite differences.

    Args:
        posterior: The posterior to differentiate.
        points: The points (count, d), as normal scores.
        predicted: Their predicted readings (count, m).
        heights: The log posterior (count,) at the points.

    Returns:
        The gradients (count, k), and the negative Hessians (count, k, k) made positive definite: each
        eigenvalue is replaced by its magnitude, or by the prior's 1 if that is more. A point whose
        differences overflow gets a zero gradient and the identity.
    """
    size = len(posterior.scaling)
    axes = np.eye(size)
    first, second = np.triu_indices(size, 1)
    stencil = _DIFFERENCE_STEP * np.vstack([axes, -axes, axes[first] + axes[second]])
    steps = np.broadcast_to(stencil, (len(points), *stencil.shape))
    on_stencil = _log_posterior_after(posterior, points, predicted, steps)
    with np.errstate(invalid="ignore"):
        differences = on_stencil - heights[:, None]
    differences[~(np.abs(differences) < 1e100).all(axis=1)] = 0
    forward, backward, mixed = np.hsplit(differences, [size, 2 * size])
    hessians = (forward + backward)[:, :, None] * axes
    hessians[:, first, second] = hessians[:, second, first] = mixed - forward[:, first] - forward[:, second]
    eigenvalues, eigenvectors = np.linalg.eigh(hessians / _DIFFERENCE_STEP**2)
    precisions = eigenvectors * np.maximum(np.abs(eigenvalues), 1)[:, None] @ eigenvectors.mT
    return (forward - backward) / (2 * _DIFFERENCE_STEP), precisions


def _clip_length(steps: Array) -> Array:
    return steps / np.maximum(1, np.linalg.norm(steps, axis=-1, keepdims=True) / _MAX_STEP)


def _log_posterior_after(
    posterior: Posterior | Marginal, points: Array, predicted: Array, steps: Array
) -> Array:
    """Return the log posterior (count, n) after each of the `steps` (count, n, k) in the scaling scores."""
    count, per_point, size = steps.shape
    origins = np.repeat(np.arange(count), per_point)
    moved = points[origins]
    moved[:, posterior.scaling] += steps.reshape(count * per_point, size)
    log_posterior = np.empty(len(moved))
    for rows in posterior.batches(len(moved)):
        log_posterior[rows] = posterior.log_joint(moved[rows], predicted[origins[rows]])
    return log_posterior.reshape(count, per_point)
