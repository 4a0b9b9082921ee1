import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr
from warming_rod import CASE, DBFE, exact, on_ranks, write_case

import dbfe_fem
from dbfe_fem import InputError
from dbfe_fem.storage.posterior_file import read_posterior

FIELD = CASE.replace('initial = "chain"', 'initial = "chain + g"') + (
    '[fields.g]\nkernel = "matern32"\nstd = 0.5\nlength = 0.7\nmodes = 2\n'
)


def check_against_closed_form(summary, weight, threshold):
    (mean, std), (probe,) = exact(weight), summary["probes"]
    assert abs(probe["mean"] - mean) < 4 * probe["mean_error"] < 0.35 * std
    assert probe["std"] == pytest.approx(std, rel=0.15)
    assert probe["q95"] == pytest.approx(mean + 1.645 * std, abs=0.3 * std)
    assert abs(probe["probability"] - ndtr((mean - threshold) / std)) < 4 * probe["probability_error"] < 0.2


@pytest.mark.parametrize("method", ["dbfe", "mc"])
def test_later_times_and_changed_forcing(dbfe, stored, method):
    words = ["--set", "power=2", "--times", 1.5, "--at", 0.1, "--threshold", 6, "--method", method]
    assert dbfe("predict", "rod.toml", "--posterior", stored, *words, "--seed", 0)[0] == 0
    summary = json.loads(Path("results/rod/predict/summary.json").read_text())
    assert (summary["method"], summary["verdict"]) == (method, "verified")
    check_against_closed_form(summary, weight=3, threshold=6)


def test_on_two_ranks(stored, tmp_path):
    words = ["--posterior", stored, "--end", 3, "--threshold", 6, "-o", tmp_path / "out"]
    done = on_ranks(2, *DBFE, "predict", write_case(tmp_path, CASE.replace("step = 0.25", "")), *words)
    assert done.returncode == 0, done.stderr
    check_against_closed_form(json.loads((tmp_path / "out/summary.json").read_text()), weight=3, threshold=6)


def test_a_jump_falls_back_on_the_simulator(calibration, tmp_path):
    case = write_case(tmp_path, CASE.replace("power * draw", "10 * (draw > 1.2)"))
    result = dbfe_fem.predict(dbfe_fem.load(case), calibration, threshold=7, samples=150, seed=0)
    assert result.method == "mc"
    (probe,) = result.summary["probes"]
    assert (
        abs(probe["probability"] - np.mean(calibration.draws["draw"] > 1.2)) < 4 * probe["probability_error"]
    )


def test_an_unverified_posterior_stays_so(dbfe, calibration):
    outcome = replace(calibration.outcome, verdict="unverified", reason="Too few draws.")
    replace(calibration, outcome=outcome).save("results/rod", report=False)
    status, message = dbfe("predict", "rod.toml")
    assert status == 3 and "Too few draws." in message


@pytest.mark.parametrize(
    ("text", "words", "says"),
    [
        (CASE.replace("std = 3", "std = 4"), [], "parameters.draw has another prior"),
        (CASE.replace("draw", "rate"), [], "parameters.rate is not among"),
        (CASE.replace("draw = {", "# {").replace("* draw", ""), [], "parameters.draw is missing"),
        (FIELD, [], "fields.g is not among"),
        (CASE, ["--at", "0.5,0.5"], "1 coordinate"),
        (CASE, ["--at", "7"], "outside the mesh"),
        (CASE, ["--times", "3", "--end", "2"], "outside 0 to"),
        (CASE, ["--times", "soon"], "--times soon"),
        (CASE, ["--set", "draw=1"], "not in [constants]"),
    ],
    ids=lambda value: value[-25:] if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals(dbfe, stored, text, words, says):
    Path("rod.toml").write_text(text)
    status, message = dbfe("predict", "rod.toml", "--posterior", stored, *words)
    assert status == 2 and says in message


def test_the_posterior_is_not_replaced(dbfe, stored):
    status, message = dbfe("predict", "rod.toml", "--posterior", stored, "-o", stored)
    assert status == 2 and "would replace the posterior" in message


def test_a_field_keeps_its_meaning_or_is_refused(tmp_path):
    result = dbfe_fem.calibrate(dbfe_fem.load(write_case(tmp_path, FIELD)), seed=1)
    result.save(tmp_path / "out", report=False)
    stored, turn = read_posterior(tmp_path / "out"), np.array([[0.6, -0.8], [0.8, 0.6]])
    points, modes = stored.modes["g"]
    turned = replace(
        stored, draws=stored.draws | {"g": stored.draws["g"] @ turn}, modes={"g": (points, modes @ turn)}
    )
    np.testing.assert_allclose(
        turned.draws_for(result.model)["g"], result.draws["g"].reshape(-1, 2), atol=1e-9
    )

    finer = dbfe_fem.load(write_case(tmp_path, FIELD.replace("cells = [4]", "cells = [8]")))
    (probe,) = dbfe_fem.predict(finer, tmp_path / "out", points=[0], times=[0], seed=0).summary["probes"]
    initial = result.draws["chain"] + result.draws["g"] @ result.model.fields["g"](np.zeros((1, 1)))[0]
    assert (probe["mean"], probe["std"]) == pytest.approx((initial.mean(), initial.std()), rel=0.01)
    for old, new in [("std = 0.5", "std = 0.6"), ("modes = 2", "modes = 3"), ("[[0], [1]]", "[[0], [2]]")]:
        with pytest.raises(InputError, match=r"fields\.g has other modes"):
            dbfe_fem.predict(dbfe_fem.load(write_case(tmp_path, FIELD.replace(old, new))), tmp_path / "out")
