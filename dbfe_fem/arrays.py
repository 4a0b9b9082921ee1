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


def evenly(length: int, most: int) -> Array:
    """At most `most` indices, spread from the first to the last of `length`."""
    return np.linspace(0, length - 1, min(length, most)).astype(int)
