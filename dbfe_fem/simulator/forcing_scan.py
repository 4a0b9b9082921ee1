"""Finds the steps that a pulse in a coefficient needs. No error estimate notices one between two stages."""

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.fem.coefficients import scattered_rows
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.tableau import THIRD
from dbfe_fem.simulator.time_grid import TimeGrid, bisected, merged
from dbfe_fem.stochastic.unknowns import Values
from dbfe_fem.symbolic.switches import scan_times

_FEWEST_STEPS = 8
_MISSED_SHARE = 0.01


def coarsest_grid(simulator: Simulator) -> TimeGrid:
    end = simulator.pde.problem.end
    times = merged(end, simulator.switches, simulator.output_times)
    while (long := np.diff(times) > 1.001 * end / _FEWEST_STEPS).any():
        times = bisected(times, long)
    return simulator.started(TimeGrid(times, simulator.switches, THIRD))


class ForcingScan:
    """Watches the coefficients that change in time, at a few sites. It costs no solve.

    Its grids refine the `base`.
    """

    def __init__(self, simulator: Simulator, base: TimeGrid) -> None:
        pde, end, self.base = simulator.pde, simulator.pde.problem.end, base
        sited = [(t.coefficient.with_series(base.smoothed), t.sites) for t in pde.terms.linear]
        sited += [
            (t.integrand.substitute(dict.fromkeys(t.slopes, 1.0)), t.sites) for t in pde.terms.nonlinear
        ]
        self._moving = [
            (
                expression,
                pde.coefficients.places(sites, expression.names, scattered_rows(sites, 12)).gathered(
                    pde.comm
                ),
            )
            for expression, sites in sited
            if "t" in expression.names
        ]
        varying = [t.scalar * t.shape for t in pde.terms.linear] + [t.integrand for t in pde.terms.nonlinear]
        self.is_uncertain = any(
            "t" in e.names and not e.names.isdisjoint(pde.unknowns.columns) for e in varying
        )
        """Whether a pulse may lie elsewhere for another draw."""
        self._times = merged(end, base.times, scan_times([expression for expression, _ in self._moving], end))

    def grid(self, draw: Values, start: Array | None = None) -> Array:
        """Bisect the times `start` until the stages see all that the coefficients do for this draw."""
        grid, times = self.base.times if start is None else start, self._times
        pieces = np.diff(times)
        middles = times[:-1] + pieces / 2
        for signal in self._signals({**draw, "t": middles}):
            integral = np.append(0.0, np.cumsum(signal * pieces))
            size = max(np.abs(signal - np.median(signal)) @ pieces, 0.01 * np.abs(signal) @ pieces)
            while True:
                steps = np.diff(grid)
                at_stages = np.interp(
                    self.base.at(grid).stage_times[self.base.first :], middles, signal
                ).reshape(len(steps), -1)
                seen = steps * (at_stages @ self.base.tableau.matrix[-1])
                missed = np.abs(seen - np.diff(np.interp(grid, times, integral))) > _MISSED_SHARE * size
                missed &= np.diff(np.searchsorted(times, grid)) > 1
                if not missed.any():
                    break
                grid = bisected(grid, missed)
        return grid

    def _signals(self, values: Values) -> list[Array]:
        signals: list[Array] = []
        for expression, places in self._moving:
            histories = np.nan_to_num(
                places.evaluate(expression, values, len(values["t"])), posinf=0.0, neginf=0.0
            )
            peaks = np.abs(histories).max(axis=1)
            signals.extend(histories[peaks > 0.01 * peaks.max(initial=0.0)])
        return signals
