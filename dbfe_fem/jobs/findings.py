"""What the rank that led a calibration tells the others of it: arrays, words and numbers."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.inference.conclusion import Judged
from dbfe_fem.inference.latent.marginal import Marginal
from dbfe_fem.inference.loop import Outcome
from dbfe_fem.inference.state import Round
from dbfe_fem.surrogate.forward import StandIn

_PREDICTED_DRAWS = 200, 400
"""The fewest, and the most where they are cheap."""
_KEPT_NUMBERS = 5_000_000
_LEAST_KEPT_DRAWS = 32
"""Predictions are kept at fewer draws where they would take more numbers, but at no fewer than this."""
_DRAWS_FOR_MOMENTS, _DRAWS_FOR_PROBES = 8000, 1000
_LARGEST_PROBE_ERROR = 0.15
"""As a share of the probes' std. Beyond it, u is taken from the simulator."""
_UNEXPANDED_SHARE = 0.01
"""Of the draws: so many may be left out of the maps that the expansions give."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings(Judged):
    """`labels` gives each draw's peak. `stored` lists the slots that have an expansion, the busiest first.
    The readings have at least halved the prior's variance in so many `informed` directions. The search
    integrated so many `latent` ones out.

    `readings` is u at the flattened draws `rows`, and `probes` is u at many draws, where they are known.
    `parts` lists slots, each with its basis at the draws that it serves, if the expansions give the maps.
    If not, the `stand_in` does where it is trusted, and else the simulator.
    """

    rounds: tuple[Round, ...]
    labels: Array
    candidates: int
    doubt: str
    is_exhaustive: bool
    latent: int
    failed: float
    informed: int
    stored: list[int]
    are_stored_rough: bool
    unconverged: int
    rows: Array
    readings: Array | None
    probes: Array | None
    parts: list[tuple[int, Array]]
    stand_in: StandIn
    trusts_stand_in: bool


def _informed(outcome: Outcome) -> int:
    """Count the directions in which the prior's variance is at least halved."""
    scope = outcome.context.scope
    points = scope.searched(outcome.judged.chains.flat)
    centred = points - points.mean(axis=0)
    variances = np.linalg.eigvalsh(centred.T @ centred / len(points))
    if isinstance(scope, Marginal):
        root = scope.conditionals(points[:1], outcome.context.stand_in).roots[0]
        variances = np.append(variances, np.linalg.eigvalsh(root @ root.T))
    return int(np.sum(variances < 0.5))


def kept_predictions(draws: int, readings: int) -> Array:
    """Those of so many draws at which predictions of all the readings are checked and stored."""
    return evenly(draws, max(_LEAST_KEPT_DRAWS, _KEPT_NUMBERS // readings))


def findings_of(outcome: Outcome, probes_at: Mapping[bytes, Array]) -> Findings:
    """`probes_at` holds the probes of the simulator's runs."""
    context, judged, built, survey = outcome.context, outcome.judged, outcome.built, outcome.survey
    scores = context.inner(judged.chains.flat)
    some = scores[evenly(len(scores), _DRAWS_FOR_MOMENTS)]
    slots, serving = (built.slots, built.serving) if built else ((), ())
    parts = [(serving[index], terms) for index, _, terms in built.surrogate.terms(some)] if built else []
    parts.sort(key=lambda part: -len(part[1]))
    order = dict.fromkeys([*(slot for slot, _ in parts), *range(len(slots))])
    stored = [slot for slot in order if slots[slot].best.expansion]
    readings = probes = None
    is_close = built is not None and not judged.by_simulator and judged.probe_error <= _LARGEST_PROBE_ERROR
    is_expanded = is_close and sum(len(terms) for _, terms in parts) >= (1 - _UNEXPANDED_SHARE) * len(some)
    costs, trusts_stand_in = context.forward.costs(), is_close and not is_expanded
    cost = 0.0 if is_expanded else context.stand_in.cost() if trusts_stand_in else costs.simulator
    rows = evenly(len(scores), int(np.clip(context.policy.search_seconds / (cost + 1e-9), *_PREDICTED_DRAWS)))
    if judged.by_simulator:
        probes = np.array([probes_at[row.tobytes()] for row in scores if row.tobytes() in probes_at])
    elif built and is_close:
        size = len(context.posterior.likelihood.observed)
        if is_expanded:
            rows = rows[kept_predictions(len(rows), size)]
        if is_expanded or context.stand_in is not context.guide:
            readings = built.surrogate(scores[rows]).readings
        least = _PREDICTED_DRAWS[1] if context.anchors else _DRAWS_FOR_PROBES
        some = some[evenly(len(some), int(max(least, context.policy.search_seconds / (cost + 1e-9))))]
        probes = built.surrogate.probes(some, size)
    return Findings(
        **vars(judged),
        rounds=outcome.rounds,
        labels=survey.label(judged.chains.flat),
        candidates=survey.candidates,
        doubt="; ".join(survey.doubts),
        is_exhaustive=survey.is_exhaustive,
        latent=context.posterior.dimension - context.searched.dimension,
        failed=survey.failed,
        informed=_informed(outcome),
        stored=stored,
        are_stored_rough=not set(stored) <= set(serving),
        unconverged=sum(slots[slot].solved.unconverged for slot in serving),
        rows=rows,
        readings=readings,
        probes=probes,
        parts=parts if is_expanded else [],
        stand_in=context.guide,
        trusts_stand_in=trusts_stand_in,
    )
