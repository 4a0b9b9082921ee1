"""Sequential Monte Carlo: particles are carried from a mixture to the target through tempered densities."""

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.sampling.covariance import effective_count
from dbfe_fem.sampling.density import Counted, LogDensity
from dbfe_fem.sampling.importance import normalised, resample
from dbfe_fem.sampling.mixture import Mixture, fit_mixture, separate_peaks
from dbfe_fem.sampling.moves import MEMORIES, Ladder, Proposal, Walkers, accept

KEPT_SHARE = 0.45
"""The effective share of the particles that one stage's reweighting leaves."""
MOST_STAGES = 400
MOST_MOVES = 25


def temper(log_density: LogDensity, start: Mixture, rng: np.random.Generator, particles: int = 1000) -> Array:
    """Equally weighted draws (particles, d) of the target, reached along start^(1 - b) target^b.

    The particles form two halves, each resampled by itself and moved with a mixture fitted to the other.
    A mixture fits its own points too well, and moving those with it would drain the light peaks.
    """
    target = Counted(log_density)
    points, log_ratios = _possible_draws(target, start, particles, rng)
    power, ladder = 0.0, Ladder()
    halves = np.array_split(np.arange(particles), 2)
    for _ in range(MOST_STAGES):
        increase = _largest_increase(log_ratios, 1 - power)
        arrived = increase == 1 - power
        power = 1.0 if arrived else power + increase
        families = np.array_split(np.arange(len(points)), 2)
        parents = np.concatenate(
            [
                family[resample(normalised(increase * log_ratios[family]), len(half), rng)]
                for family, half in zip(families, halves, strict=True)
            ]
        )
        points, log_ratios = points[parents], log_ratios[parents]
        walkers = Walkers(points, start.log_density(points) + power * log_ratios)
        proposals = [Proposal(fit_mixture(points[half], rng)) for half in reversed(halves)]
        ladder.forget()
        memory, peaks = np.ones(particles), separate_peaks(points, rng)
        for _ in range(MOST_MOVES):
            rungs = ladder.choose(particles, rng, jumps=ladder.jump_share)
            proposed, log_hastings = np.empty_like(points), np.empty(particles)
            for half, proposal in zip(halves, proposals, strict=True):
                proposed[half], log_hastings[half] = proposal.near(points[half], rungs[half], rng)
            log_start = start.log_density(proposed)
            new_ratios = target(proposed) - log_start
            moved = accept(walkers, Walkers(proposed, log_start + power * new_ratios), log_hastings, rng)
            log_ratios[moved] = new_ratios[moved]
            ladder.record(rungs, moved)
            memory[moved] *= MEMORIES[rungs[moved]]
            # A light peak has the poorest proposals, and must not be left behind by the average.
            slowest = (np.bincount(peaks, memory) / np.bincount(peaks)).max()
            if slowest < (0.08 if arrived else 0.3):
                break
        if arrived:
            return points[rng.permutation(particles)]
    raise ConvergenceError(
        f"The posterior was not reached in {MOST_STAGES} stages of tempering. "
        "Check that the noise is not far too small, and that the priors can explain the readings."
    )


def _possible_draws(
    target: Counted, start: Mixture, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draws of `start` at which the target is positive, and log(target / start) there."""
    points, log_ratios = np.empty((0, start.dimension)), np.empty(0)
    for _ in range(50):
        fresh = start.draw(count, rng)
        ratios = target(fresh) - start.log_density(fresh)
        possible = np.isfinite(ratios)
        points, log_ratios = np.vstack([points, fresh[possible]]), np.append(log_ratios, ratios[possible])
        if len(points) >= count / 2:
            break
    if len(points) < 2:
        raise ConvergenceError(
            f"The posterior density is zero or undefined at nearly all of {target.evaluations} trial points. "
            "Check that the priors keep the noise positive and the predictions finite."
        )
    return points, log_ratios


def _largest_increase(log_ratios: Array, remaining: float) -> float:
    """The largest rise in the target's power, up to `remaining`, that keeps enough particles in play."""
    relative = log_ratios - log_ratios.max()

    def keeps_enough(increase: float) -> bool:
        return effective_count(np.exp(np.maximum(increase * relative, -300))) >= KEPT_SHARE * len(relative)

    if keeps_enough(remaining):
        return remaining
    # Bisect the logarithm: the first rise may be tiny.
    low, high = np.log(0.1 / -relative.min()), np.log(remaining)
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if keeps_enough(np.exp(middle)) else (low, middle)
    return float(np.exp(low))
