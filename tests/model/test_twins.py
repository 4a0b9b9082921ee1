"""A Model says what a case file says: steady, round, with a store, a map and every kind of sensor."""

import chaospy
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from mpi4py import MPI
from small_cases import lognormal

import dbfe_fem
from dbfe_fem import InputError, Model


def at(radius):
    return lambda x: np.isclose(x[0], radius)


@pytest.mark.parametrize("transfer", [None, 4])
@pytest.mark.parametrize(
    "time", [{}, {"end": 0.5, "step": 0.1}, {"end": 0.5, "step": 0.1, "start": "steady"}]
)
def test_a_model_agrees_with_its_case_file(case, tmp_path, time, transfer):
    (tmp_path / "m.csv").write_text("x,value\n1,1\n2,3\n")
    problem = case(
        mesh={"box": [[1], [2]], "cells": [8], "degree": 2, "symmetry": "spherical"},
        time=time or None,
        parameters={"k": lognormal(2, 0.2)},
        maps={"m": {"file": "m.csv"}},
        equation={"diffusivity": "k * m", "source": "t" if time else 1},
        stores={"s": {"capacity": 3, "initial": 1, "source": "9 - s"}},
        boundary=[
            {"on": "left", "store": "s"} | ({"transfer": transfer} if transfer else {}),
            {"on": "right", "value": 0},
        ],
        probes={
            "points": [[1.3], {"store": "s"}, {"through": "right"}, {"over": "x < 1.5"}, {"over": "left"}]
        },
    )
    model = Model(mesh.create_interval(MPI.COMM_WORLD, 8, [1, 2]), degree=2, symmetry="spherical", **time)
    k, u, v = model.parameter("k", chaospy.LogNormal(np.log(2), 0.2)), model.u, model.v
    rest = (model.dudt - model.t) * v if time else -v
    model.equation((k * model.map([1, 2], [1, 3]) * u.dx(0) * v.dx(0) + rest) * ufl.dx)
    level = model.store("s", capacity=3, initial=1, source=lambda s: 9 - s)
    model.join(level, on=at(1), transfer=transfer)
    model.dirichlet(0, on=at(2))
    model.probes([1.3, level, model.through(at(2)), model.over(lambda x: x[0] < 1.5), model.over(on=at(1))])
    assert dbfe_fem.simulate(model.problem()).probe_values == pytest.approx(
        dbfe_fem.simulate(problem).probe_values
    )


def test_a_steady_model_calibrates_on_a_flow_and_a_slope():
    model = Model(mesh.create_unit_interval(MPI.COMM_WORLD, 4))
    k, wall = (model.parameter(name, chaospy.LogNormal(0, 1)) for name in ("k", "wall"))
    model.equation(k * model.u.dx(0) * model.v.dx(0) * ufl.dx)
    model.dirichlet(wall * ufl.SpatialCoordinate(model.space.mesh)[0], on=lambda x: x[0] > -1)
    model.readings(model.through(at(1)), None, [6], noise=0.006)
    model.readings([0.4], None, [3 + 1.2], noise=0.0042, measures=model.u.dx(0) + model.u)
    result = dbfe_fem.calibrate(model.problem(), seed=1)
    assert result.verdict == "verified" and "Fit" in result.page()
    assert [result.draws["k"].mean(), result.draws["wall"].mean()] == pytest.approx([2, 3], rel=3e-4)
    assert result.draws["k"].std() == pytest.approx(0.002 * 2**0.5, rel=0.1)
    assert dbfe_fem.design(model.problem(), 1, seed=1).points[0] == pytest.approx([1])


def test_a_steady_model_refuses_times_and_an_indefinite_tensor():
    model = Model(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2))
    model.dirichlet(0, on=at(0))
    with pytest.raises(InputError, match="Give None"):
        model.readings([0, 0], 1, 0, noise=1)
    model.equation((model.dudt + model.u) * model.v * ufl.dx)
    with pytest.raises(InputError, match="holds t or dudt"):
        model.problem()
    model.equation(ufl.dot(ufl.as_matrix([[1, 2], [2, 1]]) * ufl.grad(model.u), ufl.grad(model.v)) * ufl.dx)
    with pytest.raises(InputError, match="positive definite"):
        dbfe_fem.check(model.problem())
