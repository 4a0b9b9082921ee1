"""What a run costs, in the seconds of a nominal core.

These are counts of work and not readings of a clock, so that a seed repeats its decisions on any machine.
The rates were read off profiles, and only their ratios matter.
"""

import numpy as np

from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.simulator.batches import Algebra, Banded
from dbfe_fem.simulator.time_grid import TimeGrid

CALL = 4e-5
"""Python's part of one stage."""
RUN = 5e-4
"""And of one run."""
FLOP = 5e-11
"""Within a product of matrices."""
NUMBER = 5e-10
"""Reading one number of a matrix, to multiply a vector."""
SITE = 2e-8
"""Evaluating a coefficient at one site."""
ROW = 2e-8
"""One row of a banded solve, whatever its width."""
SOLVE = {1: 3e-8, 2: 6e-8, 3: 4e-7}
FACTORISE = {1: 3e-7, 2: 2e-6, 3: 2e-5}
"""For each node, by the mesh's dimension."""
OWN_SWITCHES = 2e-3
"""What a draw costs an ensemble, if it has to find its own switches and land on them."""
NEWTON_ITERATIONS, STEADY_ITERATIONS = 3, 5


def _work(pde: Discretisation, grid: TimeGrid) -> tuple[int, int]:
    """The solves and the factorisations of one run."""
    steps, terms = np.diff(grid.times), pde.terms
    stages = len(grid.stage_times)
    steady = grid.first * (STEADY_ITERATIONS if terms.nonlinear else 1)
    if terms.nonlinear or terms.operator_moves:
        return stages * (NEWTON_ITERATIONS if terms.nonlinear else 1), steady + len(steps)
    return stages, steady + bool(len(steps)) + int(np.sum(np.abs(np.diff(steps)) > 1e-6 * steps[1:]))


def moving_sites(pde: Discretisation) -> float:
    """About how many sites a solve evaluates a coefficient at, over all ranks."""
    terms = pde.terms
    moving = [t.sites for t in terms.linear if "t" in t.shape.names] + [t.sites for t in terms.nonlinear]
    return float(pde.comm.allreduce(sum(sites.size for sites in moving)))


def _fill(pde: Discretisation) -> float:
    """A large plane mesh costs more for each node: its factors fill in, and leave the cache."""
    return max(1.0, pde.space.global_size / 1e4) ** 0.4 if pde.space.domain.tdim == 2 else 1.0


def factorisation_cost(pde: Discretisation) -> float:
    return CALL + pde.space.global_size * FACTORISE[pde.space.domain.tdim] * _fill(pde)


def simulator_cost(pde: Discretisation, grid: TimeGrid) -> float:
    """Collective."""
    (solves, factorisations), nodes, tdim = _work(pde, grid), pde.space.global_size, pde.space.domain.tdim
    solve = CALL + nodes * SOLVE[tdim] * _fill(pde) + 3 * SITE * moving_sites(pde)
    # Assembly costs about one more factorisation.
    return RUN + solves * solve + (1 + factorisations) * factorisation_cost(pde)


def residual_cost(pde: Discretisation, columns: int, matrices: int, width: int) -> float:
    """Residuals of so many fields, their solves as a block, and the projections of what that adds."""
    each = SOLVE[pde.space.domain.tdim] + matrices * (ROW + 4 * width * FLOP)
    return 20 * CALL + pde.space.global_size * columns * each


def batch_overhead(grid: TimeGrid) -> float:
    return len(grid.stage_times) * CALL


def ensemble_cost(pde: Discretisation, grid: TimeGrid, algebra: Algebra, sites: float) -> float:
    """For each draw of a large batch, whose solves evaluate coefficients at so many `sites`."""
    (solves, factorisations), size = _work(pde, grid), len(algebra.fixed)
    if isinstance(algebra, Banded):
        solve = size * ROW + algebra.numbers * NUMBER + 2 * SITE * sites
        factorise = size * (5 * ROW + 8 * FLOP * algebra.width**2) + 10 * NUMBER * algebra.numbers
    else:
        solve = size * ROW / 4 + algebra.numbers * NUMBER + sites * (SITE + 4 * FLOP * size)
        # Newton's method sums a Jacobian over the sites, several times a step.
        jacobians = sites * FLOP * (24 if pde.terms.nonlinear else 2)
        factorise = algebra.numbers * (size * 4 * FLOP + 20 * NUMBER + jacobians)
    if not pde.terms.operator_is_uncertain(pde.unknowns.columns.keys()):
        factorise = 0.0
    return solves * solve + factorisations * factorise
