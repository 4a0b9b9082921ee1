"""Incremental mixture importance sampling (after Raftery and Bao, 2010), to weigh peaks and follow ridges.

Draws come from Student-t components. All draws so far are weighted against the mixture of all components so
far, which is the balance heuristic (Veach and Guibas, 1995). A component is added wherever the target is
known to be much higher than the mixture.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.sampling.covariance import effective_sample_size
from dbfe_fem.sampling.density import LogDensity, log_sum_exp
from dbfe_fem.sampling.mixture import Mixture, blend, fit_mixture

NEGLIGIBLE = 1e-4
"""The share of the posterior that may be left out."""
_DRAWS_PER_COMPONENT = 24
"""The number of draws that each new component gets, whatever its weight."""
_LARGEST_WEIGHT_RATIO = 5.0
"""The ratio of the normalised target to the mixture above which a point gets a component of its own."""
_NEW_COMPONENTS = 48
"""The most components that are placed at such points in one iteration."""
_POOR_EFFICIENCY = 0.3
"""The effective sample size per draw below which a mixture fitted to the weighted draws is added."""
_SHAPE_COST = 10
"""The evaluations, for each dimension, that the budget is charged for a new component's covariance."""
_HOPELESS_EFFICIENCY = 0.1
"""A mixture that is more efficient than this is grown to the end of its budget, whatever that costs."""
_MOST_OPERATIONS = 1e8
"""The most operations for the mixture's density at all draws.

A ridge that needs more is better left to Hamiltonian chains.
"""
_EM_ITERATIONS = 12
"""The number of expectation-maximisation steps that refit the components' weights."""
RIDGE_END_QUANTILE = 0.05
"""The quantile of the draws' log densities below which a ridge need not be followed.

Were it Gaussian along its length, under 1% of the mass would lie beyond.
"""


@dataclass(frozen=True, eq=False)
class ImportanceSample:
    """An importance sample, with a mixture that is fitted to it.

    Attributes:
        points: The draws (count, d).
        log_target: The target's unnormalised log density (count,), or -inf where it is unknown.
        log_proposal: The log density (count,) of the mixture that they were drawn from.
        mixture: The same components, with weights that approximate the target.
        lost: The share of that mixture that lies where the target is unknown.
        is_whole: False if the budget ran out while a known point of high density was still not covered.
    """

    points: Array
    log_target: Array
    log_proposal: Array
    mixture: Mixture
    lost: float = 0.0
    is_whole: bool = True

    @property
    def weights(self) -> Array:
        """The self-normalised importance weights (count,)."""
        return normalised(self.log_target - self.log_proposal)

    @property
    def log_evidence(self) -> float:
        """The estimate log(mean(target / proposal)) of the log normalising constant."""
        return float(log_sum_exp(self.log_target - self.log_proposal) - np.log(len(self.points)))


class LocalGeometry(Protocol):
    """The local geometry of a target density, which places and shapes new components."""

    def shapes(self, points: Array) -> Array:
        """Return the Cholesky factors (n, d, d) of local Gaussian covariances at `points` (n, d)."""

    def ridge_continuations(self, components: Mixture) -> Array:
        """Return points (n, d) at which a ridge would continue, just past the ends of each component."""


def normalised(log_weights: Array) -> Array:
    """Return the softmax (count,) of `log_weights` (count,): weights that sum to one."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `count` indices into `weights` (n,), drawn by systematic resampling (Kitagawa, 1996)."""
    bounds = np.cumsum(weights)
    return np.searchsorted(bounds / bounds[-1], (rng.random() + np.arange(count)) / count)


