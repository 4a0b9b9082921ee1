"""An immobile species that forms in the left half only."""

from itertools import product

import numpy as np
import pytest
from scipy import integrate

import dbfe_fem

CELLS = {1: [8], 2: [4, 2], 3: [4, 1, 1]}
EXCHANGES = {"linear": "5 * c - s", "Langmuir": "5 * c * (1 - s) - s"}
MEANS = [{"over": "x > -1"}]


def box(dimension, degree):
    return {"box": [[0] * dimension, [1] * dimension], "cells": CELLS[dimension], "degree": degree}


def column(case, dimension, degree, border, exchange, **tables):
    def in_the_left(rate):
        return {"active": rate} if border == "regions" else f"(x < 0.5) * ({rate})"

    rate = EXCHANGES[exchange]
    return case(
        mesh=box(dimension, degree),
        regions={"active": "x < 0.5", "inert": "x > 0.5"} if border == "regions" else None,
        equations={
            "c": {"diffusivity": 1, "initial": 1, "source": in_the_left(f"-({rate})")},
            "s": {"diffusivity": 0, "source": in_the_left(rate)},
        },
        **tables,
    )


@pytest.mark.parametrize(
    ("dimension", "degree", "border", "exchange"),
    [
        *product(CELLS, [1, 2], ["regions", "cut"], ["linear"]),
        *product(CELLS, [1, 2], ["regions"], ["Langmuir"]),
        (1, 2, "cut", "Langmuir"),
        (2, 1, "cut", "Langmuir"),
    ],
)
def test_it_stays_zero_beyond_the_border_and_no_mass_is_lost(case, dimension, degree, border, exchange):
    tables = {"time": {"end": 1, "step": 0.1}, "probes": {"points": MEANS, "times": [0.1, 0.5, 1]}}
    run = dbfe_fem.simulate(column(case, dimension, degree, border, exchange, **tables))
    s = run.u(field="s")
    x = s.function_space.tabulate_dof_coordinates()[:, 0]
    assert np.all(s.x.array[x > 0.501] == 0) and np.all(s.x.array[x < 0.499] > 0.3)
    assert run.probe_values.reshape(3, 2).sum(axis=1) == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("dimension", CELLS)
def test_each_node_follows_its_own_ode(case, dimension, degree):
    problem = case(
        mesh=box(dimension, degree),
        time={"end": 1, "step": 0.5},
        equations={"c": {"diffusivity": 1, "initial": 2}, "s": {"diffusivity": 0, "source": "exp(x) * c"}},
    )
    s = dbfe_fem.simulate(problem).u(field="s")
    assert s.x.array == pytest.approx(2 * np.exp(s.function_space.tabulate_dof_coordinates()[:, 0]))


@pytest.mark.parametrize(
    ("dimension", "degree", "exchange"),
    [(1, 1, "Langmuir"), (1, 2, "linear"), (2, 2, "Langmuir"), (3, 1, "linear")],
)
def test_the_outflow_balances_what_is_lost(case, dimension, degree, exchange):
    times = np.linspace(0.2, 0.4, 21)
    tables = {
        "time": {"end": 0.4, "step": 0.005},
        "boundary": {"of": "c", "on": "left", "value": 0},
        "probes": {
            "points": [*MEANS, {"through": "left", "measures": "c"}],
            "times": times,
        },
    }
    run = dbfe_fem.simulate(column(case, dimension, degree, "regions", exchange, **tables))
    mobile, immobile, inflow = run.probe_values.reshape(-1, 3).T
    mass = mobile + immobile
    assert mass[0] - mass[-1] > 0.02
    assert integrate.simpson(inflow, x=times) == pytest.approx(mass[-1] - mass[0], rel=1e-3)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("dimension", CELLS)
def test_all_that_a_region_traps_is_found_in_that_region(case, dimension, degree):
    points = [{"over": "active"}, {"over": "inert"}, [0.51, 0.4, 0.3][:dimension]]
    problem = case(
        mesh=box(dimension, degree),
        time={"end": 30},
        regions={"active": "x < 0.5", "inert": "x > 0.5"},
        equations={
            "c": {"diffusivity": 1, "initial": 1, "source": {"active": "-5 * c"}},
            "s": {"diffusivity": 0, "source": {"active": "5 * c"}},
        },
        probes={"measures": "s", "points": points},
    )
    assert dbfe_fem.simulate(problem).probe_values.ravel() == pytest.approx([2, 0, 0], abs=1e-5)


@pytest.mark.parametrize("dimension", CELLS)
def test_two_materials_keep_their_own_rates_and_initial_values_up_to_the_border(case, dimension):
    points = [[x, 0.4, 0.3][:dimension] for x in (0.49, 0.51)]
    problem = case(
        mesh=box(dimension, 1),
        time={"end": 1},
        regions={"fast": "x < 0.5", "slow": "x > 0.5"},
        equation={
            "diffusivity": 0,
            "source": {"fast": "-2 * u", "slow": "-u"},
            "initial": {"fast": 3, "slow": 1},
        },
        probes={"points": points},
    )
    expected = [3 * np.exp(-2), np.exp(-1)]
    assert dbfe_fem.simulate(problem).probe_values.ravel() == pytest.approx(expected, rel=2e-3)
