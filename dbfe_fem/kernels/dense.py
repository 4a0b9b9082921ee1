"""Many small dense systems at once."""

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.kernels.library import LANES, aligned, function, width_for, written


def solved(matrices: Array, sides: Array) -> Array:
    """The solutions (count, n, k) for `matrices` (1 or count, n, n) and `sides` (1 or count, n, k).

    Those of a singular matrix are not finite. LAPACK takes several times as long over each, at these sizes.
    """
    count, size, columns = max(len(matrices), len(sides)), *sides.shape[1:]
    systems = aligned(count, size, width_for(max(2, size + columns)))
    systems[:, :, :size] = matrices
    systems[:, :, size : size + columns] = sides
    systems[:, :, size + columns :] = 0
    function(written("dense.c"), "eliminate", LANES)(*systems.shape, systems)
    return systems[:, :, size : size + columns]


def eigenmodes(stiffness: Array, mass: Array) -> tuple[Array, Array]:
    """The rates (count, n) and vectors V (count, n, n) of K V = M V diag(rates), with V^T M V = I.

    Both matrices (1 or count, n, n) are symmetric. Raises LinAlgError unless M is positive definite.
    """
    inverse = solved(np.linalg.cholesky(mass), np.eye(mass.shape[1])[None])
    rates, rotation = np.linalg.eigh(inverse @ stiffness @ inverse.mT)
    return rates, inverse.mT @ rotation
