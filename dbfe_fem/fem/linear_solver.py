"""PETSc solves with one matrix and many right-hand sides."""

import gc
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple
from uuid import uuid4

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError, InputError
from dbfe_fem.fem.forms import Assembler
from dbfe_fem.fem.space import Space
from dbfe_fem.parallel import gathered, shared_out, total

type Options = Mapping[str, str | float]

_AMD, _METIS, _AUTOMATIC = 0, 5, 7
_NO_MEMORY, _MUMPS_NO_MEMORY, _MUMPS_CRAMPED = 55, (-5, -7, -13, -19), (-8, -9, -14, -15, -17, -20)
_ROOM_FOR_PIVOTS, _MOST_ROOM = 400, 2000
"""In per cent."""
_LARGEST_DIRECT_3D = 150_000
_LARGEST_NATIVE = {1: 10**8, 2: 60_000, 3: 3_000}
_LU_HANDICAP = 3
"""On a plane mesh, MUMPS overtakes PETSc's own LU at so many times fewer nodes than its Cholesky factors."""
_LARGEST_WHOLE = {1: 10**6, 2: 300_000, 3: 20_000}
"""Nodes, by the mesh's dimension. Up to these, a factorisation shared between ranks solves no faster."""
_ENTRY = 7e-10
"""The nominal seconds that one entry of a matrix adds to a product."""
_SOLVE = {1: 3e-8, 2: 6e-8, 3: 3e-7}, {1: 0.0, 2: 0.4, 3: 0.33}
_FACTORISE = {1: 3e-7, 2: 2e-6, 3: 1e-5}, {1: 0.0, 2: 0.4, 3: 0.7}
"""By the mesh's dimension: the nominal seconds for each of 10,000 nodes, and the power that they grow with.
"""
_PRODUCTS_AN_ITERATION, _ITERATIONS_A_SET_UP, _ITERATIONS_A_DECADE = 4.0, 4, 0.2
"""With incomplete factors. The last is for each root of the condition number."""
_PRECONDITIONING = 100.0
"""Incomplete factors cut a condition number by about this factor."""
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 4, 300
_BLOCK_GAIN = 3.0
"""Where factors are large, a direct solve of many columns costs each this many times less."""
_LEAST_TOLERANCE = 1e-12
_RECALLED = 200
"""So many of the latest solves and factorisations set their prices."""


def is_small(space: Space) -> bool:
    """Whether every rank had better factorise the whole matrix, and take a share of the columns or draws."""
    return space.global_size <= _LARGEST_WHOLE[space.domain.tdim]


def solver_options(space: Space, symmetric: bool, blocks: bool, given: Options) -> Options:
    """Those `given` go to PETSc as they are. With a `pc_type`, they replace the defaults."""
    return dict(given) if "pc_type" in given else _default_options(space, symmetric, blocks) | dict(given)


def _default_options(space: Space, symmetric: bool, blocks: bool) -> dict[str, str | float]:
    tdim, size = space.domain.tdim, space.global_size
    # Multigrid needs to know which entries make up a node.
    if (
        tdim == 3
        and size > _LARGEST_DIRECT_3D
        and space.block == len(space.parts)
        and len(space.quantities) == 1
    ):
        # Blocks only look for directions; single solves are the simulator's answer.
        method = "cg" if symmetric else "gmres"
        return {"ksp_type": method, "pc_type": "gamg", "ksp_rtol": 1e-3 if blocks else 1e-6}
    direct: dict[str, str | float] = {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if symmetric else "lu",
        # A graded mesh or a high contrast leaves some rows far smaller than the largest.
        "pc_factor_zeropivot": 1e-100,
    }
    has_metis = PETSc.Sys.hasExternalPackage("metis") and size > 1000
    # PETSc's own factorisations do not pivot.
    largest = 2_000 if blocks else _LARGEST_NATIVE[tdim] / (1 if symmetric or tdim != 2 else _LU_HANDICAP)
    suits_native = size <= largest and not space.constraints
    if (space.comm.size == 1 or is_small(space)) and (
        suits_native or not PETSc.Sys.hasExternalPackage("mumps")
    ):
        return direct | {"pc_factor_mat_ordering_type": "metisnd" if has_metis else "nd"}
    # On a small plane mesh, nested dissection takes longer to find than it saves.
    ordering = _AMD if tdim < 3 and is_small(space) else _METIS if has_metis else _AUTOMATIC
    # Pivots that are put off fill the factors beyond what was foreseen.
    room = {"mat_mumps_icntl_14": _ROOM_FOR_PIVOTS} if space.constraints else {}
    return direct | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": ordering} | room


