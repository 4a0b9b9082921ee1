"""Points as users give them, fitted to a mesh's dimension."""

from collections.abc import Sequence

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError
from dbfe_fem.symbolic.expression import COORDINATES


def fit_points(points: Sequence[Sequence[float]] | Array, gdim: int, key: str) -> Array:
    """The points as (count, gdim). Coordinates beyond the mesh's are dropped only where they are zero."""
    if isinstance(points, np.ndarray) and points.shape[1] >= gdim and not points[:, gdim:].any():
        return np.ascontiguousarray(points[:, :gdim])
    for point in points:
        if len(point) < gdim or any(point[gdim:]):
            raise InputError(
                f"{key}: the point {[float(part) for part in point]} has {len(point)} coordinate(s), but "
                f"the mesh is {gdim}-dimensional. Give {', '.join(COORDINATES[:gdim])}."
            )
    return np.array([point[:gdim] for point in points], dtype=float).reshape(-1, gdim)
