"""Incremental mixture importance sampling: it weighs separate peaks, and follows ridges.

Draws come from Student components, and all draws so far are weighted against all components so far. A new
component is put wherever the density is known to be higher than the mixture accounts for.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.sampling.covariance import effective_count
from dbfe_fem.sampling.density import LogDensity, log_sum
from dbfe_fem.sampling.mixture import Mixture, blend, fit_mixture

NEGLIGIBLE = 1e-4
"""The share of the posterior that may be left out."""
_DRAWS_A_COMPONENT = 24
_UNDERRATED = 5.0
"""The ratio of the density to the mixture at which a point gets a component of its own."""
_NEW_COMPONENTS = 48
_POOR_EFFICIENCY = 0.3
_SHAPE_COST = 10
"""Evaluations for each variable."""
_REWEIGHTINGS = 12
_LOW_GROUND = 0.05
"""A ridge may be left where it has fallen below all but this share of the draws. Were it Gaussian along its
length, under 1% of the mass would lie beyond.
"""


@dataclass(frozen=True, eq=False)
class Pool:
    """`points` (count, d), with the log densities of the target and of what they were drawn from.

    `mixture` describes the target. `lost` is the share of it that lies where the target is unknown.
    Unless it `is_whole`, the budget ran out with high ground still unaccounted for.
    """

    points: Array
    log_target: Array
    log_proposal: Array
    mixture: Mixture
    lost: float = 0.0
    is_whole: bool = True

    @property
    def weights(self) -> Array:
        return normalised(self.log_target - self.log_proposal)

    @property
    def log_evidence(self) -> float:
        return float(log_sum(self.log_target - self.log_proposal) - np.log(len(self.points)))


class Terrain(Protocol):
    """What is known of a density beyond its values."""

    def shapes(self, points: Array) -> Array:
        """The factors (n, d, d) of Gaussians that fall as it does about some points."""

    def onward(self, components: Mixture) -> Array:
        """Points (n, d) at which a ridge would go on, just past the ends of each component."""


def normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Systematic resampling: the index of each new point's parent."""
    bounds = np.cumsum(weights)
    return np.searchsorted(bounds / bounds[-1], (rng.random() + np.arange(count)) / count)


def weigh(
    log_density: LogDensity,
    start: Mixture,
    witnesses: Array,
    terrain: Terrain,
    rng: np.random.Generator,
    *,
    wanted: int,
    budget: int,
) -> Pool | None:
    """Draw until the effective size is `wanted` and all `witnesses` (n, d) are accounted for, or `budget`
    evaluations are spent. The density is NaN where it is unknown. None if it is positive at no draw.
    """
    dimension, mixture, fitted, spent = start.dimension, start, start, 0
    known, heights, points, values = (
        np.empty((0, dimension)),
        np.empty(0),
        np.empty((0, dimension)),
        np.empty(0),
    )
    counts, batch = np.empty(0, dtype=int), wanted
    given = len(witnesses)
    is_following = False
    witnesses = np.vstack([witnesses, terrain.onward(start)])
    while True:
        known, heights = np.vstack([known, witnesses]), np.append(heights, log_density(witnesses))
        more = np.where(np.arange(len(mixture.weights)) < len(counts), 0, _DRAWS_A_COMPONENT)
        more += np.bincount(resample(fitted.weights, batch, rng), minlength=len(more))
        fresh = mixture.heavy_draws(np.repeat(np.arange(len(more)), more), rng)
        points, values = np.vstack([points, fresh]), np.append(values, log_density(fresh))
        counts, spent = more + np.pad(counts, (0, len(more) - len(counts))), spent + len(fresh)
        if not np.isfinite(values).any():
            return None
        pool = _pooled(points, values, mixture, counts, fitted.weights)
        fitted, size, least = (
            pool.mixture,
            effective_count(pool.weights),
            pool.log_evidence + np.log(NEGLIGIBLE),
        )
        # A witness that is not a draw may stand for as much room as the prior has.
        matters = heights + dimension / 2 * np.log(2 * np.pi) > least + np.log(10)
        heavy = pool.weights > _UNDERRATED / wanted / 2
        suspects, found = (
            np.vstack([known[matters], points[heavy]]),
            np.append(heights[matters], values[heavy]),
        )
        underrated = found - pool.log_evidence - fitted.heavy_log_density(suspects) > np.log(_UNDERRATED)
        if (size >= wanted and not underrated.any() and not is_following) or spent >= budget:
            low = np.quantile(values[resample(pool.weights, 199, rng)], _LOW_GROUND)
            return replace(pool, is_whole=not (underrated & (found > low))[: matters.sum()].any())
        order = np.flatnonzero(underrated)[np.argsort(-found[underrated])]
        chosen = order[: min(_NEW_COMPONENTS, wanted // (2 * dimension))]
        answered = np.flatnonzero(matters)[chosen[chosen < matters.sum()]]
        parts, witnesses = [mixture], np.empty((0, dimension))
        spent += _SHAPE_COST * dimension * len(chosen)
        if len(chosen):
            new, masses = _apart(suspects[chosen], terrain.shapes(suspects[chosen]), found[chosen])
            parts.append(new)
            witnesses = terrain.onward(new.only(masses > least))
            # A witness that has had its component is not asked about again, whatever weight that gets.
            heights[answered] = -np.inf
        # While components are still being placed, more draws from the old ones would be wasted.
        batch = wanted // 2 if len(chosen) > _NEW_COMPONENTS / 8 else max(wanted, len(points) // 4)
        # A ridge grows by a component or two at a time, and must reach its ends within the budget.
        if is_following := bool((answered >= given).any()):
            batch = wanted // 4
        if batch >= wanted and 10 * dimension < size < _POOR_EFFICIENCY * len(points):
            parts.append(fit_mixture(points[resample(pool.weights, 2 * int(size), rng)], rng, most=4))
        mixture = blend([1.0] * len(parts), parts)


def _apart(centres: Array, factors: Array, heights: Array) -> tuple[Mixture, Array]:
    """Those of the components that lie beyond one std of every earlier one, and their log masses."""
    distances, kept = Mixture(np.ones(len(centres)), centres, factors).squared_distances(centres), [0]
    for index in range(1, len(centres)):
        if distances[kept, index].min() > 1:
            kept.append(index)
    mixture = Mixture(np.ones(len(kept)), centres[kept], factors[kept])
    return mixture, heights[kept] - mixture.log_heights


def _pooled(points: Array, values: Array, mixture: Mixture, counts: Array, former: Array) -> Pool:
    each = Mixture(np.ones(len(counts)), mixture.means, mixture.factors).heavy_terms(points)
    log_proposal = log_sum(each + np.log(counts / len(points))[:, None])
    log_target, ratios = np.where(np.isnan(values), -np.inf, values), np.exp(each - log_proposal)
    weights = normalised(log_target - log_proposal)
    # Expectation-maximisation of the components' shares.
    shares = np.pad(former, (0, len(counts) - len(former))) / 2 + 0.5 / len(counts)
    for _ in range(_REWEIGHTINGS):
        shares = shares * (ratios @ (weights / (shares @ ratios + 1e-300)))
    lost = float(np.mean(shares @ ratios * np.isnan(values)))
    return Pool(points, log_target, log_proposal, Mixture(shares, mixture.means, mixture.factors), lost)
