"""Laboratory and field tests of the size that most users have. All readings are synthetic, and all noise
levels unknown.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.cases import DEMOS, Tables, between, lognormal, observed


def _line(length: float, cells: int, degree: int = 2, start: float = 0) -> Tables:
    return {"box": [[start], [length]], "cells": [cells], "degree": degree}


def _test(
    folder: Path, tables: Tables, points: list[float], times: np.ndarray, truth: Tables, noise: float
) -> Path:
    sensors = {"points": [[point] for point in points], "times": times.tolist()}
    tables = tables | {"time": {"end": sensors["times"][-1]}}
    return observed(folder, tables, sensors, truth, noise, is_noise_known=False)


def column(folder: Path) -> Path:
    tables = {
        "mesh": _line(0.5, 160),
        "parameters": {"speed": lognormal(0.05, 0.5), "spread": lognormal(2e-4, 1)},
        "equation": {"diffusivity": "spread", "velocity": ["speed"]},
        "boundary": [{"on": "left", "value": "t < 2"}],
    }
    return _test(folder, tables, [0.2], np.linspace(0.25, 10, 40), {"speed": 0.041, "spread": 7e-5}, 0.01)


def heater(folder: Path) -> Path:
    """The power was logged every 30 s for a day, and wavers by 2%."""
    folder.mkdir(parents=True, exist_ok=True)
    times = np.arange(0, 86_401, 30.0)
    power = 45 * (1 + 0.02 * np.random.default_rng(0).standard_normal(len(times))) * (times > 0)
    np.savetxt(
        folder / "power.csv", np.column_stack([times, power]), delimiter=",", header="t,value", comments=""
    )
    tables = {
        "mesh": _line(2, 90, start=0.07),
        "parameters": {"k": between(0.8, 6), "c": lognormal(2.2e6, 0.2)},
        "series": {"power": {"file": "power.csv"}},
        "equation": {"capacity": "c * x", "diffusivity": "k * x", "initial": 11},
        "boundary": [{"on": "left", "flux": "power / (2*pi)"}],
    }
    return _test(folder, tables, [0.07], times[240::6], {"k": 2.1, "c": 2.4e6}, 0.05)


def decades(folder: Path) -> Path:
    tables = {
        "mesh": _line(0.1, 60, 1),
        "parameters": {"D": between(1e-12, 1e-6, "loguniform"), "decay": between(1e-9, 1e-4, "loguniform")},
        "equation": {"diffusivity": "D", "source": "-decay * u"},
        "boundary": [{"on": "left", "value": 1}],
    }
    return _test(folder, tables, [0.01, 0.03], np.linspace(5e4, 1e6, 20), {"D": 8e-10, "decay": 2e-6}, 0.01)


def switch(folder: Path) -> Path:
    tables = {
        "mesh": _line(1, 100, 1),
        "parameters": {"k": lognormal(0.1, 0.5), "onset": between(0.1, 0.7), "q": lognormal(2, 0.4)},
        "equation": {"diffusivity": "k"},
        "boundary": [{"on": "left", "flux": "q * (t > onset)"}],
    }
    return _test(
        folder, tables, [0.05, 0.2], np.linspace(0.04, 1, 25), {"k": 0.12, "onset": 0.33, "q": 1.7}, 0.03
    )


def scratch(folder: Path) -> Path:
    gap = "(tanh((x - 650) / 40) - tanh((x - 1250) / 40)) / 2"
    tables = {
        "mesh": _line(1900, 74),
        "parameters": {
            "D": between(100, 1e4, "loguniform"),
            "r": between(0.005, 0.15),
            "K": between(1e-3, 4e-3),
        },
        "equation": {
            "diffusivity": "D*u/K",
            "source": "r*u*(1 - u/K)",
            "initial": f"2e-5 + 0.0011 * (1 - {gap})",
        },
    }
    truth = {"D": 2500, "r": 0.05, "K": 0.0018}
    return _test(folder, tables, list(range(25, 1900, 50)), np.linspace(12, 48, 4), truth, 1e-4)


def radiator(folder: Path) -> Path:
    tables = {
        "mesh": _line(0.05, 60),
        "parameters": {"k": lognormal(15, 0.5), "slope": between(0, 0.002), "emissivity": between(0.2, 1)},
        "equation": {"capacity": 3.8e6, "diffusivity": "k * (1 + slope * (u - 300))", "initial": 1100},
        "boundary": [{"on": "right", "flux": "-emissivity * 5.67e-8 * (u^4 - 300^4)"}],
    }
    truth = {"k": 18, "slope": 0.0007, "emissivity": 0.7}
    return _test(folder, tables, [0, 0.045], np.linspace(30, 900, 30), truth, 0.5)


def wetting(folder: Path) -> Path:
    tables = {
        "mesh": _line(1, 150, 1),
        "parameters": {"D": lognormal(0.01, 0.8), "a": between(1, 5)},
        "equation": {"diffusivity": "D * exp(a*u)"},
        "boundary": [{"on": "left", "value": 1}],
    }
    return _test(folder, tables, [0.1, 0.25, 0.4], np.linspace(0.05, 1, 20), {"D": 0.006, "a": 3.5}, 0.02)


SMALL: dict[str, Callable[[Path], Path]] = {
    "the pumping demo": lambda _: DEMOS / "pumping" / "case.toml",
    "a tracer pulse in a column": column,
    "a heater with 2,881 logged rows": heater,
    "priors over five and six decades": decades,
    "a flux with an unknown onset": switch,
    "Fisher-KPP with diffusivity `D*u/K`": scratch,
    "a slab that radiates": radiator,
    "a wetting front, `D*exp(a*u)`": wetting,
}
