"""The leading eigenpairs of a covariance on a weighted grid, in a form that round-off can't change."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import linalg

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.stochastic.field_grid import MARGIN, Convolution, Grid
from dbfe_fem.stochastic.kernels import Kernel

# Eigenvalues this close count as equal: a mesh breaks a domain's symmetry by about as much.
EQUAL = 1e-3
# Below this share of the first eigenvalue, a mode is round-off.
NEGLIGIBLE = 1e-12
# An eigenvalue's error is about the square of its relative residual.
RESIDUAL = 4e-3
ITERATIONS = 200


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """`table` (modes, grid nodes) holds sqrt(lambda) phi: the kernel summed over `loads` at `nodes`.

    `cluster_ends` lists the numbers of modes at which a cut splits no equal eigenvalues.
    """

    eigenvalues: Array
    table: Array
    nodes: Array
    loads: Array
    cluster_ends: Array


def eigenpairs(
    grid: Grid, kernel: Kernel, weights: Array, sharpened: Array, count: int, rng: np.random.Generator
) -> Eigenpairs:
    """Subspace iteration on sqrt(W) C sqrt(W). A block, unlike Lanczos, finds repeated eigenvalues.

    `weights` and `sharpened` are from `Grid.deposit`.
    """
    nodes = np.flatnonzero(weights > 1e-12 * weights.max())
    root = np.sqrt(weights[nodes])
    convolve = Convolution(grid, kernel, nodes)
    count = min(count, len(nodes))
    block = _waves(grid, nodes, min(len(nodes), count + count // 2 + 8))
    # Waves alone are nearly dependent on a domain that leaves much of its box empty.
    block = (block + 1e-3 * rng.standard_normal(block.shape)) * root
    for _ in range(ITERATIONS):
        basis = _orthonormal(block)
        images = convolve(basis * root)
        block = images.take(nodes, axis=1) * root
        values, rotation = np.linalg.eigh(basis @ block.T)
        values, rotation = values[::-1][:count], np.ascontiguousarray(rotation.T[::-1])
        block = rotation @ block
        # A residual is orthogonal to its vector.
        residuals = np.sqrt(np.maximum(np.vecdot(block[:count], block[:count]) - values**2, 0))
        if np.all(residuals <= RESIDUAL * values + 0.1 * NEGLIGIBLE * values[0]):
            break
    else:
        raise ConvergenceError(
            "The Karhunen-Loeve modes did not converge. Use a longer length or fewer modes."
        )
    vectors = rotation[:count] @ basis
    scale = 1 / np.sqrt(np.where(values > NEGLIGIBLE * values[0], values, np.inf))[:, None]
    table, loads = scale * rotation[:count] @ images, scale * vectors * root
    # A mode's squared norm is its eigenvalue, and is more accurate under the sharpened weights.
    values = table**2 @ sharpened
    order = np.argsort(-values, kind="stable")
    ends = _cluster_ends(values[order])
    mix = _fixed_rotation((vectors * root)[order], grid.coordinates(nodes), ends)
    return Eigenpairs(values[order], mix @ table[order], nodes, mix @ loads[order], ends)


def _orthonormal(rows: Array) -> Array:
    """By their Gram matrix where that keeps enough digits, since it is three times as quick."""
    lengths = np.sqrt(np.vecdot(rows, rows)) + 1e-300
    factor, failed = linalg.lapack.dpotrf(rows @ rows.T / np.outer(lengths, lengths), lower=True)
    if failed or np.linalg.cond(factor, 1) > 1e4:
        return linalg.qr(rows.T, mode="economic", overwrite_a=True, check_finite=False)[0].T
    return linalg.blas.dtrmm(1.0, np.linalg.inv(factor) / lengths, rows.T, side=1, lower=1, trans_a=1).T


def lowest_waves(extent: Array, count: int) -> tuple[Array, Array]:
    """The box's `count` slowest cosines: half-waves along each axis (count, dim), and frequencies."""
    waves, squared = np.zeros((1, 0), dtype=int), np.zeros(1)
    for side in np.maximum(extent, 1e-9 * extent.max()):
        candidates = (squared[:, None] + (np.pi * np.arange(count) / side) ** 2).ravel()
        # Single precision makes ties exact, whatever the round-off in the box.
        best = np.argsort((candidates * extent.max() ** 2).astype(np.float32), kind="stable")[:count]
        waves, squared = np.column_stack([waves[best // count], best % count]), candidates[best]
    return waves, np.sqrt(squared)


def _waves(grid: Grid, nodes: Array, count: int) -> Array:
    """Slow cosines at the nodes, (count, nodes): close to the modes of any stationary kernel."""
    extent = np.subtract(grid.shape, 2 * MARGIN).astype(float)
    waves, _ = lowest_waves(extent, count)
    factors = (
        np.cos(np.pi * np.outer(waves[:, axis], np.arange(n) - MARGIN + 0.5) / extent[axis])[:, index]
        for axis, (n, index) in enumerate(zip(grid.shape, np.unravel_index(nodes, grid.shape), strict=True))
    )
    return reduce(np.multiply, factors)


def _cluster_ends(values: Array) -> Array:
    starts = [0]
    for index in range(1, len(values)):
        if values[index] <= (1 - EQUAL) * values[starts[-1]]:
            starts.append(index)
    return np.array([*starts[1:], len(values)])


def _fixed_rotation(weighted: Array, points: Array, ends: Array) -> Array:
    """The orthogonal matrix that aligns each cluster, or signs a lone mode, with fixed lopsided peaks."""
    unit = (points - points.min(axis=0)) / max(np.ptp(points, axis=0).max(), 1e-300)
    sizes = np.diff(ends, prepend=0)
    centres = np.outer(np.arange(1, sizes.max() + 1), np.sqrt([5.0, 2.0, 3.0])[: unit.shape[1]]) % 1
    peaks = [np.exp(-4 * np.linalg.norm(unit - centre * unit.max(axis=0), axis=1)) for centre in centres]
    overlaps = weighted @ np.transpose(peaks)
    blocks = []
    for end, size in zip(ends, sizes, strict=True):
        q, r = np.linalg.qr(overlaps[end - size : end, :size])
        blocks.append((q * np.where(np.diag(r) < 0, -1.0, 1.0)).T)
    return linalg.block_diag(*blocks)
