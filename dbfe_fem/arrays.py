"""Array types, and the slices that keep temporary arrays small."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]


def chunks(rows: int, columns: int, entries: int = 1 << 17) -> Iterator[slice]:
    """Slices of `rows` whose blocks hold about `entries` numbers, and so stay in cache."""
    size = max(1, entries // max(1, columns))
    return (slice(start, min(start + size, rows)) for start in range(0, rows, size))


def finite(slopes: Array) -> Array:
    """A root or a power has no finite slope at zero, and those who use slopes get by without one."""
    return slopes if np.isfinite(slopes.sum()) else np.nan_to_num(slopes, posinf=0.0, neginf=0.0)


def groups_of(labels: Array) -> list[Array]:
    """The indices at which each distinct label stands, in the order of the labels."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The index of each distinct row's first copy, in sorted order; and each row's number among those.

    `np.unique` gives the same along an axis, but compares rows as records, which is ten times slower.
    """
    order = np.lexsort(rows.T[::-1])
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (np.diff(rows[order], axis=0) != 0).any(axis=1)
    numbers = np.empty(len(rows), dtype=int)
    numbers[order] = np.cumsum(is_new) - 1
    return order[is_new], numbers


def evenly(length: int, most: int) -> Array:
    """At most `most` indices, spread from the first to the last of `length`."""
    return np.linspace(0, length - 1, min(length, most)).astype(int)
