"""The stages of a round: `build` is the only one that expands, and `assess` measures what it built."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.comparison import Comparison, Runs
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.decide import Assessment, Finding
from dbfe_fem.inference.search.survey import Survey
from dbfe_fem.inference.state import Effort, State
from dbfe_fem.stochastic.adaptivity import Spectrum
from dbfe_fem.stochastic.plans import Plan, first_plan
from dbfe_fem.stochastic.unknowns import InputLaw
from dbfe_fem.surrogate.expansions import LocalExpansion, Responses, Surrogate
from dbfe_fem.surrogate.forward import Solved

_TOLERANCES = (2e-4, 1e-2)
"""The range of a first expansion's tolerance, as a share of its fluctuation."""
_RANK_SHARE = 0.3
"""Of the target: what the rank and the inputs may cost, leaving the rest to the basis."""


@dataclass(frozen=True, eq=False)
class Slot:
    """What became of a `plan`. `best` is the last solve at its peak that succeeded, and is stored."""

    plan: Plan
    solved: Solved
    best: Solved
    is_fresh: bool = True


@dataclass(frozen=True, eq=False)
class Built:
    """`serving` numbers the slots whose expansions the `surrogate` has, in its order."""

    slots: tuple[Slot, ...]
    serving: tuple[int, ...]
    surrogate: Surrogate

    @property
    def spread(self) -> float:
        return max((slot.best.spread for slot in self.slots), default=0.0)


def first_state(context: Context, survey: Survey, runs: Runs) -> State:
    """An expansion at each peak; or, as the paper has it, one over the prior."""
    policy, comparison = context.policy, Comparison(context.posterior, runs, context.stand_in)
    laws, labels = (
        survey.laws(context) if policy.focus else [InputLaw(context.posterior.inner)],
        survey.peaks.label(runs.scores),
    )
    efforts = []
    for peak, law in enumerate(laws):
        tolerance = np.clip(
            _RANK_SHARE * policy.target / (comparison.sharpness(labels == peak) + 1e-9), *_TOLERANCES
        )
        efforts.append(
            Effort(
                first_plan(
                    law,
                    float(tolerance if policy.focus else np.sqrt(np.prod(_TOLERANCES))),
                    policy,
                    policy.starting_terms,
                )
            )
        )
    return State(survey, tuple(efforts), policy.target, survey.level)


def expansion_budget(context: Context) -> float:
    """An expansion that the user has asked for has none."""
    policy, costs = context.policy, context.forward.costs()
    return np.inf if policy.fixed_keys else policy.expansion_runs * costs.lone_run + policy.expansion_seconds


def build(context: Context, state: State, former: Built | None) -> Built:
    """Solve the plans that are new."""
    slots = []
    for index, effort in enumerate(state.efforts):
        old = former.slots[index] if former else None
        if old and old.plan is effort.plan:
            slots.append(replace(old, is_fresh=False))
            continue
        # After a resumption, an expansion that is no longer paid for is not solved again.
        is_needed = effort.serves or not effort.is_final
        budget = np.inf if effort.is_final else expansion_budget(context) - effort.spent
        solved = (
            context.forward.expand(index, effort.plan, budget, context.stand_in) if is_needed else Solved(0.0)
        )
        slots.append(Slot(effort.plan, solved, old.best if old and not solved.expansion else solved))
    serving = {
        i: e for i, slot in enumerate(slots) if state.efforts[i].serves and (e := slot.solved.expansion)
    }
    # The paper's single expansion stands alone, unless there is none.
    elsewhere = context.stand_in if context.policy.focus or not serving else None
    return Built(tuple(slots), tuple(serving), Surrogate(list(serving.values()), elsewhere))


def assess(
    context: Context, state: State, built: Built, runs: Runs, efficiency: float | None = None
) -> Assessment:
    """Errors at simulator runs that nothing was built from."""
    posterior = context.posterior
    inner = context.inner(runs.scores)
    # One batch serves every comparison below.
    cheap = context.stand_in(inner)

    def compared(expansions: Sequence[LocalExpansion]) -> tuple[Comparison, Array]:
        """With the stand-in wherever these do not reach; and which of them serves each run."""
        which = Surrogate(expansions).locate(inner)[0]
        rest = Responses(cheap.readings[which < 0], cheap.probes[which < 0])
        return Comparison(posterior, runs, Surrogate(expansions, lambda _: rest), built.spread), which

    stand_in, (whole, which) = compared([])[0], compared(built.surrogate.expansions)
    labels, findings = state.survey.peaks.label(runs.scores), []
    for peak, slot in enumerate(built.slots):
        solved, own = slot.solved, (labels == peak) | (not context.policy.focus)
        finding = Finding(
            solved.cost * slot.is_fresh, solved.cost, stand_in.error(own), failure=solved.failure
        )
        if expansion := solved.expansion:
            alone, error = compared([expansion])[0], 0.0
            # A wide expansion may also serve part of a neighbouring peak, and answers for that too.
            if peak in built.serving and (served := which == built.serving.index(peak)).any():
                error = whole.error(served)
            spectrum = Spectrum(
                expansion.basis, alone.energies(expansion, context.compression(expansion.readout))
            )
            finding = replace(
                finding, error=max(error, alone.error(own)), spectrum=spectrum, rank=solved.rank
            )
        findings.append(finding)
    elsewhere = which < 0
    stand_in_error = stand_in.error(elsewhere) * np.sqrt(elsewhere.mean())
    return Assessment(
        tuple(findings), whole.error(), float(stand_in_error), expansion_budget(context), efficiency
    )
