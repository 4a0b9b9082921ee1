"""Stores conserve what they exchange, and flows balance the sources."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_cases import lognormal, normal, rod, write_case

import dbfe_fem
from dbfe_fem import InputError

SIDES = ["left", "right", "bottom", "top"]
MESHES = {
    "rod": rod(6),
    "shell": {"box": [[0.5], [1]], "cells": [5], "degree": 2, "symmetry": "spherical", "grading": [1.3]},
    "pipe": {"box": [[0.2, 0], [1, 1]], "cells": [4, 3], "degree": 2, "symmetry": "cylindrical"},
    "cube": {"box": [[0, 0, 0], [1, 1, 1]], "cells": [3, 2, 2]},
}


@pytest.mark.parametrize("joint", [{}, {"transfer": 3}, {"transfer": "1 + (u - bath)^2 / 50"}])
@pytest.mark.parametrize("mesh", MESHES)
def test_a_store_and_the_mesh_keep_their_heat(case, mesh, joint):
    times = np.array([0, 0.01, 0.1, 1])
    run = dbfe_fem.simulate(
        case(
            mesh=MESHES[mesh],
            equation={"capacity": 2, "diffusivity": 1, "initial": 1},
            stores={"bath": {"capacity": 0.7, "initial": 9, "source": 4}},
            boundary={"on": "left", "store": "bath"} | joint,
            probes={"points": [{"store": "bath"}, {"over": "x > -1"}], "times": times},
        )
    )
    (bath, mean), capacity = run.probe_values.reshape(-1, 2).T, 2 * run.summary["mesh"]["measure"]
    assert bath[0] == pytest.approx(9)
    assert 0.7 * bath + capacity * mean == pytest.approx(0.7 * 9 + capacity + 4 * times, rel=1e-7)


def test_a_bath_cools_into_a_half_space_as_the_closed_form_says(case):
    from scipy.special import erfcx

    times = np.array([0.01, 0.1, 1])
    problem = case(
        mesh=rod(30, 2, 10) | {"grading": [1.2]},
        equation={"diffusivity": 1},
        stores={"bath": {"capacity": 0.5, "initial": 1}},
        boundary={"on": "left", "store": "bath"},
        probes={"points": [{"store": "bath"}, [0], {"through": "left"}], "times": times},
    )
    bath, wall, flow = dbfe_fem.simulate(problem).probe_values.reshape(-1, 3).T
    exact = erfcx(2 * np.sqrt(times))
    assert bath == pytest.approx(exact, rel=5e-4) and wall == pytest.approx(bath)
    assert flow == pytest.approx(1 / np.sqrt(np.pi * times) - 2 * exact, rel=3e-3)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    kinds=st.lists(st.sampled_from(["value", "flux", "transfer", "store"]), min_size=3, max_size=3),
    degree=st.sampled_from([1, 2]),
    symmetry=st.sampled_from([{}, {"symmetry": "cylindrical"}]),
    diffusivity=st.sampled_from(["1 + x", "1 + u^2 / 9", [[2, 0.5], [0.5, 1]]]),
)
def test_the_flows_balance_the_sources(tmp_path_factory, kinds, degree, symmetry, diffusivity):
    data = {
        "value": {"value": "x * y"},
        "flux": {"flux": "y"},
        "transfer": {"transfer": 2, "ambient": 1},
        "store": {"store": "s"},
    }
    path = write_case(
        tmp_path_factory.mktemp("flows"),
        mesh={"box": [[1, 0], [2, 1]], "cells": [3, 4], "degree": degree} | symmetry,
        time=None,
        equation={"diffusivity": diffusivity, "source": 3},
        stores={"s": {"capacity": 1, "source": "1 - s"}} if "store" in kinds else {},
        point_source={"at": [1.1, 0.1], "rate": 5},
        boundary=[{"on": side} | data[kind] for side, kind in zip(SIDES, ["value", *kinds], strict=True)],
        probes={"points": [{"through": side} for side in SIDES] + [{"through": SIDES}]},
    )
    run = dbfe_fem.simulate(dbfe_fem.load(path))
    made = 5 + 3 * run.summary["mesh"]["measure"]
    assert [run.probe_values[:4].sum(), run.probe_values[4]] == pytest.approx([-made, -made], rel=1e-7)


def test_sides_that_meet_share_their_corners_exactly(case):
    problem = case(
        mesh={"box": [[0, 0], [1, 2]], "cells": [3, 3], "grading": [1.5, 1]},
        time=None,
        equation={"diffusivity": 2},
        boundary={"on": SIDES, "value": "3 * x + y"},
        probes={"points": [{"through": side} for side in SIDES] + [{"over": "right"}, {"over": "y < 0.7"}]},
    )
    assert dbfe_fem.simulate(problem).probe_values == pytest.approx([-12, 12, -2, 2, 4, 1.5 + 1 / 3])


def test_a_slope_at_a_node_is_the_mean_of_its_cells(case):
    probes = {"points": [[0.5], {"at": [0.25], "measures": "u - 2 * diff(u, x)"}], "measures": "diff(u, x)"}
    problem = case(
        time=None,
        equation={"diffusivity": 1, "source": -2},
        boundary={"on": ["left", "right"], "value": "x^2"},
        probes=probes,
    )
    assert dbfe_fem.simulate(problem).probe_values == pytest.approx([1, 0.0625 - 1])


def test_diff_is_still_free_as_a_name(case):
    problem = case(
        constants={"diff": 2},
        equation={"diffusivity": "diff", "initial": "diff * x"},
        probes={"points": [[0.3]], "times": [0], "measures": "diff(u, x)"},
    )
    assert dbfe_fem.simulate(problem).probe_values == pytest.approx(2)


def test_simulated_flows_and_levels_calibrate_back_and_predict(case, tmp_path):
    tables = {
        "mesh": rod(12, 2),
        "parameters": {"k": lognormal(1, 0.4), "level": normal(3, 1)},
        "equation": {"capacity": 1e6, "diffusivity": "1e6 * k"},
        "stores": {"tank": {"capacity": 5e5, "initial": "level"}},
        "boundary": [{"on": "left", "store": "tank"}, {"on": "right", "value": 0}],
        "probes": {"points": [{"through": "right"}, {"store": "tank"}], "times": np.linspace(0.1, 1, 10)},
    }
    (run := dbfe_fem.simulate(case(**tables), {"k": 0.7, "level": 4})).save(tmp_path / "made", report=False)
    sensors = [({"probe_1": {"through": "right"}}, 1e4), ({"probe_2": {"store": "tank"}}, 0.02)]
    problem = case(
        **tables,
        observations=[{"file": "made/readings.csv", "sensors": s, "noise": noise} for s, noise in sensors],
    )
    result = dbfe_fem.calibrate(problem, seed=1)
    assert result.verdict == "verified" and "through right" in result.page()
    for name, truth in (("k", 0.7), ("level", 4)):
        assert abs(result.draws[name].mean() - truth) < 0.3 * result.draws[name].std() < 0.01 * truth
    for probes in (result.summary["probes"], dbfe_fem.predict(problem, result, seed=1).summary["probes"]):
        mean, std = np.array([[probe["mean"], probe["std"]] for probe in probes]).T
        assert np.all(np.abs(mean - run.probe_values) < 0.5 * std) and np.all(std < 0.03 * np.abs(mean))
    result.save(tmp_path / "found", report=False)
    stored = dbfe_fem.load_expansion(tmp_path / "found")
    assert stored([[0]], 1, stored.xi({"k": 0.7, "level": 4})) == pytest.approx(
        run.probe_values[-1], rel=2e-3
    )


JOINED = {"boundary": {"on": "left", "store": "s"}}
REFUSALS = {
    "joined to nothing": {"stores": {"s": {"capacity": 1}}},
    r"is not in \[stores\]": JOINED,
    "one value and no place": JOINED | {"stores": {"s": {"capacity": 1, "source": "u"}}},
    "stores.s.capacity .* negative": JOINED | {"stores": {"s": {"capacity": -1}}},
    "give value alone": {
        "stores": {"s": {"capacity": 1}},
        "boundary": {"on": "left", "store": "s", "value": 1},
    },
    "no boundary 'rihgt'": {"probes": {"points": [{"through": "rihgt"}]}},
    "just one of": {"probes": {"points": [{"through": "left", "over": "left"}]}},
    "probes.times holds 0": {"probes": {"points": [{"through": "left"}], "times": [0]}},
    "diff may stand only in measures": {"equation": {"diffusivity": 1, "source": "diff(u, x)"}},
    "endless then": {
        "boundary": {"on": "left", "value": 1},
        "readings": (0, 0, 1),
        "observations": {"noise": 1, "sensors": {"value": {"through": "left"}}},
    },
    "diff takes": {"probes": {"points": [[0]], "measures": "diff(u, t)"}},
    "has no y": {"probes": {"points": [[0]], "measures": "diff(u, y)"}},
    "at no one point": {
        "readings": (0, 1, 1),
        "observations": {"noise": 1, "sensors": {"value": {"over": "left"}}, "measures": "u * x"},
    },
}


@pytest.mark.parametrize("words", REFUSALS)
def test_refusals_name_the_cause(case, words):
    with pytest.raises(InputError, match=words):
        dbfe_fem.check(case(**{"equation": {"diffusivity": 1}} | REFUSALS[words]))
