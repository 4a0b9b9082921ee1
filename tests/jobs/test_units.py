"""Units are the user's own: the posterior must not depend on them."""

import numpy as np
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from small_cases import lognormal, write_case

import dbfe_fem

TIMES, X = np.tile([0.25, 0.5, 1], 2), np.repeat([0.3, 0.7], 3)
READINGS = np.array([0.375, 0.585, 0.835, 0.085, 0.29, 0.655])
DECADES = st.integers(-12, 12)


def posterior(folder, length, time, size, method, cells):
    """Means and stds of a diffusivity and a source in units of 1, from a case that is in other units."""
    gdim = len(cells)
    rows = np.column_stack(
        [length * X, *[np.full(6, length / 2)] * (gdim - 1), time * TIMES, size * READINGS]
    )
    np.savetxt(
        folder / "r.csv", rows, delimiter=",", header=",".join([*"xyz"[:gdim], "t,value"]), comments=""
    )
    units = {"D": length**2 / time, "q": size / time}
    case = write_case(
        folder,
        mesh={"box": [[0] * gdim, [length] * gdim], "cells": cells},
        time={"end": time} | ({"step": time / 8} if gdim > 1 else {}),
        parameters={name: lognormal(0.2 * unit, 0.5) for name, unit in units.items()},
        equation={"diffusivity": "D", "source": "q"},
        boundary=[{"on": "left", "value": size}],
        observations={"file": "r.csv", "noise": 0.02 * size},
    )
    result = dbfe_fem.calibrate(dbfe_fem.load(case), method=method, seed=0)
    assert result.verdict == "verified", result.reason
    assert result.summary["search"]["failed_runs"] == 0
    draws = np.array([result.draws[name].ravel() / unit for name, unit in units.items()])
    return draws.mean(axis=1), draws.std(axis=1)


@pytest.mark.parametrize(("method", "cells"), [("dbfe", [12]), ("direct", [4, 2, 2]), ("dbfe", [40, 30])])
def test_length_time_and_u_can_be_rescaled(tmp_path, method, cells):
    mean, std = posterior(tmp_path, 1.0, 1.0, 1.0, method, cells)

    @settings(max_examples=2, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
    @given(DECADES, DECADES, DECADES)
    @example(-12, 12, -12)
    @example(12, -12, 12)
    def rescaled(length, time, size):
        means, stds = posterior(tmp_path, 10.0**length, 10.0**time, 10.0**size, method, cells)
        assert (means - mean) / std == pytest.approx(0, abs=0.15)
        assert stds == pytest.approx(std, rel=0.12)

    rescaled()
