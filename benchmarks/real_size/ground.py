"""The ground beside a heated cellar, partly paved, logged hourly under an invented year of weather.

The units are metres, days and degrees Celsius. x is the distance from the cellar's wall, and y the depth.
"""

from collections.abc import Mapping
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from benchmarks.cases import lognormal
from benchmarks.real_size.case import Case, with_readings
from benchmarks.real_size.elements import Simplices
from benchmarks.real_size.meshing import rectangle
from benchmarks.real_size.stepping import DIAGONAL, banded_solver, march

_TRUTH = {"k_soil": 1.75, "k_paving": 1.1, "c_soil": 2.5e6, "h": 15.0}
_DAY = 86_400
_PAVING_WIDTH = 2.5
_PAVING_DEPTH = 0.25
_PAVING_CAPACITY = 1.9e6
_CELLAR = 17.0
_WALL_TRANSFER = 0.8
_INITIAL = 9.0


class PlainGround:
    """One step an hour, as the weather is logged, and one factorisation for the whole run."""

    points = np.array([[0.3, 1.0], [1.5, 0.12], [1.5, 0.5], [3.8, 0.1], [3.8, 0.4], [3.8, 1.6]])

    def __init__(self, mesh: Simplices, hours: NDArray, air: NDArray) -> None:
        outline = mesh.boundary()
        self.times = hours[1:]
        self._hours = hours
        self._air = air
        self._mesh = mesh
        self._is_paving = (mesh.centres < [_PAVING_WIDTH, _PAVING_DEPTH]).all(axis=1)
        self._wall = outline.part(outline.centres[:, 0] < 1e-9)
        self._surface = outline.part(outline.centres[:, 1] < 1e-9)
        self._sensors = mesh.interpolation(self.points)

    def __call__(self, values: Mapping[str, float], refinement: int = 1) -> NDArray:
        step = 1 / (24 * refinement)
        capacity = np.where(self._is_paving, _PAVING_CAPACITY, values["c_soil"]) / _DAY
        storage = self._mesh.mass(capacity / (DIAGONAL * step))
        conduction = self._mesh.stiffness(np.where(self._is_paving, values["k_paving"], values["k_soil"]))
        exchange = self._surface.mass(values["h"]) + self._wall.mass(_WALL_TRANSFER)
        solve = banded_solver(storage + conduction + exchange)
        from_cellar = _WALL_TRANSFER * _CELLAR * self._wall.load()
        from_air = values["h"] * self._surface.load()

        def stage(start: NDArray, _guess: NDArray, _length: float, time: float) -> NDArray:
            return solve(storage @ start + from_cellar + np.interp(time, self._hours, self._air) * from_air)

        initial = np.full(len(from_air), _INITIAL)
        states = march(stage, initial, np.full(len(self.times) * refinement, step))
        return np.array([self._sensors @ u for u in islice(states, refinement - 1, None, refinement)])


def _weather(days: NDArray) -> NDArray:
    """The air's temperature: the seasons, a daily cycle, and spells that last two or three days."""
    spells = lfilter([0.55], [1, -0.982], np.random.default_rng(1).standard_normal(len(days)))
    seasons = -8.5 * np.cos(2 * np.pi * (days - 20) / 365)
    daily = -3.5 * np.cos(2 * np.pi * (days - 0.15))
    return (9.5 + seasons + daily + spells).round(2)


def ground(folder: Path, days: int = 365, cells: int = 50) -> Case:
    """Writes the case with an even number of `cells` along each axis. The default gives 2,601 nodes."""
    layers = cells // 5
    in_paving = np.linspace(0, _PAVING_DEPTH, layers, endpoint=False)
    depths = np.append(in_paving, np.geomspace(_PAVING_DEPTH, 5, cells - layers + 1))
    mesh = rectangle(np.linspace(0, 2 * _PAVING_WIDTH, cells + 1), depths, folder / "mesh.vtu")
    hours = np.arange(24 * days + 1) / 24
    air = _weather(hours)
    rows = np.column_stack([hours, air])
    np.savetxt(folder / "air.csv", rows, fmt="%.12g", delimiter=",", header="t,value", comments="")
    paving = f"x < {_PAVING_WIDTH} and y < {_PAVING_DEPTH}"
    tables = {
        "mesh": {"file": "mesh.vtu"},
        "regions": {"paving": paving, "soil": f"not ({paving})"},
        "time": {"end": days},
        "series": {"air": {"file": "air.csv"}},
        "parameters": {
            "k_soil": lognormal(1.5, 0.4),
            "k_paving": lognormal(1.3, 0.3),
            "c_soil": lognormal(2.3e6, 0.2),
            "h": lognormal(11, 0.5),
        },
        "equation": {
            "capacity": {"paving": _PAVING_CAPACITY / _DAY, "soil": f"c_soil / {_DAY}"},
            "diffusivity": {"paving": "k_paving", "soil": "k_soil"},
            "initial": _INITIAL,
        },
        "boundary": [
            {"on": "y < 1e-9", "transfer": "h", "ambient": "air"},
            {"on": "x < 1e-9", "transfer": _WALL_TRANSFER, "ambient": _CELLAR},
        ],
    }
    return with_readings(folder, tables, PlainGround(mesh, hours, air), _TRUTH, 0.2)
