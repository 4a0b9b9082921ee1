"""Calibration on synthetic readings, against conjugate posteriors and posteriors summed on a grid."""

import numpy as np
import pytest
from scipy import stats
from small_cases import POINT, codes, law, lognormal, normal, rod, uniform

from dbfe_fem import InputError, calibrate, simulate
from dbfe_fem.report.terminal import table

TIMES = np.linspace(0.05, 1, 20)


def noise(std, count=20, seed=0):
    return std * np.random.default_rng(seed).standard_normal(count)


def on_grid(priors, spans, log_likelihood):
    """Values by name and posterior weights, at the midpoints of a grid over `spans`."""
    count = 20_000 if len(spans) == 1 else 500
    axes = [low + (high - low) * (np.arange(count) + 0.5) / count for low, high in spans]
    values = {name: a.ravel() for name, a in zip(priors, np.meshgrid(*axes), strict=True)}
    density = log_likelihood(*(v[:, None] for v in values.values()))
    density = density + sum(law(priors[name]).logpdf(v) for name, v in values.items())
    weights = np.exp(density - density.max())
    return values, weights / weights.sum()


def assert_posterior(result, values, weights, verdict="verified"):
    """The limits are about four Monte Carlo errors at an effective sample size of 1000."""
    assert result.verdict == verdict, result.reason
    for name, nodes in values.items():
        mean, draws = weights @ nodes, result.draws[name].ravel()
        std = np.sqrt(weights @ (nodes - mean) ** 2)
        assert draws.mean() == pytest.approx(mean, abs=0.15 * std), name
        assert draws.std() == pytest.approx(std, rel=0.12), name


def assert_gaussian(result, name, mean, std, verdict="verified"):
    assert_posterior(result, {name: np.array([mean - std, mean + std])}, np.full(2, 0.5), verdict)


def lumped(case, priors, equation, readings, observations, times=TIMES, **tables):
    """A body of uniform temperature."""
    return case(
        mesh=POINT,
        parameters=priors,
        equation={"diffusivity": 1} | equation,
        readings=(0.5, times, readings),
        observations=observations,
        probes={"points": [[0.5]]},
        **tables,
    )


def heated(case, readings, std, prior=None, times=TIMES, **tables):
    """u = q t."""
    return lumped(
        case, {"q": prior or normal(0, 1)}, {"source": "q"}, readings, {"noise": std}, times, **tables
    )


def conjugate(readings, std, times=TIMES):
    variance = 1 / (1 + times @ times / std**2)
    return variance * (times @ readings) / std**2, variance**0.5


@pytest.mark.parametrize(
    ("truth", "std", "warnings"),
    [(0.7, 0.3, set()), (0.7, 1e-6, set()), (6, 0.01, {"prior_conflict"}), (0.7, 100, {"uninformed"})],
)
def test_conjugate_posteriors(case, truth, std, warnings):
    readings = truth * TIMES + noise(std)
    result = calibrate(heated(case, readings, std), seed=0)
    mean, spread = conjugate(readings, std)
    assert_gaussian(result, "q", mean, spread)
    assert result.moments.probe_mean == pytest.approx(mean, abs=0.15 * spread)
    assert result.moments.probe_std == pytest.approx(spread, rel=0.12)
    assert codes(result) == warnings


def test_the_direct_baseline(case):
    readings = 0.7 * TIMES + noise(0.3)
    result = calibrate(heated(case, readings, 0.3, time={"end": 1, "step": 1}), method="direct", seed=0)
    assert_gaussian(result, "q", *conjugate(readings, 0.3))


def test_thousands_of_readings_cost_no_steps(case):
    steps = []
    for count in (50, 5000):
        times = np.linspace(0.02, 1, count)
        equation = {"source": "3 * (1 - u)"}
        steps.append(simulate(lumped(case, {}, equation, 1 - np.exp(-3 * times), {"noise": 1}, times)).steps)
    assert steps[1] <= 1.1 * steps[0] < 100


