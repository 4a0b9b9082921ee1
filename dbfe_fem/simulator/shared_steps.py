"""Time steps that suit every likely value of the unknowns, since an expansion has one grid for all."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.simulator.forcing_scan import ForcingScan
from dbfe_fem.simulator.runner import STEPS_SHARE, TIME_SHARE, Runner
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.step_control import Accuracy, Control, grid_for
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.unknowns import InputLaw, pilot_draws

_SHARE_OF_TOLERANCE = 0.25
_NARROW = 0.2
"""In prior standard deviations. The draws of a law so narrow all need the same steps."""


class SharedSteps:
    """Chooses one grid after another for the draws of some laws, each time starting from the last."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._grid: TimeGrid | None = None
        self._laws = 0
        self._narrow: tuple[Array, Control] | None = None
        """The centre of the last narrow law, and the runs that were made at its draw."""

    def fit(self, laws: Sequence[InputLaw], accuracy: Accuracy, slacks: Sequence[float] = (1.0,)) -> TimeGrid:
        """Draws of each law are tried until a few in a row need no more steps. A law may have a slack."""
        runner = self._runner
        if (step := runner.pde.problem.step) is not None:
            return runner.simulator.regular_grid(step)
        centre, root = laws[0].gaussian
        is_narrow = len(laws) == 1 and np.linalg.norm(root, axis=1).max(initial=0.0) < _NARROW
        if is_narrow and self._grid and self._still_holds(self._grid, centre, accuracy):
            return self._grid
        groups = zip(*(pilot_draws(law, 40 if len(law.germs) else 1) for law in laws), strict=True)
        controls = [
            Control(runner, draw, accuracy.relaxed(slack))
            for group in groups
            for draw, slack in zip(group, cycle(slacks))
        ]
        enough = 0 if is_narrow else (2 if laws[0].factor is None else 1) * len(laws)
        # Steps that served more peaks may be far more than these need.
        start = self._grid if len(laws) >= self._laws else None
        self._grid = grid_for(runner, controls, start, enough)
        self._laws = len(laws)
        self._narrow = (centre, controls[0]) if is_narrow else None
        return self._grid

    def _still_holds(self, grid: TimeGrid, centre: Array, accuracy: Accuracy) -> bool:
        """Whether the runs that checked these steps were close enough to tell, and meet this accuracy too."""
        if not self._narrow or grid.smoothed or np.abs(centre - self._narrow[0]).max(initial=0.0) > _NARROW:
            return False
        # A pulse whose time is unknown may have left the short steps that were made for it.
        if ForcingScan(self._runner.simulator, grid).is_uncertain:
            return False
        control = self._narrow[1]
        control.accuracy = accuracy
        return control.excess(grid) <= 1


def prior_grid(runner: Runner) -> TimeGrid:
    """Steps whose error is small against the prior std of u too, which may be far below its swing."""
    pde, tolerance = runner.pde, runner.pde.problem.solver.tolerance
    law = InputLaw(pde.unknowns)
    share = TIME_SHARE * tolerance * (5 if len(pde.unknowns) else 1)
    steps = SharedSteps(runner)
    grid = steps.fit([law], Accuracy(share))
    if pde.problem.step is not None or not len(pde.unknowns):
        return grid
    runs = [u for draw in pilot_draws(law, 6) for u in runner.fields(draw, np.arange(1), grid).values()]
    std = np.array([pde.rms(field) for field in np.std(runs, axis=0).T]) if len(runs) > 1 else np.zeros(1)
    if not std.any():
        return grid
    allowed = _SHARE_OF_TOLERANCE * tolerance * np.maximum(std, 0.05 * std.max())
    accuracy = Accuracy(share, outputs=allowed, least=STEPS_SHARE * float(allowed.min()))
    return steps.fit([law], accuracy)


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
