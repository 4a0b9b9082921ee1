"""The readings' Jacobian by the latent unknowns at any searched point, by empirical interpolation.

The simulator's adjoint gives the Jacobian at a few *anchors*. Elsewhere it is taken to be a combination of
theirs. Runs along fixed random probes tells which, by least squares (gappy POD, after Everson and
Sirovich 1995). That is exact from one anchor where a parameter adds to a field's effect, or scales it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.latent.linearisation import Linearisation
from dbfe_fem.inference.latent.split import Split

MOST_ANCHORS = 40
PROBE_LENGTH = 0.3
"""Central differences go so many prior stds each way. Shorter ones would show a reduced model's round-off."""
_LEFT_OUT = 0.01
"""What a prior draw of the directions outside the subspace may do to the readings, in units of the noise."""
_VALUES_AN_ANCHOR = 4
"""The probes give at least so many differences of readings for each anchor."""
_FARTHEST_START = 2.0
"""The most that an anchor's mode is extrapolated by, in prior standard deviations."""


@dataclass(frozen=True, eq=False)
class Anchors:
    """Conditional best fits of the latent unknowns, with their Jacobians in a common subspace.

    That is the likelihood-informed subspace of Cui and others (2014).

    Attributes:
        split: Which coordinates are searched.
        subspace: Its orthonormal directions, (r, d).
        points: The searched coordinates of each anchor, (K, k).
        modes: The best fit of the latent unknowns there, (K, r).
        tangents: The derivative of that fit by each searched coordinate, (K, k, r).
        jacobians: The change of the readings along each direction, (K, r, m).
        scales: The noise's standard deviation at the first anchor, (m,).
        noise: The searched scores of the noise under which latent unknowns are fitted.
    """

    split: Split
    subspace: Array
    points: Array
    modes: Array
    tangents: Array
    jacobians: Array
    scales: Array
    noise: Array

    def __len__(self) -> int:
        return len(self.points)

    @classmethod
    def of(cls, split: Split, fit: Linearisation) -> Anchors:
        """Return the first anchor, at a conditional best `fit`."""
        posterior = fit.posterior
        scales = posterior.likelihood.noise_std(posterior.values(fit.point[None]))[0]
        size = len(split.axes)
        return cls(
            split,
            subspace=np.empty((0, posterior.dimension)),
            points=np.empty((0, size)),
            modes=np.empty((0, 0)),
            tangents=np.empty((0, size, 0)),
            jacobians=np.empty((0, 0, len(scales))),
            scales=scales,
            noise=split.searched(fit.point)[split.acting_count :],
        ).joined(fit)

    def joined(self, fit: Linearisation) -> Anchors:
        """Return these anchors and one more, at a conditional best `fit`."""
        split = self.split
        directions, slopes = fit.thin_jacobian
        white = fit.whitened(slopes)
        sensitivities = np.linalg.qr(white.T, mode="r") @ directions
        subspace = _extended(self.subspace, split.latent(np.vstack([sensitivities, fit.point / _LEFT_OUT])))
        within = subspace @ directions.T
        jacobian = within @ white
        mixed = jacobian @ fit.whitened(fit.slopes(split.axes)).T
        tangents = -np.linalg.solve(np.eye(len(subspace)) + jacobian @ jacobian.T, mixed).T
        more = len(subspace) - len(self.subspace)
        return replace(
            self,
            subspace=subspace,
            points=np.vstack([self.points, split.searched(fit.point)]),
            modes=np.vstack([np.pad(self.modes, ((0, 0), (0, more))), subspace @ fit.point]),
            tangents=np.vstack([np.pad(self.tangents, ((0, 0), (0, 0), (0, more))), tangents[None]]),
            jacobians=np.vstack([np.pad(self.jacobians, ((0, 0), (0, more), (0, 0))), [within @ slopes]]),
        )

    def scores(self, points: Array, modes: Array) -> Array:
        """Return the scores (count, d) with these searched `points` and these `modes` in the subspace."""
        return points @ self.split.axes + modes @ self.subspace

    def starts(self, points: Array) -> Array:
        """Guess the best fits (count, r) at searched points, along the tangent of the nearest anchor."""
        offsets = points[:, None] - self.points
        distances = np.linalg.norm(offsets[:, :, : self.split.acting_count], axis=2)
        nearest = distances.argmin(axis=1)
        shifts = np.vecmat(points - self.points[nearest], self.tangents[nearest])
        lengths = np.linalg.norm(shifts, axis=1, keepdims=True)
        return self.modes[nearest] + shifts / np.maximum(1, lengths / _FARTHEST_START)

    @cached_property
    def probes(self) -> Array:
        """The latent steps (p, d) whose effects tell the combination. None are needed if nothing acts."""
        count = ceil(_VALUES_AN_ANCHOR * len(self) / len(self.scales)) if self.split.acting_count else 0
        normals = np.random.default_rng(0).standard_normal((count, len(self.subspace))) @ self.subspace
        return PROBE_LENGTH * normals / np.sqrt(len(self.subspace))

    @cached_property
    def _regression(self) -> tuple[Array, Array, Array]:
        """The SVD of the anchors' effects along the probes, with each anchor's scaled to unit length."""
        effects = (self.probes @ self.subspace.T @ self.jacobians / self.scales).reshape(len(self), -1)
        sizes = np.linalg.norm(effects, axis=1, keepdims=True) + 1e-300
        mixing, singular_values, patterns = np.linalg.svd(effects / sizes, full_matrices=False)
        return (mixing / sizes).T, singular_values, patterns

    def combinations(self, effects: Array) -> Array:
        """Return each anchor's share (count, K) of a Jacobian that gives the probes these `effects`.

        What no combination explains sets a Tikhonov damping, since similar anchors would amplify it.
        """
        if not len(self.probes):
            return np.ones((len(effects), 1))
        mixing, singular_values, patterns = self._regression
        values = (effects / self.scales).reshape(len(effects), -1)
        parts = values @ patterns.T
        unexplained = np.sum((values - parts @ patterns) ** 2, axis=1, keepdims=True)
        damping = unexplained / (np.sum(values**2, axis=1, keepdims=True) + 1e-300) + 1e-12
        return (parts * singular_values / (singular_values**2 + damping * (singular_values < 0.5))) @ mixing

    def combined(self, combinations: Array) -> Array:
        """Return the Jacobians (count, r, m) that have these shares of the anchors'."""
        return np.tensordot(combinations, self.jacobians, 1)


def _extended(subspace: Array, vectors: Array) -> Array:
    """Return orthonormal rows that start with the `subspace`, and span the vectors to within `_LEFT_OUT`."""
    for _ in range(2):
        vectors = vectors - vectors @ subspace.T @ subspace
    _, sizes, directions = np.linalg.svd(vectors, full_matrices=False)
    left_out = np.sqrt(np.cumsum(sizes[::-1] ** 2))[::-1]
    is_kept = (left_out > _LEFT_OUT) & (sizes > 1e-9 * sizes[0])
    directions = directions[is_kept]
    directions -= directions @ subspace.T @ subspace
    return np.vstack([subspace, directions])
