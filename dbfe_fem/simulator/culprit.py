"""Names the series or the term that keeps time steps short."""

from collections.abc import Iterable, Iterator

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.parallel import total
from dbfe_fem.stochastic.unknowns import Values
from dbfe_fem.symbolic.expression import Expression


def culprit(pde: Discretisation, draw: Values, states: Iterable[tuple[float, Array]], error: Array) -> str:
    """The term that changes most over a step, where the step's `error` is. Collective.

    `states` holds the time and the state at both ends of the step. A logged series is named before all else,
    since diffusion only answers to it.
    """
    weights = (error / (pde.space.largest(error) + 1e-300)) ** 2
    before, after = (list(_residuals(pde, {**draw, "t": np.array(time)}, u)) for time, u in states)
    changes = total(
        pde.comm, [weights @ np.abs(new[2] - old[2]) for old, new in zip(before, after, strict=True)]
    )
    terms = [after[number] for number in np.argsort(-changes) if changes[number] > 0]
    for key, expression, _ in terms:
        for series in expression.series:
            return f"{series.name} in {key}"
    return terms[0][0] if terms else "the boundary values"


def _residuals(pde: Discretisation, now: Values, u: Array) -> Iterator[tuple[str, Expression, Array]]:
    """Each term's key and expression, and its part of the residual. A boundary value stands for its own."""
    terms, assembler, evaluate = pde.terms, pde.assembler, pde.coefficients.evaluate
    for term in terms.stiffness:
        entries = assembler.entries(term.sites, term.pattern, evaluate(term.coefficient, term.sites, now))
        yield term.key, term.coefficient, assembler.matrix(entries) @ u
    for term in terms.loads:
        yield term.key, term.coefficient, pde.values_of([term], now)
    for term in terms.boundary:
        yield term.key, term.coefficient, abs(assembler.mass) @ pde.values_of([term], now)
    for other in terms.nonlinear:
        values = other.integrand(pde.nonlinear_symbols(other, now, u, 0 * u))
        yield other.key, other.integrand, assembler.vector(other.sites, other.test, values)
