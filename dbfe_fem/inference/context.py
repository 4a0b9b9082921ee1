"""What every stage of a calibration works with."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.policy import Policy
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.progress import Stopwatch
from dbfe_fem.surrogate.forward import ForwardModel


@dataclass(frozen=True, eq=False)
class Context:
    forward: ForwardModel
    posterior: Posterior
    policy: Policy
    rng: np.random.Generator
    stopwatch: Stopwatch = field(default_factory=Stopwatch)

    def inner(self, scores: Array) -> Array:
        return scores[:, : len(self.posterior.inner)]

    def approximate(self, scores: Array) -> Array:
        """The stand-in's u at the readings."""
        return self.forward.approximate(self.inner(scores)).readings

    @property
    def stand_in_density(self) -> Callable[[Array], Array]:
        return self.posterior.density(self.forward.approximate)

    def affordable(self) -> int:
        """The evaluations of the stand-in that one part of the search may spend."""
        costs = self.forward.costs()
        return int((self.policy.search_seconds + self.policy.search_runs * costs.lone_run) / costs.stand_in)

    def run_count(self, least: int) -> int:
        cheap = self.policy.cheap_seconds / self.forward.costs().simulator
        return int(max(least, min(cheap, self.policy.most_runs)))
