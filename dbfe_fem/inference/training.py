"""Training of the stand-in, and choice of the time steps, where the posterior is thought to be."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.inference.comparison import Comparison, Runs
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.corrected import Corrected
from dbfe_fem.inference.latent.gauss_newton import linearised_at
from dbfe_fem.inference.latent.placement import anchored_at
from dbfe_fem.inference.likelihood.gaussian import Likelihood
from dbfe_fem.stochastic.unknowns import InputLaw
from dbfe_fem.surrogate.forward import StandIn, Tolerance

TRAINING_DRAWS = 2048
"""The number of draws from which a stand-in learns the equation's coefficients."""
TRAINING_RUNS = 4
"""The number of simulator runs (snapshots) for each level of a stand-in."""
_STEP_ERROR = 0.1
"""The shift of the posterior that time-stepping error may cause, in posterior standard deviations."""
STEP_DRAWS = 32
"""The number of draws from which the time steps' tolerance is set."""
_LATENT_DRAWS = 512
"""The number of training draws where there are latent unknowns."""
_DISTINCT_POINTS = 48
"""The number of searched points that those draws share, since each takes a fit of the latent unknowns."""
_ANCHORED_POINTS = 16
"""The number of those points that are tested for the need of an anchor."""
_LINEAR_RUNS = 6
"""The number of simulator runs that test whether the readings are linear in the unknowns."""


def fit_stand_in(
    context: Context, draws: Array, extra_runs: int, level: int, evaluations: int, *, is_near: bool = True
) -> StandIn:
    """Train a stand-in for the forward model.

    Args:
        context: The calibration.
        draws: The training scores (count, d). The simulator is run at the first of them.
        extra_runs: How many of those to run beyond what the level takes.
        level: The level of accuracy. At the highest, the simulator itself is used if the budget allows.
        evaluations: About how many evaluations the stand-in is for.
        is_near: Whether the draws lie near the peaks, rather than over the whole prior.

    Returns:
        The stand-in.
    """
    policy = context.policy
    costs = context.forward.costs()
    can_pay = evaluations * costs.simulator <= policy.budget * costs.lone_run + policy.search_seconds
    runs = 0 if level >= policy.sharpest and can_pay else extra_runs + TRAINING_RUNS * max(level, 1)
    return context.forward.fit_stand_in(
        context.inner(draws), runs, level, evaluations, is_near=is_near, former=context.guide
    )


def fit_near(
    context: Context, best: Array, points: Array, extra_runs: int, level: int, evaluations: int
) -> Context:
    """Return the context with a stand-in, and anchors, that are made for the posterior's peaks.

    Args:
        context: The calibration.
        best: The best fit, (1, k).
        points: Searched points about the peaks, (count, k). The simulator is run at the first of them.
        extra_runs: How many of those to run beyond what the level takes.
        level: That of the stand-in.
        evaluations: About how many searched points it is for.
    """
    if not context.anchors:
        return context.using(fit_stand_in(context, points, extra_runs, level, evaluations))
    # Each distinct point takes a fit of the latent unknowns.
    distinct = points[: extra_runs + _DISTINCT_POINTS]
    draws = context.lifted(distinct[np.arange(_LATENT_DRAWS) % len(distinct)])
    scores = np.vstack([context.lifted(best, is_drawn=False), draws])
    if not context.searched.inner_count:
        evaluations = 0
    if context.method != "laplace":
        evaluations += context.policy.gradient_evaluations
    stand_in = _linear_or_corrected(
        context, scores, level, partial(fit_stand_in, context, scores, extra_runs, level, evaluations)
    )
    return anchored_at(context.using(stand_in), best[0], distinct[: extra_runs + _ANCHORED_POINTS])


def _linear_or_corrected(context: Context, scores: Array, level: int, fit: Callable[[], StandIn]) -> StandIn:
    """Return the linearisation at the first scores if it is accurate, and else a stand-in from `fit`.

    An inaccurate reduced model gets a first-order correction, if that lowers its error.
    """
    policy = context.policy
    posterior = context.posterior
    assert context.anchors
    try:
        linearisation = linearised_at(context, context.anchors.split, scores[0])
    except ConvergenceError:
        return fit()
    trials = Runs.of(scores[-_LINEAR_RUNS:], context.simulate(scores[-_LINEAR_RUNS:]))
    probes = trials.responses.probes.shape[1]
    allowed = policy.stand_in_share * policy.target * 0.1 ** (level - 1)

    def error(stand_in: StandIn, runs: Runs) -> float:
        is_valid = np.isfinite(runs.responses.readings).any()
        return Comparison(posterior, runs, stand_in).reading_error if is_valid else np.inf

    linear = Corrected.of(context.forward.unreduced(), linearisation, probes, is_linear=True)
    if error(linear, trials) <= allowed:
        return linear
    base = fit()
    if "reduced" not in base.kind() or error(base, trials) <= allowed:
        return base
    others = scores[-policy.checking_runs :]
    runs = Runs.of(others, context.using(base).simulate(others))
    corrected = Corrected.of(base, linearisation, probes, is_linear=False)
    errors = runs.responses.readings - corrected(context.inner(others)).readings
    is_valid = np.isfinite(errors).all(axis=1)
    corrected = corrected.shifted(errors[is_valid].sum(axis=0) / max(1, is_valid.sum()))
    return min(base, corrected, key=lambda stand_in: error(stand_in, runs))


