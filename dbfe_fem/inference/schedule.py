"""A cost model of a calibration's stages, from which the log estimates the time left. It decides nothing."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from dbfe_fem.inference.context import Context
from dbfe_fem.progress import planned_stage
from dbfe_fem.sampling.convergence import WANTED_ESS

_GUIDED_SHARE = 0.7
"""The cost of a simulator run that the stand-in guides, as a share of an unguided one's."""
_EVALUATIONS_PER_RUN = 300
"""About how many evaluations of a reduced model cost as much as one lone run."""
_FINER_STEPS_COST = 2.0
"""The rough factor by which all solves cost more once the time steps are chosen for the peaks."""
ITERATIONS_A_CLIMB = 6
"""The usual number of Levenberg-Marquardt iterations from one start."""
USUAL_DIRECT_RUNS = 3 * WANTED_ESS
"""The usual number of simulator runs that the chains of `--method direct` take."""


class Stage(Enum):
    """The stages in the order in which they come, each with what the user is told."""

    TRY = "Trying the simulator"
    SCAN = "Scanning the prior"
    CLIMB = "Climbing to the best fits"
    FOLLOW = "Following the best fits"
    WEIGH = "Weighing the peaks"
    SHARPEN = "Sharpening the stand-in"
    EXPAND = "Expanding"
    SAMPLE = "Sampling"
    SAMPLE_STAND_IN = "Sampling the stand-in"
    SAMPLE_SIMULATOR = "Sampling the simulator"
    CHECK = "Checking against the simulator"
    CORRECT = "Correcting"
    RESOLVE = "Checking the mesh and the steps"


_SEARCH = (Stage.TRY, Stage.SCAN, Stage.CLIMB, Stage.FOLLOW, Stage.WEIGH)
_ROUTES = {
    "dbfe": (*_SEARCH, Stage.EXPAND, Stage.SAMPLE, Stage.CHECK, Stage.RESOLVE),
    "direct": (*_SEARCH, Stage.SAMPLE_SIMULATOR, Stage.RESOLVE),
    "laplace": (*_SEARCH, Stage.CHECK, Stage.RESOLVE),
}
"""The stages that each method goes through if nothing has to be done again."""
_COUNTED = (Stage.EXPAND, Stage.SAMPLE_SIMULATOR, Stage.CHECK, Stage.CORRECT)
"""The stages whose progress the log reads from their outermost count."""


@dataclass(frozen=True)
class _Work:
    """The work of a stage: lone runs, guided runs, evaluations of the stand-in, and other nominal seconds."""

    lone: float = 0.0
    guided: float = 0.0
    evaluations: float = 0.0
    seconds: float = 0.0


def enter(context: Context, stage: Stage) -> None:
    """Announce a stage to the progress log, with its cost and that of the later ones at present prices."""
    costs = context.forward.costs()
    guess = min(costs.simulator, costs.lone_run / _EVALUATIONS_PER_RUN)
    evaluation_cost = guess
    if context.fitted:
        evaluation_cost = context.point_cost() if context.searched.inner_count else context.stand_in.cost()
    works = _usual_work(context, evaluation_cost)

    def price(later: Stage) -> float:
        work = works[later]
        runs = work.lone * costs.lone_run + work.guided * _GUIDED_SHARE * costs.simulator
        is_refined = _is_after(later, Stage.CLIMB) and not _is_after(stage, Stage.FOLLOW)
        growth = _FINER_STEPS_COST if is_refined and context.chooses_steps else 1.0
        return growth * (runs + work.evaluations * evaluation_cost) + work.seconds

    remaining_cost = sum(price(later) for later in _ROUTES[context.method] if _is_after(later, stage))
    planned_stage(stage.value, price(stage), remaining_cost, is_counted=stage in _COUNTED)


def _is_after(one: Stage, other: Stage) -> bool:
    order = list(Stage)
    return order.index(one) > order.index(other)


def _usual_work(context: Context, evaluation_cost: float) -> dict[Stage, _Work]:
    """Return each stage's usual work, given the nominal seconds of one evaluation of the stand-in."""
    policy = context.policy
    affordable = context.search_budget() / evaluation_cost
    scanned = np.clip(affordable, *policy.scan_sizes[:2])
    climb = ITERATIONS_A_CLIMB * (context.searched.inner_count + 2)
    starts = np.clip(affordable / climb, *policy.starts)
    assessing = context.run_count(policy.assessing_runs)
    checking = context.run_count(policy.checking_runs * (4 if context.method == "laplace" else 1))
    # A climb's batches are small, so each costs the simulator about a lone run.
    batches = 4 * ITERATIONS_A_CLIMB if evaluation_cost >= context.forward.costs().simulator else 2
    works = {
        Stage.TRY: _Work(lone=7, seconds=0.1),
        Stage.SCAN: _Work(evaluations=scanned, seconds=0.4),
        Stage.CLIMB: _Work(lone=batches, evaluations=starts * climb, seconds=0.3),
        Stage.FOLLOW: _Work(lone=20 if context.chooses_steps else 15, seconds=0.1),
        Stage.WEIGH: _Work(lone=3, guided=assessing, evaluations=700, seconds=0.3),
        Stage.SHARPEN: _Work(lone=10, seconds=0.1),
        Stage.EXPAND: _Work(lone=5, evaluations=400, seconds=0.4),
        Stage.SAMPLE: _Work(seconds=0.3),
        Stage.SAMPLE_STAND_IN: _Work(evaluations=policy.chain_evaluations, seconds=0.3),
        Stage.SAMPLE_SIMULATOR: _Work(guided=policy.samples or USUAL_DIRECT_RUNS, seconds=0.3),
        Stage.CHECK: _Work(guided=checking, evaluations=240, seconds=0.1),
        Stage.CORRECT: _Work(guided=policy.budget, seconds=0.3),
        Stage.RESOLVE: _Work(lone=18, seconds=0.1),
    }
    if context.anchors and not context.searched.inner_count:
        # Nothing is scanned, and the climbs are the simulator's.
        works |= dict.fromkeys([Stage.SCAN, Stage.WEIGH], _Work(lone=assessing))
        works |= dict.fromkeys([Stage.CLIMB, Stage.FOLLOW], _Work(lone=100, seconds=0.3))
    return works