def weigh(
    log_density: LogDensity,
    start: Mixture,
    coverage_points: Array,
    geometry: LocalGeometry,
    rng: np.random.Generator,
    *,
    wanted: int,
    budget: int,
    ridge_end: float = RIDGE_END_QUANTILE,
) -> ImportanceSample | None:
    """Draw an importance sample, adding components until the proposal covers the target.

    Args:
        log_density: The target, which is NaN where it is unknown.
        start: The first components.
        coverage_points: Points (n, d) at which the mixture must not fall far below the target.
        geometry: What shapes new components, and continues ridges.
        rng: The source of all random numbers.
        wanted: The effective sample size to reach.
        budget: The number of evaluations after which to stop in any case.
        ridge_end: The quantile of the draws' log densities below which a ridge need not be followed.

    Returns:
        The sample, or None if the target is positive at none of the first draws.
    """
    dimension = start.dimension
    mixture = start
    fitted = start
    spent = 0
    known = np.empty((0, dimension))
    known_log_densities = np.empty(0)
    points = np.empty((0, dimension))
    log_densities = np.empty(0)
    counts = np.empty(0, dtype=int)
    batch = wanted
    given_count = len(coverage_points)
    is_following_ridge = False
    coverage_points = np.vstack([coverage_points, geometry.ridge_continuations(start)])
    while True:
        known = np.vstack([known, coverage_points])
        known_log_densities = np.append(known_log_densities, log_density(coverage_points))
        new_counts = np.where(np.arange(len(mixture.weights)) < len(counts), 0, _DRAWS_PER_COMPONENT)
        new_counts += np.bincount(resample(fitted.weights, batch, rng), minlength=len(new_counts))
        fresh = mixture.student_draws(np.repeat(np.arange(len(new_counts)), new_counts), rng)
        points = np.vstack([points, fresh])
        log_densities = np.append(log_densities, log_density(fresh))
        counts = new_counts + np.pad(counts, (0, len(new_counts) - len(counts)))
        spent = spent + len(fresh)
        if not np.isfinite(log_densities).any():
            return None
        pool = _weighted_pool(points, log_densities, mixture, counts, fitted.weights)
        fitted = pool.mixture
        ess = effective_sample_size(pool.weights)
        negligible_log_mass = pool.log_evidence + np.log(NEGLIGIBLE)
        # A witness that is not a draw may stand for as much room as the prior has.
        matters = known_log_densities + dimension / 2 * np.log(2 * np.pi) > negligible_log_mass + np.log(10)
        heavy = pool.weights > _LARGEST_WEIGHT_RATIO / wanted / 2
        candidates = np.vstack([known[matters], points[heavy]])
        candidate_log_densities = np.append(known_log_densities[matters], log_densities[heavy])
        is_uncovered = candidate_log_densities - pool.log_evidence - fitted.student_log_density(
            candidates
        ) > np.log(_LARGEST_WEIGHT_RATIO)
        is_inefficient = ess < _HOPELESS_EFFICIENCY * len(points)
        is_hopeless = is_inefficient and len(counts) * len(points) * dimension**2 > _MOST_OPERATIONS
        is_spent = spent >= budget or is_hopeless
        if (ess >= wanted and not is_uncovered.any() and not is_following_ridge) or is_spent:
            low = np.quantile(log_densities[resample(pool.weights, 199, rng)], ridge_end)
            return replace(
                pool, is_whole=not (is_uncovered & (candidate_log_densities > low))[: matters.sum()].any()
            )
        order = np.flatnonzero(is_uncovered)[np.argsort(-candidate_log_densities[is_uncovered])]
        chosen = order[: min(_NEW_COMPONENTS, wanted // (2 * dimension))]
        covered = np.flatnonzero(matters)[chosen[chosen < matters.sum()]]
        parts = [mixture]
        coverage_points = np.empty((0, dimension))
        spent += _SHAPE_COST * dimension * len(chosen)
        if len(chosen):
            new, masses = _separated_components(
                candidates[chosen], geometry.shapes(candidates[chosen]), candidate_log_densities[chosen]
            )
            parts.append(new)
            coverage_points = geometry.ridge_continuations(new.only(masses > negligible_log_mass))
            # A witness that has had its component is not asked about again, whatever weight that gets.
            known_log_densities[covered] = -np.inf
        # While components are still being placed, more draws from the old ones would be wasted.
        batch = wanted // 2 if len(chosen) > _NEW_COMPONENTS / 8 else max(wanted, len(points) // 4)
        # A ridge grows by a component or two at a time, and must reach its ends within the budget.
        is_following_ridge = bool((covered >= given_count).any())
        if is_following_ridge:
            batch = wanted // 4
        if batch >= wanted and 10 * dimension < ess < _POOR_EFFICIENCY * len(points):
            parts.append(fit_mixture(points[resample(pool.weights, 2 * int(ess), rng)], rng, most=4))
        mixture = blend([1.0] * len(parts), parts)


def _separated_components(centres: Array, factors: Array, log_densities: Array) -> tuple[Mixture, Array]:
    """Return the components that lie beyond one std of every earlier one kept, and their log masses."""
    distances = Mixture(np.ones(len(centres)), centres, factors).squared_distances(centres)
    kept = [0]
    for index in range(1, len(centres)):
        if distances[kept, index].min() > 1:
            kept.append(index)
    mixture = Mixture(np.ones(len(kept)), centres[kept], factors[kept])
    return mixture, log_densities[kept] - mixture.log_heights


def _weighted_pool(
    points: Array, log_densities: Array, mixture: Mixture, counts: Array, previous_shares: Array
) -> ImportanceSample:
    """Weight the draws, of which each component gave `counts`, and refit the components' weights by EM."""
    log_components = Mixture(np.ones(len(counts)), mixture.means, mixture.factors).student_terms(points)
    log_proposal = log_sum_exp(log_components + np.log(counts / len(points))[:, None])
    log_target = np.where(np.isnan(log_densities), -np.inf, log_densities)
    ratios = np.exp(log_components - log_proposal)
    weights = normalised(log_target - log_proposal)
    # Expectation-maximisation of the components' shares.
    shares = np.pad(previous_shares, (0, len(counts) - len(previous_shares))) / 2 + 0.5 / len(counts)
    for _ in range(_EM_ITERATIONS):
        shares = shares * (ratios @ (weights / (shares @ ratios + 1e-300)))
    fitted = Mixture(shares, mixture.means, mixture.factors)
    # By the Gaussians, since Student's tails only propose, and are no part of the posterior.
    failed = np.isnan(log_densities)
    lost = np.exp(fitted.log_density(points[failed]) - log_proposal[failed]).sum() / len(points)
    return ImportanceSample(points, log_target, log_proposal, fitted, float(lost))
