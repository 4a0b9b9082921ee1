"""What inference asks of the equation. Scores are the normal scores of the unknowns that u depends on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from typing import Protocol

from dbfe_fem.arrays import Array
from dbfe_fem.stochastic.plans import Plan
from dbfe_fem.stochastic.unknowns import InputLaw
from dbfe_fem.surrogate.expansions import LocalExpansion, Responses
from dbfe_fem.surrogate.readout import Readout


@dataclass(frozen=True)
class Costs:
    """In nominal seconds: a run on its own, and one run of a batch that is given to `simulate`."""

    lone_run: float
    simulator: float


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
    varying: Callable[[Array], float] | None = None
    """Takes the place of `excess` for errors that differ from draw to draw, if those count for more."""
    slacks: tuple[float, ...] = (1.0,)
    """For each law, how many times as much is allowed at its draws."""


class Trace(Protocol):
    """Runs of a stand-in that are kept for their adjoints."""

    @property
    def readings(self) -> Array:
        """u at the readings (count, readings)."""

    def vjp(self, weights: Array) -> Array:
        """The gradient (count, d) of each draw's sum of u with its own row of `weights`."""


class StandIn(Protocol):
    """A cheap way to get u, on the forward model's present time steps. Fitting another leaves it as it is."""

    def __call__(self, scores: Array, halved: bool = False) -> Responses:
        """u at these draws. With `halved`, steps that were not set by the user are halved."""

    def cost(self) -> float:
        """The nominal seconds that one draw of a batch takes."""

    def readout(self) -> Readout | None:
        """How u at the readings follows from fewer `coefficients`, if it does.

        It is the same object for as long as the time steps stay.
        """

    def coefficients(self, scores: Array) -> Array:
        """Those (count, frames, w) of the `readout`, by runs that touch no reading."""

    def trace(self, scores: Array) -> Trace:
        """Runs that are kept for their gradients, which come from adjoints or from differences."""

    def gradient_costs(self, count: int) -> tuple[float, float]:
        """The nominal seconds of so many draws' `trace` and `vjp`: Python's part, and each draw's."""

    def kind(self) -> str:
        """What it is: "reduced", "ensemble" or "simulator"."""


class ForwardModel(Protocol):
    def fit_steps(self, laws: Sequence[InputLaw], tolerance: Tolerance, guide: StandIn | None = None) -> None:
        """Fit the time steps to the laws. Earlier runs lapse. A `guide` may make that faster."""

    def unreduced(self) -> StandIn:
        """The simulator itself, as a stand-in."""

    def fit_stand_in(
        self, scores: Array, runs: int, level: int, evaluations: int, *, is_near: bool, former: StandIn
    ) -> StandIn:
        """The cheapest stand-in for so many evaluations about the draws `scores`, which `is_near` a peak or
        else cover the prior.

        It may learn from simulator runs at the first `runs` of them, and from the `former` stand-in. With no
        runs, it is the simulator itself. Each `level` is ten times as precise as the one below.
        """

    def simulate(self, scores: Array, guide: StandIn | None = None) -> Responses:
        """The simulator's u at these draws. A `guide` may make the runs faster, but not different."""

    def expand(self, slot: int, plan: Plan, budget: float, stand_in: StandIn) -> Solved:
        """Solve the DBFE within `budget` nominal seconds, or project the `stand_in` if the plan says so.

        A success replaces the expansion in `slot`.
        """

    def costs(self) -> Costs:
        """What the simulator's runs cost on the present time steps."""

    def jumping(self) -> frozenset[str]:
        """The unknowns that move a jump, as in `g > 0`. No adjoint can see what that does."""

    def linearise(self, point: Array) -> Array:
        """The simulator's u at the readings, at one point. `jvp` and `vjp` then give its derivatives."""

    def jvp(self, directions: Array) -> Array:
        """The changes (k, readings) along `directions` (k, d)."""

    def vjp(self, weights: Array) -> Array:
        """The gradients (k, d) of the sums of u with these `weights` (k, readings)."""
