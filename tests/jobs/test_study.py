"""Several experiments together, the evidence, and `compare`. Linear problems give the truth."""

import json
import shutil

import numpy as np
import pytest
from scipy.stats import multivariate_normal
from small_cases import lognormal, normal, rod, write_case

import dbfe_fem
from dbfe_fem import InputError

X = np.linspace(0.1, 0.9, 5)
PRIORS = {"q": normal(1, 2), "wall": normal(0, 1)}


def made(folder, name, readings, noise, **tables):
    (folder / name).mkdir()
    return write_case(folder / name, readings=readings, observations={"noise": noise}, **tables)


def bar(folder, name="bar", unit=1.0, **tables):
    """Steady: u = unit (wall + q x (1 - x) / 2). Returns the case, and the whitened rows and values."""
    rows = np.column_stack([X * (1 - X) / 2, np.ones(5)])
    values = rows @ [2, 0.5] + 0.02 * np.random.default_rng(0).standard_normal(5)
    tables = {
        "mesh": rod(5, 2),
        "time": None,
        "parameters": PRIORS,
        "equation": {"diffusivity": 1, "source": f"{unit} * q"},
        "boundary": {"on": ["left", "right"], "value": f"{unit} * wall"},
        "probes": {"points": [[0.5]]},
    } | tables
    return (
        made(folder, name, (X, 0, unit * values), 0.02 * unit, **tables),
        unit * rows,
        unit * values,
        np.full(5, 0.02 * unit),
    )


def heated(folder, **tables):
    """In time: u = q t."""
    values = 2 * X + 0.1 * np.random.default_rng(1).standard_normal(5)
    tables = {
        "parameters": {"q": PRIORS["q"]},
        "equation": {"diffusivity": 1, "source": "q"},
        "probes": {"points": [[0]]},
    } | tables
    return (
        made(folder, "heated", (0.5, X, values), 0.1, **tables),
        np.column_stack([X, 0 * X]),
        values,
        np.full(5, 0.1),
    )


def conjugate(*cases):
    """The log evidence, and the posterior's means and stds."""
    rows, values, noise = (np.concatenate(parts) for parts in list(zip(*cases, strict=True))[1:])
    white, variances = rows / noise[:, None], np.array([4, 1])
    marginal = multivariate_normal(white[:, 0], white * variances @ white.T + np.eye(len(rows)))
    covariance = np.linalg.inv(white.T @ white + np.diag(1 / variances))
    mean = covariance @ (white.T @ (values / noise) + [1, 0] / variances)
    return marginal.logpdf(values / noise) - np.log(noise).sum(), mean, np.sqrt(covariance.diagonal())


def assert_conjugate(result, *cases):
    evidence, mean, std = conjugate(*cases)
    draws, found = np.array([result.draws[name].ravel() for name in PRIORS]), result.summary["log_evidence"]
    assert result.ok and found["error"] < 0.1
    assert found["value"] == pytest.approx(evidence, abs=4 * found["error"])
    assert np.abs((draws.mean(axis=1) - mean) / std).max() < 0.15
    assert draws.std(axis=1) == pytest.approx(std, rel=0.1)


@pytest.mark.parametrize("method", ["dbfe", "direct"])
def test_the_evidence_of_a_conjugate_problem(tmp_path, method):
    case = bar(tmp_path)
    assert_conjugate(dbfe_fem.calibrate(dbfe_fem.load(case[0]), method=method, seed=1), case)


def test_the_evidences_error_owns_up_to_a_coarse_mesh(tmp_path):
    case = bar(tmp_path, mesh=rod(3))
    found = dbfe_fem.calibrate(dbfe_fem.load(case[0]), seed=1).log_evidence
    assert 0.3 < abs(found.value - conjugate(case)[0]) < 2 * found.error


@pytest.mark.parametrize("unit", [1, 1e-12])
def test_two_experiments_give_the_joint_posterior_in_any_units(tmp_path, unit):
    cases = bar(tmp_path, unit=unit), heated(tmp_path)
    problems = [dbfe_fem.load(case[0]) for case in cases]
    result = dbfe_fem.calibrate(problems, seed=1)
    assert_conjugate(result, *cases)
    (_, (q, wall), std), probes = conjugate(*cases), result.summary["probes"]
    assert [probe["experiment"] for probe in probes] == ["bar", "heated"]
    assert [probes[0]["mean"] / unit, probes[1]["mean"]] == pytest.approx([wall + q / 8, q], rel=0.01)
    assert result.experiments[1].std().x.array == pytest.approx(std[0], rel=0.1)

    result.save(folder := tmp_path / "out")
    assert "Fit of heated" in (folder / "report.html").read_text()
    second = dbfe_fem.load_expansion(folder / "expansion_2.h5")
    assert second([[0.2]], 1, second.xi({"q": 2.05, "wall": 0.5})) == pytest.approx(2.05)
    assert dbfe_fem.predict(problems[1], folder, seed=1).draws.mean() == pytest.approx(q, rel=0.01)
    dbfe_fem.calibrate(problems[0], seed=1).save(folder, report=False)
    assert not list(folder.glob("*_2.*"))


