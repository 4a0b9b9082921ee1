"""The compiled march of a linear equation, against the simulator that PETSc solves."""

from dataclasses import replace

import numpy as np
import pytest
from small_cases import rod
from stand_in_cases import both_ways, forward_of

from dbfe_fem.reduced.basis import Recipe
from dbfe_fem.reduced.reduction import reduce
from dbfe_fem.simulator import linear_march
from dbfe_fem.simulator.block import Block
from dbfe_fem.simulator.ensemble import Precision
from dbfe_fem.simulator.linear_march import suits_linear_march
from dbfe_fem.simulator.meter import Meter
from dbfe_fem.simulator.tableau import SECOND, THIRD
from dbfe_fem.stochastic.unknowns import select

MARCHES = {
    "steady start": {
        "time": {"end": 1, "step": 0.1, "start": "steady"},
        "equation": {"diffusivity": "0.2 * k", "source": "q * x + 3 * (t > 0)"},
        "boundary": {"on": "left", "value": "a + t"},
    },
    "moving boundary values": {
        "equation": {"capacity": "1 + a", "diffusivity": "0.2 * k", "initial": "x"},
        "boundary": [{"on": "left", "value": "q * sin(5 * t)"}, {"on": "right", "value": "2 - t^2"}],
    },
    "amplitudes with the time and a parameter": {
        "equation": {"diffusivity": "0.2 * k", "source": "q * exp(-t / a) * cos(t) * x"},
        "boundary": {"on": "left", "value": "sin(4 * k * t)"},
    },
    "too stiff for its eigenmodes": {
        "equation": {"capacity": "1e-12 + (x > 0.5)", "diffusivity": "0.2 * k", "source": "q + a * t"},
        "boundary": {"on": "left", "value": "t"},
    },
    "all at once": {
        "time": {"end": 1, "step": 0.1, "start": "steady"},
        "equation": {"diffusivity": "0.2 * k", "velocity": [0.1], "source": "exp(q - t / a) * x"},
        "boundary": {"on": "left", "value": "cos(a + 4 * k * t)"},
    },
}
SCORES = np.random.default_rng(0).standard_normal((5, 3))


@pytest.fixture(params=[0, np.inf], ids=["by eigenmodes", "by matrices"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(linear_march, "_EIGENMODES", request.param)
    monkeypatch.setattr(linear_march, "_DIAGONAL_STAGE", 1)


def marching(case, folder, name, tableau):
    """Its steps are of several lengths."""
    forward = forward_of(case, folder, {"mesh": rod(5)} | MARCHES[name])
    forward.grid = replace(forward.grid.joined(np.array([0.03, 0.55]), np.empty(0)), tableau=tableau)
    return forward


@pytest.mark.parametrize("tableau", [SECOND, THIRD], ids=["second", "third"])
@pytest.mark.parametrize("name", MARCHES)
@pytest.mark.usefixtures("either_way")
def test_a_reduced_model_that_spans_the_mesh_is_the_simulator(case, tmp_path, name, tableau):
    forward = marching(case, tmp_path, name, tableau)
    training = forward.pde.unknowns.from_scores(np.random.default_rng(1).standard_normal((100, 3)))
    reduced = reduce(forward.runner, forward.grid, training, 100, Recipe.of_level(3, 12))
    assert suits_linear_march(reduced) and np.linalg.matrix_rank(reduced.fields) == 6
    np.testing.assert_allclose(*both_ways(forward, reduced, SCORES), atol=1e-7, rtol=0)


@pytest.mark.parametrize("name", MARCHES)
@pytest.mark.usefixtures("either_way")
def test_a_block_is_the_simulator_after_every_step(case, tmp_path, name):
    forward = marching(case, tmp_path, name, THIRD)
    grid, draws = forward.grid, forward.pde.unknowns.from_scores(SCORES)
    block = Block(forward.pde, draws, len(SCORES), grid, Meter())
    readings, states = block.solve(Precision(1e-8), None)
    for row in range(len(SCORES)):
        run = forward.simulator.run(select(draws, row), grid, grid.times)
        np.testing.assert_allclose(block.subspace.fields @ states[:, row].T, run.fields, atol=1e-7, rtol=0)
        np.testing.assert_allclose(readings[row], run.readings, atol=1e-7, rtol=0)


@pytest.mark.parametrize("count", [1, 11])
@pytest.mark.parametrize("tableau", [SECOND, THIRD], ids=["second", "third"])
@pytest.mark.parametrize("name", MARCHES)
def test_the_sparse_march_is_the_simulator(case, tmp_path, name, tableau, count):
    forward = marching(case, tmp_path, name, tableau)
    scores = np.random.default_rng(2).standard_normal((count, 3))
    assert suits_linear_march(forward.runner.whole)
    np.testing.assert_allclose(*both_ways(forward, forward.runner.whole, scores), atol=1e-9, rtol=0)
