"""Time steps that suit every likely value of the unknowns, since an expansion has one grid for all."""

from collections.abc import Sequence

import numpy as np

from dbfe_fem.simulator.runner import STEPS_SHARE, TIME_SHARE, Runner
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.step_control import Accuracy, choose_grid
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.unknowns import InputLaw, pilot_draws

_SHARE_OF_TOLERANCE = 0.25
_NARROW = 0.2
"""In prior standard deviations. The draws of a law so narrow all need the same steps."""


def grid_for_laws(
    runner: Runner,
    laws: Sequence[InputLaw],
    accuracy: Accuracy,
    start: TimeGrid | None = None,
    slacks: Sequence[float] = (1.0,),
) -> TimeGrid:
    """Draws of each law are tried until a few in a row need no more steps. Each law may have its slack."""
    if (step := runner.pde.problem.step) is not None:
        return runner.simulator.regular_grid(step)
    draws = [draw for group in zip(*(pilot_draws(law, 40) for law in laws), strict=True) for draw in group]
    enough = 2 if laws[0].factor is None else 1
    if len(laws) == 1 and np.linalg.norm(laws[0].gaussian[1], axis=1).max(initial=0.0) < _NARROW:
        enough = 0
    return choose_grid(
        runner, draws if len(laws[0].germs) else draws[:1], accuracy, start, enough * len(laws), slacks
    )


def prior_grid(runner: Runner) -> TimeGrid:
    """Steps whose error is small against the prior std of u too, which may be far below its swing."""
    pde, tolerance = runner.pde, runner.pde.problem.solver.tolerance
    law = InputLaw(pde.unknowns)
    share = TIME_SHARE * tolerance * (5 if len(pde.unknowns) else 1)
    grid = grid_for_laws(runner, [law], Accuracy(share))
    if pde.problem.step is not None or not len(pde.unknowns):
        return grid
    runs = [u for draw in pilot_draws(law, 6) for u in runner.fields(draw, np.arange(1), grid).values()]
    std = np.array([pde.rms(field) for field in np.std(runs, axis=0).T]) if len(runs) > 1 else np.zeros(1)
    if not std.any():
        return grid
    allowed = _SHARE_OF_TOLERANCE * tolerance * np.maximum(std, 0.05 * std.max())
    accuracy = Accuracy(share, outputs=allowed, least=STEPS_SHARE * float(allowed.min()))
    return grid_for_laws(runner, [law], accuracy, grid)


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
