"""The simulator and stored expansions, as functions from one vector of unknowns to one vector of u."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.dbfe.moments import at_probes
from dbfe_fem.errors import InputError, log
from dbfe_fem.fem.admissibility import check_draw
from dbfe_fem.jobs.common import started
from dbfe_fem.problem import Problem
from dbfe_fem.simulator.runner import Runner
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.shared_steps import prior_grid
from dbfe_fem.stochastic.unknowns import Unknowns, Values
from dbfe_fem.storage.expansion_file import load_local_expansions
from dbfe_fem.surrogate.expansions import REACH, LocalExpansion, Responses, Surrogate


@dataclass(frozen=True, eq=False)
class Service:
    """`inputs` names the parameters and fields of `unknowns` in the order of the input vector."""

    name: str
    unknowns: Unknowns
    inputs: Sequence[str]
    outputs: int
    evaluate: Callable[[Values], Array]

    @property
    def labels(self) -> list[str]:
        modes = self.unknowns.modes
        return [f"{name}[{modes[name]}]" if name in modes else name for name in self.inputs]

    def __call__(self, vector: Sequence[float]) -> list[float]:
        size = len(self.unknowns)
        is_numeric = all(isinstance(entry, int | float) and abs(entry) < 1e308 for entry in vector)
        if len(vector) != size or not is_numeric:
            raise InputError(f"Give {size} finite numbers: {', '.join(self.labels)}.")
        values, start = {}, 0
        for name in self.inputs:
            part = np.array(vector[start : (start := start + self.unknowns.modes.get(name, 1))], dtype=float)
            values[name] = part[None] if name in self.unknowns.modes else part
        return list(self.evaluate(values).tolist())


def services(problem: Problem | None, expansion: Path | None) -> list[Service]:
    """Those that have anything to give. For one rank only."""
    offered = [] if problem is None else _simulator_services(problem)
    if expansion is not None:
        expansions, inputs, case_text = load_local_expansions(expansion)
        offered += _expansion_services(expansions, inputs)
        if problem is not None and offered[0].labels != offered[-1].labels:
            first, second = (", ".join(offered[end].labels) for end in (0, -1))
            raise InputError(f"The case has the unknowns {first}, and {expansion} has {second}. Serve one.")
        if problem is not None and case_text != problem.case_text:
            log.warning("Warning: the case is not the one that the expansion in %s was made from.", expansion)
    if not any(service.outputs for service in offered):
        raise InputError("There is nothing to serve. Add [probes] or [observations] to the case.")
    return [service for service in offered if service.outputs]


def _simulator_services(problem: Problem) -> list[Service]:
    with started(problem, 0) as job:
        simulator, unknowns = Simulator(job.pde), job.pde.unknowns
        # One grid for all calls, or the output would jump as the steps change.
        grid, times = prior_grid(Runner(simulator)), simulator.output_times
    for warning in job.warnings:
        log.warning("Warning: %s", warning.message)

    def probes(values: Values) -> Array:
        check_draw(job.pde, values)
        return job.pde.probe_units * at_probes(simulator, simulator.run(values, grid, times).fields, times)

    def readings(values: Values) -> Array:
        check_draw(job.pde, values)
        return job.pde.sensors.units * simulator.run(values, grid).readings

    inputs = [name for name in (*problem.parameters, *problem.fields) if name in unknowns.columns]
    return [
        Service("simulator", unknowns, inputs, len(job.pde.probe_units), probes),
        Service("simulator-readings", unknowns, inputs, len(job.pde.sensors.times), readings),
    ]


def _expansion_services(expansions: list[LocalExpansion], inputs: list[str]) -> list[Service]:
    surrogate, unknowns = Surrogate(expansions), expansions[0].law.unknowns

    def respond(values: Values) -> Responses:
        scores = unknowns.to_scores(values) if len(unknowns) else np.empty((1, 0))
        for name, columns in unknowns.columns.items():
            if not np.isfinite(scores[:, columns]).all():
                raise InputError(f"{name} = {values[name].item():g} is outside the range of its prior.")
        if surrogate.locate(scores)[0][0] < 0:
            distance = min(np.abs(e.law.standardise(scores)).max() for e in expansions)
            raise InputError(
                f"This point is {distance:.3g} standard deviations from where the expansion was built, "
                f"beyond its reach of {REACH:g}. Ask the simulator."
            )
        return surrogate(scores)

    probes, readings = len(expansions[0].probes), expansions[0].interpolation.shape[0]
    return [
        Service("expansion", unknowns, inputs, probes, lambda values: respond(values).probes[0]),
        Service("expansion-readings", unknowns, inputs, readings, lambda values: respond(values).readings[0]),
    ]
