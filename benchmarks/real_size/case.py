"""A case file with synthetic readings, together with the plain simulator that made them."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from benchmarks.cases import Tables, write

READINGS_REFINEMENT = 4
"""The readings are made on steps this many times shorter than a plain run's."""


class PlainSimulator(Protocol):
    """A simulator of one case in NumPy and SciPy, with sensors at `points` that are read at `times`."""

    points: NDArray
    times: NDArray

    def __call__(self, values: Mapping[str, float], refinement: int = 1) -> NDArray:
        """Returns u as (times, points). Every time step is divided by `refinement`."""


@dataclass(frozen=True, eq=False)
class Case:
    """The case file at `path`, whose `readings` (times, points) are `plain` at the `truth`, plus noise."""

    path: Path
    priors: Tables
    truth: dict[str, float]
    plain: PlainSimulator
    readings: NDArray
    noise: float


def with_readings(
    folder: Path,
    tables: Tables,
    plain: PlainSimulator,
    truth: dict[str, float],
    noise: float,
    refinement: int = READINGS_REFINEMENT,
) -> Case:
    """Writes the case file of these `tables`, and its seeded readings."""
    readings = np.random.default_rng(0).normal(plain(truth, refinement), noise)
    places = np.tile(plain.points, (len(plain.times), 1))
    rows = np.column_stack([places, np.repeat(plain.times, len(plain.points)), readings.ravel()])
    header = ",".join([*"xyz"[: places.shape[1]], "t", "value"])
    np.savetxt(folder / "readings.csv", rows, fmt="%.12g", delimiter=",", header=header, comments="")
    path = write(folder, tables | {"observations": {"file": "readings.csv", "noise": noise}})
    return Case(path, tables["parameters"], truth, plain, readings, noise)
