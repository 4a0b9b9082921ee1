"""What every stage of a calibration works with."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from weakref import WeakKeyDictionary

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.approximation import Approximation
from dbfe_fem.inference.compression import Compression, compress
from dbfe_fem.inference.corrected import uncorrected
from dbfe_fem.inference.latent.anchors import Anchors
from dbfe_fem.inference.latent.marginal import Marginal
from dbfe_fem.inference.policy import Policy
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.inference.scope import Responder, WholeScope
from dbfe_fem.progress import Stopwatch
from dbfe_fem.sampling.density import LogDensity
from dbfe_fem.stochastic.unknowns import InputLaw
from dbfe_fem.surrogate.expansions import Responses, Surrogate
from dbfe_fem.surrogate.forward import ForwardModel, StandIn
from dbfe_fem.surrogate.readout import Readout


@dataclass(frozen=True, eq=False)
class Context:
    """A value that never changes. A stage that fits a new stand-in, or new anchors, returns a new context.

    *Scores* are the normal scores of all unknowns. *Points* are the coordinates that the search covers,
    which are the same thing unless some unknowns are latent.

    Attributes:
        fitted: The stand-in, once one has been fitted.
        anchors: What integrates the latent unknowns out, if there are any.
        method: The user's method, which tells how much work is left.
        chooses_steps: Whether the model chooses its time steps, which tells the same.
    """

    forward: ForwardModel
    posterior: Posterior
    policy: Policy
    rng: np.random.Generator
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    fitted: StandIn | None = None
    anchors: Anchors | None = None
    method: str = "dbfe"
    chooses_steps: bool = True
    _compressions: WeakKeyDictionary[Readout, Compression | None] = field(default_factory=WeakKeyDictionary)

    @cached_property
    def stand_in(self) -> StandIn:
        """The one that was `fitted`, or else the simulator itself."""
        return self.fitted or self.forward.unreduced()

    @property
    def guide(self) -> StandIn:
        """The stand-in as the forward model made it, without a correction."""
        return uncorrected(self.stand_in)

    @cached_property
    def scope(self) -> WholeScope | Marginal:
        """What the search covers, and how its points stand to the scores."""
        return Marginal(self.posterior, self.anchors) if self.anchors else WholeScope(self.posterior)

    @property
    def searched(self) -> Posterior | Marginal:
        """The posterior of the searched points."""
        return self.scope.posterior

    def using(self, stand_in: StandIn) -> "Context":
        """Return the context with another stand-in."""
        return replace(self, fitted=stand_in)

    def inner(self, scores: Array) -> Array:
        """Return those of the scores that u depends on."""
        return scores[:, : len(self.posterior.inner)]

    def approximate(self, scores: Array) -> Array:
        """Return the stand-in's u at the readings."""
        return self.stand_in(self.inner(scores)).readings

    def simulate(self, scores: Array) -> Responses:
        """Return the simulator's u, by runs that the stand-in guides."""
        return self.forward.simulate(self.inner(scores), self.guide)

    def lifted(self, points: Array, *, is_drawn: bool = True) -> Array:
        """Return the scores at searched points. Latent unknowns are drawn, or stand at their best fit."""
        return self.scope.lifted(points, self.stand_in, self.rng if is_drawn else None)

    def law(self, mean: Array, covariance: Array) -> InputLaw:
        """Return a Gaussian for the unknowns of u, given one for the searched points."""
        return self.scope.law(mean, covariance, self.stand_in)

    def compression(self, readout: Readout) -> Compression | None:
        """Return the posterior on the sufficient statistics of that readout, if it has any."""
        if readout not in self._compressions:
            self._compressions[readout] = compress(self.posterior, readout)
        return self._compressions[readout]

    def approximation(self) -> Approximation:
        """Return the posterior of the searched points by the stand-in. It holds until the steps change."""
        return self.marginal_by(self.stand_in) if self.anchors else self.joint_approximation()

    def marginal_by(self, responder: Responder) -> Approximation:
        """Return the posterior of the searched points, with u from that `responder`."""
        return Approximation(self.searched, partial(self.scope.respond, responder=responder))

    def joint_approximation(self) -> Approximation:
        """Return the posterior of all scores by the stand-in, on the fewest readings that give it."""
        readout = self.stand_in.readout()
        compression = self.compression(readout) if readout else None
        if compression is None:
            return Approximation(self.posterior, self.approximate)
        return Approximation(
            compression.posterior,
            lambda scores: compression(scores, self.stand_in.coefficients(self.inner(scores))),
            is_compressed=True,
        )

    def density(self, surrogate: Surrogate) -> LogDensity:
        """Return the log posterior of all scores by a surrogate, whose `elsewhere` is the stand-in if any."""
        found = (self.compression(expansion.readout) for expansion in surrogate.expansions)
        compressions = [compression for compression in found if compression]
        if len(compressions) < len(surrogate.expansions):
            return self.posterior.density(surrogate)

        def log_density(scores: Array) -> Array:
            heights = np.full(len(scores), -np.inf)
            is_left = np.ones(len(scores), dtype=bool)
            for index, rows, terms in surrogate.terms(self.inner(scores)):
                compression = compressions[index]
                u = compression(scores[rows], terms[:, None])
                heights[rows] = compression.posterior.log_density(scores[rows], u)
                is_left[rows] = False
            if surrogate.elsewhere and is_left.any():
                heights[is_left] = self.joint_approximation().density(scores[is_left])
            return heights

        return log_density

    def search_budget(self) -> float:
        """Return the nominal seconds that one part of the search may spend."""
        return self.policy.search_seconds + self.policy.search_runs * self.forward.costs().lone_run

    def point_cost(self) -> float:
        """Return the nominal seconds that the stand-in's density takes at one searched point."""
        return self.scope.cost(self.stand_in.cost())

    def affordable(self) -> int:
        """Return the number of searched points that one part of the search may evaluate."""
        return int(self.search_budget() / self.point_cost())

    def run_count(self, least: int) -> int:
        """Return how many simulator runs to make: so many at `least`, and more where they are cheap."""
        cheap = self.policy.cheap_seconds / self.forward.costs().simulator
        return int(max(least, min(cheap, self.policy.most_runs)))
