"""Fits as candidates for a peak: bounds on their masses that allow for the stand-in's error.

A blurred posterior's weights say nothing of what may be dropped. So, as in history matching, a candidate is
dropped only if it could not matter even were the error to fall its way.
"""

from dataclasses import dataclass, replace

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.search.climb import Fits
from dbfe_fem.inference.search.noise_fit import settle_noise
from dbfe_fem.sampling.importance import NEGLIGIBLE

MOST_RUNS = 16
"""At one set of candidates, where runs are dear."""


@dataclass(frozen=True, eq=False)
class Candidates:
    """`misfits` and errors (count,) are in units of each fit's own noise.

    `errors` are the stand-in's: a bound, or where it `is_measured`, its distance from the simulator.
    """

    fits: Fits
    misfits: Array
    errors: Array
    step_errors: Array
    is_measured: Array

    def __len__(self) -> int:
        return len(self.fits)

    def __getitem__(self, rows: Array) -> "Candidates":
        return Candidates(*(part[rows] for part in vars(self).values()))


def as_candidates(context: Context, fits: Fits, doubt: float, signal: float) -> Candidates:
    """`doubt` is the stand-in's error as a share of the `signal`, which is in units of the median noise."""
    policy, posterior, pairs = context.policy, context.posterior, list(zip(fits.points, fits.u, strict=True))
    misfits, at_median = (
        np.array(
            [np.linalg.norm(posterior.residuals(point[None], u[None], own * point)) for point, u in pairs]
        )
        for own in (1, 0)
    )
    errors = max(doubt, policy.least_doubt / policy.safety) * misfits * (1 + signal / (at_median + 1e-300))
    return Candidates(
        fits,
        misfits,
        errors,
        _step_errors(context, fits.points, fits.u),
        np.zeros(len(fits), dtype=bool),
    )


def measured(context: Context, candidates: Candidates, least: int) -> Candidates:
    """With the simulator run at the `least` first that it has not been run at, or more where it is cheap."""
    rows = np.flatnonzero(~candidates.is_measured)[: context.run_count(least)]
    fits, errors, is_measured = candidates.fits[rows], candidates.errors.copy(), candidates.is_measured.copy()
    if len(rows):
        errors[rows] = _distances(context, fits.points, fits.u, context.simulate(fits.points).readings)
        is_measured[rows] = True
    return replace(candidates, errors=errors, is_measured=is_measured)


def error_at(context: Context, points: Array, exact: Array) -> float:
    """The stand-in's largest error, against `exact`, at those points where the sensors have a reading."""
    sound = np.isfinite(context.posterior.predict(points, exact)).all(axis=1)
    return float(
        _distances(context, points[sound], context.approximate(points[sound]), exact[sound]).max(initial=0.0)
    )


def least_mass(context: Context, candidates: Candidates) -> float:
    """The log mass that the best of them has, even were the error to fall against it."""
    return float(_log_masses(context, candidates, 1 + _error_shares(context, candidates)).max())


def could_matter(context: Context, candidates: Candidates, log_mass: float) -> Candidates:
    """Those that could be more than negligible beside that mass, were the error to fall their way."""
    shares = np.maximum(candidates.fits.hopes - _error_shares(context, candidates), 0)
    most = _log_masses(context, candidates, shares) + np.log(context.policy.volume_safety)
    return candidates[np.flatnonzero(most >= log_mass + np.log(NEGLIGIBLE))]


def leeways(context: Context, fits: Fits, best: Fits) -> Array:
    """The error, in the noise of the `best` fit, with which each could still be ruled out beside that one.

    It is a share of how far its misfit lies beyond the largest that could matter.
    """
    policy, posterior = context.policy, context.posterior
    misfits, least = (
        np.linalg.norm(posterior.residuals(some.points, some.u, best.points[0]), axis=1)
        for some in (fits, best)
    )
    largest = np.sqrt(least[0] ** 2 + 2 * np.log(policy.volume_safety / NEGLIGIBLE))
    return policy.leeway_share * np.maximum(fits.hopes * misfits - largest, 0)


def steps_suffice(context: Context, fits: Fits, best: Fits) -> bool:
    """Whether the present time steps are within the leeway of all these fits."""
    # The noise of the best fit is the leeways' unit.
    points = fits.points.copy()
    points[:, context.posterior.scaling] = best.points[0, context.posterior.scaling]
    errors = _step_errors(context, points, context.approximate(points))
    return bool(np.all(errors < leeways(context, fits, best)))


def _step_errors(context: Context, points: Array, u: Array) -> Array:
    return _distances(context, points, u, context.stand_in(context.inner(points), halved=True).readings)


def _error_shares(context: Context, candidates: Candidates) -> Array:
    errors = context.policy.safety * (candidates.errors + candidates.step_errors)
    return np.minimum(errors / (candidates.misfits + 1e-30), 1e6)


def _log_masses(context: Context, candidates: Candidates, shares: Array) -> Array:
    """Were the residuals so many times what they are. An unknown noise level follows them."""
    fits, observed = candidates.fits, context.posterior.likelihood.observed
    residuals = observed - context.posterior.predict(fits.points, fits.u)
    return (
        settle_noise(context.posterior, fits.points, observed - shares[:, None] * residuals)[1]
        + fits.log_volumes
    )


def _distances(context: Context, points: Array, u: Array, others: Array) -> Array:
    """From u at each point to another, in units of that point's own noise."""
    norms = []
    for point, pair in zip(points, np.stack([u, others], axis=1), strict=True):
        white = context.posterior.residuals(np.array([point, point]), pair, point)
        with np.errstate(invalid="ignore"):
            norms.append(np.linalg.norm(white[0] - white[1]))
    return np.nan_to_num(norms, nan=np.inf, posinf=np.inf)
