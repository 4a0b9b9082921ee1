"""From a solution at the time steps to u at the readings' places and times."""

from functools import cached_property

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.fem.sensors import Sensors
from dbfe_fem.simulator.time_grid import TimeGrid


class Recorder:
    """Keeps the sensors' values at just those steps that readings are interpolated from.

    They are the rows of a record, and `interpolation` (readings, rows) takes these to the readings. A
    last row holds the number one, for the grid's defect.
    """

    def __init__(self, sensors: Sensors, grid: TimeGrid) -> None:
        first, kinds = sensors.moments
        steps, weights = grid.interpolation(
            sensors.times[first], sensors.sites.may_jump[sensors.which[first]]
        )
        in_time = sparse.csr_array(
            (weights.ravel(), steps.ravel(), np.arange(0, steps.size + 1, steps.shape[1])),
            shape=(len(first), len(grid.times)),
        )
        in_time.eliminate_zeros()
        # Transposing sorts by step in linear time, and keeps each step's readings in the order of sensors.
        order = np.argsort(sensors.which, kind="stable")
        by_step = in_time[kinds[order]].tocsc()
        readings = order[by_step.indices]
        which = sensors.which[readings]
        steps = np.repeat(np.arange(len(grid.times)), np.diff(by_step.indptr))
        firsts = np.flatnonzero(np.diff(steps, prepend=-1) | np.diff(which, prepend=-1))
        self._sensors = sensors.sites.count
        self._step = steps[firsts]
        self._sensor = which[firsts]
        self._starts = np.searchsorted(self._step, np.arange(len(grid.times) + 1))
        at_steps = sparse.csc_array(
            (by_step.data, readings, np.append(firsts, len(readings))), shape=(len(kinds), len(firsts))
        )
        defect = np.zeros(len(kinds)) if grid.defect is None else grid.defect
        self.interpolation = sparse.hstack([at_steps, sparse.csc_array(defect[:, None])]).tocsr()

    @cached_property
    def transposed(self) -> sparse.csc_array:
        """The transpose of the `interpolation`."""
        return self.interpolation.T

    def empty(self, one: Array | float = 1.0) -> Array:
        """`one` is the number one in the record's columns: for draws, or for the terms of a basis."""
        record = np.zeros((len(self._sensor) + 1, *np.shape(one)))
        record[-1] = one
        return record

    def of(self, at_sensors: Array) -> Array:
        """The readings (readings, draws) from all steps' values (steps + 1, sensors, draws) at once."""
        record = self.empty(np.ones(at_sensors.shape[2]))
        record[:-1] = at_sensors[self._step, self._sensor]
        return self.interpolation @ record

    def wants(self, step: int) -> bool:
        return bool(self._starts[step + 1] > self._starts[step])

    def add(self, record: Array, step: int, at_sensors: Array) -> None:
        rows = slice(self._starts[step], self._starts[step + 1])
        record[rows] = at_sensors[self._sensor[rows]]

    def taken(self, record: Array, step: int) -> Array:
        """The transpose of `add`."""
        rows, at_sensors = slice(*self._starts[step : step + 2]), np.zeros((self._sensors, *record.shape[1:]))
        at_sensors[self._sensor[rows]] = record[rows]
        return at_sensors
