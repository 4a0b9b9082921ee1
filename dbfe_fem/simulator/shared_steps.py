"""Time steps that suit every likely value of the unknowns, since an expansion has one grid for all."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from dbfe_fem.errors import ConvergenceError
from dbfe_fem.simulator.ensemble import Precision
from dbfe_fem.simulator.runner import Runner
from dbfe_fem.simulator.runs import Run, Simulator
from dbfe_fem.simulator.step_control import TIME_SHARE, Accuracy, choose_grid
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.unknowns import InputLaw, Values, pilot_draws

_SHARE_OF_TOLERANCE = 0.25
_EXACT = Precision(1e-7)


def _together(simulator: Simulator, draws: Sequence[Values], grid: TimeGrid) -> list[Run]:
    runner = Runner(simulator)
    runner.precision = _EXACT
    stacked = {name: np.concatenate([draw[name] for draw in draws]) for name in draws[0]}
    batches = runner.trajectories(stacked, len(draws), grid, simulator.output_times)
    runs = [
        Run(*run) for some in batches for run in zip(some.readings, some.nodal().swapaxes(0, 1), strict=True)
    ]
    if len(runs) < len(draws):
        raise ConvergenceError("a pilot run has no solution")
    return runs


def grid_for_laws(
    simulator: Simulator, laws: Sequence[InputLaw], accuracy: Accuracy, start: TimeGrid | None = None
) -> TimeGrid:
    """Draws of each law are tried until a few in a row need no more steps."""
    if (step := simulator.pde.problem.step) is not None:
        return simulator.regular_grid(step)
    draws = [draw for group in zip(*(pilot_draws(law, 40) for law in laws), strict=True) for draw in group]
    enough = 2 if laws[0].factor is None else 1
    return choose_grid(
        simulator,
        draws if len(laws[0].germs) else draws[:1],
        accuracy,
        start,
        enough * len(laws),
        partial(_together, simulator),
    )


def prior_grid(simulator: Simulator) -> TimeGrid:
    """Steps whose error is small against the prior std of u too, which may be far below its swing."""
    pde, tolerance = simulator.pde, simulator.pde.problem.solver.tolerance
    law = InputLaw(pde.unknowns)
    share = TIME_SHARE * tolerance * (5 if len(pde.unknowns) else 1)
    grid = grid_for_laws(simulator, [law], Accuracy(share))
    if pde.problem.step is not None or not len(pde.unknowns):
        return grid
    runs = []
    for draw in pilot_draws(law, 6):
        with suppress(ConvergenceError):
            runs.append(simulator.run(draw, grid, simulator.output_times).fields)
    std = np.array([pde.rms(field) for field in np.std(runs, axis=0).T]) if len(runs) > 1 else np.zeros(1)
    if not std.any():
        return grid
    allowed = _SHARE_OF_TOLERANCE * tolerance * np.maximum(std, 0.05 * std.max())
    return grid_for_laws(simulator, [law], Accuracy(share, outputs=allowed), grid)


def through_uncertain_switches(simulator: Simulator, grid: TimeGrid, laws: Sequence[InputLaw]) -> TimeGrid:
    """An expansion cannot land on a switch whose time is unknown, so it takes short steps where that
    may be.
    """
    for law in laws if simulator.uncertain_conditions else ():
        found = [simulator.uncertain_switches(draw) for draw in pilot_draws(law, 200)]
        for place in range(max(map(len, found))):
            times = [switches[place] for switches in found if len(switches) > place]
            grid = grid.joined(np.linspace(min(times), max(times), 40), np.empty(0))
    return grid
