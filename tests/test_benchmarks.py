"""The benchmarks' cases are valid, their baselines are right, and their figures land in the docs."""

import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import stats

import dbfe_fem
from benchmarks import cases, pages
from benchmarks.real_size import stiff
from benchmarks.real_size.aquifer import aquifer
from benchmarks.real_size.camera import camera
from benchmarks.real_size.fit import Fit, gauss_newton
from benchmarks.real_size.ground import ground
from benchmarks.real_size.quench import quench
from benchmarks.small_cases import SMALL

needs_gmsh = pytest.mark.skipif(
    subprocess.run([sys.executable, "-c", "import gmsh"], capture_output=True).returncode != 0,
    reason="needs Gmsh and its system libraries",
)


def test_figures_replace_only_their_own_places(tmp_path):
    readme = tmp_path / "README.md"
    readme.write_text("In <!--[time]-->9<!--[]--> s, <!--[other]-->1<!--[]-->.\n\n<!--[rows]--><!--[]-->\n")
    for _ in range(2):
        pages.write({"time": "5", "rows": pages.table("a | b", [[1, 2]])}, tmp_path)
    pages.write({"time": "4"}, tmp_path)
    assert readme.read_text() == (
        "In <!--[time]-->4<!--[]--> s, <!--[other]-->1<!--[]-->.\n\n"
        "<!--[rows]-->\n\n| a | b |\n|---|---|\n| 1 | 2 |\n\n<!--[]-->\n"
    )
    with pytest.raises(KeyError, match="nowhere"):
        pages.write({"nowhere": "1"}, tmp_path)


@pytest.mark.parametrize("make", [*SMALL.values(), cases.pumping, cases.sharp, cases.plume])
def test_a_case_is_valid(make, tmp_path):
    assert dbfe_fem.check(dbfe_fem.load(make(tmp_path))).summary["mesh"]["cells"] > 0


@pytest.mark.parametrize(
    "make",
    [
        partial(stiff.desorption, steps_a_reading=2),
        partial(stiff.permeation, steps_a_reading=2),
        stiff.reserve,
    ],
    ids=["desorption", "permeation", "reserve"],
)
def test_a_stiff_case_has_readings_and_leaves_its_steps_open(make, tmp_path):
    problem = dbfe_fem.load(make(tmp_path))
    (readings,) = problem.readings
    assert problem.is_steady or problem.step is None
    assert dbfe_fem.check(problem).summary["readings"] == len(readings.values)
    # Noise about an empty state would average to nothing.
    assert readings.values.mean() > readings.values.std() / 2


@pytest.mark.parametrize(
    ("make", "step"),
    [
        pytest.param(partial(quench, size=0.011), 1.0, marks=needs_gmsh, id="quench"),
        pytest.param(partial(aquifer, size=80), 0.125, marks=needs_gmsh, id="aquifer"),
        pytest.param(partial(ground, days=3, cells=10), 1 / 96, id="ground"),
        pytest.param(partial(camera, cells=4, pixels=1), 0.125, id="camera"),
    ],
)
def test_a_plain_simulator_agrees_with_ours(make, step, tmp_path):
    case = make(tmp_path)
    plain = case.plain(case.truth, refinement=4)
    problem = dbfe_fem.load(case.path)
    probed = replace(problem, step=step, probe_points=case.plain.points, probe_times=tuple(case.plain.times))
    ours = dbfe_fem.simulate(probed, case.truth).probe_values
    assert np.ptp(plain, axis=0).max() > 20 * case.noise
    np.testing.assert_allclose(plain.ravel(), ours, rtol=0, atol=0.1 * case.noise)

    (readings,) = problem.readings
    np.testing.assert_allclose(readings.values, case.readings.ravel(), rtol=1e-10)
    np.testing.assert_allclose(readings.points, np.tile(case.plain.points, (len(plain), 1)))
    np.testing.assert_allclose(readings.times, np.repeat(case.plain.times, plain.shape[1]))


def test_the_fit_finds_a_linear_gaussian_posterior():
    rng = np.random.default_rng(0)
    design = rng.standard_normal((6, 2))
    readings = rng.normal(design @ [2, -1], 0.5)
    priors = {"a": {"prior": "normal", "mean": 1, "std": 2}, "b": cases.lognormal(1, 0.3)}
    fit = gauss_newton(lambda values: design @ [values["a"], np.log(values["b"])], priors, readings, 0.5)

    covariance = np.linalg.inv(design.T @ design / 0.5**2 + np.diag([2**-2, 0.3**-2]))
    mean = covariance @ (design.T @ readings / 0.5**2 + [1 / 2**2, 0])
    std = np.sqrt(np.diag(covariance))
    b = stats.lognorm(std[1], scale=np.exp(mean[1]))
    assert fit.moments() == {"a": pytest.approx((mean[0], std[0])), "b": pytest.approx((b.mean(), b.std()))}
    # One Jacobian finds the answer, and a second confirms it.
    assert fit.runs == 6


def test_the_fit_halves_a_step_that_has_no_solution():
    tried = []

    def simulator(values):
        tried.append(values["a"])
        if values["a"] > 4:
            raise ArithmeticError
        return np.exp([values["a"]])

    fit = gauss_newton(simulator, {"a": cases.between(-10, 10)}, np.exp([3.0]), 0.01)
    assert max(tried) > 4
    assert fit.moments()["a"][0] == pytest.approx(3, abs=1e-4)


def test_the_distance_from_a_fit_is_the_largest_in_its_stds():
    fit = Fit({"a": {"prior": "normal", "mean": 10, "std": 4}}, np.array([0.5]), np.array([[0.25]]), runs=0)
    assert fit.distance({"a": {"mean": 11, "std": 2.2}}) == pytest.approx(0.5)
    assert fit.distance({"a": {"mean": 12.2, "std": 0.5}}) == pytest.approx(0.75)
