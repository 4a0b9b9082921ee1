"""One deterministic run."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.dbfe.expansion import time_index
from dbfe_fem.dbfe.moments import at_probes
from dbfe_fem.errors import InputError, suggestion
from dbfe_fem.fem.admissibility import check_draw
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.jobs.common import started
from dbfe_fem.jobs.result import Result
from dbfe_fem.problem import Problem
from dbfe_fem.report.maps import Layer, Maps
from dbfe_fem.report.page import Body, Section, Table, Verdict
from dbfe_fem.report.solution import probe_table
from dbfe_fem.simulator.runner import TIME_SHARE, Runner
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.step_control import Accuracy, run_to_tolerance
from dbfe_fem.storage.fields_file import of_state, write_fields
from dbfe_fem.storage.folder import write_readings


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulation(Result):
    """`fields` is (size, times). `probe_values` run by time and then by point; `readings` are with noise."""

    command: ClassVar[str] = "simulate"
    values: dict[str, float]
    times: Array
    fields: Array
    probe_values: Array
    readings: Array
    steps: int

    def u(self, t: float | None = None, field: str | None = None) -> fem.Function:
        return self.pde.space.function(self.fields[:, time_index(self.times, t)], field or "u", field)

    def _findings(self) -> dict[str, Any]:
        return {"probes": self._probes(value=self.probe_values), "values": self.values, "steps": self.steps}

    def _write(self, draft: Path) -> dict[str, Any]:
        fields = (
            one for step, u in enumerate(self.fields.T) for one in of_state(self.pde.space, "", step, u)
        )
        write_fields(self.pde.space, self.times, fields, self._origin(), draft)
        if not len(self.readings):
            return {}
        return {
            "readings_sha256": write_readings(self.pde.problem, self.pde.probes.count, self.readings, draft)
        }

    def _body(self) -> Body:
        maps = Maps(self.pde, self.pde.sensors.points)
        domain = self.pde.space.domain
        shown = len(self.times) - 1 - evenly(len(self.times), 6 if domain.gdim == 1 else 4 // len(maps.views))
        is_steady = self.pde.problem.is_steady
        labels = ["steady state" if is_steady else f"t = {self.times[i]:.6g}" for i in shown[::-1]]
        pictures = []
        for name in self.pde.space.parts:
            fields, caption = self.pde.space.nodal(self.fields[:, shown[::-1]], name), f"The solution {name}."
            if domain.gdim == 1:
                pictures.append(maps.curves(caption, name, fields, labels))
            else:
                pictures.append(
                    maps.picture(
                        caption, [Layer(f"{name} at {t}", u) for t, u in zip(labels, fields.T, strict=True)]
                    )
                )
        values = [[name, f"{value:.8g}"] for name, value in self.values.items()]
        sections = [
            Section("Maps", [*pictures, probe_table(self.summary["probes"])]),
            Section("Parameters", [Table("The values that this run used.", ["parameter", "value"], values)]),
        ]
        lines = ["Unknowns that were not set stand at their prior medians. No uncertainty is shown."]
        return (
            "Simulation",
            Verdict(
                "plain", "One steady solve" if is_steady else f"One run of {self.steps:,} time steps", lines
            ),
            sections,
        )


def simulate(
    problem: Problem,
    values: Mapping[str, ArrayLike] | None = None,
    *,
    noise: float = 0.0,
    seed: int | None = None,
) -> Simulation:
    """Solve the equation once, at given values of the unknowns. Collective.

    Args:
        problem: The problem, from `load` or `Model.problem`.
        values: By name, a parameter's value, or a random field's standard normal Karhunen-Loeve coefficients
            (modes,). Unknowns that are left out stand at their prior medians.
        noise: The std of the Gaussian noise that is added to the probe values to make synthetic readings.
        seed: The seed of all random draws. By default one is drawn, and recorded in the result.

    Returns:
        A result with the solution `u(t)`, and with `probe_values` and the noisy `readings`. Those two are
        flat arrays, ordered by time and then by probe.

    Raises:
        InputError: If the problem, a value or the noise is invalid.
        ConvergenceError: If the solve fails.
    """
    if not 0 <= noise < np.inf:
        raise InputError(f"noise = {noise} is no standard deviation. Give a number from 0 up.")
    with started(problem, seed) as job:
        draw = _draw(job.pde, values or {})
        with job.stopwatch.phase("simulator"):
            simulator = Simulator(job.pde)
            accuracy = Accuracy(TIME_SHARE * problem.solver.tolerance)
            grid, fields = run_to_tolerance(Runner(simulator), draw, accuracy)
            times = simulator.frames(grid)
        probe_values = job.pde.probe_units * at_probes(simulator, fields, times)
        return Simulation(
            values={name: draw[name].item() for name in problem.parameters},
            times=times,
            fields=fields,
            probe_values=probe_values,
            readings=probe_values + noise * job.rng.standard_normal(len(probe_values)),
            steps=len(grid.times) - 1,
            **job.shared_fields(),
        )


def _draw(pde: Discretisation, values: Mapping[str, ArrayLike]) -> dict[str, Array]:
    draw = pde.all_unknowns.median()
    for name, value in values.items():
        if name not in draw:
            raise InputError(f"Cannot set '{name}': it is no parameter or field. {suggestion(name, draw)}")
        numbers = np.asarray(value, dtype=float)
        if numbers.size != draw[name].size or not np.isfinite(numbers).all():
            raise InputError(
                f"Cannot set '{name}' to {numbers.tolist()}: it takes {draw[name].size} finite number(s)."
            )
        draw[name] = numbers.reshape(draw[name].shape)
    if values:
        check_draw(pde, draw)
    return draw
