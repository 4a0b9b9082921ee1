"""Metropolis-Hastings kernels whose proposals come from a Student-t mixture, vectorised over chains.

There are two: the independence sampler (Tierney, 1994), and a local move that extends the preconditioned
Crank-Nicolson (pCN) proposal (Cotter, Roberts, Stuart and White, 2013) from a Gaussian to the mixture.
"""

from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.sampling.density import LogDensity, log_sum_exp
from dbfe_fem.sampling.mixture import Mixture

STEPS = np.array([1, 0.75, 0.5, 0.3, 0.15, 0.06, 0.02, 0.004])
"""The ladder of pCN step sizes beta. A *rung* is an index into it, and rung 0 is an independent draw."""
MEMORIES = np.sqrt(1 - STEPS**2)
"""The autoregression coefficient sqrt(1 - beta^2) of each rung: the share of x - mean that a step keeps."""


@dataclass
class Walkers:
    """The current states of a set of Markov chains, which the moves change in place.

    Attributes:
        points: The states (chains, d).
        log_densities: The target's log density (chains,) at each.
    """

    points: Array
    log_densities: Array


class Proposal:
    """Proposal kernels that are reversible with respect to a Student-t mixture q.

    A move from x to x' is therefore accepted with probability min(1, w(x') / w(x)), where w = target / q.
    A chain sticks where w is large, so q has heavier tails than the Gaussian `mixture` that it is made
    from, and gives more weight to the light components.
    """

    def __init__(self, mixture: Mixture) -> None:
        self.mixture = mixture.flattened()
        self.freedom = mixture.freedom

    def log_density(self, points: Array) -> Array:
        """Return log q (count,) at `points` (count, d)."""
        return self.mixture.student_log_density(points)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws (count, d) of q."""
        weights = self.mixture.weights
        return self.mixture.student_draws(rng.choice(len(weights), size=count, p=weights), rng)

    def near(self, points: Array, rungs: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Propose a pCN step from each point.

        A Student-t is a scale mixture of Gaussians. So a component (m, L) and a scale s are drawn from their
        conditional distribution given x, and the step preserves that Gaussian:

            x' = m + sqrt(1 - beta^2) (x - m) + beta s L z,    z ~ N(0, I).

        Args:
            points: The current states x (count, d).
            rungs: The index (count,) in `STEPS` of each one's beta. Rung 0 draws from the whole of q.
            rng: The source of all random numbers.

        Returns:
            The proposals x' (count, d), and the log Hastings ratios log q(x) - log q(x') (count,).
        """
        mixture = self.mixture
        count, dimension = points.shape
        squared_distances = mixture.squared_distances(points)
        log_terms = mixture.student_terms_at(squared_distances)
        # The Gumbel-max trick draws each component with the probability of its responsibility.
        components = (log_terms + rng.gumbel(size=log_terms.shape)).argmax(axis=0)
        squared_distance = squared_distances[components, np.arange(count)]
        scales = np.sqrt((self.freedom + squared_distance) / rng.chisquare(self.freedom + dimension, count))
        innovations = (STEPS[rungs] * scales)[:, None] * rng.standard_normal(points.shape)
        means = mixture.means[components]
        proposed = means + MEMORIES[rungs, None] * (points - means)
        proposed += mixture.colour(components, innovations)
        is_independent = rungs == 0
        if is_independent.any():
            proposed[is_independent] = self.draw(int(is_independent.sum()), rng)
        return proposed, log_sum_exp(log_terms) - self.log_density(proposed)


