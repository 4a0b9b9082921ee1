"""Calibrations whose fields the search integrates out, and the Laplace baseline."""

import numpy as np
import pytest
from scipy import stats
from small_cases import POINT, lognormal, normal, rod, write_case

import dbfe_fem
from dbfe_fem.errors import InputError
from dbfe_fem.fem import field_maps
from dbfe_fem.simulator import runner
from dbfe_fem.stochastic import karhunen_loeve

X = np.linspace(0.05, 0.95, 10)


def field(modes, std=1.0):
    return {"g": {"kernel": "matern32", "std": std, "length": 0.15, "modes": modes}}


@pytest.fixture
def few_solved(monkeypatch):
    """Waves, and no table, at a small size."""
    monkeypatch.setattr(karhunen_loeve, "LEADING", 20)
    monkeypatch.setattr(karhunen_loeve, "MOST_SOLVED", 50)
    monkeypatch.setattr(field_maps, "_LARGEST_TABLE", 5000)


def still(folder, values, x=X, noise=0.1, modes=1200, **tables):
    """u stays what it starts as, so the readings are those of g itself."""
    tables = {"equation": {"diffusivity": 0, "initial": "g"}, "observations": {"noise": noise}} | tables
    mesh, time, probes = rod(200), {"end": 1, "step": 1}, {"points": [[0.15], [0.5]]}
    path = write_case(
        folder, (x, 1, values), mesh=mesh, time=time, fields=field(modes), probes=probes, **tables
    )
    return dbfe_fem.load(path)


def kernel(a, b):
    r = 3**0.5 * np.abs(np.subtract.outer(a, b)) / 0.15
    return (1 + r) * np.exp(-r)


def kriged(x, values, noise):
    covariance, cross = kernel(x, x) + noise**2 * np.eye(len(x)), kernel(np.array([0.15, 0.5]), x)
    gain = np.linalg.solve(covariance, cross.T).T
    return (
        gain @ values,
        np.sqrt(1 - np.vecdot(gain, cross)),
        stats.multivariate_normal(cov=covariance).logpdf(values),
    )


def at_probes(result):
    return np.array([list(probe["fields"]["g"].values()) for probe in result.summary["probes"]]).T


@pytest.mark.parametrize(
    ("method", "x"),
    [("dbfe", X), ("laplace", X), ("direct", X), ("dbfe", np.repeat(X, 60))],
    ids=["dbfe", "laplace", "direct", "sketched"],
)
def test_a_linear_problem_gives_the_kriged_field(tmp_path, few_solved, method, x):
    values = np.sin(5 * x)
    result = dbfe_fem.calibrate(still(tmp_path, values, x, modes=150), method=method, seed=0)
    (mean, std, evidence), found = kriged(x, values, 0.1), at_probes(result)
    assert result.verdict == "verified" and result.summary["informed_directions"] == 10
    assert np.abs((found[0] - mean) / std).max() < 0.15
    assert found[1] == pytest.approx(std, rel=0.08)
    assert result.log_evidence.value == pytest.approx(evidence, abs=0.1)


