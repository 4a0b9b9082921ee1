"""The local geometry of the stand-in's posterior: Gaussian approximations, and continuation along ridges."""

from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.approximation import Approximation
from dbfe_fem.inference.search.climb import linearised, principal_axes, triangles
from dbfe_fem.inference.search.noise_fit import noise_derivatives
from dbfe_fem.sampling.mixture import Mixture

_FIRST_PRECISION = 1e4
"""A first guess at a precision, relative to the prior's. It only sets the first finite-difference steps."""
_PREDICTOR_STEP = 2.0
"""The length of a step along a ridge, in a component's standard deviations."""


def ends(components: Mixture, columns: Array, stride: float) -> tuple[Array, Array]:
    """Step each way from every component's mean, along its major principal axis.

    Args:
        components: A mixture of k Gaussians.
        columns: The coordinates within which the axis is found.
        stride: The length of the step, in standard deviations.

    Returns:
        The points (2 k, d), and the standard deviation (2 k,) along the axis of each.
    """
    axes, stds, _ = np.linalg.svd(components.factors[:, columns])
    strides = np.zeros(components.means.shape)
    strides[:, columns] = stride * axes[:, :, 0] * stds[:, :1]
    return np.vstack([components.means - strides, components.means + strides]), np.tile(stds[:, 0], 2)


@dataclass(frozen=True)
class PosteriorGeometry:
    """The local geometry for importance sampling, from Gauss-Newton models of an `approximation`."""

    approximation: Approximation

    def shapes(self, points: Array) -> Array:
        """Return the Cholesky factors (count, d, d) of local Gaussian covariances at `points` (count, d).

        The axes are those of the Gauss-Newton Hessian, with the noise parameters' curvature added.
        Gauss-Newton would overshoot a bend in a ridge, so each standard deviation is then rescaled until the
        log density's second difference over it is near 1, as a Gaussian's is.
        """
        approximation = self.approximation
        posterior = approximation.posterior
        if not posterior.dimension:
            return np.empty((len(points), 0, 0))
        u = approximation.respond(points)
        diagonals = np.full(points.shape, _FIRST_PRECISION)
        for _ in range(2):
            precisions = linearised(approximation, points, u, diagonals)[0]
            diagonals = np.diagonal(precisions, 0, 1, 2)
        predicted = posterior.predict(points, u)
        log_densities = posterior.log_joint(points, predicted)
        # Distinct curvatures keep the noise's own axes from mixing with uninformed ones.
        precisions[:, posterior.scaling[:, None], posterior.scaling] = noise_derivatives(
            posterior, points, predicted, log_densities
        )[1] + 9.0 * np.eye(len(posterior.scaling))
        variances, axes = principal_axes(precisions)
        stds = np.sqrt(variances)
        unsettled = np.ones(points.shape, dtype=bool)
        for _ in range(5):
            row, axis = np.nonzero(unsettled)
            offsets = axes[row, :, axis] * stds[row, axis, None]
            sides = approximation.density(np.vstack([points[row] + offsets, points[row] - offsets])).reshape(
                2, -1
            )
            with np.errstate(invalid="ignore"):
                second_differences = np.nan_to_num(
                    2 * log_densities[row] - sides.sum(axis=0), nan=1.0, posinf=1.0, neginf=1.0
                )
            # A Gaussian falls by 1. The power lies between a parabola's and a quartic's.
            stds[row, axis] = np.minimum(
                1.0, stds[row, axis] * np.clip(second_differences, 0.06, 300) ** -0.4
            )
            unsettled[row, axis] = (second_differences > 3) | (
                (second_differences < 0.3) & (stds[row, axis] < 1)
            )
            if not unsettled.any():
                break
        return triangles(axes * stds[:, None])

    def ridge_continuations(self, components: Mixture) -> Array:
        """Return the points (2 k, d) at which a ridge continues past both ends of each of k components.

        It is a predictor-corrector step: along the major axis, and then by Gauss-Newton back onto the ridge.
        """
        approximation = self.approximation
        acting = approximation.posterior.acting
        if not len(components.weights) or not len(acting):
            return components.means[:0]
        points, lengths = ends(components, acting, _PREDICTOR_STEP)
        diagonals = np.tile(np.sum(np.linalg.inv(components.factors) ** 2, axis=1), (2, 1))
        precisions, likelihood_gradients, _ = linearised(
            approximation, points, approximation.respond(points), diagonals
        )
        # Damped along the ridge, which the step is not to slide back down.
        precisions += np.eye(points.shape[1]) / lengths[:, None, None] ** 2
        return points + np.nan_to_num(
            np.linalg.solve(precisions, likelihood_gradients[:, :, None])[:, :, 0], posinf=0.0, neginf=0.0
        )