def _lasting(comm: MPI.Comm) -> MPI.Comm:
    """A mesh's own communicator is freed with it, and PETSc could then destroy nothing that lives there."""
    return (
        MPI.COMM_WORLD if comm.size > 1 and MPI.Comm.Compare(comm, MPI.COMM_WORLD) == MPI.CONGRUENT else comm
    )


def release_solvers(comm: MPI.Comm) -> None:
    """PETSc destroys a parallel object only when all ranks ask it to, together."""
    if comm.size > 1:
        gc.collect()
        PETSc.garbage_cleanup(_lasting(comm))


class Factorisation:
    """A matrix on `comm` with entries at `rows` and `columns`, of which this rank owns `layout[0]` rows."""

    def __init__(
        self,
        comm: MPI.Comm,
        layout: tuple[int, int],
        rows: Array,
        columns: Array,
        symmetric: bool,
        options: Options,
        block: int = 1,
    ) -> None:
        comm = _lasting(comm)
        self._comm, self._layout, self._options = comm, layout, options
        self.unused: set[str] = set()
        """The options that PETSc has not asked for, once it is set up."""
        self._matrix = PETSc.Mat().create(comm)
        self._matrix.setSizes((layout, layout))
        self._matrix.setBlockSize(block)
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._solution, self._right_side = self._matrix.createVecs()
        self._prefix = f"dbfe_{uuid4().hex[:8]}_"
        self._is_set_up = False

    def hint(self, modes: Array) -> None:
        """Give multigrid the fields (owned, count) that the matrix nearly takes to zero."""
        whitener = np.linalg.inv(np.linalg.cholesky(total(self._comm, modes.T @ modes)))
        vectors = [self._solution.duplicate() for _ in whitener]
        for vector, mode in zip(vectors, whitener @ modes.T, strict=True):
            vector.array[:] = mode
        self._matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=self._comm))

    def factorise(self, entries: Array, units: int) -> None:
        """The matrix has these `entries`, and then so many more that are as large as the largest."""
        # PETSc's limit on pivots is absolute, so it is handed a matrix without the user's units.
        largest = total(self._comm, np.abs(entries).max(initial=0.0), MPI.MAX)
        self._unit = float(np.ldexp(1.0, np.frexp(largest)[1]))
        self._matrix.setValuesCOO(np.concatenate([entries / self._unit, np.ones(units)]))
        if not self._is_set_up:
            self._set_up()

    def _set_up(self) -> None:
        self._ksp = PETSc.KSP().create(self._comm)
        self._ksp.setOptionsPrefix(self._prefix)
        self._ksp.setOperators(self._matrix)
        self._ksp.setTolerances(rtol=1e-8)
        database = PETSc.Options(self._prefix)
        try:
            for name, value in self._options.items():
                database[name] = value
            self._ksp.setFromOptions()
            self._ksp.setUp()
            self._ksp.getPC().setUpOnBlocks()
            self.unused = {name for name in self._options if not PETSc.Options().used(self._prefix + name)}
        except PETSc.Error as error:
            if error.ierr == _NO_MEMORY:
                raise MemoryError("in PETSc's factorisation") from None
            reason = str(error).strip().splitlines()[-1]
            raise InputError(f"solver.petsc: PETSc refused the options {self._options}: {reason}") from None
        finally:
            for name in self._options:
                with suppress(KeyError):
                    del database[name]
        self._is_set_up = True

    def demand(self, tolerance: float) -> None:
        """Have an iteration stop at this share of its first residual."""
        self._ksp.setTolerances(rtol=tolerance)

    @property
    def iterations(self) -> int:
        """Those of the last solve."""
        return int(self._ksp.getIterationNumber())

    def _check_factors(self) -> None:
        """MUMPS is given more room where pivoting has filled what it had set aside.

        PETSc never factorises with MUMPS again once that has failed, so the solver is then made anew.
        """
        while True:
            (pc := self._ksp.getPC()).setUp()
            if not (reason := pc.getFailedReason()):
                return
            is_mumps = pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"
            code = pc.getFactorMatrix().getMumpsInfog(1) if is_mumps else 0
            self._is_set_up = False
            if code not in _MUMPS_CRAMPED or (room := pc.getFactorMatrix().getMumpsIcntl(14)) > _MOST_ROOM:
                break
            self._options = {**self._options, "mat_mumps_icntl_14": 4 * max(25, room)}
            self._set_up()
        if code in _MUMPS_NO_MEMORY or (not code and reason == PETSc.PC.FailedReason.FACTOR_OUTMEMORY):
            raise MemoryError(f"in the factorisation{f', where MUMPS reports {code}' * is_mumps}")
        raise ConvergenceError("the linear solver could not factorise the matrix")

    def solve(self, owned: Array) -> Array:
        """In place, for this rank's rows of one right-hand side or of several columns."""
        self._check_factors()
        if owned.ndim == 1:
            np.divide(owned, self._unit, out=self._right_side.array)
            self._ksp.solve(self._right_side, self._solution)
            owned[:] = self._solution.array_r
        elif owned.shape[1]:
            sizes = (self._layout, (PETSc.DECIDE, owned.shape[1]))
            right_sides, solutions = (PETSc.Mat().createDense(sizes, comm=self._comm) for _ in range(2))
            np.divide(owned, self._unit, out=right_sides.getDenseArray())
            right_sides.assemble()
            solutions.assemble()
            try:
                self._ksp.matSolve(right_sides, solutions)
                owned[:] = solutions.getDenseArray(readonly=True)
            finally:
                right_sides.destroy()
                solutions.destroy()
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise ConvergenceError(f"the linear solver failed (PETSc's reason {reason})")
        return owned


