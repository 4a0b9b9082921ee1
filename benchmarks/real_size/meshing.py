"""Makes the cases' meshes. Each is written as a file for dbfe_fem, and returned for the plain simulator."""

import subprocess
import sys
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import meshio
import numpy as np
from numpy.typing import NDArray

from benchmarks.pages import ROOT
from benchmarks.real_size.elements import Simplices


def by_gmsh(script: str, size: float, path: Path) -> tuple[Simplices, NDArray]:
    """Runs a script of meshes/ with edges of length `size`. Returns the mesh, and each cell's region name."""
    path.parent.mkdir(parents=True, exist_ok=True)
    subprocess.run([sys.executable, ROOT / "meshes" / script, "--size", str(size), "-o", path], check=True)
    # meshio prints an empty line for each format that it tries.
    with redirect_stdout(StringIO()):
        contents = meshio.read(path)
    top = max(contents.cells, key=lambda block: block.dim)
    names = {tag: name for name, (tag, dim) in contents.field_data.items() if dim == top.dim}
    regions = np.array([names[tag] for tag in contents.get_cell_data("gmsh:physical", top.type)])
    corners = contents.get_cells_type(top.type).astype(np.int32)
    return Simplices(contents.points[:, : top.dim], corners), regions


def rectangle(xs: NDArray, ys: NDArray, path: Path) -> Simplices:
    """Cuts each cell of the grid with these lines into two triangles."""
    path.parent.mkdir(parents=True, exist_ok=True)
    nodes = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
    width = len(xs)
    lower_left = np.arange(len(nodes)).reshape(-1, width)[:-1, :-1].reshape(-1, 1)
    offsets = np.array([0, 1, width + 1, 0, width + 1, width])
    corners = (lower_left + offsets).reshape(-1, 3).astype(np.int32)
    meshio.write_points_cells(path, np.pad(nodes, [(0, 0), (0, 1)]), [("triangle", corners)])
    return Simplices(nodes, corners)
