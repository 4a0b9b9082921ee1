"""Run under mpiexec: the substructured solver against known solutions."""

import dbfe_fem.fem  # noqa: F401  (finds DOLFINx)

# isort: split
import numpy as np
from dolfinx import mesh
from mpi4py import MPI

from dbfe_fem.fem.forms import Assembler
from dbfe_fem.fem.linear_solver import LinearSolver
from dbfe_fem.fem.space import Space
from dbfe_fem.fem.substructures import SubstructuredSolver
from dbfe_fem.geometry.domain import Domain

for ghosts in (mesh.GhostMode.none, mesh.GhostMode.shared_facet):
    space = Space(Domain(mesh.create_unit_square(MPI.COMM_WORLD, 12, 12, ghost_mode=ghosts)), 2)
    assembler, (x, y) = Assembler(space), space.coordinates.T
    fixed, handed_over = np.hypot(x, y) < 0.1, []
    laplacian = assembler.entries(assembler.cells, ((0, 0), (1, 1)), 1 + assembler.cells.x[:, 0])
    known = np.column_stack([np.sin(5 * x) + y, x * y]) * ~fixed[:, None]

    def general(assembler=assembler, fixed=fixed, handed_over=handed_over):
        handed_over.append(True)
        return LinearSolver(assembler, fixed, symmetric=True, blocks=True, options={})

    solver = SubstructuredSolver(assembler, fixed, general)
    # A negative capacity makes the matrix indefinite, which is the general solver's business.
    for capacity in (1, 300, -40):
        entries = laplacian + capacity * assembler.mass.data
        solver.factorise(entries)
        assert bool(handed_over) == (capacity < 0)
        for solution in (known, known[:, 0]):
            assert space.largest(solver.solve(assembler.matrix(entries) @ solution) - solution) < 1e-9
print("solved")
