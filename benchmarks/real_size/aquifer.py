"""An unconfined aquifer, at rest until a well pumps for 28 days. The units are metres and days."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from benchmarks.cases import between, lognormal
from benchmarks.real_size.case import Case, with_readings
from benchmarks.real_size.elements import Simplices
from benchmarks.real_size.meshing import by_gmsh
from benchmarks.real_size.stepping import direct_solver, march

_TRUTH = {"k_sand": 13.0, "k_gravel": 55.0, "specific_yield": 0.14, "recharge": 9e-4, "leakance": 1.6}
_RIVER = 18.0
_RESERVOIR = 21.0
_WELL = [520, 300]
_DISCHARGE = 1600.0
_DAYS = 28
"""The well pumps for this long, and the recovery is watched for as long again."""
_STEPS = {0.25: 4, 1: 6, 3: 7}
"""After each switch of the pump, these are the lengths of the steps, with the count of each."""
_SETTLED = 3e-4
"""A stage has converged when an iteration moves no node by this many metres."""


class PlainAquifer:
    """Picard iterations on the Boussinesq equation, with one factorisation for each length of step."""

    points = np.array([[545.0, 335], [470, 220], [330, 340], [50, 500], [820, 250], [690, 560]])
    times = np.arange(1.0, 2 * _DAYS + 1)

    def __init__(self, mesh: Simplices, is_gravel: NDArray) -> None:
        outline = mesh.boundary()
        self._mesh = mesh
        self._is_gravel = is_gravel
        self._mass = mesh.mass()
        self._areas = mesh.load()
        self._river = outline.part(outline.centres[:, 0] < 1e-6).mass()
        self._free = np.flatnonzero(mesh.nodes[:, 0] < mesh.nodes[:, 0].max() - 1e-6)
        self._well = mesh.interpolation([_WELL]).toarray().ravel()
        self._sensors = mesh.interpolation(self.points)

    def __call__(self, values: Mapping[str, float], refinement: int = 1) -> NDArray:
        conductivity = np.where(self._is_gravel, values["k_gravel"], values["k_sand"])
        storage = values["specific_yield"] * self._mass
        bed = values["leakance"] * self._river
        rain = values["recharge"] * self._areas
        free = self._free
        solvers = {}

        def stage(inflow: NDArray, start: NDArray, guess: NDArray, length: float, _time: float) -> NDArray:
            u = guess.copy()
            for _ in range(100):
                flow = self._mesh.stiffness(conductivity * (self._mesh.averaging @ u))
                residual = storage @ (u - start) / length + flow @ u + bed @ (u - _RIVER) - inflow
                if length not in solvers:
                    solvers[length] = direct_solver((storage / length + flow + bed)[free][:, free])
                update = solvers[length](residual[free])
                u[free] -= update
                if np.abs(update).max() < _SETTLED / refinement**2:
                    return u
            raise ArithmeticError("a stage of the aquifer did not converge")

        level = np.full(len(rain), _RESERVOIR)
        # An endless implicit step ends in the steady state.
        head = stage(rain, level, level, np.inf, 0)
        steps = np.concatenate([np.full(n * refinement, step / refinement) for step, n in _STEPS.items()])
        periods = []
        for inflow in (rain - _DISCHARGE * self._well, rain):
            heads = list(march(partial(stage, inflow), head, steps))
            history = CubicSpline(np.log(np.cumsum(steps)), [self._sensors @ u for u in heads])
            periods.append(history(np.log(self.times[:_DAYS])))
            head = heads[-1]
        return np.concatenate(periods)


def aquifer(folder: Path, size: float = 8.5) -> Case:
    """Writes the case on edges of length `size`. The default gives about 14,000 nodes."""
    mesh, regions = by_gmsh("valley.py", size, folder / "mesh.msh")
    tables = {
        "mesh": {"file": "mesh.msh"},
        "time": {"end": 2 * _DAYS, "start": "steady"},
        "parameters": {
            "k_sand": lognormal(9, 0.7),
            "k_gravel": lognormal(70, 0.5),
            "specific_yield": between(0.04, 0.3),
            "recharge": lognormal(7e-4, 0.5),
            "leakance": lognormal(1, 1),
        },
        "equation": {
            "capacity": "specific_yield",
            "diffusivity": {"sand": "k_sand * u", "gravel": "k_gravel * u"},
            "source": "recharge",
            "initial": _RESERVOIR,
        },
        "boundary": [
            {"on": "river", "transfer": "leakance", "ambient": _RIVER},
            {"on": "reservoir", "value": _RESERVOIR},
        ],
        "point_source": [{"at": _WELL, "rate": f"-{_DISCHARGE} * (0 < t < {_DAYS})"}],
    }
    return with_readings(folder, tables, PlainAquifer(mesh, regions == "gravel"), _TRUTH, 0.01)
