"""One solve of the stochastic equation, from a law and a basis to an expansion."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.dbfe.expansion import Expansion, Frame
from dbfe_fem.dbfe.galerkin import FullGalerkin
from dbfe_fem.dbfe.integrator import Dbfe
from dbfe_fem.dbfe.system import GalerkinSystem, MeanSolver
from dbfe_fem.errors import Notice
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.parallel import on_root, total
from dbfe_fem.progress import counted
from dbfe_fem.simulator.meter import Meter
from dbfe_fem.simulator.recorder import Recorder
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.plans import Plan


@dataclass(frozen=True, eq=False)
class Solution:
    """An expansion, and u at the readings: `interpolation @ record` are its chaos coefficients there."""

    expansion: Expansion
    interpolation: sparse.csr_array
    record: Array
    unconverged: int


def unconverged_notices(stages: int) -> list[Notice]:
    message = (
        f"{stages} stage(s) of the expansion ran out of passes before their eigenfields settled. The error "
        "that was measured includes this. Shorten time.step, or raise solver.rank if it is set."
    )
    return [Notice("unconverged_stage", message)] if stages else []


class Propagator:
    """Solves one model's stochastic equation, by DBFE or by full Galerkin."""

    def __init__(self, pde: Discretisation, method: Literal["dbfe", "gpc"] = "dbfe") -> None:
        self.pde, self.method = pde, method

    def solve(self, plan: Plan, grid: TimeGrid, times: Array, meter: Meter | None = None) -> Solution:
        """The expansion is stored at `times`."""
        pde, law, basis, tolerance = self.pde, plan.law, plan.basis, plan.tolerance
        system = GalerkinSystem(pde, law, basis, grid, tolerance / 2, meter or Meter())
        solver = MeanSolver(pde)
        integrator: Dbfe | FullGalerkin
        if self.method == "dbfe":
            integrator = Dbfe(system, solver, tolerance, pde.problem.solver.rank)
        else:
            integrator = FullGalerkin(system, solver, tolerance)
        recorder, stored = Recorder(pde.sensors, grid), {grid.index(time) for time in times}
        frames = []
        record = recorder.empty(np.eye(1, len(basis))[0])
        with np.errstate(all="ignore"), counted("time steps", len(grid.times) - 1) as advance:
            for step, (fields, coefficients) in enumerate(integrator.states()):
                if recorder.wants(step):
                    read = pde.sensors.sites.read(fields)
                    recorder.add(record, step, read if coefficients is None else read @ coefficients.T)
                if step in stored:
                    frames.append(
                        self.frame(fields, np.eye(len(basis)) if coefficients is None else coefficients)
                    )
                advance(bool(step))
                system.meter.foresee(step / max(1, len(grid.times) - 1))
        expansion = Expansion(pde.space, law, basis, times, tuple(frames))
        unconverged = integrator.unconverged if isinstance(integrator, Dbfe) else 0
        return Solution(expansion, recorder.interpolation, record, unconverged)

    def frame(self, fields: Any, y: Array) -> Frame:
        """The Karhunen-Loeve form, in L2, of fields @ y.T."""
        pde, mean = self.pde, fields @ y[0]
        if self.method == "dbfe":
            left, sizes, right = on_root(pde.comm, lambda: np.linalg.svd(y[1:], full_matrices=False))
            rank = int(np.sum(sizes > 1e-9 * sizes.max(initial=0.0)))
            fields, stochastic = fields @ right[:rank].T, left[:, :rank] * sizes[:rank]
            gram = total(pde.comm, fields.T @ (pde.assembler.mass @ fields))
            root = np.linalg.cholesky(gram)
            left, sizes, right = on_root(
                pde.comm, lambda: np.linalg.svd(stochastic @ root, full_matrices=False)
            )
            mixing = np.linalg.solve(root.T, right.T)
        else:
            fields = fields[:, 1:]
            gram = total(pde.comm, fields.T @ (pde.assembler.mass @ fields))
            energies, left = on_root(pde.comm, lambda: np.linalg.eigh(gram))
            kept = np.flatnonzero(energies > 1e-10 * energies.max(initial=0.0))[::-1]
            left, sizes = left[:, kept], np.sqrt(energies[kept])
            mixing = left / sizes
        signs = np.sign(np.cos(np.arange(len(left))) @ left + 1e-300)
        coefficients = np.hstack([np.zeros((len(sizes), 1)), (left * sizes * signs).T])
        return Frame(mean, fields @ (mixing * signs), coefficients)
