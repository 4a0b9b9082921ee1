"""A steady state that is stable is taken before one that is nearer to the first guess."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from mpi4py import MPI
from scipy.integrate import solve_bvp
from small_cases import rod, uniform

import dbfe_fem
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.reduced.basis import Recipe
from dbfe_fem.reduced.reduction import reduce
from dbfe_fem.simulator.runner import Runner
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.time_grid import TimeGrid

X, K, RATES = np.array([0.1, 0.3, 0.5]), 3.0, np.array([16.0, 25.0, 40.0, 58.0])
ROD = {"mesh": rod(40, 2), "time": None, "probes": {"points": X[:, None]}}


def by_scipy(source, height):
    """-u'' = source(u), with zeros at both ends, from an arch of that height."""
    x = np.linspace(0, 1, 101)
    guess = [height * np.sin(np.pi * x), height * np.pi * np.cos(np.pi * x)]
    found = solve_bvp(lambda _, y: [y[1], -source(y[0])], lambda a, b: [a[0], b[0]], x, guess, tol=1e-7)
    assert found.success and abs(found.sol(0.5)[0]) > 0.1
    return found.sol(X)[0]


def positive_state(rate):
    return by_scipy(lambda u: rate * u * (1 - u / K), K)


def logistic(case, guess):
    return case(
        **ROD,
        parameters={"r": uniform(15, 60)},
        equation={"diffusivity": 1, "source": f"r * u * (1 - u / {K})", "initial": guess * K},
        boundary={"on": ["left", "right"], "value": 0},
    )


def runner_of(problem):
    runner = Runner(Simulator(Discretisation(problem)))
    return runner, runner.simulator.started(TimeGrid(np.zeros(1), np.empty(0)))


@pytest.mark.parametrize("guess", [0.001, 0.2, 0.45])
def test_a_low_guess_leads_to_the_population_that_lasts(case, guess):
    problem = logistic(case, guess)
    for rate in RATES:
        found = dbfe_fem.simulate(problem, {"r": rate}).probe_values
        assert found == pytest.approx(positive_state(rate), rel=1e-4)


@pytest.mark.parametrize("guess", [0.001, 0.2, 0.45])
@pytest.mark.parametrize(("kind", "error"), [("whole", 1e-4), ("reduced", 3e-3)])
def test_an_ensemble_finds_it_too(case, guess, kind, error):
    runner, grid = runner_of(logistic(case, guess))
    training = {"r": np.random.default_rng(0).uniform(15, 60, 100)}
    ensemble = runner.whole if kind == "whole" else reduce(runner, grid, training, 100, Recipe.of_level(2, 8))
    found = runner.respond({"r": RATES}, len(RATES), grid, ensemble)
    np.testing.assert_allclose(found, [positive_state(rate) for rate in RATES], rtol=error)


def test_a_steady_state_that_is_unstable_is_found_if_there_is_no_other(case):
    # The slope of the source lies between the first two eigenvalues: the one solution is unstable.
    problem = case(
        **ROD,
        parameters={"r": uniform(15, 30)},
        equation={"diffusivity": 1, "source": "r * u + tanh(u) + 5"},
        boundary={"on": ["left", "right"], "value": 0},
    )
    expected = [by_scipy(lambda u, r=r: r * u + np.tanh(u) + 5, -1) for r in RATES[:2]]
    assert dbfe_fem.simulate(problem, {"r": RATES[0]}).probe_values == pytest.approx(expected[0], rel=1e-4)
    runner, grid = runner_of(problem)
    np.testing.assert_allclose(runner.respond({"r": RATES[:2]}, 2, grid, runner.whole), expected, rtol=1e-4)


def test_a_form_with_diffusion_and_all_signs_reversed_is_refused():
    model = dbfe_fem.Model(mesh.create_unit_interval(MPI.COMM_WORLD, 4))
    u, v = model.u, model.v
    model.equation(((20 - u**3) * v - u.dx(0) * v.dx(0)) * ufl.dx)
    with pytest.raises(dbfe_fem.InputError, match=r"diffusivity .* is negative"):
        dbfe_fem.simulate(model.problem())


@pytest.mark.parametrize("sign", [1, -1])
def test_a_form_without_diffusion_has_its_one_root_with_either_sign(sign):
    model = dbfe_fem.Model(mesh.create_unit_interval(MPI.COMM_WORLD, 4))
    model.equation(sign * (model.u**3 + model.u - 10) * model.v * ufl.dx)
    model.probes(X[:, None])
    assert dbfe_fem.simulate(model.problem()).probe_values == pytest.approx(2)
