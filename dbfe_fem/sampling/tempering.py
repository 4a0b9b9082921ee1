"""A sequential Monte Carlo (SMC) sampler with adaptive tempering (Del Moral, Doucet and Jasra, 2006)."""

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.sampling.covariance import effective_sample_size
from dbfe_fem.sampling.density import Counted, LogDensity
from dbfe_fem.sampling.importance import normalised, resample
from dbfe_fem.sampling.mixture import Mixture, fit_mixture, separate_peaks
from dbfe_fem.sampling.moves import MEMORIES, Proposal, StepSizeLadder, Walkers, accept

_ESS_SHARE = 0.45
"""The effective sample size after a stage's reweighting, as a share of the particles. It sets the steps."""
_MAX_STAGES = 400
"""The number of temperatures after which the target is taken to be out of reach."""
_MAX_MOVES = 25
"""The most Metropolis-Hastings moves of a particle in one stage. It bounds the cost where mixing is poor."""
_STAGE_CORRELATION = 0.3
"""A stage's moves end once the particles' estimated correlation with their ancestors is below this."""
_FINAL_CORRELATION = 0.08
"""The same for the last stage. It is stricter, because those particles are the result."""


def temper(log_density: LogDensity, start: Mixture, rng: np.random.Generator, particles: int = 1000) -> Array:
    """Draw from a target by SMC along the geometric path start^(1 - beta) target^beta, from beta = 0 to 1.

    Each stage raises beta as far as the effective sample size allows (Jasra et al., 2011), resamples, and
    moves the particles by Metropolis-Hastings. The particles form two halves, each resampled by itself and
    moved with a mixture fitted to the other. A mixture overfits its own points, and moving those with it
    would drain the light peaks.

    Args:
        log_density: The unnormalised target.
        start: The initial distribution, which should cover the target.
        rng: The source of all random numbers.
        particles: The number of particles.

    Returns:
        Equally weighted draws (particles, d), in random order.

    Raises:
        ConvergenceError: If the target is zero at nearly all draws of `start`, or beta does not reach 1.
    """
    target = Counted(log_density)
    points, log_ratios = _initial_particles(target, start, particles, rng)
    beta = 0.0
    ladder = StepSizeLadder()
    halves = np.array_split(np.arange(particles), 2)
    for _ in range(_MAX_STAGES):
        increment = _beta_increment(log_ratios, 1 - beta)
        is_last = increment == 1 - beta
        beta = 1.0 if is_last else beta + increment

        # The first stage may have more or fewer points than `particles`.
        old_halves = np.array_split(np.arange(len(points)), 2)
        ancestors = np.concatenate(
            [
                old[resample(normalised(increment * log_ratios[old]), len(half), rng)]
                for old, half in zip(old_halves, halves, strict=True)
            ]
        )
        points = points[ancestors]
        log_ratios = log_ratios[ancestors]

        # The walkers share `points`, so `accept` moves those too.
        walkers = Walkers(points, start.log_density(points) + beta * log_ratios)
        proposals = [Proposal(fit_mixture(points[half], rng)) for half in reversed(halves)]
        ladder.forget()
        correlations = np.ones(particles)
        peaks = separate_peaks(points, rng)
        for _ in range(_MAX_MOVES):
            rungs = ladder.choose(particles, rng, jumps=ladder.jump_share)
            proposed = np.empty_like(points)
            log_hastings = np.empty(particles)
            for half, proposal in zip(halves, proposals, strict=True):
                proposed[half], log_hastings[half] = proposal.near(points[half], rungs[half], rng)
            log_start = start.log_density(proposed)
            new_ratios = target(proposed) - log_start
            moved = accept(walkers, Walkers(proposed, log_start + beta * new_ratios), log_hastings, rng)
            log_ratios[moved] = new_ratios[moved]
            ladder.record(rungs, moved)
            correlations[moved] *= MEMORIES[rungs[moved]]
            # A light peak has the poorest proposals, and an average over all particles would hide it.
            slowest = (np.bincount(peaks, correlations) / np.bincount(peaks)).max()
            if slowest < (_FINAL_CORRELATION if is_last else _STAGE_CORRELATION):
                break
        if is_last:
            return points[rng.permutation(particles)]
    raise ConvergenceError(
        f"The posterior was not reached in {_MAX_STAGES} stages of tempering. "
        "Check that the noise is not far too small, and that the priors can explain the readings."
    )


def _initial_particles(
    target: Counted, start: Mixture, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return about `count` draws of `start` in the target's support, and log(target / start) there."""
    points = np.empty((0, start.dimension))
    log_ratios = np.empty(0)
    for _ in range(50):
        fresh = start.draw(count, rng)
        fresh_ratios = target(fresh) - start.log_density(fresh)
        in_support = np.isfinite(fresh_ratios)
        points = np.vstack([points, fresh[in_support]])
        log_ratios = np.append(log_ratios, fresh_ratios[in_support])
        if len(points) >= count / 2:
            break
    if len(points) < 2:
        raise ConvergenceError(
            f"The posterior density is zero or undefined at nearly all of {target.evaluations} trial points. "
            "Check that the priors keep the noise positive and the predictions finite."
        )
    return points, log_ratios


def _beta_increment(log_ratios: Array, remaining: float) -> float:
    """Return the largest rise of beta, up to `remaining`, that leaves a sufficient effective sample size."""
    relative = log_ratios - log_ratios.max()

    def keeps_ess(increment: float) -> bool:
        return effective_sample_size(np.exp(np.maximum(increment * relative, -300))) >= _ESS_SHARE * len(
            relative
        )

    if keeps_ess(remaining):
        return remaining
    # Bisect the logarithm, because the first increment may be tiny.
    low = np.log(0.1 / -relative.min())
    high = np.log(remaining)
    for _ in range(16):
        middle = (low + high) / 2
        if keeps_ess(np.exp(middle)):
            low = middle
        else:
            high = middle
    return float(np.exp(low))
