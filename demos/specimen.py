"""A specimen with a hole is pulled, and a camera reads how it moves. Run: python demos/specimen.py [FOLDER]

    div(stress) = 0 in plane stress, with the stiffness 70 GPa * exp(g) and Poisson's ratio nu

Its left edge is clamped, and its right edge carries 100 MPa. Unknown: nu, and the random field g. The
readings are synthetic: both displacements at some 3,000 points, as image correlation gives them, from the
simulator at TRUTH.
"""

import sys
from pathlib import Path

import chaospy
import meshio
import numpy as np

from dbfe_fem import (  # before DOLFINx, so that the solver wheel loads its libraries
    Model,
    calibrate,
    simulate,
)

# isort: split
import basix.ufl
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

MODES, NOISE = 16, 5e-7
TRUTH = {"nu": 0.31, "g": np.random.default_rng(3).standard_normal(MODES)}


def gmsh_mesh() -> mesh.Mesh:
    file, own = (
        meshio.read(Path(__file__).parents[1] / "meshes" / "specimen.msh", "gmsh"),
        slice(None if MPI.COMM_WORLD.rank == 0 else 0),
    )
    triangle = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(
        MPI.COMM_WORLD, file.cells_dict["triangle"][own].astype(np.int64), triangle, file.points[own, :2]
    )


def specimen(spacing: float = 0.0011, degree: int = 2) -> Model:
    body = gmsh_mesh()
    model = Model(fem.functionspace(body, ("Lagrange", degree, (2,))), name="specimen")
    nu = model.parameter("nu", chaospy.Uniform(0.2, 0.4))
    g = model.field("g", kernel="matern52", std=0.15, length=0.035, modes=MODES)

    strain = ufl.sym(ufl.grad(model.u))
    stress = 70e9 * ufl.exp(g) / (1 + nu) * (strain + nu / (1 - nu) * ufl.tr(strain) * ufl.Identity(2))
    edge = mesh.locate_entities_boundary(body, 1, lambda x: np.isclose(x[0], 0.1))
    ds = ufl.Measure("ds", body, subdomain_data=mesh.meshtags(body, 1, edge, 1))
    model.equation(ufl.inner(stress, ufl.grad(model.v)) * ufl.dx - 1e8 * model.v[0] * ds(1))
    model.dirichlet([0, 0], on=lambda x: np.isclose(x[0], 0))

    points = np.mgrid[0.001:0.0995:spacing, 0.001:0.0395:spacing].reshape(2, -1).T
    points = points[np.hypot(*(points - [0.05, 0.02]).T) > 0.009]
    model.probes(points)
    moved = simulate(model.problem(), TRUTH, noise=NOISE, seed=1).readings.reshape(-1, 2)
    for axis in range(2):
        model.readings(points, None, moved[:, axis], noise=NOISE, measures=model.u[axis])
    model.probes([[0.05, 0.029], [0.1, 0.02]])
    return model


if __name__ == "__main__":
    result = calibrate(specimen().problem(), seed=1)
    result.save(sys.argv[1] if sys.argv[1:] else "results/specimen")
    if MPI.COMM_WORLD.rank == 0:
        nu = result.draws["nu"]
        print(f"{result.verdict}\nnu = {nu.mean():.4f} +- {nu.std():.4f} (true: {TRUTH['nu']})")