def test_thousands_of_modes_are_stored_shown_and_predicted_from(tmp_path, few_solved):
    problem, values = still(tmp_path, np.sin(5 * X)), np.sin(5 * X)
    result = dbfe_fem.calibrate(problem, seed=0)
    result.save(tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text()
    assert "inform 10 of 1,200 directions" in page and "Draws from the posterior of g" in page
    mean, std, _ = kriged(X, values, 0.1)
    probes = dbfe_fem.predict(problem, tmp_path / "out", seed=0).summary["probes"]
    assert [probe["std"] for probe in probes] == pytest.approx(std, rel=0.12)
    assert [probe["mean"] for probe in probes] == pytest.approx(mean, abs=0.04)
    assert result.field("g")[1].x.array.max() > 0.3
    prior = dbfe_fem.propagate(problem, seed=0)
    assert prior.ok and prior.error < 0.01
    assert [probe["std"] for probe in prior.summary["probes"]] == pytest.approx([1, 1], abs=0.05)
    with pytest.raises(InputError, match="expansion"):
        dbfe_fem.design(problem, 2, seed=0)


def test_unknown_noise_is_found_beside_many_modes(tmp_path, few_solved):
    x = np.repeat(X, 3)
    values = np.sin(5 * x) + 0.1 * np.random.default_rng(0).standard_normal(len(x))
    problem = still(tmp_path, values, x, "sigma", 100, parameters={"sigma": lognormal(0.3, 1)})
    result, logs = dbfe_fem.calibrate(problem, seed=0), np.linspace(-4, 0, 200)
    weights = np.exp([kriged(x, values, np.exp(s))[2] for s in logs]) * stats.norm(np.log(0.3)).pdf(logs)
    mean = np.average(logs, weights=weights)
    std, found = np.sqrt(np.average((logs - mean) ** 2, weights=weights)), np.log(result.draws["sigma"])
    assert result.verdict == "verified"
    assert (found.mean(), found.std()) == pytest.approx((mean, std), abs=0.12 * std)


def test_two_peaks_among_many_modes_get_their_weights(tmp_path, few_solved):
    equation = {"diffusivity": 0, "initial": "0.1 * g + a^2"}
    problem = still(tmp_path, 2 + 0 * X, modes=100, equation=equation, parameters={"a": normal(0.3, 1)})
    result = dbfe_fem.calibrate(problem, seed=0)
    weights = stats.norm(0.3).pdf([2**0.5, -(2**0.5)])
    assert result.verdict == "verified"
    assert [peak["weight"] for peak in result.summary["peaks"]] == pytest.approx(
        weights / weights.sum(), abs=0.05
    )


@pytest.mark.parametrize("has_ensemble", [True, False])
def test_an_expansion_of_many_modes_is_stored_and_a_run_resumes(tmp_path, monkeypatch, has_ensemble, caplog):
    if not has_ensemble:
        monkeypatch.setattr(runner, "LARGEST_ENSEMBLE", 0)
    problem = still(tmp_path, np.sin(5 * X), modes=70)
    result = dbfe_fem.calibrate(problem, seed=0, checkpoint=tmp_path / "kept")
    result.save(tmp_path / "out", report=False)
    expansion = dbfe_fem.load_expansion(tmp_path / "out")
    u = expansion([[0.15], [0.5]], 1, expansion.xi({"g": result.draws["g"].reshape(-1, 70)}))
    mean, std, _ = kriged(X, np.sin(5 * X), 0.1)
    assert u.mean(axis=0) == pytest.approx(mean, abs=0.15 * std.min())
    assert u.std(axis=0) == pytest.approx(std, rel=0.1)
    predicted = dbfe_fem.predict(problem, result, seed=0).summary
    assert predicted["method"] == "dbfe"
    assert [probe["std"] for probe in predicted["probes"]] == pytest.approx(std, rel=0.1)
    with caplog.at_level("INFO", "dbfe_fem"):
        assert dbfe_fem.calibrate(problem, seed=0, checkpoint=tmp_path / "kept").verdict == "verified"
    assert "Resuming" in caplog.text


def test_a_narrow_feature_is_found_beside_many_modes(tmp_path, few_solved):
    x, equation = (
        np.linspace(0, 1, 51),
        {"diffusivity": 0, "initial": "0.05 * g + 3 * exp(-((x - a) / 0.02)^2)"},
    )
    values = 3 * np.exp(-(((x - 0.83) / 0.02) ** 2))
    problem = still(tmp_path, values, x, modes=300, equation=equation, parameters={"a": normal(0.5, 0.2)})
    assert dbfe_fem.calibrate(problem, seed=0).draws["a"].mean() == pytest.approx(0.83, abs=0.002)


def test_a_reduced_model_gives_the_posterior_of_an_independent_solver(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "LARGEST_ENSEMBLE", 0)
    x, values = np.array([0.25, 0.5, 0.75]), np.array([0.35, 0.55, 0.7])
    path = write_case(
        tmp_path,
        (x, 0, values),
        mesh=rod(200),
        time=None,
        fields=field(80, 0.8),
        equation={"diffusivity": "exp(g)"},
        boundary=[{"on": "left", "value": 0}, {"on": "right", "value": 1}],
        observations={"noise": 0.04},
        probes={"points": [[0.1], [0.6]]},
    )
    problem, nodes = dbfe_fem.load(path), np.linspace(0, 1, 201)
    g = np.random.default_rng(0).multivariate_normal(
        0 * nodes, 0.64 * kernel(nodes, nodes), 60_000, method="eigh"
    )
    resistance = np.cumsum(np.exp(-(g[:, 1:] + g[:, :-1]) / 2), axis=1)
    u = resistance[:, [49, 99, 149]] / resistance[:, -1:]
    weights = stats.norm(u, 0.04).pdf(values).prod(axis=1)
    mean = np.average(g[:, [20, 120]], 0, weights)
    std = np.sqrt(np.average((g[:, [20, 120]] - mean) ** 2, 0, weights))
    result = dbfe_fem.calibrate(problem, seed=0)
    assert (result.verdict, result.summary["search"]["stand_in"]) == ("verified", "reduced")
    assert np.abs((at_probes(result) - [mean, std]) / std).max() < 0.15
    assert result.log_evidence.value == pytest.approx(np.log(weights.mean()), abs=0.15)
    laplace = dbfe_fem.calibrate(problem, method="laplace", seed=0)
    assert laplace.verdict == "unverified" and laplace.summary["efficiency"] < 0.98


@pytest.mark.parametrize(("initial", "verdict"), [("a", "verified"), ("a^2", "unverified")])
def test_laplace_is_verified_only_where_the_posterior_is_gaussian(tmp_path, initial, verdict):
    tables = {"parameters": {"a": normal(0.1, 1)}, "equation": {"diffusivity": 1, "initial": initial}}
    path = write_case(tmp_path, ([0.5], 1, 1.5), mesh=POINT, observations={"noise": 0.02}, **tables)
    result = dbfe_fem.calibrate(dbfe_fem.load(path), method="laplace", seed=0)
    assert result.verdict == verdict
    assert result.draws["a"].std() == pytest.approx(0.02 if initial == "a" else 0.01 / 1.5**0.5, rel=0.06)
