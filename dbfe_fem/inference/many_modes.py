"""The calibration of many unknowns, of which the readings inform a few directions.

Gauss-Newton finds those directions. Hamiltonian chains then sample all unknowns on an anchored stand-in,
which is made sharper until fresh simulator runs bear it out.
"""

from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.errors import log
from dbfe_fem.inference.anchored import Anchored
from dbfe_fem.inference.comparison import Runs
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.latent.gauss_newton import Fit, best_fits, prior_starts, with_fitted_steps
from dbfe_fem.inference.loop import Ending
from dbfe_fem.inference.objections import chain_objection
from dbfe_fem.inference.stages import Built
from dbfe_fem.inference.state import Round
from dbfe_fem.inference.training import fit_rough_steps
from dbfe_fem.inference.verdicts import Judged, simulator_density
from dbfe_fem.progress import stage
from dbfe_fem.sampling.convergence import LEAST_ESS, Chains
from dbfe_fem.sampling.density import LogDensity
from dbfe_fem.sampling.evidence import Evidence, bridge_between
from dbfe_fem.sampling.hamiltonian import BURN_IN, Hamiltonian, sample_about
from dbfe_fem.sampling.importance import NEGLIGIBLE
from dbfe_fem.sampling.informed import Informed
from dbfe_fem.surrogate.expansions import Surrogate

_TRAINING_DRAWS = 512
SEVERAL_PEAKS = (
    "Separate sets of values fit the readings, and with so many unknowns only the best was sampled. Narrow "
    "the priors to one at a time, or use fewer unknowns."
)


class Searched(NamedTuple):
    """The `fits` that matter, the best first, of so many `candidates`. Runs `failed` at that share of the
    starts.
    """

    fits: list[Fit]
    candidates: int
    failed: float


def search_many(context: Context) -> Searched:
    stage("Climbing to the best fits", 0.3)
    with context.stopwatch.phase("search"):
        fit_rough_steps(context)
        fits, failed = best_fits(context, prior_starts(context))
        rivals = [fit for fit in fits[1:] if fit.log_mass > fits[0].log_mass + np.log(NEGLIGIBLE)]
        return Searched([with_fitted_steps(context, fits[0]), *rivals], len(fits), failed)


def ended(context: Context, judged: Judged, evidence: Evidence, searched: Searched) -> Ending:
    fits, candidates, failed = searched
    if len(fits) > 1:
        judged = replace(judged, verdict="unverified", reason=SEVERAL_PEAKS)
    doubt = f"climbs from a few starts ended at {candidates} different fits" * (candidates > 1)
    labels = np.zeros(len(judged.chains.flat), dtype=int)
    return Ending(
        judged, (), None, labels, candidates, doubt, failed, evidence, context.stand_in, fits[0].gaussian
    )


def calibrate_many(context: Context, *, is_direct: bool = False) -> Ending | None:
    """None if there are several peaks, and few enough unknowns to search the whole prior for them."""
    searched = search_many(context)
    policy, posterior, fits = context.policy, context.posterior, searched.fits
    if len(fits) > 1:
        if (
            posterior.dimension <= policy.most_searched
            and len(posterior.inner.parameters) <= policy.most_expanded
        ):
            return None
        # No length of the chains could earn a verdict.
        context = replace(context, policy=replace(policy, samples=policy.samples or LEAST_ESS))
    rounds: list[Round] = []
    stand_in, judged, evidence = _rounds(context, fits[0], rounds, is_direct=is_direct)
    context = context.using(stand_in.base)
    built = None if stand_in.is_flat else Built((), (), Surrogate([], stand_in.base))
    return replace(ended(context, judged, evidence, searched), rounds=tuple(rounds), built=built)


def _rounds(
    context: Context, fit: Fit, rounds: list[Round], *, is_direct: bool
) -> tuple[Anchored, Judged, Evidence]:
    """The first stand-in that is good enough steers, and the sharpest decides."""
    policy, gaussian, guide = context.policy, fit.gaussian, None
    runs = run_at(context, gaussian.draw(context.run_count(policy.checking_runs), context.rng))
    for level in count():
        stage("Making a stand-in", 0.6, is_counted=True)
        is_last, judged = False, None
        if level:
            training = np.vstack([gaussian.centre, gaussian.draw(_TRAINING_DRAWS, context.rng)])
            context = context.using(
                context.forward.fit_traceable(context.inner(training), level, context.stand_in)
            )
            is_last = context.stand_in.is_sharpest
        stand_in = Anchored(context, fit.linearisation, runs, is_flat=not level)
        guide = guide if guide and guide.error <= policy.steering_error else stand_in
        is_dear = not stand_in.is_flat and stand_in.base.cost() > policy.dear_move
        enough = policy.dear_error if is_dear else policy.slack * policy.target
        if is_last or stand_in.error <= (policy.steering_error if is_direct else enough):
            sampler = _burnt_in(context, guide, gaussian)
            if guide is not stand_in and not is_direct:
                with context.stopwatch.phase("sampling"):
                    sampler.judge_by(stand_in.density)
            if not is_direct and stand_in.error <= policy.largest_error:
                judged, evidence, runs = _by_stand_in(context, sampler, stand_in, is_last=is_last or is_dear)
            if not judged and (is_last or is_direct):
                judged, evidence = _by_simulator(context, sampler, stand_in, is_direct=is_direct)
        reason = "the chains are run" if judged else "the stand-in is made sharper"
        rounds.append(Round(0, 0, 0, stand_in.error, reason))
        log.info("Round %d: error %.3g of the noise: %s", len(rounds), stand_in.error, reason)
        if judged:
            break
    assert judged
    return stand_in, judged, evidence


