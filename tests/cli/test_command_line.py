"""Exit statuses and messages, and that the number of ranks changes no result."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from small_cases import POINT, lognormal, normal, rod, write_case

LAUNCHER = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"


def run(ranks, *words):
    launch = [LAUNCHER, "-n", str(ranks)] if ranks > 1 else []
    command = [*launch, sys.executable, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=180, check=False)


def dbfe(ranks, command, path, *options):
    folder = path.parent / "out"
    return run(ranks, "-m", "dbfe_fem", command, path, "-o", folder, "--seed", 0, "--no-report", *options)


def summary(path):
    return json.loads((path.parent / "out" / "summary.json").read_text())


def test_simulated_readings_calibrate_back_on_two_ranks(tmp_path):
    path = write_case(
        tmp_path,
        mesh=rod(8, 2),
        time={"end": 1, "step": 0.025},
        parameters={"k": lognormal(0.2, 0.3)},
        equation={"diffusivity": "k", "initial": "cos(pi * x)"},
        probes={"points": [[0], [0.1]], "times": [0.25, 0.5, 1]},
        observations={"file": "out/readings.csv", "noise": 0.002},
    )
    assert dbfe(1, "simulate", path, "--set", "k=0.3", "--noise", 0.002).returncode == 0
    done = dbfe(2, "calibrate", path)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("Results are in") == 1
    assert summary(path)["verdict"] == "verified"
    k = summary(path)["parameters"]["k"]
    assert abs(k["mean"] - 0.3) < 3 * k["std"] < 0.003


def test_a_missed_tolerance_exits_with_3_and_is_said_once(tmp_path):
    path = write_case(
        tmp_path,
        mesh=POINT,
        parameters={"a": normal(0, 1)},
        equation={"diffusivity": 1, "source": "sin(3 * a)"},
        solver={"max_terms": 4},
    )
    done = dbfe(2, "propagate", path, "--quiet")
    assert (done.returncode, done.stdout) == (3, "")
    assert done.stderr.count("above solver.tolerance") == 1
    assert summary(path)["error"] > 0.01


@pytest.mark.parametrize(
    ("tables", "options", "words"),
    [
        ({"probes": {"points": [[2]]}}, [], "outside the mesh"),
        ({"equation": {"diffusivity": 1, "source": "log(x - 0.1)"}}, [], "equation.source"),
        (
            {"equation": {"diffusivity": 1, "initial": 2, "source": "u^2"}, "time": {"end": 1, "step": 0.25}},
            [],
            "bounded solution",
        ),
        ({}, ["--set", "k"], "NAME=NUMBER"),
    ],
)
def test_bad_input_exits_with_2_and_is_said_once(tmp_path, tables, options, words):
    done = dbfe(2, "simulate", write_case(tmp_path, **{"equation": {"diffusivity": 1}} | tables), *options)
    assert done.returncode == 2, done.stderr
    assert done.stderr.count(words) == 1
    assert "Traceback" not in done.stderr


ALONE_AND_TOGETHER = """
import sys
import numpy as np
import dbfe_fem, dbfe_fem.fem
from mpi4py import MPI

for path in sys.argv[1:]:
    found = []
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
        problem = dbfe_fem.load(path, comm)
        result = dbfe_fem.propagate(problem, seed=0)
        values = dbfe_fem.simulate(problem).probe_values
        found.append(np.array([values, result.moments.probe_mean, result.moments.probe_std]).tolist())
    if MPI.COMM_WORLD.rank == 0:
        print(found)
