"""Boxes of intervals, triangles or tetrahedra: even or graded, and with cell faces at given cuts."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import graph
from dolfinx import mesh as meshes
from mpi4py import MPI

from dbfe_fem import limits
from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError
from dbfe_fem.geometry.domain import Domain, check_scale

SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))
# Less than the mesh and one matrix take, so that only hopeless sizes are refused.
BYTES_PER_CELL = 400
_SLIVER = 0.25
"""A face that is within this share of its cells' length from a cut moves there. Else the cut is a new face.
"""
_RESOLVED = 1e-12
"""The shortest cell, as a share of its coordinates."""


def box(
    comm: MPI.Comm,
    corners: Sequence[Sequence[float]],
    cells: Sequence[int],
    scale: float = 1.0,
    grading: Sequence[float] | None = None,
    cuts: Sequence[tuple[int, float]] = (),
) -> Domain:
    """`cells` divisions along each axis, each `grading` times as long as the one before.

    `cuts` pairs an axis with a scaled coordinate.
    """
    check_scale(scale)
    _check_box(corners, cells)
    _check_size(comm, cells)
    low, high = np.array(corners, dtype=float) * scale
    faces = [
        _cut(_graded(low[axis], high[axis], int(count), grading[axis] if grading else 1.0), axis, cuts)
        for axis, count in enumerate(cells)
    ]
    counts = [len(along) - 1 for along in faces]
    options = {"ghost_mode": meshes.GhostMode.none, "partitioner": _blocks(counts) if comm.size > 1 else None}
    if len(counts) == 1:
        mesh = meshes.create_interval(comm, counts[0], [0.0, counts[0]], **options)
    else:
        create = meshes.create_rectangle if len(counts) == 2 else meshes.create_box
        mesh = create(comm, [np.zeros(len(counts)), np.array(counts, dtype=float)], counts, **options)
    domain, numbers = Domain(mesh), np.rint(mesh.geometry.x).astype(int)
    facets = domain.boundary_where(lambda x: np.ones(x.shape[1]))
    at_facets = numbers[domain.facet_vertices(facets)]
    for axis, along in enumerate(faces):
        mesh.geometry.x[:, axis] = along[numbers[:, axis]]
        for name, number in zip(SIDES[axis], (0, counts[axis]), strict=True):
            domain.boundaries[name] = facets[(at_facets[:, :, axis] == number).all(axis=1)]
    return domain


def _graded(low: float, high: float, count: int, ratio: float) -> Array:
    if ratio == 1:
        return np.linspace(low, high, count + 1)
    powers = np.arange(count) * np.log(ratio)
    sums = np.cumsum(np.exp(powers - powers.max()))
    faces = np.concatenate([[low], low + (high - low) * sums[:-1] / sums[-1], [high]])
    if not np.all(np.diff(faces) > _RESOLVED * np.maximum(np.abs(faces[1:]), 1e-3 * (high - low))):
        raise InputError(
            f"mesh.grading = {ratio:g} over {count} cells makes the shortest too short to hold in floating "
            "point. Bring it nearer to 1, or use fewer cells."
        )
    return faces


def _cut(faces: Array, axis: int, cuts: Sequence[tuple[int, float]]) -> Array:
    kept = {faces[0], faces[-1]}
    for place in sorted({place for along, place in cuts if along == axis and faces[0] < place < faces[-1]}):
        nearest = int(np.abs(faces - place).argmin())
        gap = abs(faces[nearest] - place)
        if faces[nearest] not in kept and gap < _SLIVER * np.diff(faces[nearest - 1 : nearest + 2]).min():
            faces[nearest] = place
        elif gap > _RESOLVED * abs(place):
            faces = np.sort(np.append(faces, place))
        kept.add(place)
    return faces


def _check_box(corners: Sequence[Sequence[float]], cells: Sequence[int]) -> None:
    if len(corners) != 2 or len(corners[0]) != len(corners[1]) or not 1 <= len(corners[0]) <= 3:
        raise InputError(f"mesh.box = {corners}: give two corners with 1, 2 or 3 coordinates each.")
    if not all(-math.inf < low < high < math.inf for low, high in zip(*corners, strict=True)):
        raise InputError(f"mesh.box = {corners}: the first corner must be below the second on every axis.")
    if len(cells) != len(corners[0]) or not all(count >= 1 and count % 1 == 0 for count in cells):
        raise InputError(
            f"mesh.cells = {list(cells)}: give a positive whole number for each of the box's "
            f"{len(corners[0])} axes."
        )


def _check_size(comm: MPI.Comm, cells: Sequence[int]) -> None:
    count = math.prod(int(n) for n in cells) * math.factorial(len(cells))
    asked = f"mesh.cells = {list(cells)} makes {count:,} cells"
    if count > limits.CELLS:
        raise InputError(f"{asked}, past the limit of {limits.CELLS:,}. Use fewer cells.")
    here = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    memory = sum(dict(comm.allgather((MPI.Get_processor_name(), here))).values())
    if count * BYTES_PER_CELL > memory:
        raise InputError(
            f"{asked}, which need over {count * BYTES_PER_CELL / 2**30:.0f} GiB of memory, and there is "
            f"{memory / 2**30:.0f} GiB. Use fewer cells, or more machines."
        )


def _blocks(counts: list[int]) -> Callable[..., Any]:
    """A partitioner that bisects the box's longest side again and again: no graph has to be built."""

    def partition(_comm: Any, parts: int, _types: Any, cells: list[Array]) -> Any:
        lowest_vertex = cells[0].reshape(-1, len(counts) + 1).min(axis=1)
        index = np.column_stack(np.unravel_index(lowest_vertex, np.add(counts, 1), order="F"))
        owners = _bisect(index + 0.5, np.array(counts, dtype=float), parts)
        return graph.adjacencylist(owners[:, None])._cpp_object

    return partition


def _bisect(points: Array, extent: Array, parts: int) -> Array:
    """The part that holds each of `points` (n, dim), in a box from the origin to `extent`."""
    owners = np.zeros(len(points), dtype=np.int32)
    if parts > 1 and len(points):
        half = parts // 2
        along = np.arange(len(extent)) == extent.argmax()
        cut = extent.max() * half / parts
        below = points[:, extent.argmax()] < cut
        owners[below] = _bisect(points[below], np.where(along, cut, extent), half)
        owners[~below] = half + _bisect(points[~below] - along * cut, extent - along * cut, parts - half)
    return owners
