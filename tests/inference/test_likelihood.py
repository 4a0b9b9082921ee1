"""The likelihood against SciPy's multivariate normal, with the covariance written out entry by entry."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from dbfe_fem.errors import InputError
from dbfe_fem.inference.likelihood.gaussian import MOST_DENSE_READINGS, Likelihood
from dbfe_fem.problem import Readings

NAMES = ["sigma", "tau", "discrepancy.variance", "discrepancy.strength_x", "discrepancy.strength_y"]


def readings(rng, noise, correlation_time, kept=1.0, sensors=3, times=5):
    """Shuffled readings at irregular times, of which the share `kept` exist."""
    points = np.tile(rng.random((sensors, 2)), (times, 1))
    moments = np.repeat(np.arange(1, times + 1) ** 1.5 / 4, sensors)
    rows = rng.permutation(len(points))[: max(1, int(kept * len(points)))]
    stds = {"equal": np.full(len(rows), 0.3), "varied": rng.uniform(0.1, 1, len(rows))}.get(noise, noise)
    return Readings(
        points[rows], moments[rows], rng.standard_normal(len(rows)), stds, correlation_time=correlation_time
    )


def covariances(sets, draw, discrepancy, extra=None):
    """The covariance of the noise, and that of the discrepancy."""
    rows = [(part, row) for part in sets for row in range(len(part.values))]
    stds = np.array(
        [draw[part.noise] if isinstance(part.noise, str) else part.noise[row] for part, row in rows]
    )
    stds = np.sqrt(stds**2 + (0 if extra is None else extra))
    noise, kernel = np.diag(stds**2), np.zeros((len(rows), len(rows)))
    for i, (first, a) in enumerate(rows):
        for j, (second, b) in enumerate(rows):
            dx, dt = first.points[a] - second.points[b], abs(first.times[a] - second.times[b])
            if first is second and first.correlation_time and not dx.any():
                noise[i, j] = (
                    stds[i] * stds[j] * np.exp(-dt / draw.get(first.correlation_time, first.correlation_time))
                )
            if discrepancy and dt == 0:
                kernel[i, j] = draw[NAMES[2]] * np.exp(
                    -draw[NAMES[3]] * dx[0] ** 2 - draw[NAMES[4]] * dx[1] ** 2
                )
    return noise, kernel


KINDS = st.tuples(
    st.sampled_from(["equal", "varied", "sigma"]),
    st.sampled_from([None, 0.7, "tau"]),
    st.sampled_from([1, 0.6, 0]),
)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.lists(KINDS, min_size=1, max_size=2),
    st.booleans(),
    st.booleans(),
    st.integers(1, 3),
    st.integers(0, 99),
)
def test_likelihood_matches_the_dense_normal(kinds, discrepancy, inflated, count, seed):
    rng = np.random.default_rng(seed)
    sets = [readings(rng, *kind) for kind in kinds]
    likelihood = Likelihood(sets, discrepancy)
    observed = np.concatenate([part.values for part in sets])
    values = {name: rng.uniform(0.2, 2, count) for name in NAMES}
    extra = rng.random(len(observed)) if inflated else None
    predicted = rng.standard_normal((count, len(observed)))
    found = likelihood.log_density(predicted, values, extra)
    for row in range(count):
        draw = {name: column[row] for name, column in values.items()}
        covariance = sum(covariances(sets, draw, discrepancy, extra))
        assert found[row] == pytest.approx(multivariate_normal(predicted[row], covariance).logpdf(observed))
    white = likelihood.whiten(np.eye(len(observed)), draw, extra)
    assert white.T @ covariance @ white == pytest.approx(np.eye(len(observed)), abs=1e-8)
    noise, kernel = covariances(sets, draw, discrepancy)
    assert likelihood.noise_std(values)[-1] == pytest.approx(np.sqrt(np.diag(noise)))
    assert likelihood.discrepancy_mean(observed, draw) == pytest.approx(
        kernel @ np.linalg.solve(noise + kernel, observed)
    )


@pytest.mark.parametrize("discrepancy", [False, True])
@pytest.mark.parametrize("correlation_time", [None, "tau"])
def test_predictive_draws_have_the_stated_covariance(discrepancy, correlation_time):
    rng = np.random.default_rng(0)
    sets = [readings(rng, "varied", correlation_time, 0.8), readings(rng, "sigma", None, 0.3)]
    draw, count = dict(zip(NAMES, [0.5, 2.0, 0.4, 1.0, 3.0], strict=True)), 5000
    values = {name: np.full(count, value) for name, value in draw.items()}
    drawn = Likelihood(sets, discrepancy).draw(np.full((count, 16), 7.0), values, rng) - 7
    expected = sum(covariances(sets, draw, discrepancy))
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert np.abs((drawn.T @ drawn / count - expected) / scale).max() < 4 * np.sqrt(2 / count)


@pytest.mark.parametrize("name", NAMES)
def test_impossible_draws_have_no_density(name):
    likelihood = Likelihood([readings(np.random.default_rng(0), "sigma", "tau")], True)
    values = {key: np.ones(5) for key in NAMES} | {name: np.array([1, 0, -1, np.nan, 1])}
    predicted = np.zeros((5, 15))
    predicted[4, 3] = np.nan
    found = likelihood.log_density(predicted, values)
    assert np.isfinite(found[0]) and (found[1:] == -np.inf).all()


@pytest.mark.parametrize("correlation_time", [None, "tau"])
def test_a_nearly_singular_covariance_is_factorised(correlation_time):
    likelihood = Likelihood([readings(np.random.default_rng(0), "sigma", correlation_time, sensors=40)], True)
    values = {
        name: np.array([value]) for name, value in zip(NAMES, [1e-12, 1e20, 1e3, 1e-9, 1e-3], strict=True)
    }
    assert np.isfinite(likelihood.log_density(likelihood.observed[None], values)).all()


@pytest.mark.parametrize("noise", ["sigma", "varied"])
def test_a_long_record_is_the_sum_of_its_halves(noise):
    rng = np.random.default_rng(1)
    whole = readings(rng, noise, None, times=5000)
    values, predicted = {name: rng.uniform(0.2, 2, 12) for name in NAMES}, rng.standard_normal((12, 15_000))
    total = 0
    for rows in (whole.times < 3000, whole.times >= 3000):
        stds = noise if noise == "sigma" else whole.noise[rows]
        half = Readings(whole.points[rows], whole.times[rows], whole.values[rows], stds)
        total += Likelihood([half], True).log_density(predicted[:, rows], values)
    assert Likelihood([whole], True).log_density(predicted, values) == pytest.approx(total)


def test_readings_without_a_likelihood_are_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match="Thin the readings"):
        Likelihood([readings(rng, "equal", 1.0, times=MOST_DENSE_READINGS)], True)
    with pytest.raises(InputError, match="two readings at t = 1"):
        Likelihood([Readings(np.zeros((2, 1)), np.ones(2), np.ones(2), "sigma", correlation_time=1.0)], False)
    with pytest.raises(InputError, match="noise is 0"):
        Likelihood([readings(rng, "equal", None), Readings(np.zeros((1, 2)), *np.zeros((3, 1)))], False)
    with pytest.raises(InputError, match="no readings"):
        Likelihood([], False)


@pytest.mark.parametrize("discrepancy", [False, True])
@pytest.mark.parametrize("correlation_time", [None, "tau"])
def test_slopes_and_left_out_densities_are_the_dense_normals(discrepancy, correlation_time):
    rng = np.random.default_rng(0)
    sets = [readings(rng, "sigma", correlation_time, 0.8), readings(rng, "varied", None)]
    likelihood, draws = Likelihood(sets, discrepancy), {name: rng.uniform(0.3, 2, 2) for name in NAMES}
    residuals = rng.standard_normal((2, len(likelihood.observed)))
    weights, logs = (
        likelihood.weigh(residuals, draws),
        likelihood.left_out(likelihood.observed - residuals, draws),
    )
    for row, residual in enumerate(residuals):
        covariance = sum(covariances(sets, {name: draws[name][row] for name in NAMES}, discrepancy))
        np.testing.assert_allclose(covariance @ weights[row], residual, atol=1e-9)
        whole, rest = (multivariate_normal(cov=covariance[i:, i:]).logpdf(residual[i:]) for i in (0, 1))
        assert logs[row, 0] == pytest.approx(whole - rest)
