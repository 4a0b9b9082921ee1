"""The dynamically bi-orthogonal field equations, for one implicit stage.

The solution is u = W @ y.T @ psi(xi), with the subspace's fields W (size, w) and y (terms, w). Row 0 of
y is the mean; the other rows are the paper's Y[i, p], transposed. `origin` is y where the stage starts.
R stands for the weak residual of the equation, du/dt - L[u].
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.dbfe.anderson import find_root
from dbfe_fem.dbfe.preconditioners import preconditioners
from dbfe_fem.dbfe.system import Stage
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.simulator.subspace import BATCH_ENTRIES, Subspace


def mean_equation(stage: Stage, subspace: Subspace, y: Array, origin: Array) -> Array:
    """The residual of the mean's PDE, E[R] = 0: (size, 1)."""
    return _moments(stage, subspace, y, origin, np.eye(len(y), 1))


def eigenfield_equations(stage: Stage, subspace: Subspace, y: Array, origin: Array, modes: Array) -> Array:
    """The residuals of the eigenfields' PDEs, E[R Y_j] = 0: (size, s), for stochastic `modes` (terms, s).

    The paper solves for the eigenfields, which inverts the covariance of Y. Here the unknowns are
    E[u Y_j] with Y_j of unit variance: they span the same fields, and exist at zero variance too.
    """
    return _moments(stage, subspace, y, origin, modes)


def coefficient_odes(
    stage: Stage,
    subspace: Subspace,
    y: Array,
    origin: Array,
    jacobian: Array | None,
    tolerance: Callable[[Array], float],
) -> Array:
    """Solve the coefficients' ODEs, E[<R, W_i> psi_p] = 0, fully implicitly, starting from y."""
    held, nonlinearity = subspace.held, stage.system.nonlinearity
    loads = sum((c @ subspace.tested(load).T for load, c in stage.loads), np.zeros_like(y))
    operators = [
        (operator.multiplier(stage.time).bind(weight * subspace.projected[operator]), operator.is_mass)
        for operator, weight in stage.operators
    ]

    def correction(precondition: Callable[[Array], Array], y: Array) -> Array:
        stage.system.spend_on_coefficients(subspace.width)
        residual = loads.copy()
        for apply, is_mass in operators:
            residual += apply(y - origin if is_mass else y)
        if nonlinearity:
            residual += nonlinearity.projected(subspace.fields, y, (y - origin) / stage.step, stage.time)
        residual[:, held:] = -precondition(residual[:, held:])
        residual[:, :held] = 0
        return residual

    for precondition, iterations in preconditioners(stage, subspace, jacobian):
        with suppress(ConvergenceError):
            memory = 20 if nonlinearity else 80
            return find_root(
                partial(correction, precondition),
                y,
                tolerance,
                is_linear=not nonlinearity,
                memory=memory,
                most=iterations,
            )
    raise ConvergenceError("the coefficient equations did not converge")


def _moments(stage: Stage, subspace: Subspace, y: Array, origin: Array, directions: Array) -> Array:
    """E[R v] for the functions v of xi with chaos coefficients `directions` (terms, s)."""
    fields = subspace.fields
    residual = np.zeros((len(fields), directions.shape[1]))
    for load, coefficients in stage.loads:
        residual += load.vectors @ (coefficients.T @ directions)
    matrices, moments = [], []
    for operator, weight in stage.operators:
        argument = y - origin if operator.is_mass else y
        if argument.any():
            matrices += operator.matrices
            moments += list(operator.multiplier(stage.time).moments(weight * argument, directions))
    # One wide product reads the fields once, where many thin ones would wait on memory.
    for batch in chunks(len(matrices), subspace.pde.space.global_size * directions.shape[1], BATCH_ENTRIES):
        combined = (fields @ np.hstack(moments[batch])).reshape(
            len(fields), len(moments[batch]), directions.shape[1]
        )
        for k, matrix in enumerate(matrices[batch]):
            residual += matrix @ combined[:, k]
    if nonlinearity := stage.system.nonlinearity:
        residual += nonlinearity.moments(fields, y, (y - origin) / stage.step, stage.time, directions)
    return residual
