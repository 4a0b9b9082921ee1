"""The scope of a search that integrates nothing out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.stochastic.unknowns import InputLaw
from dbfe_fem.surrogate.expansions import Responses, law_around

type Responder = Callable[[Array], Responses]
"""Any way to get u from the scores that it depends on: the simulator, a stand-in or a surrogate."""


@dataclass(frozen=True, eq=False)
class WholeScope:
    """All unknowns are searched, so a searched point is all the scores. `Marginal` has the same methods."""

    posterior: Posterior

    def cost(self, of_a_run: float) -> float:
        """Return the nominal seconds that one searched point takes, given those of a run."""
        return of_a_run

    def searched(self, scores: Array) -> Array:
        """Return the searched coordinates of some scores."""
        return scores

    def respond(self, points: Array, responder: Responder) -> Array:
        """Return what the posterior needs of the equation at searched points."""
        return responder(points[:, : len(self.posterior.inner)]).readings

    def rerun(self, points: Array, u: Array, responder: Responder) -> Array:
        """Return what another `responder` would give in the place of `u`."""
        return self.respond(points, responder)

    def lifted(self, points: Array, responder: Responder, rng: np.random.Generator | None = None) -> Array:
        """Return all the scores at searched points."""
        return points

    def with_prior_draws(self, points: Array, rng: np.random.Generator) -> Array:
        """Return all the scores at searched points."""
        return points

    def law(self, mean: Array, covariance: Array, responder: Responder) -> InputLaw:
        """Return a Gaussian for the unknowns of u, given one for the searched coordinates."""
        return law_around(self.posterior.inner, mean, covariance)
