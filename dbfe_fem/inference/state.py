"""The state of a calibration between two rounds. It is frozen and complete, so it is also the checkpoint."""

from dataclasses import dataclass

from dbfe_fem.inference.search.survey import Survey
from dbfe_fem.stochastic.plans import Plan


@dataclass(frozen=True)
class Round:
    """The record of one round of surrogate refinement.

    Attributes:
        expansions: The number of expansions in use.
        terms: The largest number of polynomial chaos terms among them.
        rank: The largest rank among them.
        error: The surrogate's error, in units of the noise.
        reason: Why the next step was chosen.
    """

    expansions: int
    terms: int
    rank: int
    error: float
    reason: str


@dataclass(frozen=True, eq=False)
class ExpansionProgress:
    """The progress of the expansion at one peak.

    Attributes:
        plan: The expansion to solve next, or the last one solved.
        spent: The nominal seconds spent on its plans so far.
        error: The error of the last one solved, in units of the noise.
        is_final: Whether no better plan is left.
        serves: Whether the surrogate uses it, rather than the stand-in.
    """

    plan: Plan
    spent: float = 0.0
    error: float = float("inf")
    is_final: bool = False
    serves: bool = True


@dataclass(frozen=True, eq=False)
class State:
    """All that the next round needs.

    Attributes:
        survey: The peaks that the search found.
        efforts: The progress of each expansion.
        target: The error to reach, in units of the noise.
        level: The stand-in's level of accuracy.
        rounds: The rounds so far.
        is_last: Whether no further round can do better.
    """

    survey: Survey
    efforts: tuple[ExpansionProgress, ...]
    target: float
    level: int
    rounds: tuple[Round, ...] = ()
    is_last: bool = False
