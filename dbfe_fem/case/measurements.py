"""Files to readings, measured histories and maps."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dbfe_fem import limits
from dbfe_fem.arrays import Array, distinct_rows
from dbfe_fem.case.forms import read_form
from dbfe_fem.case.schema import MapFile, Observations, RelativeNoise, TableFile
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.geometry.maps import Map
from dbfe_fem.problem import Readings
from dbfe_fem.problem.readings import ROUND_OFF, gap_notices, outside, repeat_notices
from dbfe_fem.symbolic.expression import COORDINATES, Expression, series
from dbfe_fem.tables import suspects
from dbfe_fem.tables.reader import read_table
from dbfe_fem.tables.text import locate


def read_series(folder: Path, entry: TableFile, key: str, end: float) -> tuple[Expression, list[Notice]]:
    table = read_table(locate(folder, entry.file, f"{key}.file"), entry, entry.value)
    values = table.mean(entry.value)
    kept = np.flatnonzero(np.isfinite(table.times) & np.isfinite(values))
    notices = [*table.notices, *gap_notices(entry.file, len(values), len(kept))]
    notices += _suspects(entry.file, table.rows[kept], table.times[kept], values[kept], 0 * kept)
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
    return series(times, values[distinct], key), notices + suspects.holes(
        entry.file, rows[distinct], times, end
    )


def _suspects(file: str, rows: Array, times: Array, values: Array, sensors: Array) -> list[Notice]:
    return [
        *suspects.wild_values(file, rows, values, sensors),
        *suspects.backward_times(file, rows, times, sensors),
        *suspects.row_of_means(file, rows, times, values),
    ]


def read_map(folder: Path, entry: MapFile, key: str, mesh_scale: float) -> tuple[Map, list[Notice]]:
    """A mesh file's coordinates are scaled as the mesh's are, and a table's are not."""
    from dbfe_fem.geometry import mesh_files

    path = locate(folder, entry.file, f"{key}.file")
    if mesh_files.is_mesh_file(path):
        if len(entry.value) > 1:
            raise InputError(f"{key}.value: name one array of the mesh file.")
        return mesh_files.read_map(
            path, key, str(entry.value[0]), entry.component, entry.scale or mesh_scale
        ), []
    if entry.component:
        raise InputError(
            f"{key}.component is for a mesh file's array. For a table, name the column in value."
        )
    table = read_table(
        path,
        entry.timeless(key, "a map is fixed"),
        entry.value,
        [c for c in COORDINATES if c not in entry.value],
        is_wide=False,
    )
    axes = tuple(
        a
        for a, name in enumerate(COORDINATES)
        if name not in entry.value and np.isfinite(table.columns.get(name, np.nan)).any()
    )
    if not axes:
        raise InputError(f"{entry.file} has no column x, y or z, which {key} needs. Name its coordinates so.")
    columns = np.column_stack([*(table.columns[COORDINATES[axis]] for axis in axes), table.mean(entry.value)])
    kept = columns[np.isfinite(columns).all(axis=1)]
    notices = [*table.notices, *gap_notices(entry.file, len(columns), len(kept))]
    rows = table.rows[np.isfinite(columns).all(axis=1)]
    notices += suspects.wild_values(entry.file, rows, kept[:, -1], 0 * rows)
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
    table, (points, values, origin, part_of), remarks = read_form(folder, entry, key)
    if len(values) > limits.READINGS:
        raise InputError(f"{entry.file} has more than {limits.READINGS:,} readings. Thin or average them.")
    kept = np.isfinite(values) & np.isfinite(points).all(axis=1) & ~np.isnan(table.times[origin])
    notices = [*table.notices, *remarks, *gap_notices(entry.file, len(kept), int(kept.sum()))]
    points, values, origin = points[kept], values[kept], origin[kept]
    rows, times = table.rows[origin], table.times[origin]
    for first in np.flatnonzero(outside(times, end))[:1]:
        scaled = f" ({times[first] / entry.time_scale:.10g} before time_scale)" * (entry.time_scale != 1)
        raise InputError(
            f"{entry.file}: row {rows[first]}: the time {times[first]:.10g}{scaled} is outside 0 to "
            f"time.end = {end:.10g}. Change end, time_scale or start; or to read part of a longer record, "
            f"set window = [0, {end:.10g}]."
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
    sensors = distinct_rows(readings.places)[1]
    return readings, notices + _suspects(entry.file, rows, times, values, sensors) + repeat_notices(readings)


def _noise(noise: RelativeNoise | float | str, values: Array) -> Array | str:
    if isinstance(noise, RelativeNoise):
        return np.hypot(noise.relative * values, noise.floor)
    return noise if isinstance(noise, str) else np.full(len(values), noise)