def decay(k):
    return np.exp(-k * TIMES)


DECAY = {"source": "-k * u", "initial": 1}
# Priors, equation, u at the readings, the true values, the noise, and spans that hold the posterior.
POSTERIORS = {
    "narrow": ({"k": lognormal(1, 1)}, DECAY, decay, [2], 1e-4, [(1.99, 2.01)]),
    "far in the tail": ({"k": lognormal(1, 0.3)}, DECAY, decay, [6], 0.002, [(5, 7)]),
    "at a bound": ({"k": uniform(1, 2)}, DECAY, decay, [2], 0.01, [(1.8, 2)]),
    "beyond a bound": ({"k": uniform(1, 2)}, DECAY, decay, [2.1], 0.01, [(1.9, 2)]),
    "six decades": (
        {"k": {"prior": "loguniform", "low": 1e-3, "high": 1e3}},
        DECAY,
        decay,
        [3],
        0.01,
        [(2, 4)],
    ),
    "bounded on one side": (
        {"k": {"prior": "loguniform", "low": 1, "high": 1e3}},
        DECAY,
        decay,
        [300],
        0.01,
        [(1, 1e3)],
    ),
    "gamma": ({"k": {"prior": "gamma", "shape": 1, "rate": 1}}, DECAY, decay, [0.01], 0.03, [(0, 0.2)]),
    "beta": ({"k": {"prior": "beta", "a": 2, "b": 3, "high": 5}}, DECAY, decay, [4.5], 0.03, [(2, 5)]),
    "product": (
        {"k": lognormal(1, 0.5), "q": uniform(0.5, 3)},
        {"source": "k * q"},
        lambda k, q: k * q * TIMES,
        [1, 1.5],
        0.03,
        [(0.3, 3.5), (0.5, 3)],
    ),
    "ring": (
        {"a": normal(0.3, 1), "b": normal(0, 1)},
        {"source": "a^2 + b^2"},
        lambda a, b: (a**2 + b**2) * TIMES,
        [1, 1],
        0.1,
        [(-2, 2), (-2, 2)],
    ),
    "unequal modes": (
        {"a": normal(0.4, 1)},
        {"source": "a^2"},
        lambda a: a**2 * TIMES,
        [1.3],
        0.01,
        [(-2, 2)],
    ),
    "modes of unequal width": (
        {"a": normal(0, 1)},
        {"source": "exp(a) - 2*a"},
        lambda a: (np.exp(a) - 2 * a) * TIMES,
        [2],
        0.01,
        [(-3, 3)],
    ),
    "many modes": (
        {"a": normal(0, 1)},
        {"source": "sin(4 * a)"},
        lambda a: np.sin(4 * a) * TIMES,
        [0.1],
        0.05,
        [(-5, 5)],
    ),
    "zero at the prior's median": (
        {"a": normal(0, 1)},
        {"source": "30 * a * cos(30 * t)"},
        lambda a: a * np.sin(30 * TIMES),
        [0.5],
        0.01,
        [(0.4, 0.6)],
    ),
    "second-order reaction": (
        {"k": lognormal(10, 1)},
        {"source": "-k * u^2", "initial": 1},
        lambda k: 1 / (1 + k * TIMES),
        [20],
        0.003,
        [(17, 23)],
    ),
    "lesser mode in the tail": (
        {"a": normal(0, 1)},
        {"source": "tanh(a) * tanh(3 * (2 - a))"},
        lambda a: np.tanh(a) * np.tanh(3 * (2 - a)) * TIMES,
        [-1.6],
        0.003,
        [(-3, 4)],
    ),
    "narrow feature": (
        {"a": uniform(-1, 1)},
        {"source": "a + 2 * exp(-((a + 0.6) / 0.03)^2)"},
        lambda a: (a + 2 * np.exp(-(((a + 0.6) / 0.03) ** 2))) * TIMES,
        [0.8],
        0.3,
        [(-1, 1)],
    ),
    "switch time": (
        {"a": uniform(0.1, 0.9)},
        {"source": "t > a"},
        lambda a: np.maximum(TIMES - a, 0),
        [0.43],
        0.005,
        [(0.4, 0.46)],
    ),
    "kelvin": (
        {"k": lognormal(1, 0.5)},
        {"source": "k * (293.15 - u)", "initial": 293.16},
        lambda k: 293.15 + 0.01 * decay(k),
        [2],
        1e-4,
        [(1.8, 2.2)],
    ),
    "tiny units": (
        {"k": lognormal(1e-9, 0.5)},
        {"capacity": 1e-9, "diffusivity": 1e-9, "source": "-k * u", "initial": 1e-9},
        lambda k: 1e-9 * decay(1e9 * k),
        [2e-9],
        1e-11,
        [(1.8e-9, 2.2e-9)],
    ),
    "huge units": (
        {"k": lognormal(1e12, 0.5)},
        {"capacity": 1e12, "source": "-k * u", "initial": 1e12},
        lambda k: 1e12 * decay(1e-12 * k),
        [2e12],
        1e10,
        [(1.8e12, 2.2e12)],
    ),
}


