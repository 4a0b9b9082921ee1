"""Fits the time steps and the stand-in to where the posterior is thought to be."""

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.inference.context import Context
from dbfe_fem.stochastic.unknowns import InputLaw

TRAINING_DRAWS = 2048
TRAINING_RUNS = 4
"""For each level of a stand-in."""
_STEP_ERROR = 0.1
"""In units of the noise, summed over all readings."""


def fit_stand_in(context: Context, draws: Array, extra_runs: int, level: int, evaluations: int) -> None:
    policy, costs = context.policy, context.forward.costs()
    can_pay = evaluations * costs.simulator <= policy.budget * costs.lone_run + policy.search_seconds
    runs = 0 if level >= policy.sharpest and can_pay else extra_runs + TRAINING_RUNS * max(level, 1)
    context.forward.fit_stand_in(context.inner(draws), runs, level, evaluations)


def fit_steps(context: Context, laws: list[InputLaw], draws: Array) -> None:
    """To the noise of the quieter `draws`."""
    posterior = context.posterior
    noise = np.quantile(posterior.likelihood.noise_std(posterior.values(draws[:50])), 0.25, axis=0)
    context.forward.fit_steps(laws, _STEP_ERROR * noise / np.sqrt(len(noise)))
