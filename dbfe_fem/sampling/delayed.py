"""Delayed-acceptance MCMC (Christen and Fox, 2005): a surrogate proposes, and the exact density decides.

A proposal x' is the end of a reversible subchain from x on the surrogate, as in the surrogate transition
method (Liu, 2001). It is accepted with probability

    min(1, exact(x') surrogate(x) / (exact(x) surrogate(x'))),

so the chains sample the exact density however wrong the surrogate is.
"""

from collections.abc import Callable
from math import ceil

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.sampling.convergence import LEAST_ESS, WANTED_ESS, Chains, Watch, diagnose
from dbfe_fem.sampling.density import Counted, LogDensity
from dbfe_fem.sampling.metropolis import CYCLE, Sampler, place_walkers
from dbfe_fem.sampling.mixture import blend, fit_mixture
from dbfe_fem.sampling.moves import Proposal, Walkers, accept, jump, step
from dbfe_fem.sampling.tempering import temper

_CHAINS = 4
"""The number of chains: enough for R-hat, and few, since each pays for its burn-in in exact evaluations."""
_DIRECT_SHARE = 0.1
"""The share of moves that bypass the surrogate, and so can find mass where it has none."""
_BURN_IN = 15
"""The number of states dropped from each chain. It is small because the chains start at surrogate draws."""
_ACCEPTABLE_ERROR = 0.3
"""A surrogate needs no correction if the std of log(exact / surrogate) is below this: few moves then fail."""


