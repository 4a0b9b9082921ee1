"""Case files with several fields."""

from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from small_cases import POINT, lognormal, rod, tensor_gauss

import dbfe_fem
from dbfe_fem import InputError

TIMES = np.linspace(0.1, 1, 6)
EXCHANGE = {
    "mesh": POINT,
    "parameters": {"rate": lognormal(2, 0.4)},
    "equations": {
        "c": {"diffusivity": 1, "source": "rate * (s - c) - c", "initial": 1},
        "s": {"capacity": 0.5, "diffusivity": 0, "source": "rate * (c - s)"},
    },
    "probes": {"points": [[0.5]]},
}


def exchanged(rate, t=1.0):
    return expm(t * np.array([[-rate - 1, rate], [2 * rate, -2 * rate]]))[:, 0]


@pytest.mark.parametrize("method", ["dbfe", "gpc"])
def test_two_fields_that_exchange_are_propagated(case, method):
    result, (nodes, weights) = (
        dbfe_fem.propagate(case(**EXCHANGE), method=method, seed=1),
        tensor_gauss(EXCHANGE["parameters"], 20),
    )
    exact = np.array([exchanged(rate) for rate in nodes["rate"]])
    mean = weights @ exact
    std = np.sqrt(weights @ (exact - mean) ** 2)
    for probe, name, *moments in zip(result.summary["probes"], "cs", mean, std, strict=True):
        assert probe["of"] == name and [probe["mean"], probe["std"]] == pytest.approx(
            moments, abs=0.02 * moments[1]
        )
        assert result.std(field=name).x.array == pytest.approx(probe["std"])
    with pytest.raises(InputError, match="Name one"):
        result.mean()


def test_a_field_without_capacity_follows_at_once(case):
    problem = case(
        mesh=rod(10, 2),
        equations={
            "a": {"diffusivity": 0, "source": "-a", "initial": 2},
            "u": {"capacity": 0, "diffusivity": 1, "source": "a"},
        },
        boundary={"of": "u", "on": ["left", "right"], "value": 0},
        probes={"points": [[0.5]], "times": [0, 1]},
    )
    assert dbfe_fem.simulate(problem).probe_values == pytest.approx(
        np.outer([2, 2 / np.e], [1, 1 / 8]).ravel(), rel=3e-4
    )


@pytest.mark.parametrize(
    "mesh", [rod(16, 2), {"box": [[0, 0], [1, 1]], "cells": [40, 30]}], ids=["ensemble", "reduced"]
)
def test_two_fields_far_apart_in_size_give_the_posteriors_of_each_alone(case, tmp_path, mesh):
    sizes, rng, equations, walls, tables = {"p": 1e6, "w": 1e-6}, np.random.default_rng(0), {}, {}, {}
    for (name, size), k in zip(sizes.items(), (0.3, 0.1), strict=True):
        equations[name] = {
            "capacity": size,
            "diffusivity": f"{size} * k{name}",
            "initial": f"{size} * cos(pi * x)",
        }
        walls[name] = {"of": name, "on": "left", "transfer": f"{size} * h{name}", "ambient": 0}
        values = size * (0.7 * np.exp(-k * np.pi**2 * TIMES) + 0.005 * rng.standard_normal(6))
        np.savetxt(
            tmp_path / f"{name}.csv",
            np.column_stack([TIMES, values]),
            delimiter=",",
            header="t,a",
            comments="",
        )
        tables[name] = {
            "file": f"{name}.csv",
            "sensors": {"a": [0.25, 0.5][: len(mesh["cells"])]},
            "measures": name,
            "noise": 0.005 * size,
        }

    def calibrated(names):
        priors = {
            f"{kind}{name}": lognormal(median, 0.5)
            for name in names
            for kind, median in (("k", 0.2), ("h", 0.01))
        }
        problem = case(
            mesh=mesh,
            time={"end": 1, "step": 0.05},
            parameters=priors,
            equations={name: equations[name] for name in names},
            boundary=[walls[name] for name in names],
            observations=[tables[name] for name in names],
            probes={"points": [[0.1, 0.5][: len(mesh["cells"])]]},
        )
        result = dbfe_fem.calibrate(problem, seed=1)
        assert result.verdict == "verified"
        return result.summary

    both, alone = calibrated("pw"), [calibrated(name) for name in "pw"]
    pairs = [(both["parameters"][name], own) for one in alone for name, own in one["parameters"].items()]
    for ours, theirs in pairs + [
        (probe, one["probes"][0]) for probe, one in zip(both["probes"], alone, strict=True)
    ]:
        assert ours["mean"] == pytest.approx(theirs["mean"], abs=0.15 * theirs["std"])
        assert ours["std"] == pytest.approx(theirs["std"], rel=0.12)
    assert both["log_evidence"]["value"] == pytest.approx(
        sum(one["log_evidence"]["value"] for one in alone), abs=0.1
    )


def test_a_threshold_is_for_one_field(case):
    readings = (0.5, TIMES, [exchanged(3, t)[1] for t in TIMES])
    problem = case(**EXCHANGE, readings=readings, observations={"measures": "s", "noise": 0.002})
    result = dbfe_fem.calibrate(problem, seed=1)
    with pytest.raises(InputError, match="Name one for the threshold"):
        dbfe_fem.predict(problem, result, threshold=0.3)
    (probe,) = dbfe_fem.predict(problem, result, threshold=exchanged(3)[0], field="c", seed=1).summary[
        "probes"
    ]
    assert probe["probability"] == pytest.approx(0.5, abs=0.1)


def test_an_expansion_of_format_2_opens():
    stored = dbfe_fem.load_expansion(Path(__file__).parents[1] / "storage" / "format_2")
    assert [stored([[0.5]], 1, stored.xi({"rate": 2.5}), name).item() for name in "cs"] == pytest.approx(
        exchanged(2.5), rel=1e-3
    )


REFUSALS = {
    r"boundary\.of is missing": {"boundary": {"on": "left", "value": 0}},
    "is no field": {"point_source": {"at": [0], "rate": 1, "of": "u"}},
    "measures is missing": {"readings": (0, 1, 1), "observations": {"noise": 1}},
    "'u' is not a known name": {"probes": {"points": [[0]], "measures": "u"}},
    "are both there": {"equation": {"diffusivity": 1}},
    "also declared": {"constants": {"c": 1}},
    r"equations\.c\.initial .* s may stand only": {
        "equations": {"c": {"diffusivity": 1, "initial": "s"}, "s": {"diffusivity": 1}}
    },
    "s has no capacity, but nothing anchors s": {
        "equations": {"c": {"diffusivity": 1}, "s": {"capacity": 0, "diffusivity": 1, "source": "c"}}
    },
    "nothing anchors": {
        "time": None,
        "equations": {
            "c": {"diffusivity": 1, "source": "s - 3 * c"},
            "s": {"diffusivity": 0, "source": "3 * c - s"},
        },
    },
}


@pytest.mark.parametrize("words", REFUSALS)
def test_refusals_name_the_cause(case, words):
    with pytest.raises(InputError, match=words):
        dbfe_fem.check(case(**EXCHANGE | REFUSALS[words]))
