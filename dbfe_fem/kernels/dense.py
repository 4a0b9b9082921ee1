"""Solves many small dense systems. LAPACK takes several times as long over each, at these sizes."""

from dbfe_fem.arrays import Array
from dbfe_fem.kernels.library import LANES, aligned, function, width_for, written


def solved(matrices: Array, sides: Array) -> Array:
    """The solutions (count, n, k) for `matrices` (1 or count, n, n) and `sides` (1 or count, n, k).

    Those of a singular matrix are not finite.
    """
    count, size, columns = max(len(matrices), len(sides)), *sides.shape[1:]
    systems = aligned(count, size, width_for(max(2, size + columns)))
    systems[:, :, :size] = matrices
    systems[:, :, size : size + columns] = sides
    systems[:, :, size + columns :] = 0
    function(written("dense.c"), "eliminate", LANES)(*systems.shape, systems)
    return systems[:, :, size : size + columns]
