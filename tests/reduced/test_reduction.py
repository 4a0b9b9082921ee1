"""The coefficient ODEs, draw by draw, against the simulator at draws that they did not learn from."""

import numpy as np
import pytest
from small_cases import normal
from stand_in_cases import CASES, both_ways, forward_of

from dbfe_fem.reduced import basis as reduced_basis
from dbfe_fem.reduced.reduction import reduce


def error(forward, runs, level):
    unknowns, rng = forward.pde.unknowns, np.random.default_rng(0)
    training = unknowns.from_scores(1.3 * rng.standard_normal((600, len(unknowns))))
    reduced = reduce(forward.runner, forward.grid, training, 600, reduced_basis.Recipe.of_level(level, runs))
    ours, theirs = both_ways(forward, reduced, rng.standard_normal((6, len(unknowns))))
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs - theirs.mean(axis=0))


@pytest.mark.parametrize("name", sorted(CASES.keys() - {"growth"}))
def test_the_error_falls_with_the_level(case, tmp_path, name):
    forward = forward_of(case, tmp_path, CASES[name])
    rough, sharp = error(forward, 4, 0), error(forward, 8, 2)
    assert rough < 0.1 and sharp < min(0.003, rough / 5)


def test_adjoint_fields_see_a_source_that_no_run_has_seen(case, tmp_path, monkeypatch):
    tables = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [30, 30]},
        "parameters": {"a": normal(0.5, 0.15), "b": normal(0.6, 0.15)},
        "equation": {"diffusivity": 0.02, "source": "exp(-((x-a)^2 + (y-b)^2) / 0.005)"},
    }
    forward = forward_of(case, tmp_path, tables)
    assert error(forward, 2, 1) < 0.01
    monkeypatch.setattr(
        reduced_basis, "_adjoints", lambda simulator, *_: np.empty((simulator.pde.space.size, 0))
    )
    assert error(forward, 2, 1) > 0.3
