"""The ends of a calibration: sample, gather the checks, and have them judged."""

from dataclasses import dataclass, replace

import numpy as np

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.errors import log
from dbfe_fem.inference.chains import (
    Sampled,
    evidence_of,
    sample_corrected,
    sample_simulator,
    sample_surrogate,
)
from dbfe_fem.inference.comparison import Comparison, Runs
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.gradient_chains import watch_of
from dbfe_fem.inference.reweighting import agreement_of, checking_runs
from dbfe_fem.inference.schedule import Stage, enter
from dbfe_fem.inference.search.survey import Survey, weigh_peaks
from dbfe_fem.inference.verdict import Agreement, Checks, Imbalance, Verdict, is_usable, judge
from dbfe_fem.sampling.convergence import Chains
from dbfe_fem.sampling.covariance import effective_sample_size
from dbfe_fem.sampling.evidence import Evidence
from dbfe_fem.sampling.importance import resample
from dbfe_fem.surrogate.expansions import Surrogate


@dataclass(frozen=True, eq=False)
class Judged:
    """Chains with their verdict.

    Attributes:
        chains: Their draws, which are normal scores.
        verdict: What `judge` said.
        reason: Why it said so.
        evidence: The logarithm of the marginal likelihood.
        by_simulator: Whether the draws are of the simulator's own posterior.
        efficiency: That of the importance weights in the check against the simulator, if there was one.
        probe_error: The error at the probes of what was sampled, as a share of their std.
    """

    chains: Chains
    verdict: Verdict
    reason: str
    evidence: Evidence
    by_simulator: bool = False
    efficiency: float | None = None
    probe_error: float = 0.0


@dataclass(frozen=True, eq=False)
class Checked:
    """Chains on a surrogate, and how far simulator runs at their draws agree.

    `runs` are those of the `comparison`, and any others that show where the surrogate is off.
    """

    surrogate: Surrogate
    sampled: Sampled
    comparison: Comparison
    agreement: Agreement
    runs: Runs


def sample_and_check(context: Context, survey: Survey, surrogate: Surrogate, spread: float) -> Checked:
    """Sample the surrogate, and check it with simulator runs that have chosen nothing.

    More runs are made where a few leave the matter open.

    Args:
        context: The calibration.
        survey: What the search found.
        surrogate: What is sampled.
        spread: The rms over the mesh of the std of u, or 0 if it is unknown.
    """
    policy = context.policy
    sampled = sample_surrogate(context, survey, surrogate)
    enter(context, Stage.CHECK)
    draws = sampled.chains.flat
    labels = survey.label(draws)

    def gap(scores: Array) -> Array:
        return context.density(surrogate)(scores) - context.joint_approximation().density(scores)

    def checked(runs: Runs) -> Checked:
        comparison = Comparison(context.posterior, runs, surrogate, spread)
        both = labels, survey.label(runs.scores)
        agreement = agreement_of(
            context, draws, both, runs, comparison.log_ratios(), comparison.reading_error
        )
        return Checked(surrogate, sampled, comparison, agreement, runs)

    count = context.run_count(policy.checking_runs)
    guess = gap if surrogate.expansions else None
    runs = checking_runs(context, draws, labels, count, guess)
    found = checked(runs)
    if runs.failed or policy.open_efficiency < found.agreement.efficiency < policy.wanted_efficiency:
        more = checking_runs(context, draws, labels, 3 * count, guess)
        found = checked(runs.joined(more))
    log.info("Checked against the simulator: efficiency %.3f", found.agreement.efficiency)
    return _with_missed_mass(context, survey, found) if found.agreement.holds(policy) else found


def _with_missed_mass(context: Context, survey: Survey, checked: Checked) -> Checked:
    """Add runs at the survey's draws that have lost most of their weight, if the surrogate is to blame.

    An error that takes mass away, as at the end of a ridge, hides from the surrogate's own draws.
    """
    policy = context.policy
    lost = np.maximum(survey.pool.weights - policy.lost_factor * checked.sampled.weights, 0)
    if lost.sum() <= policy.lost_share or not checked.surrogate.expansions:
        return checked
    scores = context.lifted(survey.pool.points[resample(lost, policy.assessing_runs, context.rng)])
    runs = Runs.of(scores, context.simulate(scores))
    if runs.failed == len(scores):
        return checked
    if Comparison(context.posterior, runs, checked.surrogate).reading_error <= policy.search_error:
        return checked
    log.info("The expansion is off where its draws do not go, and the search's do")
    agreement = replace(checked.agreement, unreached=float(lost.sum()))
    return replace(checked, agreement=agreement, runs=checked.runs.joined(runs))


def conclude(context: Context, survey: Survey, checked: Checked) -> Judged | None:
    """Return the verdict on a surrogate's draws, or None if a better surrogate is needed."""
    policy = context.policy
    # Many failures are an objection of their own, which no other round would remove.
    if checked.agreement.holds(policy) or _failed_share(checked.comparison.runs) > policy.lost_share:
        return _judged(context, survey, checked.sampled, checked)
    return None


