"""Linear algebra on a batch of small systems, one a draw.

Vectors are (draws, size) and matrices are their `entries`, (draws, entries). Matrices that no draw changes
have one row, and are factorised once for all draws.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError

type Operation = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Dense:
    """Full matrices, row after row. The dofs in the mask `fixed` come first, and a solve leaves them at 0."""

    fixed: Array

    @property
    def entries(self) -> int:
        return len(self.fixed) ** 2

    @property
    def numbers(self) -> int:
        """How many numbers one draw's factorisation holds."""
        return self.entries

    def multiplier(self, entries: Array) -> Operation:
        matrices = entries.reshape(len(entries), len(self.fixed), len(self.fixed))
        if len(matrices) == 1:
            return lambda vectors: vectors @ matrices[0].T
        return lambda vectors: (matrices @ vectors[:, :, None])[:, :, 0]

    def solver(self, entries: Array) -> Operation:
        """By the inverse, since NumPy multiplies a batch of matrices and cannot substitute with one."""
        size, held = len(self.fixed), int(self.fixed.sum())
        inverses = np.zeros((len(entries), size, size))
        for inverse, matrix in (
            zip(inverses, entries.reshape(inverses.shape), strict=True) if held < size else ()
        ):
            lu, pivots, failed = lapack.dgetrf(matrix[held:, held:].T)
            inverse[held:, held:] = np.nan if failed else lapack.dgetri(lu, pivots, 32 * size, True)[0].T
        return self.multiplier(inverses)


@dataclass(frozen=True, eq=False)
class Banded:
    """Matrices with entries at `rows` and `columns`, sorted. A batch is one long band for LAPACK."""

    fixed: Array
    rows: Array
    columns: Array
    is_symmetric: bool

    @property
    def entries(self) -> int:
        return len(self.rows)

    @cached_property
    def width(self) -> int:
        return int(np.abs(self.rows - self.columns).max())

    @property
    def numbers(self) -> int:
        """How many numbers one draw's factorisation holds."""
        return len(self.fixed) * (3 * self.width + 1)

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
        free = ~(self.fixed[self.rows] | self.fixed[self.columns])
        entries = np.where(free & sound[:, None], entries, self.rows == self.columns)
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
        band = np.zeros((len(entries), len(self.fixed) * height))
        band[:, (self.columns * height + places)[kept]] = entries[:, kept]
        return band.reshape(-1, height).T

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


type Algebra = Dense | Banded
