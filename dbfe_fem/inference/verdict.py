"""The one function that can say `verified` or `corrected`, for every method. It is pure."""

from dataclasses import dataclass
from typing import Literal

from dbfe_fem.inference.policy import Policy
from dbfe_fem.sampling.convergence import Mixing

type Verdict = Literal["verified", "corrected", "unverified"]

FAILURE_REMEDY = "Shorten time.step, or narrow the priors to where the equation has a solution."


@dataclass(frozen=True)
class Agreement:
    """What simulator runs at some draws would change, if the draws were reweighted to the simulator.

    Attributes:
        runs: The number of runs.
        mean_shift: The most that a reported mean would move, in its std, plus a standard error.
        std_change: The largest share by which a reported std would change, plus a standard error.
        misplaced: The share of the posterior that would move between peaks.
        efficiency: That of the importance weights. It is 1 where the two posteriors agree.
        error: The error of the readings, in units of the noise.
        unreached: The share of the posterior that the search found where the draws do not go.
    """

    runs: int
    mean_shift: float
    std_change: float
    misplaced: float
    efficiency: float
    error: float
    unreached: float = 0.0

    def holds(self, policy: Policy) -> bool:
        """Return whether the runs bear the draws out."""
        return (
            self.mean_shift < policy.largest_shift
            and self.std_change < policy.largest_std_change
            and self.misplaced <= policy.most_misplaced
            and self.unreached <= policy.lost_share
            and self.efficiency >= policy.least_efficiency
            and self.error <= policy.largest_error
        )


@dataclass(frozen=True)
class Imbalance:
    """A peak that has this `weight`, and that holds too different a `share` of the draws."""

    weight: float
    share: float


@dataclass(frozen=True)
class Checks:
    """All that a verdict rests on.

    Attributes:
        sampled: What the draws were made on. If it is the simulator, nothing is left to compare.
        mixing: The chains' worst diagnostics.
        agreement: How the simulator bears out the draws of whatever else was sampled.
        correcting_runs: The simulator runs that then accepted or rejected every draw, if any did.
        failed_in_posterior: The share of the posterior in which runs fail.
        failed_in_prior: The same share of the prior.
        open_ridge: The unknowns of a ridge that was not followed to its ends, in words.
        imbalance: A peak that the chains do not hold at its weight.
    """

    sampled: Literal["expansion", "stand-in", "Gaussian", "simulator"]
    mixing: Mixing
    agreement: Agreement | None = None
    correcting_runs: int = 0
    failed_in_posterior: float = 0.0
    failed_in_prior: float = 0.0
    open_ridge: str = ""
    imbalance: Imbalance | None = None


def judge(checks: Checks, policy: Policy) -> tuple[Verdict, str]:
    """Return the verdict, and its reason. That of an `unverified` result says what to change."""
    if objection := _objection(checks, policy):
        return "unverified", objection
    if (agreement := checks.agreement) is None:
        return "verified", "The draws are the simulator's own."
    if checks.correcting_runs:
        correction = f"so the draws were corrected with {checks.correcting_runs} simulator runs"
        return "corrected", f"{_disagreement(checks, agreement)}, {correction}."
    return "verified", (
        f"{agreement.runs} simulator runs at posterior draws agree with the {checks.sampled} (efficiency "
        f"{agreement.efficiency:.3f}). They would move no mean by over {agreement.mean_shift:.2f} std, and "
        f"no std by over {agreement.std_change:.0%}."
    )


def is_usable(mixing: Mixing, policy: Policy) -> bool:
    """Return whether chains with these diagnostics have converged."""
    return min(mixing.ess, mixing.tail_ess) >= policy.least_ess and mixing.rhat <= policy.largest_rhat


def _objection(checks: Checks, policy: Policy) -> str:
    """Return the first reason why the draws may not be the posterior's, or nothing."""
    agreement, mixing = checks.agreement, checks.mixing
    if checks.failed_in_posterior > policy.lost_share:
        where = f"{checks.failed_in_posterior:.1%} of the posterior, which may be cut short there"
        return f"Runs fail in {where}. {FAILURE_REMEDY}"
    if checks.failed_in_prior > policy.unsearched_share:
        where = f"{checks.failed_in_prior:.0%} of the prior, which is left unsearched"
        return f"Runs fail in {where}. {FAILURE_REMEDY}"
    if checks.open_ridge:
        return (
            "The posterior lies along a ridge too long and thin to follow to its ends. The readings cannot "
            f"tell {checks.open_ridge} apart, so fix or narrow one of them."
        )
    if agreement and not checks.correcting_runs and not agreement.holds(policy):
        found = _disagreement(checks, agreement)
        if checks.sampled == "Gaussian":
            return f"{found}. The posterior is not Gaussian: leave out --method laplace."
        remedy = f"Leave out {', '.join(policy.fixed_keys)}" if policy.fixed_keys else "Narrow the priors"
        return (
            f"{found}, and solver.budget = {policy.budget} simulator runs cannot correct that. {remedy}, or "
            "raise solver.budget."
        )
    if not is_usable(mixing, policy):
        remedy = "Fix unknowns that the readings cannot tell apart, or set sampler.samples higher."
        return (
            f"The chains did not converge (ESS {mixing.ess:.0f}, in the tails {mixing.tail_ess:.0f}, R-hat "
            f"{mixing.rhat:.3f}). {'Raise sampler.samples, or leave it out.' if policy.samples else remedy}"
        )
    if imbalance := checks.imbalance:
        return (
            f"A peak with {imbalance.weight:.1%} of the posterior holds {imbalance.share:.1%} of the draws. "
            "Raise sampler.samples, or narrow the priors to one peak at a time."
        )
    return ""


def _disagreement(checks: Checks, agreement: Agreement) -> str:
    effects = (
        f"could move a mean by {agreement.mean_shift:.2g} std, a std by {agreement.std_change:.0%}, and "
        f"{agreement.misplaced + agreement.unreached:.1%} of the mass (efficiency {agreement.efficiency:.2g})"
    )
    if checks.sampled == "Gaussian":
        return f"{agreement.runs} simulator runs at draws of the Gaussian about the best fit {effects}"
    return f"The {checks.sampled} is off by {agreement.error:.3g} times the noise, which {effects}"
