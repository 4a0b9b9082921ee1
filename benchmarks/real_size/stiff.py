"""Small cases that are hard for their stiffness or their nonlinearity, and not for their size.

Their synthetic readings come from dbfe_fem itself, on short fixed steps. The cases leave the steps open.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

import dbfe_fem
from benchmarks.cases import Tables, between, lognormal, write

_READINGS = 40
_STEPS_A_READING = 10


def _with_outflow(
    folder: Path, tables: Tables, side: str, truth: Tables, noise: float, steps_a_reading: int
) -> Path:
    """Writes the case, with readings at even times of the flow of `c` out through one `side`."""
    times = np.linspace(0, tables["time"]["end"], _READINGS + 1)[1:]
    probing = {
        "time": tables["time"] | {"step": times[0] / steps_a_reading},
        "probes": {"points": [{"through": side}], "times": times.tolist()},
    }
    run = dbfe_fem.simulate(dbfe_fem.load(write(folder, tables | probing)), truth, noise=noise, seed=0)
    # A probe reports the inflow of every field, and `c` is the first.
    inflow = run.readings.reshape(len(times), -1)[:, 0]
    rows = np.column_stack([times, -inflow])
    np.savetxt(folder / "readings.csv", rows, delimiter=",", header="t,outflow", comments="")
    sensors = {"outflow": {"through": side}}
    observations = {"file": "readings.csv", "sensors": sensors, "measures": "-c", "noise": noise}
    return write(folder, tables | {"observations": observations})


def desorption(folder: Path, steps_a_reading: int = _STEPS_A_READING) -> Path:
    """A foil, heated at 5 K/s, gives up the hydrogen that two kinds of trap hold. SI units and eV."""
    tables = {
        "mesh": {"box": [[0], [2.5e-5]], "cells": [40], "grading": [1.09], "degree": 2},
        "time": {"end": 80},
        "constants": {
            "thermal": "8.617e-5 * (295 + 5 * t)",
            "D": "2.9e-7 * exp(-0.39 / thermal)",
            "capture": "D / 4.5e9 * c",
            "implanted": "1 / (1 + (x / 2.5e-6)^4)",
            "into_weak": "capture * (n_weak - weak) - 1e13 * exp(-E_weak / thermal) * weak",
            "into_deep": "capture * (n_deep - deep) - 1e13 * exp(-E_deep / thermal) * deep",
        },
        "parameters": {
            "E_weak": between(0.8, 1.0),
            "E_deep": between(1.05, 1.3),
            "n_weak": lognormal(5e25, 0.6),
            "n_deep": lognormal(2.5e25, 0.6),
        },
        "equations": {
            "c": {"diffusivity": "D", "source": "-into_weak - into_deep"},
            "weak": {"diffusivity": 0, "source": "into_weak", "initial": "0.6 * n_weak * implanted"},
            "deep": {"diffusivity": 0, "source": "into_deep", "initial": "0.95 * n_deep * implanted"},
        },
        "boundary": [{"of": "c", "on": "left", "value": 0}],
    }
    truth = {"E_weak": 0.88, "E_deep": 1.16, "n_weak": 6.5e25, "n_deep": 2e25}
    return _with_outflow(folder, tables, "left", truth, 8e16, steps_a_reading)


def permeation(folder: Path, steps_a_reading: int = _STEPS_A_READING) -> Path:
    """Two pulses of ions drive hydrogen through a membrane, on whose faces it recombines. SI units."""
    tables = {
        "mesh": {"box": [[0], [4e-4]], "cells": [50], "grading": [1.24], "degree": 2},
        "time": {"end": 4000},
        "constants": {
            "ions": "6e19 * (t < 1200 or 2000 < t < 3200)",
            "stopping": "exp(-((x - 1.5e-8) / 5e-9)^2) / (5e-9 * sqrt(pi))",
        },
        "parameters": {
            "D": lognormal(2e-10, 1),
            "K_front": lognormal(1e-27, 1),
            "K_back": lognormal(5e-30, 1.5),
            "cleaning": lognormal(5e-4, 1),
        },
        "equations": {"c": {"diffusivity": "D", "source": "ions * stopping"}},
        "boundary": [
            {"of": "c", "on": "left", "flux": "-K_front * (1 - 0.99 * exp(-cleaning * t)) * c^2"},
            {"of": "c", "on": "right", "flux": "-K_back * c^2"},
        ],
    }
    truth = {"D": 2.8e-10, "K_front": 1.6e-27, "K_back": 2e-30, "cleaning": 7e-4}
    return _with_outflow(folder, tables, "right", truth, 2e15, steps_a_reading)


def reserve(folder: Path) -> Path:
    """A logistic population is steady between two lethal edges, and far larger than the prior expects.

    An empty reserve is a steady state too, and Newton's method finds that one from too low a guess.
    """
    tables = {
        "mesh": {"box": [[0], [12]], "cells": [32], "degree": 2},
        "equation": {"diffusivity": "D", "source": "growth * u * (1 - u / K)", "initial": "guess"},
        "boundary": [{"on": ["left", "right"], "value": 0}],
    }
    transect = np.arange(1.0, 12)
    probing = {
        "constants": {"K": 150, "growth": 0.9, "D": 1.8, "guess": "K"},
        "probes": {"points": transect[:, None].tolist()},
    }
    run = dbfe_fem.simulate(dbfe_fem.load(write(folder, tables | probing)), noise=6, seed=0)
    rows = np.column_stack([transect, run.readings])
    np.savetxt(folder / "readings.csv", rows, delimiter=",", header="x,value", comments="")
    calibrating = {
        "constants": {"guess": 60},
        "parameters": {
            "K": lognormal(60, 0.7),
            "growth": lognormal(0.8, 0.3),
            "D": lognormal(2.5, 0.5),
            "sigma": between(0.6, 60, "loguniform"),
        },
        "observations": {"file": "readings.csv", "noise": "sigma"},
    }
    return write(folder, tables | calibrating)


STIFF: dict[str, Callable[[Path], Path]] = {
    "thermal desorption from two traps": desorption,
    "permeation with recombining faces": permeation,
    "a steady logistic reserve": reserve,
}
