"""Run under mpiexec, with a folder: guided blocks against lone runs, solved directly and by iteration."""

import dbfe_fem.fem

# isort: split
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

from small_cases import write_case
from test_guided import CLOSE, CUBE, PLATE, SHARE, Guided, error

from dbfe_fem.fem import linear_solver
from dbfe_fem.simulator import runner as runners

runners.LARGEST_ENSEMBLE = 0
comm, folder = MPI.COMM_WORLD, Path(sys.argv[1])
methods, solve = set(), linear_solver.Factorisation.solve
linear_solver.Factorisation.solve = lambda own, b: (methods.add(own._ksp.type), solve(own, b))[1]


def loaded(**tables):
    return dbfe_fem.load(comm.bcast(write_case(folder, **tables) if comm.rank == 0 else None))


plate = Guided(loaded(**PLATE))
guide = plate.guide(1, 4)
assert error(plate.guided(CLOSE, guide), plate.lone(CLOSE)) < SHARE and plate.in_blocks == 5
draws = CLOSE | {"q": np.where(np.arange(5) == 2, 300, CLOSE["q"])}
found, expected = plate.guided(draws, guide), plate.lone(draws)
assert np.isnan(found[2]).all() and np.isnan(expected[2]).all()
assert error(np.delete(found, 2, 0), np.delete(expected, 2, 0)) < SHARE
assert methods == {"preonly"}

cube = Guided(loaded(**CUBE))
guide = cube.guide(0, 2)
methods.clear()
found = cube.guided(CLOSE, guide)
assert "gmres" in methods and cube.in_blocks == 5, (methods, cube.in_blocks)
direct = Guided(loaded(**CUBE, solver={"petsc": {"ksp_type": "preonly"}}))
methods.clear()
assert error(found[3:4], direct.lone({name: values[3:4] for name, values in CLOSE.items()})) < SHARE
assert methods == {"preonly"}
print("converged")
