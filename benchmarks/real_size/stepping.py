"""The plain simulators' time scheme, and their direct solvers."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dpbtrs
from scipy.sparse.linalg import splu

DIAGONAL = 1 - 2**-0.5
"""Each stage is an implicit Euler step over this share of the time step."""

type Stage = Callable[[NDArray, NDArray, float, float], NDArray]
"""Given (start, guess, length, time), solves capacity (u - start) / length = f(u, time) for u."""


def march(stage: Stage, u: NDArray, steps: NDArray) -> Iterator[NDArray]:
    """Yields u after each step from t = 0, by Alexander's L-stable two-stage SDIRK method of order 2."""
    slope = np.zeros_like(u)
    for end, step in zip(np.cumsum(steps).tolist(), steps.tolist(), strict=True):
        length = DIAGONAL * step
        inner = stage(u, u + length * slope, length, end - step + length)
        slope = (inner - u) / length
        start = u + (step - length) * slope
        u = stage(start, start + length * slope, length, end)
        slope = (u - start) / length
        yield u


def direct_solver(matrix: sparse.sparray) -> Callable[[NDArray], NDArray]:
    """Factorises a symmetric positive definite matrix by SuperLU, which then needs no pivoting."""
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve


def banded_solver(matrix: sparse.sparray) -> Callable[[NDArray], NDArray]:
    """Factorises such a matrix by LAPACK's banded Cholesky, whose solves are quicker on a small grid."""
    rows, columns = matrix.nonzero()
    band = [np.pad(matrix.diagonal(offset), (0, offset)) for offset in range((rows - columns).max() + 1)]
    factor = np.asfortranarray(cholesky_banded(band, lower=True))
    return lambda right_side: dpbtrs(factor, right_side, lower=True)[0]
