"""Runs as one block, against the same runs made one by one."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_cases import lognormal, normal, rod
from stand_in_cases import CASES, SQUARE, forward_of

from dbfe_fem.simulator import runner as runners
from dbfe_fem.simulator.block import Block, block_cost
from dbfe_fem.simulator.ensemble import Precision
from dbfe_fem.simulator.meter import Meter
from dbfe_fem.stochastic.unknowns import select

WALLS = CASES["field, flow and walls"]
LINEAR = {
    "field, flow and walls": WALLS
    | {"boundary": [WALLS["boundary"][0], {"on": "top", "transfer": "k", "ambient": 292}]},
    "affine field": {
        "mesh": SQUARE,
        "fields": WALLS["fields"],
        "equation": {"diffusivity": "0.1*(4 + g)", "source": "q*exp(-t/k) * exp(-((x-a)^2 + y^2)/0.05)"},
    },
    "flow along a rod": CASES["flow along a rod"],
    "nothing moves": {"mesh": rod(20), "equation": {"diffusivity": "k", "initial": "293 + a"}},
}


def errors(forward, scores, precision, start=None):
    """At the readings and over the mesh, as shares of how far u moves; and the fields that it took."""
    pde, grid, draws = forward.pde, forward.grid, forward.pde.unknowns.from_scores(scores)
    block = Block(pde, draws, len(scores), grid, Meter())
    readings, states = block.solve(precision, start)
    runs = [forward.simulator.run(select(draws, row), grid, grid.times) for row in range(len(scores))]
    moved = max(1e-3, *(pde.rms(run.fields[:, -1] - run.fields[:, 0]) for run in runs))
    at_readings = np.abs(readings - [run.readings for run in runs]).max()
    over_mesh = max(
        pde.rms(block.subspace.fields @ y - run.fields[:, -1])
        for y, run in zip(states[-1], runs, strict=True)
    )
    return at_readings / moved, over_mesh / moved, block.subspace.fields


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize("share", [1e-3, 1e-6])
def test_it_converges_to_the_simulator(case, tmp_path, name, share):
    forward = forward_of(case, tmp_path, LINEAR[name])
    scores = np.random.default_rng(0).standard_normal((7, len(forward.pde.unknowns)))
    assert max(errors(forward, scores, Precision(share))[:2]) < share


@pytest.mark.parametrize("seed", range(3))
def test_a_draw_far_softer_than_the_rest_is_not_neglected(case, tmp_path, seed):
    tables = {
        "mesh": SQUARE,
        "parameters": {"k": lognormal(0.01, 3), "c": lognormal(1, 3)},
        "equation": {"capacity": "c", "diffusivity": "k", "source": "c * exp(-20*(x^2 + y^2))"},
    }
    scores = np.random.default_rng(seed).standard_normal((9, 2))
    assert max(errors(forward_of(case, tmp_path, tables), scores, Precision(1e-4))[:2]) < 1e-4


def test_a_start_cannot_bias_it(case, tmp_path):
    forward, rng = forward_of(case, tmp_path, LINEAR["affine field"]), np.random.default_rng(0)
    here, elsewhere = (centre + 0.05 * rng.standard_normal((9, 6)) for centre in (1, -2))
    misleading = errors(forward, elsewhere, Precision(1e-6))[2]

    @settings(max_examples=8, deadline=None, derandomize=True)
    @given(st.integers(1, misleading.shape[1]), st.integers(1, 9))
    def converges(width, count):
        assert max(errors(forward, here[:count], Precision(1e-5), misleading[:, :width])[:2]) < 1e-5

    converges()


@pytest.mark.parametrize("name", ["moving source", "field, flow and walls", "nonlinear"])
def test_an_equation_that_changes_in_time_is_left_to_other_ways(case, tmp_path, name):
    forward = forward_of(case, tmp_path, CASES[name])
    assert block_cost(forward.pde, forward.grid, 24, False) == np.inf


def test_a_draw_without_a_solution_takes_no_other_with_it(case, tmp_path, monkeypatch):
    monkeypatch.setattr(runners, "LARGEST_ENSEMBLE", 0)
    monkeypatch.setattr(runners, "block_cost", lambda *_: 0.0)
    tables = {
        "mesh": SQUARE,
        "parameters": {"b": normal(0, 1), "k": lognormal(1, 0.3)},
        "equation": {"diffusivity": "k * (4 + b*x)", "source": "x * log(2.5 - b)"},
    }
    forward, scores = forward_of(case, tmp_path, tables), np.array([[0.2, 0], [3, 0], [-5, 0], [0.5, 1]])
    u = forward.simulate(scores).readings
    assert np.isnan(u[1]).all() and np.isinf(u[2]).all()
    np.testing.assert_allclose(u[[0, 3]], np.vstack([forward.simulate(scores[[i]]).readings for i in (0, 3)]))
