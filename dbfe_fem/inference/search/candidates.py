"""Screening of candidate peaks, by bounds on their posterior masses that allow for the stand-in's error.

The masses under an inaccurate stand-in do not say what may be dropped. So, much as in history matching (Craig
and others, 1997), a candidate is ruled out only if it is negligible under the most favourable error.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.latent.marginal import Marginal
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.inference.search.climb import Fits
from dbfe_fem.inference.search.noise_fit import maximise_over_noise
from dbfe_fem.sampling.importance import NEGLIGIBLE

MOST_RUNS = 16
"""The number of simulator runs spent on one set of candidates, unless runs are cheap."""


@dataclass(frozen=True, eq=False)
class Candidates:
    """Local maxima with the errors of the model that found them, in units of each fit's own noise.

    Attributes:
        fits: The maxima.
        misfits: The norm (count,) of the whitened residuals.
        errors: The stand-in's error (count,): its distance from the simulator, or else an assumed bound.
        step_errors: The time-stepping error (count,), estimated by halving the steps.
        is_measured: Whether the simulator has been run (count,) at each.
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


def as_candidates(context: Context, fits: Fits, relative_error: float, signal: float) -> Candidates:
    """Attach assumed error bounds to fits, without running the simulator.

    Args:
        context: The calibration.
        fits: The local maxima.
        relative_error: The stand-in's error, as a share of the misfit plus the signal.
        signal: The typical size of the residuals over the prior, in units of the prior's median noise.

    Returns:
        The candidates, of which none is measured.
    """
    policy = context.policy
    posterior = context.searched
    pairs = list(zip(fits.points, fits.u, strict=True))
    misfits = np.concatenate([posterior.misfits(point[None], u[None], point) for point, u in pairs])
    at_median = posterior.misfits(fits.points, fits.u, np.zeros(posterior.dimension))
    errors = (
        max(relative_error, policy.least_relative_error / policy.safety)
        * misfits
        * (1 + signal / (at_median + 1e-300))
    )
    return Candidates(
        fits,
        misfits,
        errors,
        _step_errors(context, fits.points, fits.u),
        np.zeros(len(fits), dtype=bool),
    )


def measured(context: Context, candidates: Candidates, least_runs: int) -> Candidates:
    """Return the candidates with the stand-in's error measured at the first `least_runs` unmeasured ones.

    More are measured where simulator runs are cheap.
    """
    rows = np.flatnonzero(~candidates.is_measured)[: context.run_count(least_runs)]
    fits = candidates.fits[rows]
    errors = candidates.errors.copy()
    is_measured = candidates.is_measured.copy()
    if len(rows):
        exact = context.scope.rerun(fits.points, fits.u, context.simulate)
        errors[rows] = _whitened_distances(context.searched, fits.points, fits.u, exact)
        is_measured[rows] = True
    return replace(candidates, errors=errors, is_measured=is_measured)


def error_at(context: Context, points: Array, exact: Array) -> float:
    """Measure the stand-in's largest whitened error at some draws.

    Args:
        context: The calibration.
        points: The scores (count, d) of all unknowns.
        exact: The simulator's u (count, n) there. Rows that give no finite readings are skipped.

    Returns:
        The error in units of the noise, or 0 if no row is left.
    """
    valid = np.isfinite(context.posterior.predict(points, exact)).all(axis=1)
    return float(
        _whitened_distances(
            context.posterior, points[valid], context.approximate(points[valid]), exact[valid]
        ).max(initial=0.0)
    )


def log_mass_lower_bound(context: Context, candidates: Candidates) -> float:
    """Return a lower bound on the heaviest candidate's log mass, under the least favourable error."""
    return float(_log_masses(context, candidates, 1 + _relative_error_bounds(context, candidates)).max())


def could_matter(context: Context, candidates: Candidates, log_mass: float) -> Candidates:
    """Return the candidates whose mass has an upper bound that is not negligible beside exp(`log_mass`)."""
    residual_scales = np.maximum(
        candidates.fits.reachable_shares - _relative_error_bounds(context, candidates), 0
    )
    upper_bounds = _log_masses(context, candidates, residual_scales) + np.log(context.policy.volume_safety)
    return candidates[np.flatnonzero(upper_bounds >= log_mass + np.log(NEGLIGIBLE))]


def allowed_errors(context: Context, fits: Fits, best: Fits) -> Array:
    """Compute the error that each fit could have, and still be ruled out beside the best one.

    It is `policy.allowed_error_share` of the excess of its misfit over the largest misfit that could matter.

    Args:
        context: The calibration.
        fits: The fits to be ruled out.
        best: Fits whose first is the best one.

    Returns:
        The allowed errors (count,), in units of the best fit's noise.
    """
    policy = context.policy
    misfits, best_misfit = (
        context.searched.misfits(some.points, some.u, best.points[0]) for some in (fits, best)
    )
    cutoff = np.sqrt(best_misfit[0] ** 2 + 2 * np.log(policy.volume_safety / NEGLIGIBLE))
    return policy.allowed_error_share * np.maximum(fits.reachable_shares * misfits - cutoff, 0)


def steps_suffice(context: Context, fits: Fits, best: Fits) -> bool:
    """Return whether the time steps' error at all `fits` is within what is allowed beside the `best`."""
    # The noise of the best fit is the unit of the allowed errors.
    points = fits.points.copy()
    points[:, context.searched.scaling] = best.points[0, context.searched.scaling]
    errors = _step_errors(context, points, context.scope.respond(points, context.stand_in))
    return bool(np.all(errors < allowed_errors(context, fits, best)))


def _step_errors(context: Context, points: Array, u: Array) -> Array:
    """Return the whitened change (count,) of the readings when the time steps are halved."""
    halved = context.scope.rerun(points, u, partial(context.stand_in, halved=True))
    return _whitened_distances(context.searched, points, u, halved)


def _relative_error_bounds(context: Context, candidates: Candidates) -> Array:
    """Return a bound (count,) on the stand-in's error plus the steps', as a share of the misfit."""
    errors = context.policy.safety * (candidates.errors + candidates.step_errors)
    return np.minimum(errors / (candidates.misfits + 1e-30), 1e6)


def _log_masses(context: Context, candidates: Candidates, residual_scales: Array) -> Array:
    """Return the Laplace log masses (count,) with the residuals scaled, and any unknown noise refitted."""
    fits = candidates.fits
    posterior = context.searched
    predicted = posterior.with_scaled_residuals(posterior.predict(fits.points, fits.u), residual_scales)
    return maximise_over_noise(posterior, fits.points, predicted)[1] + fits.log_volumes


def _whitened_distances(posterior: Posterior | Marginal, points: Array, u: Array, others: Array) -> Array:
    """Return the distances (count,) from the readings of `u` to those of `others`, in each point's noise."""
    norms = []
    for point, pair in zip(points, np.stack([u, others], axis=1), strict=True):
        whitened = posterior.residuals(np.array([point, point]), pair, point)
        with np.errstate(invalid="ignore"):
            norms.append(np.linalg.norm(whitened[0] - whitened[1]))
    return np.nan_to_num(norms, nan=np.inf, posinf=np.inf)