class Prices(NamedTuple):
    """The nominal seconds of a `product` with a matrix, of a direct `solve`, and of a `factorisation`."""

    product: float
    solve: float
    factorisation: float


def direct_prices(space: Space, entries: int) -> Prices:
    """For a matrix of so many entries. A large mesh costs more for each node, since its factors fill in."""
    size, tdim = space.global_size, space.domain.tdim
    growth = max(size / 1e4, 0.1 if tdim == 3 else 1.0)
    if tdim == 3:
        growth = min(growth, _LARGEST_DIRECT_3D / 1e4)
    solve, factorisation = (size * rate[tdim] * growth ** power[tdim] for rate, power in (_SOLVE, _FACTORISE))
    return Prices(entries * _ENTRY, solve, factorisation)


class _Route:
    """One way for PETSc to solve: with some `options`, and on the whole matrix or on the shared one."""

    def __init__(
        self,
        assembler: Assembler,
        fixed: Array,
        used: Array,
        symmetric: bool,
        options: Options,
        is_whole: bool,
    ) -> None:
        self.space = space = assembler.space
        self._fixed, self._is_whole = np.flatnonzero(fixed[: space.owned]), is_whole
        free = used & ~(fixed[assembler.rows] | fixed[assembler.columns])
        self._free = slice(None) if free.all() else free
        self._units = self._gathered(space.numbers[self._fixed])
        rows, columns = (
            np.append(self._gathered(space.numbers[index[self._free]]), self._units)
            for index in (assembler.rows, assembler.columns)
        )
        comm, owned = (MPI.COMM_SELF, space.global_size) if is_whole else (space.comm, space.owned)
        block = space.block if options["pc_type"] == "gamg" else 1
        self.factors = Factorisation(
            comm, (owned, space.global_size), rows, columns, symmetric, options, block
        )
        if block > 1:
            self.factors.hint(space.rigid_modes()[: space.owned])

    def _gathered(self, local: Array) -> Array:
        return gathered(self.space.comm, local) if self._is_whole else local

    def factorise(self, entries: Array) -> None:
        self.factors.factorise(self._gathered(entries[self._free]), len(self._units))

    def solve(self, residual: Array) -> Array:
        space = self.space
        if not self._is_whole:
            owned = space.add_to_owners(residual)
            owned[self._fixed] = 0
            self.factors.solve(owned)
            return space.update_ghosts(residual)
        whole = np.zeros((space.global_size, *residual.shape[1:]))
        whole[space.numbers] = residual
        space.comm.Allreduce(MPI.IN_PLACE, whole)
        whole[self._units] = 0
        if residual.ndim == 1:
            return self.factors.solve(whole)[space.numbers]
        return shared_out(space.comm, whole.T, lambda part: self.factors.solve(part.T).T).T[space.numbers]


class Demand(NamedTuple):
    """What is asked of a time step's matrix: so many `solves`, each with at most this relative `error`.

    `inertia` holds the entries of the mass over the step's length.
    """

    inertia: Array
    solves: float
    error: float


