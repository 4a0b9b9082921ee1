"""The approximate posterior that the search works on, with a stand-in in place of the simulator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.latent.marginal import Marginal
from dbfe_fem.inference.posterior import Posterior


@dataclass(frozen=True, eq=False)
class Approximation:
    """A posterior together with the approximate forward map that it is evaluated by.

    Attributes:
        posterior: The joint posterior, or the marginal one of the searched coordinates.
        respond: The map from points (count, d) to u at the readings (count, n).
        is_compressed: Whether the readings are sufficient statistics. Densities and inner products of
            residuals are then those of the real readings, but u cannot be compared with a simulator run.
    """

    posterior: Posterior | Marginal
    respond: Callable[[Array], Array]
    is_compressed: bool = False

    def density(self, scores: Array) -> Array:
        """Return the unnormalised log density (count,) at `scores` (count, d), or NaN where a run fails."""
        log_densities = np.empty(len(scores))
        for rows in self.posterior.batches(len(scores)):
            log_densities[rows] = self.posterior.log_density(scores[rows], self.respond(scores[rows]))
        return log_densities
