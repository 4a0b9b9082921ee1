"""What inference asks of the equation. Scores are the normal scores of the unknowns that u depends on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from typing import Protocol

from dbfe_fem.arrays import Array
from dbfe_fem.stochastic.plans import Plan
from dbfe_fem.stochastic.unknowns import InputLaw
from dbfe_fem.surrogate.expansions import LocalExpansion, Responses


@dataclass(frozen=True)
class Costs:
    """In nominal seconds: a run on its own, one `simulate` of a batch, and one `approximate` of a batch."""

    lone_run: float
    simulator: float
    stand_in: float


@dataclass(frozen=True, eq=False)
class Solved:
    """An attempt at an expansion, and its `cost`. Without an `expansion`, `failure` says why.

    `spread` is the rms of its std over the mesh. `unconverged` counts the stages that ran out of passes.
    """

    cost: float
    expansion: LocalExpansion | None = None
    failure: str = ""
    rank: int = 0
    spread: float = 0.0
    unconverged: int = 0


@dataclass(frozen=True, eq=False)
class Tolerance:
    """`excess` takes errors of u at the readings (readings,) to a multiple of what is allowed.

    Without it, steps need only show where the posterior is. Errors within `least` are always allowed. It must
    pickle, since every rank gets it.
    """

    excess: Callable[[Array], float] | None = None
    least: float = inf


class ForwardModel(Protocol):
    def fit_steps(self, laws: Sequence[InputLaw], tolerance: Tolerance) -> None:
        """Fit the time steps to the laws. Earlier runs lapse."""

    def fit_stand_in(self, scores: Array, runs: int, level: int, evaluations: int, *, is_near: bool) -> None:
        """Make the cheapest stand-in for so many evaluations about the draws `scores`, which `is_near`
        a peak or else cover the prior.

        It may learn from simulator runs at the first `runs` of them; with none, it is the simulator itself.
        Each `level` is ten times as precise as the one below.
        """

    def approximate(self, scores: Array, halved: bool = False) -> Responses:
        """By the stand-in. With `halved`, steps that were not set by the user are halved."""

    def simulate(self, scores: Array) -> Responses: ...

    def expand(self, slot: int, plan: Plan, budget: float) -> Solved:
        """Solve the DBFE within `budget` nominal seconds. A success replaces the expansion in `slot`."""

    def costs(self) -> Costs: ...

    def linearise(self, point: Array) -> Array:
        """The simulator's u at the readings, at one point. `push` and `pull` then give its derivatives."""

    def push(self, directions: Array) -> Array:
        """The changes (k, readings) along `directions` (k, d)."""

    def pull(self, weights: Array) -> Array:
        """The gradients (k, d) of the sums of u with these `weights` (k, readings)."""

    def fit_traceable(self, scores: Array, level: int) -> bool:
        """Make a stand-in that has gradients, about the first of these draws; and say if a higher `level`
        could do better.
        """

    def trace(self, scores: Array, level: int) -> Array:
        """u at the readings, by the stand-in of that level. `pull_traced` then gives one gradient for each
        draw.
        """

    def pull_traced(self, weights: Array) -> Array: ...
