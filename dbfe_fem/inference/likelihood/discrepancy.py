"""The model's error: a Gaussian process in space, independent between observation times."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.errors import InputError
from dbfe_fem.problem import Readings

MOST_SENSORS = 3000
JITTER = 4e-15
"""Times the matrix size, the share of the variance that keeps a smooth kernel definite despite round-off."""


@dataclass(frozen=True, eq=False)
class Block:
    """Times with the same s sensors: readings `index` (times, s), and `squares` (axes, s, s) of dx."""

    index: Array
    squares: Array

    def kernel(self, variance: Array, strengths: Array) -> Array:
        """Covariances (count, s, s), for `variance` (count,) and `strengths` (count, axes)."""
        size = self.index.shape[1]
        # The floor avoids denormal numbers, which slow a factorisation down many times.
        kernel = np.exp(np.maximum(-strengths @ self.squares.reshape(-1, size * size), -80))
        kernel[:, :: size + 1] += JITTER * size
        kernel *= variance[:, None]
        return kernel.reshape(-1, size, size)

    def whiten(self, residuals: Array, kernel: Array, noise: Array) -> tuple[Array, Array]:
        """Whitened residuals (count, times, s), and half the log determinant (draws,).

        `kernel` is (draws, s, s) and the `noise` variance (1 or draws, times, s), where draws is 1 or count.
        """
        times, size = self.index.shape
        if (noise == noise[:, :1]).all():
            factors = np.linalg.cholesky(kernel + noise[:, 0, :, None] * np.eye(size))
            return solve_lower(factors, residuals), times * log_volume(factors)
        white, volume = np.empty_like(residuals), np.zeros(len(kernel))
        for some in chunks(times, len(residuals) * size * size):
            factors = np.linalg.cholesky(kernel[:, None] + noise[:, some, :, None] * np.eye(size))
            white[:, some] = solve_lower(factors, residuals[:, some, None])[:, :, 0]
            volume += log_volume(factors).sum(axis=1)
        return white, volume


def blocks_of(readings: Sequence[Readings]) -> list[Block]:
    """Each experiment has a discrepancy of its own; and in it, so has each field, and each sensor that is not
    at a point.
    """
    groups, start = defaultdict(list), 0
    for table in readings:
        for number in np.unique(table.part_numbers) if table.has_discrepancy else ():
            rows = start + np.flatnonzero(table.part_numbers == number)
            groups[table.experiment, table.fields, str(table.parts[number]) if number >= 0 else ""].append(
                rows
            )
        start += len(table.times)
    points, times = (
        np.nan_to_num(np.vstack([t.points for t in readings])),
        np.concatenate([t.times for t in readings]),
    )
    return [
        Block(rows[block.index], block.squares)
        for rows in map(np.concatenate, groups.values())
        for block in _find_blocks(points[rows], times[rows])
    ]


def _find_blocks(points: Array, times: Array) -> list[Block]:
    """Group readings at `points` (m, axes) by time, and the times by their sensors."""
    places, sensors = np.unique(points, axis=0, return_inverse=True)
    sensors = sensors.ravel()
    by_time = np.argsort(times, kind="stable")
    # Files with different time scales may give one time with different round-off.
    breaks = np.diff(times[by_time]) > 1e-13 * np.abs(times[by_time][1:])
    moments = np.append(0, np.cumsum(breaks))
    order = by_time[np.lexsort((sensors[by_time], moments))]
    layouts: dict[bytes, list[Array]] = {}
    for index in np.split(order, np.flatnonzero(breaks) + 1):
        if len(index) > MOST_SENSORS:
            raise InputError(
                f"[discrepancy] allows {MOST_SENSORS} readings at one time, and t = {times[index[0]]:g} has "
                f"{len(index)}. Use fewer sensors, or remove [discrepancy]."
            )
        layouts.setdefault(sensors[index].tobytes(), []).append(index)
    blocks = []
    for rows in layouts.values():
        coordinates = places[sensors[rows[0]]].T
        squares = np.ascontiguousarray((coordinates[:, :, None] - coordinates[:, None, :]) ** 2)
        blocks.append(Block(np.array(rows), squares))
    return blocks


def log_volume(factors: Array) -> Array:
    """Half the log determinant (...) of the matrices with Cholesky `factors` (..., s, s)."""
    return np.log(np.diagonal(factors, axis1=-2, axis2=-1)).sum(axis=-1)


def solve_lower(factors: Array, rows: Array) -> Array:
    """Solve L x = b for lower `factors` (..., s, s) and each b in `rows` (..., r, s)."""
    size = rows.shape[-1]
    if factors.size == size * size:
        flat = solve_triangular(
            factors.reshape(size, size), rows.reshape(-1, size).T, lower=True, check_finite=False
        )
        return flat.T.reshape(rows.shape)
    if rows.shape[-2] > size:
        return rows @ np.linalg.inv(factors).swapaxes(-1, -2)
    # Libraries take the small systems of a batch one by one; this takes them all at once.
    solved = np.empty_like(rows)
    for row in range(size):
        known = np.einsum("...rj,...j->...r", solved[..., :row], factors[..., row, :row])
        solved[..., row] = (rows[..., row] - known) / factors[..., row, row, None]
    return solved
