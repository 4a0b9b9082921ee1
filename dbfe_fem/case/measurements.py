"""Files to readings, measured histories and maps."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dbfe_fem import limits
from dbfe_fem.arrays import Array
from dbfe_fem.case.schema import MapFile, Observations, RelativeNoise, TableFile
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.geometry.maps import Map
from dbfe_fem.problem import Readings
from dbfe_fem.problem.readings import ROUND_OFF, gap_notices, outside, repeat_notices
from dbfe_fem.symbolic.expression import COORDINATES, Expression, series
from dbfe_fem.tables.reader import read_table
from dbfe_fem.tables.text import locate


def read_series(folder: Path, entry: TableFile, key: str, end: float) -> tuple[Expression, list[Notice]]:
    table = read_table(locate(folder, entry.file, f"{key}.file"), entry, [entry.value])
    values = table.columns[entry.value]
    kept = np.flatnonzero(np.isfinite(table.times) & np.isfinite(values))
    notices = [*table.notices, *gap_notices(entry.file, len(values), len(kept))]
    kept = kept[np.argsort(table.times[kept], kind="stable")]
    rows, times, values = table.rows[kept], table.times[kept], values[kept]
    for first in np.flatnonzero((np.diff(times) == 0) & (np.diff(values) != 0))[:1]:
        raise InputError(
            f"{entry.file}: rows {rows[first]} and {rows[first + 1]} give {key} two values at "
            f"t = {times[first]:.10g}. Remove one, or for a jump move one a little later."
        )
    if times[0] > ROUND_OFF * end or times[-1] < end * (1 - ROUND_OFF):
        raise InputError(
            f"{entry.file}: {key} runs from t = {times[0]:.10g} to {times[-1]:.10g}, but must cover 0 to "
            f"time.end = {end:.10g}. Extend the file, or change end, time_scale or start."
        )
    times, distinct = np.unique(times, return_index=True)
    return series(times, values[distinct]), notices


def read_map(folder: Path, entry: MapFile, key: str, mesh_scale: float) -> tuple[Map, list[Notice]]:
    """A mesh file's coordinates are scaled as the mesh's are, and a table's are not."""
    from dbfe_fem.geometry import mesh_files

    path = locate(folder, entry.file, f"{key}.file")
    if mesh_files.is_mesh_file(path):
        return mesh_files.read_map(
            path, key, str(entry.value), entry.component, entry.scale or mesh_scale
        ), []
    if entry.component:
        raise InputError(
            f"{key}.component is for a mesh file's array. For a table, name the column in value."
        )
    table = read_table(
        path,
        entry.timeless(key, "a map is fixed"),
        [entry.value],
        [c for c in COORDINATES if c != entry.value],
    )
    axes = tuple(
        a
        for a, name in enumerate(COORDINATES)
        if name != entry.value and np.isfinite(table.columns.get(name, np.nan)).any()
    )
    if not axes:
        raise InputError(f"{entry.file} has no column x, y or z, which {key} needs. Name its coordinates so.")
    columns = np.column_stack(
        [*(table.columns[COORDINATES[axis]] for axis in axes), table.columns[entry.value]]
    )
    kept = columns[np.isfinite(columns).all(axis=1)]
    notices = [*table.notices, *gap_notices(entry.file, len(columns), len(kept))]
    return Map.of_table(key, axes, (entry.scale or 1.0) * kept[:, :-1], kept[:, -1]), notices


def no_readings(entry: Observations) -> Readings:
    """What is known of a set of readings without its file."""
    noise = np.array(entry.noise) if isinstance(entry.noise, float) else np.empty(0)
    return Readings(
        np.empty((0, 3)),
        np.empty(0),
        np.empty(0),
        entry.noise if isinstance(entry.noise, str) else noise,
        correlation_time=entry.correlation_time,
        source=entry.file,
    )


def read_readings(folder: Path, entry: Observations, key: str, end: float) -> tuple[Readings, list[Notice]]:
    """The readings in the file's order. `points` has as many columns as were given."""
    path = locate(folder, entry.file, f"{key}.file")
    std = ["std"] if entry.noise is None else []
    if entry.sensors:
        table = read_table(path, entry, list(entry.sensors), std)
        values = np.column_stack([table.columns[name] for name in entry.sensors]).ravel()
        positions = [sensor.at for sensor in entry.sensors.values()]
        unplaced, is_part = (
            [0.0] * max(len(at or "x") for at in positions),
            np.array([at is None for at in positions]),
        )
        points = np.tile([at or unplaced for at in positions], (len(table.rows), 1))
        part_of = np.tile(np.where(is_part, np.cumsum(is_part) - 1, -1), len(table.rows))
        origin = np.repeat(np.arange(len(table.rows)), len(entry.sensors))
    else:
        table = read_table(path, entry, ["x", entry.value], ["y", "z", *std])
        if "z" in table.columns and "y" not in table.columns:
            raise InputError(f"{entry.file} has a column z but no y. Name the coordinates x, y, z in turn.")
        values = table.columns[entry.value]
        axes = [table.columns[name] for name in COORDINATES if name in table.columns]
        while len(axes) > 1 and np.isnan(axes[-1]).all():  # a template's unused column
            axes.pop()
        points, origin, part_of = np.column_stack(axes), np.arange(len(values)), np.full(len(values), -1)
    if len(values) > limits.READINGS:
        raise InputError(f"{entry.file} has more than {limits.READINGS:,} readings. Thin or average them.")
    kept = np.isfinite(values) & np.isfinite(points).all(axis=1) & ~np.isnan(table.times[origin])
    notices = [*table.notices, *gap_notices(entry.file, len(kept), int(kept.sum()))]
    points, values, origin = points[kept], values[kept], origin[kept]
    rows, times = table.rows[origin], table.times[origin]
    for first in np.flatnonzero(outside(times, end))[:1]:
        scaled = f" ({times[first] / entry.time_scale:.10g} before time_scale)" * (entry.time_scale != 1)
        raise InputError(
            f"{entry.file}: row {rows[first]}: the time {times[first]:.10g}{scaled} is outside 0 to "
            f"time.end = {end:.10g}. Change end, time_scale or start, or remove the row."
        )
    if entry.noise is None and "std" not in table.columns:
        raise InputError(f"{key}.noise is missing, and {entry.file} has no std column. Add one of them.")
    noise = table.columns["std"][origin] if entry.noise is None else _noise(entry.noise, values)
    for first in () if isinstance(noise, str) else np.flatnonzero(~(noise > 0))[:1]:
        remedy = "Correct its std." if entry.noise is None else f"Give {key}.noise a floor."
        raise InputError(
            f"{entry.file}: row {rows[first]}: the noise {noise[first]} is not positive. {remedy}"
        )
    readings = replace(
        no_readings(entry),
        points=points,
        times=np.clip(times, 0, end),
        values=values,
        noise=noise,
        rows=rows,
        part_of=part_of[kept],
        skipped=int((~kept).sum()),
    )
    return readings, notices + repeat_notices(readings)


def _noise(noise: RelativeNoise | float | str, values: Array) -> Array | str:
    if isinstance(noise, RelativeNoise):
        return np.hypot(noise.relative * values, noise.floor)
    return noise if isinstance(noise, str) else np.full(len(values), noise)
