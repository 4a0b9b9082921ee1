"""The tangent and the adjoints, against differences of the simulator and against each other."""

import numpy as np
import pytest
from small_cases import lognormal, normal, rod, uniform, write_case

import dbfe_fem
from dbfe_fem.fem import field_maps
from dbfe_fem.forward.derivatives import Derivatives, Differenced, OneByOne, Trace
from dbfe_fem.forward.experiment import Forward, StandIn
from dbfe_fem.jobs.common import started
from dbfe_fem.reduced.basis import Recipe
from dbfe_fem.reduced.reduction import reduce
from dbfe_fem.simulator.ensemble import Precision
from dbfe_fem.simulator.tableau import THIRD

G = {"g": {"kernel": "matern32", "std": 0.4, "length": 0.3, "modes": 70}}
AB = {"a": lognormal(1, 0.3), "b": uniform(0.5, 1.5)}
SQUARE = {"box": [[0, 0], [1, 1]], "cells": [6, 5]}
STEPS = {"end": 0.4, "step": 0.1}
CASES = {
    "steady": {
        "time": None,
        "equation": {"diffusivity": "a * exp(g)", "source": "g + b"},
        "boundary": [{"on": "left", "value": "b + g"}, {"on": "right", "transfer": "a", "ambient": "b"}],
    },
    "a flow with an uncertain start": {
        "mesh": SQUARE,
        "equation": {
            "diffusivity": "0.1 * a",
            "capacity": "exp(g)",
            "velocity": ["b", "g"],
            "initial": "g * b",
        },
        "boundary": {"on": "left", "value": "a * t"},
    },
    "nonlinear": {
        "equation": {
            "diffusivity": "exp(g) * (1 + a * u^2)",
            "capacity": "b",
            "source": "a * sin(u + g * t)",
            "initial": "0.3 * g",
        },
        "boundary": {"on": "left", "value": "b * t + 0.3 * g"},
    },
    "a steady start, a store and a moving operator": {
        "time": STEPS | {"start": "steady"},
        "equation": {"diffusivity": "exp(g * (1 + t)) * (1 + 0.1 * u^2)"},
        "stores": {"s": {"capacity": "a", "source": "b * (1 + t)"}},
        "boundary": [{"on": "left", "store": "s"}, {"on": "right", "value": "a"}],
    },
    "two fields": {
        "equations": {
            "c": {"diffusivity": "exp(g)", "source": "a * (s - c)", "initial": "b"},
            "s": {"capacity": 0, "diffusivity": "b", "source": "c - s + g"},
        }
    },
}


@pytest.fixture(autouse=True)
def by_adjoints(monkeypatch):
    """On meshes this small, finite differences would be the cheaper way."""
    monkeypatch.setattr("dbfe_fem.forward.derivatives.linearised_seconds", lambda *_: 0.0)


def experiment(folder, name):
    tables = {"mesh": rod(20), "time": STEPS, "parameters": AB, "fields": G} | CASES[name]
    size = len(tables["mesh"]["cells"])
    probes = {"points": [[0.3] * size, [0.8] * size]} | ({"times": [0.2, 0.4]} if tables["time"] else {})
    with started(dbfe_fem.load(write_case(folder, **tables, probes=probes)), 0) as job:
        job.pde.sensors.watch(job.pde.probes, 0.93 * np.array(job.pde.problem.probe_times))
        forward = Forward(job.pde, job.stopwatch)
    forward.grid, forward.runner.precision = forward.simulator.regular_grid(0.1), Precision(1e-10)
    return forward, np.random.default_rng(0).standard_normal((4, len(job.pde.unknowns)))


@pytest.fixture(autouse=True)
def exact_solves(monkeypatch):
    monkeypatch.setattr("dbfe_fem.simulator.newton.TOLERANCE", 1e-12)


