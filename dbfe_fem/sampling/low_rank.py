"""A Gaussian whose covariance is the identity plus a matrix of low rank."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array


@dataclass(frozen=True, eq=False)
class LowRankGaussian:
    """N(centre, I + V^T (S^2 - I) V), the form of a Laplace approximation in Bui-Thanh and others (2013).

    Attributes:
        centre: The mean, (d,).
        directions: The orthonormal rows of V, (k, d).
        stds: The diagonal of S, which is the standard deviation along each direction, (k,).
    """

    centre: Array
    directions: Array
    stds: Array

    @classmethod
    def standard(cls, dimension: int) -> LowRankGaussian:
        """Return the standard normal distribution."""
        return cls(np.zeros(dimension), np.empty((0, dimension)), np.empty(0))

    def scaled(self, vectors: Array, power: float = 1.0) -> Array:
        """Multiply rows (count, d) by the symmetric root of the covariance, raised to that `power`."""
        return vectors + (vectors @ self.directions.T * (self.stds**power - 1)) @ self.directions

    def coloured(self, normals: Array) -> Array:
        """Map standard normal rows to draws of this Gaussian."""
        return self.centre + self.scaled(normals)

    def whitened(self, points: Array) -> Array:
        """Map draws of this Gaussian to standard normal rows."""
        return self.scaled(points - self.centre, -1.0)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws, (count, d)."""
        return self.coloured(rng.standard_normal((count, len(self.centre))))

    @property
    def log_volume(self) -> float:
        """The logarithm of the normalising constant."""
        return float(np.log(self.stds).sum() + len(self.centre) / 2 * np.log(2 * np.pi))

    def log_density(self, points: Array) -> Array:
        """Return the normalised log density (count,) at points (count, d)."""
        return -np.sum(self.whitened(points) ** 2, axis=1) / 2 - self.log_volume
