"""A distributed mesh with its named regions and boundaries."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import basix
import numpy as np
from dolfinx import graph, la
from dolfinx import mesh as meshes
from mpi4py import MPI

from dbfe_fem import limits
from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError, Notice, suggestion
from dbfe_fem.geometry.entity_measure import entity_measures, entity_nodes
from dbfe_fem.parallel import on_each, total

SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))
# Less than the mesh and one matrix take, so that only hopeless sizes are refused.
BYTES_PER_CELL = 400


@dataclass(frozen=True, eq=False)
class Domain:
    """A mesh and its groups, which may overlap. Every rank has the same names.

    `regions` holds this rank's cell indices, and `boundaries` its facet indices, ghost copies included.
    `region_tags` and `boundary_tags` give the names of the groups that also have a number.
    """

    mesh: meshes.Mesh
    regions: dict[str, Array] = field(default_factory=dict)
    boundaries: dict[str, Array] = field(default_factory=dict)
    region_tags: dict[int, str] = field(default_factory=dict)
    boundary_tags: dict[int, str] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()

    def __post_init__(self) -> None:
        # This is collective. Once it is done, any rank may look up its facets alone.
        self.mesh.topology.create_connectivity(self.tdim - 1, self.tdim)
        self.mesh.topology.create_connectivity(self.tdim, self.tdim - 1)

    @property
    def comm(self) -> MPI.Comm:
        return self.mesh.comm

    @property
    def gdim(self) -> int:
        return self.mesh.geometry.dim

    @property
    def tdim(self) -> int:
        return self.mesh.topology.dim

    def all_cells(self) -> Array:
        """The cells that this rank owns."""
        return np.arange(self.mesh.topology.index_map(self.tdim).size_local, dtype=np.int32)

    def region(self, name_or_tag: str | int) -> Array:
        return _look_up("region", name_or_tag, self.regions, self.region_tags)

    def boundary(self, name_or_tag: str | int) -> Array:
        return _look_up("boundary", name_or_tag, self.boundaries, self.boundary_tags)

    def boundary_where(self, condition: Callable[[Array], Array]) -> Array:
        """Exterior facets whose vertices all satisfy `condition(x)`, with x shaped (3, n). Collective."""
        exterior = la.vector(self.mesh.topology.index_map(self.tdim - 1))
        exterior.array[meshes.exterior_facet_indices(self.mesh.topology)] = 1
        exterior.scatter_forward()
        facets = np.flatnonzero(exterior.array).astype(np.int32)
        vertices = self.facet_vertices(facets)
        x = self.mesh.geometry.x[vertices.ravel()].T
        holds = on_each(self.comm, lambda: np.broadcast_to(condition(x), vertices.size).astype(bool))
        return facets[holds.reshape(vertices.shape).all(axis=1)]

    def facet_vertices(self, facets: Array) -> Array:
        """Rows of `mesh.geometry.x`, shaped (facets, vertices of a facet)."""
        count = len(basix.topology(self.mesh.basix_cell())[self.tdim - 1][0])
        if len(facets) == 0:
            return np.empty((0, count), dtype=np.int32)
        return entity_nodes(self.mesh, self.tdim - 1, facets)[:, :count]

    def summary(self) -> dict[str, Any]:
        """The number of cells, and the measures of the mesh and of each group. Collective."""
        sizes = entity_measures(self.mesh, self.tdim, self.all_cells())
        owned_facets = self.mesh.topology.index_map(self.tdim - 1).size_local

        def summed(local: Array) -> float:
            return float(total(self.comm, local.sum()))

        return {
            "cells": int(self.mesh.topology.index_map(self.tdim).size_global),
            "measure": summed(sizes),
            "regions": {name: summed(sizes[own[own < len(sizes)]]) for name, own in self.regions.items()},
            "boundaries": {
                name: summed(entity_measures(self.mesh, self.tdim - 1, facets[facets < owned_facets]))
                for name, facets in self.boundaries.items()
            },
        }


def _look_up(kind: str, wanted: str | int, groups: Mapping[str, Array], tags: Mapping[int, str]) -> Array:
    names = {str(tag): name for tag, name in tags.items()} | {name: name for name in groups}
    if str(wanted) in names:
        return groups[names[str(wanted)]]
    numbers = {name: f" (tag {tag})" for tag, name in tags.items() if name != str(tag)}
    known = ", ".join(name + numbers.get(name, "") for name in groups) or "none"
    nearest = suggestion(str(wanted), groups)
    advice = f"{nearest} " if nearest.endswith("?") else ""
    if not groups and kind == "boundary":
        advice = 'Give a condition such as "x < 1e-9" instead. '
    raise InputError(f"The mesh has no {kind} '{wanted}'. {advice}Known here: {known}.")


def check_scale(scale: float) -> None:
    if not 0 < scale < math.inf:
        raise InputError(f"mesh.scale = {scale}: give a positive number.")


def box(
    comm: MPI.Comm, corners: Sequence[Sequence[float]], cells: Sequence[int], scale: float = 1.0
) -> Domain:
    """Intervals, triangles or tetrahedra between two corners, with `cells` divisions along each axis."""
    check_scale(scale)
    _check_box(corners, cells)
    _check_size(comm, cells)
    low, high = np.array(corners, dtype=float) * scale
    counts = [int(count) for count in cells]
    options = {"ghost_mode": meshes.GhostMode.none, "partitioner": _blocks(counts) if comm.size > 1 else None}
    if len(counts) == 1:
        mesh = meshes.create_interval(comm, counts[0], [low[0], high[0]], **options)
    else:
        create = meshes.create_rectangle if len(counts) == 2 else meshes.create_box
        mesh = create(comm, [low, high], counts, **options)
    domain = Domain(mesh)
    facets = domain.boundary_where(lambda x: np.ones(x.shape[1]))
    x = mesh.geometry.x[domain.facet_vertices(facets)]
    for axis, count in enumerate(counts):
        for name, plane in zip(SIDES[axis], (low[axis], high[axis]), strict=True):
            near = np.abs(x[:, :, axis] - plane) < (high[axis] - low[axis]) / count / 4
            domain.boundaries[name] = facets[near.all(axis=1)]
    return domain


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
