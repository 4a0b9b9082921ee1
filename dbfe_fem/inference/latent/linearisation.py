"""The readings' Jacobian at a point, as thin factors, and the Laplace approximation that goes with it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.latent.split import Split
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.sampling.low_rank import LowRankGaussian
from dbfe_fem.surrogate.forward import ForwardModel

_MOST_ROWS = 512
"""Up to so many readings, each gets an adjoint of its own."""
_FIRST_SKETCH = 64
_LARGEST_SKETCH = 1024
"""The fewest and the most random directions that find the range of a taller Jacobian."""
_LEFT_OUT = 0.05
"""In units of the noise: what a draw of the prior may do to the readings that the factors do not show."""
_DIFFERENCE = 1e-5


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The simulator's readings at a point, and their Jacobian, which is `patterns.T @ gradients`.

    Attributes:
        posterior: Whose readings they are.
        split: Which coordinates are held where the point has them.
        point: The scores, (d,).
        u: u at the readings.
        weights: The weights of some sums of the readings, (k, m).
        gradients: The gradients of those sums, (k, d).
        patterns: How the readings change with each sum, (k, m).
    """

    posterior: Posterior
    split: Split
    point: Array
    u: Array
    weights: Array
    gradients: Array
    patterns: Array

    @cached_property
    def predicted(self) -> Array:
        """What the sensors read at the point, (m,)."""
        return self.posterior.predict(self.point[None], self.u[None])[0]

    @cached_property
    def thin_jacobian(self) -> tuple[Array, Array]:
        """Orthonormal directions (k, d) that span the latent gradients, and the readings' slopes (k, m)."""
        basis, triangle = np.linalg.qr(self.split.latent(self.gradients).T)
        return basis.T, triangle @ self.patterns

    def slopes(self, directions: Array) -> Array:
        """Return the changes (count, m) of the readings along directions (count, d)."""
        return directions @ self.gradients.T @ self.patterns

    def whitened(self, vectors: Array) -> Array:
        """Whiten vectors (count, m) of readings under the noise of the point."""
        return self.posterior.likelihood.whiten(vectors, self.posterior.scalars(self.point[None]))

    def laplace(self, point: Array) -> tuple[LowRankGaussian, float]:
        """Return the posterior of the latent unknowns under the linearised readings, and its log mass.

        Args:
            point: The linearisation's own point, or one that differs from it in the noise's scores alone.
        """
        posterior, likelihood = self.posterior, self.posterior.likelihood
        directions, slopes = self.thin_jacobian
        stacked = np.vstack([likelihood.observed - self.predicted, slopes])
        white = likelihood.whiten(stacked, posterior.scalars(point[None]))
        squares, axes = np.linalg.eigh(white[1:] @ white[1:].T)
        gaussian = LowRankGaussian(point, axes.T @ directions, (1 + np.maximum(squares, 0)) ** -0.5)
        ascent = self.split.latent(white[1:] @ white[0] @ directions - point)
        step = self.split.latent(gaussian.scaled(ascent, 2.0))
        height = posterior.log_joint(point[None], self.predicted[None])[0] + ascent @ step / 2
        moved = LowRankGaussian(point + step, gaussian.directions, gaussian.stds)
        return moved, float(height + gaussian.log_volume)


def linearise(
    forward: ForwardModel,
    posterior: Posterior,
    split: Split,
    point: Array,
    u: Array,
    rng: np.random.Generator,
) -> Linearisation:
    """Find the Jacobian by adjoints. `forward.linearise` must have just given that `u` at that `point`."""
    count = len(posterior.likelihood.observed)
    if count <= min(_MOST_ROWS, 2 * posterior.dimension):
        weights = patterns = np.eye(count)
    else:
        patterns = _range(forward, posterior, point, u, rng)
        weights = posterior.likelihood.weigh(patterns, posterior.values(point[None]))
    on_u, gradients = posterior.vjp(point[None], u[None], weights)
    gradients[:, : len(posterior.inner)] += forward.vjp(on_u)
    return Linearisation(posterior, split, point, u, weights, gradients, patterns)


def _range(
    forward: ForwardModel, posterior: Posterior, point: Array, u: Array, rng: np.random.Generator
) -> Array:
    """Return patterns of the readings that span the Jacobian's range, and are orthonormal under the noise.

    This is the adaptive randomised range finder of Halko, Martinsson and Tropp (2011).
    """
    noise = posterior.scalars(point[None])
    patterns = np.empty((0, len(posterior.likelihood.observed)))
    most = min(posterior.dimension, _LARGEST_SKETCH)
    tried = 0
    while tried < most:
        directions = rng.standard_normal((min(max(tried, _FIRST_SKETCH), most - tried), len(point)))
        tried += len(directions)
        step = _DIFFERENCE * directions
        change = _DIFFERENCE * forward.jvp(directions[:, : len(posterior.inner)])
        above, below = (posterior.predict(point + sign * step, u + sign * change) for sign in (1, -1))
        fresh = np.nan_to_num(above - below) / (2 * _DIFFERENCE)
        both = np.vstack([patterns, fresh])
        white = posterior.likelihood.whiten(both, noise)
        known, new = np.split(white, [len(patterns)])
        is_enough = np.linalg.norm(new - new @ known.T @ known) < _LEFT_OUT * np.sqrt(len(fresh))
        mixing, sizes, _ = np.linalg.svd(white, full_matrices=False)
        kept = (sizes > 1e-7 * sizes[0]) | (np.arange(len(sizes)) == 0)
        patterns = (mixing[:, kept] / (sizes[kept] + 1e-300)).T @ both
        if is_enough:
            break
    return patterns