def run_at(context: Context, scores: Array) -> Runs:
    return Runs(scores, context.simulate(scores))


def _burnt_in(context: Context, guide: Anchored, gaussian: Informed) -> Hamiltonian:
    stage("Sampling", 0.85, is_counted=True)
    with context.stopwatch.phase("sampling"):
        sampler = Hamiltonian(guide.guiding_density, guide.gradient, gaussian, context.rng)
        sampler.burn_in(BURN_IN if context.policy.burn_in is None else context.policy.burn_in)
    return sampler


def _by_stand_in(
    context: Context, sampler: Hamiltonian, stand_in: Anchored, *, is_last: bool
) -> tuple[Judged | None, Evidence, Runs]:
    """No verdict if the simulator does not bear the draws out."""
    policy, cost = context.policy, 0.0 if stand_in.is_flat else stand_in.base.cost()
    chains = _sample(context, sampler, np.inf, cost)
    stage("Checking against the simulator", 0.93, is_counted=True)
    size = min(len(chains.flat), context.run_count(policy.checking_runs * (3 if is_last else 2)))
    check = stand_in.compared(run_at(context, context.rng.choice(chains.flat, size, replace=False)))
    efficiency = check.efficiency()
    log.info("Checked against the simulator: efficiency %.3f", efficiency)
    objection = chain_objection(policy, chains, check.runs.failed / size)
    needed = policy.least_efficiency if is_last else policy.wanted_efficiency
    if not objection and (efficiency < needed or check.reading_error > policy.largest_error):
        return None, Evidence(), check.runs
    agreed = (
        f"{size} simulator runs at posterior draws agree with the stand-in (efficiency {efficiency:.3f})."
    )
    judged = Judged(
        chains,
        "unverified" if objection else "verified",
        objection or agreed,
        False,
        efficiency,
        check.probe_error,
    )
    evidence = _evidence(context, stand_in.density, chains, sampler.gaussian, cost)
    return judged, evidence + check.evidence_change(), check.runs


def _by_simulator(
    context: Context, sampler: Hamiltonian, stand_in: Anchored, *, is_direct: bool
) -> tuple[Judged, Evidence]:
    """The simulator decides each move, if the budget could pay for that."""
    policy, costs = context.policy, context.forward.costs()
    budget, found = (
        np.inf if is_direct else policy.budget,
        f"The stand-in is off by {stand_in.error:.3g} times the noise",
    )
    is_paid = budget >= policy.least_budget
    with simulator_density(context, policy.budget) as exact:
        density = exact if is_paid else stand_in.density
        sampler.judge_by(density)
        chains = _sample(
            context,
            sampler,
            max(budget, policy.least_budget),
            costs.simulator if is_direct else np.inf,
        )
        evidence = _evidence(context, density, chains, sampler.gaussian, costs.simulator)
    objection = chain_objection(policy, chains, 0.0)
    if is_direct:
        reason = objection or "The draws are the simulator's own."
        return Judged(chains, "unverified" if objection else "verified", reason, True), evidence
    if is_paid and not objection:
        reason = f"{found}, so the draws were corrected with {chains.evaluations} simulator runs."
        return Judged(chains, "corrected", reason, True), evidence
    reason = (
        f"{found}, and solver.budget = {policy.budget} simulator runs cannot correct that. Narrow the "
        "priors, or raise solver.budget."
    )
    return Judged(chains, "unverified", reason, is_paid, probe_error=np.inf), evidence


def _sample(context: Context, sampler: Hamiltonian, runs: float, cost: float) -> Chains:
    """With at most so many `runs` of the density that decides, each at that `cost`."""
    policy, costs = context.policy, context.forward.costs()
    scalars = np.array([span.start for span in context.posterior.columns.values()])
    seconds = policy.steering_seconds + policy.budget * costs.lone_run
    gradients = min(policy.steering_evaluations, seconds / context.stand_in.cost() if cost else np.inf)
    with context.stopwatch.phase("sampling"):
        chains = sample_about(
            sampler,
            scalars,
            samples=policy.samples,
            budget=(runs, gradients),
            is_dear=cost > policy.dear_move,
        )
    log.info(
        "%d gradients, in steps of %.2g; %.2f accepted", sampler.gradients, sampler.step, chains.acceptance
    )
    return chains


def _evidence(
    context: Context, density: LogDensity, chains: Chains, gaussian: Informed, cost: float
) -> Evidence:
    size = np.clip(context.policy.search_seconds / (cost + 1e-12), *context.policy.evidence_draws)
    draws = chains.flat[evenly(len(chains.flat), int(size))]
    with context.stopwatch.phase("sampling"):
        ratios = (
            density(x) - gaussian.log_density(x) for x in (draws, gaussian.draw(len(draws), context.rng))
        )
        return bridge_between(*ratios, ess=chains.ess.min())
