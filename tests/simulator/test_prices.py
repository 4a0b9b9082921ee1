"""Prices count the work that was done, and a draw with no solution costs a bounded share of it."""

import numpy as np
import pytest
from small_cases import normal, rod

from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.simulator import runner as runners
from dbfe_fem.simulator.meter import Work
from dbfe_fem.simulator.runs import Simulator

# Past b = 1, u blows up before t = 1.
BENIGN, FAILING = {"b": np.linspace(0.1, 0.3, 8)}, {"b": np.linspace(2, 5, 8)}


@pytest.fixture(params=["as an ensemble", "one by one"])
def fresh(request, case, monkeypatch):
    """Makes a runner that has no experience yet, and its grid."""
    if request.param == "one by one":
        monkeypatch.setattr(runners, "LARGEST_ENSEMBLE", 0)
    problem = case(
        mesh=rod(6),
        parameters={"b": normal(0, 1)},
        equation={"diffusivity": 1, "initial": 1, "source": "b * u^2"},
        probes={"points": [[0.5]]},
    )

    def made():
        runner = runners.Runner(Simulator(Discretisation(problem)))
        grid = runner.simulator.regular_grid(0.05)
        assert bool(runner.ensemble(grid, 8)) == (request.param == "as an ensemble")
        return runner, grid

    return made


def test_runs_that_fail_raise_the_price(fresh):
    runner, grid = fresh()
    assert runner.respond(BENIGN, 8, grid)[:, 0] == pytest.approx(1 / (1 - BENIGN["b"]), rel=1e-3)
    benign = runner.price(grid)
    assert np.isnan(runner.respond(FAILING, 8, grid)).all()
    assert runner.price(grid) > 1.5 * benign


def test_benign_runs_lower_the_price_again(fresh):
    runner, grid = fresh()
    assert np.isnan(runner.respond(FAILING, 8, grid)).all()
    failing = runner.price(grid)
    for _ in range(2):
        runner.respond(BENIGN, 8, grid)
    assert runner.price(grid) < failing


def test_a_draw_with_no_solution_is_given_up_within_a_bounded_count_of_solves(fresh, monkeypatch):
    (runner, grid), solves, count = fresh(), [], Work.count
    monkeypatch.setattr(Work, "count", lambda work, draws: (solves.append(draws), count(work, draws))[1])
    runner.respond(BENIGN, 8, grid)
    benign = sum(solves)
    solves.clear()
    assert np.isnan(runner.respond(FAILING, 8, grid)).all()
    assert 0 < sum(solves) < 15 * benign