@dataclass(frozen=True, eq=False)
class _PosteriorShift:
    """A goal-oriented norm of errors in u: how far they move the posterior, as a multiple of `_STEP_ERROR`.

    Attributes:
        likelihood: What whitens the readings.
        noise: The values of the noise parameters.
        gains: The Jacobian (m, n) of the readings by u.
        spread: The centred whitened predictions (draws, m), over sqrt(draws). If None, all of an error
            counts.
    """

    likelihood: Likelihood
    noise: Mapping[str, float]
    gains: sparse.csr_array
    spread: Array | None

    def whitened(self, errors: Array) -> Array:
        return self.likelihood.whiten((self.gains @ errors)[None], self.noise)[0]

    def __call__(self, errors: Array) -> float:
        whitened = self.whitened(errors)
        error_norm = float(np.linalg.norm(whitened))
        if self.spread is None:
            return error_norm / _STEP_ERROR
        # What no unknown can explain is taken for noise, whose level is known to one part in sqrt(2 m).
        as_noise = error_norm / (2 * len(whitened) * _STEP_ERROR**2) ** 0.25
        return max(min(error_norm, float(np.linalg.norm(self.spread @ whitened))) / _STEP_ERROR, as_noise)


@dataclass(frozen=True, eq=False)
class _LogLikelihoodError:
    """A norm of errors in u that differ between draws: their effect on the log likelihood.

    It is max(|e|, |e . r|) / `_STEP_ERROR`, for the whitened error e and the whitened `residuals` r (m,). A
    model that does not fit leaves r large and systematic.
    """

    shift: _PosteriorShift
    residuals: Array

    def __call__(self, errors: Array) -> float:
        whitened = self.shift.whitened(errors)
        return max(float(np.linalg.norm(whitened)), abs(float(whitened @ self.residuals))) / _STEP_ERROR


def fit_rough_steps(context: Context) -> None:
    """Choose coarse time steps for the whole prior.

    Solves are still accurate to within the noise, since the optimiser's finite differences are no larger.
    """
    posterior = context.posterior
    noise = posterior.likelihood.noise_std(posterior.values(np.zeros((1, posterior.dimension))))
    units = [
        np.broadcast_to(part.units.get(part.taps[0], 1.0), len(part.times))
        for part in posterior.likelihood.noise.readings
    ]
    least = _STEP_ERROR / np.linalg.norm(np.concatenate(units) / noise)
    context.forward.fit_steps([InputLaw(posterior.inner)], Tolerance(least=float(least)))


def fit_steps(
    context: Context,
    laws: list[InputLaw],
    draws: Array,
    *,
    is_one_peak: bool,
    allowed_errors: Sequence[float] = (0.0,),
) -> None:
    """Choose time steps whose error hardly moves the posterior.

    Args:
        context: The calibration, whose forward model keeps the steps.
        laws: A Gaussian about each peak, under which the steps are tried.
        draws: Typical scores (count, d). The lower quartile of their noise levels sets the tolerance.
        is_one_peak: Whether there is a single peak. With several, any error can move their weights.
        allowed_errors: The further error, in units of the noise, allowed for each law that is only to be
            ruled out.
    """
    posterior = context.posterior
    likelihood = posterior.likelihood
    draws = draws[:STEP_DRAWS]
    u = context.approximate(draws)
    noise = likelihood.noise_std(posterior.values(draws))
    predicted = posterior.predict(draws, u)
    valid = np.flatnonzero(np.isfinite(predicted).all(axis=1))
    if not len(valid):
        raise posterior.no_finite_likelihood()
    low_noise_row = valid[np.argsort(noise[valid % len(noise)].mean(axis=1))[len(valid) // 4]]
    scalars = posterior.scalars(draws[[low_noise_row]])
    gains = posterior.gains(draws[low_noise_row], u[low_noise_row], 1e-3 * u[valid].std(axis=0))
    spread = likelihood.whiten(predicted[valid] - predicted[valid].mean(axis=0), scalars) / np.sqrt(
        len(valid)
    )
    is_spread_known = is_one_peak and len(valid) > STEP_DRAWS / 4
    least = _STEP_ERROR / posterior.sensitivity(gains, noise[low_noise_row % len(noise)])
    shift = _PosteriorShift(likelihood, scalars, gains, spread if is_spread_known else None)
    residuals = likelihood.whiten(likelihood.observed - predicted[[low_noise_row]], scalars)[0]
    slacks = tuple(1 + leeway / _STEP_ERROR for leeway in allowed_errors)
    tolerance = Tolerance(shift, float(least), _LogLikelihoodError(shift, residuals), slacks)
    context.forward.fit_steps(laws, tolerance, context.guide)
