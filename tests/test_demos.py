"""Each demo recovers the values that its readings were made from."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import dbfe_fem

DEMOS = Path(__file__).parents[1] / "demos"
MAKER = runpy.run_path(str(DEMOS / "make_readings.py"))
BURGERS = runpy.run_path(str(DEMOS / "burgers.py"))


def load(demo, **changes):
    return replace(dbfe_fem.load(DEMOS / demo / "case.toml"), **changes)


def assert_recovers(problem, truth, bounds):
    """`bounds` caps each posterior std, as a share of the true value, so that a vague answer fails."""
    result = dbfe_fem.calibrate(problem, seed=1)
    assert result.verdict == "verified"
    for name, bound in bounds.items():
        draws = result.draws[name]
        assert draws.std() < bound * abs(truth[name])
        assert draws.mean() == pytest.approx(truth[name], abs=3 * draws.std())


@pytest.mark.parametrize(
    ("demo", "changes", "bounds"),
    [
        ("plate", {"degree": 1, "step": 40.0}, {"k": 0.15, "h": 0.04, "rise": 0.005}),
        ("aquifer", {"step": 80.0}, {"xs": 0.01, "ys": 0.01, "leak": 0.02}),
        ("heat_sink", {"step": 20.0}, {"k": 0.08, "h": 0.01, "power": 0.01}),
        ("quench", {"step": 10.0}, {"k0": 0.1, "h": 0.04, "emissivity": 0.2}),
        ("pumping", {}, {"T": 0.02, "S": 0.05, "sigma": 0.15}),
        ("immobile", {}, {"D": 0.1, "mobile": 0.03, "rate": 0.15}),
        ("permeation", {}, {"D": 0.02, "c0": 0.02, "sigma": 0.15}),
    ],
)
def test_a_case_recovers_its_truth(demo, changes, bounds):
    assert_recovers(load(demo, **changes), MAKER["TRUTH"][demo], bounds)


def test_the_quench_is_valid():
    summary = dbfe_fem.check(load("quench")).summary
    assert summary["warnings"] == []
    assert summary["mesh"]["boundaries"]["sprayed"] == pytest.approx(0.1 * 0.06 - np.pi * 0.009**2, rel=0.01)


def test_the_readings_of_a_leaky_aquifer_prefer_it_to_a_confined_one():
    leaky, confined = (
        dbfe_fem.calibrate(dbfe_fem.load(DEMOS / f"leaky/{name}.toml"), seed=1)
        for name in ("leaky", "confined")
    )
    assert leaky.draws["c"].mean() == pytest.approx(
        MAKER["TRUTH"]["leaky"]["c"], abs=3 * leaky.draws["c"].std()
    )
    ranking = dbfe_fem.compare(confined, leaky)
    assert [model["name"] for model in ranking.models] == ["leaky", "confined"]
    assert ranking.strength == "very strong"


def test_three_pumping_tests_map_one_field():
    problems = [dbfe_fem.load(path) for path in sorted(DEMOS.glob("tomography/*.toml"))]
    result, truth = dbfe_fem.calibrate(problems, seed=1), MAKER["TRUTH"]["tomography"]
    mean, std = (function.x.array for function in result.field("g"))
    true = result.pde.space.nodes.function(result.pde.coefficients.modes["g"] @ truth["g"], "g").x.array
    assert result.verdict == "verified" and std.mean() < 0.5
    assert np.sqrt(np.mean(((mean - true) / std) ** 2)) < 1.4
    assert result.draws["T"].mean() == pytest.approx(truth["T"], abs=3 * result.draws["T"].std())


def test_the_papers_source_is_found(tmp_path):
    text = (DEMOS / "paper/case.toml").read_text().replace("cells = [50, 50]", "cells = [30, 30]")
    (tmp_path / "case.toml").write_text(
        text.replace('"readings.csv"', repr(str(DEMOS / "paper/readings.csv")))
    )
    assert_recovers(dbfe_fem.load(tmp_path / "case.toml"), {"zx": 0.2, "zy": -0.2}, {"zx": 0.01, "zy": 0.01})


def test_the_papers_readings_are_what_its_header_says(tmp_path):
    text = (DEMOS / "paper/case.toml").read_text().replace('y + g)"', 'y + x^3 + y^3)"')
    (tmp_path / "case.toml").write_text(text)
    (readings,) = load("paper").readings
    problem = replace(dbfe_fem.load(tmp_path / "case.toml", readings=False), probe_points=readings.points)
    exact = dbfe_fem.simulate(problem, {"zx": 0.2, "zy": -0.2}).probe_values
    assert 0.6 < np.sqrt(np.mean(((readings.values - exact) / readings.noise) ** 2)) < 1.4


def test_burgers_recovers_its_truth():
    assert_recovers(BURGERS["burgers"](30).problem(), BURGERS["TRUTH"], {"nu": 0.03, "amplitude": 0.01})


def test_the_specimens_stiffness_is_found():
    demo = runpy.run_path(str(DEMOS / "specimen.py"))
    result = dbfe_fem.calibrate(demo["specimen"](spacing=0.004, degree=1).problem(), seed=1)
    draws = result.draws["g"].reshape(-1, demo["MODES"])
    assert result.verdict == "verified" and draws.std(axis=0)[:5].max() < 0.1
    assert np.abs((draws.mean(axis=0) - demo["TRUTH"]["g"]) / draws.std(axis=0)).max() < 3.5


def test_burgers_agrees_with_cole_hopf():
    run = dbfe_fem.simulate(BURGERS["burgers"]().problem(), BURGERS["TRUTH"])
    exact = BURGERS["cole_hopf"](run.model.space.coordinates[:, 0], np.array([0.8]), **BURGERS["TRUTH"])
    np.testing.assert_allclose(run.u().x.array, exact[0], atol=5e-4)


@pytest.mark.parametrize("demo", MAKER["TRUTH"])
def test_the_script_makes_the_shipped_readings(demo, tmp_path):
    MAKER["make"](demo, tmp_path)
    shipped = sorted((DEMOS / demo).glob("*.csv"))
    assert shipped
    for file in shipped:
        made, kept = (np.loadtxt(path, delimiter=",", skiprows=2) for path in (tmp_path / file.name, file))
        np.testing.assert_allclose(made, kept, rtol=1e-4, atol=min(1e-3, 1e-4 * np.abs(kept[:, -1]).max()))
