"""Steady solves, symmetries, tensors and graded boxes, against closed forms."""

import numpy as np
import pytest
from scipy.optimize import brentq
from small_cases import codes, lognormal, normal, rod, tensor_gauss, uniform

import dbfe_fem
from dbfe_fem import ConvergenceError, InputError

SQUARE = {"box": [[0, 0], [1, 1]], "cells": [4, 4], "degree": 2}
SIDES = ["left", "right", "bottom", "top"]
# A mesh's corners, a solution, and minus its Laplacian under the symmetry.
ROUND = {
    "cylinder": ("cylindrical", [[0], [1]], "cos(x^2)", "4*sin(x^2) + 4*x^2*cos(x^2)"),
    "sphere": ("spherical", [[0], [1]], "cos(x^2)", "6*sin(x^2) + 4*x^2*cos(x^2)"),
    "shell": ("spherical", [[0.5], [1]], "1 / x", "0"),
    "rod": ("cylindrical", [[0, 0], [1, 1]], "cos(x^2) + exp(y)", "4*sin(x^2) + 4*x^2*cos(x^2) - exp(y)"),
}


def values(problem, **set_to):
    return dbfe_fem.simulate(problem, set_to).probe_values


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("body", ROUND)
def test_the_order_of_convergence_under_a_symmetry(case, body, degree):
    (symmetry, box, exact, source), errors = ROUND[body], []
    walls = ["right", *["left"] * (box[0][0] > 0), *["bottom", "top"] * (len(box[0]) > 1)]
    points = np.random.default_rng(0).uniform(*box, (200, len(box[0])))
    x = points[:, 0]
    truth = 1 / x if body == "shell" else np.cos(x**2) + np.exp(points[:, 1:]).sum(axis=1)
    for cells in (8, 16, 32):
        problem = case(
            mesh={"box": box, "cells": [cells] * len(box[0]), "degree": degree, "symmetry": symmetry},
            time=None,
            equation={"diffusivity": 1, "source": source},
            boundary={"on": walls, "value": exact},
            probes={"points": points},
        )
        errors.append(np.std(values(problem) - truth))
    assert -np.polyfit(range(3), np.log2(errors), 1)[0] == pytest.approx(degree + 1, abs=0.25)


def test_a_sphere_cools_at_its_slowest_rate_and_has_its_true_measures(case):
    run = dbfe_fem.simulate(
        case(
            mesh=rod(16, 2, 2) | {"symmetry": "spherical"},
            equation={"diffusivity": 1, "initial": "sin(pi * (x + 1e-9) / 2) / (x + 1e-9)"},
            boundary={"on": "right", "value": 0},
            probes={"points": [[1]]},
        )
    )
    assert run.probe_values == pytest.approx(np.exp(-(np.pi**2) / 4), rel=2e-3)
    assert run.summary["mesh"]["measure"] == pytest.approx(32 * np.pi / 3)
    assert run.summary["mesh"]["boundaries"] == pytest.approx({"left": 0, "right": 16 * np.pi})


def test_a_random_field_has_its_modes_in_the_true_measure(case):
    field = {"kernel": "matern32", "std": 1, "length": 0.3, "modes": 4}
    pde = dbfe_fem.check(
        case(
            mesh=rod(60) | {"symmetry": "spherical"}, fields={"g": field}, equation={"diffusivity": "exp(g)"}
        )
    ).pde
    r = (np.arange(600) + 0.5) / 600
    root, gaps = np.sqrt(4 * np.pi * r**2 / 600), 3**0.5 * np.abs(r[:, None] - r) / 0.3
    expected = np.linalg.eigvalsh(root[:, None] * (1 + gaps) * np.exp(-gaps) * root)[::-1][:4]
    assert pde.fields["g"].eigenvalues == pytest.approx(expected, rel=5e-3)


