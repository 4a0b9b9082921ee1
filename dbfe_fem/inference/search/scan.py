"""A space-filling design over the prior, evaluated with the stand-in, and the starts that it suggests."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from dbfe_fem.arrays import Array, chunks, evenly
from dbfe_fem.inference.context import Context
from dbfe_fem.sampling.importance import normalised

_SKETCHED_READINGS = 128
"""The largest number of whitened residuals that are stored for each point of the scan."""
_RUNS_PER_MARGINAL = 4
"""The rough number of runs that a point takes with latent unknowns. It divides the smallest scan's size."""
_SCREENING_POINTS = 8
"""The largest number of base points at which the sensitivities are measured."""
_SCREENING_STEP = 0.05
"""The finite-difference step of the sensitivities, in prior standard deviations."""
_LEAST_SENSITIVITY = 0.03
"""The floor on a relative sensitivity. However weak, an unknown may have two values that fit."""
_NEIGHBOURS = 24
"""The number of nearest neighbours among which a better point is sought."""
_BEST_SHARE = 0.1
"""The share of the points, those of lowest objective, from which every other start is taken."""
_WORTH_GROWING = 0.8
"""The scan stops growing unless four times the points cut the roughness to this share of what it was."""


@dataclass(frozen=True, eq=False)
class Scan:
    """The data misfit on a space-filling design over the prior.

    Attributes:
        points: The design (count, d), in normal scores.
        misfits: The norm (count,) of the whitened residuals. It is infinite where a run failed.
        starts: The rows of `points` from which to optimise, the most promising first.
        signal: The typical size of the whitened residuals over the prior, in the units of `misfits`.
        is_resolved: Whether the design is dense enough to follow the variation of the readings.
        failed: The prior probability of the region in which runs failed.
    """

    points: Array
    misfits: Array
    starts: Array
    signal: float
    is_resolved: bool
    failed: float


