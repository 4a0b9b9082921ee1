"""Run under mpiexec: the linear solver against known solutions, whole on each rank or shared out."""

import dbfe_fem.fem  # noqa: F401  (finds DOLFINx)

# isort: split
from itertools import product

import numpy as np
from dolfinx import mesh
from mpi4py import MPI

from dbfe_fem.fem.forms import Assembler
from dbfe_fem.fem.linear_solver import LinearSolver
from dbfe_fem.fem.quadrature import CellSites
from dbfe_fem.fem.space import Space
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.symbolic.state import Slot

SHARED = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}

for ghosts, options in product((mesh.GhostMode.none, mesh.GhostMode.shared_facet), ({}, SHARED)):
    space = Space(Domain(mesh.create_unit_square(MPI.COMM_WORLD, 24, 24, ghost_mode=ghosts)), 2)
    assembler, (x, y) = Assembler(CellSites(space, space.domain.all_cells())), space.coordinates.T
    fixed = np.hypot(x, y) < 0.1
    laplacian = assembler.entries(
        assembler.cells, tuple((Slot("u", axis),) * 2 for axis in (0, 1)), 1 + assembler.cells.x[:, 0]
    )
    known = np.column_stack([np.sin(5 * x) + y, x * y]) * ~fixed[:, None]
    solver = LinearSolver(assembler, fixed, symmetric=True, blocks=True, options=options)
    for capacity in (1, 300, -40):
        entries = laplacian + capacity * assembler.mass.data
        solver.factorise(entries)
        # On three ranks, one has no column to solve.
        for solution in (known, known[:, 0]):
            assert space.largest(solver.solve(assembler.matrix(entries) @ solution) - solution) < 1e-8
print("solved")
