"""The stages of a round of surrogate refinement: `build` solves the expansions, and `assess` tests them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.comparison import Comparison, Runs
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.decide import Assessment, Finding
from dbfe_fem.inference.search.survey import Survey
from dbfe_fem.inference.state import ExpansionProgress, State
from dbfe_fem.stochastic.adaptivity import Spectrum
from dbfe_fem.stochastic.plans import Plan, first_plan
from dbfe_fem.stochastic.unknowns import InputLaw
from dbfe_fem.surrogate.expansions import MOST_EXPANDED, LocalExpansion, Responses, Surrogate
from dbfe_fem.surrogate.forward import Solved

_TOLERANCES = (2e-4, 1e-2)
"""The range of a first expansion's tolerance, as a share of its fluctuation."""
_RANK_SHARE = 0.3
"""The share of the target error allowed to the rank and the inputs. The rest is left to the basis."""


@dataclass(frozen=True, eq=False)
class Slot:
    """The outcome of solving for the polynomial chaos expansion at one peak.

    Attributes:
        plan: What was to be solved.
        solved: The result, which may be a failure.
        best: The last solve at this peak that succeeded, if any. It is the one that is stored.
        is_fresh: Whether the plan was solved in this round.
    """

    plan: Plan
    solved: Solved
    best: Solved
    is_fresh: bool = True


@dataclass(frozen=True, eq=False)
class Built:
    """The expansions of one round, and the piecewise surrogate that is made of them.

    Attributes:
        slots: The outcome at each peak.
        serving: The index in `slots` of each of the surrogate's expansions.
        surrogate: Those expansions, and the stand-in where they do not reach.
    """

    slots: tuple[Slot, ...]
    serving: tuple[int, ...]
    surrogate: Surrogate

    @property
    def spread(self) -> float:
        """The largest, over the expansions, of the rms over the mesh of the standard deviation of u."""
        return max((slot.best.spread for slot in self.slots), default=0.0)


def first_state(context: Context, survey: Survey, runs: Runs) -> State:
    """Plan a first expansion at each peak, or a single one over the prior as Tagade and Choi do.

    Args:
        context: The calibration.
        survey: The peaks that the search found.
        runs: Simulator runs at draws from them, which set each expansion's tolerance.

    Returns:
        The state before the first round.
    """
    policy = context.policy
    comparison = Comparison(context.posterior, runs, context.stand_in)
    labels = survey.label(runs.scores)
    laws = [InputLaw(context.posterior.inner)]
    if policy.focus:
        has_too_many = sum(context.posterior.inner.modes.values()) > MOST_EXPANDED
        laws = [] if has_too_many else survey.laws(context)
    efforts = []
    for peak, law in enumerate(laws):
        tolerance = np.sqrt(np.prod(_TOLERANCES))
        if policy.focus:
            sharpness = comparison.sharpness(labels == peak)
            tolerance = np.clip(_RANK_SHARE * policy.target / (sharpness + 1e-9), *_TOLERANCES)
        efforts.append(ExpansionProgress(first_plan(law, float(tolerance), policy, policy.starting_terms)))
    target = policy.expensive_chain_target if _are_chains_expensive(context) else policy.target
    return State(survey, tuple(efforts), target, survey.level)


def _are_chains_expensive(context: Context) -> bool:
    """Return whether latent unknowns make the chains on this stand-in the larger part of the work."""
    policy = context.policy
    return (
        bool(context.anchors)
        and policy.gradient_evaluations * context.stand_in.cost() > policy.expensive_chain_seconds
    )


def expansion_budget(context: Context) -> float:
    """Return the nominal seconds that an expansion may cost. One that the user has fixed has no limit."""
    policy = context.policy
    costs = context.forward.costs()
    return np.inf if policy.fixed_keys else policy.expansion_runs * costs.lone_run + policy.expansion_seconds


def build(context: Context, state: State, previous: Built | None) -> Built:
    """Solve the plans that are new, and assemble the surrogate.

    Args:
        context: The calibration.
        state: The plan for each peak.
        previous: The last round's result, if any, whose solves are reused where the plan is the same.

    Returns:
        The expansions and their surrogate.
    """
    slots = []
    for index, effort in enumerate(state.efforts):
        old = previous.slots[index] if previous else None
        if old and old.plan is effort.plan:
            slots.append(replace(old, is_fresh=False))
            continue
        # After a resumption, an expansion that is no longer paid for is not solved again.
        is_needed = effort.serves or not effort.is_final
        # A peak's first expansion is stored whatever it costs, once the cheaper route has been turned to.
        is_required = effort.plan.is_projected and not (old and old.best.expansion)
        budget = np.inf if effort.is_final or is_required else expansion_budget(context) - effort.spent
        solved = (
            context.forward.expand(index, effort.plan, budget, context.guide) if is_needed else Solved(0.0)
        )
        slots.append(Slot(effort.plan, solved, old.best if old and not solved.expansion else solved))
    serving = {
        index: slot.solved.expansion
        for index, slot in enumerate(slots)
        if state.efforts[index].serves and slot.solved.expansion
    }
    # The paper's single expansion stands alone, unless there is none.
    elsewhere = context.stand_in if context.policy.focus or not serving else None
    return Built(tuple(slots), tuple(serving), Surrogate(list(serving.values()), elsewhere))


def assess(
    context: Context, state: State, built: Built, runs: Runs, efficiency: float | None = None
) -> Assessment:
    """Measure the surrogate's errors at held-out simulator runs.

    Args:
        context: The calibration.
        state: The state that was built from.
        built: The expansions to test.
        runs: Runs that nothing was built from.
        efficiency: The importance-sampling efficiency of a final check that has just failed, if any.

    Returns:
        The errors and costs that `decide` needs.
    """
    posterior = context.posterior
    inner = context.inner(runs.scores)
    # One batch serves every comparison below.
    stand_in_responses = context.stand_in(inner)

    def compared(expansions: Sequence[LocalExpansion]) -> tuple[Comparison, Array]:
        """Compare these, with the stand-in beyond them. Also return which serves each run, or -1."""
        which = Surrogate(expansions).locate(inner)[0]
        rest = Responses(stand_in_responses.readings[which < 0], stand_in_responses.probes[which < 0])
        return Comparison(posterior, runs, Surrogate(expansions, lambda _: rest), built.spread), which

    stand_in = compared([])[0]
    combined, which = compared(built.surrogate.expansions)
    labels = state.survey.label(runs.scores)
    findings = []
    for peak, slot in enumerate(built.slots):
        solved = slot.solved
        in_peak = (labels == peak) | (not context.policy.focus)
        new_cost = solved.cost if slot.is_fresh else 0.0
        finding = Finding(new_cost, solved.cost, stand_in.error(in_peak), failure=solved.failure)
        expansion = solved.expansion
        if expansion:
            alone = compared([expansion])[0]
            error = 0.0
            # A wide expansion may also serve part of a neighbouring peak, and answers for that too.
            if peak in built.serving:
                served = which == built.serving.index(peak)
                if served.any():
                    error = combined.error(served)
            spectrum = Spectrum(
                expansion.basis, alone.energies(expansion, context.compression(expansion.readout))
            )
            finding = replace(
                finding, error=max(error, alone.error(in_peak)), spectrum=spectrum, rank=solved.rank
            )
        findings.append(finding)
    elsewhere = which < 0
    stand_in_error = stand_in.error(elsewhere) * np.sqrt(elsewhere.mean())
    return Assessment(
        tuple(findings),
        combined.error(),
        float(stand_in_error),
        expansion_budget(context),
        efficiency,
        bool(context.anchors),
    )
