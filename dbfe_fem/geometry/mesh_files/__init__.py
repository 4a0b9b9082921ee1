"""Reads mesh files. Rank 0 parses and checks everything, so DOLFINx never sees what could abort MPI."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from mpi4py import MPI

from dbfe_fem.errors import InputError
from dbfe_fem.geometry.domain import Domain, check_scale
from dbfe_fem.geometry.maps import Map
from dbfe_fem.geometry.mesh_files.contents import Contents
from dbfe_fem.geometry.mesh_files.distribute import distribute
from dbfe_fem.geometry.mesh_files.tidy import TidyMesh, tidy
from dbfe_fem.parallel import on_root_only

__all__ = ["is_mesh_file", "read_map", "read_mesh"]

# The module that reads each kind of file, and the kind's endings.
READERS = (
    ("gmsh", (".msh", ".msh2", ".msh4")),
    ("xdmf", (".xdmf", ".xmf")),
    ("dolfin_xml", (".xml", ".xml.gz")),
    ("abaqus", (".inp",)),
    ("exodus", (".exo", ".e", ".ex2", ".exii", ".g", ".gen")),
    ("through_meshio", (".vtk", ".vtu", ".mesh", ".meshb")),
)


def read_mesh(comm: MPI.Comm, path: str | Path, scale: float = 1.0) -> Domain:
    """The mesh in a file with its groups, its coordinates multiplied by `scale`. Collective."""
    check_scale(scale)
    return distribute(comm, on_root_only(comm, lambda: _load(Path(path), scale)))


def is_mesh_file(path: Path) -> bool:
    return any(path.name.lower().endswith(endings) for _, endings in READERS)


def read_map(path: Path, key: str, name: str, component: int | None, scale: float) -> Map:
    """One of a file's point or cell arrays. For one rank to call."""
    from dbfe_fem.geometry.mesh_files.arrays import array_map

    try:
        with _parsing():
            return array_map(path, key, name, component, scale)
    except InputError as error:
        raise InputError(f"{key}: {path}: {error}") from None


def _load(path: Path, scale: float) -> TidyMesh:
    try:
        return tidy(_parse(path), scale, path.name)
    except InputError as error:
        raise InputError(f"Mesh file {path}: {error}") from None


def _parse(path: Path) -> Contents:
    if not path.is_file():
        raise InputError("there is no such file. Check the name, and the folder that it is relative to.")
    module = next((name for name, endings in READERS if path.name.lower().endswith(endings)), None)
    if module is None:
        known = ", ".join(ending for _, endings in READERS for ending in endings)
        raise InputError(f"'{path.suffix}' is not a known mesh format. Save the mesh as one of {known}.")
    reader = import_module(f"{__name__}.{module}")
    with _parsing():
        return reader.read(path)


@contextmanager
def _parsing() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    # A damaged file can make a parser fail in any way, and meshio may even call sys.exit.
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {str(error)[:200]}".removesuffix(": ")
        raise InputError(
            f"it is damaged, cut short, or not in the format of its ending ({cause}). Export it again."
        ) from None
