"""The calibration study's statistics on posteriors known in closed form, and one real trial."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import dbfe_fem

STUDY = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks/calibration_study.py"))


@pytest.mark.parametrize("width", [1, 0.5])
def test_coverage_tells_a_right_posterior_from_a_narrow_one(width):
    rng = np.random.default_rng(1)
    ranks = np.array([STUDY["rank"](rng.normal(), rng.normal(0, width, 999)) for _ in range(2000)])
    share, error = STUDY["coverage"](ranks)
    expected = 2 * norm.cdf(width * norm.ppf(0.95)) - 1
    assert error == pytest.approx(np.sqrt(expected * (1 - expected) / 2000), rel=0.1)
    assert share == pytest.approx(expected, abs=3 * error)


def test_the_few_simulated_draws_give_an_interval_of_exactly_90_percent():
    draws = np.arange(STUDY["SIMULATED_DRAWS"])
    ranks = np.array([STUDY["rank"](gap - 0.5, draws) for gap in range(len(draws) + 1)])
    assert STUDY["coverage"](ranks)[0] == pytest.approx(0.9)


def test_a_trial_finds_its_truth_and_a_failure_is_counted(tmp_path):
    found = STUDY["trial"](replace(dbfe_fem.load(STUDY["CASE"]), step=0.35), seed=0)
    assert found["verdict"] == "verified"
    assert max(map(abs, found["z"].values())) < 3.5
    # This truth runs along a row of sensors, which places x0 sharply but not y0.
    assert found["std"]["x0"] < 0.4 / np.sqrt(12) / 10
    assert STUDY["verdicts"]([found, {"verdict": "failed"}]) == "1 `verified`, 1 `failed`"
    assert "| x0 | 100.0 ± 0.0 |" in STUDY["table"]([found, {"verdict": "failed"}])
    STUDY["draw_ranks"]([found], tmp_path / "ranks.png")
    assert (tmp_path / "ranks.png").read_bytes().startswith(b"\x89PNG")
