"""An expansion from the coefficient ODEs solved draw by draw, and only then projected on polynomials.

It is the route for what the Galerkin equations find too dear, as for a high contrast or a nonlinear term.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.parallel import on_root
from dbfe_fem.propagation.expansion import Expansion
from dbfe_fem.propagation.low_rank import leading_directions
from dbfe_fem.propagation.meter import Meter
from dbfe_fem.propagation.solve import Propagator, Solution
from dbfe_fem.simulator.costs import FLOP
from dbfe_fem.stochastic.plans import Plan
from dbfe_fem.stochastic.rules import joint_rule
from dbfe_fem.stochastic.unknowns import Values

_TRUNCATION = 0.1
"""As a share of the plan's tolerance."""


def project(
    propagator: Propagator,
    plan: Plan,
    times: Array,
    fields: Any,
    run: Callable[[Values, int], tuple[Array, Array]],
    cost: float,
    meter: Meter,
) -> Solution:
    """`run` gives u at the readings (count, readings), and its coordinates on the `fields` (times, count, w).

    Each draw of it has that `cost`. Collective.
    """
    pde, terms = propagator.pde, len(plan.basis)
    meter.spend(10 * FLOP * terms**3)
    rule = joint_rule(plan.basis)
    meter.spend(cost * len(rule.nodes))
    readings, states = run(plan.law.values(rule.nodes), len(rule.nodes))
    if not np.isfinite(states).all():
        raise ConvergenceError("the equation has no solution in the tails")
    frames = []
    for y in rule.projector @ states:
        allowed = _TRUNCATION * plan.tolerance * float(np.linalg.norm(y[1:])) + 1e-12 * float(
            np.linalg.norm(y[0])
        )
        kept = on_root(pde.comm, partial(leading_directions, y[1:].T, allowed))
        frames.append(propagator.frame(fields, np.vstack([y[:1], kept @ (kept.T @ y[1:])])))
    expansion = Expansion(pde.space, plan.law, plan.basis, times, tuple(frames))
    return Solution(
        expansion, sparse.eye_array(readings.shape[1], format="csr"), (rule.projector @ readings).T, 0
    )
