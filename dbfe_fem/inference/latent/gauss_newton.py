"""Best fits by Gauss-Newton on the simulator's adjoint, at a cost that does not grow with the unknowns."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError, log
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.latent.linearisation import Linearisation, linearise
from dbfe_fem.inference.training import fit_steps
from dbfe_fem.progress import counted
from dbfe_fem.sampling.informed import Informed
from dbfe_fem.stochastic.unknowns import InputLaw, stratified_normals

_MOST_ITERATIONS, _MOST_HALVINGS = 60, 12
_SETTLED, _SAME_PEAK = 0.2, 4.0
"""In standard deviations of a fit: a step that is not worth taking, and a climb that has come to a
known fit.
"""
_MOST_PAIRS, _SCANNED, _STEP_DRAWS = 6, 32, 12
_DIFFERENCE = 0.02


@dataclass(frozen=True, eq=False)
class Fit:
    """Laplace's `gaussian` about a best fit, and the log of its mass."""

    linearisation: Linearisation
    gaussian: Informed
    log_mass: float

    def distance(self, point: Array) -> float:
        return float(np.linalg.norm(self.gaussian.whitened(point)))


def prior_starts(context: Context) -> Array:
    """The prior's middle, and opposite draws of it: a pair for the fields, and one more for each parameter.

    For each parameter, the best of a scan of them all joins these, since a narrow source is seen only from
    near.
    """
    posterior, policy, scalars = context.posterior, context.policy, len(context.posterior.inner.parameters)
    pairs = min(1 + scalars, _MOST_PAIRS)
    draws = stratified_normals(2 * pairs, posterior.dimension, context.rng)[:pairs]
    draws[:, posterior.scaling] = 0
    starts = [np.zeros((1, posterior.dimension)), draws, -draws]
    if scalars:
        count = np.clip(
            policy.search_seconds / context.forward.costs().simulator,
            _SCANNED * (pairs - 1),
            policy.scan_sizes[0],
        )
        points = np.zeros((int(count), posterior.dimension))
        points[:, :scalars] = policy.training_width * stratified_normals(len(points), scalars, context.rng)
        heights = np.nan_to_num(posterior.density(context.simulate)(points), nan=-np.inf)
        starts.append(points[np.argsort(-heights)[: pairs - 1]])
    return np.vstack(starts)


def best_fits(context: Context, starts: Array) -> tuple[list[Fit], float]:
    """Those that differ, the heaviest first; and the share of the starts at which the simulator failed."""
    fits, failed = list[Fit](), 0
    with counted("climbs", len(starts)) as advance:
        for start in starts:
            try:
                fits += filter(None, [_climb(context, start, fits)])
            except ConvergenceError:
                failed += 1
            advance(1)
    if not fits:
        raise context.posterior.nowhere_possible()
    log.info("Climbed from %d starts to %d best fit(s)", len(starts), len(fits))
    return sorted(fits, key=lambda fit: -fit.log_mass), failed / len(starts)


def with_fitted_steps(context: Context, fit: Fit) -> Fit:
    """The fit again, with time steps that suit it."""
    draws = fit.gaussian.draw(_STEP_DRAWS, context.rng)
    centre, inner = context.inner(fit.gaussian.centre[None])[0], context.inner(draws)
    law = InputLaw(context.posterior.inner, centre, (inner - centre).T / np.sqrt(_STEP_DRAWS))
    fit_steps(context, [law], draws, is_one_peak=True)
    return _climb(context, fit.linearisation.point, []) or fit


def _run(context: Context, point: Array) -> tuple[Array, float]:
    posterior, u = context.posterior, context.forward.linearise(context.inner(point[None])[0])
    if not np.isfinite(height := posterior.height(point[None], posterior.predict(point[None], u[None]))[0]):
        raise ConvergenceError("the readings have no finite value")
    return u, float(height)


def _climb(context: Context, point: Array, known: Sequence[Fit]) -> Fit | None:
    """None if it comes to a known fit."""
    posterior, u, share = context.posterior, _run(context, point)[0], 1.0
    for _ in range(_MOST_ITERATIONS):
        here = linearise(context, point, u)
        fit = _with_best_noise(here)
        step, point = fit.gaussian.centre - point, point.copy()
        if any(other.distance(point + step) < _SAME_PEAK for other in known):
            return None
        point[posterior.scaling], step[posterior.scaling] = fit.gaussian.centre[posterior.scaling], 0
        if (length := fit.distance(point)) < _SETTLED:
            break
        height = posterior.height(point[None], here.predicted[None])[0]
        for _ in range(_MOST_HALVINGS):
            with suppress(ConvergenceError):
                u, reached = _run(context, point + share * step)
                if reached > height + 0.2 * share * (1 - share / 2) * length**2:
                    break
            share /= 2
        else:
            break
        point, share = point + share * step, min(1.0, 2 * share)
    return fit


def _with_best_noise(here: Linearisation) -> Fit:
    """The noise that gives the most mass. The highest density would be at none, where modes outnumber
    readings.
    """
    scaling = here.posterior.scaling

    def at(scores: Array) -> tuple[Informed, float]:
        point = here.point.copy()
        point[scaling] = scores
        return here.gaussian(point)

    if not len(scaling):
        return Fit(here, *here.gaussian(here.point))
    from scipy.optimize import minimize

    bounds, options = [(-8, 8)] * len(scaling), {"eps": 1e-4, "maxiter": 20, "gtol": 0.01}
    best = minimize(
        lambda s: -at(s)[1], here.point[scaling], method="L-BFGS-B", bounds=bounds, options=options
    ).x
    (gaussian, log_mass), steps = at(best), _DIFFERENCE * np.eye(len(scaling))
    curvatures = [(2 * log_mass - at(best + step)[1] - at(best - step)[1]) / _DIFFERENCE**2 for step in steps]
    stds, axes = np.maximum(curvatures, 1.0) ** -0.5, scaling[:, None] == np.arange(len(here.point))
    gaussian = replace(
        gaussian, directions=np.vstack([gaussian.directions, axes]), stds=np.append(gaussian.stds, stds)
    )
    return Fit(here, gaussian, log_mass + np.log(stds).sum())
