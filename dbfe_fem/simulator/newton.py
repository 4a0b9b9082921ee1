"""Damped Newton iterations, for the states (draws, size) of one draw or of many."""

from typing import Protocol

import numpy as np

from dbfe_fem.arrays import Array

TOLERANCE = 1e-8
_ITERATIONS, _HASTY_ITERATIONS = 30, 8
_SLOW = 0.1
"""A correction that is more than this share of the last one calls for a new Jacobian."""
_RETREAT, _MOST_RETREATS = 0.4, 4
"""The share of a correction that is kept if it has made the residual larger, and how often that is tried."""


class Equations(Protocol):
    def residual(self, u: Array) -> tuple[Array, Array]:
        """With its largest entries (draws,), where u is free."""

    def factorise(self) -> None:
        """The Jacobian, where the residual was last taken."""

    def correction(self, residual: Array) -> Array: ...

    def largest(self, u: Array) -> Array:
        """The maximum norms (draws,)."""


def newton(
    equations: Equations,
    u: Array,
    *,
    is_stale: bool,
    is_steady: bool,
    allowed: Array | float = 0.0,
    is_hasty: bool = False,
) -> Array:
    """The solutions, or NaN. The last Jacobian is kept, unless it `is_stale`, while corrections shrink fast.

    It stops once all the corrections to come are within what is `allowed`. If it `is_hasty` it is not damped,
    and soon gives a draw up. No mass holds a steady state near its guess, so there a step that makes things
    worse is given up too: it may lead to another root.
    """
    last, former, least = np.zeros(len(u)), u, np.full(len(u), np.inf)
    for _ in range(_HASTY_ITERATIONS if is_hasty else _ITERATIONS):
        residual, norms = equations.residual(u)
        for retreat in range(0 if is_hasty else _MOST_RETREATS + is_steady):
            if not (worse := ~(norms <= least) & np.isfinite(least) & (last > allowed)).any():
                break
            u = np.where(
                worse[:, None], former + (_RETREAT if retreat < _MOST_RETREATS else np.nan) * (u - former), u
            )
            residual, norms = equations.residual(u)
            is_stale, last = True, np.where(worse, _RETREAT * last, last)
        if not np.isfinite(norms).any():
            return np.full_like(u, np.nan)
        if is_stale:
            equations.factorise()
        correction = equations.correction(residual)
        former, least, u, size = u, norms, u - correction, equations.largest(correction)
        if is_hasty:
            u[(size > last) & (last > allowed)] = np.nan
        left = np.where(size < last / 2, size * size / (last - size), size)
        # A draw that is already NaN compares as false, and so is not waited for.
        if not (waiting := (left > allowed) & (size > TOLERANCE * equations.largest(u))).any():
            break
        is_stale, last = is_steady or bool(((size > _SLOW * last) & (last > 0) & waiting).any()), size
    u[waiting] = np.nan
    return u
