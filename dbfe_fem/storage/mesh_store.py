"""A finite element space in an HDF5 file, to be read on any number of ranks."""

from collections.abc import Mapping
from pathlib import Path

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as meshes
from mpi4py import MPI

from dbfe_fem.arrays import Array
from dbfe_fem.fem.space import Space
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.parallel import on_each, total
from dbfe_fem.problem import Component
from dbfe_fem.storage.hdf5 import Writer, global_numbers, read_rows, reading


def write_space(file: Writer, space: Space) -> None:
    """`mesh/cells` lists rows of `mesh/points`, and `mesh/dofs` rows of the fields, in Basix's order."""
    mesh, count = space.mesh, len(space.domain.all_cells())
    geometry, nodes = mesh.geometry, mesh.geometry.index_map()
    cells_at_facets = np.diff(mesh.topology.connectivity(space.domain.tdim - 1, space.domain.tdim).offsets)
    # Where cells branch, each rank may hold only some of those at a facet.
    links = total(space.comm, max(0, cells_at_facets.max(initial=0) - 1)) + space.comm.size
    description = {
        "cell": mesh.basix_cell().name,
        "geometry_degree": geometry.cmaps[0].degree,
        "geometry_variant": basix.LagrangeVariant(geometry.cmaps[0].variant).name,
        "degree": space.degree,
        "symmetry": space.domain.symmetry or "",
        "most_cells_at_a_facet": 2 if space.domain.tdim == space.domain.gdim else max(2, int(links)),
    }
    file.attributes("mesh", description)
    file.spread("mesh/points", geometry.x[: nodes.size_local, : geometry.dim])
    file.spread("mesh/cells", global_numbers(nodes, geometry.dofmaps[0][:count]))
    file.spread("mesh/dofs", global_numbers(space.nodes.index_map, space.nodes.cell_dofs[:count]))


def read_space(path: Path, comm: MPI.Comm, units: Mapping[str, float]) -> tuple[Space, Array]:
    """A space of the components in `units`, and the row of the stored fields that each of its nodes has."""

    def share(rows: int) -> slice:
        return slice(rows * comm.rank // comm.size, rows * (comm.rank + 1) // comm.size)

    def read_mesh() -> tuple[ufl.Mesh, Array, Array, int, int, str]:
        with reading(path) as file:
            about, points, cells = file["mesh"].attrs, file["mesh/points"], file["mesh/cells"]
            variant = basix.LagrangeVariant[about["geometry_variant"]]
            element = basix.ufl.element(
                "Lagrange", about["cell"], int(about["geometry_degree"]), variant, shape=points.shape[1:]
            )
            mine = cells[share(len(cells))].astype(np.int64)
            # DOLFINx would abort on these.
            if mine.shape[1] != element.basix_element.dim or ((mine < 0) | (mine >= len(points))).any():
                raise ValueError("its cells do not fit its points")
            degree, links = int(about["degree"]), int(about["most_cells_at_a_facet"])
            return (
                ufl.Mesh(element),
                mine,
                points[share(len(points))],
                degree,
                links,
                about.get("symmetry", ""),
            )

    element, cells, points, degree, links, symmetry = on_each(comm, read_mesh)
    partitioner = meshes.create_cell_partitioner(meshes.GhostMode.none, links) if comm.size > 1 else None
    space = Space(
        Domain(
            meshes.create_mesh(comm, cells, element, points, partitioner, links), symmetry=symmetry or None
        ),
        degree,
        [Component(name) for name in units],
        units=units,
    )

    def read_dofs() -> Array:
        # A cell keeps the order of its nodes, however the mesh is split.
        rows = np.zeros(space.nodes.size, dtype=np.int64)
        with reading(path) as file:
            originals = np.asarray(space.mesh.topology.original_cell_index)
            rows[space.nodes.cell_dofs] = read_rows(file["mesh/dofs"], originals)
        return rows

    return space, on_each(comm, read_dofs)
