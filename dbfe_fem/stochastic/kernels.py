"""Stationary correlation kernels, as functions of the distance r in correlation lengths."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np

from dbfe_fem.arrays import Array


@dataclass(frozen=True)
class RandomField:
    """A zero-mean Gaussian field. `length` has one entry an axis. `modes`, if set, overrides `variance`."""

    kernel: str
    std: float
    length: tuple[float, ...]
    modes: int | None = None
    variance: float = 0.95


@dataclass(frozen=True)
class Kernel:
    """A member of the Matern family. `smoothness` is its nu, infinite for the squared exponential."""

    correlation: Callable[[Array], Array]
    smoothness: float

    def fewest_modes(self, share: float, measure: float, dim: int) -> float:
        """A lower bound on the modes that keep `share` of the variance, `measure` being in lengths^dim.

        It is Weyl's count of the waves whose frequencies carry that share of the kernel's spectrum.
        """
        from scipy.special import chdtri, fdtri

        if math.isinf(self.smoothness):
            squared_frequency = chdtri(dim, 1 - share)
        else:
            squared_frequency = dim * fdtri(dim, 2 * self.smoothness, share)
        return float(measure * (squared_frequency / (4 * math.pi)) ** (dim / 2) / math.gamma(dim / 2 + 1))


KERNELS = MappingProxyType(
    {
        "squared_exponential": Kernel(lambda r: np.exp(-(r**2) / 2), math.inf),
        "exponential": Kernel(lambda r: np.exp(-r), 0.5),
        "matern32": Kernel(lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r), 1.5),
        "matern52": Kernel(lambda r: (1 + 5**0.5 * r + 5 / 3 * r**2) * np.exp(-(5**0.5) * r), 2.5),
    }
)
