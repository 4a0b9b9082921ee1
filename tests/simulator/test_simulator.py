"""The simulator, against closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import integrate, special
from small_cases import POINT, normal, rod

from dbfe_fem import InputError, check, simulate

MIDDLE = {"points": [[0.5]]}


def integral(form):
    return fem.assemble_scalar(fem.form(form))


def rate(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def cube(dimension, cells, degree=1):
    return {"box": [[0] * dimension, [1] * dimension], "cells": [cells] * dimension, "degree": degree}


# Each has u = (1 + x^2) exp(-t), which quadratic elements hold exactly.
MANUFACTURED = {
    "flux": ({"source": "-(3 + x^2) * exp(-t)"}, {"flux": "2 * exp(-t)"}),
    "value": ({"source": "-(3 + x^2) * exp(-t)"}, {"value": "2 * exp(-t)"}),
    "transfer": (
        {"source": "-(3 + x^2) * exp(-t)"},
        {"transfer": "1 + t", "ambient": "2 * exp(-t) * (2 + t) / (1 + t)"},
    ),
    "capacity": (
        {"capacity": "1 + t", "source": "-((1 + t) * (1 + x^2) + 2) * exp(-t)"},
        {"flux": "2 * exp(-t)"},
    ),
    "velocity": (
        {"velocity": ["t"], "source": "(2*x*t - 3 - x^2) * exp(-t)"},
        {"flux": "2 * exp(-t)"},
    ),
    "reaction": (
        {"source": "((1 + x^2) * exp(-t))^2 - u^2 - (3 + x^2) * exp(-t)"},
        {"flux": "2 * exp(-t)"},
    ),
    "diffusivity of u": (
        {"diffusivity": "u", "source": "-(1 + x^2) * exp(-t) - (2 + 6*x^2) * exp(-2*t)"},
        {"flux": "4 * exp(-2*t)"},
    ),
    "radiation": (
        {"source": "-(3 + x^2) * exp(-t)"},
        {"flux": "2 * exp(-t) + 0.05 * (16 * exp(-4*t) - u^4)"},
    ),
}


@pytest.mark.parametrize("name", MANUFACTURED)
def test_second_order_in_time(case, name):
    equation, boundary = MANUFACTURED[name]
    steps, errors = [1 / 64, 1 / 128, 1 / 256], []
    for step in steps:
        problem = case(
            mesh=rod(3, 2),
            time={"end": 0.5, "step": step},
            equation={"diffusivity": 1, "initial": "1 + x^2"} | equation,
            boundary=[{"on": "right"} | boundary],
            probes=MIDDLE,
        )
        errors.append(abs(simulate(problem).probe_values[0] - 1.25 * np.exp(-0.5)))
    assert rate(steps, errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(("dimension", "cells"), [(1, [8, 16]), (2, [8, 16]), (3, [4, 8])])
def test_order_in_space(case, dimension, cells, degree):
    shape, errors = " + ".join(f"{i + 1} * {axis}" for i, axis in enumerate("xyz"[:dimension])), []
    squares = sum((i + 1) ** 2 for i in range(dimension))
    for count in cells:
        # Linear in time, so the steps add no error of their own.
        exact = f"(1 + t) * exp(({shape}) / 3)"
        result = simulate(
            case(
                mesh=cube(dimension, count, degree),
                time={"end": 1, "step": 0.25},
                equation={
                    "diffusivity": 1,
                    "initial": f"exp(({shape}) / 3)",
                    "source": f"(1 - (1 + t) * {squares} / 9) * exp(({shape}) / 3)",
                },
                boundary=[{"on": "x > -1", "value": exact}],
            )
        )
        u = result.u()
        x = ufl.SpatialCoordinate(u.function_space.mesh)
        truth = 2 * ufl.exp(sum((i + 1) * x[i] for i in range(dimension)) / 3)
        errors.append(integral((u - truth) ** 2 * ufl.dx(degree=6)) ** 0.5)
    assert -rate(cells, errors) == pytest.approx(degree + 1, abs=0.1)


def test_nothing_rings_after_a_switch(case):
    problem = case(
        mesh=rod(40),
        time={"end": 1, "step": 0.1},
        equation={"diffusivity": 1e4},
        boundary=[{"on": "left", "value": "t > 0.33"}],
        probes={"points": [[0.025], [1]], "times": [0.33, 0.43, 0.53, 0.63]},
    )
    before, *after = simulate(problem).probe_values.reshape(4, 2)
    assert before == pytest.approx(0, abs=1e-12)
    assert np.all(np.abs(np.array(after) - 1).max(axis=1) < [3e-3, 1e-5, 1e-7])


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_what_flows_in_is_stored(case, dimension, degree):
    problem = case(
        mesh=cube(dimension, 3, degree),
        time={"end": 1, "step": 0.3},
        equation={"capacity": 2, "diffusivity": "1 + x", "initial": "x", "source": "4 * x * (t < 0.37)"},
        boundary=[{"on": "left", "flux": "6 * t"}, {"on": "right", "flux": -0.5}],
        point_source=[
            {"at": [0.41] * dimension, "rate": "5 * (t > 0.8)"},
            {"at": [1 / 3] * dimension, "rate": 7},
            {"at": [0] * dimension, "rate": 11},
        ],
    )
    stored = 2 * integral(simulate(problem).u() * ufl.dx)
    assert stored == pytest.approx(1 + 2 * 0.37 + 3 - 0.5 + 1 + 7 + 11, rel=1e-8)


TWO_LAYERS = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$Nodes\n6\n1 0 0 0\n2 1 0 0\n3 4 0 0\n4 0 1 0\n5 1 1 0\n6 4 1 0\n$EndNodes
$Elements\n4\n1 2 2 1 1 1 2 5\n2 2 2 1 1 1 5 4\n3 2 2 2 2 2 3 6\n4 2 2 2 2 2 6 5\n$EndElements
"""


