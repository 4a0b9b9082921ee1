"""What every stage of a calibration works with."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.approximation import Approximation
from dbfe_fem.inference.compression import Compression, compress
from dbfe_fem.inference.policy import Policy
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.progress import Stopwatch
from dbfe_fem.sampling.density import LogDensity
from dbfe_fem.surrogate.expansions import Responses, Surrogate
from dbfe_fem.surrogate.forward import ForwardModel, StandIn
from dbfe_fem.surrogate.readout import Readout


@dataclass(frozen=True, eq=False)
class Context:
    """Its stand-in never changes: a stage that fits a new one returns it, for the caller to go on `using`.

    The `method`, and whether the model `chooses_steps` in time, only tell how much work is left.
    """

    forward: ForwardModel
    posterior: Posterior
    policy: Policy
    rng: np.random.Generator
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    fitted: StandIn | None = None
    method: str = "dbfe"
    chooses_steps: bool = True
    _compressions: WeakKeyDictionary[Readout, Compression | None] = field(default_factory=WeakKeyDictionary)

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

    def compression(self, readout: Readout) -> Compression | None:
        """The posterior on the sufficient statistics of that readout, if it has any. They are found once."""
        if readout not in self._compressions:
            self._compressions[readout] = compress(self.posterior, readout)
        return self._compressions[readout]

    def approximation(self) -> Approximation:
        """The posterior by the stand-in, on the fewest readings that give it, until the steps change."""
        readout = self.stand_in.readout()
        if not (compression := readout and self.compression(readout)):
            return Approximation(self.posterior, self.approximate)
        return Approximation(
            compression.posterior,
            lambda scores: compression(scores, self.stand_in.coefficients(self.inner(scores))),
            is_compressed=True,
        )

    def density(self, surrogate: Surrogate) -> LogDensity:
        """The posterior's by a surrogate, whose `elsewhere` is the stand-in if it has one."""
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
                heights[is_left] = self.approximation().density(scores[is_left])
            return heights

        return log_density

    def search_budget(self) -> float:
        """The nominal seconds that one part of the search may spend."""
        return self.policy.search_seconds + self.policy.search_runs * self.forward.costs().lone_run

    def affordable(self) -> int:
        """The evaluations of the stand-in that one part of the search may spend."""
        return int(self.search_budget() / self.stand_in.cost())

    def run_count(self, least: int) -> int:
        cheap = self.policy.cheap_seconds / self.forward.costs().simulator
        return int(max(least, min(cheap, self.policy.most_runs)))
