"""Delayed acceptance: a cheap density makes the proposals, and the exact one decides on them."""

from collections.abc import Callable
from math import ceil

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.sampling.convergence import LEAST_ESS, WANTED_ESS, Chains, diagnose, is_usable, shortfall
from dbfe_fem.sampling.density import Counted, LogDensity
from dbfe_fem.sampling.metropolis import CYCLE, Sampler, place_walkers
from dbfe_fem.sampling.mixture import blend, fit_mixture
from dbfe_fem.sampling.moves import Proposal, Walkers, accept, jump, step
from dbfe_fem.sampling.tempering import temper

CHAINS = 4
DIRECT_SHARE = 0.1
"""The share of moves that ignore the cheap density, and so find mass where it has none."""
BURN_IN = 15
CLOSE = 0.3
"""A scatter of log(exact / cheap) below which few proposals are lost."""


def delayed_acceptance(
    cheap: LogDensity, exact: LogDensity, start: Array, rng: np.random.Generator, *, budget: int
) -> Chains:
    """Draws of `exact`, which is asked for at most `budget` points. `start` (n, d) are draws of `cheap`.

    Stops at ESS >= 1000 and R-hat <= 1.01, or once the budget is spent or clearly too small for ESS 400.
    `is_usable` judges convergence, and `evaluations` counts the exact density only.
    """
    simulator = Counted(exact)
    guide, start = _corrected(Counted(cheap), simulator, start, budget, rng)
    inner = Sampler(guide, place_walkers(guide, start, CHAINS, rng), fit_mixture(start, rng), rng)
    inner.run(4 * CYCLE, adapt=True)
    wide = Proposal(inner.first_mixture.widened(1 + 1.5 / np.sqrt(start.shape[1])))
    points = inner.walkers.points.copy()
    states, accepted = [points.copy()], [np.zeros(CHAINS, dtype=bool)]
    if budget >= CHAINS:
        walkers, next_check = Walkers(points, simulator(points)), BURN_IN + 100
        while simulator.evaluations + CHAINS <= budget and len(states) < budget:
            accepted.append(_move(simulator, walkers, inner, wide, rng))
            states.append(walkers.points.copy())
            if len(states) == next_check:
                ess, rhat = diagnose(np.stack(states[BURN_IN:], axis=1))
                rate, lacking = float(np.mean(accepted[BURN_IN:])), shortfall(ess, rhat)
                # Even independent proposals yield no more than rate / (2 - rate) draws each.
                if lacking <= 1 or budget * rate / (2 - rate) < 0.8 * LEAST_ESS:
                    break
                next_check = ceil(
                    next_check * np.clip(min(lacking, WANTED_ESS / max(ess.min(), 1)), 1.1, 1.6)
                )
    dropped = min(BURN_IN, len(states) // 2)
    draws = np.stack(states[dropped:], axis=1)
    ess, rhat = diagnose(draws)
    return Chains(
        draws,
        ess,
        rhat,
        is_usable(ess, rhat),
        float(np.mean(accepted[dropped:])),
        simulator.evaluations,
        simulator.failures,
    )


def _move(
    exact: Counted, walkers: Walkers, inner: Sampler, wide: Proposal, rng: np.random.Generator
) -> Array:
    """One move of every chain, for one batch of the exact density. Returns which chains moved."""
    guide, ladder = inner.target, inner.ladder
    before = guide(walkers.points)
    ahead = Walkers(walkers.points.copy(), before.copy())
    # The sequence reads the same backwards, which makes it reversible, as the acceptance ratio assumes.
    steps = 0 if ladder.rates[0] > 0.4 else 2
    for _ in range(steps):
        step(guide, ahead, inner.proposal, ladder.choose(CHAINS, rng, jumps=0), rng)
    jump(guide, ahead, inner.proposal, min(100, ceil(6 / ladder.rates[0])), rng)
    for _ in range(steps):
        step(guide, ahead, inner.proposal, ladder.choose(CHAINS, rng, jumps=0), rng)
    # Where the guide is zero no guided move could come back, so only a direct move may leave.
    guided = before > -np.inf
    proposed, log_hastings = np.where(guided[:, None], ahead.points, walkers.points), np.zeros(CHAINS)
    log_hastings[guided] = before[guided] - ahead.log_densities[guided]
    if (direct := rng.random(CHAINS) < DIRECT_SHARE).any():
        rungs = rng.integers(3, size=direct.sum())
        proposed[direct], log_hastings[direct] = wide.near(walkers.points[direct], rungs, rng)
    changed = (proposed != walkers.points).any(axis=1)
    values = np.full(CHAINS, -np.inf)
    values[changed] = exact(proposed[changed])
    return accept(walkers, Walkers(proposed, values), log_hastings, rng)


def _corrected(
    cheap: Counted, exact: Counted, start: Array, budget: int, rng: np.random.Generator
) -> tuple[Counted, Array]:
    """The cheap density, moved and stretched towards the exact one at pilot points, and draws of it.

    This only raises the acceptance rate: the chains are exact whatever guides them.
    """
    dimension = start.shape[1]
    count = min(budget // 12, max(60, (dimension + 1) * (dimension + 2)))
    guide, pilot, values = cheap, np.empty((0, dimension)), np.empty(0)
    if count < 2 * dimension + 10:
        return guide, start
    for _ in range(3):
        fresh = start[rng.permutation(len(start))[:count]]
        found = exact(fresh)
        errors = (found - guide(fresh))[found > -np.inf]
        if len(errors) < count / 2 or not np.isfinite(errors).all():
            break
        close = errors.std() < CLOSE
        if close and guide is cheap:
            break
        pilot, values = np.vstack([pilot, fresh[found > -np.inf]]), np.append(values, found[found > -np.inf])
        correction = _fit_correction(cheap, pilot, values, max(errors.std(), CLOSE))
        if correction is None:
            break
        mixture = fit_mixture(start, rng)
        guide = Counted(correction)
        start = temper(guide, blend([0.7, 0.3], [mixture, mixture.widened(2)]), rng)
        if close:
            break
    return guide, start


def _fit_correction(cheap: Counted, pilot: Array, exact: Array, error: float) -> LogDensity | None:
    """`cheap` plus a regression of exact - cheap, if its leave-one-out error is clearly below `error`."""
    count, dimension = pilot.shape
    centre = pilot.mean(axis=0)
    covariance = np.atleast_2d(np.cov(pilot.T))
    whitener = np.linalg.inv(np.linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance) + 1e-20))).T
    reach = 3 * np.linalg.norm((pilot - centre) @ whitener, axis=1).max()
    to_scores = np.linalg.inv(whitener) / np.sqrt(np.diag(covariance) + 1e-20)
    rows, columns = np.triu_indices(dimension)

    def linear(points: Array) -> Array:
        # Far from the pilot points the correction levels off, so that the density stays integrable.
        white = (points - centre) @ whitener
        white *= reach / np.maximum(reach, np.linalg.norm(white, axis=1, keepdims=True))
        return np.column_stack([np.ones(len(points)), white])

    def squares(points: Array) -> Array:
        terms = linear(points)
        return np.hstack([terms, (terms[:, 1:] @ to_scores) ** 2])

    def quadratic(points: Array) -> Array:
        terms = linear(points)
        return np.hstack([terms, terms[:, 1 + rows] * terms[:, 1 + columns]])

    def corrected(features: Callable[[Array], Array], power: float, coefficients: Array) -> LogDensity:
        return lambda points: power * cheap(points) + features(points) @ coefficients

    base = cheap(pilot)
    if not np.isfinite(base).all():
        return None
    slope = np.linalg.lstsq(np.column_stack([base - base.mean(), linear(pilot)]), exact)[0][0]
    trials = [(linear, float(np.clip(slope, 0.02, 4)))]
    for richer, terms in ((squares, dimension), (quadratic, len(rows))):
        if count > 1.5 * (terms + dimension + 1):
            trials.append((richer, 1.0))
    best, least = None, 0.8 * error
    for features, power in trials:
        design, missing = features(pilot), exact - power * base
        inverse = np.linalg.pinv(design)
        leverage = np.einsum("ij,ji->i", design, inverse)
        left_out = (missing - design @ (inverse @ missing)) / np.maximum(1 - leverage, 1e-6)
        if left_out.std() < least:
            best, least = corrected(features, power, inverse @ missing), 0.8 * left_out.std()
    return best
