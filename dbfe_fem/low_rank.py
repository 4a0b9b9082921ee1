"""Low-rank approximations of small dense matrices."""

import numpy as np
from scipy import linalg

from dbfe_fem.arrays import Array


def leading_directions(rows: Array, allowed: float) -> Array:
    """The fewest orthonormal columns on which `rows` (m, n) project with an error within `allowed`."""
    return leading_eigenvectors(rows.T @ rows, allowed)


def leading_eigenvectors(gram: Array, allowed: float) -> Array:
    """Those of a Gram matrix, the largest first, that leave out an energy of at most `allowed` squared."""
    energies, vectors = np.linalg.eigh(gram)
    dropped = int(np.sum(np.cumsum(np.maximum(energies, 0)) <= allowed**2))
    return vectors[:, dropped:][:, ::-1]


def skeleton(matrix: Array, allowed: float) -> tuple[Array, Array, Array]:
    """Columns that span the rest to within `allowed`, by a pivoted Cholesky factorisation.

    Returns their positions, and for an orthonormal Q the R and C of QR = those columns, QC = all.
    """
    gram = matrix.T @ matrix
    whole = np.trace(gram)
    smallest = max(allowed**2 / len(gram), 1e-14 * gram.diagonal().max(), 1e-300)
    factor, pivots, rank, _ = linalg.lapack.dpstrf(gram.T, tol=smallest, overwrite_a=True)
    factor = np.triu(factor[:rank])
    before = whole - np.cumsum(np.append(0.0, np.sum(factor**2, axis=1)))[:-1]
    rank = int(np.sum(before > allowed**2))
    return pivots[:rank] - 1, factor[:rank, :rank], factor[:rank, np.argsort(pivots)]


def interpolation_rows(modes: Array) -> tuple[Array, Array]:
    """A few rows that tell the columns of `modes` apart, and the matrix from values there to coordinates."""
    count, width = modes.shape
    if not width:
        return np.empty(0, dtype=int), np.empty((0, 0))
    pivots = np.argsort(linalg.lu(modes, p_indices=True)[0])[:width]
    rows = np.union1d(pivots, np.linspace(0, count - 1, 2 * width).astype(int))
    orthonormal, triangle = np.linalg.qr(modes[rows])
    return rows, linalg.solve_triangular(triangle, orthonormal.T)
