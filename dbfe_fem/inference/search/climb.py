"""Levenberg-Marquardt on the posterior, from many starts at once."""

from dataclasses import dataclass, fields, replace

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.approximation import Approximation
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.search.noise_fit import settle_noise
from dbfe_fem.sampling.mixture import Mixture

_MOST_ITERATIONS = 40
_LONGEST_DIFFERENCE = 0.03
"""In prior standard deviations. Shorter differences move the readings by half the noise."""
_FIRST_RADIUS, _LARGEST_RADIUS, _FARTHEST = 0.5, 4.0, 30.0
_TRIAL_SHARES = np.array([1.0, 0.2])
"""Of the trust radius, tried side by side."""
_SETTLED = 0.02
"""In log density. A climb far below the best stops sooner, at this much more for every four that it lacks."""
_GROWTH, _SHRINKAGE = 3.0, 5.0
"""Of the trust radius, from the step that rose or the shortest that did not."""
_STUCK = 1e-3
"""The squared radius, in a fit's least variance, below which a step is not worth trying."""
_BISECTIONS = 14
_HUGE = 1e100
"""Still safe to square. A reduced model that is unstable at a draw can return more."""


@dataclass(frozen=True, eq=False)
class Fits:
    """Best fits at `points` (count, d), with the log density `heights` and u at the readings.

    `precisions` (count, d, d) are Gauss-Newton's. By them, the misfit could still fall by the factor `hopes`.
    `origins` numbers the first start that led to each.
    """

    points: Array
    heights: Array
    u: Array
    precisions: Array
    hopes: Array
    origins: Array

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Array | slice) -> "Fits":
        return Fits(*(getattr(self, field.name)[rows] for field in fields(self)))

    def joined(self, other: "Fits") -> "Fits":
        both = Fits(
            *(np.concatenate([getattr(f, field.name) for f in (self, other)]) for field in fields(self))
        )
        return both[distinct(both)]

    @property
    def log_volumes(self) -> Array:
        return (self.points.shape[1] * np.log(2 * np.pi) - np.linalg.slogdet(self.precisions)[1]) / 2

    @property
    def log_masses(self) -> Array:
        return self.heights + self.log_volumes

    def gaussians(self, width: float = 1.0, widest: float = 1.0) -> Mixture:
        """`width` times as wide as the fits are, but nowhere over `widest` times as wide as the prior."""
        variances, axes = principal(self.precisions)
        stds = np.minimum(width * np.sqrt(variances), widest)
        return Mixture(np.ones(len(self)), self.points, triangles(axes * stds[:, None]))


def climb(context: Context, starts: Array, first_origin: int = 0) -> tuple[Fits, Array]:
    """The separate fits that the starts lead to, the highest first; and every point passed on the way."""
    approximation = context.approximation()
    posterior = approximation.posterior
    count, dimension = starts.shape
    u = approximation.respond(starts)
    points, heights = settle_noise(posterior, starts, posterior.predict(starts, u))
    identities = np.tile(np.eye(dimension), (count, 1, 1))
    fits = Fits(points, heights, u, identities, np.ones(count), first_origin + np.arange(count))
    fits, passed = fits[np.isfinite(heights)], [points[np.isfinite(heights)]]
    radii, moving = np.full(len(fits), _FIRST_RADIUS), np.ones(len(fits), dtype=bool)
    for _ in range(_MOST_ITERATIONS):
        if not len(rows := np.flatnonzero(moving)):
            break
        moving[rows], radii[rows] = _step(approximation, fits, rows, radii[rows])
        passed.append(fits.points[rows])
        kept = distinct(fits)
        fits, radii, moving = fits[kept], radii[kept], moving[kept]
    fits.points[:], fits.heights[:] = settle_noise(
        posterior, fits.points, posterior.predict(fits.points, fits.u)
    )
    if approximation.is_compressed:
        fits = replace(fits, u=context.approximate(fits.points))
    return fits[np.argsort(-fits.heights)], np.vstack(passed)


def linearised(
    approximation: Approximation, points: Array, u: Array, diagonals: Array
) -> tuple[Array, Array, Array]:
    """The precisions (count, d, d), the misfit's part of the gradient (count, d), and the squared misfits.

    Differences are as long as the noise lets them be, so that they see across a staircase.
    """
    posterior = approximation.posterior
    count, dimension = points.shape
    acting, inner = posterior.acting, len(posterior.inner)
    steps = np.minimum(_LONGEST_DIFFERENCE, 0.5 / np.sqrt(diagonals[:, acting]))
    moved = np.repeat(points[:, None], 1 + len(acting), axis=1)
    moved[:, 1 + np.arange(len(acting)), acting] += steps
    precisions, pulls, squares = (
        np.tile(np.eye(dimension), (count, 1, 1)),
        np.zeros(points.shape),
        np.empty(count),
    )
    ahead = approximation.respond(moved[:, 1 : 1 + inner].reshape(-1, dimension)).reshape(
        count, inner, u.shape[1]
    )
    for row in range(count):
        states = np.vstack([u[row], ahead[row], np.tile(u[row], (len(acting) - inner, 1))])
        white = posterior.residuals(moved[row], states, points[row])
        with np.errstate(all="ignore"):
            slopes = (white[0] - white[1:]) / steps[row, :, None]
        slopes = np.where(np.abs(slopes) < _HUGE, slopes, 0.0)
        precisions[row][np.ix_(acting, acting)] += slopes @ slopes.T
        pulls[row, acting], squares[row] = slopes @ white[0], white[0] @ white[0]
    return precisions, np.clip(pulls, -_HUGE, _HUGE), squares


