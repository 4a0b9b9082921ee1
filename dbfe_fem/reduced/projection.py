"""Non-intrusive polynomial chaos: the stand-in is run at a rule's nodes, and projected on the polynomials.

It is the route where the stochastic Galerkin equations cost too much, as for a high contrast or a nonlinear
term.
"""

from functools import partial, reduce

import numpy as np
from scipy import sparse

from dbfe_fem.dbfe.expansion import Expansion
from dbfe_fem.dbfe.solve import Propagator, Solution
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.low_rank import leading_directions
from dbfe_fem.parallel import on_root
from dbfe_fem.simulator.ensemble import Ensemble
from dbfe_fem.simulator.meter import Meter
from dbfe_fem.simulator.runner import Runner
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.plans import Plan
from dbfe_fem.stochastic.rules import joint_rule, joint_size

_TRUNCATION = 0.1
"""The relative error of truncating the fluctuation's rank, as a share of the plan's tolerance."""


def project(
    propagator: Propagator, runner: Runner, reduced: Ensemble | None, plan: Plan, grid: TimeGrid, meter: Meter
) -> Solution:
    """Compute a polynomial chaos expansion from runs at the nodes of the basis's rule. Collective.

    Args:
        propagator: What turns the coefficients at each output time into a frame of the expansion.
        runner: What makes the runs.
        reduced: The reduced model, or None to run the simulator as an ensemble.
        plan: The input law, the polynomial basis and the tolerance.
        grid: The time steps.
        meter: The budget, which is charged before any run.

    Returns:
        The expansion of u, and that of the readings.
    """
    pde = propagator.pde
    times = runner.simulator.frames(grid)
    ensemble = reduced or runner.ensemble(grid)
    if not ensemble:
        raise ConvergenceError("there is no stand-in to project")
    meter.spend(plan.projector_seconds + runner.price(grid, reduced) * joint_size(plan.basis))
    rule = joint_rule(plan.basis)
    fields = ensemble.fields
    runs = list(runner.trajectories(plan.law.values(rule.nodes), len(rule.nodes), grid, times, ensemble))
    if sum(len(batch.rows) for batch in runs) < len(rule.nodes):
        raise ConvergenceError("the equation has no solution in the tails")
    readings = np.vstack([batch.readings for batch in runs])
    frames = []
    for coefficients in reduce(np.add, (rule.projector[:, batch.rows] @ batch.states for batch in runs)):
        fluctuation_norm = float(np.linalg.norm(coefficients[1:]))
        mean_norm = float(np.linalg.norm(coefficients[0]))
        allowed = _TRUNCATION * plan.tolerance * fluctuation_norm + 1e-12 * mean_norm
        kept = on_root(pde.comm, partial(leading_directions, coefficients[1:].T, allowed))
        frames.append(
            propagator.frame(fields, np.vstack([coefficients[:1], kept @ (kept.T @ coefficients[1:])]))
        )
    expansion = Expansion(pde.space, plan.law, plan.basis, times, tuple(frames))
    return Solution(
        expansion, sparse.eye_array(readings.shape[1], format="csr"), (rule.projector @ readings).T, 0
    )
