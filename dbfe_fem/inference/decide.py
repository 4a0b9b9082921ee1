"""The next step of a calibration, and why. It solves nothing, and draws no random numbers."""

from dataclasses import dataclass, replace
from math import sqrt
from typing import Literal

from dbfe_fem.inference.policy import Policy
from dbfe_fem.inference.state import Effort, Round, State
from dbfe_fem.stochastic.adaptivity import Spectrum
from dbfe_fem.stochastic.plans import refined, retreated

type Action = Literal["refine", "conclude", "correct"]


@dataclass(frozen=True, eq=False)
class Finding:
    """How one plan did: its `cost` in this round, and what it cost to solve, in nominal seconds.

    Without a `spectrum` it was not solved, and `failure` says why. Both errors are at the same runs.
    """

    cost: float
    price: float
    stand_in_error: float
    error: float = float("inf")
    spectrum: Spectrum | None = None
    rank: int = 0
    failure: str = ""


@dataclass(frozen=True, eq=False)
class Assessment:
    """`error` is that of all that serves, and `stand_in_error` the part of it that is the stand-in's.

    `budget` is for each expansion. `efficiency` is that of a final check which has just failed.
    """

    findings: tuple[Finding, ...]
    error: float
    stand_in_error: float
    budget: float
    efficiency: float | None = None


@dataclass(frozen=True, eq=False)
class Decision:
    """The `state` holds the round just ended, with the reason."""

    action: Action
    state: State


def decide(state: State, assessment: Assessment, policy: Policy) -> Decision:
    target, reasons, has_failed = state.target, [], assessment.efficiency is not None
    if assessment.efficiency is not None:
        # The efficiency lost goes as the square of the error. Aim for a third of what may be lost.
        gain = sqrt(
            (1 - policy.wanted_efficiency) / 3 / max(1 - assessment.efficiency, 1 - policy.wanted_efficiency)
        )
        target = min(target, gain * assessment.error)
        reasons.append(f"the final check gave an efficiency of {assessment.efficiency:.3f}")
    may_go_on = not state.is_last and len(state.rounds) + 1 < policy.most_rounds
    steps = [
        _next(effort, finding, target, assessment.budget, policy, may_go_on)
        for effort, finding in zip(state.efforts, assessment.findings, strict=True)
    ]
    efforts, level = tuple(effort for effort, _ in steps), state.level
    reasons += dict.fromkeys(reason for _, reason in steps if reason)
    is_new = any(
        (new.plan, new.serves) != (old.plan, old.serves)
        for new, old in zip(efforts, state.efforts, strict=True)
    )
    is_short = assessment.error > policy.slack * target
    is_wanted = assessment.stand_in_error > policy.stand_in_share * target
    is_wanted |= is_short and any(effort.is_final for effort in efforts)
    if may_go_on and not is_new and is_wanted and level < policy.sharpest and not policy.fixed_keys:
        is_new, level = True, level + 1
        reasons.append("the stand-in is made sharper")

    action: Action = "conclude"
    if is_new:
        action = "refine"
    elif (has_failed and state.is_last) or assessment.error > policy.largest_error:
        action = "correct"
        reasons.append("no round can do better, so the simulator is to correct the draws")
    elif is_short or has_failed:
        reasons.append("no round can do better, so more runs are to judge it as it is")
    else:
        reasons.append("the error is small enough for the final check")
    used = [
        (e, f) for e, f in zip(state.efforts, assessment.findings, strict=True) if e.serves and f.spectrum
    ]
    terms, rank = (
        max((len(e.plan.basis) for e, _ in used), default=0),
        max((f.rank for _, f in used), default=0),
    )
    done = Round(len(used), terms, rank, assessment.error, "; ".join(reasons))
    is_last = not is_new and (is_short or has_failed)
    return Decision(action, State(state.survey, efforts, target, level, (*state.rounds, done), is_last))


def _next(
    effort: Effort, finding: Finding, target: float, budget: float, policy: Policy, may_go_on: bool
) -> tuple[Effort, str]:
    """One expansion's next state, and a reason if that is a change."""
    after = replace(effort, spent=effort.spent + finding.cost, error=finding.error)
    if not effort.is_final:
        if finding.error <= policy.slack * target:
            return after, ""
        if finding.spectrum is None:
            plan, obstacle = retreated(effort.plan, policy), finding.failure
        elif finding.cost and finding.error > policy.progress * effort.error:
            plan, obstacle = None, "its error has stopped falling"
        else:
            plan, obstacle = (
                refined(effort.plan, finding.spectrum, finding.error, target, policy),
                "it is at its limits",
            )
            # With its basis and its rank fixed, an expansion has nothing left to refine.
            plan = None if policy.rank is not None and plan.basis.is_within(effort.plan.basis) else plan
        if plan and after.spent + finding.price * len(plan.basis) / len(effort.plan.basis) > budget:
            plan, obstacle = None, finding.failure or "a better one would overrun its budget"
        if plan and may_go_on:
            return (
                replace(after, plan=plan),
                f"an expansion is tried again ({finding.failure})"
                if finding.failure
                else "an expansion is refined",
            )
    serves = (
        effort.serves
        and finding.spectrum is not None
        and (bool(policy.fixed_keys) or finding.error < finding.stand_in_error)
    )
    if effort.is_final:
        return replace(after, serves=serves), "the stand-in now does better than an expansion" * (
            effort.serves and not serves
        )
    return replace(
        after, is_final=True, serves=serves
    ), f"an expansion is {'kept as it is' if serves else 'dropped for the stand-in'}, since {obstacle}"
