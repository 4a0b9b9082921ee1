"""NumPy arrays to readings and to measured histories."""

import numpy as np
from numpy.typing import ArrayLike

from dbfe_fem import limits
from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.model.inputs import real_array
from dbfe_fem.model.places import Places
from dbfe_fem.problem import Readings
from dbfe_fem.problem.readings import ROUND_OFF, gap_notices, outside, repeat_notices
from dbfe_fem.symbolic.expression import Expression, series


def checked_times(given: ArrayLike | None, end: float, key: str) -> Array:
    """A steady model, whose `end` is 0, takes None."""
    if (given is None) != (end == 0):
        raise InputError(
            f"{key}: the model has no `end`, and so is steady. Give None."
            if end == 0
            else f"{key} is None. Give the times."
        )
    if given is None:
        return np.zeros(1)
    times = np.atleast_1d(real_array(given, key))
    if times.ndim > 1 or not times.size:
        raise InputError(f"{key} has shape {times.shape}. Give a flat list of one or more times.")
    for first in np.flatnonzero(outside(times, end) | np.isnan(times))[:1]:
        raise InputError(
            f"{key}[{first}] = {times[first]:.10g} is outside 0 to end = {end:.10g}. Change either."
        )
    return np.clip(times, 0, end)


def readings_of(
    key: str,
    places: Places,
    times: Array,
    values: Array,
    noise: Array | str,
    correlation_time: float | str | None,
) -> tuple[Readings, list[Notice]]:
    """`values` is a table (times, points), or a list with which one point or one time may be shared."""
    points = np.column_stack([places.part_of, places.points])
    if values.shape == (len(times), len(points)):
        points, times = np.tile(points, (len(times), 1)), np.repeat(times, len(points))
    elif (
        values.ndim > 1
        or {len(points), len(times)} - {1, values.size}
        or len(points) * len(times) < values.size
    ):
        raise InputError(
            f"{key}: values has shape {values.shape}, for {len(points)} point(s) and {len(times)} time(s). "
            "Give a table shaped (times, points), or one point and one time for each value."
        )
    count = values.size
    if count > limits.READINGS:
        raise InputError(f"{key} has more than {limits.READINGS:,} readings. Thin or average them.")
    if np.isinf(values).any():
        raise InputError(f"{key}: a value is infinite. Correct it, or mark it as a gap with NaN.")
    kept = np.flatnonzero(~np.isnan(values))
    notices = gap_notices(key, count, len(kept))
    points = np.broadcast_to(points, (count, points.shape[1]))[kept]
    readings = Readings(
        points=points[:, 1:],
        parts=places.parts,
        part_of=points[:, 0].astype(int),
        times=np.broadcast_to(times, count)[kept],
        values=values.ravel()[kept],
        noise=noise if isinstance(noise, str) else _stds(noise, values.shape, kept, key),
        correlation_time=correlation_time,
        source=key,
        rows=kept + 1,
        skipped=count - len(kept),
    )
    return readings, notices + repeat_notices(readings)


def _stds(noise: Array, shape: tuple[int, ...], kept: Array, key: str) -> Array:
    try:
        stds = np.broadcast_to(noise, shape).ravel()[kept]
    except ValueError:
        raise InputError(
            f"{key}.noise has shape {noise.shape}. Give one number, or the values' {shape}."
        ) from None
    for bad in stds[~((stds > 0) & np.isfinite(stds))][:1]:
        raise InputError(f"{key}.noise = {bad} is no standard deviation. Give positive numbers.")
    return stds


def history_of(key: str, given_times: ArrayLike, given_values: ArrayLike, end: float) -> Expression:
    if end == 0:
        raise InputError(f"{key} is a history, but the model has no `end`, and so is steady. Give it an end.")
    times, values = real_array(given_times, f"{key}.times"), real_array(given_values, f"{key}.values")
    if times.ndim != 1 or times.shape != values.shape or len(times) < 2:
        raise InputError(
            f"{key}: times is {times.shape} and values {values.shape}. Give two lists of one length."
        )
    if not (np.isfinite([times, values]).all() and (np.diff(times) > 0).all()):
        raise InputError(
            f"{key}: the times must increase, and all be finite. Sort them, and remove the gaps."
        )
    if times[0] > ROUND_OFF * end or times[-1] < end * (1 - ROUND_OFF):
        raise InputError(
            f"{key} runs from t = {times[0]:.10g} to {times[-1]:.10g}, but must cover 0 to end = {end:.10g}. "
            "Extend it, or change end."
        )
    return series(times, values, "a series")
