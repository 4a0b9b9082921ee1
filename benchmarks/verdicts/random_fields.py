"""Truncated Karhunen-Loeve expansions on a box, by Nystrom's method. They share no code with the package."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray as Array
from scipy import linalg
from scipy.spatial.distance import cdist

from benchmarks.cases import Tables

_CORRELATIONS = {
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 / 3 * r**2) * np.exp(-(5**0.5) * r),
}


@dataclass(frozen=True)
class Field:
    """A field's `table` in a case file, and its `modes` (nodes, modes), each times its eigenvalue's root."""

    table: Tables
    modes: Array


def karhunen_loeve(kernel: str, std: float, length: float, count: int, nodes: Array) -> Field:
    """Return about `count` modes on the box from the origin to the farthest of the `nodes` (nodes, axes).

    The kept modes are not rescaled. In the plane, eigenvalues come in clusters, within which two solvers may
    order the modes differently. So the cut moves there to the widest gap nearby.
    """
    is_plane = nodes.shape[1] == 2
    spare = 1 + count // 10 if is_plane else 0
    points, weights = _midpoint_rule(nodes.max(axis=0), count)
    correlation = _CORRELATIONS[kernel]
    matrix = weights * correlation(cdist(points, points) / length)
    values, vectors = linalg.eigh(matrix, subset_by_index=[len(points) - count - spare - 1, len(points) - 1])
    values = values[::-1]
    vectors = vectors[:, ::-1]
    count += int(np.argmax(values[count - 1 : -1] / values[count:]))
    modes = correlation(cdist(nodes, points) / length) @ vectors[:, :count]
    modes *= std * np.sqrt(weights / values[:count])
    # A seed must give the same truth whichever signs LAPACK picks.
    modes *= np.sign(modes[0])
    return Field({"kernel": kernel, "std": std, "length": length, "modes": count}, modes)


def _midpoint_rule(sides: Sequence[float], modes: int) -> tuple[Array, float]:
    """Return points (points, axes) that resolve so many modes, and the weight of each."""
    total = max(600, 2.5 * modes) if len(sides) == 1 else 1800
    spacing = (np.prod(sides) / total) ** (1 / len(sides))
    counts = [round(side / spacing) for side in sides]
    axes = [side * (np.arange(count) + 0.5) / count for side, count in zip(sides, counts, strict=True)]
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(sides))
    return points, np.prod(sides) / len(points)
