"""Damped Newton iterations, for the states (draws, size) of one draw or of many."""

from dataclasses import dataclass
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
_OPPOSED = 1.05
"""Two corrections point opposite ways if their difference is so many times their sum."""
_DISTRUST, _LEAST_CONTRACTION = 1.5, 0.01


class Equations(Protocol):
    def residual(self, u: Array) -> Array: ...

    def factorise(self) -> None:
        """The Jacobian, where the residual was last taken."""

    def correction(self, residual: Array) -> Array:
        """By the last Jacobian. It may spoil the residual."""

    def largest(self, u: Array) -> Array:
        """The maximum norms (draws,), which are NaN where an entry is not finite."""


@dataclass
class Contraction:
    """The `factor` by which each draw's corrections shrank, after a first one of that `size`.

    It lets a stage end after one correction, as in Hairer and Wanner's RADAU5. The factor is trusted less
    each time that it is used unmeasured, and for a correction that is larger.
    """

    factor: Array | float = 1.0
    size: Array | float = np.inf
    has_jacobian: bool = False

    def foreseen(self, size: Array) -> Array:
        self.factor = np.maximum(_DISTRUST * self.factor, _LEAST_CONTRACTION)
        return self.factor * np.maximum(1.0, size / self.size)


def _across_jacobians(equations: Equations, residual: Array, allowed: Array | float) -> Array:
    """The corrections by a new Jacobian; or NaN where the last one points the other way.

    Such a draw has passed a fold, and would converge to another root: the negative one of a square, say.
    """
    former = equations.correction(residual.copy(order="K"))
    equations.factorise()
    correction = equations.correction(residual)
    together, apart = equations.largest(correction + former), equations.largest(correction - former)
    correction[(apart > _OPPOSED * together) & (apart > allowed)] = np.nan
    return correction


def newton(
    equations: Equations,
    u: Array,
    instant: Instant,
    contraction: Contraction,
    *,
    is_stale: bool,
    allowed: Array | float = 0.0,
    is_hasty: bool = False,
) -> Array:
    """The solutions, or NaN. The last Jacobian is kept, unless it `is_stale`, while corrections shrink fast.

    It stops once all the corrections to come are within what is `allowed`. If it `is_hasty` it soon gives a
    draw up. Else a step is cut back while the same Jacobian asks for a longer one after it: Deuflhard's
    natural monotonicity test, which no scaling of the equations can mislead. A step that stays worse is given
    up, since it may lead to another root.
    """
    last, former, is_stale = np.zeros(len(u)), u, is_stale or instant.is_steady
    for iteration in range(_HASTY_ITERATIONS if is_hasty else _ITERATIONS):
        residual, is_tested = equations.residual(u), iteration and not is_hasty
        for retreat in range(_MOST_RETREATS + 1 if is_tested else 0):
            correction = equations.correction(residual.copy(order="K"))
            if not (worse := ~(equations.largest(correction) <= last) & (last > allowed)).any():
                break
            share = _RETREAT if retreat < _MOST_RETREATS else np.nan
            u, is_stale = np.where(worse[:, None], former + share * (u - former), u), True
            residual = equations.residual(u)
        if is_tested and not np.isfinite(equations.largest(u)).any():
            return u
        if is_stale and is_hasty and (iteration or contraction.has_jacobian):
            correction = _across_jacobians(equations, residual, allowed)
        elif is_stale or not is_tested:
            if is_stale:
                equations.factorise()
            correction = equations.correction(residual)
        contraction.has_jacobian = True
        former, u, size = u, u - correction, equations.largest(correction)
        reached = equations.largest(u)
        enough = np.maximum(allowed, TOLERANCE * reached)
        factor = size / last if iteration else contraction.foreseen(size)
        if iteration == 1:
            contraction.factor, contraction.size = np.fmin(factor, 1.0), last
        # A draw that is lost compares as false, and so is not waited for.
        waiting = np.where(factor < 0.5, size * factor / (1 - factor), size) > enough
        # A correction far larger than the state has thrown the guess away, and may land on any root.
        if is_hasty and (astray := waiting & (factor > 1 if iteration else size > 2 * reached)).any():
            u[astray] = np.nan
            waiting &= ~astray
        if not waiting.any():
            break
        is_stale, last = bool(iteration and (waiting & (factor > _SLOW)).any()), size
    if (lost := waiting | np.isnan(enough)).any():
        u[lost] = np.nan
    return u