def correct(context: Context, survey: Survey, checked: Checked) -> Judged:
    """Have the simulator accept or reject the surrogate's draws, if `solver.budget` can pay for that."""
    policy, comparison = context.policy, checked.comparison
    if policy.budget >= policy.least_budget:
        log.info("Correcting with the simulator, in at most %d runs", policy.budget)
        # A guide that is far off would hide peaks, unless it owns up to its error.
        is_far = comparison.reading_error > 2 * policy.largest_error
        guide = context.density(checked.surrogate)
        if is_far:
            guide = context.posterior.density(checked.surrogate, comparison.extra_variance())
        corrected = sample_corrected(context, survey, guide, checked.sampled, is_far=is_far)
        if is_usable(watch_of(context).mixing(corrected.chains.draws), policy):
            return _judged(context, survey, corrected, checked)
    return _judged(context, survey, checked.sampled, checked)


def conclude_directly(context: Context, survey: Survey) -> Judged:
    """Return the verdict on chains that run on the simulator itself, which is the paper's baseline."""
    log.info("Sampling with the simulator")
    return _judged(context, survey, sample_simulator(context, survey), None)


def _judged(context: Context, survey: Survey, sampled: Sampled, checked: Checked | None) -> Judged:
    """Judge some chains. They are the simulator's own, unless they are the ones that were `checked`."""
    policy, chains = context.policy, sampled.chains
    mixing = watch_of(context).mixing(chains.draws)
    by_simulator = checked is None or sampled is not checked.sampled
    # Hamiltonian chains that converge have been to the ends of a ridge themselves.
    is_followed = bool(sampled.by_gradients) and not context.anchors and is_usable(mixing, policy)
    checks = Checks(
        "simulator",
        mixing,
        failed_in_posterior=survey.pool.lost,
        failed_in_prior=survey.failed,
        open_ridge="" if survey.pool.is_whole or is_followed else ridge_names(context, survey),
    )
    if checked:
        checks = replace(
            checks,
            sampled="expansion" if checked.surrogate.expansions else "stand-in",
            agreement=checked.agreement,
            correcting_runs=chains.evaluations if by_simulator else 0,
            failed_in_posterior=max(survey.pool.lost, _failed_share(checked.comparison.runs)),
        )
    if judge(checks, policy)[0] != "unverified":
        error = survey.error if by_simulator else 0.0
        checks = replace(checks, imbalance=find_imbalance(context, survey, chains, sampled.weights, error))
    evidence = evidence_of(context, survey, sampled)
    judged = Judged(chains, *judge(checks, policy), evidence, by_simulator)
    if checked is None:
        return judged
    judged = replace(judged, efficiency=checked.agreement.efficiency)
    if by_simulator:
        return judged
    comparison = checked.comparison
    return replace(
        judged, evidence=evidence + comparison.evidence_change(), probe_error=comparison.probe_error
    )


def _failed_share(runs: Runs) -> float:
    """Return the share of the posterior in which these runs fail, less its standard error."""
    failing = runs.weights[np.isnan(runs.responses.readings).any(axis=1)] / runs.weights.sum()
    return float(failing.sum() - np.linalg.norm(failing))


def ridge_names(context: Context, survey: Survey) -> str:
    """Name the unknowns that move along a ridge, which have the largest variance inflation factors.

    The factors are taken within each component of the mixture, since a ridge may be curved.
    """
    mixture = survey.pool.mixture
    variances = np.sum(mixture.factors**2, axis=2)
    precisions = np.sum(np.linalg.inv(mixture.factors) ** 2, axis=1)
    inflations = mixture.weights @ np.log(variances * precisions)
    if context.anchors:
        inflations = inflations @ context.anchors.split.axes**2
    by_name = {name: inflations[columns].sum() for name, columns in context.posterior.columns.items()}
    largest = max(by_name.values())
    *others, last = (f"'{name}'" for name, own in by_name.items() if own >= largest / 2)
    return f"{', '.join(others)} and {last}" if others else f"the values of {last}"


def find_imbalance(
    context: Context, survey: Survey, chains: Chains, weights: Array, error: float
) -> Imbalance | None:
    """Return a peak whose share of the draws is not its weight, if there is one.

    Args:
        context: The calibration.
        survey: What the search found.
        chains: The draws.
        weights: Those of the survey's draws.
        error: The error of the density that gave those weights, in units of the noise.
    """
    if not _imbalance(context, survey, chains, (survey.pool.points, weights), error):
        return None
    # The fault may be the weighing's, so it is done again with more care, and told where the chains went.
    visited = context.scope.searched(chains.flat[evenly(len(chains.flat), context.policy.weighing_size)])
    pool = weigh_peaks(context, survey.peaks.mixture, visited, effort=5)
    return _imbalance(context, survey, chains, (pool.points, pool.weights), survey.error)


def _imbalance(
    context: Context, survey: Survey, chains: Chains, weighted: tuple[Array, Array], error: float
) -> Imbalance | None:
    """Return the peak whose share of the draws neither chance nor the `error` explains, if there is one."""
    policy, (points, weights) = context.policy, weighted
    held = np.bincount(survey.label(chains.flat), minlength=len(survey.peaks.weights)) / len(chains.flat)
    expected = np.bincount(survey.peaks.label(points), weights, len(held))
    variance = np.maximum(np.abs(expected * (1 - expected)), held * (1 - held))
    chance = np.sqrt(variance * (1 / chains.ess.min() + 1 / effective_sample_size(weights)))
    # Laplace's weights are only a guess where the latent unknowns are not linear.
    log_factor = min(2 * error, 1) if survey.is_exhaustive else 1
    excess = np.abs(held - expected) - policy.weight_sigmas * chance - np.expm1(log_factor) * variance
    worst = int(excess.argmax())
    if excess[worst] <= policy.checked_weight:
        return None
    return Imbalance(float(expected[worst]), float(held[worst]))