def posed(case, name, **tables):
    priors, equation, exact, truth, std, spans = POSTERIORS[name]
    readings = exact(*truth) + noise(std)
    grid = on_grid(priors, spans, lambda *v: -np.sum((exact(*v) - readings) ** 2, axis=1) / (2 * std**2))
    return lumped(case, priors, equation, readings, {"noise": std}, **tables), grid


@pytest.mark.parametrize("name", POSTERIORS)
def test_posteriors_summed_on_a_grid(case, name):
    problem, grid = posed(case, name)
    assert_posterior(calibrate(problem, seed=0), *grid)


def test_unknown_noise(case):
    priors, readings = {"k": lognormal(1, 0.5), "s": lognormal(0.1, 1.5)}, decay(2) + noise(0.004)
    grid = on_grid(
        priors, [(1.9, 2.1), (1e-3, 0.012)], lambda k, s: stats.norm.logpdf(readings, decay(k), s).sum(1)
    )
    result = calibrate(lumped(case, priors, DECAY, readings, {"noise": "s"}), seed=0)
    assert_posterior(result, *grid)
    assert not result.warnings


def test_correlated_noise_is_noticed_and_can_be_declared(case):
    times = np.linspace(0.005, 1, 200)
    covariance = 0.05**2 * np.exp(-np.abs(times - times[:, None]) / 0.05)
    readings = 0.7 * times + np.linalg.cholesky(covariance) @ noise(1, 200)
    assert "correlated_residuals" in codes(calibrate(heated(case, readings, 0.05, times=times), seed=0))
    observations = {"noise": 0.05, "correlation_time": 0.05}
    result = calibrate(
        lumped(case, {"q": normal(0, 1)}, {"source": "q"}, readings, observations, times), seed=0
    )
    weighted = np.linalg.solve(covariance, times)
    variance = 1 / (1 + weighted @ times)
    assert_gaussian(result, "q", variance * weighted @ readings, variance**0.5)
    assert not result.warnings


def test_discrepancy(case):
    # With one sensor, the discrepancy adds its variance to that of the noise.
    readings, prior = decay(2) + noise(0.05), stats.invgamma(6, scale=0.01)

    def log_likelihood(k, v):
        return stats.norm.logpdf(readings, decay(k), np.sqrt(v + 1e-4)).sum(1) + prior.logpdf(v[:, 0])

    priors = {"k": lognormal(1, 0.5), "discrepancy.variance": uniform(0, 1)}
    grid = on_grid(priors, [(1.2, 3), (1e-4, 0.012)], log_likelihood)
    discrepancy = {"variance": {"shape": 6, "scale": 0.01}, "strength": {"shape": 6, "rate": 2}}
    problem = lumped(case, {"k": priors["k"]}, DECAY, readings, {"noise": 0.01}, discrepancy=discrepancy)
    assert_posterior(calibrate(problem, seed=0), *grid)


