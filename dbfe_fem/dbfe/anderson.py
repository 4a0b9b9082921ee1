"""Anderson's acceleration of a fixed-point iteration. On a linear problem it is GMRES."""

from collections.abc import Callable

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError


def _dot(a: Array, b: Array) -> float:
    return float(np.vdot(a, b))


def find_root(
    correction: Callable[[Array], Array],
    start: Array,
    tolerance: Callable[[Array], float],
    *,
    is_linear: bool,
    memory: int,
    most: int = 600,
    dot: Callable[[Array, Array], float] = _dot,
) -> Array:
    """Iterate x += correction(x) until the norm of the correction is within `tolerance(x)`."""
    x, history = start, list[tuple[Array, Array]]()
    previous: tuple[Array, Array] | None = None
    best, least = start, np.inf
    for _ in range(most):
        change = correction(x)
        ahead, size = x + change, dot(change, change) ** 0.5
        if not is_linear and previous is not None and not size < 3 * least:
            # The step overshot: go back most of the way, and forget what was learnt far from here.
            x, history = best + 0.3 * (x - best), []
            continue
        if size < least:
            best, least = x, size
        if not np.isfinite(size):
            raise ConvergenceError("the expansion stopped being finite")
        allowed = tolerance(ahead)
        if size <= allowed:
            return ahead
        if previous is not None:
            difference, move = change - previous[0], ahead - previous[1]
            before = dot(difference, difference) ** 0.5
            for old_difference, old_move in history:
                overlap = dot(old_difference, difference)
                difference -= overlap * old_difference
                move -= overlap * old_move
            if (length := dot(difference, difference) ** 0.5) > 1e-7 * before:
                history = [*history[1 - memory :], (difference / length, move / length)]
            else:
                history = []
        previous, x = (change, ahead), ahead
        for difference, move in history:
            weight = dot(difference, change)
            x, change = x - weight * move, change - weight * difference
        if is_linear and history and dot(change, change) ** 0.5 <= allowed:
            return x
    raise ConvergenceError("the coefficient equations did not converge")
