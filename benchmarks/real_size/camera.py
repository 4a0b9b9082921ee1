"""A thermal camera films a laminate, once a second, while a laser spot heats it and after. SI units."""

from collections.abc import Mapping
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from benchmarks.cases import lognormal
from benchmarks.real_size.case import Case, with_readings
from benchmarks.real_size.elements import Simplices
from benchmarks.real_size.meshing import rectangle
from benchmarks.real_size.stepping import DIAGONAL, direct_solver, march

_TRUTH = {"kx": 34.0, "ky": 15.0, "power": 9e6, "loss": 31_000.0, "x0": 0.054, "y0": 0.0355}
_SIDES = np.array([0.105, 0.075])
_ASPECT = np.array([7, 5])
_CAPACITY = 1.8e6
_SPOT_RADIUS = 0.011
_HEATED_SECONDS = 6
_STEPS_A_FRAME = 4


class PlainCamera:
    """Even steps, and one factorisation for the whole run."""

    times = np.arange(1.0, 21)

    def __init__(self, mesh: Simplices, pixels: NDArray) -> None:
        at_points, weights = mesh.quadrature()
        self.points = pixels
        self._mass = mesh.mass()
        self._along_x = mesh.stiffness_along(0)
        self._along_y = mesh.stiffness_along(1)
        self._places = at_points @ mesh.nodes
        self._integral = (at_points.T * weights).tocsr()
        self._sensors = mesh.interpolation(pixels)

    def __call__(self, values: Mapping[str, float], refinement: int = 1) -> NDArray:
        count = _STEPS_A_FRAME * refinement
        storage = _CAPACITY * count / DIAGONAL * self._mass
        conduction = values["kx"] * self._along_x + values["ky"] * self._along_y
        solve = direct_solver(storage + conduction + values["loss"] * self._mass)
        squares = np.square(self._places - [values["x0"], values["y0"]]).sum(axis=1)
        laser = values["power"] * (self._integral @ np.exp(-squares / _SPOT_RADIUS**2))

        def stage(start: NDArray, _guess: NDArray, length: float, time: float) -> NDArray:
            # Judged within the stage, since one ends just as the laser goes off.
            is_on = time - length / 2 < _HEATED_SECONDS
            return solve(storage @ start + laser if is_on else storage @ start)

        states = march(stage, np.zeros(len(laser)), np.full(len(self.times) * count, 1 / count))
        return np.array([self._sensors @ u for u in islice(states, count - 1, None, count)])


def camera(folder: Path, cells: int = 15, pixels: int = 12) -> Case:
    """Writes the case. The plate is 7 by 5 squares, each with so many `cells` and `pixels` along a side.

    The defaults give 8,056 nodes and 100,800 readings.
    """
    lines = [np.linspace(0, side, n + 1) for side, n in zip(_SIDES, cells * _ASPECT, strict=True)]
    mesh = rectangle(*lines, folder / "mesh.vtu")
    counts = pixels * _ASPECT
    centres = (np.indices(counts).reshape(2, -1).T + 0.5) * _SIDES / counts
    spot = f"exp(-((x - x0)^2 + (y - y0)^2) / {_SPOT_RADIUS}^2)"
    tables = {
        "mesh": {"file": "mesh.vtu"},
        "time": {"end": PlainCamera.times[-1]},
        "parameters": {
            "kx": lognormal(25, 0.5),
            "ky": lognormal(25, 0.5),
            "power": lognormal(8e6, 0.4),
            "loss": lognormal(22_000, 0.7),
            "x0": {"prior": "normal", "mean": 0.0525, "std": 0.003},
            "y0": {"prior": "normal", "mean": 0.0375, "std": 0.003},
        },
        "equation": {
            "capacity": _CAPACITY,
            "diffusivity": ["kx", "ky"],
            "source": f"power * {spot} * (t < {_HEATED_SECONDS}) - loss * u",
        },
    }
    return with_readings(folder, tables, PlainCamera(mesh, centres), _TRUTH, 0.1)