def test_a_parameter_that_only_the_sensor_has(case):
    priors, readings = {"k": lognormal(1, 0.5), "bias": normal(0, 0.2)}, decay(2) + 0.1 + noise(0.01)
    grid = on_grid(
        priors,
        [(1.5, 2.5), (0.05, 0.15)],
        lambda k, b: stats.norm.logpdf(readings, decay(k) + b, 0.01).sum(1),
    )
    result = calibrate(lumped(case, priors, DECAY, readings, {"noise": 0.01, "measures": "u + bias"}), seed=0)
    assert_posterior(result, *grid)


def test_no_unknown_in_the_equation(case):
    readings = 0.7 * TIMES + noise(0.1)
    observations = {"noise": 0.1, "measures": "gain * u"}
    problem = lumped(
        case, {"gain": normal(0, 1)}, {"source": 1}, readings, observations, time={"end": 1, "step": 1}
    )
    assert_gaussian(calibrate(problem, seed=0), "gain", *conjugate(readings, 0.1))


def test_a_field_with_a_conjugate_posterior(case):
    modes, x = 24, np.linspace(0.03, 0.97, 15)
    tables = {
        "mesh": rod(100),
        "time": {"end": 1, "step": 0.125},
        "fields": {"g": {"kernel": "exponential", "std": 1, "length": 0.3, "modes": modes}},
        "equation": {"diffusivity": 0.002, "source": "g"},
        "probes": {"points": x[:, None]},
    }
    problem = case(**tables)
    response = np.column_stack([simulate(problem, {"g": unit}).probe_values for unit in np.eye(modes)])
    readings = response @ noise(1, modes, seed=1) + noise(0.02, 15)
    result = calibrate(case(**tables, readings=(x, 1, readings), observations={"noise": 0.02}), seed=0)
    covariance = np.linalg.inv(np.eye(modes) + response.T @ response / 0.02**2)
    mean, std = covariance @ response.T @ readings / 0.02**2, np.sqrt(np.diag(covariance))
    draws = result.draws["g"].reshape(-1, modes)
    assert result.verdict == "verified", result.reason
    assert (draws.mean(axis=0) - mean) / std == pytest.approx(0, abs=0.15)
    assert draws.std(axis=0) == pytest.approx(std, rel=0.12)
    assert result.moments.probe_std == pytest.approx(
        np.sqrt(np.diag(response @ covariance @ response.T)), rel=0.12
    )


def crude(case, budget):
    priors, readings = {"k": lognormal(1, 0.5)}, decay(2.5) + noise(0.05)
    grid = on_grid(priors, [(1.5, 3.5)], lambda k: stats.norm.logpdf(readings, decay(k), 0.05).sum(1))
    solver = {"order": 1, "focus": False, "budget": budget}
    return lumped(
        case, priors, DECAY, readings, {"noise": 0.05}, solver=solver, time={"end": 1, "step": 0.1}
    ), grid


def test_a_crude_expansion_is_corrected(case):
    problem, grid = crude(case, 6000)
    assert_posterior(calibrate(problem, seed=0), *grid, verdict="corrected")


def test_a_crude_expansion_without_a_budget_is_unverified(case):
    result = calibrate(crude(case, 50)[0], seed=0)
    assert (result.verdict, result.ok) == ("unverified", False)
    assert "solver.budget" in result.reason


def test_short_chains_are_unverified(case):
    result = calibrate(heated(case, 0.7 * TIMES + noise(0.1), 0.1), samples=40, seed=0)
    assert result.verdict == "unverified"
    assert "sampler.samples" in result.reason


