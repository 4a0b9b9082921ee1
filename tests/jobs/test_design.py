"""Sensor designs against closed forms, quadrature and exhaustive search."""

import json
import shutil
import subprocess
import sys
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr

import dbfe_fem
from dbfe_fem import InputError
from dbfe_fem.cli import main
from dbfe_fem.inference.information import choose, gains

# u = t (a + b x + c x^2), which the elements and the time steps reproduce exactly.
ROD = """
mesh = {box = [[0], [1]], cells = [4], degree = 2}
time = {end = 1, step = 0.25}
probes = {points = [[0.5]], times = [0.5, 1]}
parameters.a = {prior = "normal", mean = 1, std = 2}
parameters.b = {prior = "normal", mean = 0, std = 1}
parameters.c = {prior = "normal", mean = 0, std = 3}
equation = {diffusivity = 1, source = "a + b*x + c*x^2 - 2*c*t"}
boundary = [{on = ["left", "right"], value = "t * (a + b*x + c*x^2)"}]
"""
PLACES, TIMES = np.linspace(0, 1, 9), np.array([0.5, 1])


def load(folder, text):
    (folder / "case.toml").write_text(text)
    return dbfe_fem.load(folder / "case.toml", readings=False)


def slopes(places):
    return np.array([[2 * t, t * x, 3 * t * x**2] for x in places for t in TIMES])


def closed_form(matrix, noise):
    return (np.linalg.slogdet(noise + matrix @ matrix.T)[1] - np.linalg.slogdet(noise)[1]) / 2


def test_a_linear_gaussian_design_is_the_closed_forms_best(tmp_path):
    result = dbfe_fem.design(load(tmp_path, ROD), 3, noise=0.05, seed=1)
    exact = {some: closed_form(slopes(some), 0.05**2 * np.eye(6)) for some in combinations(PLACES, 3)}
    best = max(exact, key=exact.get)
    assert sorted(result.points.ravel()) == pytest.approx(best)
    assert result.information_gain == pytest.approx(exact[best], rel=1e-4)
    covariance = np.linalg.inv(np.eye(3) + slopes(best).T @ slopes(best) / 0.05**2)
    assert [result.widths[name] for name in "abc"] == pytest.approx(np.diag(covariance) ** 0.5, rel=1e-3)


def test_the_cases_bias_and_correlated_noise_count(tmp_path):
    text = ROD + (
        'parameters.bias = {prior = "normal", mean = 0, std = 0.7}\n'
        'observations = {file = "later.csv", noise = 0.1, correlation_time = 2, measures = "u + bias"}'
    )
    result = dbfe_fem.design(load(tmp_path, text), 2, candidates=[0.2, 0.9], seed=1)
    noise = 0.1**2 * np.kron(np.eye(2), np.exp(-np.abs(TIMES - TIMES[:, None]) / 2))
    matrix = np.column_stack([slopes([0.2, 0.9]), np.full(4, 0.7)])
    assert result.information_gain == pytest.approx(closed_form(matrix, noise), rel=1e-4)


def test_a_nonlinear_gain_matches_quadrature_and_not_the_gaussian_bound(tmp_path):
    text = """
    mesh = {box = [[0], [1]], cells = [2]}
    time = {end = 1, step = 0.5}
    parameters.q = {prior = "lognormal", median = 1, sigma = 0.8}
    equation = {diffusivity = 1, source = "q"}
    solver = {tolerance = 0.001}
    """
    noise, step = 0.02, 0.002
    result = dbfe_fem.design(load(tmp_path, text), 1, noise=noise, seed=1)
    edges = np.maximum(np.arange(-0.5, 100, step), 1e-300)
    mass = gaussian_filter1d(np.diff(ndtr(np.log(edges) / 0.8)), noise / step)
    mass = mass[mass > 0]
    exact = -mass @ np.log(mass / step) - np.log(2 * np.pi * np.e * noise**2) / 2
    bound = np.log1p(np.expm1(0.64) * np.exp(0.64) / noise**2) / 2
    assert abs(result.information_gain - exact) < 3 * result.gain_error < (bound - exact) / 3