@pytest.mark.parametrize("name", CASES)
def test_taylor_remainders_are_of_second_order(tmp_path, name):
    forward, (point, direction, *_) = experiment(tmp_path, name)
    derivatives = Derivatives(forward)
    u, slope = derivatives.linearise(point), derivatives.jvp(direction[None])[0]
    remainders = [
        np.linalg.norm(derivatives.linearise(point + step * direction) - u - step * slope)
        for step in (0.02, 0.01, 0.005)
    ]
    assert -np.diff(np.log2(remainders)) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("has_table", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_the_adjoint_is_the_tangents_transpose(tmp_path, monkeypatch, name, has_table):
    monkeypatch.setattr(field_maps, "_LARGEST_TABLE", 10**9 * has_table)
    forward, (point, *directions) = experiment(tmp_path, name)
    if not has_table:
        forward.grid = type(forward.grid)(**vars(forward.simulator.regular_grid(0.1)) | {"tableau": THIRD})
    derivatives, directions = Derivatives(forward), np.array(directions)
    weights = np.random.default_rng(1).standard_normal((2, len(derivatives.linearise(point))))
    np.testing.assert_allclose(
        derivatives.vjp(weights) @ directions.T, weights @ derivatives.jvp(directions).T, 1e-9
    )


@pytest.mark.parametrize("name", CASES)
def test_an_ensembles_gradients_are_the_simulators(tmp_path, name):
    forward, points = experiment(tmp_path, name)
    derivatives = Derivatives(forward)
    trace = Trace(StandIn(forward), points)
    u = trace.readings
    weights = np.random.default_rng(1).standard_normal(u.shape)
    for point, own, row, gradient in zip(points, u, weights, trace.vjp(weights), strict=True):
        np.testing.assert_allclose(own, derivatives.linearise(point), rtol=1e-6, atol=1e-8)
        np.testing.assert_allclose(
            gradient, derivatives.vjp(row[None])[0], atol=1e-6 * np.abs(gradient).max()
        )


@pytest.mark.parametrize("patches", [0, 16])
@pytest.mark.parametrize("name", list(CASES)[:3])
def test_a_reduced_models_gradients_are_its_own_slopes(tmp_path, name, patches):
    forward, points = experiment(tmp_path, name)
    draws = forward.pde.unknowns.from_scores(np.random.default_rng(2).standard_normal((40, points.shape[1])))
    reduced = reduce(forward.runner, forward.grid, draws, 40, Recipe(6, 1e-3, 1e-3, 6, 1, 1, patches))
    stand_in = StandIn(forward, reduced)
    step = 3e-3 * points[::-1]
    middle, above, below = (Trace(stand_in, points / 2 + sign * step) for sign in (0, 1, -1))
    slopes = np.vecdot(middle.vjp(np.ones(middle.readings.shape)), step)
    differences = (above.readings - below.readings).sum(axis=1) / 2
    np.testing.assert_allclose(slopes, differences, atol=2e-3 * np.abs(slopes).max())


def test_a_parameter_that_moves_a_jump_gets_its_slope(tmp_path):
    tables = {
        "parameters": {"on": normal(0.5, 0.1)},
        "equation": {"diffusivity": 1, "source": "3 * (t > on)"},
    }
    with started(dbfe_fem.load(write_case(tmp_path, **tables, probes={"points": [[0.5]]})), 0) as job:
        job.pde.sensors.watch(job.pde.probes, [1.0])
        derivatives = Derivatives(Forward(job.pde, job.stopwatch))
    assert derivatives.linearise(np.zeros(1)) == pytest.approx(1.5)
    assert derivatives.vjp(np.ones((1, 1))).item() == pytest.approx(-0.3)


@pytest.mark.parametrize("way", [Differenced, OneByOne])
@pytest.mark.parametrize("name", ["steady", "nonlinear"])
def test_every_way_to_gradients_agrees(tmp_path, name, way):
    forward, points = experiment(tmp_path, name)
    traces = Trace(StandIn(forward), points), way(StandIn(forward), points)
    weights = np.random.default_rng(1).standard_normal(traces[0].readings.shape)
    expected, found = (trace.vjp(weights) for trace in traces)
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


def test_the_terms_of_many_regions_have_the_simulators_gradients(tmp_path):
    names = [f"k{number}" for number in range(6)]
    path = write_case(
        tmp_path,
        mesh=rod(12),
        time=STEPS,
        regions={f"r{n}": f"{n / 6} < x < {(n + 1) / 6}" for n in range(6)},
        parameters=dict.fromkeys(names, lognormal(1, 0.5)),
        equation={
            key: {f"r{n}": f"k{n} * {factor}" for n, factor in enumerate(["k1", 1, 2, "k0", 1, 3])}
            for key in ("diffusivity", "source")
        },
        probes={"points": [[0.2], [0.7]]},
    )
    with started(dbfe_fem.load(path), 0) as job:
        job.pde.sensors.watch(job.pde.probes, job.pde.problem.probe_times)
        forward = Forward(job.pde, job.stopwatch)
    forward.grid, points = (
        forward.simulator.regular_grid(0.1),
        np.random.default_rng(0).standard_normal((3, 6)),
    )
    assert forward.runner.whole.separated(forward.runner.whole.stiffness)[0]
    expected, found = (way(StandIn(forward), points).vjp(np.ones((3, 2))) for way in (OneByOne, Trace))
    np.testing.assert_allclose(found, expected, atol=1e-8)
