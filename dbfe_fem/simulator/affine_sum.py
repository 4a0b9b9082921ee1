"""Many terms that are each a function of the parameters times a fixed vector or matrix, summed at once.

A wall of layers or a mesh of zones has one such term for each region. Each is zero nearly everywhere.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.stochastic.unknowns import Values
from dbfe_fem.symbolic.calculus import derivative
from dbfe_fem.symbolic.expression import Expression


@dataclass(frozen=True, eq=False)
class AffineSum:
    """The sum over j of `scalars[j]` times row j of `shapes` (terms, n), which is an affine decomposition."""

    scalars: Sequence[Expression]
    shapes: sparse.csr_array

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return sparse.csr_array(self.shapes.T)

    @cached_property
    def _slopes(self) -> list[tuple[int, str, Expression]]:
        pairs = enumerate(self.scalars)
        return [
            (row, name, derivative(scalar, name)) for row, scalar in pairs for name in sorted(scalar.names)
        ]

    def __call__(self, draws: Values, count: int) -> Array:
        """Return the sums (count, n) at some draws, in Fortran's order."""
        scalars = np.empty((len(self.scalars), count))
        for row, scalar in enumerate(self.scalars):
            scalars[row] = scalar(draws)
        return (self._transposed @ scalars).T

    def vjp(self, draws: Values, weights: Array) -> Iterator[tuple[str, Array]]:
        """Yield parameters with their parts (count,) of the gradient of each sum times its `weights`."""
        products = self.shapes @ weights.T
        for row, name, slope in self._slopes:
            yield name, slope(draws) * products[row]
