"""The sensors' adjoint fields: how much u anywhere, some time before, bears on what each sensor reads."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array, evenly
from dbfe_fem.fem.linear_solver import Demand, LinearSolver
from dbfe_fem.simulator.stepper import Stepper
from dbfe_fem.simulator.time_grid import TimeGrid

_STEP_RATIO = 8.0
"""Between one length of step and the next. Each length costs a factorisation."""
_SHORTEST_SHARE = 1e-5
"""Of the whole run. Over shorter lags a sensor sees next to nothing but itself."""
_STEPS_OF_A_LENGTH = {True: 3, False: 8}
"""By whether the operator is symmetric: diffusion has a time scale for each length, and a flow has many."""
_MOST_COLUMNS, _MOST_PROBES = 64, 8
_ERROR = 1e-3
"""What an iterative solve may leave of a field, which only has to point the right way."""


def adjoint_fields(
    stepper: Stepper, solver: LinearSolver, grid: TimeGrid, u: Array, time: float, level: int
) -> Iterator[Array]:
    """Blocks (size, columns), by backward Euler in ever longer steps, of the equation frozen at u and `time`.

    Each field is weighted by its step. Above `level` 0 there are more steps, and a few probes count as
    sensors. Very many sensors are stood for by random combinations of them.
    """
    pde, instant = (
        stepper.pde,
        grid.stages[max(0, grid.index(time) * len(grid.tableau.nodes) + grid.first - 1)],
    )
    points = sparse.vstack(
        [pde.sensors.sites.rows, pde.probes.rows[evenly(pde.probes.count, _MOST_PROBES * bool(level))]]
    )
    count = points.shape[0]
    mixing = (
        np.eye(count)
        if count <= _MOST_COLUMNS
        else np.random.default_rng(0).standard_normal((count, _MOST_COLUMNS))
    )
    loads, steps = points.T @ mixing, _STEPS_OF_A_LENGTH[pde.terms.is_symmetric]
    # Few sensors can afford many steps.
    more = int(level * np.clip(_MOST_COLUMNS / 4 / max(1, loads.shape[1]), 0.5, 4))
    for step in _lengths(grid, steps):
        mass, matrix = (
            pde.assembler.matrix(entries).T.tocsr() for entries in stepper.linearised(u, instant, step)
        )
        solver.factorise(matrix.data, Demand(mass.data / step, loads.shape[1] * (steps + more), _ERROR))
        fields = []
        for _ in range(steps + more if step < np.inf else 1):
            fields.append(solver.solve(loads))
            loads = mass @ fields[-1] / step
        yield np.hstack(fields)


def _lengths(grid: TimeGrid, steps: int) -> Iterator[float]:
    if end := grid.times[-1]:
        shortest = max(grid.tableau.gamma * np.diff(grid.times).min(), _SHORTEST_SHARE * end)
        longest = max(end / steps, shortest)
        yield from np.geomspace(
            shortest, longest, 1 + int(np.ceil(np.log(longest / shortest) / np.log(_STEP_RATIO)))
        )
    if grid.settling == np.inf:
        yield np.inf
