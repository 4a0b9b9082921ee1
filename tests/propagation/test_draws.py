"""Propagation by draws, against closed forms."""

import numpy as np
import pytest
from small_cases import POINT, lognormal, normal, rod, uniform

from dbfe_fem import load_expansion, propagate
from dbfe_fem.propagation import refinement
from dbfe_fem.stochastic import priors
from dbfe_fem.stochastic.sobol import sampled_indices
from dbfe_fem.stochastic.unknowns import Unknowns

UNIFORM = {"mesh": POINT, "time": {"end": 1, "step": 1}, "probes": {"points": [[0.5]]}}


def jumping(case, **solver):
    parameters = {"a": uniform(0, 1), "b": normal(0, 0.5)}
    return case(
        **UNIFORM,
        parameters=parameters,
        equation={"diffusivity": 1, "source": "(a > 0.3) + b"},
        solver=solver,
    )


def test_a_jump_is_left_to_draws(case, tmp_path, caplog):
    result, variance = propagate(jumping(case), seed=0), 0.21 + 0.25
    assert result.ok and result.error <= 0.01
    assert (result.summary["stand_in"], result.summary["draws"]) == ("simulator", 4096)
    assert result.moments.probe_mean == pytest.approx(0.7, abs=0.01 * variance**0.5)
    assert result.moments.probe_std == pytest.approx(variance**0.5, rel=0.01)
    assert np.ravel(result.sobol["a"]) == pytest.approx(0.21 / variance, abs=0.02)
    assert result.expansion_error > 0.01
    result.save(tmp_path / "out", report=False)
    load_expansion(tmp_path / "out")
    assert "may be inaccurate" in caplog.text


def test_max_terms_asks_for_an_expansion(case):
    result = propagate(jumping(case, max_terms=60), seed=0)
    assert not result.ok and result.summary["stand_in"] == "expansion"


def test_many_variables_go_by_a_reduced_model(case, monkeypatch):
    monkeypatch.setattr(refinement, "_GRACE_SECONDS", 0.0)
    rates = {f"a{i}": normal(0, 1) for i in range(14)}
    problem = case(
        mesh={"box": [[0, 0], [1, 1]], "cells": [16, 16], "degree": 2},
        time={"end": 1, "step": 0.125},
        parameters=rates,
        equation={"diffusivity": f"0.02 + 0.01 * abs({' + '.join(rates)})", "initial": "cos(pi*x)"},
        probes={"points": [[0, 0.5]]},
    )
    result, total = propagate(problem, seed=0), np.abs(np.linspace(-8, 8, 20_001))
    u, weights = np.exp(-(np.pi**2) * (0.02 + 0.01 * 14**0.5 * total)), np.exp(-(total**2) / 2)
    mean = np.average(u, weights=weights)
    std = np.average((u - mean) ** 2, weights=weights) ** 0.5
    assert result.ok and result.stand_in == "reduced"
    assert result.moments.probe_mean == pytest.approx(mean, abs=0.025 * std)
    assert result.moments.probe_std == pytest.approx(std, rel=0.025)


@pytest.mark.parametrize(("prior", "kurtosis"), [(uniform(0, 1), 1.8), (lognormal(1, 0.4), 6.26)])
def test_monte_carlo_measures_its_error(case, prior, kurtosis):
    problem = case(
        **UNIFORM | {"mesh": rod(2)}, parameters={"a": prior}, equation={"diffusivity": 1, "source": "a"}
    )
    errors = [propagate(problem, method="mc", samples=4000, seed=seed).error for seed in range(12)]
    # The variances of a sample's mean and std, in units of the true variance.
    assert np.mean(np.square(errors)) == pytest.approx((1 + (kurtosis - 1) / 4) / 4000, rel=0.25)


def test_sampled_indices_of_a_product():
    unknowns = Unknowns({"a": priors.normal(0, 1)}, {"g": 2})
    first, second = np.random.default_rng(0).standard_normal((2, 100_000, 3))
    indices = sampled_indices(unknowns, lambda z: 300 + z[:, :1] * (1 + z[:, 1:2]) + z[:, 2:], first, second)
    assert np.ravel([indices["a"], indices["g"]]) == pytest.approx(np.array([1, 2, 1, 2]) / 3, abs=0.015)
