"""Warns where the mesh or the time step is too coarse for the noise: no check against the simulator
sees that.
"""

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError, Notice
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.inference.posterior import Posterior
from dbfe_fem.jobs.forward import Forward
from dbfe_fem.propagation.runner import Runner
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.unknowns import Values

_HARMLESS_SHIFT = 0.5
_LARGEST_REFINED = {1: 10**7, 2: 300_000, 3: 30_000}


def _readings(runner: Runner, draw: Values, grid: TimeGrid) -> Array:
    if not np.isfinite(u := runner.respond(draw, 1, grid)).all():
        raise ConvergenceError("it has no solution")
    return u[0, : len(runner.pde.sensors.times)]


def resolution_notices(
    forward: Forward, posterior: Posterior, draws: Array, predicted: Array
) -> list[Notice]:
    """Refined runs at the most typical of `draws` (count, d), whose readings are `predicted`
    (count, readings).

    Halving the steps is one refinement, and raising the elements' degree by one is the other.
    """
    pde, likelihood, grid = forward.pde, posterior.likelihood, forward.grid
    # The posterior mean itself may lie between two peaks.
    typical = draws[
        [np.argmin(np.sum(((draws - np.median(draws, axis=0)) / (draws.std(axis=0) + 1e-300)) ** 2, axis=1))]
    ]
    values, scalars = posterior.values(typical), posterior.scalars(draws)
    spread = likelihood.whiten(predicted - predicted.mean(axis=0), scalars) / np.sqrt(len(predicted))
    base = posterior.measure(_readings(forward.runner, values, grid)[None], values)

    def shift(refined: Array) -> float:
        """How far the change in the readings would move the posterior, in its standard deviations."""
        change = likelihood.whiten(posterior.measure(refined[None], values) - base, scalars)[0]
        return float(np.linalg.norm(spread @ change))

    def notice(code: str, moved: float, refinement: str, remedy: str) -> list[Notice]:
        message = (
            f"The {code.removeprefix('coarse_').replace('_', ' ')} is too coarse for the noise: "
            f"{refinement} would "
            f"move the posterior by about {moved:.2g} standard deviations. {remedy}"
        )
        return [Notice(code, message)] if moved > _HARMLESS_SHIFT else []

    try:
        moved = shift(_readings(forward.runner, values, grid.halved()))
        remedy = "Shorten time.step, or leave it out." if pde.problem.step else "Lower solver.tolerance."
        notices = notice("coarse_time_step", moved, "halving it", remedy)
        if pde.space.global_size > _LARGEST_REFINED[pde.space.domain.tdim]:
            message = (
                "The mesh is too large to try a finer one, so its error is unchecked. "
                "Compare with a coarser mesh."
            )
            return [*notices, Notice("mesh_unchecked", message)]
        finer = Runner(Simulator(Discretisation(pde.problem, pde.space.degree + 1, pde.fields)))
        finer.precision = forward.runner.precision
        forward.simulator.runs += 1
        remedy = "Refine it near sensors and sources" + (
            ", or set mesh.degree = 2." if pde.space.degree == 1 else "."
        )
        return notices + notice(
            "coarse_mesh", shift(_readings(finer, values, grid)), "finer elements", remedy
        )
    except ConvergenceError as failure:
        return [
            Notice(
                "mesh_unchecked", f"A refined run failed ({failure}), so mesh and time step are unchecked."
            )
        ]
