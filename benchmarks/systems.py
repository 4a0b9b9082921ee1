"""What a system costs against a scalar problem with as many values to solve for. Times are in-process."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np

import dbfe_fem
import dbfe_fem.fem  # finds DOLFINx

# isort: split
import chaospy
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from benchmarks import cases
from benchmarks.pages import Figures, table

_SEEDS = (1, 2, 3)


def _transport(folder: Path, fields: int) -> tuple[Any, dict[str, float]]:
    """Diffusion with a loss; in the system, the loss goes to a second field."""
    cells = round(141 / fields**0.5) - 1
    equations = {"c": {"diffusivity": "k", "source": "rate * (s - c)" if fields > 1 else "-rate * c"}}
    equations |= {"s": {"diffusivity": "0.01 * k", "source": "rate * (c - s)"}} if fields > 1 else {}
    tables = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [cells, cells]},
        "time": {"end": 1, "step": 0.05},
        "parameters": {"k": cases.lognormal(0.2, 0.3), "rate": cases.lognormal(1, 0.3)},
        "equations": equations,
        "boundary": [{"of": "c", "on": "left", "value": "y * (1 - exp(-t / 0.1))"}],
    }
    truth, sensors = (
        {"k": 0.25, "rate": 1.3},
        {"points": [[0.2, 0.7], [0.6, 0.4]], "times": [0.25, 0.5, 1], "measures": "c"},
    )
    return dbfe_fem.load(cases.observed(folder, tables, sensors, truth, 0.002)), truth


def _solid(size: int, cells: int, is_vector: bool) -> tuple[Any, dict[str, float]]:
    """Elasticity under a load; or a scalar with two conductivities, on a finer mesh."""
    cells = cells if is_vector else round((cells + 1) * size ** (1 / size)) - 1
    create = mesh.create_unit_square if size == 2 else mesh.create_unit_cube
    model = dbfe_fem.Model(
        fem.functionspace(create(MPI.COMM_WORLD, *[cells] * size), ("Lagrange", 1, (size,) * is_vector))
    )
    a, b = (model.parameter(name, chaospy.LogNormal(0, 0.3)) for name in "ab")
    u, v, x = model.u, model.v, ufl.SpatialCoordinate(model.space.mesh)
    if is_vector:
        model.equation(
            (2 * a * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + b * ufl.div(u) * ufl.div(v) - x[1] * v[0])
            * ufl.dx
        )
    else:
        model.equation((a * ufl.dot(ufl.grad(u), ufl.grad(v)) + b * u.dx(0) * v.dx(0) - x[1] * v) * ufl.dx)
    model.dirichlet(0, on=lambda x: np.isclose(x[0], 0))
    points, truth, measures = (
        np.random.default_rng(0).random((8, size)),
        {"a": 1.2, "b": 0.8},
        u[0] if is_vector else u,
    )
    model.probes(points, measures=measures)
    model.readings(
        points,
        None,
        dbfe_fem.simulate(model.problem(), truth, noise=0.001, seed=0).readings,
        noise=0.001,
        measures=measures,
    )
    return model.problem(), truth


def _timed(work: Callable[..., Any]) -> tuple[float, Any]:
    seconds = []
    for seed in _SEEDS:
        start, result = perf_counter(), work(seed=seed)
        seconds.append(perf_counter() - start)
    return median(seconds), result


def systems(folder: Path) -> Figures:
    pairs = {
        "two fields in time, 2D": [partial(_transport, folder / str(count), count) for count in (1, 2)],
        "elasticity, 2D": [partial(_solid, 2, 99, is_vector) for is_vector in (False, True)],
        "elasticity, 3D": [partial(_solid, 3, 15, is_vector) for is_vector in (False, True)],
    }
    rows = []
    for name, makers in pairs.items():
        made = [make() for make in makers]
        for verb in ("simulate", "calibrate"):
            (scalar, first), (system, second) = (
                _timed(
                    partial(dbfe_fem.simulate, *one)
                    if verb == "simulate"
                    else partial(dbfe_fem.calibrate, one[0])
                )
                for one in made
            )
            assert first.ok and second.ok
            sizes = [f"{result.summary['mesh']['unknowns']:,}" for result in (first, second)]
            rows.append(
                [
                    name,
                    f"`{verb}`",
                    " and ".join(sizes),
                    f"{scalar:.2f}",
                    f"{system:.2f}",
                    f"{system / scalar:.1f}",
                ]
            )
    return {"systems": table("system | verb | values | scalar, s | system, s | ratio", rows)}
