"""Chains after a search of the whole prior, and what may be said of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import log
from dbfe_fem.inference.comparison import Comparison, Runs
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.objections import find_objection, peak_shares
from dbfe_fem.inference.schedule import USUAL_DIRECT_RUNS, Stage, enter
from dbfe_fem.inference.search.survey import Survey
from dbfe_fem.progress import counted
from dbfe_fem.sampling.convergence import WANTED_ESS, Chains
from dbfe_fem.sampling.delayed import delayed_acceptance
from dbfe_fem.sampling.density import LogDensity
from dbfe_fem.sampling.evidence import Evidence
from dbfe_fem.sampling.importance import normalised, resample
from dbfe_fem.sampling.metropolis import sample
from dbfe_fem.sampling.mixture import Mixture, blend
from dbfe_fem.sampling.tempering import temper
from dbfe_fem.surrogate.expansions import Responses, Surrogate

type Verdict = Literal["verified", "corrected", "unverified"]

_STARTING_DRAWS = 1000
_CHAINS = 6, 32
"""The fewest, which reach R-hat with the wanted ESS; and the most, where draws are cheap."""
_MOVES_A_CHAIN = 250
"""About what R-hat needs, however many chains there are."""
_CANDIDATES_A_RUN = 10
_POOR_OVERLAP = 0.25
_LOST = 2.0
"""A draw has lost most of its weight if that has fallen by this factor."""


@dataclass(frozen=True, eq=False)
class Judged:
    """`chains` hold normal scores. With `by_simulator`, they are the simulator's own posterior."""

    chains: Chains
    verdict: Verdict
    reason: str
    by_simulator: bool = False
    efficiency: float | None = None
    probe_error: float = 0.0
    evidence_change: Evidence = field(default_factory=Evidence)
    """What the simulator adds to the log evidence of the density that the chains ran on."""


def conclude(
    context: Context, survey: Survey, surrogate: Surrogate, spread: float, *, is_last: bool
) -> tuple[Judged | None, Comparison]:
    """Sample the surrogate, and check it with runs that have chosen nothing. None if it fails."""
    policy = context.policy
    chains, weights = _sample_surrogate(context, survey, surrogate)
    count = context.run_count(policy.checking_runs * (3 if is_last else 1))
    comparison = _check(context, survey, surrogate, spread, chains, count)
    efficiency, runs = comparison.efficiency(), comparison.runs
    log.info("Checked against the simulator: efficiency %.3f", efficiency)
    needed = policy.least_efficiency if is_last else policy.wanted_efficiency
    misplaced = comparison.misplaced(survey.peaks.label(runs.scores), peak_shares(survey, chains))
    is_off = misplaced > policy.misplaced[is_last] or comparison.reading_error > policy.largest_error
    failed = runs.failed / len(runs.scores)
    # Many failures are an objection of their own, which no other round would remove.
    if failed <= policy.lost_share and (efficiency < needed or is_off):
        return None, comparison
    if missed := _missed(context, survey, surrogate, weights):
        log.info("The expansion is off where its draws do not go, and the search's do")
        return None, Comparison(context.posterior, runs.joined(missed), surrogate, spread)
    what = "the expansion" if surrogate.expansions else "the stand-in"
    agreed = (
        f"{len(runs.scores)} simulator runs at posterior draws agree with {what} "
        f"(efficiency {efficiency:.3f})."
    )
    objection = find_objection(context, survey, chains, weights, 0.0, failed)
    verdict: Verdict = "unverified" if objection else "verified"
    return Judged(
        chains,
        verdict,
        objection or agreed,
        False,
        efficiency,
        comparison.probe_error,
        comparison.evidence_change(),
    ), comparison


def _missed(context: Context, survey: Survey, surrogate: Surrogate, weights: Array) -> Runs | None:
    """Runs at the survey's draws that have lost most of their weight, if the surrogate is to blame there.

    An error that takes mass away, as at the end of a ridge, hides from the surrogate's own draws.
    """
    policy, lost = context.policy, np.maximum(survey.pool.weights - _LOST * weights, 0)
    if lost.sum() <= policy.lost_share or not surrogate.expansions:
        return None
    scores = survey.pool.points[resample(lost, policy.assessing_runs, context.rng)]
    runs = Runs(scores, context.simulate(scores))
    if runs.failed == len(scores):
        return None
    return (
        runs if Comparison(context.posterior, runs, surrogate).reading_error > policy.search_error else None
    )


def correct(context: Context, survey: Survey, surrogate: Surrogate, spread: float) -> Judged:
    """Delayed acceptance: the surrogate proposes, and the simulator decides."""
    policy, posterior = context.policy, context.posterior
    chains = _sample_surrogate(context, survey, surrogate)[0]
    comparison = _check(context, survey, surrogate, spread, chains, policy.checking_runs)
    efficiency, error = comparison.efficiency(), comparison.reading_error
    what = "expansion" if surrogate.expansions else "stand-in"
    found = f"The {what} is off by {error:.3g} times the noise (efficiency {efficiency:.2g})"
    if policy.budget >= policy.least_budget:
        log.info("Correcting with the simulator, in at most %d runs", policy.budget)
        enter(context, Stage.CORRECT)
        # A guide that is far off would hide peaks, unless it owns up to its error.
        is_far = error > 2 * policy.largest_error
        guide = (
            posterior.density(surrogate, comparison.extra_variance())
            if is_far
            else context.density(surrogate)
        )
        with context.stopwatch.phase("sampling"), simulator_density(context, policy.budget) as exact:
            start = _tempered(context, survey, guide) if is_far else chains.flat
            corrected = delayed_acceptance(guide, exact, start, context.rng, budget=policy.budget)
        if corrected.converged:
            objection = find_objection(context, survey, corrected, survey.pool.weights, survey.error)
            reason = f"{found}, so the draws were corrected with {corrected.evaluations} simulator runs."
            return Judged(
                corrected, "unverified" if objection else "corrected", objection or reason, True, efficiency
            )
    remedy = f"Leave out {', '.join(policy.fixed_keys)}" if policy.fixed_keys else "Narrow the priors"
    reason = (
        f"{found}, and solver.budget = {policy.budget} simulator runs cannot correct that. "
        f"{remedy}, or raise solver.budget."
    )
    return Judged(
        chains, "unverified", reason, False, efficiency, comparison.probe_error, comparison.evidence_change()
    )


