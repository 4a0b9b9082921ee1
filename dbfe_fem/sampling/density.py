"""The interface between a model and a sampler: a log density, evaluated at batches of points."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array

type LogDensity = Callable[[Array], Array]
"""A function from points (count, d) to their log densities (count,), up to a constant.

It returns -inf where the density is zero, and NaN where it could not be evaluated.
"""


@dataclass
class Counted:
    """A log density that counts its evaluations, and returns -inf for every value that is not finite.

    Attributes:
        log_density: The density that is wrapped.
        evaluations: The number of points evaluated so far.
    """

    log_density: LogDensity
    evaluations: int = 0

    def __call__(self, points: Array) -> Array:
        if not len(points):
            return np.empty(0)
        self.evaluations += len(points)
        values = np.asarray(self.log_density(points), dtype=float)
        return np.where(np.isfinite(values), values, -np.inf)


def log_sum_exp(terms: Array) -> Array:
    """Return the log-sum-exp, log(sum(exp(terms))), of finite terms along their first axis.

    The overhead of `scipy.special.logsumexp` would cost more than a whole Metropolis-Hastings step.
    """
    largest = terms.max(axis=0)
    return largest + np.log(np.exp(terms - largest).sum(axis=0))
