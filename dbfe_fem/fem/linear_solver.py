"""PETSc solves with one matrix and many right-hand sides."""

from collections.abc import Mapping
from contextlib import suppress
from uuid import uuid4

import numpy as np
from petsc4py import PETSc

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError, InputError
from dbfe_fem.fem.forms import Assembler
from dbfe_fem.fem.space import Space

type Options = Mapping[str, str | float]

_METIS, _AUTOMATIC = 5, 7
_LARGEST_DIRECT_3D = 150_000
_LARGEST_NATIVE = {1: 10**8, 2: 60_000, 3: 3_000}


def default_options(assembler: Assembler, symmetric: bool, blocks: bool) -> dict[str, str | float]:
    space = assembler.space
    if space.domain.tdim == 3 and space.global_size > _LARGEST_DIRECT_3D:
        # Blocks only look for directions; single solves are the simulator's answer.
        method = "cg" if symmetric else "gmres"
        return {"ksp_type": method, "pc_type": "gamg", "ksp_rtol": 1e-3 if blocks else 1e-6}
    direct: dict[str, str | float] = {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if symmetric else "lu",
        # A graded mesh or a high contrast leaves some rows far smaller than the largest.
        "pc_factor_zeropivot": 1e-100,
    }
    is_small = space.global_size <= (2_000 if blocks else _LARGEST_NATIVE[space.domain.tdim])
    has_metis = PETSc.Sys.hasExternalPackage("metis") and space.global_size > 1000
    if space.comm.size == 1 and (is_small or not PETSc.Sys.hasExternalPackage("mumps")):
        return direct | {"pc_factor_mat_ordering_type": "metisnd" if has_metis else "nd"}
    return direct | {
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": _METIS if has_metis else _AUTOMATIC,
    }


def unit_of(space: Space, entries: Array) -> float:
    """A power of two near the largest of a matrix's entries: dividing by it changes no digit."""
    return float(np.ldexp(1.0, np.frexp(space.largest(entries))[1]))


class LinearSolver:
    """Solves for corrections that vanish on the `fixed` dofs (a mask).

    `blocks` picks a solver that is quick on many columns at once. `options` go to PETSc as they are.
    """

    def __init__(
        self, assembler: Assembler, fixed: Array, *, symmetric: bool, blocks: bool, options: Options
    ) -> None:
        self.space = space = assembler.space
        self._fixed = np.flatnonzero(fixed[: space.owned])
        self._free = ~(fixed[assembler.rows] | fixed[assembler.columns])
        numbers = space.index_map.local_to_global(np.arange(space.size, dtype=np.int32)).astype(PETSc.IntType)
        rows, columns = (
            numbers[np.concatenate([index[self._free], self._fixed])]
            for index in (assembler.rows, assembler.columns)
        )
        self._layout = (space.owned, space.global_size)
        self._matrix = PETSc.Mat().create(space.comm)
        self._matrix.setSizes((self._layout, self._layout))
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(rows, columns)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._solution, self._right_side = self._matrix.createVecs()

        chooses_method = "pc_type" in options
        self._options = (
            dict(options) if chooses_method else default_options(assembler, symmetric, blocks) | dict(options)
        )
        self._prefix = f"dbfe_{uuid4().hex[:8]}_"
        self._ksp = PETSc.KSP().create(space.comm)
        self._ksp.setOptionsPrefix(self._prefix)
        self._ksp.setOperators(self._matrix)
        self._ksp.setTolerances(rtol=1e-8)
        self._is_set_up = False

    def factorise(self, entries: Array) -> None:
        # PETSc's limit on pivots is absolute, so it is handed a matrix without the user's units.
        self._unit = unit_of(self.space, entries)
        values = np.concatenate([entries[self._free] / self._unit, np.ones(len(self._fixed))])
        self._matrix.setValuesCOO(values)
        if self._is_set_up:
            self._ksp.setUp()
            return
        database = PETSc.Options(self._prefix)
        try:
            for name, value in self._options.items():
                database[name] = value
            self._ksp.setFromOptions()
            self._ksp.setUp()
            self._ksp.getPC().setUpOnBlocks()
        except PETSc.Error as error:
            reason = str(error).strip().splitlines()[-1]
            raise InputError(f"solver.petsc: PETSc refused the options {self._options}: {reason}") from None
        finally:
            for name in self._options:
                with suppress(KeyError):
                    del database[name]
        self._is_set_up = True

    def solve(self, residual: Array) -> Array:
        """The fields that the matrix takes to `residual`, (size,) or (size, columns), which is spoilt."""
        owned = self.space.add_to_owners(residual)
        owned[self._fixed] = 0
        owned /= self._unit
        if residual.ndim == 1:
            self._right_side.array[:] = owned
            self._ksp.solve(self._right_side, self._solution)
            owned[:] = self._solution.array_r
        else:
            sizes = (self._layout, (PETSc.DECIDE, residual.shape[1]))
            right_sides, solutions = (PETSc.Mat().createDense(sizes, comm=self.space.comm) for _ in range(2))
            right_sides.getDenseArray()[:] = owned
            right_sides.assemble()
            solutions.assemble()
            self._ksp.matSolve(right_sides, solutions)
            owned[:] = solutions.getDenseArray(readonly=True)
            right_sides.destroy()
            solutions.destroy()
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise ConvergenceError(f"the linear solver failed (PETSc's reason {reason})")
        return self.space.update_ghosts(residual)
