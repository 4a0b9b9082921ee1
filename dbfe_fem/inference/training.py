"""Fits the time steps and the stand-in to where the posterior is thought to be."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.likelihood.gaussian import Likelihood
from dbfe_fem.stochastic.unknowns import InputLaw
from dbfe_fem.surrogate.forward import StandIn, Tolerance

TRAINING_DRAWS = 2048
TRAINING_RUNS = 4
"""For each level of a stand-in."""
_STEP_ERROR = 0.1
"""In standard deviations of the posterior."""
STEP_DRAWS = 32


def fit_stand_in(
    context: Context, draws: Array, extra_runs: int, level: int, evaluations: int, *, is_near: bool = True
) -> StandIn:
    """A stand-in of that level for so many evaluations about the draws, to follow the context's own."""
    policy, costs = context.policy, context.forward.costs()
    can_pay = evaluations * costs.simulator <= policy.budget * costs.lone_run + policy.search_seconds
    runs = 0 if level >= policy.sharpest and can_pay else extra_runs + TRAINING_RUNS * max(level, 1)
    return context.forward.fit_stand_in(
        context.inner(draws), runs, level, evaluations, is_near=is_near, former=context.stand_in
    )


@dataclass(frozen=True, eq=False)
class _Shift:
    """How far errors of u at the readings would move the posterior, as a multiple of `_STEP_ERROR`.

    `spread` (draws, readings) is how the whitened readings vary over it. Without it, all of an error counts.
    """

    likelihood: Likelihood
    noise: Mapping[str, float]
    gains: sparse.csr_array
    spread: Array | None

    def whitened(self, errors: Array) -> Array:
        return self.likelihood.whiten((self.gains @ errors)[None], self.noise)[0]

    def __call__(self, errors: Array) -> float:
        white = self.whitened(errors)
        whole = float(np.linalg.norm(white))
        if self.spread is None:
            return whole / _STEP_ERROR
        # What no unknown can explain is taken for noise, whose level is known to one part in sqrt(2 m).
        as_noise = whole / (2 * len(white) * _STEP_ERROR**2) ** 0.25
        return max(min(whole, float(np.linalg.norm(self.spread @ white))) / _STEP_ERROR, as_noise)


@dataclass(frozen=True, eq=False)
class _Tilt:
    """How far errors of u that differ between draws would change their log likelihoods, as a multiple of
    `_STEP_ERROR`. They meet the whitened `residuals`, which a model that does not fit leaves large and
    orderly.
    """

    shift: _Shift
    residuals: Array

    def __call__(self, errors: Array) -> float:
        white = self.shift.whitened(errors)
        return max(float(np.linalg.norm(white)), abs(float(white @ self.residuals))) / _STEP_ERROR


def fit_rough_steps(context: Context) -> None:
    """Over the prior. Solves still keep within the noise, since a climb's differences are no longer."""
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
    leeways: Sequence[float] = (0.0,),
) -> None:
    """To the noise of one of the quieter `draws`. Between peaks, any error can move the weights.

    A law whose place fits so badly that it is only to be ruled out may err by its entry of `leeways` as well.
    """
    posterior, likelihood, draws = context.posterior, context.posterior.likelihood, draws[:STEP_DRAWS]
    u, noise = context.approximate(draws), likelihood.noise_std(posterior.values(draws))
    predicted = posterior.predict(draws, u)
    if not len(sound := np.flatnonzero(np.isfinite(predicted).all(axis=1))):
        raise posterior.nowhere_possible()
    quiet = sound[np.argsort(noise[sound % len(noise)].mean(axis=1))[len(sound) // 4]]
    scalars = posterior.scalars(draws[[quiet]])
    gains = posterior.gains(draws[quiet], u[quiet], 1e-3 * u[sound].std(axis=0))
    spread = likelihood.whiten(predicted[sound] - predicted[sound].mean(axis=0), scalars) / np.sqrt(
        len(sound)
    )
    is_known = is_one_peak and len(sound) > STEP_DRAWS / 4
    least = _STEP_ERROR / posterior.sensitivity(gains, noise[quiet % len(noise)])
    shift = _Shift(likelihood, scalars, gains, spread if is_known else None)
    residuals = likelihood.whiten(likelihood.observed - predicted[[quiet]], scalars)[0]
    slacks = tuple(1 + leeway / _STEP_ERROR for leeway in leeways)
    tolerance = Tolerance(shift, float(least), _Tilt(shift, residuals), slacks)
    context.forward.fit_steps(laws, tolerance, context.stand_in)