def test_a_thin_coating_is_exact_in_a_graded_box(case):
    run = dbfe_fem.simulate(
        case(
            mesh=rod(7) | {"grading": [1.4]},
            time=None,
            regions={"coating": "0.53 < x < 0.54", "rest": "not (1.06 < 2 * x < 1.08)"},
            equation={"diffusivity": {"coating": 0.001, "rest": 1}},
            boundary=[{"on": "left", "value": 0}, {"on": "right", "value": 1}],
            probes={"points": [[0.5], {"through": "right"}]},
        )
    )
    assert run.probe_values == pytest.approx(np.array([0.5, 1]) / 10.99)
    assert run.summary["mesh"]["regions"] == pytest.approx({"coating": 0.01, "rest": 0.99})
    lengths = np.diff(np.sort(run.pde.space.coordinates[:, 0]))
    assert lengths[1:4] / lengths[:3] == pytest.approx(1.4)


def test_a_full_tensor_with_an_unknown(case):
    problem = case(
        mesh=SQUARE,
        time=None,
        parameters={"a": uniform(0, 1)},
        equation={"diffusivity": [[2, "a * 2"], ["2 * a", 3]], "source": "-4 * a"},
        boundary={"on": SIDES, "value": "x * y"},
        probes={"points": [[0.3, 0.6], {"through": "right"}]},
    )
    assert values(problem, a=0.8) == pytest.approx([0.18, 1 + 1.6])


def test_bratus_problem_is_solved_below_its_fold_and_has_no_solution_above(case):
    problem = case(
        mesh=rod(40, 2),
        time=None,
        parameters={"q": uniform(0, 2)},
        equation={"diffusivity": 1, "source": "q * exp(u)"},
        boundary={"on": ["left", "right"], "value": 0},
        probes={"points": [[0.5]]},
    )
    angle = brentq(lambda a: a - np.sqrt(2 * 3.5) * np.cosh(a / 4), 0, 4.79)
    assert values(problem, q=3.5) == pytest.approx(2 * np.log(np.cosh(angle / 4)), rel=1e-5)
    with pytest.raises(ConvergenceError, match="steady state"):
        values(problem, q=3.6)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_continuation_finds_the_stable_root_from_a_singular_guess(case, unit):
    equation = {"diffusivity": unit, "source": f"{unit} * (4 - u^2)"}
    assert values(case(time=None, equation=equation, probes={"points": [[0.3]]})) == pytest.approx(2)


def test_a_conductivity_that_has_no_value_at_zero_needs_no_guess(case):
    walls = [{"on": "left", "value": 300}, {"on": "right", "value": 900}]
    problem = case(
        mesh=rod(20, 2),
        time=None,
        equation={"diffusivity": "1 / u"},
        boundary=walls,
        probes={"points": [[0.5]]},
    )
    assert values(problem) == pytest.approx(300 * 3**0.5)


@pytest.mark.parametrize("method", ["dbfe", "gpc", "mc"])
@pytest.mark.parametrize("is_linear", [True, False])
def test_a_steady_prior_is_propagated(case, method, is_linear):
    priors = {"k": lognormal(50, 0.3), "q": normal(2e4, 2e3)}
    loss = "50 * (300 - u)" if is_linear else "5.67e-8 * (300^4 - u^4)"
    result = dbfe_fem.propagate(
        case(
            mesh=rod(10, 2, 0.1),
            time=None,
            parameters=priors,
            equation={"diffusivity": "k"},
            boundary=[{"on": "left", "flux": "q"}, {"on": "right", "flux": loss}],
            probes={"points": [[0], {"through": "right"}, {"at": [0.05], "measures": "diff(u, x)"}]},
        ),
        method=method,
        seed=1,
    )
    nodes, weights = tensor_gauss(priors, 12)
    k, q = nodes["k"], nodes["q"]
    exact = np.array(
        [(300 + q / 50 if is_linear else (300**4 + q / 5.67e-8) ** 0.25) + 0.1 * q / k, -q, -q / k]
    )
    std = np.sqrt(exact**2 @ weights - (exact @ weights) ** 2)
    found = np.array([[probe["mean"], probe["std"]] for probe in result.summary["probes"]])
    assert np.abs((found.T - [exact @ weights, std]) / std).max() < (0.1 if method == "mc" else 0.01)
    assert result.ok and result.summary["probes"][0]["t"] is None


