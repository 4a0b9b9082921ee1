"""Pixels must show the field's value at their own place. Also run as a script, under mpiexec."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dbfe_fem.fem  # noqa: F401  (loads the solver's libraries where this file is the script)
from dbfe_fem.fem.space import Space
from dbfe_fem.geometry.boxes import box
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.report.views import outside, views


def domain(kind):
    import basix.ufl
    import ufl
    from dolfinx import mesh
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    if kind in ("triangle", "quadrilateral"):
        return Domain(mesh.create_unit_square(comm, 3, 2, mesh.CellType[kind]))
    if kind != "roof":
        return Domain(mesh.create_unit_cube(comm, 2, 3, 2, mesh.CellType[kind]))
    x = np.array([[0, 0, 0], [1, 0, 0], [0, 0.5, 1], [1, 0.5, 1], [0, 1, 0], [1, 1, 0.0]])
    cells = np.array([[0, 1, 2], [1, 2, 3], [2, 3, 4], [3, 4, 5]])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    return Domain(mesh.create_mesh(comm, cells, element, x))


def quadratic(x):
    return 1 + x[..., 0] ** 2 - 3 * x[..., 0] * x[..., 1] + x[..., -1]


def places(view):
    """The point in space behind each pixel."""
    centres = [
        low + (high - low) * (np.arange(count) + 0.5) / count
        for low, high, count in zip(*view.window, view.shape[::-1], strict=True)
    ]
    return np.stack([*np.meshgrid(*centres), np.nan_to_num(view.depth, posinf=0)], axis=-1) @ view.frame


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "tetrahedron", "hexahedron", "roof"])
def test_pixels_hold_a_quadratic_exactly(kind):
    space = Space(domain(kind), 2)
    flat = views(space, np.empty((0, space.domain.gdim)), 60)
    for view in [*flat, *(outside(space, 60) if space.domain.tdim == 3 else ())]:
        image, x = view.sample(quadratic(space.coordinates)), places(view)
        if space.comm.rank == 0:
            shown = np.isfinite(image)
            assert shown.mean() > 0.3
            assert image[shown] == pytest.approx(quadratic(x)[shown], abs=1e-6)
            if view.labels:
                assert np.array_equal(shown, ((x >= 0) & (x <= 1)).all(axis=-1))


def test_the_near_side_hides_the_far_side():
    above, below = outside(Space(domain("tetrahedron"), 1), 100)
    faces = np.array([[0.5, 0.5, 1], [0.5, 0.5, 0]])
    assert above.project(faces)[1].tolist() == [True, False]
    assert below.project(faces)[1].tolist() == [False, True]


def test_sensors_close_together_get_a_close_up():
    from mpi4py import MPI

    space = Space(box(MPI.COMM_SELF, [[-1e4, -1e4], [1e4, 1e4]], [4, 4]), 1)
    sensors = np.array([[30.0, 0], [90, 0]])
    _, close = views(space, sensors, 40)
    assert (close.window[0] < sensors).all() and (sensors < close.window[1]).all()
    assert np.ptp(close.window, axis=0).max() < 200
    assert close.sample(space.coordinates[:, 0]) == pytest.approx(places(close)[..., 0], abs=1e-6)


def test_on_three_ranks():
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    subprocess.run([launcher, "-n", "3", sys.executable, "-m", "mpi4py", __file__], check=True, timeout=180)


if __name__ == "__main__":
    for cell in ("quadrilateral", "tetrahedron"):
        test_pixels_hold_a_quadratic_exactly(cell)