"""
# Everything that happens at the left end leaves one rank without facets, sources or probes.
LOPSIDED = {
    "time": {"end": 1, "step": 0.125},
    "parameters": {"k": lognormal(1, 0.2)},
    "equation": {"diffusivity": "k"},
    "boundary": [{"on": "left", "transfer": "k", "ambient": 1}],
    "point_source": [{"at": [0.1], "rate": "k"}],
    "probes": {"points": [[0], [0.2]]},
}
LAYOUTS = [
    {"mesh": rod(12), "time": {"end": 1}, "solver": {"order": 2}},
    {"mesh": rod(1)},
    {"mesh": rod(2), "boundary": [{"on": ["left", "right"], "value": "k"}]},
    {"mesh": rod(6, 2), "boundary": [{"on": "left", "flux": "k * (1 - u^4)"}]},
    {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [4, 4], "degree": 2},
        "fields": {"g": {"kernel": "matern52", "std": 0.2, "length": [0.5, 0.9], "modes": 2}},
        "equation": {"diffusivity": "k * exp(g)", "velocity": [1, "x"], "initial": "x * y"},
        "boundary": [{"on": "left", "value": "k * t"}],
        "point_source": [{"at": [0.5, 0.5], "rate": 1}],
        "probes": {"points": [[0.5, 0.5], [1, 1], [0.25, 0.6]]},
    },
]


def test_two_ranks_agree_with_one(tmp_path):
    paths = []
    for index, layout in enumerate(LAYOUTS):
        (folder := tmp_path / str(index)).mkdir()
        paths.append(write_case(folder, **LOPSIDED | layout))
    done = run(2, "-m", "mpi4py", "-c", ALONE_AND_TOGETHER, *paths)
    assert done.returncode == 0, done.stdout + done.stderr
    for _, line in zip(LAYOUTS, done.stdout.splitlines(), strict=True):
        alone, together = np.array(json.loads(line))
        assert together[0] == pytest.approx(alone[0], rel=1e-7)
        assert together[1:] == pytest.approx(alone[1:], abs=0.002 * alone[2].max())


CALIBRATED_ALONE_AND_TOGETHER = """
import sys
import dbfe_fem, dbfe_fem.fem
from mpi4py import MPI

for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
    result = dbfe_fem.calibrate(dbfe_fem.load(sys.argv[1], comm), seed=0)
    summary = result.summary
    print_once = print if MPI.COMM_WORLD.rank == 0 else str
    found = [summary["parameters"]["k"], summary["probes"][0]]
    print_once(f"{result.verdict} {summary['search']['stand_in']} {[[s['mean'], s['std']] for s in found]}")
"""


@pytest.mark.parametrize(("cells", "stand_in"), [([9], "ensemble"), ([64, 64], "reduced")])
def test_two_ranks_calibrate_as_one_does(tmp_path, cells, stand_in):
    gdim = len(cells)
    (tmp_path / "r.csv").write_text(
        f"{','.join('xy'[:gdim])},t,value\n{'0.3,' * gdim}0.5,0.9\n{'0.9,' * gdim}1,1\n"
    )
    tables = {
        "mesh": {"box": [[0] * gdim, [1] * gdim], "cells": cells},
        "time": {"end": 1, "step": 0.25},
        "parameters": {"k": lognormal(1, 0.3), "s": lognormal(0.4, 0.2)},
        "equation": {"diffusivity": "k * exp(-s*x)", "source": "exp(-9 * (x-s)^2)", "initial": "s * x"},
        "boundary": [{"on": "left", "value": "k * t"}],
        "probes": {"points": [[0.6] * gdim]},
        "observations": {"file": "r.csv", "noise": 0.05},
    }
    done = run(2, "-m", "mpi4py", "-c", CALIBRATED_ALONE_AND_TOGETHER, write_case(tmp_path, **tables))
    assert done.returncode == 0, done.stdout + done.stderr
    alone, together = (line.split(maxsplit=2) for line in done.stdout.splitlines())
    assert alone[:2] == together[:2] == ["verified", stand_in]
    for (mean, std), ours in zip(json.loads(alone[2]), json.loads(together[2]), strict=True):
        assert ours == pytest.approx([mean, std], abs=0.15 * std)


SPLIT_AND_ALONE = """
import sys
import numpy as np
import dbfe_fem
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.simulator.runner import Runner
from dbfe_fem.simulator.ensemble import Precision
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.stochastic.unknowns import select

