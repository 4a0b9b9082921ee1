"""What the rank that led a calibration tells the others of it: arrays, words and numbers."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array, chunks, evenly
from dbfe_fem.inference.calibration import Outcome, log_evidence
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.state import Round
from dbfe_fem.inference.verdicts import Judged
from dbfe_fem.sampling.evidence import Evidence

_PREDICTED_DRAWS = 200, 400
"""The fewest, and the most where they are cheap."""
_DRAWS_FOR_MOMENTS = 8000
_LARGEST_PROBE_ERROR = 0.15
"""As a share of the probes' std. Beyond it, u is taken from the simulator."""
_UNEXPANDED_SHARE = 0.01
"""Of the draws: so many may be left out of the maps that the expansions give."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings(Judged):
    """`labels` gives each draw's peak. `stored` lists the slots that have an expansion, the busiest first.

    `readings` is u at the flattened draws `rows`, and `probes` is u at many draws, where they are known.
    `parts` lists slots, each with its basis at the draws that it serves, if the expansions give the maps.
    If not, the stand-in does where it is trusted, and else the simulator.
    """

    rounds: tuple[Round, ...]
    labels: Array
    candidates: int
    doubt: str
    failed: float
    stored: list[int]
    evidence: Evidence
    are_stored_rough: bool
    unconverged: int
    rows: Array
    readings: Array | None
    probes: Array | None
    parts: list[tuple[int, Array]]
    trusts_stand_in: bool


def findings_of(context: Context, outcome: Outcome, probes_at: Mapping[bytes, Array]) -> Findings:
    """`probes_at` holds the probes of the simulator's runs."""
    judged, built, survey = outcome.judged, outcome.built, outcome.survey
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
    cost = 0.0 if is_expanded else costs.stand_in if trusts_stand_in else costs.simulator
    rows = evenly(len(scores), int(np.clip(context.policy.search_seconds / (cost + 1e-9), *_PREDICTED_DRAWS)))
    if judged.by_simulator:
        probes = np.array([probes_at[row.tobytes()] for row in scores if row.tobytes() in probes_at])
    elif built and is_close:
        readings = built.surrogate(scores[rows]).readings if is_expanded else None
        some = some[evenly(len(some), int(max(1000, context.policy.search_seconds / (cost + 1e-9))))]
        size = len(context.posterior.likelihood.observed)
        probes = np.vstack([built.surrogate(some[part]).probes for part in chunks(len(some), size, 1 << 22)])
    return Findings(
        **vars(judged),
        rounds=outcome.rounds,
        labels=survey.peaks.label(judged.chains.flat),
        candidates=survey.candidates,
        doubt="; ".join(survey.doubts),
        failed=survey.failed,
        stored=stored,
        evidence=log_evidence(context, outcome),
        are_stored_rough=not set(stored) <= set(serving),
        unconverged=sum(slots[slot].solved.unconverged for slot in serving),
        rows=rows,
        readings=readings,
        probes=probes,
        parts=parts if is_expanded else [],
        trusts_stand_in=trusts_stand_in,
    )
