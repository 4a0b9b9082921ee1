"""The quenched steel housing of demos/quench, on a finer mesh and with less noise."""

import tomllib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import cg

from benchmarks.cases import DEMOS
from benchmarks.real_size.case import READINGS_REFINEMENT, Case, with_readings
from benchmarks.real_size.elements import Simplices
from benchmarks.real_size.meshing import by_gmsh
from benchmarks.real_size.stepping import march

SIZE = 0.0022
"""Edges of this length give about 12,000 nodes."""
TENFOLD_SIZE = 0.00094
"""Edges of this length give about ten times as many."""

_TRUTH = {"k0": 48.0, "softening": 4.5e-4, "h": 1000.0, "emissivity": 0.75}
_CAPACITY = 4.4e6
_FURNACE = 1150.0
_ROOM = 295.0
_STEFAN_BOLTZMANN = 5.67e-8
_STEPS = 44
_GRADING = 1.5
"""The steps end at evenly spaced numbers raised to this power, so the first are the shortest."""
_SETTLED = 0.03
"""A stage has converged when an iteration moves no node by this many kelvin."""


class PlainQuench:
    """Modified Newton iterations, solved by Jacobi and CG: in 3D, that is far cheaper than factorising."""

    points = np.array([[0.08, 0.01, 0.004], [0.032, 0.046, 0.018], [0.016, 0.03, 0.036], [0.08, 0.03, 0.026]])
    times = np.arange(10, 301, 5.0)

    def __init__(self, mesh: Simplices) -> None:
        surface = mesh.boundary()
        is_sprayed = surface.centres[:, 2] < 1e-9
        self._mesh = mesh
        self._capacity = mesh.mass(_CAPACITY)
        self._sprayed = surface.part(is_sprayed).mass()
        self._at_open, weights = surface.part(~is_sprayed).quadrature()
        self._over_open = (self._at_open.T * weights).tocsr()
        self._sensors = mesh.interpolation(self.points)

    def __call__(self, values: Mapping[str, float], refinement: int = 1) -> NDArray:
        spray = values["h"] * self._sprayed
        radiating = values["emissivity"] * _STEFAN_BOLTZMANN * self._over_open

        def stage(start: NDArray, u: NDArray, length: float, _time: float) -> NDArray:
            jacobian = None
            for _ in range(30):
                excess = u - _ROOM
                conductivity = values["k0"] * (1 - values["softening"] * (self._mesh.averaging @ excess))
                conduction = self._mesh.stiffness(conductivity)
                skin = self._at_open @ u
                cubed = skin * skin * skin
                residual = self._capacity @ (u - start) / length + conduction @ u + spray @ excess
                residual += radiating @ (cubed * skin - _ROOM**4)
                if jacobian is None:
                    lumped_radiation = sparse.diags_array(4 * (radiating @ cubed))
                    jacobian = self._capacity / length + conduction + (spray + lumped_radiation)
                    jacobi = sparse.diags_array(1 / jacobian.diagonal())
                update, _ = cg(jacobian, residual, rtol=0.01, M=jacobi)
                u = u - update
                if np.abs(update).max() < _SETTLED / refinement**2:
                    return u
            raise ArithmeticError("a stage of the quench did not converge")

        ends = self.times[-1] * np.linspace(0, 1, _STEPS * refinement + 1) ** _GRADING
        initial = np.full(len(self._mesh.nodes), _FURNACE)
        history = [self._sensors @ u for u in march(stage, initial, np.diff(ends))]
        return CubicSpline(np.sqrt(ends[1:]), history)(np.sqrt(self.times))


def quench(folder: Path, size: float = SIZE, refinement: int = READINGS_REFINEMENT) -> Case:
    """Writes the case on edges of length `size`. Its readings come from steps `refinement` times shorter."""
    mesh, _ = by_gmsh("quench.py", size, folder / "mesh.msh")
    tables = tomllib.loads((DEMOS / "quench" / "case.toml").read_text())
    tables["mesh"]["file"] = "mesh.msh"
    del tables["time"]["step"]
    del tables["probes"]
    return with_readings(folder, tables, PlainQuench(mesh), _TRUTH, 1.0, refinement)
