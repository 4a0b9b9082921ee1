"""Linear algebra on a batch of small systems, one a draw.

Vectors are (draws, size) and matrices are their `entries`, (draws, entries). Matrices that no draw changes
have one row, and are factorised once for all draws.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.fem.linear_solver import Factorisation

type Operation = Callable[[Array], Array]

_KEPT_FACTORISATIONS = 8


def _inverses(matrices: Array) -> Array:
    """NaN for one that is singular."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.nan * matrices if len(matrices) == 1 else np.vstack([_inverses(m[None]) for m in matrices])


@dataclass(frozen=True, eq=False)
class Dense:
    """Full matrices, row after row. The dofs in the mask `fixed` come first, and a solve leaves them at 0.

    Unless it `inverts`, it substitutes draw by draw, which is quicker for few solves with large matrices.
    """

    fixed: Array
    inverts: bool = True
    kept: ClassVar[int] = _KEPT_FACTORISATIONS

    @property
    def entries(self) -> int:
        return len(self.fixed) ** 2

    @property
    def numbers(self) -> int:
        """How many numbers one draw's factorisation holds."""
        return self.entries

    def transposed(self, entries: Array) -> Array:
        return entries.reshape(len(entries), len(self.fixed), -1).mT.reshape(entries.shape)

    def multiplier(self, entries: Array) -> Operation:
        matrices = entries.reshape(len(entries), len(self.fixed), len(self.fixed))
        if len(matrices) == 1:
            return lambda vectors: vectors @ matrices[0].T
        return lambda vectors: (matrices @ vectors[:, :, None])[:, :, 0]

    def solver(self, entries: Array) -> Operation:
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
        inverses = _inverses(free)
        return self.multiplier(np.pad(inverses, ((0, 0), (held, 0), (held, 0))) if held else inverses)


@dataclass(frozen=True, eq=False)
class Banded:
    """Matrices with entries at `rows` and `columns`, sorted. A batch is one long band for LAPACK."""

    fixed: Array
    rows: Array
    columns: Array
    is_symmetric: bool
    kept: ClassVar[int] = _KEPT_FACTORISATIONS

    @property
    def entries(self) -> int:
        return len(self.rows)

    @cached_property
    def _free(self) -> Array:
        return ~(self.fixed[self.rows] | self.fixed[self.columns])

    @cached_property
    def width(self) -> int:
        return int(np.abs(self.rows - self.columns).max())

    @property
    def numbers(self) -> int:
        """How many numbers one draw's factorisation holds."""
        return len(self.fixed) * (3 * self.width + 1)

    @cached_property
    def _mirrored(self) -> Array:
        return np.lexsort((self.rows, self.columns))

    def transposed(self, entries: Array) -> Array:
        return entries if self.is_symmetric else entries[:, self._mirrored]

    def multiplier(self, entries: Array) -> Operation:
        count, size = len(entries), len(self.fixed)
        offsets = np.arange(count, dtype=np.int32)[:, None]
        starts = np.searchsorted(self.rows, np.arange(size)).astype(np.int32) + self.entries * offsets
        columns = self.columns.astype(np.int32) + size * offsets
        parts = (entries.ravel(), columns.ravel(), np.append(starts, np.int32(entries.size)))
        matrix = sparse.csr_array(parts, shape=(count * size,) * 2)
        if count == 1:
            return lambda vectors: (matrix @ vectors.T).T
        return lambda vectors: (matrix @ vectors.ravel()).reshape(count, size)

    def solver(self, entries: Array) -> Operation:
        # One draw's NaN would run along the band, into all the draws after it.
        sound = np.isfinite(entries.sum(axis=1))
        if self.fixed.any() or not sound.all():
            entries = np.where(self._free & sound[:, None], entries, self.rows == self.columns)
        substitute, length, has_fixed = (
            self._factorise(entries),
            len(sound) * len(self.fixed),
            self.fixed.any(),
        )

        def solve(vectors: Array) -> Array:
            lost = ~(np.isfinite(vectors.sum(axis=1)) & sound)
            if has_fixed:
                vectors[:, self.fixed] = 0
            if any_lost := lost.any():
                vectors[lost] = 0
            solutions = substitute(vectors.reshape(-1, length).T).T.reshape(vectors.shape)
            if any_lost:
                solutions[lost] = np.nan
            return solutions

        return solve

    def _band(self, entries: Array, diagonal: int, height: int) -> Array:
        """LAPACK's band storage, with the main diagonal in row `diagonal`. What lies outside is left out."""
        places = diagonal + self.rows - self.columns
        kept = (places >= 0) & (places < height)
        # Gathering is several times faster than scattering; the empty places all gather one zero.
        sources = np.full(len(self.fixed) * height, self.entries)
        sources[(self.columns * height + places)[kept]] = np.flatnonzero(kept)
        return np.hstack([entries, np.zeros((len(entries), 1))]).take(sources, axis=1).reshape(-1, height).T

    def _factorise(self, entries: Array) -> Operation:
        with suppress(ConvergenceError):
            if self.is_symmetric:
                return self._cholesky(entries)
        width = self.width
        if width == 1 and entries.size > 4:
            above, middle, below = self._band(entries, 1, 3)
            factors = _checked(lapack.dgttrf(below[:-1], middle, above[1:]))
            return lambda sides: lapack.dgttrs(*factors, sides, overwrite_b=True)[0]
        band = self._band(entries, 2 * width, 3 * width + 1)
        lu, pivots = _checked(lapack.dgbtrf(band, width, width, overwrite_ab=True))
        return lambda sides: lapack.dgbtrs(lu, width, width, sides, pivots, overwrite_b=True)[0]

    def _cholesky(self, entries: Array) -> Operation:
        band = self._band(entries, 0, self.width + 1)
        if self.width == 1:
            factors = _checked(lapack.dpttrf(band[0], band[1, :-1]))
            return lambda sides: lapack.dpttrs(*factors, sides, overwrite_b=True)[0]
        (factor,) = _checked(lapack.dpbtrf(band, lower=True, overwrite_ab=True))
        return lambda sides: lapack.dpbtrs(factor, sides, lower=True, overwrite_b=True)[0]


def _checked(returned: tuple[Array, ...]) -> tuple[Array, ...]:
    if returned[-1]:
        raise ConvergenceError("the matrix is singular")
    return returned[:-1]


@dataclass(frozen=True, eq=False)
class Sparse(Banded):
    """The same matrices, factorised by PETSc, one draw at a time. Each factorisation replaces the last."""

    factors: Factorisation
    kept: ClassVar[int] = 1

    @property
    def numbers(self) -> int:
        return 1 << 40

    def solver(self, entries: Array) -> Operation:
        if not np.isfinite(entries).all():
            raise ConvergenceError("the matrix is not finite")
        unit = (self.rows == self.columns) * np.abs(entries).max()
        self.factors.factorise(np.where(self._free, entries[0], unit), 0)

        def solve(vectors: Array) -> Array:
            vectors[:, self.fixed] = 0
            self.factors.solve(vectors[0] if len(vectors) == 1 else vectors.T)
            return vectors

        return solve


type Algebra = Dense | Banded