@pytest.mark.parametrize("degree", [1, 2])
def test_two_bodies_settle_at_their_mixing_temperature(case, tmp_path, degree):
    (tmp_path / "layers.msh").write_text(TWO_LAYERS)
    problem = case(
        mesh={"file": "layers.msh", "degree": degree},
        equation={"capacity": {1: 5, 2: 1}, "diffusivity": 1e3, "initial": {1: 100, 2: 20}},
        probes={"points": [[2, 0.5]]},
    )
    assert simulate(problem).probe_values == pytest.approx((5 * 100 + 3 * 20) / 8, rel=1e-6)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_chosen_steps_span_four_decades(case, tolerance):
    times = np.array([1e-3, 1e-2, 0.1, 1, 10])
    problem = case(
        mesh=POINT,
        time={"end": 10},
        equation={"diffusivity": 1, "initial": 1, "source": "-1000 * u^2"},
        probes=MIDDLE | {"times": times},
        solver={"tolerance": tolerance},
    )
    result = simulate(problem)
    assert result.probe_values == pytest.approx(1 / (1 + 1000 * times), abs=0.04 * tolerance)
    assert result.steps < 30 / tolerance**0.5


@pytest.mark.parametrize(
    ("source", "heat"),
    [
        ("exp(-((t - 0.6137) / 0.002)^2)", 0.002 * np.pi**0.5),
        ("exp(-((t - 0.6137) / 0.0002)^2)", 0.0002 * np.pi**0.5),
        ("0.6137 < t < 0.6147", 1e-3),
        ("0.6137 < t < 0.61371", 1e-5),
        ("abs(t - 0.6137) < 1e-5", 2e-5),
        ("t < 1e-6", 1e-6),
        ("exp(-t / 1e-5)", 1e-5),
        ("max(0, 1 - abs(t - 0.3) / 0.001)", 1e-3),
        ("sin(40 * pi * t) > 0", 0.5),
        ("sin(16 * pi * t)^2", 0.5),
    ],
)
def test_chosen_steps_miss_no_pulse(case, source, heat):
    problem = case(mesh=POINT, equation={"diffusivity": 1, "source": source}, probes=MIDDLE)
    assert simulate(problem).probe_values == pytest.approx(heat, rel=1e-3)


def test_chosen_steps_follow_a_series(case, tmp_path):
    rng = np.random.default_rng(0)
    times = np.linspace(0, 1, 201)
    values = rng.normal(size=201) + 60 * (np.arange(201) == 77)
    np.savetxt(tmp_path / "air.csv", np.c_[times, values], delimiter=",", header="t,value", comments="")
    problem = case(
        mesh=POINT,
        series={"air": {"file": "air.csv"}},
        equation={"diffusivity": 1, "source": "3 * (air - u)"},
        probes=MIDDLE | {"times": [0.4, 1]},
    )
    fine = np.linspace(0, 1, 200_001)
    u = integrate.cumulative_trapezoid(3 * np.interp(fine, times, values) * np.exp(3 * fine), fine, initial=0)
    u *= np.exp(-3 * fine)
    assert simulate(problem).probe_values == pytest.approx(u[[80_000, -1]], abs=4e-4 * np.abs(u).max())


