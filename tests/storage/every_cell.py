"""Problems on each kind of cell whose solution is a * (x^2 + 2 y^2 + 3 z^2 + x y). Also an MPI script."""

import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

import dbfe_fem
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.problem import Given, Integral, Problem, SolverSettings, Support
from dbfe_fem.stochastic import priors
from dbfe_fem.symbolic.expression import RATE, symbol

CELLS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def shape(x, y=0.0, z=0.0):
    return x * x + 2 * y * y + 3 * z * z + x * y


def problem(cell, degree=2):
    from dolfinx import mesh  # after dbfe_fem has loaded its libraries

    comm, dimension = MPI.COMM_WORLD, CELLS[cell]
    create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[dimension - 1]
    kind = {"cell_type": mesh.CellType[cell]} if dimension > 1 else {}
    domain = Domain(create(comm, *(4, 3, 2)[:dimension], **kind))
    cells = Support("cells", domain.all_cells())
    return Problem(
        domain=domain,
        degree=degree,
        end=1.0,
        step=0.5,
        integrals=(Integral("capacity", cells, symbol(RATE)),),
        initial=(Given("initial", cells, symbol("a") * shape(*map(symbol, "xyz"[:dimension]))),),
        parameters={"a": priors.uniform(1.0, 3.0)},
        probe_points=np.full((1, dimension), 0.3),
        probe_times=(1.0,),
        solver=SolverSettings(order=1),
    )


def check_expansion(folder):
    expansion = dbfe_fem.load_expansion(folder)
    points = np.random.default_rng(0).random((30, expansion.space.domain.gdim))
    found = expansion(points, 1.0, expansion.xi({"a": [1.2, 2.9]}))
    np.testing.assert_allclose(found, np.outer([1.2, 2.9], shape(*points.T)), atol=1e-7)


if __name__ == "__main__":
    serial, parallel = map(Path, sys.argv[1:])
    for name in CELLS:
        check_expansion(serial / name)
        dbfe_fem.propagate(problem(name), seed=0).save(parallel / name, report=False)