class StepSizeLadder:
    """An adaptive random choice among the step sizes in `STEPS`, by their expected squared jump distance.

    Attributes:
        tried: The number of proposals (rungs,) at each step size. It starts at two pseudo-counts.
        accepted: The number (rungs,) of those that were accepted. It starts at one.
    """

    def __init__(self) -> None:
        self.tried = np.full(len(STEPS), 2.0)
        self.accepted = np.ones(len(STEPS))

    def record(self, rungs: Array, accepted: Array) -> None:
        """Count proposals that were made at `rungs` (count,), with whether each was `accepted` (count,)."""
        self.tried += np.bincount(rungs, minlength=len(STEPS))
        self.accepted += np.bincount(rungs, accepted, minlength=len(STEPS))

    def forget(self) -> None:
        """Discount the counts to at most ten tries a rung, after a change of the target or the proposal."""
        discount = np.minimum(1, 10 / self.tried)
        self.tried = discount * self.tried
        self.accepted = discount * self.accepted

    @property
    def rates(self) -> Array:
        """The acceptance rate (rungs,) of each step size."""
        return self.accepted / self.tried

    @property
    def gains(self) -> Array:
        """An estimate (rungs,) of one minus the lag-one autocorrelation: rate * (1 - sqrt(1 - beta^2)).

        It is proportional to the expected squared jump distance.
        """
        return self.rates * (1 - MEMORIES)

    def choose(self, count: int, rng: np.random.Generator, *, jumps: float) -> Array:
        """Draw step sizes at random. Those with high `gains` are favoured, and none is ruled out.

        Args:
            count: The number to draw.
            rng: The source of the draws.
            jumps: The probability of rung 0, an independent proposal.

        Returns:
            The rungs (count,).
        """
        weights = (self.gains[1:] / self.gains[1:].max()) ** 2 + 0.02
        cumulative = jumps + (1 - jumps) * (np.cumsum(weights) - weights) / weights.sum()
        return np.searchsorted(cumulative, rng.random(count), side="right")

    @property
    def jump_share(self) -> float:
        """The share of moves to spend on independent proposals. Neither kind of move is ever given up."""
        independent = self.gains[0] ** 2
        local = self.gains[1:].max() ** 2
        return float(np.clip(independent / (independent + local), 0.15, 0.88))


def accept(walkers: Walkers, proposed: Walkers, log_hastings: Array, rng: np.random.Generator) -> Array:
    """Accept or reject one proposal for each chain, by the Metropolis-Hastings rule.

    Args:
        walkers: The current states x, which are updated in place.
        proposed: The proposals x', with the target's log density at each.
        log_hastings: The log (chains,) of q(x | x') / q(x' | x), for the proposal kernel q.
        rng: The source of the decisions.

    Returns:
        Whether each proposal (chains,) was accepted.
    """
    # Minus the log of a uniform number is a standard exponential one.
    threshold = walkers.log_densities - log_hastings - rng.standard_exponential(len(log_hastings))
    accepted = proposed.log_densities > threshold
    walkers.points[accepted] = proposed.points[accepted]
    walkers.log_densities[accepted] = proposed.log_densities[accepted]
    return accepted


def step(
    target: LogDensity, walkers: Walkers, proposal: Proposal, rungs: Array, rng: np.random.Generator
) -> Array:
    """Advance every chain by one pCN Metropolis-Hastings step.

    Args:
        target: The log density to sample.
        walkers: The current states, which are updated in place.
        proposal: The proposal kernel.
        rungs: The index (chains,) in `STEPS` of each chain's step size.
        rng: The source of all random numbers.

    Returns:
        Whether each chain (chains,) moved.
    """
    points, log_hastings = proposal.near(walkers.points, rungs, rng)
    return accept(walkers, Walkers(points, target(points)), log_hastings, rng)


def jump(
    target: LogDensity, walkers: Walkers, proposal: Proposal, moves: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Advance every chain by several steps of the independence sampler.

    The proposals do not depend on the states, so one call of the target evaluates them all.

    Args:
        target: The log density to sample.
        walkers: The current states, which are replaced by the last ones.
        proposal: The distribution of the proposals.
        moves: The number of steps.
        rng: The source of all random numbers.

    Returns:
        The states (moves, chains, d) after each step, and whether each step (moves, chains) was accepted.
    """
    chains = len(walkers.points)
    fresh = proposal.draw(moves * chains, rng)
    points = np.concatenate([walkers.points, fresh])
    log_densities = np.concatenate([walkers.log_densities, target(fresh)])
    log_weights = log_densities - proposal.log_density(points)
    # A proposal is accepted if log w' - log(uniform) exceeds the current log w.
    thresholds = log_weights + rng.standard_exponential(len(points))
    proposed = np.arange(len(points)).reshape(moves + 1, chains)
    current = proposed.copy()
    for move in range(1, moves + 1):
        accepted = thresholds[proposed[move]] > log_weights[current[move - 1]]
        current[move] = np.where(accepted, proposed[move], current[move - 1])
    walkers.points = points[current[-1]]
    walkers.log_densities = log_densities[current[-1]]
    return points[current[1:]], current[1:] == proposed[1:]