def test_relative_noise_follows_the_reading(tmp_path):
    text = """
    mesh = {box = [[0], [1]], cells = [2]}
    time = {end = 1, step = 0.5}
    parameters.q = {prior = "normal", mean = 1000, std = 1}
    equation = {diffusivity = 1, source = "q"}
    observations = {file = "later.csv", noise = {relative = 0.0004, floor = 0.3}}
    """
    result = dbfe_fem.design(load(tmp_path, text), 1, seed=1)
    assert result.information_gain == pytest.approx(np.log1p(1 / 0.5**2) / 2, rel=1e-3)


def test_exchange_mends_a_greedy_first_choice():
    jacobians = 10 * np.array([[0.8, 0.8], [1, 0], [0, 1]]).reshape(1, 3, 1, 2)
    assert choose(jacobians, 1) == [0]
    assert sorted(choose(jacobians, 2)) == [1, 2]


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(0, 1000), st.integers(1, 4))
def test_no_single_exchange_improves_a_choice(seed, count):
    jacobians = np.random.default_rng(seed).standard_normal((3, 7, 2, 4))

    def gain(some):
        return np.mean(
            [closed_form(draw[list(some)].reshape(-1, 4), np.eye(2 * count)) for draw in jacobians]
        )

    chosen = choose(jacobians, count)
    assert len(set(chosen)) == count
    assert gains(jacobians, chosen).mean() == pytest.approx(gain(chosen))
    neighbours = [some for some in combinations(range(7), count) if len(set(some) - set(chosen)) == 1]
    assert max(map(gain, neighbours)) <= gain(chosen) + 1e-8


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise": None}, "--noise STD"),
        ({"noise": 0.0}, "noise = 0.0"),
        ({"sensors": 0}, "sensors = 0"),
        ({"sensors": 10}, "9 candidate places"),
        ({"times": [0.5, 2]}, "time 2 is outside"),
        ({"times": [np.nan]}, "time nan is outside"),
        ({"candidates": [[0.5], [1.5]]}, "Candidate 2 .* outside the mesh"),
        ({"candidates": [[0.5], [0.1, 0.2]]}, "candidates: give"),
    ],
)
def test_bad_requests_are_refused(tmp_path, options, words):
    with pytest.raises(InputError, match=words):
        dbfe_fem.design(load(tmp_path, ROD), **({"sensors": 1, "noise": 0.1} | options))


def test_the_command_spares_a_calibration_and_agrees_on_two_ranks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rod.toml").write_text(ROD + 'observations = {file = "r.csv", noise = 0.05}')
    Path("r.csv").write_text("x,t,value\n0,1,1\n0.5,1,1.2\n1,1,2\n")
    Path("places.csv").write_text("x\n0\n0.1\n0.5\n0.9\n1\n")
    assert main(["calibrate", "rod.toml", "--seed", "1", "--no-report", "--quiet"]) == 0
    stored = Path("results/rod/summary.json").read_bytes()
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    words = ["design", "rod.toml", "--sensors", "3", "--candidates", "places.csv", "--times", "0.5,1"]
    subprocess.run([launcher, "-n", "2", sys.executable, "-m", "dbfe_fem", *words], check=True, timeout=180)
    assert Path("results/rod/summary.json").read_bytes() == stored
    summary = json.loads(Path("results/rod/design/summary.json").read_text())
    assert (summary["format"], summary["command"]) == (1, "design")
    assert sorted(sensor["point"] for sensor in summary["sensors"]) == [[0], [0.5], [1]]
    exact = closed_form(slopes([0, 0.5, 1]), 0.05**2 * np.eye(6))
    assert summary["information_gain"] == pytest.approx(exact, rel=1e-4)
    assert "Where to measure" in Path("results/rod/design/report.html").read_text()
