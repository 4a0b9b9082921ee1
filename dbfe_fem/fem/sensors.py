"""Where and when the readings were taken."""

from collections.abc import Sequence

import numpy as np

from dbfe_fem.fem.probes import PointSites
from dbfe_fem.fem.space import Space
from dbfe_fem.problem import Readings


class Sensors:
    """The distinct positions of all readings. Reading i is at `sites`' point `which[i]` and at `times[i]`."""

    def __init__(self, space: Space, readings: Sequence[Readings]) -> None:
        points = np.concatenate([np.empty((0, space.domain.gdim)), *(r.points for r in readings)])
        self.times = np.concatenate([np.empty(0), *(r.times for r in readings)])
        self.points, first, which = np.unique(points, axis=0, return_index=True, return_inverse=True)
        self.which = which.ravel()

        def describe(sensor: int) -> str:
            index = int(first[sensor])
            for table in readings:
                if index < len(table.times):
                    break
                index -= len(table.times)
            return f"{table.source}, row {index + 1 if table.rows is None else table.rows[index]}: the sensor"

        self.sites = PointSites(space, self.points, describe)
