"""What the mesh scripts share. They need the `meshes` extra, and each writes its .msh beside itself."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import gmsh


@contextmanager
def meshing(name: str, dim: int, output: Path | None = None) -> Iterator[None]:
    """Meshes the model that the block builds, and saves it as `output`, or else as NAME.msh."""
    gmsh.initialize()
    try:
        gmsh.option.setNumber("General.Verbosity", 2)
        yield
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(output or Path(__file__).with_name(f"{name}.msh")))
    finally:
        gmsh.finalize()


def command_line(size: float) -> argparse.Namespace:
    """Reads the options of a script that can mesh at any size. `size` is the default length of an edge."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--size", type=float, default=size, help=f"the length of an edge (default: {size})")
    parser.add_argument("-o", "--output", type=Path, help="the .msh file (default: beside the script)")
    return parser.parse_args()


def inside(dim: int, low: tuple[float, float, float], high: tuple[float, float, float]) -> list[int]:
    """The entities of one dimension that lie within a box."""
    slack = 1e-6
    found = gmsh.model.getEntitiesInBoundingBox(*(x - slack for x in low), *(x + slack for x in high), dim)
    return [tag for _, tag in found]