def sample_simulator(context: Context, survey: Survey) -> Judged:
    """The baseline: Metropolis-Hastings on the simulator itself."""
    log.info("Sampling with the simulator")
    enter(context, Stage.SAMPLE_SIMULATOR)
    weights = survey.pool.weights
    with simulator_density(context, context.policy.samples or USUAL_DIRECT_RUNS) as density:
        chains = _sample(context, survey, density, weights, context.forward.costs().simulator)
    objection = find_objection(context, survey, chains, weights, survey.error)
    return Judged(
        chains,
        "unverified" if objection else "verified",
        objection or "The draws are the simulator's own.",
        True,
    )


@contextmanager
def simulator_density(context: Context, expected: int) -> Iterator[LogDensity]:
    with counted("runs", expected) as advance:

        def simulate(scores: Array) -> Responses:
            advance(len(scores))
            return context.simulate(scores)

        yield context.posterior.density(simulate)


def _sample(
    context: Context, survey: Survey, density: LogDensity, weights: Array | None, cost: float
) -> Chains:
    """From the survey's draws, if they have `weights` under this density. Each point has that `cost`."""
    policy, rng, lone_run = context.policy, context.rng, context.forward.costs().lone_run
    affordable = policy.search_seconds / (cost + 1e-12)
    has_several = survey.peaks.count(policy.checked_weight) > 1
    with context.stopwatch.phase("sampling"):
        return sample(
            density,
            _tempered(context, survey, density)
            if weights is None
            else survey.pool.points[resample(weights, _STARTING_DRAWS, rng)],
            rng,
            mixture=None if weights is None else survey.peaks.mixture,
            samples=policy.samples,
            burn_in=policy.burn_in,
            chains=int(np.clip(affordable / _MOVES_A_CHAIN, *_CHAINS)),
            budget=max(
                policy.persistence * affordable,
                policy.chain_evaluations * 3,
                policy.budget * lone_run / (cost + 1e-12),
            ),
            ess=int(np.clip(affordable, WANTED_ESS, policy.several_peaks_ess if has_several else WANTED_ESS)),
        )


def _tempered(context: Context, survey: Survey, density: LogDensity) -> Array:
    """Draws of a density that may lie far from the survey's."""
    dimension = context.posterior.dimension
    start = blend([0.5, 0.5], [survey.peaks.mixture.flattened().widened(2), Mixture.standard(dimension)])
    return temper(density, start, context.rng, max(_STARTING_DRAWS, 20 * dimension))


def _sample_surrogate(context: Context, survey: Survey, surrogate: Surrogate) -> tuple[Chains, Array]:
    """The chains, and the weights of the survey's draws under the surrogate."""
    enter(context, Stage.SAMPLE if surrogate.expansions else Stage.SAMPLE_STAND_IN)
    pool, density = survey.pool, context.density(surrogate)
    which = surrogate.locate(context.inner(pool.points))[0]
    # Where the stand-in serves, the survey has its density already, to within the search's error.
    heights = np.where((which < 0) & context.policy.focus, pool.log_target, -np.inf)
    served = (which >= 0) & (pool.weights > 1e-9)
    heights[served] = np.nan_to_num(density(pool.points[served]), nan=-np.inf, neginf=-np.inf)
    weights = normalised(heights - pool.log_proposal) if np.isfinite(heights).any() else pool.weights
    is_near = np.minimum(weights, pool.weights).sum() > _POOR_OVERLAP and np.isfinite(heights).any()
    cost = float(pool.weights @ (which < 0)) * context.stand_in.cost()
    return _sample(context, survey, density, weights if is_near else None, cost), weights


def _check(
    context: Context,
    survey: Survey,
    surrogate: Surrogate,
    spread: float,
    chains: Chains,
    count: int,
) -> Comparison:
    """Every peak gets runs. Within it they are spread over how far the surrogate is from the stand-in, so
    that a few of them cannot miss a part where a polynomial goes wild.
    """
    enter(context, Stage.CHECK)
    draws, rng, rows = chains.flat, context.rng, []
    labels = survey.peaks.label(draws)
    for peak in np.flatnonzero(np.bincount(labels) >= context.policy.checked_weight * len(draws)):
        own = np.flatnonzero(labels == peak)
        size = min(len(own), max(3, round(count * len(own) / len(draws))))
        own = rng.choice(
            own,
            min(len(own), max(size, _CANDIDATES_A_RUN * size * context.policy.checking_runs // count)),
            replace=False,
        )
        with np.errstate(invalid="ignore"):
            gaps = context.density(surrogate)(draws[own]) - context.approximation().density(draws[own])
        rows.append(own[np.argsort(gaps)][resample(np.ones(len(own)), size, rng)])
    scores = draws[np.concatenate(rows)]
    return Comparison(context.posterior, Runs(scores, context.simulate(scores)), surrogate, spread)
