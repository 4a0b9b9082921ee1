"""Warnings fire on wrong models, and seldom on right ones. All readings are synthetic."""

import numpy as np
import pytest
from scipy.special import ndtri

from dbfe_fem.inference.diagnostics import prior_notices, residual_notices, tail_notices
from dbfe_fem.inference.likelihood.gaussian import Likelihood
from dbfe_fem.problem import Readings


def level_fit(errors, rng, correlation_time=None):
    """The posterior of one constant level, from errors (times, sensors) stated to have std 1."""
    times, sensors = np.indices(errors.shape).reshape(2, -1)
    readings = Readings(
        sensors[:, None], times, errors.ravel(), np.ones(errors.size), correlation_time=correlation_time
    )
    levels = errors.mean() + rng.standard_normal((20, 1)) / np.sqrt(errors.size)
    return Likelihood([readings], False), levels * np.ones(errors.size), {}


def codes(notices):
    return [notice.code for notice in notices]


def test_a_right_model_is_seldom_blamed():
    rng = np.random.default_rng(0)
    found = [
        code
        for _ in range(500)
        for code in codes(residual_notices(*level_fit(rng.normal(size=(40, 3)), rng)))
    ]
    assert found.count("misfit") <= 10 and found.count("correlated_residuals") <= 10


def test_understated_noise_is_a_misfit():
    rng = np.random.default_rng(1)
    fit = level_fit(2 * rng.standard_normal((1, 25)), rng)
    assert codes(residual_notices(*fit)) == ["misfit"]


def test_streaks_are_reported_until_the_noise_explains_them():
    rng = np.random.default_rng(2)
    errors = rng.standard_normal((100, 2))
    for time in range(1, 100):
        errors[time] = 0.7 * errors[time - 1] + np.sqrt(0.51) * errors[time]
    messages = {notice.code: notice.message for notice in residual_notices(*level_fit(errors, rng))}
    assert "correlation_time" in messages["correlated_residuals"]
    assert not residual_notices(*level_fit(errors, rng, -1 / np.log(0.7)))


def test_one_drifting_sensor_among_many_is_named():
    rng = np.random.default_rng(3)
    errors = rng.standard_normal((50, 30))
    errors[:, 7] = np.linspace(-1.7, 1.7, 50)
    (notice,) = residual_notices(*level_fit(errors, rng))
    assert "sensor at (7)" in notice.message


@pytest.mark.parametrize(
    ("mean", "std", "modes", "expected"),
    [
        (0, 1, 1, ["uninformed"]),
        (0, 1, 40, ["uninformed"]),
        (0, 0.6, 1, []),
        (1.5, 0.01, 1, []),
        (1, 0.3, 10, []),
        (-4, 0.2, 1, ["prior_conflict"]),
        (2.5, 0.3, 6, ["prior_conflict"]),
    ],
)
def test_posteriors_are_compared_with_their_priors(mean, std, modes, expected):
    scores = np.random.default_rng(4).normal(mean, std, (2000, modes))
    assert codes(prior_notices({"k": scores})) == expected


def test_a_posterior_piled_against_a_bound_conflicts():
    scores = ndtri(1 - np.random.default_rng(5).exponential(0.005, (2000, 1)))
    (notice,) = prior_notices({"h": scores})
    assert notice.code == "prior_conflict" and "'h' to the upper end" in notice.message


def test_a_field_informed_only_in_its_average_is_informed():
    scores = np.random.default_rng(6).standard_normal((2000, 30))
    assert not prior_notices({"g": scores - 0.9 * scores.mean(axis=1, keepdims=True)})


def test_a_variance_that_rests_on_a_few_draws_is_warned_of():
    normals = np.random.default_rng(0).standard_normal(4000)
    (notice,) = tail_notices({"light": np.exp(0.5 * normals), "heavy": np.exp(2 * normals)})
    assert notice.code == "heavy_tail" and "'heavy'" in notice.message and "light" not in notice.message
