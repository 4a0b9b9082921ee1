"""The model discrepancy, a Gaussian process as in Kennedy and O'Hagan (2001).

It has zero mean, and is independent between observation times. In space its kernel is the squared exponential

    k(x, x') = variance exp(-sum_a strength_a (x_a - x'_a)^2).

So its covariance is block diagonal, and times with the same sensors have the same block.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.errors import InputError
from dbfe_fem.problem import Readings

_MAX_SENSORS = 3000
"""The most readings at one time. Every draw needs a dense Cholesky factorisation of that size."""
_JITTER = 4e-15
"""The nugget, as a share of the variance for each row. It keeps a smooth kernel definite under round-off."""


@dataclass(frozen=True, eq=False)
class Block:
    """The observation times that have the same s sensors, and so the same discrepancy covariance.

    Attributes:
        index: The positions (times, s) of their readings among all readings.
        squares: The squared distances (axes, s, s) between the sensors, along each axis.
    """

    index: Array
    squares: Array

    def kernel(self, variance: Array, strengths: Array) -> Array:
        """Return the kernel matrices (count, s, s) for `variance` (count,) and `strengths` (count, axes)."""
        size = self.index.shape[1]
        # The floor avoids denormal numbers, which slow a factorisation down many times.
        kernel = np.exp(np.maximum(-strengths @ self.squares.reshape(-1, size * size), -80))
        kernel[:, :: size + 1] += _JITTER * size
        kernel *= variance[:, None]
        return kernel.reshape(-1, size, size)

    def whiten(self, residuals: Array, kernel: Array, noise: Array) -> tuple[Array, Array]:
        """Whiten residuals with the Cholesky factor of kernel + diag(noise), time by time.

        Args:
            residuals: The residuals (count, times, s).
            kernel: The discrepancy's covariance (draws, s, s), where draws is 1 or count.
            noise: The noise's variance (1 or draws, times, s).

        Returns:
            The whitened residuals (count, times, s), and half the log determinant (draws,) over all times.
        """
        times, size = self.index.shape
        if (noise == noise[:, :1]).all():
            factors = np.linalg.cholesky(kernel + noise[:, 0, :, None] * np.eye(size))
            return solve_lower(factors, residuals), times * log_volume(factors)
        white = np.empty_like(residuals)
        half_log_det = np.zeros(len(kernel))
        for some in chunks(times, len(residuals) * size * size):
            factors = np.linalg.cholesky(kernel[:, None] + noise[:, some, :, None] * np.eye(size))
            white[:, some] = solve_lower(factors, residuals[:, some, None])[:, :, 0]
            half_log_det += log_volume(factors).sum(axis=1)
        return white, half_log_det


def blocks_of(readings: Sequence[Readings]) -> list[Block]:
    """Find the diagonal blocks of the discrepancy's covariance.

    Each experiment has an independent discrepancy. Within it, so has each field, and each sensor that is not
    at a point.

    Args:
        readings: The sets of readings. The blocks index their concatenation.

    Returns:
        The blocks. Readings that have no discrepancy are in none.

    Raises:
        InputError: If one time has too many readings for a dense factorisation.
    """
    rows_by_process = defaultdict(list)
    start = 0
    for table in readings:
        if table.has_discrepancy:
            for number in np.unique(table.part_numbers):
                part = str(table.parts[number]) if number >= 0 else ""
                rows = start + np.flatnonzero(table.part_numbers == number)
                rows_by_process[table.experiment, table.fields, part].append(rows)
        start += len(table.times)
    points = np.nan_to_num(np.vstack([table.points for table in readings]))
    times = np.concatenate([table.times for table in readings])
    return [
        Block(rows[block.index], block.squares)
        for rows in map(np.concatenate, rows_by_process.values())
        for block in _find_blocks(points[rows], times[rows])
    ]


def _find_blocks(points: Array, times: Array) -> list[Block]:
    """Group readings at `points` (m, axes) by time, and the times by their sensors."""
    locations, sensors = np.unique(points, axis=0, return_inverse=True)
    sensors = sensors.ravel()
    by_time = np.argsort(times, kind="stable")
    # Files with different time scales may give one time with different round-off.
    is_new_time = np.diff(times[by_time]) > 1e-13 * np.abs(times[by_time][1:])
    time_numbers = np.append(0, np.cumsum(is_new_time))
    order = by_time[np.lexsort((sensors[by_time], time_numbers))]
    layouts: dict[bytes, list[Array]] = {}
    for index in np.split(order, np.flatnonzero(is_new_time) + 1):
        if len(index) > _MAX_SENSORS:
            raise InputError(
                f"[discrepancy] allows {_MAX_SENSORS} readings at one time, and t = {times[index[0]]:g} has "
                f"{len(index)}. Use fewer sensors, or remove [discrepancy]."
            )
        layouts.setdefault(sensors[index].tobytes(), []).append(index)
    blocks = []
    for rows in layouts.values():
        coordinates = locations[sensors[rows[0]]].T
        squares = np.ascontiguousarray((coordinates[:, :, None] - coordinates[:, None, :]) ** 2)
        blocks.append(Block(np.array(rows), squares))
    return blocks


def log_volume(factors: Array) -> Array:
    """Return half the log determinant (...) of the matrices with the Cholesky `factors` (..., s, s)."""
    return np.log(np.diagonal(factors, axis1=-2, axis2=-1)).sum(axis=-1)


def solve_lower(factors: Array, rows: Array) -> Array:
    """Solve a batch of lower triangular systems L x = b.

    Args:
        factors: The matrices L (..., s, s).
        rows: The right-hand sides b (..., r, s), one in each row.

    Returns:
        The solutions x (..., r, s).
    """
    size = rows.shape[-1]
    if factors.size == size * size:
        flat = solve_triangular(
            factors.reshape(size, size), rows.reshape(-1, size).T, lower=True, check_finite=False
        )
        return flat.T.reshape(rows.shape)
    if rows.shape[-2] > size:
        return rows @ np.linalg.inv(factors).swapaxes(-1, -2)
    # Libraries take the small systems of a batch one by one; this forward substitution takes all at once.
    solved = np.empty_like(rows)
    for row in range(size):
        known = np.einsum("...rj,...j->...r", solved[..., :row], factors[..., row, :row])
        solved[..., row] = (rows[..., row] - known) / factors[..., row, row, None]
    return solved
