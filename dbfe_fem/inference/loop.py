"""The calibration loop: search, then build, assess and decide until there is a verdict."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.errors import log
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.decide import decide
from dbfe_fem.inference.schedule import Stage, enter
from dbfe_fem.inference.search.multistart import search
from dbfe_fem.inference.search.survey import Survey, prepare_runs, sharpen
from dbfe_fem.inference.stages import Built, assess, build, first_state
from dbfe_fem.inference.state import Round, State
from dbfe_fem.inference.training import fit_rough_steps
from dbfe_fem.inference.verdicts import Judged, conclude, correct, sample_simulator
from dbfe_fem.sampling.evidence import Evidence, bridge
from dbfe_fem.sampling.informed import Informed
from dbfe_fem.surrogate.forward import StandIn


@dataclass(frozen=True, eq=False)
class Outcome:
    judged: Judged
    survey: Survey
    stand_in: StandIn
    rounds: tuple[Round, ...] = ()
    built: Built | None = None


@dataclass(frozen=True, eq=False)
class Ending:
    """What every method ends with. `labels` gives each draw's peak, and `candidates` counts the fits that
    were looked at. `doubt` says why a peak may have been missed. Runs `failed` in that share of the prior.
    `stand_in` is the one that the draws were made and checked with.
    """

    judged: Judged
    rounds: tuple[Round, ...]
    built: Built | None
    labels: Array
    candidates: int
    doubt: str
    failed: float
    evidence: Evidence
    stand_in: StandIn
    gaussian: Informed | None = None


def ending_of(context: Context, outcome: Outcome) -> Ending:
    judged, survey = outcome.judged, outcome.survey
    labels, doubt = survey.peaks.label(judged.chains.flat), "; ".join(survey.doubts)
    evidence = _log_evidence(context.using(outcome.stand_in), outcome)
    return Ending(
        judged,
        outcome.rounds,
        outcome.built,
        labels,
        survey.candidates,
        doubt,
        survey.failed,
        evidence,
        outcome.stand_in,
    )


def calibrate(
    context: Context, state: State | None = None, keep: Callable[[State], None] = lambda _: None
) -> Outcome:
    """`keep` is handed the state after the search and after each round. A run can go on from any."""
    policy, built, efficiency = context.policy, None, None
    with context.stopwatch.phase("search"):
        if state is None:
            survey, runs, stand_in = search(context)
            context = context.using(stand_in)
            keep(state := first_state(context, survey, runs))
        else:
            fit_rough_steps(context)
            runs = prepare_runs(context, state.survey)
            context = context.using(sharpen(context, state.survey, state.level, policy.chain_evaluations))
    while True:
        enter(context, Stage.EXPAND)
        built = build(context, state, built)
        decision = decide(state, assess(context, state, built, runs, efficiency), policy)
        level, state, efficiency = state.level, decision.state, None
        _report(state)
        if decision.action == "correct":
            return Outcome(
                correct(context, state.survey, built.surrogate, built.spread),
                state.survey,
                context.stand_in,
                state.rounds,
                built,
            )
        if decision.action == "conclude":
            judged, check = conclude(
                context, state.survey, built.surrogate, built.spread, is_last=state.is_last
            )
            if judged:
                return Outcome(judged, state.survey, context.stand_in, state.rounds, built)
            runs, efficiency = check.runs, check.efficiency()
        if state.level > level:
            context = context.using(sharpen(context, state.survey, state.level, policy.chain_evaluations))
        keep(state)


def calibrate_directly(context: Context) -> Outcome:
    """The same search, and then chains on the simulator."""
    with context.stopwatch.phase("search"):
        survey, _, stand_in = search(context)
    return Outcome(sample_simulator(context.using(stand_in), survey), survey, stand_in)


def _log_evidence(context: Context, outcome: Outcome) -> Evidence:
    """That of the density that the chains ran on, corrected by the simulator runs that checked them."""
    judged, built, policy, costs = outcome.judged, outcome.built, context.policy, context.forward.costs()
    draws = judged.chains.flat
    density = context.posterior.density(context.simulate)
    cost = costs.simulator
    if built and not judged.by_simulator:
        unserved = (
            built.surrogate.locate(context.inner(draws[evenly(len(draws), policy.evidence_draws[1])]))[0] < 0
        )
        density = context.density(built.surrogate)
        cost = unserved.mean() * context.stand_in.cost()
    some = draws[
        evenly(len(draws), int(np.clip(policy.cheap_seconds / (cost + 1e-12), *policy.evidence_draws)))
    ]
    with context.stopwatch.phase("sampling"):
        found = bridge(
            density,
            some,
            judged.chains.ess.min(),
            outcome.survey.pool.mixture,
            context.rng,
        )
    return found + judged.evidence_change


def _report(state: State) -> None:
    done = state.rounds[-1]
    several = f"{done.expansions} expansions, " * (done.expansions > 1)
    what = f"{several}{done.terms} terms, rank {done.rank}" if done.expansions else "no expansion"
    log.info("Round %d: %s, error %.3g of the noise: %s", len(state.rounds), what, done.error, done.reason)
