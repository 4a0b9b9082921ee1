"""Where sensors and probes are: at points, on parts of the mesh, or in stores."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.model.inputs import point_array
from dbfe_fem.problem import Part


@dataclass(frozen=True, eq=False)
class Places:
    """`part_of` (count,) numbers each among the `parts`, where its row of `points` is NaN; or is -1."""

    points: Array
    parts: tuple[Part, ...]
    part_of: Array


def places_of(given: Any, stores: Mapping[int, Part], gdim: int, key: str) -> Places:
    """From points, one part or store, or a list of any of these. `stores` are by the identity of their
    handles.
    """
    entries = [
        stores.get(id(entry), entry) for entry in (given if isinstance(given, list | tuple) else [given])
    ]
    parts = tuple(dict.fromkeys(entry for entry in entries if isinstance(entry, Part)))
    if not parts:
        points = point_array(given, gdim, key)
        return Places(points, (), np.full(len(points), -1))
    rows = [
        np.full((1, gdim), np.nan) if isinstance(entry, Part) else point_array(entry, gdim, key)
        for entry in entries
    ]
    numbers = [parts.index(entry) if isinstance(entry, Part) else -1 for entry in entries]
    return Places(np.vstack(rows), parts, np.repeat(numbers, [len(some) for some in rows]))
