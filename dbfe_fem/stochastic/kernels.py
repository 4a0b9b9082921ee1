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

    def spectrum(self, frequencies: Array, dim: int) -> Array:
        """The density of the variance over wave vectors: Student's, with 2 nu degrees of freedom."""
        if math.isinf(nu := self.smoothness):
            return np.exp(-(frequencies**2) / 2) / (2 * math.pi) ** (dim / 2)
        height = math.gamma(nu + dim / 2) / math.gamma(nu) / (2 * nu * math.pi) ** (dim / 2)
        return height * (1 + frequencies**2 / (2 * nu)) ** (-nu - dim / 2)

    def frequency(self, share: float, dim: int) -> float:
        """That below which the spectrum has that share of the variance."""
        from scipy.special import chdtri, fdtri

        nu = self.smoothness
        return math.sqrt(chdtri(dim, 1 - share) if math.isinf(nu) else dim * fdtri(dim, 2 * nu, share))

    def fewest_modes(self, share: float, measure: float, dim: int) -> float:
        """A lower bound on the modes that keep `share` of the variance, `measure` being in lengths^dim.

        It is Weyl's count of the waves whose frequencies carry that share of the kernel's spectrum.
        """
        return (
            measure * (self.frequency(share, dim) ** 2 / (4 * math.pi)) ** (dim / 2) / math.gamma(dim / 2 + 1)
        )


KERNELS = MappingProxyType(
    {
        "squared_exponential": Kernel(lambda r: np.exp(-(r**2) / 2), math.inf),
        "exponential": Kernel(lambda r: np.exp(-r), 0.5),
        "matern32": Kernel(lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r), 1.5),
        "matern52": Kernel(lambda r: (1 + 5**0.5 * r + 5 / 3 * r**2) * np.exp(-(5**0.5) * r), 2.5),
    }
)
