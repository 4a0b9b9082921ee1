"""A scan of the whole prior with the stand-in, and the places in it from which to climb."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from dbfe_fem.arrays import Array, chunks, evenly
from dbfe_fem.inference.context import Context
from dbfe_fem.sampling.importance import normalised

_SKETCHED_READINGS = 128
_SLOPES_AT = 8
_STEP = 0.05
_LEAST_INFLUENCE = 0.03
"""Against the most influential unknown's: however weak, an unknown may have two values that fit."""
_NEIGHBOURS = 24
_BEST_SHARE = 0.1
_WORTH_GROWING = 0.8
"""Four times the points must bring the roughness below this share of what it was."""


@dataclass(frozen=True, eq=False)
class Scan:
    """`misfits` (count,) are the norms of the whitened residuals at `points`, infinite where there are none.

    `starts` lists rows, the most promising first. `signal` is the size of what the readings say, in the same
    units. `failed` is the share of the prior in which runs failed.
    """

    points: Array
    misfits: Array
    starts: Array
    signal: float
    is_resolved: bool
    failed: float


def even_points(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """A randomly shifted Kronecker sequence in the unit cube, whose every leading part is spread evenly."""
    # In many dimensions the strides crowd together, and the sequence is worse than chance.
    if dimension > 12:
        return rng.random((count, dimension))
    root = 2.0
    for _ in range(60):
        root = (1 + root) ** (1 / (dimension + 1))
    return (rng.random(dimension) + np.outer(np.arange(count), root ** -np.arange(1.0, dimension + 1))) % 1


def scan_points(context: Context, cube: Array) -> tuple[Array, Array]:
    """Normal scores for points of the cube, and the log of the prior over their density.

    Each unknown follows its prior, or with some chance is spread evenly over the policy's reach. So every
    axis is covered to its ends, and few points are far out along all axes at once.
    """
    reach, posterior = context.policy.scan_reach, context.posterior
    chance, knots = min(0.5, 1.5 / max(1, cube.shape[1])), np.linspace(-reach, reach, 2001)
    shares = (1 - chance) * ndtr(knots) + chance * (knots + reach) / (2 * reach)
    scores, points = np.interp(cube, shares, knots), np.zeros((len(cube), posterior.dimension))
    points[:, posterior.acting] = scores
    ratios = 1 - chance + chance / (2 * reach) * np.sqrt(2 * np.pi) * np.exp(scores**2 / 2)
    return points, -np.log(ratios).sum(axis=1)


def scan(context: Context) -> Scan:
    """The scan grows while it leaves the response unresolved, and growing helps."""
    policy, dimension = context.policy, len(context.posterior.acting)
    fewest, usual, most = policy.scan_sizes
    most = int(min(most, policy.persistence * context.affordable(), 1e7 / max(1, dimension)))
    cube = even_points(max(most, usual), dimension, context.rng)
    misfits, sketches = _residuals(context, scan_points(context, cube[:fewest])[0])
    # Only now is it known what the stand-in costs in the tails, where its steps fail.
    most = int(min(most, policy.persistence * context.affordable()))
    count = int(np.clip(context.affordable(), fewest, usual if dimension > 1 else fewest))
    points, log_weights = scan_points(context, cube[:count])
    misfits, sketches = _extended(context, points, misfits, sketches)
    if not np.isfinite(misfits).any():
        raise context.posterior.nowhere_possible()
    influences, former = _influences(context, points[np.isfinite(misfits)]), np.inf
    while True:
        sound = np.flatnonzero(np.isfinite(misfits))
        near = KDTree(np.column_stack([np.zeros(len(sound)), cube[sound] * influences]))
        distances, neighbours = near.query(near.data, min(_NEIGHBOURS, len(sound)) + 1, eps=0.5)
        neighbours = np.minimum(neighbours, len(sound) - 1)
        roughness = _roughness(points[sound], sketches[sound], neighbours[:, 1])
        if roughness <= policy.roughness or roughness > _WORTH_GROWING * former or 4 * count > most:
            break
        points, log_weights = scan_points(context, cube[: 4 * count])
        misfits, sketches = _extended(context, points, misfits, sketches)
        count, former = 4 * count, roughness
    # On a plateau of the misfit, the prior says which point is better.
    merits = misfits[sound] ** 2 + 1e-3 * np.sum(points[sound] ** 2, axis=1)
    middle, enlarged = (
        np.median(sketches[sound], axis=0),
        len(context.posterior.likelihood.observed) / sketches.shape[1],
    )
    signal = np.linalg.norm(middle) + np.median(np.linalg.norm(sketches[sound] - middle, axis=1))
    return Scan(
        points,
        np.nan_to_num(misfits, nan=np.inf, posinf=np.inf),
        sound[_starts(merits, distances, neighbours)],
        float(signal * np.sqrt(enlarged)),
        roughness <= policy.roughness,
        float(normalised(log_weights) @ np.isnan(misfits)),
    )


def _extended(context: Context, points: Array, misfits: Array, sketches: Array) -> tuple[Array, Array]:
    """The residuals at all the points, given those at the first of them."""
    more = _residuals(context, points[len(misfits) :])
    return np.append(misfits, more[0]), np.vstack([sketches, more[1]])


def _residuals(context: Context, points: Array) -> tuple[Array, Array]:
    """The norms of the whitened residuals, NaN where a run failed; and a few of the residuals themselves."""
    approximation = context.approximation()
    posterior = approximation.posterior
    size = len(posterior.likelihood.observed)
    count = len(context.posterior.likelihood.observed)
    misfits = np.empty(len(points))
    sketches = np.empty((len(points), min(count, _SKETCHED_READINGS)))
    if approximation.is_compressed:
        # A few statistics hold most of the signal. A random rotation spreads it as the readings would.
        picks = np.random.default_rng(0).standard_normal((size, sketches.shape[1])) / np.sqrt(count)
    for rows in chunks(len(points), size, 1 << 22):
        u = approximation.respond(points[rows])
        white = posterior.residuals(points[rows], u, np.zeros(posterior.dimension))
        with np.errstate(over="ignore", invalid="ignore"):
            norms = np.nan_to_num(np.sqrt(np.vecdot(white, white)), nan=np.inf, posinf=np.inf)
            sketches[rows] = (
                white @ picks if approximation.is_compressed else white[:, evenly(size, _SKETCHED_READINGS)]
            )
        misfits[rows] = np.where(np.isnan(u).any(axis=1), np.nan, norms)
    return misfits, sketches


def _influences(context: Context, points: Array) -> Array:
    """How much each unknown bears on the readings, against the one that bears most."""
    acting = context.posterior.acting
    some = points[: max(1, min(_SLOPES_AT, len(points) // (2 * len(acting) + 2)))]
    moved = some[:, None] + _STEP * np.vstack([np.zeros(points.shape[1]), np.eye(points.shape[1])[acting]])
    white = _residuals(context, moved.reshape(-1, points.shape[1]))[1].reshape(*moved.shape[:2], -1)
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(np.linalg.norm(white[:, 1:] - white[:, :1], axis=2), posinf=0.0)
    shares = np.mean(slopes / (slopes.max(axis=1, initial=0.0, keepdims=True) + 1e-300), axis=0)
    return np.maximum(shares / (shares.max(initial=0.0) + 1e-300), _LEAST_INFLUENCE)


def _roughness(points: Array, residuals: Array, nearest: Array) -> float:
    """How much neighbours' residuals differ, against how much all do. Nothing hides in a linear response."""
    design = np.column_stack([np.ones(len(points)), points])
    curved = residuals - design @ np.linalg.lstsq(design, residuals)[0]
    if len(points) > 2 * design.shape[1] and np.abs(curved).max() < 1:
        return 0.0
    # A wide prior's largest draws must not hide all the others.
    tamed = np.arcsinh(residuals / (np.quantile(np.abs(residuals), 0.9) + 1))
    return float(
        np.linalg.norm(tamed - tamed[nearest])
        / (np.sqrt(2) * np.linalg.norm(tamed - tamed.mean(axis=0)) + 1e-300)
    )


def _starts(merits: Array, distances: Array, neighbours: Array) -> Array:
    """Points that are far from any better one: by turns from among the best, and from among all."""
    isolation = np.where(merits[neighbours] < merits[:, None], distances, np.inf).min(axis=1)
    everywhere = np.lexsort((merits, -isolation))
    best = everywhere[merits[everywhere] <= np.quantile(merits, _BEST_SHARE)]
    turns = np.column_stack([best, everywhere[: len(best)]]).ravel()
    return turns[np.sort(np.unique(turns, return_index=True)[1])]
