"""Where focusing stands between two rounds."""

from dataclasses import dataclass, field

from dbfe_fem.arrays import Array
from dbfe_fem.stochastic.basis import ChaosBasis
from dbfe_fem.stochastic.unknowns import InputLaw


@dataclass(frozen=True)
class Round:
    """What a round achieved. `error` is in units of the noise; `terms` and `rank` are the largest."""

    expansions: int
    terms: int
    rank: int
    error: float


@dataclass(frozen=True, eq=False)
class Plan:
    """An expansion yet to be solved."""

    law: InputLaw
    basis: ChaosBasis
    tolerance: float


@dataclass(eq=False)
class State:
    """All that the next round needs: arrays and numbers, so that a run can be resumed from it.

    `draws` (count, d) are the last round's; `is_blurred` if its error was added to the noise.
    `target` is the error to reach, in units of the noise.
    `coarseness` is the error, as a share of the signal, at which an expansion is fit to sample from.
    `handed_over_after` is the round after which a correction was tried because it looked cheaper.
    """

    plans: list[Plan]
    draws: Array | None = None
    rounds: list[Round] = field(default_factory=list)
    target: float = 0.12
    coarseness: float = 0.3
    widening: float = 1.15
    settled_rounds: int = 0
    is_blurred: bool = False
    leads_followed: int = 0
    handed_over_after: int = 0