runner = Runner(Simulator(Discretisation(dbfe_fem.load(sys.argv[1]))))
runner.precision, runner.ensemble = Precision(1e-8), lambda *_: None
grid, draws = runner.simulator.regular_grid(0.25), {"k": np.linspace(0.2, 0.8, 5)}
split = runner.respond(draws, 5, grid)
assert vars(runner)["_split"] is not None
alone = np.vstack([runner.respond(select(draws, row), 1, grid) for row in range(5)])
np.testing.assert_allclose(split, alone, rtol=1e-6)
"""


@pytest.mark.parametrize("equation", [{"diffusivity": "1 + k*u"}, {"diffusivity": 1, "source": "t > k"}])
def test_ranks_split_the_draws_that_no_block_suits(tmp_path, equation):
    tables = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [12, 12]},
        "parameters": {"k": lognormal(0.5, 0.2)},
        "equation": equation,
        "boundary": [{"on": "left", "value": "t * (1 + y)"}],
        "probes": {"points": [[0.3, 0.6]]},
    }
    done = run(2, "-m", "mpi4py", "-c", SPLIT_AND_ALONE, write_case(tmp_path, **tables))
    assert done.returncode == 0, done.stderr


EVERY_WAY_ON_RANKS = """
import sys
import dbfe_fem, dbfe_fem.fem
from dbfe_fem.simulator import runner

problem, stds = dbfe_fem.load(sys.argv[1]), []
for largest, cost in ((100, float("inf")), (0, 0.0), (0, float("inf"))):
    runner.LARGEST_ENSEMBLE, runner.block_cost = largest, lambda *_: cost
    stds.append(dbfe_fem.propagate(problem, method="mc", samples=20, seed=0).moments.probe_std)