@pytest.mark.parametrize(
    ("cells", "degree", "step", "warnings"),
    [(4, 1, 0.02, {"coarse_mesh"}), (12, 2, 0.5, {"coarse_time_step"}), (12, 2, 0.02, set())],
)
def test_coarse_meshes_and_steps_are_noticed(case, cells, degree, step, warnings):
    x, times = np.tile(np.linspace(0, 0.09, 10), 2), np.repeat([0.5, 1], 10)
    problem = case(
        mesh=rod(cells, degree),
        time={"end": 1, "step": step},
        parameters={"k": lognormal(0.15, 0.3)},
        equation={"diffusivity": "k", "initial": "cos(pi * x)"},
        readings=(x, times, np.cos(np.pi * x) * np.exp(-0.2 * np.pi**2 * times) + noise(0.005)),
        observations={"noise": 0.005},
    )
    assert codes(calibrate(problem, seed=0)) - {"misfit", "correlated_residuals"} == warnings


def test_understated_noise_is_a_misfit(case):
    assert codes(calibrate(heated(case, 0.7 * TIMES + noise(0.3, seed=1), 0.1), seed=0)) == {"misfit"}


def test_a_seed_repeats_the_draws(case):
    problem, _ = posed(case, "gamma")
    assert np.array_equal(*(calibrate(problem, seed=5).draws["k"] for _ in range(2)))


def test_there_must_be_unknowns_and_readings(case):
    with pytest.raises(InputError, match="nothing to calibrate"):
        calibrate(lumped(case, {}, {}, TIMES, {"noise": 1}))
    with pytest.raises(InputError, match="observations"):
        calibrate(case(parameters={"q": normal(0, 1)}, equation={"diffusivity": 1, "source": "q"}))


def test_separate_peaks_are_reported(case):
    result = calibrate(posed(case, "unequal modes")[0], seed=0)
    heavy, light = result.summary["peaks"]
    # The peaks are equally wide, so their weights are as the prior's heights at 1.3 and -1.3.
    assert heavy["weight"] == pytest.approx(1 / (1 + np.exp(-2 * 0.4 * 1.3)), abs=0.02)
    assert heavy["weight"] + light["weight"] == pytest.approx(1)
    assert [peak["parameters"]["a"]["mean"] for peak in (heavy, light)] == pytest.approx(
        [1.3, -1.3], abs=0.01
    )
    assert light["parameters"]["a"]["std"] == pytest.approx(0.01 / (2.6 * np.linalg.norm(TIMES)), rel=0.1)
    assert len(result.expansions) == 2 and all(done["reason"] for done in result.summary["rounds"])
    printed, page = table(result.summary), result.page()
    assert printed.index("separate peaks") < printed.index("R-hat")
    assert page.index("Separate peaks") < page.index("The unknowns</")


def test_a_kink_is_sampled_on_the_stand_in_with_its_maps(case):
    priors, readings = {"a": normal(0, 1)}, 0.05 * TIMES + noise(0.1)
    values, weights = on_grid(
        priors, [(-6, 1)], lambda a: stats.norm.logpdf(readings, np.maximum(a, 0) * TIMES, 0.1).sum(1)
    )
    result = calibrate(lumped(case, priors, {"source": "max(a, 0)"}, readings, {"noise": 0.1}), seed=0)
    assert_posterior(result, values, weights)
    assert result.summary["rounds"][-1]["expansions"] == 0
    mean = weights @ np.maximum(values["a"], 0)
    std = np.sqrt(weights @ (np.maximum(values["a"], 0) - mean) ** 2)
    for found in (result.moments.probe_mean, result.mean().x.array):
        assert found == pytest.approx(mean, abs=0.25 * std)


@pytest.mark.parametrize(("sigma", "verdict"), [(0.35, "verified"), (0.9, "unverified")])
def test_runs_that_blow_up_are_counted(case, sigma, verdict):
    equation, readings = {"source": "k * u^2", "initial": 1}, 1 / (1 - 0.3 * TIMES) + noise(0.01)
    problem = lumped(
        case, {"k": lognormal(0.3, sigma)}, equation, readings, {"noise": 0.01}, time={"end": 1, "step": 0.1}
    )
    result = calibrate(problem, seed=0)
    assert result.verdict == verdict and "failed_runs" in codes(result)
    assert result.summary["search"]["failed_runs"] > 0
