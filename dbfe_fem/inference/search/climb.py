"""Multistart maximisation of the posterior density by the Levenberg-Marquardt method.

It takes the trust-region form (More, 1978), with finite-difference Jacobians, and is vectorised over starts.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.approximation import Approximation
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.search.noise_fit import maximise_over_noise
from dbfe_fem.sampling.mixture import Mixture

_MOST_ITERATIONS = 40
"""The largest number of Levenberg-Marquardt iterations from one start."""
_LONGEST_DIFFERENCE = 0.03
"""The longest finite-difference step, in prior standard deviations.

A shorter one is taken where that moves the readings by about half the noise.
"""
_FIRST_RADIUS = 0.5
"""The initial trust radius, in prior standard deviations."""
_LARGEST_RADIUS = 4.0
"""The largest trust radius, in prior standard deviations."""
_LARGEST_SCORE = 30.0
"""The bound on each coordinate of a trial point, in prior standard deviations."""
_TRIAL_SHARES = np.array([1.0, 0.2])
"""The lengths of the trial steps that are evaluated in one batch, as shares of the longest allowed."""
_CONVERGED_GAIN = 0.02
"""The gain in log density, predicted or achieved, below which an optimisation has converged.

One that is far below the best stops sooner: this much is added for every 4 of log density that it lacks.
"""
_GROWTH = 3.0
"""After an accepted step, the trust radius may grow to this multiple of the step's length."""
_SHRINKAGE = 5.0
"""After a rejection, the trust radius is the shortest trial's length divided by this."""
_SMALLEST_SQUARED_RADIUS = 1e-3
"""The squared trust radius at which a rejected fit stops, as a share of its smallest variance."""
_BISECTIONS = 14
"""The number of bisections that find the logarithm of the damping parameter."""
_HUGE = 1e100
"""The largest derivative kept, which is still safe to square. An unstable reduced model can give more."""


@dataclass(frozen=True, eq=False)
class Fits:
    """Local maxima of the posterior density (MAP points), each with its Laplace approximation.

    Attributes:
        points: The maxima (count, d), in normal scores.
        heights: The unnormalised log posterior density (count,) at each.
        u: The stand-in's u at the readings (count, n).
        precisions: The Gauss-Newton Hessians I + J^T J (count, d, d), for the whitened Jacobian J.
        reachable_shares: The share (count,) of the misfit that the Gauss-Newton model predicts would
            remain at its optimum. It is 1 at convergence.
        origins: The index (count,) of the first start that led to each.
    """

    points: Array
    heights: Array
    u: Array
    precisions: Array
    reachable_shares: Array
    origins: Array

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Array | slice) -> "Fits":
        return Fits(*(getattr(self, field.name)[rows] for field in fields(self)))

    def joined(self, other: "Fits") -> "Fits":
        """Return these fits and the `other` ones without duplicates, the highest first."""
        both = Fits(
            *(np.concatenate([getattr(f, field.name) for f in (self, other)]) for field in fields(self))
        )
        return both[distinct(both)]

    @property
    def log_volumes(self) -> Array:
        """The log normalising constant (count,) of each Gaussian: (d log(2 pi) - log det(precision)) / 2."""
        return (self.points.shape[1] * np.log(2 * np.pi) - np.linalg.slogdet(self.precisions)[1]) / 2

    @property
    def log_masses(self) -> Array:
        """Laplace's approximation (count,) to the log of each peak's unnormalised posterior mass."""
        return self.heights + self.log_volumes

    def gaussians(self, width: float = 1.0, widest: float = 1.0) -> Mixture:
        """Return the Laplace approximations as a mixture of equal weights.

        Args:
            width: The factor on every standard deviation.
            widest: The cap on those standard deviations, in prior standard deviations.
        """
        variances, axes = principal_axes(self.precisions)
        stds = np.minimum(width * np.sqrt(variances), widest)
        return Mixture(np.ones(len(self)), self.points, triangles(axes * stds[:, None]))


