"""The benchmarks' case files. All readings are synthetic."""

import json
import tomllib
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import dbfe_fem

HERE = Path(__file__).parent
DEMOS = HERE.parent / "demos"
PAPER = DEMOS / "paper"

type Tables = dict[str, Any]


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    return "[" + ", ".join(map(_toml, value)) + "]" if isinstance(value, list) else json.dumps(value)


def write(folder: Path, tables: Tables) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "case.toml").write_text("".join(f"{key} = {_toml(value)}\n" for key, value in tables.items()))
    return folder / "case.toml"


def lognormal(median: float, sigma: float) -> Tables:
    return {"prior": "lognormal", "median": median, "sigma": sigma}


def between(low: float, high: float, prior: str = "uniform") -> Tables:
    return {"prior": prior, "low": low, "high": high}


def paper(folder: Path, cells: int = 50) -> Path:
    tables = tomllib.loads((PAPER / "case.toml").read_text())
    tables["mesh"]["cells"], tables["observations"]["file"] = [cells, cells], str(PAPER / "readings.csv")
    return write(folder, tables)


def pumping(folder: Path) -> Path:
    """The demo, with its noise known."""
    demo = DEMOS / "pumping"
    tables = tomllib.loads((demo / "case.toml").read_text())
    del tables["parameters"]["sigma"]
    for table in tables["observations"]:
        table["file"] = str(demo / table["file"])
    return write(
        folder, tables | {"observations": [table | {"noise": 0.02} for table in tables["observations"]]}
    )


def plume(folder: Path) -> Path:
    """A release of unknown place and half-life, carried through a field of 22 modes."""
    tables = {
        "mesh": {"box": [[0, 0], [3, 2]], "cells": [28, 18], "degree": 2},
        "time": {"end": 1.2, "step": 0.04},
        "parameters": {"x0": between(0.4, 1.1), "y0": between(0.6, 1.3), "life": lognormal(3, 0.5)},
        "fields": {"g": {"kernel": "matern52", "std": 0.4, "length": [0.9, 0.55], "modes": 22}},
        "equation": {
            "diffusivity": "0.15 * exp(g)",
            "velocity": [0.6, -0.1],
            "source": "10 * exp(-((x-x0)^2 + (y-y0)^2) / 0.1) * (t < 0.4) - u / life",
        },
        "boundary": [{"on": "left", "value": 0}],
        "probes": {"points": [[1.5, 0.9], [2.2, 0.7]]},
    }
    return write(folder, tables)


def _paper() -> Tables:
    tables = tomllib.loads((PAPER / "case.toml").read_text())
    return {key: value for key, value in tables.items() if key not in ("observations", "discrepancy")}


def paper_prior(folder: Path, cells: int = 100, modes: int = 6, **solver: float) -> Path:
    """The paper's forward problem, on its own linear elements."""
    tables = _paper() | {"solver": solver}
    tables["mesh"] |= {"cells": [cells, cells], "degree": 1}
    tables["fields"]["g"]["modes"] = modes
    return write(folder, tables)


def sharp(folder: Path, cells: int = 50) -> Path:
    """The paper's problem with no discrepancy: the posterior is 200 times narrower than the prior."""
    tables = _paper() | {"observations": {"file": str(HERE / "sharp_readings.csv"), "noise": 0.031}}
    tables["mesh"]["cells"] = [cells, cells]
    return write(folder, tables)


def observed(
    folder: Path, tables: Tables, sensors: Tables, truth: Tables, noise: float, *, is_noise_known: bool = True
) -> Path:
    run = dbfe_fem.simulate(
        dbfe_fem.load(write(folder, tables | {"probes": sensors})), truth, noise=noise, seed=0
    )
    places = [[*point, t] for t in sensors.get("times", [0]) for point in sensors["points"]]
    header = ",".join([*"xyz"[: len(places[0]) - 1], "t", "value"])
    np.savetxt(
        folder / "readings.csv",
        np.column_stack([places, run.readings]),
        delimiter=",",
        header=header,
        comments="",
    )
    measures = {key: text for key, text in sensors.items() if key == "measures"}
    if not is_noise_known:
        tables = tables | {
            "parameters": tables["parameters"] | {"sigma": between(noise / 20, 30 * noise, "loguniform")}
        }
    return write(
        folder,
        tables
        | {
            "observations": {"file": "readings.csv", "noise": noise if is_noise_known else "sigma"} | measures
        },
    )


def many_modes(folder: Path) -> Path:
    """A square with a lognormal diffusivity of 100 modes, heated from one side."""
    tables = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": [48, 48]},
        "time": {"end": 0.4, "step": 0.05},
        "fields": {"g": {"kernel": "matern32", "std": 0.3, "length": 0.25, "modes": 100}},
        "equation": {"diffusivity": "exp(g)"},
        "boundary": [{"on": "left", "value": "1 - exp(-t/0.1)"}],
        "probes": {"points": [[0.5, 0.5]]},
    }
    sensors = {
        "points": [list(p) for p in product([0.2, 0.4, 0.6, 0.8], repeat=2)],
        "times": [0.1, 0.2, 0.3, 0.4],
    }
    return observed(folder, tables, sensors, {"g": np.random.default_rng(1).standard_normal(100)}, 0.01)


def block(folder: Path, cells: int = 79) -> Path:
    """A cube, heated through one face and cooled through the opposite one: 512,000 nodes."""
    tables = {
        "mesh": {"box": [[0, 0, 0], [1, 1, 1]], "cells": [cells] * 3},
        "time": {"end": 0.6, "step": 0.1},
        "parameters": {
            "k": {"prior": "lognormal", "median": 1, "sigma": 0.3},
            "h": {"prior": "uniform", "low": 1, "high": 5},
            "q": {"prior": "normal", "mean": 10, "std": 2},
        },
        "equation": {"diffusivity": "k"},
        "boundary": [
            {"on": "left", "flux": "q * exp(-4 * (y*y + z*z)) * (1 - exp(-t/0.2))"},
            {"on": "right", "transfer": "h", "ambient": 0},
        ],
        "probes": {"points": [[0.5, 0.5, 0.5]]},
    }
    points = [[x, s, s] for x in (0.1, 0.5, 0.9) for s in (0.1, 0.7)]
    return observed(
        folder, tables, {"points": points, "times": [0.3, 0.6]}, {"k": 1.2, "h": 2.5, "q": 11}, 0.01
    )
