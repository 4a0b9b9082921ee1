"""From a solution at the time steps to u at the readings' places and times."""

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.fem.sensors import Sensors
from dbfe_fem.simulator.time_grid import TimeGrid


class Recorder:
    """Keeps the sensors' values at just those steps that readings are interpolated from.

    They are the rows of a record, and `interpolation` (readings, rows) takes these to the readings.
    """

    def __init__(self, sensors: Sensors, grid: TimeGrid) -> None:
        steps, weights = grid.interpolation(sensors.times)
        reading, place = np.nonzero(weights)
        count = max(1, len(sensors.points))
        pairs, row = np.unique(steps[reading, place] * count + sensors.which[reading], return_inverse=True)
        self._sensor = pairs % count
        self._starts = np.searchsorted(pairs // count, np.arange(len(grid.times) + 1))
        shape = (len(sensors.times), len(pairs))
        self.interpolation = sparse.csr_array((weights[reading, place], (reading, row)), shape=shape)

    def empty(self, *columns: int) -> Array:
        return np.zeros((len(self._sensor), *columns))

    def wants(self, step: int) -> bool:
        return bool(self._starts[step + 1] > self._starts[step])

    def add(self, record: Array, step: int, at_sensors: Array) -> None:
        rows = slice(self._starts[step], self._starts[step + 1])
        record[rows] = at_sensors[self._sensor[rows]]