def test_a_steady_expansion_of_high_rank_iterates_to_its_residual(case):
    tables = {
        "mesh": SQUARE | {"cells": [8, 8]},
        "time": None,
        "fields": {"g": {"kernel": "matern52", "std": 0.5, "length": [0.3, 0.4], "modes": 8}},
        "equation": {"diffusivity": "exp(g)", "source": 1},
        "boundary": {"on": "left", "value": 0},
        "solver": {"order": 3, "tolerance": 1e-4},
    }
    ours, theirs = (dbfe_fem.propagate(case(**tables), method=method, seed=1) for method in ("dbfe", "gpc"))
    assert ours.expansion.rank > 20
    assert ours.std().x.array == pytest.approx(theirs.std().x.array, abs=1e-4 * theirs.std().x.array.max())


@pytest.mark.parametrize(
    "source", ["q * pi^2 * sin(pi*x) * (t <= 0)", "q * pi^2 * sin(pi*x) * (t <= 0) + 1e-9 * u^2"]
)
def test_a_run_starts_from_its_steady_state(case, source):
    problem = case(
        mesh=rod(12, 2),
        time={"end": 0.1, "start": "steady"},
        parameters={"q": normal(1, 0.2)},
        equation={"diffusivity": 1, "source": source},
        boundary={"on": ["left", "right"], "value": 2},
        probes={"points": [[0.5], {"through": "left"}], "times": [0, 0.1]},
    )
    shape = np.outer([1, np.exp(-0.1 * np.pi**2)], [1, -np.pi]).ravel()
    assert values(problem) == pytest.approx(shape + np.array([2, 0, 2, 0]), abs=1e-3)
    probes = dbfe_fem.propagate(problem, seed=1).summary["probes"]
    assert [probe["std"] for probe in probes] == pytest.approx(0.2 * np.abs(shape), rel=0.01)


def test_a_column_of_times_in_a_steady_case_is_warned_of(case):
    problem = case(
        time=None,
        equation={"diffusivity": 1, "source": "-u"},
        readings=(0.5, [1, 2], 3),
        observations={"noise": 1},
    )
    assert "time_ignored" in codes(dbfe_fem.check(problem))


FIXED = {"on": "left", "value": 0}
REFUSALS = {
    "nothing anchors u": {"boundary": {"on": "left", "flux": 1}},
    "The start is steady, but nothing": {"time": {"end": 1, "start": "steady"}, "boundary": []},
    "nothing anchors": {
        "stores": {"s": {"capacity": 1}},
        "boundary": {"on": "left", "store": "s", "transfer": 2},
    },
    "anchors u: with only": {"equation": {"diffusivity": "1 + u^2", "velocity": [1]}, "boundary": []},
    "in the part of the mesh": {"equation": {"diffusivity": "abs(x - 0.5) > 0.125"}},
    "depends on t": {"equation": {"diffusivity": 1, "source": "t"}},
    "probes.times": {"probes": {"points": [[0]], "times": [1]}},
    "observations.time_scale": {"readings": (0, 1, 1), "observations": {"noise": 1, "time_scale": 60}},
    "positive definite": {"mesh": SQUARE, "equation": {"diffusivity": [[1, 2], [2, 1]]}},
    "definite, but .* probability": {
        "mesh": SQUARE,
        "parameters": {"a": normal(0, 0.5)},
        "equation": {"diffusivity": [[1, "a"], ["a", 1]]},
    },
    "must be positive definite": {
        "mesh": {"box": [[0] * 3, [1] * 3], "cells": [1] * 3},
        "equation": {"diffusivity": [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]},
    },
    "not symmetric": {"mesh": SQUARE, "equation": {"diffusivity": [[2, 1], [0, 3]]}},
    "negative x": {"mesh": {"box": [[-1], [1]], "cells": [4], "symmetry": "cylindrical"}},
    "needs a mesh in one dimension": {"mesh": SQUARE | {"symmetry": "spherical"}},
    "lies on the axis": {"mesh": rod(4) | {"symmetry": "spherical"}, "boundary": {"on": "left", "flux": 1}},
    "one entry an axis": {"mesh": rod(4) | {"grading": [1, 2]}},
    "too short": {"mesh": rod(400) | {"grading": [2]}},
    "selects no cell": {"regions": {"far": "x > 3"}},
}


@pytest.mark.parametrize("words", REFUSALS)
def test_refusals_name_the_cause(case, words):
    with pytest.raises(InputError, match=words):
        dbfe_fem.check(
            case(**{"time": None, "equation": {"diffusivity": 1}, "boundary": FIXED} | REFUSALS[words])
        )
