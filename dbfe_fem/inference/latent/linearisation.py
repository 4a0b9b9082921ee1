"""The readings' Jacobian at a point, as thin factors, and the Gaussian that goes with it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.sampling.informed import Informed

_MOST_ROWS = 512
"""Up to so many readings, each gets an adjoint of its own."""
_FIRST_SKETCH, _LARGEST_SKETCH = 64, 1024
_LEFT_OUT = 0.05
"""In units of the noise: what a draw of the prior may do to the readings that the factors do not show."""
_DIFFERENCE = 1e-5


@dataclass(frozen=True, eq=False)
class Linearisation:
    """At `point` (d,), with `u` at the readings. The sums of the readings with the `weights` (k, m) have the
    `gradients` (k, d), and the Jacobian is `patterns.T @ gradients`.
    """

    posterior: Posterior
    point: Array
    u: Array
    weights: Array
    gradients: Array
    patterns: Array

    @cached_property
    def predicted(self) -> Array:
        return self.posterior.predict(self.point[None], self.u[None])[0]

    @cached_property
    def _orthonormal(self) -> tuple[Array, Array]:
        """Directions (k, d), and how the readings change along each."""
        acting = self.posterior.acting
        basis, triangle = np.linalg.qr(self.gradients[:, acting].T)
        directions = np.zeros((len(triangle), len(self.point)))
        directions[:, acting] = basis.T
        return directions, triangle @ self.patterns

    def gaussian(self, point: Array) -> tuple[Informed, float]:
        """The posterior of the linearised readings, under the noise of `point`; and the log of its mass.

        That point differs from the linearisation's in the noise's scores alone, and those stay as they are.
        """
        posterior, (directions, slopes) = self.posterior, self._orthonormal
        likelihood, noise = posterior.likelihood, posterior.scalars(point[None])
        white = likelihood.whiten(np.vstack([likelihood.observed - self.predicted, slopes]), noise)
        squares, axes = np.linalg.eigh(white[1:] @ white[1:].T)
        gaussian = Informed(point, axes.T @ directions, (1 + np.maximum(squares, 0)) ** -0.5)
        ascent = white[1:] @ white[0] @ directions - point
        ascent[posterior.scaling] = 0
        step = gaussian.stretched(ascent, 2.0)
        height = posterior.height(point[None], self.predicted[None])[0] + ascent @ step / 2
        return Informed(point + step, gaussian.directions, gaussian.stds), float(height + gaussian.log_volume)


def linearise(context: Context, point: Array, u: Array) -> Linearisation:
    """The simulator must have been linearised at that point, where it gave u."""
    posterior, count = context.posterior, len(context.posterior.likelihood.observed)
    if count <= min(_MOST_ROWS, 2 * posterior.dimension):
        weights = patterns = np.eye(count)
    else:
        patterns = _sketched(context, point, u)
        weights = posterior.likelihood.weigh(patterns, posterior.values(point[None]))
    on_u, gradients = posterior.pull(point[None], u[None], weights)
    gradients[:, : len(posterior.inner)] += context.forward.pull(on_u)
    return Linearisation(posterior, point, u, weights, gradients, patterns)


def _sketched(context: Context, point: Array, u: Array) -> Array:
    """Patterns of the readings, orthonormal under the noise, that span what random directions do to them."""
    posterior, noise = context.posterior, context.posterior.scalars(point[None])
    patterns, tried = np.empty((0, len(posterior.likelihood.observed))), 0
    while tried < (most := min(posterior.dimension, _LARGEST_SKETCH)):
        directions = context.rng.standard_normal((min(max(tried, _FIRST_SKETCH), most - tried), len(point)))
        step, change = _DIFFERENCE * directions, _DIFFERENCE * context.forward.push(context.inner(directions))
        above, below = (posterior.predict(point + sign * step, u + sign * change) for sign in (1, -1))
        fresh, tried = np.nan_to_num(above - below) / (2 * _DIFFERENCE), tried + len(directions)
        known, white = (
            posterior.likelihood.whiten(some, noise) for some in (np.vstack([patterns, 0 * fresh[:1]]), fresh)
        )
        is_enough = np.linalg.norm(white - white @ known.T @ known) < _LEFT_OUT * np.sqrt(len(fresh))
        mixing, sizes, _ = np.linalg.svd(np.vstack([known[:-1], white]), full_matrices=False)
        kept = (sizes > 1e-7 * sizes[0]) | (np.arange(len(sizes)) == 0)
        patterns = (mixing[:, kept] / (sizes[kept] + 1e-300)).T @ np.vstack([patterns, fresh])
        if is_enough:
            break
    return patterns
