"""Coordinates that move with a conditional Gaussian, which is a non-centred parametrisation.

A few *searched* coordinates t fix a Gaussian for all the others. Its draws are x = mode(t) + root(t) w. In
(t, w) a funnel or a bent ridge is nearly a product of the marginal of t and a standard normal. The map need
not be accurate, since its Jacobian is counted (Papaspiliopoulos, Roberts and Skold 2007).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dbfe_fem.arrays import Array


@dataclass(frozen=True, eq=False)
class Conditionals:
    """One conditional Gaussian for each of some searched points. Each is standard outside a subspace.

    Positions w have all d coordinates. Those along the searched axes are idle, and stay standard normal.

    Attributes:
        axes: The orthonormal directions of the searched coordinates, (k, d).
        subspace: Orthonormal directions across those axes, (r, d).
        points: The searched coordinates, (count, k).
        modes: Each Gaussian's mean in the subspace, (count, r). It is not finite where there is none.
        roots: A triangular root of each covariance in the subspace, (count, r, r).
    """

    axes: Array
    subspace: Array
    points: Array
    modes: Array
    roots: Array

    @classmethod
    def fixed(cls, mean: Array, factor: Array, count: int) -> Conditionals:
        """Return `count` copies of one Gaussian with that Cholesky `factor`, where nothing is searched."""
        size = len(mean)
        modes = np.tile(mean, (count, 1))
        roots = np.tile(factor, (count, 1, 1))
        return cls(np.empty((0, size)), np.eye(size), np.empty((count, 0)), modes, roots)

    def __getitem__(self, rows: Array) -> Conditionals:
        return replace(self, points=self.points[rows], modes=self.modes[rows], roots=self.roots[rows])

    def where(self, is_kept: Array, other: Conditionals) -> Conditionals:
        """Return these Gaussians in the rows that are kept, and the `other` ones in the rest."""
        if other is self:
            return self
        return replace(
            self,
            points=np.where(is_kept[:, None], self.points, other.points),
            modes=np.where(is_kept[:, None], self.modes, other.modes),
            roots=np.where(is_kept[:, None, None], self.roots, other.roots),
        )

    @property
    def centres(self) -> Array:
        """The means in all coordinates, (count, d)."""
        return self.points @ self.axes + self.modes @ self.subspace

    def draws(self, positions: Array) -> Array:
        """Map positions w (count, d) to x."""
        inside = positions @ self.subspace.T
        change = self.modes + np.matvec(self.roots, inside) - inside
        return positions + (self.points - positions @ self.axes.T) @ self.axes + change @ self.subspace

    def positions(self, draws: Array, rng: np.random.Generator) -> Array:
        """Map draws x (count, d) back to w, with fresh idle coordinates."""
        inside = draws @ self.subspace.T
        white = np.linalg.solve(self.roots, (inside - self.modes)[:, :, None])[:, :, 0]
        idle = rng.standard_normal(self.points.shape)
        return draws + (idle - self.points) @ self.axes + (white - inside) @ self.subspace

    def log_factors(self, positions: Array) -> Array:
        """Return what takes a log density of x to one of (t, w): the Jacobian, and the idle coordinates."""
        idle = positions @ self.axes.T
        log_determinants = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        return log_determinants - np.sum(idle**2 + np.log(2 * np.pi), axis=1) / 2

    def gradients(self, positions: Array, by_draws: Array) -> Array:
        """Return the gradient by w of that log density, given the gradient (count, d) by x."""
        inside = by_draws @ self.subspace.T
        change = np.vecmat(inside, self.roots) - inside
        return by_draws - (by_draws + positions) @ self.axes.T @ self.axes + change @ self.subspace