def test_a_field_is_shared_where_the_mesh_is(tmp_path):
    field = {"g": {"kernel": "matern52", "std": 1, "length": 0.5, "modes": 3}}
    tables = {"time": None, "fields": field, "equation": {"diffusivity": 1, "source": "g"}}
    paths = [
        made(
            tmp_path,
            side,
            (X, 0, 0.2 * X),
            0.01,
            mesh=rod(10, 2),
            boundary={"on": side, "value": 0},
            **tables,
        )
        for side in ("left", "right")
    ]
    problems = [dbfe_fem.load(path) for path in paths]
    probed = [
        dbfe_fem.load(
            write_case(
                tmp_path,
                mesh=rod(10, 2),
                boundary={"on": side, "value": 0},
                probes={"points": X[:, None]},
                **tables,
            )
        )
        for side in ("left", "right")
    ]
    white = (
        np.vstack(
            [
                np.array([dbfe_fem.simulate(one, {"g": unit}).probe_values for unit in np.eye(3)]).T
                for one in probed
            ]
        )
        / 0.01
    )
    covariance = np.linalg.inv(white.T @ white + np.eye(3))
    draws = dbfe_fem.calibrate(problems, seed=1).draws["g"].reshape(-1, 3)
    assert (
        np.abs((draws.mean(axis=0) - covariance @ white.T @ np.tile(20 * X, 2)) / draws.std(axis=0)).max()
        < 0.15
    )
    assert draws.std(axis=0) == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.1)
    longer = made(
        tmp_path, "longer", (X, 0, X), 1, mesh=rod(10, 2, 2), boundary={"on": "left", "value": 0}, **tables
    )
    with pytest.raises(InputError, match="different meshes"):
        dbfe_fem.check([problems[0], dbfe_fem.load(longer)])


def test_a_discrepancy_ties_no_two_experiments_together(tmp_path):
    from dbfe_fem.inference.likelihood.gaussian import Likelihood
    from dbfe_fem.jobs.study import as_one

    discrepancy = {"variance": {"shape": 6, "scale": 2}, "strength": {"shape": 6, "rate": 2}}
    paths = [bar(tmp_path, name, unit, discrepancy=discrepancy)[0] for name, unit in (("a", 1), ("b", 2))] + [
        heated(tmp_path)[0]
    ]
    problems = [dbfe_fem.load(path) for path in paths]
    values = {"discrepancy.variance": np.array([0.3]), "discrepancy.strength_x": np.array([2.0])}
    alone = sum(
        Likelihood(p.readings, p.discrepancy is not None).log_density(np.zeros((1, 5)), values)
        for p in problems
    )
    joint = Likelihood(as_one(dbfe_fem.check(problems).pdes).readings, True)
    assert joint.log_density(np.zeros((1, 15)), values) == pytest.approx(alone)


@pytest.mark.parametrize(
    ("words", "tables"),
    [
        ("parameters.q has different priors", {"parameters": {"q": lognormal(1, 2)}}),
        (
            "a parameter in one and a field",
            {"parameters": {}, "fields": {"q": {"kernel": "matern32", "std": 1, "length": 1}}},
        ),
        ("solver.order differs", {"solver": {"order": 3}}),
        ("heated: .* outside the mesh", {"probes": {"points": [[7]]}}),
    ],
)
def test_experiments_that_cannot_go_together_are_refused(tmp_path, dbfe, words, tables):
    import re

    status, message = dbfe("calibrate", bar(tmp_path, solver={"order": 2})[0], heated(tmp_path, **tables)[0])
    assert status == 2 and re.search(words, message)


def test_compare_ranks_by_the_bayes_factor_and_refuses_other_readings(tmp_path, dbfe):
    case = bar(tmp_path)
    flat = bar(tmp_path, "flat", equation={"diffusivity": 1}, parameters={"wall": PRIORS["wall"]})
    assert dbfe("calibrate", case[0], case[0])[1].count("given twice") == 1
    for path in (case[0], flat[0], heated(tmp_path)[0]):
        assert dbfe("calibrate", path, "--seed", 1, "--no-report")[0] == 0
    assert dbfe("compare", "results/flat", "results/bar", "-o", "ranked")[0] == 0
    ranking = json.loads((tmp_path / "ranked/summary.json").read_text())
    factor = conjugate(case)[0] - conjugate((None, case[1] * [0, 1], *case[2:]))[0]
    assert [model["name"] for model in ranking["models"]] == ["results/bar", "results/flat"]
    assert ranking["models"][1]["behind"] == pytest.approx(factor, abs=0.1)
    assert "very strong" in ranking["conclusion"] and "depends on the priors" in ranking["conclusion"]
    shutil.copytree("results/bar", "twin")
    assert "hardly tell" in str(dbfe_fem.compare("results/bar", "twin"))
    for words, arguments in {
        "differ": ["results/bar", "results/heated"],
        "two or more": ["results/bar"],
        "holds no calibration": ["results/bar", "ranked"],
        "would replace": ["results/bar", "twin", "-o", "twin"],
    }.items():
        status, message = dbfe("compare", *arguments)
        assert status == 2 and words in message
