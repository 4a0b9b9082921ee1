"""A reduced model's states at the times that are read, which are far fewer numbers than a film's pixels."""

from copy import copy
from dataclasses import replace

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.fem.sensors import Taps
from dbfe_fem.forward.experiment import StandIn
from dbfe_fem.simulator.runner import Runner
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.surrogate.readout import Readout


class Coordinates:
    """Runs a reduced stand-in, on the time steps that it has now, for the coefficients of its `readout`.

    The runs are those of the same equation with a sensor on each coordinate. Collective.
    """

    def __init__(self, stand_in: StandIn) -> None:
        assert stand_in.reduced
        forward = stand_in.forward
        sensors = forward.pde.sensors
        count = len(sensors.which)
        times, frames = np.unique(sensors.times, return_inverse=True)
        self.readout = Readout(
            sparse.csr_array(
                (np.ones(count), (np.arange(count), sensors.which)), (count, sensors.sites.count)
            ),
            stand_in.reduced.sensors,
            frames,
            np.zeros(count) if forward.grid.defect is None else forward.grid.defect,
        )
        width = self.readout.shape[1]
        pde = copy(forward.pde)
        pde.sensors = copy(sensors)
        # Only their number and kind count: the ensemble has its own rows for them.
        rows = sparse.csr_array((width, pde.space.size))
        pde.sensors.watch(Taps(pde.space, rows, np.resize(sensors.sites.quantities, width)), times.tolist())
        self._stand_in = stand_in
        self._runner = Runner(Simulator(pde))
        self._grid = replace(forward.grid, defect=None)
        self._ensemble = replace(stand_in.reduced, sensors=np.eye(width))

    @staticmethod
    def count(stand_in: StandIn) -> float:
        """How many coefficients a draw would have. Infinite where the states do not give the readings."""
        sensors = stand_in.forward.pde.sensors
        # What may jump is interpolated between other steps than the state is.
        if not stand_in.reduced or sensors.sites.may_jump.any():
            return np.inf
        return float(len(np.unique(sensors.times)) * stand_in.reduced.sensors.shape[1])

    def __call__(self, scores: Array) -> Array:
        """The coefficients (count, frames, w). As in `Responses`, a draw without them is NaN or infinite."""
        forward = self._stand_in.forward
        frames, width = self.readout.shape
        self._runner.precision = forward.runner.precision
        draws = forward.pde.unknowns.from_scores(scores)
        outputs = self._runner.respond(draws, len(scores), self._grid, self._ensemble)
        states = outputs[:, : frames * width].reshape(len(scores), frames, width)
        lost = np.flatnonzero(np.isnan(outputs).any(axis=1))
        forward.evaluations += len(scores) - len(lost)
        if len(lost):
            # The stand-in's usual care may find u there, which its fields then come close to.
            u = self._stand_in(scores[lost]).readings
            is_found = np.isfinite(u).all(axis=1)
            if is_found.any():
                states[lost[is_found]] = self.readout.closest(u[is_found])
        return states