class LinearSolver:
    """Solves for corrections that vanish on the `fixed` dofs (a mask), directly or by iteration.

    `blocks` picks a direct solver that is quick on many columns at once. Entries outside the mask `used` are
    always zero.
    """

    def __init__(
        self,
        assembler: Assembler,
        fixed: Array,
        *,
        symmetric: bool,
        blocks: bool,
        options: Options,
        used: Array | None = None,
    ) -> None:
        self.space = space = assembler.space
        self._assembler, self._blocks, self._options, self._symmetric = assembler, blocks, options, symmetric
        used = np.ones(len(assembler.columns), dtype=bool) if used is None else used
        self._route = partial(_Route, assembler, fixed, used, symmetric)
        self._direct_prices = direct_prices(space, int(total(space.comm, used.sum())))
        self._direct_solve = self._direct_prices.solve / (_BLOCK_GAIN if blocks else 1)
        self._solves = deque[float](maxlen=_RECALLED)
        self._factorisations = deque[float](maxlen=_RECALLED)
        self._iterated: Array | None = None

    @cached_property
    def _direct(self) -> _Route:
        space = self.space
        is_whole = space.comm.size > 1 and is_small(space) and "pc_type" not in self._options
        return self._route(solver_options(space, self._symmetric, self._blocks, self._options), is_whole)

    @cached_property
    def _krylov(self) -> _Route:
        method, factors = ("cg", "icc") if self._symmetric else ("gmres", "ilu")
        options = {"ksp_type": method, "pc_type": "bjacobi", "sub_pc_type": factors}
        if self.space.comm.size > 1:
            # Restricted additive Schwarz. Without an overlap, two ranks take twice the iterations of one.
            options |= {"ksp_type": "gmres", "pc_type": "asm"}
        return self._route(options | {"ksp_max_it": _MOST_ITERATIONS}, False)

    @property
    def unused(self) -> set[str]:
        return self._direct.factors.unused

    @property
    def prices(self) -> Prices:
        """What its solves and factorisations have really cost on average; until then, what direct ones do."""
        direct, solves, factorisations = self._direct_prices, self._solves, self._factorisations
        if not (solves and self.may_iterate):
            return direct
        return Prices(direct.product, sum(solves) / len(solves), sum(factorisations) / len(factorisations))

    def _iterating_price(self, iterations: float) -> float:
        return _PRODUCTS_AN_ITERATION * self._direct_prices.product * (1 + iterations)

    @property
    def may_iterate(self) -> bool:
        """Whether the factors fill in so much that a few iterations cost less than a solve with them."""
        is_dear = self._direct_prices.solve > self._iterating_price(_FEWEST_ITERATIONS)
        return is_dear and not self._options and not self.space.constraints

    def _condition(self, entries: Array, inertia: Array) -> float:
        """An estimate of the condition number, once the diagonal is scaled to one.

        The mass bounds the least eigenvalue from below. No mode is as narrow as one node, so the ratio is
        taken over each node's neighbours. A lump without a mass is a single mode, and does not count.
        """
        space, matrix = self.space, self._assembler.matrix
        links = matrix(np.abs(inertia))
        diagonals = space.summed(np.abs(np.column_stack([matrix(entries).diagonal(), links.diagonal()])))
        diagonals[list(space.lumps.values())] = 0
        whole, massive = (diagonals + space.summed(matrix(1.0 * (inertia != 0)) @ diagonals)).T
        with np.errstate(all="ignore"):
            return space.largest((whole / massive)[whole > 0])

    def factorise(self, entries: Array, demand: Demand | None = None) -> None:
        """Prepare solves with this matrix. Told of the `demand`, it iterates where that should cost less."""
        self._iterated = None
        if demand and self.may_iterate:
            condition = self._condition(entries, demand.inertia)
            # A small residual bounds the error only up to the condition number.
            tolerance = max(demand.error / max(1.0, condition / _PRECONDITIONING), _LEAST_TOLERANCE)
            iterations = _ITERATIONS_A_DECADE * condition**0.5 * -np.log10(tolerance)
            directly = self._direct_prices.factorisation / max(1, demand.solves) + self._direct_solve
            if iterations < _MOST_ITERATIONS / 2 and self._iterating_price(iterations) < directly:
                self._iterated = entries
                self._krylov.factorise(entries)
                self._krylov.factors.demand(tolerance)
                self._factorisations.append(self._iterating_price(_ITERATIONS_A_SET_UP))
                return
        self._direct.factorise(entries)
        self._factorisations.append(self._direct_prices.factorisation)

    def solve(self, residual: Array) -> Array:
        """The fields that the matrix takes to `residual`, (size,) or (size, columns), which is spoilt."""
        if (entries := self._iterated) is not None:
            with suppress(ConvergenceError):
                columns = [residual] if residual.ndim == 1 else residual.T
                return np.array([self._iterate(column) for column in columns]).T.reshape(residual.shape)
            self.factorise(entries)
        self._solves.append(self._direct_solve)
        return self._direct.solve(residual)

    def _iterate(self, residual: Array) -> Array:
        try:
            return self._krylov.solve(residual.copy())
        finally:
            self._solves.append(self._iterating_price(self._krylov.factors.iterations))
