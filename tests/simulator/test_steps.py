"""The scheme for chosen steps, and steps on a logged series."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, signal
from small_cases import POINT, lognormal, normal

from dbfe_fem import calibrate
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.simulator.runner import Runner
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.shared_steps import SharedSteps
from dbfe_fem.simulator.smoothing import smoothings
from dbfe_fem.simulator.step_control import Accuracy
from dbfe_fem.simulator.tableau import SECOND, THIRD
from dbfe_fem.stochastic.unknowns import InputLaw
from dbfe_fem.surrogate.expansions import law_around
from dbfe_fem.symbolic.expression import Series


@pytest.mark.parametrize("tableau", [SECOND, THIRD])
def test_a_scheme_damps_every_wave_and_kills_the_stiffest(tableau):
    def factor(z):
        return np.linalg.solve(np.eye(len(tableau.nodes)) - z * tableau.matrix, np.ones(len(tableau.nodes)))[
            -1
        ]

    assert max(abs(factor(1j * y)) for y in np.geomspace(1e-2, 1e3, 500)) <= 1 + 1e-12
    assert abs(factor(-1e9)) < 1e-7


def test_chosen_steps_are_of_order_three(case):
    equation = {"diffusivity": 1, "initial": 0.2, "source": "3 * cos(2*t) * u * (1 - u)"}
    simulator = Simulator(Discretisation(case(mesh=POINT, equation=equation)))
    grids = [replace(simulator.regular_grid(step), tableau=THIRD) for step in (1 / 16, 1 / 32)]
    errors = [
        simulator.run({}, grid, [1]).fields[0, 0] - 1 / (1 + 4 * np.exp(-1.5 * np.sin(2))) for grid in grids
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.2)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.floats(-6, 6), st.integers(300, 3000))
def test_smoothing_keeps_the_integral_and_the_range(seed, decade, rows):
    rng, end = np.random.default_rng(seed), 10**decade
    logged = Series(end * np.sort(np.append([0, 1], rng.random(rows))), 5 + rng.standard_normal(rows + 2))
    smooth = next(smoothings([logged], np.linspace(0, end, 9), np.array([end])))[logged]
    assert len(smooth.times) < rows / 3
    assert logged.values.min() <= smooth.values.min() <= smooth.values.max() <= logged.values.max()
    assert np.trapezoid(smooth.values, smooth.times) == pytest.approx(
        np.trapezoid(logged.values, logged.times), rel=1e-3
    )


TIMES = np.linspace(0, 1, 2001)


def lagging(power, rate):
    """u' = rate (power - u), exactly for a broken line."""
    return signal.lsim(([rate], [1, rate]), power, TIMES)[1]


def logged_case(case, folder, power, prior, readings):
    np.savetxt(folder / "p.csv", np.c_[TIMES, power], delimiter=",", header="t,value", comments="")
    return case(
        mesh=POINT,
        series={"p": {"file": "p.csv"}},
        parameters={"k": prior},
        equation={"diffusivity": 1, "source": "k * (p - u)"},
        readings=(0.5, TIMES[1::2], readings),
        observations={"noise": 0.002},
    )


def test_the_rows_of_a_series_cost_few_steps_and_still_reach_the_readings(case, tmp_path):
    power = 1 + 0.3 * np.random.default_rng(0).standard_normal(len(TIMES))
    simulator = Simulator(Discretisation(logged_case(case, tmp_path, power, normal(8, 0.01), 0)))
    accuracy = Accuracy(2e-4, lambda errors: np.abs(errors).max() / 3e-4)
    grid = SharedSteps(Runner(simulator)).fit([InputLaw(simulator.pde.unknowns)], accuracy)
    assert len(grid.times) < len(TIMES) / 4 and grid.defect.std() > 1e-3
    found = simulator.run({"k": np.array([8.01])}, grid).readings
    assert found == pytest.approx(lagging(power, 8.01)[1::2], abs=3e-4)


def test_a_cycle_shorter_than_the_steps_is_not_averaged_away(case, tmp_path):
    power = 1 + np.sin(2 * np.pi * 128 * TIMES)
    simulator = Simulator(Discretisation(logged_case(case, tmp_path, power, lognormal(30, 0.5), 0)))
    grid = SharedSteps(Runner(simulator)).fit([InputLaw(simulator.pde.unknowns)], Accuracy(1e-3))
    found = simulator.run({"k": np.array([20.0])}, grid).readings
    assert np.sqrt(np.mean((found - lagging(power, 20)[1::2]) ** 2)) < 1.5e-3


def test_a_posterior_on_a_noisy_series(case, tmp_path):
    rng, rates = np.random.default_rng(0), np.linspace(7.95, 8.05, 41)
    power = 1 + 0.3 * rng.standard_normal(len(TIMES))
    readings = lagging(power, 8)[1::2] + 0.002 * rng.standard_normal(1000)
    misfits = np.array([np.sum((lagging(power, rate)[1::2] - readings) ** 2) for rate in rates]) / 0.002**2
    density = np.exp((misfits.min() - misfits - (rates - 8.5) ** 2) / 2)
    density /= integrate.trapezoid(density, rates)
    mean = integrate.trapezoid(rates * density, rates)
    std = integrate.trapezoid((rates - mean) ** 2 * density, rates) ** 0.5
    result = calibrate(logged_case(case, tmp_path, power, normal(8.5, 1), readings), seed=0)
    assert result.verdict == "verified" and not result.warnings
    assert [result.draws["k"].mean(), result.draws["k"].std()] == pytest.approx([mean, std], abs=0.15 * std)


def decaying_rod(case):
    problem = case(
        mesh={"box": [[0], [1]], "cells": [10]},
        time={"end": 1},
        parameters={"k": lognormal(1, 0.5)},
        equation={"diffusivity": "0.1 * k", "source": "sin(20 * t) - k * u", "initial": "x"},
    )
    simulator = Simulator(Discretisation(problem))
    return simulator, SharedSteps(Runner(simulator))


def test_steps_are_checked_again_only_for_a_law_that_has_moved_or_an_accuracy_that_they_miss(case):
    simulator, steps = decaying_rod(case)

    def runs_for(centre, share):
        before = simulator.runs
        law = law_around(simulator.pde.unknowns, np.array([centre]), np.array([[1e-4]]))
        grid = steps.fit([law], Accuracy(share))
        return simulator.runs - before, len(grid.times)

    first = runs_for(0.0, 1e-3)
    assert first[0] > 0 and runs_for(0.05, 1e-3) == (0, first[1])
    assert runs_for(1.0, 1e-3)[0] > 0
    assert runs_for(1.0, 1e-6)[1] > 2 * first[1]


def test_a_law_with_slack_gets_fewer_steps(case):
    counts = []
    for slack in (1.0, 100.0):
        simulator, steps = decaying_rod(case)
        counts.append(len(steps.fit([InputLaw(simulator.pde.unknowns)], Accuracy(1e-5), [slack]).times))
    assert counts[1] < counts[0] / 2
