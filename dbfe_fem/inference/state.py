"""Where a calibration stands between two rounds. It is frozen and complete, so it is also the checkpoint."""

from dataclasses import dataclass

from dbfe_fem.inference.search.survey import Survey
from dbfe_fem.stochastic.plans import Plan


@dataclass(frozen=True)
class Round:
    """What a round achieved, and the `reason` for what came next.

    `error` is in units of the noise. `terms` and `rank` are the largest of the expansions in use.
    """

    expansions: int
    terms: int
    rank: int
    error: float
    reason: str


@dataclass(frozen=True, eq=False)
class Effort:
    """The expansion at one peak. `spent` is on all its plans, and `error` is that of the last one solved.

    Once it `is_final`, no better plan is left. It `serves` unless the stand-in does better.
    """

    plan: Plan
    spent: float = 0.0
    error: float = float("inf")
    is_final: bool = False
    serves: bool = True


@dataclass(frozen=True, eq=False)
class State:
    """`target` is the error to reach, and `level` the stand-in's. `is_last` once no round can do better."""

    survey: Survey
    efforts: tuple[Effort, ...]
    target: float
    level: int
    rounds: tuple[Round, ...] = ()
    is_last: bool = False