@pytest.mark.parametrize(
    ("length", "duration", "rise", "offset"),
    [(1, 1, 1, 0), (1, 1, 0.01, 293.15), (1e-9, 1e-12, 1e-9, 0), (1e6, 1e12, 1e12, 0)],
)
def test_a_suddenly_heated_wall_in_any_units(case, length, duration, rise, offset):
    x, t = np.array([0.05, 0.1]), np.array([0.1, 1])
    problem = case(
        mesh=rod(60, 2, length),
        time={"end": duration},
        equation={"diffusivity": 0.01 * length**2 / duration, "initial": offset},
        boundary=[{"on": "left", "value": offset + rise}],
        probes={"points": x[:, None] * length, "times": t * duration},
    )
    truth = special.erfc(x / (2 * np.sqrt(0.01 * t[:, None])))
    assert (simulate(problem).probe_values - offset) / rise == pytest.approx(truth.ravel(), abs=5e-4)


@pytest.mark.parametrize("point", [[1.2, 0.5], [-0.05, 0.5], [500, 500]])
def test_a_probe_outside_is_refused(case, point):
    with pytest.raises(InputError, match="outside the mesh"):
        check(case(mesh=cube(2, 4), equation={"diffusivity": 1}, probes={"points": [point]}))


def test_a_sensor_outside_is_refused_with_its_file(case):
    with pytest.raises(InputError, match=r"readings\.csv.*outside the mesh"):
        check(case(equation={"diffusivity": 1}, observations={"noise": 1}, readings=([0.5, 1.1], 1, 0)))


def test_probes_may_lie_on_a_curved_wall_and_not_beyond(case, tmp_path):
    angles = np.arange(24) * np.pi / 12
    nodes = [f"{i + 2} {np.cos(a):.17g} {np.sin(a):.17g} 0" for i, a in enumerate(angles)]
    cells = [f"{i + 1} 2 2 1 1 1 {i + 2} {(i + 1) % 24 + 2}" for i in range(24)]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", "25", "1 0 0 0", *nodes, "$EndNodes"]
    (tmp_path / "disc.msh").write_text("\n".join([*lines, "$Elements", "24", *cells, "$EndElements", ""]))
    disc = {"mesh": {"file": "disc.msh"}, "equation": {"diffusivity": 1, "initial": "x"}}
    wall = np.c_[np.cos(angles + np.pi / 24), np.sin(angles + np.pi / 24)]
    result = simulate(case(**disc, probes={"points": wall, "times": [0]}))
    assert result.probe_values == pytest.approx(wall[:, 0], abs=0.01)
    with pytest.raises(InputError, match="outside the mesh"):
        check(case(**disc, probes={"points": [[0.8, 0.8]]}))


@pytest.mark.parametrize("key", ["capacity", "diffusivity"])
def test_a_prior_may_be_negative_one_time_in_a_thousand(case, key):
    def checked(chance):
        prior = normal(-special.ndtri(chance), 1)
        return check(case(parameters={"k": prior}, equation={"diffusivity": 1, key: "k"}))

    assert not checked(0.0008).warnings
    with pytest.raises(InputError, match=rf"equation\.{key} is negative with probability 0\.1\d% .* k"):
        checked(0.00125)


@pytest.mark.parametrize("expression", ["log(x - 2)", "sqrt(0.5 - t)", "exp(1000 + x)"])
@pytest.mark.parametrize("key", ["capacity", "diffusivity", "source", "initial", "value", "flux", "rate"])
def test_what_is_not_finite_is_named(case, key, expression):
    tables = {"equation": {"diffusivity": 1}}
    if key in ("value", "flux"):
        tables["boundary"] = [{"on": "left", key: expression}]
    elif key == "rate":
        tables["point_source"] = [{"at": [0.5], key: expression}]
    else:
        tables["equation"][key] = expression.replace("- t", "- x") if key == "initial" else expression
    with pytest.raises(InputError, match=rf"\.{key}"):
        simulate(case(**tables))


def test_a_stiff_outflow_is_not_taken_for_a_blow_up(case):
    # Both fluxes are so strong that the end is held at 1, and then nearly at 0.
    boundary = [{"on": "left", "flux": "1e6 * (t < 1) - 1e6 * u^2"}]
    problem = case(
        mesh=rod(20),
        time={"end": 2},
        equation={"diffusivity": 1},
        boundary=boundary,
        probes={"points": [[1]]},
    )
    slowest = np.exp(-(np.pi**2) / 4)
    assert simulate(problem).probe_values == pytest.approx(4 / np.pi * (slowest - slowest**2), abs=0.002)
