"""Split Hamiltonian Monte Carlo about a Gaussian metric (Beskos and others 2011; Shahbaba and others 2014).

Motion under the Gaussian is a rotation, and is exact. Only the target's departure from it is stepped, so
acceptance does not fall as variables are added. With no gradient and one step, a move is preconditioned
Crank-Nicolson (pCN).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.sampling.conditionals import Conditionals
from dbfe_fem.sampling.density import LogDensity
from dbfe_fem.sampling.low_rank import LowRankGaussian

type Gradient = Callable[[Array], Array]
"""The gradient (count, d) of a log density. It only steers, so it may be rough, and NaN where unknown."""

DIVERGENCE_ENERGY = 500.0
"""A path whose kinetic energy exceeds twice the usual by this much has diverged, and is rejected."""
_LARGEST_FORCE = 1e8
_DRAWS_A_DIRECTION = 3
"""A metric is learnt in one direction for so many draws."""
_MOST_DIRECTIONS = 256
_PRIOR_DRAWS = 5.0
"""The standard normal counts as so many draws when a metric is learnt."""


@dataclass(frozen=True, eq=False)
class States:
    """Where some chains are, in moving coordinates.

    Attributes:
        conditionals: Each chain's searched point, with its conditional Gaussian.
        positions: The coordinates w, (chains, d).
        log_densities: The target's log density in those coordinates, (chains,).
        gradients: Its gradient by w, (chains, d), or None if that has not been found.
    """

    conditionals: Conditionals
    positions: Array
    log_densities: Array
    gradients: Array | None = None

    @property
    def draws(self) -> Array:
        """The states in the target's own coordinates, (chains, d)."""
        return self.conditionals.draws(self.positions)

    def where(self, is_kept: Array, other: States) -> States:
        """Return these states for the chains that are kept, and the `other` ones for the rest."""
        if not is_kept.any():
            return other
        gradients = None
        if self.gradients is not None and other.gradients is not None:
            gradients = np.where(is_kept[:, None], self.gradients, other.gradients)
        return States(
            self.conditionals.where(is_kept, other.conditionals),
            np.where(is_kept[:, None], self.positions, other.positions),
            np.where(is_kept, self.log_densities, other.log_densities),
            gradients,
        )


@dataclass(frozen=True, eq=False)
class Target:
    """A `log_density` and perhaps its `gradient`, as chains in moving coordinates see them."""

    log_density: LogDensity
    gradient: Gradient | None = None

    def at(self, conditionals: Conditionals, positions: Array, gradients: Array | None = None) -> States:
        """Return the states at these positions. The log density is -inf wherever it is unknown."""
        heights = np.full(len(positions), -np.inf)
        with np.errstate(all="ignore"):
            draws = conditionals.draws(positions)
            is_finite = np.isfinite(draws).all(axis=1)
            if is_finite.any():
                heights[is_finite] = self.log_density(draws[is_finite])
            heights += conditionals.log_factors(positions)
        return States(conditionals, positions, np.where(np.isfinite(heights), heights, -np.inf), gradients)

    def gradients(self, conditionals: Conditionals, positions: Array) -> Array:
        """Return the gradients by w, (chains, d). They are NaN where there is none."""
        if self.gradient is None:
            return np.full(positions.shape, np.nan)
        with np.errstate(all="ignore"):
            draws = np.nan_to_num(conditionals.draws(positions), posinf=0.0, neginf=0.0)
            return conditionals.gradients(positions, self.gradient(draws))


def hamiltonian_move(
    target: Target,
    states: States,
    metric: LowRankGaussian,
    steps: tuple[int, Array],
    rng: np.random.Generator,
    powers: Array | float = 1.0,
) -> tuple[States, Array]:
    """Make one move of every chain, at its own searched point.

    Args:
        target: What is sampled.
        states: Where the chains are.
        metric: The Gaussian in w whose motion is exact.
        steps: The number of leapfrog steps, and their length for each chain.
        rng: The source of the momenta.
        powers: Each chain's inverse temperature b. It samples metric^(1 - b) target^b.

    Returns:
        The new states, and the chance (chains,) that each had of moving.
    """
    conditionals = states.conditionals
    count, lengths = steps[0], steps[1][:, None]
    gradients = states.gradients
    if gradients is None:
        gradients = target.gradients(conditionals, states.positions)
        states = States(conditionals, states.positions, states.log_densities, gradients)

    def kick(gradients: Array, place: Array) -> Array:
        force = metric.scaled(gradients) + place
        is_sound = np.abs(force).max(axis=1, keepdims=True) < _LARGEST_FORCE
        return lengths / 2 * np.reshape(powers, (-1, 1)) * np.where(is_sound, force, 0.0)

    def energies(log_densities: Array, place: Array, speed: Array) -> Array:
        return (
            np.vecdot(speed, speed) / 2 + (1 - powers) * np.vecdot(place, place) / 2 - powers * log_densities
        )

    place = metric.whitened(states.positions)
    speed = rng.standard_normal(place.shape)
    before = energies(states.log_densities, place, speed)
    has_diverged = np.zeros(len(place), dtype=bool)
    largest = DIVERGENCE_ENERGY + place.shape[1]
    cosine, sine = np.cos(lengths), np.sin(lengths)
    for _ in range(count):
        speed = speed + kick(gradients, place)
        has_diverged |= np.vecdot(speed, speed) / 2 > largest
        place, speed = cosine * place + sine * speed, cosine * speed - sine * place
        has_diverged |= np.vecdot(speed, speed) / 2 > largest
        # Such a path is parked, before it comes to where no equation can be solved.
        place[has_diverged] = speed[has_diverged] = 0
        gradients = target.gradients(conditionals, metric.coloured(place))
        speed = speed + kick(gradients, place)
    proposed = target.at(conditionals, metric.coloured(place), gradients)
    with np.errstate(invalid="ignore"):
        gains = np.nan_to_num(before - energies(proposed.log_densities, place, speed), nan=-np.inf)
    chances = np.where(has_diverged, 0.0, np.exp(np.minimum(gains, 0)))
    return proposed.where(rng.random(len(place)) < chances, states), chances


def fisher_metric(positions: Array, gradients: Array) -> LowRankGaussian:
    """Learn the Gaussian that is closest to a target in Fisher divergence (Seyboldt and others' nutpie).

    Its covariance S solves S G S = C, where C and G are the covariances of the draws and of their
    gradients. That is exact for a Gaussian from few draws. It is learnt where the target departs most from
    the standard normal.

    Args:
        positions: Draws of the target, (count, d).
        gradients: The gradients of its log density there, (count, d).
    """
    count = len(positions)
    departures = positions + gradients
    departures -= departures.mean(axis=0)
    size = min(count // _DRAWS_A_DIRECTION, _MOST_DIRECTIONS)
    basis = np.linalg.svd(departures, full_matrices=False)[2][:size]

    def covariance(rows: Array) -> Array:
        centred = (rows - rows.mean(axis=0)) @ basis.T
        return (centred.T @ centred + _PRIOR_DRAWS * np.eye(len(basis))) / (count + _PRIOR_DRAWS)

    root = np.linalg.cholesky(covariance(gradients))
    squares, axes = np.linalg.eigh(root.T @ covariance(positions) @ root)
    factor = np.linalg.solve(root.T, axes * np.abs(squares) ** 0.25)
    axes, stds, _ = np.linalg.svd(factor)
    shape = LowRankGaussian(positions.mean(axis=0), axes.T @ basis, stds)
    return LowRankGaussian(shape.centre + shape.scaled(gradients.mean(axis=0), 2.0), shape.directions, stds)