def climb(context: Context, starts: Array, first_origin: int = 0) -> tuple[Fits, Array]:
    """Maximise the stand-in's posterior density from each start, and merge the iterates that meet.

    Args:
        context: The calibration.
        starts: The initial points (count, d). Those of zero or unknown density are dropped.
        first_origin: The index that the first start gets in `Fits.origins`.

    Returns:
        The distinct fits, the highest first, and all the iterates (visited, d).
    """
    approximation = context.approximation()
    posterior = approximation.posterior
    count, dimension = starts.shape
    u = approximation.respond(starts)
    points, log_densities = maximise_over_noise(posterior, starts, posterior.predict(starts, u))
    identities = np.tile(np.eye(dimension), (count, 1, 1))
    fits = Fits(points, log_densities, u, identities, np.ones(count), first_origin + np.arange(count))
    fits = fits[np.isfinite(log_densities)]
    visited = [points[np.isfinite(log_densities)]]
    radii = np.full(len(fits), _FIRST_RADIUS)
    is_active = np.full(len(fits), dimension > 0)
    for _ in range(_MOST_ITERATIONS):
        rows = np.flatnonzero(is_active)
        if not len(rows):
            break
        is_active[rows], radii[rows] = _trust_region_step(approximation, fits, rows, radii[rows])
        visited.append(fits.points[rows])
        kept = distinct(fits)
        fits = fits[kept]
        radii = radii[kept]
        is_active = is_active[kept]
    fits.points[:], fits.heights[:] = maximise_over_noise(
        posterior, fits.points, posterior.predict(fits.points, fits.u)
    )
    if approximation.is_compressed:
        fits = replace(fits, u=context.approximate(fits.points))
    return fits[np.argsort(-fits.heights)], np.vstack(visited)


def linearised(
    approximation: Approximation, points: Array, u: Array, diagonals: Array
) -> tuple[Array, Array, Array]:
    """Compute the Gauss-Newton model of the log posterior at each point, by forward differences.

    The steps are as long as the noise allows, so that they see across a piecewise constant response.

    Args:
        approximation: The posterior, and the stand-in that gives u.
        points: The points (count, d).
        u: The stand-in's u (count, n) there.
        diagonals: A guess (count, d) at the precisions' diagonals, which sets the steps.

    Returns:
        The precisions I + J^T J (count, d, d), the log likelihood's gradients J^T r (count, d), and the
        squared misfits r^T r (count,). Here r is the whitened residual, and J the whitened predictions'
        Jacobian.
    """
    posterior = approximation.posterior
    count, dimension = points.shape
    acting = posterior.acting
    inner = posterior.inner_count
    steps = np.minimum(_LONGEST_DIFFERENCE, 0.5 / np.sqrt(diagonals[:, acting]))
    perturbed = np.repeat(points[:, None], 1 + len(acting), axis=1)
    perturbed[:, 1 + np.arange(len(acting)), acting] += steps
    precisions = np.tile(np.eye(dimension), (count, 1, 1))
    likelihood_gradients = np.zeros(points.shape)
    squared_misfits = np.empty(count)
    perturbed_u = approximation.respond(perturbed[:, 1 : 1 + inner].reshape(-1, dimension)).reshape(
        count, inner, u.shape[1]
    )
    for row in range(count):
        states = np.vstack([u[row], perturbed_u[row], np.tile(u[row], (len(acting) - inner, 1))])
        whitened = posterior.residuals(perturbed[row], states, points[row])
        with np.errstate(all="ignore"):
            jacobian = (whitened[0] - whitened[1:]) / steps[row, :, None]
        jacobian = np.where(np.abs(jacobian) < _HUGE, jacobian, 0.0)
        precisions[row][np.ix_(acting, acting)] += jacobian @ jacobian.T
        likelihood_gradients[row, acting] = jacobian @ whitened[0]
        squared_misfits[row] = whitened[0] @ whitened[0]
    return precisions, np.clip(likelihood_gradients, -_HUGE, _HUGE), squared_misfits


