"""Approximate inverses of the coefficient equations' matrix, sum_k G_k (x) A_k."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg

from dbfe_fem.arrays import Array
from dbfe_fem.dbfe.system import Stage
from dbfe_fem.parallel import total
from dbfe_fem.simulator.costs import FLOP, SITE
from dbfe_fem.simulator.subspace import Subspace

_ALWAYS_WHOLE = 150
_LARGEST_WHOLE = 3000


def preconditioners(
    stage: Stage, subspace: Subspace, jacobian: Array | None
) -> Iterator[tuple[Callable[[Array], Array], int]]:
    """Maps of residuals (terms, free fields), the cheaper first, each with the iterations it is worth.

    The mean operator serves until a coefficient spans decades; then the whole matrix does, if it is small.
    """
    free, terms = slice(subspace.held, None), len(stage.system.basis)
    nonlinear = np.zeros((subspace.width,) * 2)
    if jacobian is not None:
        matrix = subspace.pde.assembler.matrix(jacobian)
        nonlinear = total(subspace.comm, subspace.fields.T @ (matrix @ subspace.fields))
    size = terms * (subspace.width - subspace.held)
    if size > _ALWAYS_WHOLE or not size:
        weighted = zip(stage.operators, stage.mean_weights, strict=True)
        mean = sum(
            (np.tensordot(w, subspace.projected[operator], 1) for (operator, _), w in weighted), nonlinear
        )
        inverse = np.linalg.inv(mean[free, free]).T
        yield (lambda residual: residual @ inverse), 600 if size > _LARGEST_WHOLE else 20 + size // 12
    if size <= _LARGEST_WHOLE:
        stage.system.meter.spend(size**2 * (size * FLOP + SITE))
        whole = np.multiply.outer(np.eye(terms), nonlinear[free, free])
        for operator, weight in stage.operators:
            galerkin = operator.multiplier(stage.time).written_out(terms)
            whole += np.tensordot(galerkin, weight * subspace.projected[operator][:, free, free], (0, 0))
        factors = linalg.lu_factor(whole.swapaxes(1, 2).reshape(size, size), check_finite=False)
        yield (
            (
                lambda residual: linalg.lu_solve(factors, residual.ravel(), check_finite=False).reshape(
                    terms, -1
                )
            ),
            80,
        )
