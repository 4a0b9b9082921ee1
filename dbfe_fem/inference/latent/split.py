"""Which unknowns the search covers, and which it integrates out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.policy import Policy
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.surrogate.expansions import Responses

_LINE = np.linspace(-3, 3, 5)
"""The scores at which a parameter is tried, to see how the readings depend on it."""
_SCATTER = 0.3
"""The others then stand at a draw of this width, since a size has no effect on what is zero."""
_DIFFERENCE = 0.05
_LEAST_RESCALING = 1.5
"""A size changes the others' effect by at least this logarithm along the line, and by twice the median."""


@dataclass(frozen=True, eq=False)
class Split:
    """The searched coordinates of the normal scores. All directions across them are *latent*.

    Attributes:
        axes: Their orthonormal directions, (k, d).
        acting_count: The first so many change the predicted readings. The rest set only the noise.
    """

    axes: Array
    acting_count: int

    @classmethod
    def of_columns(cls, posterior: Posterior, acting: Array) -> Split:
        """Return the split that searches these `acting` columns, and the noise."""
        columns = np.append(acting, posterior.scaling).astype(int)
        return cls(1.0 * (columns[:, None] == np.arange(posterior.dimension)), len(acting))

    @classmethod
    def of_noise(cls, posterior: Posterior) -> Split:
        """Return the split that searches the noise alone."""
        return cls.of_columns(posterior, np.empty(0))

    def searched(self, scores: Array) -> Array:
        """Return the searched coordinates (count, k) of scores (count, d)."""
        return scores @ self.axes.T

    def latent(self, scores: Array) -> Array:
        """Return the part (count, d) of some scores that lies across the axes."""
        return scores - self.searched(scores) @ self.axes

    def with_direction(self, direction: Array) -> Split:
        """Return the split that searches the latent part of that direction too."""
        axis = self.latent(direction)
        axes = np.insert(self.axes, self.acting_count, axis / np.linalg.norm(axis), axis=0)
        return Split(axes, self.acting_count + 1)


def choose_split(
    posterior: Posterior, policy: Policy, simulate: Callable[[Array], Responses], rng: np.random.Generator
) -> Split:
    """Search all parameters if they are few, and else those for which Laplace's method is least fit."""
    spans = (posterior.columns[name] for name in posterior.parameter_names)
    parameters = np.intersect1d([span.start for span in spans], posterior.acting).astype(int)
    if len(parameters) > policy.most_searched:
        parameters = _least_gaussian(posterior, parameters, simulate, rng)[: policy.most_searched]
    of_noise = np.intersect1d(
        [posterior.columns[n].start for n in posterior.likelihood.names], posterior.acting
    )
    return Split.of_columns(posterior, np.union1d(parameters, of_noise))


def _least_gaussian(
    posterior: Posterior, parameters: Array, simulate: Callable[[Array], Responses], rng: np.random.Generator
) -> Array:
    """Return the parameters that may have several peaks, and then those that make a funnel.

    Along the first kind, such as a source's place, the readings turn back. The second kind are sizes, which
    rescale the effect of the other unknowns.
    """
    base, probe = rng.standard_normal((2, posterior.dimension))
    base[posterior.scaling] = probe[posterior.scaling] = 0
    count = len(parameters)
    points = np.tile(_SCATTER * base, (count, len(_LINE) + 2, 1))
    points[:, -2:] += _DIFFERENCE * probe
    points[np.arange(count), :, parameters] = [*_LINE, _LINE[0], _LINE[-1]]
    flat = points.reshape(-1, posterior.dimension)
    white = posterior.residuals(flat, simulate(flat).readings, np.zeros(posterior.dimension))
    white = white.reshape(*points.shape[:2], -1)
    with np.errstate(all="ignore"):
        chords = np.diff(white[:, : len(_LINE)], axis=1)
        # A turn counts only if it is larger than the noise.
        turns_back = (np.vecdot(chords[:, 1:], chords[:, :-1]) < -1).any(axis=1)
        effects = np.linalg.norm(white[:, -2:] - white[:, [0, len(_LINE) - 1]], axis=2)
        rescalings = np.nan_to_num(np.abs(np.log(effects[:, 1] / effects[:, 0])), posinf=0.0)
    is_size = rescalings > max(_LEAST_RESCALING, 2 * np.median(rescalings))
    order = np.lexsort((-rescalings, ~turns_back))
    return parameters[order[(turns_back | is_size)[order]]]
