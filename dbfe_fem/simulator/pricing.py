"""What runs cost, in nominal seconds: foreseen from their time steps, or counted as they were made."""

from functools import lru_cache

import numpy as np

from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.kernels.library import width_for
from dbfe_fem.simulator.batches import Dense, Large
from dbfe_fem.simulator.costs import CALL, FLOP, LONE, NUMBER, ROW, RUN, SITE
from dbfe_fem.simulator.ensemble import Ensemble
from dbfe_fem.simulator.linear_march import march_prices
from dbfe_fem.simulator.meter import Work
from dbfe_fem.simulator.time_grid import TimeGrid

_NEWTON_ITERATIONS, _STEADY_ITERATIONS = 2, 5
_STEPS_A_JACOBIAN = 3


@lru_cache(maxsize=16)
def _matrix_count(grid: TimeGrid) -> int:
    """How many matrices a linear equation factorises on these steps."""
    steps = np.diff(grid.times)
    return grid.first + bool(len(steps)) + int(np.sum(np.abs(np.diff(steps)) > 1e-6 * steps[1:]))


def foreseen_work(pde: Discretisation, grid: TimeGrid, count: int = 1) -> Work:
    """That of a batch of so many draws, if all goes well."""
    terms = pde.terms
    solves = len(grid.stage_times)
    matrices = _matrix_count(grid)
    if terms.nonlinear:
        solves = solves * _NEWTON_ITERATIONS + grid.first * _STEADY_ITERATIONS
        matrices += grid.first * _STEADY_ITERATIONS + (len(grid.times) - 1) // _STEPS_A_JACOBIAN
    elif terms.operator_moves:
        matrices = solves
    is_uncertain = terms.operator_is_uncertain(pde.unknowns.columns.keys())
    return Work(solves, solves * count, matrices * (count if is_uncertain else 1))


def seconds(system: Ensemble, work: Work) -> float:
    """What that work costs on this system."""
    product, solve, factorisation = system.algebra.prices
    residual, jacobian = system.nonlinear.prices if system.nonlinear else (0.0, 0.0)
    if isinstance(system.algebra, Large):
        residual *= LONE if work.calls == work.solves else 1
        jacobian *= LONE
    each = product + solve + residual + SITE * system.moving_sites
    call = CALL * (2 if system.nonlinear else 1)
    return RUN + work.calls * call + work.solves * each + work.factorisations * (factorisation + jacobian)


def foreseen_seconds(
    pde: Discretisation, system: Ensemble, grid: TimeGrid, count: int, *, is_compiled: bool = False
) -> float:
    """What a batch of so many draws costs on this system if all goes well. Its loop may be compiled."""
    if not is_compiled:
        return seconds(system, foreseen_work(pde, grid, count)) + count * system.assembly
    if isinstance(system.algebra, Dense):
        return RUN + count * (march_price(pde, grid, len(system.algebra.fixed)) + system.assembly)
    work = foreseen_work(pde, grid)
    product, solve, factorisation = system.algebra.prices
    lanes = LONE if count == 1 else width_for(count)
    return (
        RUN
        + lanes * (work.solves * (product + solve) + work.factorisations * factorisation)
        + count * system.assembly
    )


def traced_seconds(pde: Discretisation, system: Ensemble, grid: TimeGrid) -> tuple[float, float]:
    """What runs with their adjoints cost on this system: Python's part of a batch, and each draw's."""
    work = foreseen_work(pde, grid)
    terms = sum(
        len(system.separated(parts)[1]) + 1 for parts in (system.mass, system.stiffness, system.loads)
    )
    of_a_batch = 2 * RUN + work.calls * CALL * (4 + terms)
    of_a_draw = 2 * (seconds(system, Work(0, work.solves, work.factorisations)) - RUN + system.assembly)
    return of_a_batch, of_a_draw


def linearised_seconds(pde: Discretisation, grid: TimeGrid, lone_run: float, columns: int) -> float:
    """What a run costs with so many of the simulator's adjoints. Each stage assembles all terms' slopes."""
    terms = len(pde.terms.linear) + len(pde.terms.nonlinear)
    return len(grid.stage_times) * CALL * (10 + 5 * terms) + lone_run * (2 + columns / 8)


def march_price(pde: Discretisation, grid: TimeGrid, width: int) -> float:
    """One draw of a linear, time-invariant equation on so many fields."""
    by_matrices, by_modes = march_prices(grid, width)
    return min(by_matrices, by_modes) if pde.terms.is_symmetric else by_matrices


def reduced_price(pde: Discretisation, grid: TimeGrid, width: int, sites: int) -> float:
    """A guess at one draw of a batch on so many fields, and with a sample of so many sites."""
    terms, width = pde.terms, min(width, pde.space.global_size)
    if terms.is_time_invariant:
        return march_price(pde, grid, width)
    product, solve, factorisation = Dense(np.zeros(width, dtype=bool)).prices
    values = sites * sum(1 + len(term.slopes) / 2 for term in terms.nonlinear)
    moving = sites * sum("t" in term.shape.names for term in terms.linear)
    each = product + solve + (values + moving) * (width * FLOP + 2 * NUMBER) + moving * SITE
    work = foreseen_work(pde, grid)
    return work.solves * each + work.factorisations * (factorisation + values * width**2 * FLOP)


def residual_cost(pde: Discretisation, columns: int, matrices: int, width: int) -> float:
    """Residuals of so many fields, their solves as a block, and the projections of what that adds."""
    products = pde.space.global_size * matrices * (ROW + 4 * width * FLOP)
    return 20 * CALL + columns * (pde.prices.solve + products)