def _step(approximation: Approximation, fits: Fits, rows: Array, radii: Array) -> tuple[Array, Array]:
    """Move some of the fits, in place. Returns which are still moving, and their new trust radii."""
    posterior, points, before = approximation.posterior, fits.points[rows], fits.heights[rows]
    precisions, pulls, squares = linearised(
        approximation, points, fits.u[rows], np.diagonal(fits.precisions[rows], 0, 1, 2)
    )
    gradients = pulls - points * np.isin(np.arange(points.shape[1]), posterior.acting)
    variances, axes = principal(precisions)
    along = (gradients[:, None] @ axes)[:, 0]
    promised = np.sum(along**2 * variances, axis=1) / 2
    lengths = np.minimum(radii, np.linalg.norm(along * variances, axis=1))[:, None] * _TRIAL_SHARES
    trials = np.clip(points[:, None] + _damped(along, variances, lengths) @ axes.mT, -_FARTHEST, _FARTHEST)
    flat = trials.reshape(-1, points.shape[1])
    u = approximation.respond(flat)
    found = posterior.height(flat, posterior.predict(flat, u)).reshape(lengths.shape)
    best = found.argmax(axis=1) + len(_TRIAL_SHARES) * np.arange(len(rows))
    better = found.ravel()[best] > before
    fits.points[rows[better]], fits.u[rows[better]] = flat[best[better]], u[best[better]]
    predicted = posterior.predict(fits.points[rows], fits.u[rows])
    fits.points[rows], fits.heights[rows] = settle_noise(
        posterior, fits.points[rows], predicted, iterations=1
    )
    fits.precisions[rows], fits.hopes[rows] = (
        precisions,
        np.sqrt(np.clip(1 - 2 * promised / (squares + 1e-300), 0, 1)),
    )
    enough = _SETTLED * (1 + (fits.heights.max() - fits.heights[rows]) / 4)
    radii = np.where(
        better,
        np.minimum(np.maximum(_GROWTH * lengths.ravel()[best], radii * (best % 2 == 0)), _LARGEST_RADIUS),
        lengths[:, -1] / _SHRINKAGE,
    )
    is_stuck = ~better & (radii**2 < _STUCK * variances.min(axis=1))
    return (np.maximum(promised, fits.heights[rows] - before) > enough) & ~is_stuck, radii


def _damped(along: Array, variances: Array, lengths: Array) -> Array:
    """Steps (count, trials, d) on the principal axes, each damped to its length, by bisection."""
    along, curvatures = along[:, None], 1 / variances[:, None]
    low, high = np.full(lengths.shape, -10.0), np.log(np.linalg.norm(along, axis=2) / (lengths + 1e-300) + 1)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_long = np.linalg.norm(along / (curvatures + np.exp(middle)[..., None]), axis=2) > lengths
        low, high = np.where(is_long, middle, low), np.where(is_long, high, middle)
    return along / (curvatures + np.exp(low)[..., None])


def principal(precisions: Array) -> tuple[Array, Array]:
    curvatures, axes = np.linalg.eigh(precisions)
    return 1 / np.maximum(curvatures, 1), axes


def triangles(roots: Array) -> Array:
    """The Cholesky factors of roots @ roots.T, without squaring their condition."""
    triangles = np.linalg.qr(roots.mT, mode="r").mT
    return triangles * np.sign(np.diagonal(triangles, 0, 1, 2))[:, None]


def distinct(fits: Fits, radius: float = 1.0) -> Array:
    """The rows with no higher fit within so many standard deviations, as both see it.

    Those keep the earlier of the origins.
    """
    if not len(fits):
        return np.empty(0, dtype=int)
    offsets = fits.points[None] - fits.points[:, None]
    distances = np.sum(offsets @ fits.precisions * offsets, axis=2)
    close, kept = np.maximum(distances, distances.T) < radius**2, list[int]()
    for row in np.argsort(-fits.heights):
        if len(higher := np.flatnonzero(close[row, kept])):
            fits.origins[kept[higher[0]]] = min(fits.origins[kept[higher[0]]], fits.origins[row])
        else:
            kept.append(row)
    return np.array(kept)
