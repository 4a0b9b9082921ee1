"""Metropolis-Hastings moves about a mixture, for many chains as one array."""

from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.sampling.density import LogDensity, log_sum
from dbfe_fem.sampling.mixture import Mixture

STEPS = np.array([1, 0.75, 0.5, 0.3, 0.15, 0.06, 0.02, 0.004])
"""The ladder of Crank-Nicolson step sizes. A step of 1 is an independent draw from the mixture."""
MEMORIES = np.sqrt(1 - STEPS**2)
"""The share of its offset from a component's mean that a point keeps in each of those steps."""


@dataclass
class Walkers:
    """The states (chains, d) of all chains, and their log densities (chains,). Moves change them in place."""

    points: Array
    log_densities: Array


class Proposal:
    """Proposals that leave a mixture invariant, so that they are accepted by target over mixture.

    The components get Student tails and light ones gain weight: a chain sticks where proposals are rare.
    """

    def __init__(self, mixture: Mixture) -> None:
        self.mixture, self.freedom = mixture.flattened(), mixture.freedom

    def log_density(self, points: Array) -> Array:
        """The log density (count,) of the invariant mixture."""
        return self.mixture.heavy_log_density(points)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent proposals (count, d)."""
        weights = self.mixture.weights
        return self.mixture.heavy_draws(rng.choice(len(weights), size=count, p=weights), rng)

    def near(self, points: Array, rungs: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Proposals (count, d) with the step sizes STEPS[rungs], and their log Hastings factors (count,).

        A component and its Student scale are drawn given the point; the step then preserves that Gaussian.
        """
        mixture, (count, dimension) = self.mixture, points.shape
        distances = mixture.squared_distances(points)
        terms = mixture.heavy_terms_at(distances)
        components = (terms + rng.gumbel(size=terms.shape)).argmax(axis=0)
        distance = distances[components, np.arange(count)]
        spread = STEPS[rungs] * np.sqrt(
            (self.freedom + distance) / rng.chisquare(self.freedom + dimension, count)
        )
        means = mixture.means[components]
        proposed = means + MEMORIES[rungs, None] * (points - means)
        proposed += mixture.colour(components, spread[:, None] * rng.standard_normal(points.shape))
        if (jumping := rungs == 0).any():
            proposed[jumping] = self.draw(int(jumping.sum()), rng)
        return proposed, log_sum(terms) - self.log_density(proposed)


class Ladder:
    """How often each step size is accepted, and so how often it deserves to be tried."""

    def __init__(self) -> None:
        self.tried = np.full(len(STEPS), 2.0)
        self.accepted = np.ones(len(STEPS))

    def record(self, rungs: Array, accepted: Array) -> None:
        self.tried += np.bincount(rungs, minlength=len(STEPS))
        self.accepted += np.bincount(rungs, accepted, minlength=len(STEPS))

    def forget(self) -> None:
        """Keep the rates only as a first guess, because the target or the proposal has changed."""
        share = np.minimum(1, 10 / self.tried)
        self.tried, self.accepted = share * self.tried, share * self.accepted

    @property
    def rates(self) -> Array:
        return self.accepted / self.tried

    @property
    def gains(self) -> Array:
        """The share of its position that a chain forgets in one try of each step size."""
        return self.rates * (1 - MEMORIES)

    def choose(self, count: int, rng: np.random.Generator, *, jumps: float) -> Array:
        """Rungs (count,), of which about the share `jumps` are independent draws."""
        merit = (self.gains[1:] / self.gains[1:].max()) ** 2 + 0.02
        bounds = jumps + (1 - jumps) * (np.cumsum(merit) - merit) / merit.sum()
        return np.searchsorted(bounds, rng.random(count), side="right")

    @property
    def jump_share(self) -> float:
        """The share of moves to spend on independent draws. Neither kind of move is ever given up."""
        jump, step = self.gains[0] ** 2, self.gains[1:].max() ** 2
        return float(np.clip(jump / (jump + step), 0.15, 0.88))


def accept(walkers: Walkers, proposed: Walkers, log_hastings: Array, rng: np.random.Generator) -> Array:
    """The Metropolis-Hastings rule. Returns which chains (chains,) moved."""
    threshold = walkers.log_densities - log_hastings - rng.standard_exponential(len(log_hastings))
    accepted = proposed.log_densities > threshold
    walkers.points[accepted] = proposed.points[accepted]
    walkers.log_densities[accepted] = proposed.log_densities[accepted]
    return accepted


def step(
    target: LogDensity, walkers: Walkers, proposal: Proposal, rungs: Array, rng: np.random.Generator
) -> Array:
    """One Crank-Nicolson move of every chain. Returns which chains moved."""
    points, log_hastings = proposal.near(walkers.points, rungs, rng)
    return accept(walkers, Walkers(points, target(points)), log_hastings, rng)


def jump(
    target: LogDensity, walkers: Walkers, proposal: Proposal, moves: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Several independent moves of every chain, for one call of the target.

    Returns the states (moves, chains, d) and which moves (moves, chains) were accepted.
    """
    chains = len(walkers.points)
    fresh = proposal.draw(moves * chains, rng)
    points = np.concatenate([walkers.points, fresh])
    log_densities = np.concatenate([walkers.log_densities, target(fresh)])
    log_weights = log_densities - proposal.log_density(points)
    bids = log_weights + rng.standard_exponential(len(points))
    offered = np.arange(len(points)).reshape(moves + 1, chains)
    held = offered.copy()
    for move in range(1, moves + 1):
        held[move] = np.where(
            bids[offered[move]] > log_weights[held[move - 1]], offered[move], held[move - 1]
        )
    walkers.points, walkers.log_densities = points[held[-1]], log_densities[held[-1]]
    return points[held[1:]], held[1:] == offered[1:]
