"""Damped Newton iterations, for the states (draws, size) of one draw or of many."""

from typing import Protocol

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.simulator.time_grid import Instant

TOLERANCE = 1e-8
_ITERATIONS, _HASTY_ITERATIONS = 30, 8
_SLOW = 0.1
"""A correction that is more than this share of the last one calls for a new Jacobian."""
_RETREAT, _MOST_RETREATS = 0.4, 4
"""The share of a correction that is kept if it has made things worse, and how often that is tried."""


class Equations(Protocol):
    def residual(self, u: Array) -> Array: ...

    def factorise(self) -> None:
        """The Jacobian, where the residual was last taken."""

    def correction(self, residual: Array) -> Array:
        """By the last Jacobian. It may spoil the residual."""

    def largest(self, u: Array) -> Array:
        """The maximum norms (draws,)."""


def newton(
    equations: Equations,
    u: Array,
    instant: Instant,
    *,
    is_stale: bool,
    allowed: Array | float = 0.0,
    is_hasty: bool = False,
) -> Array:
    """The solutions, or NaN. The last Jacobian is kept, unless it `is_stale`, while corrections shrink fast.

    It stops once all the corrections to come are within what is `allowed`. If it `is_hasty` it soon gives a
    draw up. Else a step is cut back while the same Jacobian asks for a longer one after it, a test that no
    scaling of the equations can mislead. On the way to a steady state, a step that stays worse is given up,
    since it may lead to another root.
    """
    last, former, is_stale = np.zeros(len(u)), u, is_stale or instant.is_steady
    for iteration in range(_HASTY_ITERATIONS if is_hasty else _ITERATIONS):
        residual, is_tested = equations.residual(u), iteration and not is_hasty
        for retreat in range(_MOST_RETREATS + (instant.time == 0) if is_tested else 0):
            correction = equations.correction(residual.copy())
            if not (worse := ~(equations.largest(correction) <= last) & (last > allowed)).any():
                break
            share = _RETREAT if retreat < _MOST_RETREATS else np.nan
            u, is_stale = np.where(worse[:, None], former + share * (u - former), u), True
            residual = equations.residual(u)
        if iteration and not np.isfinite(equations.largest(u)).any():
            return u
        if is_stale:
            equations.factorise()
        if is_stale or not is_tested:
            correction = equations.correction(residual)
        former, u, size = u, u - correction, equations.largest(correction)
        if is_hasty:
            u[(size > last) & (last > allowed)] = np.nan
        left = np.where(size < last / 2, size * size / (last - size), size)
        # A draw that is already NaN compares as false, and so is not waited for.
        if not (waiting := (left > allowed) & (size > TOLERANCE * equations.largest(u))).any():
            break
        is_stale, last = bool(((size > _SLOW * last) & (last > 0) & waiting).any()), size
    u[waiting] = np.nan
    return u
