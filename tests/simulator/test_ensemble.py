"""The ensemble on a whole mesh is the simulator, which DOLFINx assembles and PETSc solves."""

import numpy as np
import pytest
from small_cases import normal, rod
from stand_in_cases import CASES, both_ways, forward_of


@pytest.mark.parametrize("name", CASES)
def test_it_gives_what_the_simulator_gives(case, tmp_path, name):
    forward = forward_of(case, tmp_path, CASES[name])
    scores = np.random.default_rng(0).standard_normal((5, len(forward.pde.unknowns)))
    ours, theirs = both_ways(forward, forward.runner.whole, scores)
    np.testing.assert_allclose(ours, theirs, atol=1e-7 * np.ptp(theirs), rtol=0)


@pytest.mark.parametrize("source", ["b*u^2", "log(2.5 - b)"])
def test_a_draw_that_fails_takes_no_other_with_it(case, tmp_path, source):
    tables = {
        "mesh": rod(6),
        "parameters": {"b": normal(0, 1)},
        "equation": {"diffusivity": 1, "initial": 1, "source": source},
    }
    forward = forward_of(case, tmp_path, tables)
    ours, theirs = both_ways(forward, forward.runner.whole, np.array([[0.2], [3], [-1], [0.5]]))
    assert list(np.isnan(ours).all(axis=1)) == [False, True, False, False] and forward.failures == 2
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_a_negative_diffusivity_is_no_failure(case, tmp_path):
    tables = {
        "mesh": rod(6),
        "parameters": {"b": normal(0, 1)},
        "equation": {"diffusivity": "4 + b*x", "source": "x"},
    }
    forward = forward_of(case, tmp_path, tables)
    for u in both_ways(forward, forward.runner.whole, np.array([[0.0], [-5]])):
        assert np.isfinite(u[0]).all() and np.isinf(u[1]).all()
    assert forward.failures == 0
