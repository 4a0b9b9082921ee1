"""Best fits of the latent unknowns, by Gauss-Newton on the simulator's adjoint.

An iteration's cost does not grow with the number of unknowns.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.inference.context import Context
from dbfe_fem.inference.latent.linearisation import Linearisation, linearise
from dbfe_fem.inference.latent.split import Split
from dbfe_fem.sampling.low_rank import LowRankGaussian

_MOST_ITERATIONS = 40
_MOST_HALVINGS = 12
_SETTLED = 0.3
"""A fit has converged once its next step is shorter than so many of its standard deviations."""
_STALLED = 2.0
"""A climb that ends with a longer step than that has stalled."""
_SAME_PEAK = 4.0
"""A climb has come to a known fit once it is within so many of that fit's standard deviations."""
_SUFFICIENT_RISE = 0.2
"""Armijo's rule: a step must gain this share of what the linearisation promises."""


@dataclass(frozen=True, eq=False)
class LaplaceFit:
    """The end of a climb.

    Attributes:
        linearisation: The last one that was made.
        gaussian: The Laplace approximation from it.
        log_mass: The logarithm of that Gaussian's mass, at the height that the climb reached.
        is_stalled: Whether the climb ended short of a peak.
    """

    linearisation: Linearisation
    gaussian: LowRankGaussian
    log_mass: float
    is_stalled: bool

    @property
    def point(self) -> Array:
        """The scores at which the climb ended, (d,)."""
        return self.linearisation.point

    def is_near(self, point: Array) -> bool:
        """Return whether a climb that has come to that point would end here."""
        return bool(np.linalg.norm(self.gaussian.whitened(point)) < _SAME_PEAK)


def linearised_at(context: Context, split: Split, point: Array) -> Linearisation:
    """Run the simulator at a point, and find its Jacobian. Raises `ConvergenceError` if the run fails."""
    u = _run(context, point)[0]
    return linearise(context.forward, context.posterior, split, point, u, context.rng)


def gauss_newton(
    context: Context, split: Split, point: Array, known: Sequence[LaplaceFit] = ()
) -> LaplaceFit:
    """Climb in the latent unknowns, with a backtracking line search.

    Args:
        context: The calibration.
        split: Which coordinates are held.
        point: The scores to start from, (d,).
        known: Fits at the same searched point. One that the climb comes to is returned.

    Raises:
        ConvergenceError: The simulator fails at the start.
    """
    u, height = _run(context, point)
    share = 1.0
    for _ in range(_MOST_ITERATIONS):
        here = linearise(context.forward, context.posterior, split, point, u, context.rng)
        gaussian, log_mass = here.laplace(point)
        for other in known:
            if other.is_near(gaussian.centre):
                return other
        length = float(np.linalg.norm(gaussian.whitened(point)))
        if length < _SETTLED:
            break
        step = gaussian.centre - point
        for _ in range(_MOST_HALVINGS):
            with suppress(ConvergenceError):
                u, reached = _run(context, point + share * step)
                if reached > height + _SUFFICIENT_RISE * share * (1 - share / 2) * length**2:
                    break
            share /= 2
        else:
            break
        point = point + share * step
        height = reached
        share = min(1.0, 2 * share)
    return LaplaceFit(here, gaussian, log_mass - length**2 / 2, length > _STALLED)


def _run(context: Context, point: Array) -> tuple[Array, float]:
    """Return u at the readings and the log density, and leave the simulator linearised at the point."""
    posterior = context.posterior
    u = context.forward.linearise(context.inner(point[None])[0])
    height = posterior.log_joint(point[None], posterior.predict(point[None], u[None]))[0]
    if not np.isfinite(height):
        raise ConvergenceError("the readings have no finite value")
    return u, float(height)