def _trust_region_step(
    approximation: Approximation, fits: Fits, rows: Array, radii: Array
) -> tuple[Array, Array]:
    """Advance some `rows` of the fits in place. Return which are still active, and their new trust radii."""
    posterior = approximation.posterior
    points = fits.points[rows]
    old_log_densities = fits.heights[rows]
    precisions, likelihood_gradients, squared_misfits = linearised(
        approximation, points, fits.u[rows], np.diagonal(fits.precisions[rows], 0, 1, 2)
    )
    gradients = likelihood_gradients - points * np.isin(np.arange(points.shape[1]), posterior.acting)
    variances, axes = principal_axes(precisions)
    rotated_gradients = (gradients[:, None] @ axes)[:, 0]
    predicted_gains = np.sum(rotated_gradients**2 * variances, axis=1) / 2
    lengths = (
        np.minimum(radii, np.linalg.norm(rotated_gradients * variances, axis=1))[:, None] * _TRIAL_SHARES
    )
    trials = np.clip(
        points[:, None] + _damped_steps(rotated_gradients, variances, lengths) @ axes.mT,
        -_LARGEST_SCORE,
        _LARGEST_SCORE,
    )
    flat = trials.reshape(-1, points.shape[1])
    u = approximation.respond(flat)
    trial_log_densities = posterior.log_joint(flat, posterior.predict(flat, u)).reshape(lengths.shape)
    best = trial_log_densities.argmax(axis=1) + len(_TRIAL_SHARES) * np.arange(len(rows))
    is_accepted = trial_log_densities.ravel()[best] > old_log_densities
    fits.points[rows[is_accepted]] = flat[best[is_accepted]]
    fits.u[rows[is_accepted]] = u[best[is_accepted]]
    predicted = posterior.predict(fits.points[rows], fits.u[rows])
    fits.points[rows], fits.heights[rows] = maximise_over_noise(
        posterior, fits.points[rows], predicted, iterations=1
    )
    fits.precisions[rows] = precisions
    fits.reachable_shares[rows] = np.sqrt(np.clip(1 - 2 * predicted_gains / (squared_misfits + 1e-300), 0, 1))
    tolerances = _CONVERGED_GAIN * (1 + (fits.heights.max() - fits.heights[rows]) / 4)
    radii = np.where(
        is_accepted,
        np.minimum(np.maximum(_GROWTH * lengths.ravel()[best], radii * (best % 2 == 0)), _LARGEST_RADIUS),
        lengths[:, -1] / _SHRINKAGE,
    )
    is_stuck = ~is_accepted & (radii**2 < _SMALLEST_SQUARED_RADIUS * variances.min(axis=1))
    return (
        np.maximum(predicted_gains, fits.heights[rows] - old_log_densities) > tolerances
    ) & ~is_stuck, radii


def _damped_steps(rotated_gradients: Array, variances: Array, lengths: Array) -> Array:
    """Return the Levenberg-Marquardt steps (H + lambda I)^-1 g (count, trials, d), in the eigenbasis of H.

    Bisection on log(lambda) gives each step its entry of `lengths` (count, trials).
    """
    rotated_gradients = rotated_gradients[:, None]
    curvatures = 1 / variances[:, None]
    low = np.full(lengths.shape, -10.0)
    high = np.log(np.linalg.norm(rotated_gradients, axis=2) / (lengths + 1e-300) + 1)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_long = (
            np.linalg.norm(rotated_gradients / (curvatures + np.exp(middle)[..., None]), axis=2) > lengths
        )
        low = np.where(is_long, middle, low)
        high = np.where(is_long, high, middle)
    return rotated_gradients / (curvatures + np.exp(low)[..., None])


def principal_axes(precisions: Array) -> tuple[Array, Array]:
    """Return the principal variances (count, d) and axes (count, d, d) of `precisions` (count, d, d).

    The axes are columns. No variance exceeds the prior's, which is 1.
    """
    curvatures, axes = np.linalg.eigh(precisions)
    return 1 / np.maximum(curvatures, 1), axes


def triangles(roots: Array) -> Array:
    """Return the Cholesky factors (count, d, d) of roots @ roots.T, by QR, which keeps the conditioning."""
    factors = np.linalg.qr(roots.mT, mode="r").mT
    return factors * np.sign(np.diagonal(factors, 0, 1, 2))[:, None]


def distinct(fits: Fits, radius: float = 1.0) -> Array:
    """Find the fits that are no duplicates of a higher one.

    Args:
        fits: The fits. One that is kept takes the earliest of its duplicates' `origins`, in place.
        radius: The Mahalanobis distance, under both fits' precisions, within which two are duplicates.

    Returns:
        The rows to keep, the highest first.
    """
    if not len(fits):
        return np.empty(0, dtype=int)
    offsets = fits.points[None] - fits.points[:, None]
    distances = np.sum(offsets @ fits.precisions * offsets, axis=2)
    close = np.maximum(distances, distances.T) < radius**2
    kept = list[int]()
    for row in np.argsort(-fits.heights):
        higher = np.flatnonzero(close[row, kept])
        if len(higher):
            fits.origins[kept[higher[0]]] = min(fits.origins[kept[higher[0]]], fits.origins[row])
        else:
            kept.append(row)
    return np.array(kept)
