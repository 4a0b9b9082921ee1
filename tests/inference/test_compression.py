"""The likelihood of sufficient statistics, against dense Gaussians of all the readings."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

from dbfe_fem.inference.compression import compress
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.problem import Discrepancy, Readings
from dbfe_fem.stochastic import priors
from dbfe_fem.stochastic.unknowns import Unknowns
from dbfe_fem.surrogate.readout import Readout
from dbfe_fem.symbolic.expression import state, symbol

SENSORS, TIMES = 60, np.array([0.5, 1.0, 2.5])
MEASURES = [
    lambda u, t, a, level: u,
    lambda u, t, a, level: (2 + t) * u - 7,
    lambda u, t, a, level: u + a,
    lambda u, t, a, level: level * u + (a + t) * (u - 1) + a**2 * t,
]
INNER = {"a": priors.normal(0, 1)}


def posterior_of(readings, discrepancy=None):
    parameters = INNER | {"level": priors.lognormal(0.5, 0.3), "memory": priors.lognormal(1, 0.3)}
    problem = SimpleNamespace(readings=tuple(readings), discrepancy=discrepancy, parameters=parameters)
    return Posterior(problem, Unknowns(INNER, {}), {})


def film(rng, kept=1.0, **options):
    """Readings in any order, with each one's sensor and frame."""
    size = SENSORS * len(TIMES)
    frames, sensors = np.divmod(
        rng.permutation(size)[: int(kept * size)] if kept < 1 else np.arange(size), SENSORS
    )
    options = {"noise": np.full(len(frames), 0.3)} | options
    if options["noise"] is None:
        options["noise"] = rng.uniform(0.1, 1, len(frames))
    values = rng.standard_normal(len(frames))
    return Readings(sensors[:, None] / SENSORS, TIMES[frames], values, **options), sensors, frames


def readout_of(rng, sensors, frames, width):
    mixing = sparse.eye_array(SENSORS, format="csr")[sensors]
    return Readout(mixing, rng.standard_normal((SENSORS, width)), frames, rng.standard_normal(len(frames)))


def covariance(readings, level):
    std = np.full(len(readings.times), level) if isinstance(readings.noise, str) else readings.noise
    if readings.correlation_time is None:
        return np.diag(std**2)
    decay = np.exp(-np.abs(readings.times[:, None] - readings.times) / readings.correlation_time)
    return np.outer(std, std) * decay * (readings.points == readings.points.T)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    kinds=st.lists(st.sampled_from([{}, {"noise": None}, {"noise": "level"}]), min_size=1, max_size=3),
    width=st.integers(1, 3),
    kept=st.sampled_from([1.0, 0.5]),
    has_frames=st.booleans(),
    measure=st.sampled_from(MEASURES),
)
def test_it_gives_the_density_of_all_the_readings(seed, kinds, width, kept, has_frames, measure):
    rng = np.random.default_rng(seed)
    options = {"correlation_time": None if has_frames else 0.8}
    options["measures"] = measure(state(), *map(symbol, ("t", "a", "level")))
    readings, sensors, frames = zip(*(film(rng, kept, **kind, **options) for kind in kinds), strict=True)
    sensors, frames = np.concatenate(sensors), np.concatenate(frames) * has_frames
    readout = readout_of(rng, sensors, frames, width)
    compression = compress(posterior_of(readings), readout)
    coefficients = rng.standard_normal((3, *readout.shape))
    scores = rng.standard_normal((3, 3))
    found = compression.posterior.log_density(scores, compression(scores, coefficients))
    for draw, own, height in zip(scores, coefficients, found, strict=True):
        u = readout.offset + np.vecdot(readout.patterns[sensors], own[frames])
        level = 0.5 * np.exp(0.3 * draw[1])
        expected = stats.norm.logpdf(draw).sum()
        for part, mean in zip(readings, np.split(u, len(readings)), strict=True):
            read = measure(mean, part.times, draw[0], level)
            expected += stats.multivariate_normal.logpdf(part.values, read, covariance(part, level))
        assert height == pytest.approx(expected, rel=1e-10)


def test_a_large_offset_costs_no_digits():
    rng = np.random.default_rng(0)
    size = 200_000
    patterns = np.column_stack([np.full(size, 1e5), rng.standard_normal(size)])
    noise = rng.standard_normal(size)
    readings = Readings(np.zeros((size, 1)), np.arange(size), 1e5 + 1e-3 * noise, np.full(size, 1e-3))
    readout = Readout(sparse.eye_array(size, format="csr"), patterns, np.zeros(size, int), np.zeros(size))
    compression = compress(posterior_of([readings]), readout)
    likelihood = compression.posterior.likelihood
    assert len(likelihood.observed) == 3
    found = likelihood.log_density(compression(np.zeros((1, 3)), np.array([[[1.0, 0.0]]])), {})
    assert found == pytest.approx(stats.norm.logpdf(1e-3 * noise, scale=1e-3).sum(), abs=1e-3)


def test_a_failed_run_stays_apart_from_one_without_an_equation():
    rng = np.random.default_rng(0)
    readings, sensors, frames = film(rng)
    compression = compress(posterior_of([readings]), readout_of(rng, sensors, frames, 2))
    coefficients = np.array([np.nan, np.inf, 1e308, 1.0])[:, None, None] * np.ones((3, 2))
    scores = np.zeros((4, 3))
    heights = compression.posterior.log_density(scores, compression(scores, coefficients))
    assert np.isnan(heights[0]) and list(heights[1:3]) == [-np.inf] * 2 and np.isfinite(heights[3])


@pytest.mark.parametrize(
    ("options", "has_frames", "has_discrepancy"),
    [
        ({"measures": state() ** 2}, False, False),
        ({"measures": state() * (1 + symbol("t")) ** symbol("a")}, False, False),
        ({"correlation_time": "memory"}, False, False),
        ({"correlation_time": 0.8}, True, False),
        ({}, False, True),
    ],
)
def test_it_is_not_offered_where_it_would_not_be_exact(options, has_frames, has_discrepancy):
    rng = np.random.default_rng(0)
    readings, sensors, frames = film(rng, **options)
    discrepancy = Discrepancy(priors.lognormal(1, 1), priors.lognormal(1, 1)) if has_discrepancy else None
    readout = readout_of(rng, sensors, frames * has_frames, 2)
    assert compress(posterior_of([readings], discrepancy), readout) is None


def test_the_closest_coefficients_of_joined_readouts_are_those_that_made_u():
    rng = np.random.default_rng(0)
    parts = [readout_of(rng, *film(rng)[1:], width) for width in (2, 4)]
    made = [rng.standard_normal(part.shape) for part in parts]
    pairs = zip(parts, made, strict=True)
    u = np.concatenate([p.offset + np.vecdot(p.mixing @ p.patterns, c[p.frames]) for p, c in pairs])
    found = Readout.joined(parts).closest(u[None])[0]
    np.testing.assert_allclose(found, np.vstack([np.pad(made[0], [(0, 0), (0, 2)]), made[1]]), atol=1e-12)
