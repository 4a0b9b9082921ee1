"""The calibration loop: search, then build, assess and decide until there is a verdict."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from dbfe_fem.errors import log
from dbfe_fem.inference.conclusion import (
    Checked,
    Judged,
    conclude,
    conclude_directly,
    correct,
    sample_and_check,
)
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.decide import decide
from dbfe_fem.inference.schedule import Stage, enter
from dbfe_fem.inference.search.multistart import search
from dbfe_fem.inference.search.survey import Survey, prepare_runs, sharpen
from dbfe_fem.inference.stages import Built, assess, build, first_state
from dbfe_fem.inference.state import Round, State
from dbfe_fem.inference.training import fit_rough_steps


@dataclass(frozen=True, eq=False)
class Outcome:
    """What every method ends with.

    Attributes:
        judged: The draws and their verdict.
        survey: What the search found.
        context: The calibration, with the stand-in that the draws were made and checked with.
        rounds: What each round achieved.
        built: The last round's expansions.
    """

    judged: Judged
    survey: Survey
    context: Context
    rounds: tuple[Round, ...] = ()
    built: Built | None = None


def calibrate(
    context: Context, state: State | None = None, keep: Callable[[State], None] = lambda _: None
) -> Outcome:
    """Calibrate on expansions and stand-ins, which are refined until the simulator bears them out.

    Args:
        context: The calibration.
        state: A state that an earlier run kept, to go on from.
        keep: Is handed the state after the search and after each round.
    """
    policy = context.policy
    with context.stopwatch.phase("search"):
        if state is None:
            survey, runs, context = search(context)
            state = first_state(context, survey, runs)
            keep(state)
        else:
            context = replace(context, anchors=state.survey.anchors)
            fit_rough_steps(context)
            runs = prepare_runs(context, state.survey)
            context = sharpen(context, state.survey, state.level, policy.chain_evaluations)
    survey = state.survey
    built: Built | None = None
    checked: Checked | None = None
    while True:
        enter(context, Stage.EXPAND)
        built = build(context, state, built)
        efficiency = checked.agreement.efficiency if checked else None
        decision = decide(state, assess(context, state, built, runs, efficiency), policy)
        is_sharper = decision.state.level > state.level
        state = decision.state
        _report(state)
        if decision.action == "refine":
            checked = None
        else:
            checked = checked or sample_and_check(context, survey, built.surrogate, built.spread)
            # Where a round is cheap, draws that would only just pass are worth another.
            is_improvable = decision.action == "conclude" and not (state.is_last or context.anchors)
            is_marginal = checked.agreement.efficiency < policy.wanted_efficiency and not checked.runs.failed
            judged = None if is_improvable and is_marginal else conclude(context, survey, checked)
            if judged is None and decision.action == "correct":
                judged = correct(context, survey, checked)
            if judged:
                return Outcome(judged, survey, context, state.rounds, built)
            runs = checked.runs
        if is_sharper:
            context = sharpen(context, survey, state.level, policy.chain_evaluations)
        keep(state)


def calibrate_directly(context: Context) -> Outcome:
    """Search in the same way, and then run chains on the simulator."""
    with context.stopwatch.phase("search"):
        survey, _, context = search(context)
    return Outcome(conclude_directly(context, survey), survey, context)


def _report(state: State) -> None:
    done = state.rounds[-1]
    what = f"{done.terms} terms, rank {done.rank}" if done.expansions else "no expansion"
    if done.expansions > 1:
        what = f"{done.expansions} expansions, {what}"
    log.info("Round %d: %s, error %.3g of the noise: %s", len(state.rounds), what, done.error, done.reason)
