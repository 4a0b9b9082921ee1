"""The lie of the posterior about a point, by the stand-in."""

from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.approximation import Approximation
from dbfe_fem.inference.search.climb import linearised, principal, triangles
from dbfe_fem.inference.search.noise_fit import noise_derivatives
from dbfe_fem.sampling.mixture import Mixture

_SHARP = 1e4
"""A first guess at a precision, which only sets the length of the first differences."""
_STRIDE = 2.0
"""Along a ridge, in a component's standard deviations."""


def ends(components: Mixture, columns: Array, stride: float) -> tuple[Array, Array]:
    """The points (2 k, d) so many std each way along each longest axis in `columns`, and those std."""
    axes, stds, _ = np.linalg.svd(components.factors[:, columns])
    strides = np.zeros(components.means.shape)
    strides[:, columns] = stride * axes[:, :, 0] * stds[:, :1]
    return np.vstack([components.means - strides, components.means + strides]), np.tile(stds[:, 0], 2)


@dataclass(frozen=True)
class PosteriorTerrain:
    approximation: Approximation

    def shapes(self, points: Array) -> Array:
        """Factors (count, d, d) of Gaussians that fall as the posterior does, along Gauss-Newton's axes.

        Gauss-Newton alone would overshoot a bend in a ridge, and knows nothing of the noise level.
        """
        approximation = self.approximation
        posterior = approximation.posterior
        u = approximation.respond(points)
        diagonals = np.full(points.shape, _SHARP)
        for _ in range(2):
            precisions = linearised(approximation, points, u, diagonals)[0]
            diagonals = np.diagonal(precisions, 0, 1, 2)
        predicted = posterior.predict(points, u)
        heights = posterior.height(points, predicted)
        # Distinct curvatures keep the noise's own axes from mixing with uninformed ones.
        precisions[:, posterior.scaling[:, None], posterior.scaling] = noise_derivatives(
            posterior, points, predicted, heights
        )[1] + 9.0 * np.eye(len(posterior.scaling))
        variances, axes = principal(precisions)
        stds = np.sqrt(variances)
        unsettled = np.ones(points.shape, dtype=bool)
        for _ in range(5):
            row, axis = np.nonzero(unsettled)
            offsets = axes[row, :, axis] * stds[row, axis, None]
            sides = approximation.density(np.vstack([points[row] + offsets, points[row] - offsets])).reshape(
                2, -1
            )
            with np.errstate(invalid="ignore"):
                falls = np.nan_to_num(2 * heights[row] - sides.sum(axis=0), nan=1.0, posinf=1.0, neginf=1.0)
            # A Gaussian falls by 1. The power lies between a parabola's and a quartic's.
            stds[row, axis] = np.minimum(1.0, stds[row, axis] * np.clip(falls, 0.06, 300) ** -0.4)
            unsettled[row, axis] = (falls > 3) | ((falls < 0.3) & (stds[row, axis] < 1))
            if not unsettled.any():
                break
        return triangles(axes * stds[:, None])

    def onward(self, components: Mixture) -> Array:
        """A stride each way along the longest axis, and then a Gauss-Newton step back onto the ridge."""
        approximation = self.approximation
        acting = approximation.posterior.acting
        if not len(components.weights) or not len(acting):
            return components.means[:0]
        points, lengths = ends(components, acting, _STRIDE)
        diagonals = np.tile(np.sum(np.linalg.inv(components.factors) ** 2, axis=1), (2, 1))
        precisions, pulls, _ = linearised(approximation, points, approximation.respond(points), diagonals)
        # Damped along the ridge, which the step is not to slide back down.
        precisions += np.eye(points.shape[1]) / lengths[:, None, None] ** 2
        return points + np.nan_to_num(
            np.linalg.solve(precisions, pulls[:, :, None])[:, :, 0], posinf=0.0, neginf=0.0
        )
