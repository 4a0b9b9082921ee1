"""Maps from tables and from mesh files, and blocks of rows."""

from itertools import product

import meshio
import numpy as np
import openpyxl
import pytest
from scipy.spatial import Delaunay
from small_cases import normal, rod

import dbfe_fem
from dbfe_fem import InputError

SQUARE = {"box": [[0, 0], [1, 1]], "cells": [4, 4], "degree": 2}
GRID = np.array(list(product([1, 0, 0.3], [0, 0.6, 1])))
SCATTERED = np.vstack([GRID, np.random.default_rng(0).random((20, 2))])
PLACES = np.array([[0, 0], [0.37, 0.81], [1, 0.5]])


def plane(points):
    return 1 + 2 * points[:, 0] - points[:, 1]


def at_start(case, entry, initial="m", **tables):
    tables = {"mesh": SQUARE, "equation": {"diffusivity": 1, "initial": initial}} | tables
    return dbfe_fem.simulate(
        case(maps={"m": entry}, probes={"points": PLACES, "times": [0]}, **tables)
    ).probe_values


def table(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), delimiter=",", header=header, comments="")
    return {"file": path.name}


@pytest.mark.parametrize("points", [GRID, SCATTERED], ids=["grid", "scattered"])
def test_a_table_is_interpolated_linearly(case, tmp_path, points):
    entry = table(tmp_path / "m.csv", "x,y,depth", 1000 * points, plane(points)) | {
        "value": "depth",
        "scale": 0.001,
    }
    assert at_start(case, entry) == pytest.approx(plane(PLACES))


def test_a_profile_holds_along_the_other_axes(case, tmp_path):
    assert at_start(case, table(tmp_path / "m.csv", "y,value", [1, 0], [5, 3])) == pytest.approx(
        3 + 2 * PLACES[:, 1]
    )


@pytest.mark.parametrize("name", ["m.vtu", "m.vtk", "m.xdmf", "m.msh"])
def test_the_point_and_cell_arrays_of_a_mesh_file(case, tmp_path, name):
    cells = Delaunay(GRID).simplices
    wind, zone = (
        np.column_stack([0 * GRID[:, 0], plane(GRID), GRID[:, 0]]),
        1.0 + 3 * (GRID[cells, 0].mean(axis=1) > 0.3),
    )
    mesh = meshio.Mesh(np.pad(GRID, ((0, 0), (0, 1))), [("triangle", cells)], {"wind": wind}, {"k": [zone]})
    mesh.write(tmp_path / name, "gmsh22" if name == "m.msh" else None)
    assert at_start(case, {"file": name, "value": "wind", "component": 2}) == pytest.approx(plane(PLACES))
    problem = case(
        mesh={"file": name},
        time=None,
        maps={"k": {"file": name, "value": "k"}},
        regions={"fast": "k > 2"},
        equation={"diffusivity": "k"},
        boundary={"on": ["x < 1e-9", "x > 0.999"], "value": "x"},
        probes={"points": [{"through": "x > 0.999"}]},
    )
    run = dbfe_fem.simulate(problem)
    assert run.probe_values == pytest.approx(1 / (0.3 + 0.7 / 4))
    assert run.summary["mesh"]["regions"]["fast"] == pytest.approx(0.7)
    with pytest.raises(InputError, match=r"Choose one with maps\.m\.component"):
        at_start(case, {"file": name, "value": "wind"})


def test_a_map_may_be_a_wind_and_may_stand_in_measures(case, tmp_path):
    tables = {
        "mesh": rod(20),
        "parameters": {"q": normal(0, 1)},
        "boundary": {"on": "left", "value": 0},
        "readings": ([0.2, 0.9], 1, [0.3, 2]),
    }
    means = []
    for text, maps in (("(1 + x)", {}), ("m", {"m": table(tmp_path / "m.csv", "x,value", [0, 1], [1, 2])})):
        equation = {"diffusivity": 0.001, "velocity": [text], "source": "q"}
        problem = case(
            **tables, maps=maps, equation=equation, observations={"noise": 0.01, "measures": f"{text} * u"}
        )
        means.append(dbfe_fem.calibrate(problem, seed=1).draws["q"].mean())
    assert means[1] == pytest.approx(means[0], rel=1e-3)


def test_a_point_outside_a_map_is_refused_only_where_the_map_is_used(case, tmp_path):
    entry = table(tmp_path / "m.csv", "x,value", [0, 0.5], [1, 2])
    with pytest.raises(InputError, match=r"maps.m is needed at x = .* outside it"):
        at_start(case, entry)
    found = at_start(case, entry, {"near": "m"}, regions={"near": "x < 0.5"})
    assert found[[0, 2]] == pytest.approx([1, 0])


@pytest.mark.parametrize(
    ("words", "header", "columns"),
    [
        ("two values at x = 0", "x,value", ([0, 0, 1], [1, 2, 3])),
        ("no column x, y or z", "r,value", ([0, 1], [1, 2])),
        ("span no", "x,y,value", ([0, 1], [0, 1], [1, 2])),
        ("varies along z", "z,value", ([0, 1], [1, 2])),
    ],
)
def test_a_bad_map_is_refused(case, tmp_path, words, header, columns):
    with pytest.raises(InputError, match=words):
        at_start(case, table(tmp_path / "m.csv", header, *columns))


LINES = [
    "Run 7",
    "1 2 3 4",
    "t,a",
    "0.1,1",
    "0.2,2",
    "",
    "t,b,a",
    "0.3,9,3",
    "0.4,9,4",
    "0.5,9,5",
    "total,27,12",
    "9 9",
]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"rows": [4, 5], "time": 1, "sensors": {"2": [0]}}, [1, 2]),
        ({"rows": [3, 5], "sensors": {"a": [0]}}, [1, 2]),
        ({"rows": [9, 10], "sensors": {"a": [0]}}, [4, 5]),
    ],
)
def test_rows_pick_a_block_with_the_nearest_header(case, tmp_path, suffix, keys, expected):
    book = openpyxl.Workbook()
    for line in LINES:
        book.active.append(line.split(","))
    book.save(tmp_path / "log.xlsx")
    (tmp_path / "log.csv").write_text("\n".join(LINES))
    (readings,) = case(
        equation={"diffusivity": 1}, observations={"file": f"log.{suffix}", "noise": 1} | keys
    ).readings
    assert readings.values.tolist() == expected and readings.rows[-1] == keys["rows"][1]
