"""Hands rank 0's mesh to DOLFINx, and each rank its part of every group."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as meshes
from mpi4py import MPI

from dbfe_fem.arrays import Array
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.geometry.mesh_files.contents import Label
from dbfe_fem.geometry.mesh_files.shapes import find_rows
from dbfe_fem.geometry.mesh_files.tidy import TidyMesh


def distribute(comm: MPI.Comm, whole: TidyMesh | None) -> Domain:
    """`whole` is None on every rank but 0."""
    name, degree, gdim, links, boundaries, notices = comm.bcast(
        whole
        and (
            whole.shape.name,
            whole.degree,
            whole.points.shape[1],
            whole.most_cells_at_a_facet,
            whole.boundaries,
            whole.notices,
        )
    )
    element = basix.ufl.element("Lagrange", name, degree, shape=(gdim,))
    cells = whole.cells if whole else np.empty((0, element.basix_element.dim), dtype=np.int64)
    points = whole.points if whole else np.empty((0, gdim))
    partitioner = meshes.create_cell_partitioner(meshes.GhostMode.none, links) if comm.size > 1 else None
    mesh = meshes.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner, links)
    domain = Domain(mesh, notices=notices)
    _file(_own_cells(domain, whole), domain.regions, domain.region_tags)
    _file(_own_facets(domain, boundaries), domain.boundaries, domain.boundary_tags)
    return domain


def _own_cells(domain: Domain, whole: TidyMesh | None) -> dict[Label, Array]:
    originals = domain.comm.gather(np.asarray(domain.mesh.topology.original_cell_index))
    shares: list[dict[Label, Array]] = [{} for _ in range(domain.comm.size)]
    if whole and originals:
        for label, cells in whole.regions.items():
            member = np.zeros(len(whole.cells), dtype=bool)
            member[cells] = True
            for share, original in zip(shares, originals, strict=True):
                share[label] = np.flatnonzero(member[original])
    return domain.comm.scatter(shares)


def _own_facets(domain: Domain, boundaries: dict[Label, Array]) -> dict[Label, Array]:
    if not boundaries:
        return {}
    index_map = domain.mesh.topology.index_map(domain.tdim - 1)
    facets = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    vertices = np.asarray(domain.mesh.geometry.input_global_indices)[domain.facet_vertices(facets)]
    tagged = np.concatenate(list(boundaries.values()))
    candidates = facets[np.isin(vertices, tagged).all(axis=1)]
    found = np.split(
        find_rows(tagged, vertices[candidates]), np.cumsum([len(b) for b in boundaries.values()])
    )
    return {label: candidates[rows[rows >= 0]] for label, rows in zip(boundaries, found, strict=False)}


def _file(members: dict[Label, Array], groups: dict[str, Array], tags: dict[int, str]) -> None:
    """Groups that share a name are joined."""
    for label, indices in members.items():
        groups[label.name] = np.union1d(groups.get(label.name, indices), indices).astype(np.int32)
        if label.tag is not None:
            tags.setdefault(label.tag, label.name)
