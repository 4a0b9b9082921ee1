"""Runs that start from a reduced model's, against runs on their own."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from small_cases import lognormal, normal

from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.reduced.basis import Recipe
from dbfe_fem.reduced.reduction import reduce
from dbfe_fem.simulator import runner as runners
from dbfe_fem.simulator.ensemble import Precision
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.stochastic.unknowns import select

SHARE = 1e-5
PLATE = {
    "mesh": {"box": [[0, 0], [1, 1]], "cells": [10, 10]},
    "time": {"end": 1, "step": 0.1},
    "parameters": {"k": lognormal(1, 0.3), "q": normal(0.5, 0.1)},
    "equation": {"diffusivity": "0.2 * k * (1 + u^2)", "source": "q * exp(u)", "initial": "0.3 * x * y"},
    "boundary": {"on": "left", "value": "t * y"},
    "probes": {"points": [[0.2, 0.8], [0.9, 0.3]], "times": [0.5, 1]},
}
CUBE = PLATE | {
    "mesh": {"box": [[0, 0, 0], [1, 1, 1]], "cells": [14, 13, 13]},
    "time": {"end": 0.02, "step": 0.01},
    "probes": {"points": [[0.1, 0.8, 0.5], [0.9, 0.3, 0.2]], "times": [0.01, 0.02]},
}
CLOSE = {"k": 1 + 0.02 * np.array([0, 1, -1, 2, -2]), "q": 0.5 + 0.01 * np.array([1, -2, 0, 2, -1])}
FAR = {"k": np.array([0.05, 30, 1, 0.3, 8]), "q": np.array([-4, 0.5, 0.6, 0.1, -20])}


class Guided:
    """A problem's runner. `in_blocks` counts the draws that a block has solved."""

    def __init__(self, problem):
        self.simulator = Simulator(Discretisation(problem))
        self.runner, self.grid = runners.Runner(self.simulator), self.simulator.regular_grid(problem.step)
        self.runner.precision, self.in_blocks, block = Precision(SHARE), 0, self.simulator.block

        def counting(*arguments):
            readings, fields, sound = block(*arguments)
            self.in_blocks += sound.sum()
            return readings, fields, sound

        self.simulator.block = counting

    def guide(self, level, runs, k=1.0, q=0.5):
        rng = np.random.default_rng(0)
        training = {"k": k * rng.lognormal(0, 0.3, 60), "q": rng.normal(q, 0.1, 60)}
        return reduce(self.runner, self.grid, training, 60, Recipe.of_level(level, runs))

    def guided(self, draws, guide):
        with self.runner.guided_by(guide):
            return self.runner.respond(draws, len(draws["k"]), self.grid)

    def lone(self, draws):
        runner = runners.Runner(self.simulator)
        runner.precision = Precision(1e-9)
        return np.vstack([runner.respond(select(draws, row), 1, self.grid) for row in range(len(draws["k"]))])


def error(found, expected):
    return np.max(np.abs(found - expected).max(axis=1) / np.abs(expected).max(axis=1))


@pytest.fixture
def plate(case, monkeypatch):
    monkeypatch.setattr(runners, "LARGEST_ENSEMBLE", 0)
    return Guided(case(**PLATE))


def test_close_draws_go_as_one_block_and_converge_to_lone_runs(plate):
    assert error(plate.guided(CLOSE, plate.guide(1, 4)), plate.lone(CLOSE)) < SHARE
    assert plate.in_blocks == 5


def test_a_poor_guide_cannot_bias_them(plate):
    guide, expected = plate.guide(0, 2, k=0.01, q=-3), plate.lone(CLOSE)
    assert error(plate.runner.respond(CLOSE, 5, plate.grid, guide), expected) > 100 * SHARE
    assert error(plate.guided(CLOSE, guide), expected) < SHARE


def test_draws_far_apart_converge_too(plate):
    assert error(plate.guided(FAR, plate.guide(1, 4)), plate.lone(FAR)) < SHARE


@pytest.mark.parametrize(("bad", "source"), [(0, 5), (2, 300)])
def test_a_draw_that_blows_up_takes_no_other_with_it(plate, bad, source):
    draws = CLOSE | {"q": np.where(np.arange(5) == bad, source, CLOSE["q"])}
    draws["k"] = np.where(np.arange(5) == bad, 0.01, CLOSE["k"])
    found = plate.guided(draws, plate.guide(1, 4))
    assert np.isnan(found[bad]).all()
    assert error(np.delete(found, bad, 0), np.delete(plate.lone(CLOSE), bad, 0)) < SHARE


def test_on_two_ranks_also_in_three_dimensions_by_iteration(tmp_path):
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [launcher, "-n", "2", sys.executable, Path(__file__).with_name("guided_on_ranks.py"), tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=90, check=False)
    assert done.returncode == 0 and done.stdout.count("converged") == 2, done.stderr
