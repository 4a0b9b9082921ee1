"""Linear algebra on a batch of systems, one for each draw.

Vectors are (draws, size) and matrices are their `entries`, (draws, entries). A matrix that serves all draws
has one row, and is factorised once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, Literal

import numpy as np
from mpi4py import MPI
from scipy.linalg import lapack

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.fem.linear_solver import Demand, Prices
from dbfe_fem.kernels import sparse
from dbfe_fem.kernels.dense import solved
from dbfe_fem.parallel import total
from dbfe_fem.simulator.costs import FLOP, LANE, NUMBER

type Operation = Callable[[Array], Array]
type Product = Callable[..., Array]
"""A product with some vectors, plus an optional offset."""


@dataclass(frozen=True, eq=False)
class Dense:
    """Full matrices, row after row. The dofs in the mask `fixed` come first, and a solve leaves them at 0.

    Unless it `inverts`, it substitutes draw by draw, which is quicker for few solves with large matrices.
    """

    fixed: Array
    inverts: bool = True
    order: ClassVar[Literal["C", "F"]] = "C"

    @property
    def entries(self) -> int:
        return len(self.fixed) ** 2

    @property
    def numbers(self) -> int:
        """How many numbers one draw's factorisation holds."""
        return self.entries

    @property
    def prices(self) -> Prices:
        product = (self.entries + 5 * len(self.fixed)) * NUMBER / 2
        return Prices(product, product, self.entries * (len(self.fixed) * 3 * FLOP + 16 * NUMBER))

    def largest(self, vectors: Array) -> Array:
        norms = np.abs(vectors).max(axis=1, initial=0.0)
        return norms + 0 * norms

    def transposed(self, entries: Array) -> Array:
        return entries.reshape(len(entries), len(self.fixed), -1).mT.reshape(entries.shape)

    def outer(self, left: Array, right: Array) -> Array:
        """The entries of each draw's outer product."""
        return (left[:, :, None] * right[:, None]).reshape(len(left), -1)

    def multiplier(self, entries: Array) -> Product:
        matrices = entries.reshape(len(entries), len(self.fixed), len(self.fixed))

        def multiply(vectors: Array, offset: Array | None = None) -> Array:
            products = vectors @ matrices[0].T if len(matrices) == 1 else np.matvec(matrices, vectors)
            return products if offset is None else products + offset

        return multiply

    def solver(self, entries: Array, count: int, demand: Demand | None = None) -> Operation:
        """By the inverse, since NumPy multiplies a batch of matrices and cannot substitute with one."""
        size, held = len(self.fixed), int(self.fixed.sum())
        free = entries.reshape(len(entries), size, size)[:, held:, held:]
        if not self.inverts and len(free) > 1:
            factors = [lapack.dgetrf(matrix.T)[:2] for matrix in free]

            def solve(vectors: Array) -> Array:
                solutions = np.zeros(vectors.shape)
                for own, vector, solution in zip(factors, vectors, solutions, strict=True):
                    solution[held:] = lapack.dgetrs(*own, vector[held:], trans=1)[0]
                return solutions

            return solve
        inverses = np.zeros((len(free), size, size))
        inverses[:, held:, held:] = solved(free, np.eye(size - held)[None])
        return self.multiplier(inverses)


@dataclass(frozen=True, eq=False)
class Sparse:
    """Matrices with entries at sorted `rows` and `columns`. A solve leaves the `fixed` dofs at 0."""

    fixed: Array
    rows: Array
    columns: Array
    order: ClassVar[Literal["C", "F"]] = "F"

    @property
    def entries(self) -> int:
        return len(self.rows)

    @cached_property
    def compressed(self) -> tuple[Array, Array]:
        starts = np.searchsorted(self.rows, np.arange(len(self.fixed) + 1))
        return starts.astype(np.int32), self.columns.astype(np.int32)

    @cached_property
    def _mirrored(self) -> Array:
        return np.lexsort((self.rows, self.columns))

    def transposed(self, entries: Array) -> Array:
        return entries[:, self._mirrored]

    def outer(self, left: Array, right: Array) -> Array:
        """The entries of each draw's outer product that lie on the pattern."""
        return (np.take(left.T, self.rows, axis=0) * np.take(right.T, self.columns, axis=0)).T

    def multiplier(self, entries: Array) -> Product:
        return sparse.multiplier(*self.compressed, entries)

    def largest(self, vectors: Array) -> Array:
        return sparse.largest(vectors)


@dataclass(frozen=True, eq=False)
class Small(Sparse):
    """Matrices whose `factors` stay in the cache, where all draws are factorised side by side."""

    factors: sparse.BatchedLU

    @property
    def numbers(self) -> int:
        """How many numbers one draw's factorisation holds."""
        return self.factors.numbers

    @property
    def prices(self) -> Prices:
        vector, factors = 12 * len(self.fixed), self.factors
        counts = self.entries + vector, factors.numbers + vector, 8 * factors.numbers + factors.operations
        return Prices(*(count * LANE for count in counts))

    def solver(self, entries: Array, count: int, demand: Demand | None = None) -> Operation:
        return self.factors.factorised(entries, count)


@dataclass(eq=False)
class _Factorised:
    """The matrix whose factors a solver of PETSc's holds just now."""

    entries: Array | None = None


@dataclass(frozen=True, eq=False)
class Large(Sparse):
    """Matrices on this rank's cells. A `petsc` solver on `comm` holds one at a time, for all draws."""

    comm: MPI.Comm
    petsc: Any
    numbers: ClassVar[int] = 1 << 40

    @cached_property
    def _held(self) -> _Factorised:
        return _Factorised()

    @property
    def prices(self) -> Prices:
        return Prices(*self.petsc.prices)

    def largest(self, vectors: Array) -> Array:
        norms = sparse.largest(vectors)
        if self.comm.size > 1:
            norms = total(self.comm, np.nan_to_num(norms, nan=np.inf), MPI.MAX)
            norms[norms == np.inf] = np.nan
        return norms

    def solver(self, entries: Array, count: int, demand: Demand | None = None) -> Operation:
        return partial(self._solve, entries, demand)

    def _solve(self, entries: Array, demand: Demand | None, vectors: Array) -> Array:
        if self._held.entries is not entries:
            self._held.entries = None
            if np.isnan(self.largest(entries)).any():
                raise ConvergenceError("the matrix is not finite")
            self.petsc.factorise(entries[0], demand)
            self._held.entries = entries
        lost = np.isnan(self.largest(vectors))
        if len(vectors) == 1:
            return np.nan * vectors if lost[0] else self.petsc.solve(vectors[0])[None]
        vectors[lost] = 0
        solutions = self.petsc.solve(vectors.T).T
        solutions[lost] = np.nan
        return solutions


type Algebra = Dense | Small | Large
