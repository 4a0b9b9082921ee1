"""The decision rule of the refinement loop. It is pure: it solves nothing, and draws no random numbers."""

from dataclasses import dataclass, replace
from math import sqrt
from typing import Literal

from dbfe_fem.inference.policy import Policy
from dbfe_fem.inference.state import ExpansionProgress, Round, State
from dbfe_fem.stochastic.adaptivity import Spectrum
from dbfe_fem.stochastic.plans import Plan, refined, retreated

type Action = Literal["refine", "conclude", "correct"]


@dataclass(frozen=True, eq=False)
class Finding:
    """The measured error and cost of one expansion. Errors are in units of the noise.

    Attributes:
        cost: The nominal seconds spent on it in this round.
        price: The nominal seconds that its solve took, in whichever round.
        stand_in_error: The stand-in's error at the same simulator runs.
        error: The expansion's error.
        spectrum: The energy of each polynomial chaos term, or None if the solve failed.
        rank: The number of its eigenfields.
        failure: Why the solve failed, if it did.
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
    """The measured errors of a round's surrogate, in units of the noise.

    Attributes:
        findings: The result of each expansion.
        error: The error of the whole surrogate.
        stand_in_error: The part of it that is the stand-in's.
        budget: The nominal seconds that each expansion may cost.
        efficiency: The importance-sampling efficiency of a final check that has just failed, if any.
        has_latent: Whether there are latent unknowns. A sharper stand-in is then dear to make and to sample.
    """

    findings: tuple[Finding, ...]
    error: float
    stand_in_error: float
    budget: float
    efficiency: float | None = None
    has_latent: bool = False


@dataclass(frozen=True, eq=False)
class Decision:
    """The next `action`, and the new `state`, whose last round gives the reason."""

    action: Action
    state: State


def decide(state: State, assessment: Assessment, policy: Policy) -> Decision:
    """Choose whether to refine the surrogate, go on to the final check, or correct by delayed acceptance.

    Args:
        state: The state that the round began with.
        assessment: What the round measured.
        policy: The thresholds.

    Returns:
        The action, and the state with the next plans.
    """
    target = state.target
    level = state.level
    reasons = []
    has_failed = assessment.efficiency is not None
    if has_failed:
        target = min(target, _error_reduction(assessment.efficiency, policy) * assessment.error)
        reasons.append(f"the final check gave an efficiency of {assessment.efficiency:.3f}")
    may_go_on = not state.is_last and len(state.rounds) + 1 < policy.most_rounds
    pairs = list(zip(state.efforts, assessment.findings, strict=True))
    steps = [_next_effort(*pair, target, assessment.budget if may_go_on else 0.0, policy) for pair in pairs]
    efforts = tuple(effort for effort, _ in steps)
    reasons += dict.fromkeys(reason for _, reason in steps if reason)

    misses_target = assessment.error > policy.slack * target
    changed = [
        (new, finding)
        for new, (old, finding) in zip(efforts, pairs, strict=True)
        if (new.plan, new.serves) != (old.plan, old.serves)
    ]
    if assessment.has_latent:
        needs_finer_stand_in = assessment.stand_in_error > policy.slack * target
    elif changed:
        # A projected expansion can be no better than the stand-in.
        needs_finer_stand_in = any(
            new.plan.is_projected and finding.stand_in_error > target for new, finding in changed
        )
    else:
        needs_finer_stand_in = assessment.stand_in_error > policy.stand_in_share * target
        needs_finer_stand_in |= misses_target and any(effort.is_final for effort in efforts)
    if needs_finer_stand_in and may_go_on and level < policy.sharpest and not policy.fixed_keys:
        level += 1
        reasons.append("the stand-in is made sharper")

    action: Action = "conclude"
    if changed or level > state.level:
        action = "refine"
    elif has_failed or assessment.error > policy.largest_error:
        action = "correct"
        reasons.append("no round can do better, so the simulator is to correct draws that fall short")
    elif misses_target:
        reasons.append("no round can do better, so it is to be judged as it is")
    else:
        reasons.append("the error is small enough for the final check")
    used = [
        (len(effort.plan.basis), finding.rank)
        for effort, finding in pairs
        if effort.serves and finding.spectrum
    ]
    terms, rank = map(max, zip((0, 0), *used, strict=True))
    rounds = (*state.rounds, Round(len(used), terms, rank, assessment.error, "; ".join(reasons)))
    is_last = action != "refine" and (misses_target or has_failed)
    return Decision(action, State(state.survey, efforts, target, level, rounds, is_last))


def _error_reduction(efficiency: float | None, policy: Policy) -> float:
    """Return the factor on the error that would leave a third of the allowed loss of efficiency.

    The loss is proportional to the square of the error.
    """
    allowed = 1 - policy.wanted_efficiency
    return sqrt(allowed / 3 / max(1 - (efficiency or 0.0), allowed))


def _next_effort(
    effort: ExpansionProgress, finding: Finding, target: float, budget: float, policy: Policy
) -> tuple[ExpansionProgress, str]:
    """Return one expansion's next state, and a reason if that is a change."""
    after = replace(effort, spent=effort.spent + finding.cost, error=finding.error)
    is_wanted = bool(policy.fixed_keys) or finding.error < finding.stand_in_error
    serves = effort.serves and finding.spectrum is not None and is_wanted
    if effort.is_final:
        reason = "the stand-in now does better than an expansion" if effort.serves and not serves else ""
        return replace(after, serves=serves), reason
    if finding.error <= policy.slack * target:
        return after, ""
    plan, obstacle = _better_plan(effort, finding, target, policy)
    is_over_budget = False
    if plan:
        price = max(finding.price * len(plan.basis) / len(effort.plan.basis), plan.projector_seconds)
        is_over_budget = after.spent + price >= budget
    if is_over_budget:
        obstacle = finding.failure or "a better one would overrun its budget"
    if (is_over_budget or finding.failure) and budget and not (effort.plan.is_projected or policy.fixed_keys):
        projected = replace(plan if plan and not finding.failure else effort.plan, is_projected=True)
        return ExpansionProgress(
            projected
        ), f"an expansion is projected from the stand-in instead, since {obstacle}"
    if plan and not is_over_budget:
        reason = (
            f"an expansion is cut back, since {obstacle}" if finding.failure else "an expansion is refined"
        )
        return replace(after, plan=plan), reason
    fate = "kept as it is" if serves else "dropped for the stand-in"
    return replace(after, is_final=True, serves=serves), f"an expansion is {fate}, since {obstacle}"


def _better_plan(
    effort: ExpansionProgress, finding: Finding, target: float, policy: Policy
) -> tuple[Plan | None, str]:
    """Return the plan to try next or None, and the obstacle to report if it is not simply a refinement."""
    if finding.spectrum is None:
        return retreated(effort.plan, policy), finding.failure
    has_many = len(effort.plan.law.germs) > policy.most_searched
    if has_many and finding.error > policy.hopeless_error and not policy.fixed_keys:
        return None, "no basis in so many unknowns could follow the readings"
    if finding.cost and finding.error > policy.progress * effort.error:
        return None, "its error has stopped falling"
    plan = refined(effort.plan, finding.spectrum, finding.error, target, policy)
    # With its basis and its rank fixed, an expansion has nothing left to refine.
    is_at_limits = policy.rank is not None and plan.basis.is_within(effort.plan.basis)
    return None if is_at_limits else plan, "it is at its limits"