def kronecker_points(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """Return a randomly shifted Kronecker sequence (count, dimension) in the unit cube.

    Point n is (shift + n alpha) mod 1, with alpha_j = phi^-j and phi^(dimension + 1) = phi + 1 (the R_d
    sequence of Roberts, 2018). Every leading part has low discrepancy. Above 12 dimensions, the points are
    independent and uniform instead.
    """
    # In many dimensions the strides crowd together, and the sequence is worse than chance.
    if dimension > 12:
        return rng.random((count, dimension))
    root = 2.0
    for _ in range(60):
        root = (1 + root) ** (1 / (dimension + 1))
    return (rng.random(dimension) + np.outer(np.arange(count), root ** -np.arange(1.0, dimension + 1))) % 1


def scan_points(context: Context, cube: Array) -> tuple[Array, Array]:
    """Map points of the unit cube to normal scores, by the inverse CDF of a defensive mixture.

    Each coordinate follows a mixture of its prior and a uniform law on +-`policy.scan_reach`. So every axis
    is covered to its ends, and few points are far out along all axes at once.

    Args:
        context: The calibration.
        cube: The points (count, acting), with a column for each searched unknown that moves the readings.

    Returns:
        The scores (count, d), and their log importance weights log(prior / mixture) (count,).
    """
    reach = context.policy.scan_reach
    posterior = context.searched
    uniform_weight = min(0.5, 1.5 / max(1, cube.shape[1]))
    knots = np.linspace(-reach, reach, 2001)
    cdf = (1 - uniform_weight) * ndtr(knots) + uniform_weight * (knots + reach) / (2 * reach)
    scores = np.interp(cube, cdf, knots)
    points = np.zeros((len(cube), posterior.dimension))
    points[:, posterior.acting] = scores
    density_ratios = (
        1 - uniform_weight + uniform_weight / (2 * reach) * np.sqrt(2 * np.pi) * np.exp(scores**2 / 2)
    )
    return points, -np.log(density_ratios).sum(axis=1)


def scan(context: Context) -> Scan:
    """Evaluate the stand-in over the prior, and choose the starts of the local optimisations.

    The design grows fourfold while it does not resolve the readings, growing helps, and the budget allows.
    """
    policy = context.policy
    dimension = len(context.searched.acting)
    if not dimension:
        middle = np.zeros((1, context.searched.dimension))
        misfits = np.nan_to_num(_misfits_and_sketches(context, middle)[0], nan=np.inf, posinf=np.inf)
        return Scan(middle, misfits, np.empty(0, dtype=int), float(misfits[0]), True, 0.0)
    fewest, usual, most = policy.scan_sizes
    if context.anchors:
        fewest //= _RUNS_PER_MARGINAL
    most = int(min(most, policy.persistence * context.affordable(), 1e7 / max(1, dimension)))
    cube = kronecker_points(max(most, usual), dimension, context.rng)
    misfits, sketches = _misfits_and_sketches(context, scan_points(context, cube[:fewest])[0])
    # Only now is it known what the stand-in costs in the tails, where its steps fail.
    most = int(min(most, policy.persistence * context.affordable()))
    count = int(np.clip(context.affordable(), fewest, usual if dimension > 1 else fewest))
    points, log_weights = scan_points(context, cube[:count])
    misfits, sketches = _extended(context, points, misfits, sketches)
    if not np.isfinite(misfits).any():
        raise context.searched.no_finite_likelihood()
    sensitivities = _sensitivities(context, points[np.isfinite(misfits)])
    previous_roughness = np.inf
    while True:
        valid = np.flatnonzero(np.isfinite(misfits))
        tree = KDTree(np.column_stack([np.zeros(len(valid)), cube[valid] * sensitivities]))
        distances, neighbours = tree.query(tree.data, min(_NEIGHBOURS, len(valid)) + 1, eps=0.5)
        neighbours = np.minimum(neighbours, len(valid) - 1)
        roughness = _roughness(points[valid], sketches[valid], neighbours[:, 1])
        if (
            roughness <= policy.roughness
            or roughness > _WORTH_GROWING * previous_roughness
            or 4 * count > most
        ):
            break
        points, log_weights = scan_points(context, cube[: 4 * count])
        misfits, sketches = _extended(context, points, misfits, sketches)
        count = 4 * count
        previous_roughness = roughness
    # On a plateau of the misfit, the prior says which point is better.
    objectives = misfits[valid] ** 2 + 1e-3 * np.sum(points[valid] ** 2, axis=1)
    middle = np.median(sketches[valid], axis=0)
    readings_per_column = context.searched.residual_count / sketches.shape[1]
    signal = np.linalg.norm(middle) + np.median(np.linalg.norm(sketches[valid] - middle, axis=1))
    return Scan(
        points,
        np.nan_to_num(misfits, nan=np.inf, posinf=np.inf),
        valid[_nearest_better_starts(objectives, distances, neighbours)],
        float(signal * np.sqrt(readings_per_column)),
        roughness <= policy.roughness,
        float(normalised(log_weights) @ np.isnan(misfits)),
    )


def _extended(context: Context, points: Array, misfits: Array, sketches: Array) -> tuple[Array, Array]:
    """Return the misfits and sketches at all the points, given those at the first of them."""
    more = _misfits_and_sketches(context, points[len(misfits) :])
    return np.append(misfits, more[0]), np.vstack([sketches, more[1]])


def _misfits_and_sketches(context: Context, points: Array) -> tuple[Array, Array]:
    """Return the whitened residuals' norms (count,), NaN where a run failed, and their sketches (count, s).

    A sketch is a subset of the residuals, or a random projection of them if the readings are compressed.
    """
    approximation = context.approximation()
    posterior = approximation.posterior
    size = posterior.residual_count
    count = context.searched.residual_count
    misfits = np.empty(len(points))
    sketches = np.empty((len(points), min(count, _SKETCHED_READINGS)))
    if approximation.is_compressed:
        # A few statistics hold most of the signal. A random rotation spreads it as the readings would.
        projection = np.random.default_rng(0).standard_normal((size, sketches.shape[1])) / np.sqrt(count)
    for rows in chunks(len(points), size, 1 << 22):
        u = approximation.respond(points[rows])
        whitened = posterior.residuals(points[rows], u, np.zeros(posterior.dimension))
        with np.errstate(over="ignore", invalid="ignore"):
            norms = np.nan_to_num(np.sqrt(np.vecdot(whitened, whitened)), nan=np.inf, posinf=np.inf)
            sketches[rows] = (
                whitened @ projection
                if approximation.is_compressed
                else whitened[:, evenly(size, _SKETCHED_READINGS)]
            )
        misfits[rows] = np.where(np.isnan(u).any(axis=1), np.nan, norms)
    return misfits, sketches


def _sensitivities(context: Context, points: Array) -> Array:
    """Return each acting unknown's effect (acting,) on the readings, relative to the largest.

    It is a mean of one-at-a-time differences, which resembles the elementary effects of Morris (1991).
    """
    acting = context.searched.acting
    some = points[: max(1, min(_SCREENING_POINTS, len(points) // (2 * len(acting) + 2)))]
    moved = some[:, None] + _SCREENING_STEP * np.vstack(
        [np.zeros(points.shape[1]), np.eye(points.shape[1])[acting]]
    )
    whitened = _misfits_and_sketches(context, moved.reshape(-1, points.shape[1]))[1].reshape(
        *moved.shape[:2], -1
    )
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(np.linalg.norm(whitened[:, 1:] - whitened[:, :1], axis=2), posinf=0.0)
    shares = np.mean(slopes / (slopes.max(axis=1, initial=0.0, keepdims=True) + 1e-300), axis=0)
    return np.maximum(shares / (shares.max(initial=0.0) + 1e-300), _LEAST_SENSITIVITY)


def _roughness(points: Array, residuals: Array, nearest: Array) -> float:
    """Return the rms difference of residuals between nearest neighbours, over that between random pairs.

    It is zero for a response that is linear to within the noise, which can hide no peak.
    """
    design = np.column_stack([np.ones(len(points)), points])
    nonlinear_part = residuals - design @ np.linalg.lstsq(design, residuals)[0]
    if len(points) > 2 * design.shape[1] and np.abs(nonlinear_part).max() < 1:
        return 0.0
    # A wide prior's largest draws must not hide all the others.
    compressed = np.arcsinh(residuals / (np.quantile(np.abs(residuals), 0.9) + 1))
    return float(
        np.linalg.norm(compressed - compressed[nearest])
        / (np.sqrt(2) * np.linalg.norm(compressed - compressed.mean(axis=0)) + 1e-300)
    )


def _nearest_better_starts(objectives: Array, distances: Array, neighbours: Array) -> Array:
    """Return the rows to start from, ranked by the distance to their nearest better neighbour.

    That is the criterion of nearest-better clustering (Preuss, 2010). The starts are taken alternately from
    the best points and from all points.
    """
    nearest_better_distances = np.where(objectives[neighbours] < objectives[:, None], distances, np.inf).min(
        axis=1
    )
    ranked = np.lexsort((objectives, -nearest_better_distances))
    best = ranked[objectives[ranked] <= np.quantile(objectives, _BEST_SHARE)]
    interleaved = np.column_stack([best, ranked[: len(best)]]).ravel()
    return interleaved[np.sort(np.unique(interleaved, return_index=True)[1])]
