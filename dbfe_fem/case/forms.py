"""The forms that a table of readings comes in: a column for each sensor, or a row for each reading."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.case.schema import Observations, Positions
from dbfe_fem.errors import InputError, Notice, suggestion
from dbfe_fem.symbolic.expression import COORDINATES
from dbfe_fem.tables.reader import Table, read_table
from dbfe_fem.tables.text import locate

type Sensors = dict[str, list[float] | None]
"""By name: a position, or None for a part of the mesh."""


class Cells(NamedTuple):
    """For each reading: `origin` is its place among the table's rows, and `part_of` numbers a part,
    or is -1.
    """

    points: Array
    values: Array
    origin: Array
    part_of: Array


def read_form(folder: Path, entry: Observations, key: str) -> tuple[Table, Cells, list[Notice]]:
    path, std = locate(folder, entry.file, f"{key}.file"), ["std"] if entry.noise is None else []
    given, listed = entry.sensors or {}, _positions(folder, entry.positions, f"{key}.positions")
    sensors: Sensors = {name: sensor.at for name, sensor in given.items()}
    sensors |= {name: at for name, at in listed.items() if name not in given}
    if not sensors:
        table = read_table(path, entry, ["x", *entry.value], ["y", "z", *std], is_wide=False)
        rows = np.arange(len(table.rows))
        return table, Cells(_points(table, entry.file), table.mean(entry.value), rows, 0 * rows - 1), []
    if entry.sensor is None:
        columns = {name: sensor.columns or [name] for name, sensor in given.items()}
        required = list(dict.fromkeys(label for labels in columns.values() for label in labels))
        table = read_table(path, entry, required, [*(name for name in listed if name not in required), *std])
        found = [name for name in sensors if name in given or name in table.columns]
        values = np.transpose([table.mean(columns.get(name, [name])) for name in found]).ravel()
        names, origin, strangers = (
            found * len(table.rows),
            np.repeat(np.arange(len(table.rows)), len(found)),
            [],
        )
    else:
        table = read_table(path, entry, entry.value, std, names=entry.sensor, is_wide=False)
        origin = np.flatnonzero([name in sensors for name in table.names])
        names, values = [table.names[row] for row in origin], table.mean(entry.value)[origin]
        strangers = sorted(set(table.names) - sensors.keys())
    for name in sorted((given.keys() if names else sensors.keys()) - set(names))[:1]:
        raise InputError(
            f"{entry.file} has no reading of the sensor '{name}'. {suggestion(name, table.names)}"
        )
    left_out = {"have no position": strangers, "have no readings": sorted(sensors.keys() - set(names))}
    notices = [
        Notice(
            "unused_sensor", f"{entry.file}: these sensors {why}, and are left out: {', '.join(some[:20])}."
        )
        for why, some in left_out.items()
        if some
    ]
    return table, _placed(sensors, names, values, origin, key), notices


def _placed(sensors: Sensors, names: list[str], values: Array, origin: Array, key: str) -> Cells:
    sizes = {len(at) for at in sensors.values() if at} or {1}
    if len(sizes) > 1:
        raise InputError(
            f"{key}: sensors and positions differ in their number of coordinates. Give each one an axis."
        )
    numbers, is_part = (
        {name: number for number, name in enumerate(sensors)},
        np.array([not at for at in sensors.values()]),
    )
    which, points = (
        [numbers[name] for name in names],
        np.array([at or [0.0] * max(sizes) for at in sensors.values()]),
    )
    return Cells(points[which], values, origin, np.where(is_part, np.cumsum(is_part) - 1, -1)[which])


def _points(table: Table, file: str) -> Array:
    if "z" in table.columns and "y" not in table.columns:
        raise InputError(f"{file} has a column z but no y. Name the coordinates x, y, z in turn.")
    axes = [table.columns[name] for name in COORDINATES if name in table.columns]
    while len(axes) > 1 and np.isnan(axes[-1]).all():  # a template's unused column
        axes.pop()
    return np.column_stack(axes)


def _positions(folder: Path, entry: Positions | None, key: str) -> Sensors:
    if entry is None:
        return {}
    path, found = locate(folder, entry.file, f"{key}.file"), dict[str, list[float] | None]()
    table = read_table(
        path, entry.timeless(key, "a position is fixed"), ["x"], ["y", "z"], names=entry.sensor
    )
    for row, name, point in zip(table.rows, table.names, _points(table, entry.file).tolist(), strict=True):
        if not np.isfinite(point).all() or found.setdefault(name, point) != point:
            raise InputError(
                f"{entry.file}: row {row}: the sensor '{name}' needs one whole position. Correct it."
            )
    return found
