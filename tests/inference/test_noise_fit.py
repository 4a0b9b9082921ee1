"""The best noise for given residuals, against closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import lfilter

from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.inference.search.noise_fit import maximise_over_noise, noise_derivatives
from dbfe_fem.problem import Readings
from dbfe_fem.stochastic import priors
from dbfe_fem.stochastic.unknowns import Unknowns

COUNT = 20_000
WIDTH = 5.0


def posterior_of(values, correlation_time=None):
    readings = Readings(
        np.zeros((COUNT, 1)), np.arange(COUNT), values, "std", correlation_time=correlation_time
    )
    parameters = {name: priors.lognormal(1, WIDTH) for name in ("std", correlation_time) if name}
    problem = SimpleNamespace(readings=(readings,), discrepancy=None, parameters=parameters)
    return Posterior(problem, Unknowns({}, {}), {})


@pytest.mark.parametrize("std", [1e-6, 1.0, 1e6])
def test_an_unknown_level_is_the_rms_of_the_residuals(std):
    values = std * np.random.default_rng(0).standard_normal(COUNT)
    posterior = posterior_of(values)
    predicted = np.zeros((1, COUNT))
    points, heights = maximise_over_noise(posterior, np.zeros((1, 1)), predicted)
    assert posterior.values(points)["std"] == pytest.approx(np.sqrt(np.mean(values**2)), rel=1e-3)
    precisions = noise_derivatives(posterior, points, predicted, heights)[1]
    assert precisions.item() == pytest.approx(2 * COUNT * WIDTH**2, rel=0.01)


def test_a_level_and_a_correlation_time_are_followed_along_their_ridge():
    values = lfilter([1.0], [1, -0.98], np.random.default_rng(0).standard_normal(COUNT))
    # Least squares on each value's predecessor, which leaves out only the first value's own density.
    kept = values[1:] @ values[:-1] / (values[:-1] @ values[:-1])
    std = np.sqrt(np.mean((values[1:] - kept * values[:-1]) ** 2) / (1 - kept**2))
    posterior = posterior_of(values, "memory")
    starts = np.array([[0.0, 0.0], [1.0, 2.0], [-1.0, 0.3]])
    found = posterior.values(maximise_over_noise(posterior, starts, np.zeros((3, COUNT)))[0])
    assert found["std"] == pytest.approx(std, rel=0.01)
    assert found["memory"] == pytest.approx(-1 / np.log(kept), rel=0.02)


def test_an_impossible_prediction_stays_where_it_is():
    points, heights = maximise_over_noise(
        posterior_of(np.ones(COUNT)), np.ones((1, 1)), np.full((1, COUNT), np.nan)
    )
    assert points.item() == 1 and heights.item() == -np.inf
