"""Decides what the next round of focusing solves: on which laws, with which bases, how precisely."""

from collections.abc import Sequence

import numpy as np

from dbfe_fem.inference.focusing import Focusing
from dbfe_fem.inference.state import Plan, State
from dbfe_fem.inference.verification import Comparison
from dbfe_fem.stochastic.adaptivity import enriched
from dbfe_fem.stochastic.basis import ChaosBasis
from dbfe_fem.stochastic.unknowns import InputLaw
from dbfe_fem.surrogate.atlas import Atlas, Patch, fit_laws

MOST_ROUNDS = 14
_CORRECTING_RUNS = 3000
"""About what it takes to correct a nearly right expansion. No round is worth more."""


def plan_next(focusing: Focusing, state: State, comparison: Comparison) -> bool:
    """Renew `state.plans`. False if another round would be no better, or dearer than a correction."""
    assert state.draws is not None
    atlas, settings = comparison.atlas, focusing.settings
    at_edge = focusing.is_at_edge(atlas, state.draws)
    laws: Sequence[InputLaw] = [patch.law for patch in atlas.patches]
    if settings.focus and len(focusing.posterior.inner):
        state.widening *= 1.25 if at_edge and state.settled_rounds else 1.0
        draws, split = state.draws[:, : len(focusing.posterior.inner)], state.settled_rounds >= 2
        fitted = fit_laws(
            focusing.posterior.inner, draws, atlas, focusing.rng, widening=state.widening, split=split
        )
        laws = focusing.forward.share(fitted) + focusing.leads
    formers = [_nearest(law, atlas) for law in laws]
    state.plans = [
        _plan(focusing, c, former, comparison, state) for c, former in zip(laws, formers, strict=True)
    ]
    settled = not any(_has_moved(law, former.law) for law, former in zip(laws, formers, strict=True))
    state.settled_rounds += settled
    errors = [done.error for done in state.rounds]
    is_fixed = settings.order is not None and settings.rank is not None
    is_stuck = len(errors) > 3 and min(errors[-2:]) > 0.8 * min(errors[:-2]) and state.settled_rounds > 3
    if settled and (is_stuck or (is_fixed and (not settings.focus or state.settled_rounds > 1))):
        return False
    cost = sum(
        2 * former.cost * len(plan.basis) / len(former.basis)
        for plan, former in zip(state.plans, formers, strict=True)
    )
    is_dear = min(cost, settings.budget) > _CORRECTING_RUNS and not state.handed_over_after
    if settled and is_dear and not at_edge and errors[-1] < 1:
        state.handed_over_after = len(errors)
        return False
    return len(errors) < MOST_ROUNDS


def _nearest(law: InputLaw, atlas: Atlas) -> Patch:
    return atlas.patches[0 if law.centre is None else int(atlas.locate(law.centre[None])[0][0])]


def _plan(focusing: Focusing, law: InputLaw, former: Patch, comparison: Comparison, state: State) -> Plan:
    if _has_moved(law, former.law):
        tolerance = float(np.clip(0.3 * state.target / (comparison.sharpness() + 1e-9), 2e-4, 1e-2))
        return Plan(law, focusing.first_basis(law, is_focused=True), tolerance)
    basis, error = ChaosBasis(law.germs, former.basis.indices), comparison.error(former)
    if error <= 0.7 * state.target:
        return Plan(law, basis, former.tolerance)
    tolerance = max(1e-6, former.tolerance * np.clip(0.5 * state.target / error, 0.1, 0.7))
    spectrum = focusing.spectrum(former, comparison)
    missing = spectrum.missing()
    if missing > 0.7 * error and focusing.settings.order is None:
        # The terms left out explain the error, so the rank need not rise as much.
        tolerance = max(tolerance, 0.7 * former.tolerance)
    if focusing.settings.order is None:
        most = min(focusing.settings.max_terms, 4 * len(basis))
        goal = min(0.6 * state.target, 0.6 * state.target / error * missing)
        grown = spectrum.basis_for(max(goal, 0.1 * state.target), most)
        is_new = not grown.is_within(basis)
        basis = ChaosBasis(law.germs, grown.indices) if is_new else enriched(basis, min(most, 2 * len(basis)))
    return Plan(law, basis, tolerance)


def _has_moved(law: InputLaw, former: InputLaw) -> bool:
    """Whether a law is much narrower than the former one in some direction, or off its centre."""
    if law.factor is None or law.centre is None or not len(law.centre):
        return False
    relative = np.linalg.solve(former.gaussian[1], law.factor)
    shift = former.standardise(law.centre[None])
    return bool(np.linalg.svd(relative, compute_uv=False).min() < 0.4 or np.abs(shift).max() > 3)
