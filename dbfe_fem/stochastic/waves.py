"""The fine detail of a random field, as waves with the kernel's spectrum.

High Karhunen-Loeve modes tend to such waves, which need no eigenproblem and no table. Distances are in
correlation lengths.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.stochastic.field_grid import Grid
from dbfe_fem.stochastic.kernels import Kernel

_PADDING = 1.5
"""In the longest wavelengths. Over so many, the waves together lose their correlation, so nothing wraps."""
_PHASE = 0.9
"""By which the fastest wave advances over one grid cell."""


@dataclass(frozen=True, eq=False)
class Waves:
    """`amplitudes` times cos + sin, with so many `cycles` (count, gdim) along each axis of the `grid`.

    A wave and its opposite make a stationary pair.
    """

    grid: Grid
    cycles: Array
    amplitudes: Array

    @classmethod
    def beyond(cls, slowest: float, count: int, kernel: Kernel, low: Array, high: Array) -> Waves:
        """The `count` next above that frequency, about a box. Their squares are shares of the variance."""
        periods, fastest = high - low + 2 * np.pi * _PADDING / slowest, slowest
        while len(_lattice(periods, slowest, fastest)) < 1.05 * count:
            fastest *= 1.05
        spacing = _PHASE / fastest
        shape = np.array([fft.next_fast_len(int(np.ceil(period / spacing))) for period in periods])
        cycles = _lattice(spacing * shape, slowest, 1.05 * fastest)[:count]
        steps = 2 * np.pi / (spacing * shape)
        shares = kernel.spectrum(np.linalg.norm(cycles * steps, axis=1), len(low)) * steps.prod()
        grid = Grid((low + high - spacing * (shape - 1)) / 2, spacing, tuple(shape.tolist()))
        return cls(grid, cycles, np.sqrt(shares))

    def first(self, count: int, std: float) -> Waves:
        return replace(self, cycles=self.cycles[:count], amplitudes=std * self.amplitudes[:count])

    def __call__(self, points: Array) -> Array:
        """(points, count), as interpolation on the grid gives them."""
        grid, values = self.grid, np.empty((len(points), len(self.cycles)))
        axes = [np.unique(along, return_inverse=True) for along in self.cycles.T]
        for rows in chunks(len(points), len(self.cycles), 1 << 19):
            product = self.amplitudes * (1 - 1j)
            for axis, (cycles, which) in enumerate(axes):
                line = Grid(grid.origin[[axis]], grid.spacing, (grid.shape[axis],))
                shares = line.interpolation(points[rows, axis, None], width=4)
                turns = 2j * np.pi * cycles / grid.shape[axis]
                local = shares.data.reshape(-1, 4) @ np.exp(np.outer(np.arange(4), turns))
                product = product * (local * np.exp(np.outer(shares.indices[::4], turns)))[:, which]
            values[rows] = product.real
        return values

    def summed(self, coefficients: Array) -> Array:
        """One draw's (count,) sum on the grid."""
        spectrum = np.zeros(self.grid.shape)
        spectrum[*self.cycles.T] = self.amplitudes * coefficients
        return _hartley(spectrum).ravel()

    def pulled(self, loads: Array) -> Array:
        """The transpose of that."""
        return self.amplitudes * _hartley(loads.reshape(self.grid.shape))[*self.cycles.T]


def _hartley(values: Array) -> Array:
    transform = fft.fftn(values)
    return transform.real - transform.imag


def _lattice(periods: Array, slowest: float, fastest: float) -> Array:
    """The cycles of all waves between two frequencies, the slowest first, and each beside its opposite."""
    most = (fastest * periods / (2 * np.pi)).astype(int)
    cycles = np.indices(tuple(2 * most + 1)).reshape(len(most), -1).T - most
    cycles = cycles[: len(cycles) // 2]
    # Single precision makes ties exact.
    frequencies = np.linalg.norm(2 * np.pi * cycles / periods, axis=1).astype(np.float32)
    within = np.flatnonzero((frequencies > slowest) & (frequencies <= fastest))
    cycles = cycles[within[np.argsort(frequencies[within], kind="stable")]]
    return np.stack([cycles, -cycles], axis=1).reshape(-1, len(most))
