"""One deterministic run."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError, suggestion
from dbfe_fem.fem.admissibility import check_draw
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.problem import Problem
from dbfe_fem.propagation.moments import at_probes
from dbfe_fem.results.records import Simulation
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.step_control import TIME_SHARE, Accuracy, choose_grid
from dbfe_fem.verbs.common import started


def simulate(
    problem: Problem,
    values: Mapping[str, ArrayLike] | None = None,
    *,
    noise: float = 0.0,
    seed: int | None = None,
) -> Simulation:
    """`values` sets parameters, or a field's standard normal coefficients; the rest stand at their medians.

    `noise` is the std added to the probe values to make the result's synthetic `readings`.
    """
    if not 0 <= noise < np.inf:
        raise InputError(f"noise = {noise} is no standard deviation. Give a number from 0 up.")
    with started(problem, seed) as job:
        draw = _draw(job.model, values or {})
        with job.stopwatch.phase("simulator"):
            simulator = Simulator(job.model)
            grid = choose_grid(simulator, [draw], Accuracy(TIME_SHARE * problem.solver.tolerance))
            times = simulator.frames(grid)
            fields = simulator.run(draw, grid, times).fields
        probe_values = at_probes(simulator, fields, times)
        return Simulation(
            values={name: draw[name].item() for name in problem.parameters},
            times=times,
            fields=fields,
            probe_values=probe_values,
            readings=probe_values + noise * job.rng.standard_normal(len(probe_values)),
            steps=len(grid.times) - 1,
            **job.shared_fields(),
        )


def _draw(model: Discretisation, values: Mapping[str, ArrayLike]) -> dict[str, Array]:
    draw = model.all_unknowns.median()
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
        check_draw(model, draw)
    return draw
