"""The next step of a calibration, and why. It solves nothing, and draws no random numbers."""

from dataclasses import dataclass, replace
from math import sqrt
from typing import Literal

from dbfe_fem.inference.policy import Policy
from dbfe_fem.inference.state import Effort, Round, State
from dbfe_fem.stochastic.adaptivity import Spectrum
from dbfe_fem.stochastic.plans import Plan, refined, retreated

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
    target, level, reasons = state.target, state.level, []
    if has_failed := assessment.efficiency is not None:
        target = min(target, _gain(assessment.efficiency, policy) * assessment.error)
        reasons.append(f"the final check gave an efficiency of {assessment.efficiency:.3f}")
    may_go_on = not state.is_last and len(state.rounds) + 1 < policy.most_rounds
    pairs = list(zip(state.efforts, assessment.findings, strict=True))
    steps = [_next(*pair, target, assessment.budget if may_go_on else 0.0, policy) for pair in pairs]
    efforts = tuple(effort for effort, _ in steps)
    reasons += dict.fromkeys(reason for _, reason in steps if reason)

    is_short = assessment.error > policy.slack * target
    changed = [
        (new, finding)
        for new, (old, finding) in zip(efforts, pairs, strict=True)
        if (new.plan, new.serves) != (old.plan, old.serves)
    ]
    if changed:
        # A projected expansion can be no better than the stand-in.
        is_blunt = any(new.plan.is_projected and finding.stand_in_error > target for new, finding in changed)
    else:
        is_blunt = assessment.stand_in_error > policy.stand_in_share * target
        is_blunt |= is_short and any(effort.is_final for effort in efforts)
    if is_blunt and may_go_on and level < policy.sharpest and not policy.fixed_keys:
        level += 1
        reasons.append("the stand-in is made sharper")

    action: Action = "conclude"
    if changed or level > state.level:
        action = "refine"
    elif (has_failed and state.is_last) or assessment.error > policy.largest_error:
        action = "correct"
        reasons.append("no round can do better, so the simulator is to correct the draws")
    elif is_short or has_failed:
        reasons.append("no round can do better, so more runs are to judge it as it is")
    else:
        reasons.append("the error is small enough for the final check")
    used = [
        (len(effort.plan.basis), finding.rank)
        for effort, finding in pairs
        if effort.serves and finding.spectrum
    ]
    terms, rank = map(max, zip((0, 0), *used, strict=True))
    rounds = (*state.rounds, Round(len(used), terms, rank, assessment.error, "; ".join(reasons)))
    is_last = action != "refine" and (is_short or has_failed)
    return Decision(action, State(state.survey, efforts, target, level, rounds, is_last))


def _gain(efficiency: float | None, policy: Policy) -> float:
    """The efficiency lost goes as the error squared. This factor leaves a third of the loss allowed."""
    allowed = 1 - policy.wanted_efficiency
    return sqrt(allowed / 3 / max(1 - (efficiency or 0.0), allowed))


def _next(
    effort: Effort, finding: Finding, target: float, budget: float, policy: Policy
) -> tuple[Effort, str]:
    """One expansion's next state, and a reason if that is a change."""
    after = replace(effort, spent=effort.spent + finding.cost, error=finding.error)
    is_wanted = bool(policy.fixed_keys) or finding.error < finding.stand_in_error
    serves = effort.serves and finding.spectrum is not None and is_wanted
    if effort.is_final:
        reason = "the stand-in now does better than an expansion" if effort.serves and not serves else ""
        return replace(after, serves=serves), reason
    if finding.error <= policy.slack * target:
        return after, ""
    plan, obstacle = _better_plan(effort, finding, target, policy)
    is_dear = (
        plan is not None and after.spent + finding.price * len(plan.basis) / len(effort.plan.basis) >= budget
    )
    if is_dear:
        obstacle = finding.failure or "a better one would overrun its budget"
    if (is_dear or finding.failure) and budget and not (effort.plan.is_projected or policy.fixed_keys):
        again = replace(plan if plan and not finding.failure else effort.plan, is_projected=True)
        return Effort(again), f"an expansion is projected from the stand-in instead, since {obstacle}"
    if plan and not is_dear:
        reason = (
            f"an expansion is cut back, since {obstacle}" if finding.failure else "an expansion is refined"
        )
        return replace(after, plan=plan), reason
    fate = "kept as it is" if serves else "dropped for the stand-in"
    return replace(after, is_final=True, serves=serves), f"an expansion is {fate}, since {obstacle}"


def _better_plan(effort: Effort, finding: Finding, target: float, policy: Policy) -> tuple[Plan | None, str]:
    """The plan to try next, if there is one; and else why not."""
    if finding.spectrum is None:
        return retreated(effort.plan, policy), finding.failure
    if finding.cost and finding.error > policy.progress * effort.error:
        return None, "its error has stopped falling"
    plan = refined(effort.plan, finding.spectrum, finding.error, target, policy)
    # With its basis and its rank fixed, an expansion has nothing left to refine.
    is_spent = policy.rank is not None and plan.basis.is_within(effort.plan.basis)
    return None if is_spent else plan, "it is at its limits"
