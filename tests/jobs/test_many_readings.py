"""A film's readings, which inference meets through a few sufficient statistics."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from small_cases import inline, lognormal, normal, write_case
from stand_in_cases import CASES, forward_of

import dbfe_fem
from dbfe_fem.forward.coordinates import Coordinates
from dbfe_fem.forward.experiment import StandIn
from dbfe_fem.inference.likelihood.noise import Noise
from dbfe_fem.jobs import findings
from dbfe_fem.reduced.basis import Recipe
from dbfe_fem.reduced.reduction import reduce

LAUNCHER = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
NOISE = 0.05
MEANS, STD = np.array([1.0, 2.0]), 0.5


@pytest.mark.parametrize("name", ["moving source", "field, flow and walls", "nonlinear", "unknown switch"])
def test_a_reduced_models_coordinates_give_its_readings(case, tmp_path, name):
    forward = forward_of(case, tmp_path, CASES[name])
    forward.grid = replace(forward.grid, defect=np.linspace(0, 1, 9))
    unknowns = forward.pde.unknowns
    scores = np.random.default_rng(0).standard_normal((40, len(unknowns)))
    reduced = reduce(forward.runner, forward.grid, unknowns.from_scores(scores), 40, Recipe.of_level(0, 4))
    stand_in = StandIn(forward, reduced)
    coordinates = Coordinates(stand_in)
    readout = coordinates.readout
    u = np.vecdot(readout.mixing @ readout.patterns, coordinates(scores[:5])[:, readout.frames])
    np.testing.assert_allclose(u + readout.offset, stand_in(scores[:5]).readings, rtol=1e-7, atol=1e-9)


def test_a_draw_that_the_reduced_model_loses_gets_the_simulators_readings(case, tmp_path):
    forward = forward_of(case, tmp_path, CASES["moving source"])
    scores = np.random.default_rng(0).standard_normal((40, len(forward.pde.unknowns)))
    draws = forward.pde.unknowns.from_scores(scores)
    reduced = reduce(forward.runner, forward.grid, draws, 40, Recipe.of_level(0, 4))
    broken = [replace(load, assemble=lambda _, f=load.assemble: np.nan * f(_)) for load in reduced.loads]
    coordinates = Coordinates(StandIn(forward, replace(reduced, loads=broken)))
    readout = coordinates.readout
    u = np.vecdot(readout.mixing @ readout.patterns, coordinates(scores[:2])[:, readout.frames])
    np.testing.assert_allclose(u, forward.simulate(scores[:2]).readings, rtol=1e-6, atol=1e-9)
    assert (forward.evaluations, forward.failures) == (2, 0)


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    """A case whose solution, a x + b t, the elements and the steps hold exactly; its design; its readings."""
    folder = tmp_path_factory.mktemp("film")
    pixels = np.linspace(0.01, 0.99, 40)
    t, x, y = (axis.ravel() for axis in np.meshgrid([0.2, 0.45, 0.7, 1], pixels, pixels, indexing="ij"))
    design = np.column_stack([x, t])
    values = design @ [1.3, 1.6] + NOISE * np.random.default_rng(0).standard_normal(len(t))
    np.savetxt(folder / "r.csv", np.c_[x, y, t, values], delimiter=",", header="x,y,t,value", comments="")
    path = write_case(
        folder,
        mesh={"box": [[0, 0], [1, 1]], "cells": [64, 64]},
        time={"end": 1, "step": 0.25},
        parameters={"a": normal(MEANS[0], STD), "b": normal(MEANS[1], STD)},
        equation={"diffusivity": 1, "source": "b", "initial": "a * x"},
        boundary=[{"on": "left", "value": "b * t"}, {"on": "right", "value": "a + b * t"}],
        observations={"file": "r.csv", "noise": NOISE},
    )
    return path, design, values


def assert_conjugate(summary, design, values):
    covariance = np.linalg.inv(design.T @ design / NOISE**2 + np.eye(2) / STD**2)
    mean = covariance @ (design.T @ values / NOISE**2 + MEANS / STD**2)
    assert (summary["verdict"], summary["search"]["stand_in"]) == ("verified", "reduced")
    for name, centre, std in zip("ab", mean, np.sqrt(np.diag(covariance)), strict=True):
        assert summary["parameters"][name]["mean"] == pytest.approx(centre, abs=0.15 * std)
        assert summary["parameters"][name]["std"] == pytest.approx(std, rel=0.12)
    # Chib's identity, at the mean.
    height = stats.norm.logpdf(values, design @ mean, NOISE).sum() + stats.norm.logpdf(mean, MEANS, STD).sum()
    evidence = height - stats.multivariate_normal.logpdf(mean, mean, covariance)
    assert summary["log_evidence"]["value"] == pytest.approx(evidence, abs=0.1)


def test_few_evaluations_touch_every_reading(film, monkeypatch):
    path, design, values = film
    whiten, touched = Noise.whiten, []

    def counting(noise, residuals, *arguments):
        touched.append(len(residuals) * (residuals.shape[1] == len(values)))
        return whiten(noise, residuals, *arguments)

    monkeypatch.setattr(Noise, "whiten", counting)
    monkeypatch.setattr(findings, "_KEPT_NUMBERS", 50 * len(values))
    result = dbfe_fem.calibrate(dbfe_fem.load(path), seed=0)
    assert_conjugate(result.summary, design, values)
    assert sum(touched) < result.outcome.chains.evaluations / 4
    draws = np.column_stack([result.draws[name].ravel()[result.predicted_rows] for name in "ab"])
    assert len(draws) == 50
    np.testing.assert_allclose(result.predicted, draws @ design.T, atol=1e-5)


def test_an_unknown_offset_and_noise_level(film):
    path, design, values = film
    text = path.read_text().replace(f"noise = {NOISE}", 'noise = "level", measures = "u + offset"')
    unknowns = {"offset": normal(0, 100), "level": lognormal(0.1, 1)}
    (other := path.with_name("offset.toml")).write_text(
        text.replace("parameters = {", f"parameters = {inline(unknowns)[:-1]}, ")
    )
    result = dbfe_fem.calibrate(dbfe_fem.load(other), seed=0)
    # So many readings leave the priors nothing to say.
    design = np.column_stack([design, np.ones(len(values))])
    means, (squares,), *_ = np.linalg.lstsq(design, values)
    level = np.sqrt(squares / len(values))
    stds = level * np.sqrt([*np.diag(np.linalg.inv(design.T @ design)), 0.5 / len(values)])
    assert result.verdict == "verified"
    for name, mean, std in zip(["a", "b", "offset", "level"], [*means, level], stds, strict=True):
        assert result.draws[name].mean() == pytest.approx(mean, abs=0.15 * std)
        assert result.draws[name].std() == pytest.approx(std, rel=0.12)


def test_a_film_on_two_ranks(film, tmp_path):
    path, design, values = film
    words = ["calibrate", path, "-o", tmp_path, "--seed", "0", "--no-report"]
    command = [LAUNCHER, "-n", "2", sys.executable, "-m", "dbfe_fem", *words]
    done = subprocess.run(command, capture_output=True, text=True, timeout=180, check=False)
    assert done.returncode == 0, done.stderr
    assert_conjugate(json.loads((tmp_path / "summary.json").read_text()), design, values)
