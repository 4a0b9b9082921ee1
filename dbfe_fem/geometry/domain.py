"""A distributed mesh with its named regions and boundaries."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import basix
import numpy as np
from dolfinx import la
from dolfinx import mesh as meshes
from mpi4py import MPI

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError, Notice, suggestion
from dbfe_fem.geometry.entity_measure import entity_measures, entity_nodes
from dbfe_fem.parallel import on_each, total

SYMMETRIES = {None: 0, "cylindrical": 1, "spherical": 2}
"""The power of the radius in the true measure."""


@dataclass(frozen=True, eq=False)
class Domain:
    """A mesh and its groups, which may overlap. Every rank has the same names.

    `regions` holds this rank's cell indices, and `boundaries` its facet indices, ghost copies included.
    `region_tags` and `boundary_tags` give the names of the groups that also have a number.
    Under a `symmetry`, x is the radius, and the mesh stands for all that it sweeps.
    """

    mesh: meshes.Mesh
    regions: dict[str, Array] = field(default_factory=dict)
    boundaries: dict[str, Array] = field(default_factory=dict)
    region_tags: dict[int, str] = field(default_factory=dict)
    boundary_tags: dict[int, str] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    symmetry: str | None = None

    def __post_init__(self) -> None:
        # This is collective. Once it is done, any rank may look up its facets alone.
        self.mesh.topology.create_connectivity(self.tdim - 1, self.tdim)
        self.mesh.topology.create_connectivity(self.tdim, self.tdim - 1)
        if self.symmetry is not None:
            self._check_symmetry()

    def _check_symmetry(self) -> None:
        what = f"symmetry = {self.symmetry!r}"
        if self.symmetry not in ("cylindrical", "spherical"):
            raise InputError(f"{what}: give 'cylindrical' or 'spherical'.")
        if self.gdim + SYMMETRIES[self.symmetry] > 3:
            needed = "one dimension" if self.symmetry == "spherical" else "one or two dimensions"
            raise InputError(f"{what} needs a mesh in {needed}, and this one has {self.gdim}. Remove it.")
        low, high = self.bounds()[:, 0]
        if low < -1e-9 * high or high <= 0:
            raise InputError(
                f"{what} makes x the radius, but the mesh reaches the negative x = {low:.6g}. Mesh only x >= "
                "0."
            )

    def swept(self, radii: Array) -> Array:
        """The true measure over the mesh's own, at these x."""
        power = SYMMETRIES[self.symmetry]
        return max(1.0, 2 * np.pi * power) * np.abs(radii) ** power

    def bounds(self) -> Array:
        """The lowest and highest coordinates, (2, gdim). Collective."""
        x = self.mesh.geometry.x[:, : self.gdim]
        low, high = total(
            self.comm, [x.min(axis=0, initial=np.inf), -x.max(axis=0, initial=-np.inf)], MPI.MIN
        )
        return np.array([low, -high])

    def owned(self, dim: int, entities: Array) -> Array:
        return entities[entities < self.mesh.topology.index_map(dim).size_local]

    def measure(self, dim: int, entities: Array) -> float:
        """The true length, area or volume of all ranks' entities. Collective."""
        sizes = entity_measures(
            self.mesh, dim, self.owned(dim, entities), self.swept if self.symmetry else None
        )
        return float(total(self.comm, sizes.sum()))

    def is_on_axis(self, facets: Array) -> bool:
        """Whether a symmetry leaves them no area. Collective."""
        if not self.symmetry:
            return False
        radii = self.mesh.geometry.x[self.facet_vertices(facets), 0]
        return bool(total(self.comm, radii.max(initial=0.0), MPI.MAX) <= 1e-14 * self.bounds()[1, 0])

    def midpoints(self) -> Array:
        """Of this rank's cells, (cells, gdim)."""
        corners = len(basix.geometry(self.mesh.basix_cell()))
        vertices = self.mesh.geometry.dofmaps[0][self.all_cells(), :corners]
        return self.mesh.geometry.x[vertices, : self.gdim].mean(axis=1)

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
        return _look_up("region", name_or_tag, self.regions, self.region_tags, self.notices)

    def boundary(self, name_or_tag: str | int) -> Array:
        return _look_up("boundary", name_or_tag, self.boundaries, self.boundary_tags, self.notices)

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
        return {
            "cells": int(self.mesh.topology.index_map(self.tdim).size_global),
            "measure": self.measure(self.tdim, self.all_cells()),
            "regions": {name: self.measure(self.tdim, cells) for name, cells in self.regions.items()},
            "boundaries": {name: self.measure(self.tdim - 1, own) for name, own in self.boundaries.items()},
        } | ({"symmetry": self.symmetry} if self.symmetry else {})


def _look_up(
    kind: str,
    wanted: str | int,
    groups: Mapping[str, Array],
    tags: Mapping[int, str],
    notices: Iterable[Notice],
) -> Array:
    names = {str(tag): name for tag, name in tags.items()} | {name: name for name in groups}
    if str(wanted) in names:
        return groups[names[str(wanted)]]
    numbers = {name: f" (tag {tag})" for tag, name in tags.items() if name != str(tag)}
    known = ", ".join(name + numbers.get(name, "") for name in groups) or "none"
    nearest = suggestion(str(wanted), groups)
    advice = f"{nearest} " if nearest.endswith("?") else ""
    if not groups and kind == "boundary":
        advice = 'Give a condition such as "x < 1e-9" instead. '
    advice = next((f"{notice.message} " for notice in notices if f"'{wanted}'" in notice.message), advice)
    raise InputError(f"The mesh has no {kind} '{wanted}'. {advice}Known here: {known}.")


def check_scale(scale: float) -> None:
    if not 0 < scale < math.inf:
        raise InputError(f"mesh.scale = {scale}: give a positive number.")
