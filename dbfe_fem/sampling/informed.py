"""A Gaussian that differs from the standard normal in only a few directions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array


@dataclass(frozen=True, eq=False)
class Informed:
    """About `centre` (d,), with `stds` (k,) along orthonormal `directions` (k, d), and 1 across them."""

    centre: Array
    directions: Array
    stds: Array

    def stretched(self, vectors: Array, power: float = 1.0) -> Array:
        """Rows times the root of the covariance, to that power."""
        return vectors + (vectors @ self.directions.T * (self.stds**power - 1)) @ self.directions

    def coloured(self, normals: Array) -> Array:
        return self.centre + self.stretched(normals)

    def whitened(self, points: Array) -> Array:
        return self.stretched(points - self.centre, -1.0)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.coloured(rng.standard_normal((count, len(self.centre))))

    @property
    def log_volume(self) -> float:
        return float(np.log(self.stds).sum() + len(self.centre) / 2 * np.log(2 * np.pi))

    def log_density(self, points: Array) -> Array:
        return -np.sum(self.whitened(points) ** 2, axis=1) / 2 - self.log_volume