assert max(abs(std / stds[0] - 1).max() for std in stds) < 1e-4
"""


@pytest.mark.parametrize("layout", [1, 2, 4])
def test_ensembles_blocks_and_lone_runs_agree_even_where_a_rank_is_idle(tmp_path, layout):
    done = run(
        2, "-m", "mpi4py", "-c", EVERY_WAY_ON_RANKS, write_case(tmp_path, **LOPSIDED | LAYOUTS[layout])
    )
    assert done.returncode == 0, done.stderr


def test_the_papers_settings_are_unverified_on_a_sharp_posterior(tmp_path):
    paper = Path(__file__).parents[2] / "demos" / "paper"
    text = (paper / "case.toml").read_text().replace("[50, 50]", "[20, 20]").split("[discrepancy]")[0]
    path = tmp_path / "case.toml"
    path.write_text(text + "[solver]\nrank = 5\norder = 2\nfocus = false\nbudget = 500\n")
    shutil.copy(paper / "readings.csv", tmp_path)
    done = dbfe(1, "calibrate", path)
    assert done.returncode == 3, done.stderr
    assert summary(path)["verdict"] == "unverified"
    assert "solver.rank" in done.stderr


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_solver_finds_known_solutions(ranks):
    done = run(ranks, Path(__file__).with_name("solver_on_ranks.py"))
    assert done.stdout.count("solved") == ranks, done.stderr


def test_stores_flows_maps_and_a_study_agree_on_one_rank_and_three(tmp_path):
    (tmp_path / "m.csv").write_text("y,value\n0,1\n1,2\n")
    path = write_case(
        tmp_path,
        mesh={"box": [[0.2, 0], [1, 1]], "cells": [6, 6], "grading": [1.2, 1], "symmetry": "cylindrical"},
        time={"end": 0.5, "step": 0.1, "start": "steady"},
        parameters={"k": lognormal(1, 0.2)},
        maps={"m": {"file": "m.csv"}},
        equation={"diffusivity": "k * m * (1 + u / 9)"},
        stores={"s": {"capacity": 1, "source": "2 + 3 * (t > 0)"}},
        boundary=[{"on": "left", "store": "s"}, {"on": ["right", "top"], "value": 0}],
        probes={
            "points": [
                {"store": "s"},
                {"through": "top"},
                {"over": "y < 0.5"},
                {"at": [0.5, 0.5], "measures": "k * diff(u, y)"},
            ]
        },
        readings=(0, [0.2, 0.4], [0.4, 0.5]),
        observations={"sensors": {"value": {"store": "s"}}, "noise": 0.02},
    )
    (tmp_path / "other").mkdir()
    other = write_case(
        tmp_path / "other",
        time=None,
        parameters={"k": lognormal(1, 0.2)},
        equation={"diffusivity": "k", "source": 1},
        boundary={"on": "left", "value": 0},
        readings=(1, 0, [0.5]),
        observations={"noise": 0.05},
    )
    found = []
    for ranks in (1, 3):
        assert dbfe(ranks, "simulate", path).returncode == 0
        found.append([probe["value"] for probe in summary(path)["probes"]])
    assert found[1] == pytest.approx(found[0], rel=1e-7)
    for ranks in (1, 2):
        done = run(ranks, "-m", "dbfe_fem", "calibrate", path, other, "-o", tmp_path / "out", "--seed", 0)
        assert done.returncode == 0, done.stderr
        found[ranks - 1] = summary(path)
    assert found[1]["log_evidence"]["value"] == pytest.approx(found[0]["log_evidence"]["value"], abs=0.1)
    for ours, theirs in zip(*(one["probes"] for one in found), strict=True):
        assert ours["mean"] == pytest.approx(theirs["mean"], abs=0.2 * theirs["std"])


def test_coupled_fields_agree_on_one_rank_and_two_and_load_on_one(tmp_path):
    import dbfe_fem

    path, found = (
        write_case(
            tmp_path,
            mesh={"box": [[0, 0], [1, 1]], "cells": [6, 6]},
            time={"end": 0.5, "step": 0.1},
            parameters={"k": lognormal(1, 0.2)},
            equations={
                "a": {"diffusivity": "k", "source": "-a * b * 1e9", "velocity": [30, 0]},
                "b": {"diffusivity": 0, "source": "1e-9 * a"},
            },
            boundary={"of": "a", "on": "left", "value": "y"},
            probes={"points": [[0.5, 0.7]]},
        ),
        [],
    )
    for ranks in (1, 2):
        done = dbfe(ranks, "propagate", path)
        assert done.returncode == 0, done.stderr
        found.append([probe[key] for probe in summary(path)["probes"] for key in ("mean", "std")])
    assert found[1] == pytest.approx(found[0], rel=0.01, abs=0)
    stored = dbfe_fem.load_expansion(tmp_path / "out")
    assert stored([[0.5, 0.7]], None, stored.xi({}), "b").item() == pytest.approx(
        found[0][2], abs=found[0][3]
    )


MANY_MODES_ON_RANKS = """
import sys
import dbfe_fem, dbfe_fem.fem
from dbfe_fem.fem import field_maps
from dbfe_fem.simulator import runner

if sys.argv[2] == "large":
    runner.LARGEST_ENSEMBLE = field_maps._LARGEST_TABLE = 0
result = dbfe_fem.calibrate(dbfe_fem.load(sys.argv[1]), seed=0)
result.save(sys.argv[3], report=False)
"""


def test_many_modes_agree_on_one_rank_and_two(tmp_path):
    path = write_case(
        tmp_path,
        mesh={"box": [[0], [1]], "cells": [100]},
        time=None,
        parameters={"q": lognormal(1, 0.2)},
        fields={"g": {"kernel": "matern32", "std": 0.5, "length": 0.2, "modes": 70}},
        equation={"diffusivity": "exp(g)", "source": "q"},
        boundary={"on": "left", "value": "0.1 * q"},
        readings=([0.3, 0.6, 0.9], 0, [0.3, 0.55, 0.7]),
        observations={"noise": 0.02},
    )
    found = []
    for ranks, size in ((1, "small"), (2, "large")):
        done = run(ranks, "-m", "mpi4py", "-c", MANY_MODES_ON_RANKS, path, size, tmp_path / "out")
        assert done.returncode == 0, done.stderr
        assert summary(path)["verdict"] == "verified"
        found.append(summary(path)["parameters"]["q"])
    for other in found[1:]:
        assert [other["mean"], other["std"]] == pytest.approx(
            [found[0]["mean"], found[0]["std"]], abs=0.15 * other["std"]
        )
