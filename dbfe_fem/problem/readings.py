"""What makes a set of readings valid, wherever it came from."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.problem.description import Readings

# Relative to the end time: enough for the product of a time and its time_scale.
ROUND_OFF = 1e-9


def outside(times: Array, end: float) -> Array:
    return (times < -ROUND_OFF * end) | (times > end * (1 + ROUND_OFF))


def gap_notices(file: str, count: int, kept: int) -> list[Notice]:
    if kept == 0:
        raise InputError(
            f"{file}: every row has an empty or NaN cell, so nothing is left. Check the columns."
        )
    message = f"{file}: skipped {count - kept} of {count} values for an empty or NaN cell."
    return [Notice("skipped_readings", message)] if kept < count else []


def repeat_notices(readings: Readings) -> list[Notice]:
    """Readings at one place and time are replicates, unless their noise is fully correlated."""
    assert readings.rows is not None
    where = np.column_stack([readings.places, readings.times])
    order = np.lexsort(where.T)
    repeats = np.flatnonzero((np.diff(where[order], axis=0) == 0).all(axis=1))
    if not len(repeats):
        return []
    first, second = readings.rows[order[repeats[0] : repeats[0] + 2]]
    fact = f"{readings.source}: rows {first} and {second} hold readings at the same place and time"
    if readings.correlation_time is not None:
        raise InputError(f"{fact}, which correlation_time does not allow. Average them, or remove one.")
    return [
        Notice("repeated_readings", f"{fact}. All {len(repeats)} repeat(s) count as independent readings.")
    ]


def described_readings(tables: Sequence[Readings]) -> dict[str, Any]:
    """For a summary."""
    return {
        "readings": sum(len(table.times) for table in tables),
        "observations": [
            {
                "count": len(t.times),
                "first": float(t.times.min()),
                "last": float(t.times.max()),
                "mean": float(t.values.mean()),
            }
            for t in tables
            if len(t.times)
        ],
    }


def readings_digest(tables: Sequence[Readings]) -> str:
    """Of the values alone, in any order: two models of them may place the sensors differently."""
    values = np.sort(np.concatenate([table.values for table in tables])) + 0.0
    return hashlib.sha256(values.astype("<f8").tobytes()).hexdigest()
