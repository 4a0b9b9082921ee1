"""The posterior by a stand-in, as the search of the prior sees it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.posterior import Posterior


@dataclass(frozen=True, eq=False)
class Approximation:
    """`respond` takes all scores to the u that this `posterior` reads.

    If it `is_compressed`, those readings are sufficient statistics. Densities and the inner products of
    residuals are then the real readings' own, but u cannot be set beside a simulator run.
    """

    posterior: Posterior
    respond: Callable[[Array], Array]
    is_compressed: bool = False

    def density(self, scores: Array) -> Array:
        """The log density, which is NaN where a run fails."""
        heights = np.empty(len(scores))
        for rows in self.posterior.batches(len(scores)):
            heights[rows] = self.posterior.log_density(scores[rows], self.respond(scores[rows]))
        return heights