def delayed_acceptance(
    cheap: LogDensity, exact: LogDensity, start: Array, rng: np.random.Generator, *, budget: int
) -> Chains:
    """Sample an expensive density by delayed acceptance.

    It stops at ESS >= 1000 and R-hat <= 1.01, or once the budget is spent or clearly too small for ESS 400.

    Args:
        cheap: The surrogate log density.
        exact: The log density to sample.
        start: Draws (count, d) of `cheap`.
        rng: The source of all random numbers.
        budget: The most points at which `exact` may be evaluated.

    Returns:
        The chains after burn-in. Their `evaluations` are those of the exact density alone.
    """
    target = Counted(exact)
    surrogate, start = _corrected_surrogate(Counted(cheap), target, start, budget, rng)
    subchain = Sampler(surrogate, place_walkers(surrogate, start, _CHAINS, rng), fit_mixture(start, rng), rng)
    subchain.run(4 * CYCLE, adapt=True)
    direct_proposal = Proposal(subchain.first_mixture.widened(1 + 1.5 / np.sqrt(start.shape[1])))
    points = subchain.walkers.points.copy()
    states = [points.copy()]
    accepted = [np.zeros(_CHAINS, dtype=bool)]
    if budget >= _CHAINS:
        walkers = Walkers(points, target(points))
        next_check = _BURN_IN + 100
        while target.evaluations + _CHAINS <= budget and len(states) < budget:
            accepted.append(_transition(target, walkers, subchain, direct_proposal, rng))
            states.append(walkers.points.copy())
            if len(states) == next_check:
                mixing = Watch().mixing(np.stack(states[_BURN_IN:], axis=1))
                rate = float(np.mean(accepted[_BURN_IN:]))
                growth = mixing.shortfall()
                # Even independent proposals yield no more than rate / (2 - rate) effective draws each.
                if growth <= 1 or budget * rate / (2 - rate) < 0.8 * LEAST_ESS:
                    break
                next_check = ceil(
                    next_check * np.clip(min(growth, WANTED_ESS / max(mixing.ess, 1)), 1.1, 1.6)
                )
    burn_in = min(_BURN_IN, len(states) // 2)
    draws = np.stack(states[burn_in:], axis=1)
    ess, rhat = diagnose(draws)
    return Chains(
        draws,
        ess,
        rhat,
        float(np.mean(accepted[burn_in:])),
        target.evaluations,
    )


def _transition(
    exact: Counted, walkers: Walkers, subchain: Sampler, direct_proposal: Proposal, rng: np.random.Generator
) -> Array:
    """Advance every chain by one step, for one batch of the exact density, and return which ones moved."""
    surrogate = subchain.target
    ladder = subchain.ladder
    log_surrogate = surrogate(walkers.points)
    ends = Walkers(walkers.points.copy(), log_surrogate.copy())
    # The sequence of kernels is a palindrome, which makes it reversible, as the acceptance ratio assumes.
    local_steps = 0 if ladder.rates[0] > 0.4 else 2
    for _ in range(local_steps):
        step(surrogate, ends, subchain.proposal, ladder.choose(_CHAINS, rng, jumps=0), rng)
    jump(surrogate, ends, subchain.proposal, min(100, ceil(6 / ladder.rates[0])), rng)
    for _ in range(local_steps):
        step(surrogate, ends, subchain.proposal, ladder.choose(_CHAINS, rng, jumps=0), rng)

    # No subchain could return to where the surrogate is zero, so only a direct move may leave from there.
    in_support = log_surrogate > -np.inf
    proposed = np.where(in_support[:, None], ends.points, walkers.points)
    log_hastings = np.zeros(_CHAINS)
    log_hastings[in_support] = log_surrogate[in_support] - ends.log_densities[in_support]
    direct = rng.random(_CHAINS) < _DIRECT_SHARE
    if direct.any():
        rungs = rng.integers(3, size=direct.sum())
        proposed[direct], log_hastings[direct] = direct_proposal.near(walkers.points[direct], rungs, rng)

    changed = (proposed != walkers.points).any(axis=1)
    log_exact = np.full(_CHAINS, -np.inf)
    log_exact[changed] = exact(proposed[changed])
    return accept(walkers, Walkers(proposed, log_exact), log_hastings, rng)


def _corrected_surrogate(
    cheap: Counted, exact: Counted, start: Array, budget: int, rng: np.random.Generator
) -> tuple[Counted, Array]:
    """Correct the surrogate by regression on exact values at pilot points, and return it with draws of it.

    This only raises the acceptance rate. Each of up to three rounds spends at most a twelfth of the budget.
    """
    dimension = start.shape[1]
    count = min(budget // 12, max(60, (dimension + 1) * (dimension + 2)))
    surrogate = cheap
    if count < 2 * dimension + 10:
        return surrogate, start
    pilot = np.empty((0, dimension))
    pilot_values = np.empty(0)
    for _ in range(3):
        fresh = start[rng.permutation(len(start))[:count]]
        log_exact = exact(fresh)
        in_support = log_exact > -np.inf
        errors = (log_exact - surrogate(fresh))[in_support]
        if len(errors) < count / 2 or not np.isfinite(errors).all():
            break
        is_acceptable = errors.std() < _ACCEPTABLE_ERROR
        if is_acceptable and surrogate is cheap:
            break
        pilot = np.vstack([pilot, fresh[in_support]])
        pilot_values = np.append(pilot_values, log_exact[in_support])
        corrected = _fit_correction(cheap, pilot, pilot_values, max(errors.std(), _ACCEPTABLE_ERROR))
        if corrected is None:
            break
        mixture = fit_mixture(start, rng)
        surrogate = Counted(corrected)
        start = temper(surrogate, blend([0.7, 0.3], [mixture, mixture.widened(2)]), rng)
        if is_acceptable:
            break
    return surrogate, start


def _fit_correction(cheap: Counted, pilot: Array, log_exact: Array, error: float) -> LogDensity | None:
    """Fit the log density power * cheap(x) + polynomial(x) to `log_exact` at the `pilot` points.

    The candidates are a linear polynomial with a fitted power, and a diagonal and a full quadratic with a
    power of 1. A richer one must cut the leave-one-out error by a fifth. The result is None if none cuts
    `error`, the std to beat, by that much.
    """
    count, dimension = pilot.shape
    centre = pilot.mean(axis=0)
    covariance = np.atleast_2d(np.cov(pilot.T))
    whitener = np.linalg.inv(np.linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance) + 1e-20))).T
    radius = 3 * np.linalg.norm((pilot - centre) @ whitener, axis=1).max()
    to_standardised = np.linalg.inv(whitener) / np.sqrt(np.diag(covariance) + 1e-20)
    rows, columns = np.triu_indices(dimension)

    def linear(points: Array) -> Array:
        # Far from the pilot points the correction levels off, so that the density stays integrable.
        white = (points - centre) @ whitener
        white *= radius / np.maximum(radius, np.linalg.norm(white, axis=1, keepdims=True))
        return np.column_stack([np.ones(len(points)), white])

    def diagonal_quadratic(points: Array) -> Array:
        terms = linear(points)
        return np.hstack([terms, (terms[:, 1:] @ to_standardised) ** 2])

    def full_quadratic(points: Array) -> Array:
        terms = linear(points)
        return np.hstack([terms, terms[:, 1 + rows] * terms[:, 1 + columns]])

    def corrected(features: Callable[[Array], Array], power: float, coefficients: Array) -> LogDensity:
        return lambda points: power * cheap(points) + features(points) @ coefficients

    log_cheap = cheap(pilot)
    if not np.isfinite(log_cheap).all():
        return None
    slope = np.linalg.lstsq(np.column_stack([log_cheap - log_cheap.mean(), linear(pilot)]), log_exact)[0][0]
    candidates = [(linear, float(np.clip(slope, 0.02, 4)))]
    for richer, extra_terms in ((diagonal_quadratic, dimension), (full_quadratic, len(rows))):
        if count > 1.5 * (extra_terms + dimension + 1):
            candidates.append((richer, 1.0))
    best = None
    error_to_beat = 0.8 * error
    for features, power in candidates:
        design = features(pilot)
        response = log_exact - power * log_cheap
        pseudoinverse = np.linalg.pinv(design)
        coefficients = pseudoinverse @ response
        leverages = np.einsum("ij,ji->i", design, pseudoinverse)
        loo_residuals = (response - design @ coefficients) / np.maximum(1 - leverages, 1e-6)
        if loo_residuals.std() < error_to_beat:
            best = corrected(features, power, coefficients)
            error_to_beat = 0.8 * loo_residuals.std()
    return best
