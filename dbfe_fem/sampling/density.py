"""What a sampler sees of a model: a log density over batches of points."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array

type LogDensity = Callable[[Array], Array]
"""Maps points (count, d) to (count,), up to a constant. -inf is impossible, and NaN unknown."""


@dataclass
class Counted:
    """A log density that counts its points, and its failures, which it reads as impossible."""

    log_density: LogDensity
    evaluations: int = 0
    failures: int = 0

    def __call__(self, points: Array) -> Array:
        if not len(points):
            return np.empty(0)
        self.evaluations += len(points)
        values = np.asarray(self.log_density(points), dtype=float)
        self.failures += int(np.isnan(values).sum())
        return np.where(np.isfinite(values), values, -np.inf)


def log_sum(terms: Array) -> Array:
    """log(sum(exp(terms))) of finite terms along the first axis. SciPy's costs more than a whole step."""
    largest = terms.max(axis=0)
    return largest + np.log(np.exp(terms - largest).sum(axis=0))
