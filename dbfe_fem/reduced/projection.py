"""An expansion from the coefficient ODEs solved draw by draw, and only then projected on polynomials.

It is the route for what the Galerkin equations find too dear, as for a high contrast or a nonlinear term.
"""

from functools import partial, reduce

import numpy as np
from scipy import sparse

from dbfe_fem.dbfe.expansion import Expansion
from dbfe_fem.dbfe.solve import Propagator, Solution
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.low_rank import leading_directions
from dbfe_fem.parallel import on_root
from dbfe_fem.simulator.costs import FLOP
from dbfe_fem.simulator.ensemble import Ensemble
from dbfe_fem.simulator.meter import Meter
from dbfe_fem.simulator.runner import Runner
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.plans import Plan
from dbfe_fem.stochastic.rules import joint_rule, joint_size

_TRUNCATION = 0.1
"""As a share of the plan's tolerance."""


def project(
    propagator: Propagator, runner: Runner, reduced: Ensemble | None, plan: Plan, grid: TimeGrid, meter: Meter
) -> Solution:
    """From a `reduced` ensemble, or else from the simulator as one. Collective."""
    pde, times = propagator.pde, runner.simulator.frames(grid)
    if not (ensemble := reduced or runner.ensemble(grid)):
        raise ConvergenceError("there is no stand-in to project")
    meter.spend(10 * FLOP * len(plan.basis) ** 3 + runner.price(grid, reduced) * joint_size(plan.basis))
    rule, fields = joint_rule(plan.basis), ensemble.fields
    runs = list(runner.trajectories(plan.law.values(rule.nodes), len(rule.nodes), grid, times, ensemble))
    if sum(len(some.rows) for some in runs) < len(rule.nodes):
        raise ConvergenceError("the equation has no solution in the tails")
    readings, frames = np.vstack([some.readings for some in runs]), []
    for y in reduce(np.add, (rule.projector[:, some.rows] @ some.states for some in runs)):
        allowed = _TRUNCATION * plan.tolerance * float(np.linalg.norm(y[1:])) + 1e-12 * float(
            np.linalg.norm(y[0])
        )
        kept = on_root(pde.comm, partial(leading_directions, y[1:].T, allowed))
        frames.append(propagator.frame(fields, np.vstack([y[:1], kept @ (kept.T @ y[1:])])))
    expansion = Expansion(pde.space, plan.law, plan.basis, times, tuple(frames))
    return Solution(
        expansion, sparse.eye_array(readings.shape[1], format="csr"), (rule.projector @ readings).T, 0
    )
