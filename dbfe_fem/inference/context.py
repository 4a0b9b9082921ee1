"""What every stage of a calibration works with."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.policy import Policy
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.progress import Stopwatch
from dbfe_fem.surrogate.expansions import Responses
from dbfe_fem.surrogate.forward import ForwardModel, StandIn


@dataclass(frozen=True, eq=False)
class Context:
    """Its stand-in never changes: a stage that fits a new one returns it, for the caller to go on `using`."""

    forward: ForwardModel
    posterior: Posterior
    policy: Policy
    rng: np.random.Generator
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    fitted: StandIn | None = None

    @cached_property
    def stand_in(self) -> StandIn:
        """The one that was `fitted`, or else the simulator itself."""
        return self.fitted or self.forward.unreduced()

    def using(self, stand_in: StandIn) -> "Context":
        return replace(self, fitted=stand_in)

    def inner(self, scores: Array) -> Array:
        return scores[:, : len(self.posterior.inner)]

    def approximate(self, scores: Array) -> Array:
        """The stand-in's u at the readings."""
        return self.stand_in(self.inner(scores)).readings

    def simulate(self, scores: Array) -> Responses:
        """The simulator's u, by runs that the stand-in guides."""
        return self.forward.simulate(self.inner(scores), self.stand_in)

    @property
    def stand_in_density(self) -> Callable[[Array], Array]:
        return self.posterior.density(self.stand_in)

    def affordable(self) -> int:
        """The evaluations of the stand-in that one part of the search may spend."""
        seconds = self.policy.search_seconds + self.policy.search_runs * self.forward.costs().lone_run
        return int(seconds / self.stand_in.cost())

    def run_count(self, least: int) -> int:
        cheap = self.policy.cheap_seconds / self.forward.costs().simulator
        return int(max(least, min(cheap, self.policy.most_runs)))
