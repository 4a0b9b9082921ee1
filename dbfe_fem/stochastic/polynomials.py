"""Orthonormal polynomials of one variable, from chaospy's recurrences and Gauss rules."""

from functools import cache

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.stochastic.priors import Germ
from dbfe_fem.stochastic.remembered import on_disk


@cache
@on_disk
def _recurrence(germ: Germ, length: int) -> Array:
    import chaospy

    match germ.family:
        case "hermite":
            law = chaospy.Normal()
        case "legendre":
            law = chaospy.Uniform()
        case "laguerre":
            law = chaospy.Gamma(germ.a)
        case "jacobi":
            law = chaospy.Beta(germ.a, germ.b)
    with np.errstate(all="ignore"):
        coefficients = np.array(law.ttr(np.arange(length)[None]), dtype=float).reshape(2, length)
    if germ.family == "jacobi":
        # chaospy's formulas are 0/0 in the first two places for some a + b.
        total = germ.a + germ.b
        coefficients[0, 0] = germ.a / total
        coefficients[1, 1] = germ.a * germ.b / (total**2 * (total + 1))
    coefficients[1, 0] = 1.0
    return coefficients


def recurrence(germ: Germ, order: int) -> tuple[Array, Array]:
    """(a, b) with x p[n] = b[n + 1] p[n + 1] + a[n] p[n] + b[n] p[n - 1], for n up to `order`."""
    alpha, beta = _recurrence(germ, 32 * (order // 32 + 1))[:, : order + 1]
    return alpha, np.sqrt(beta)


def polynomials(germ: Germ, order: int, x: Array) -> Array:
    """The polynomials up to `order` at x: (order + 1, *x.shape)."""
    a, b = recurrence(germ, order)
    table = np.ones((order + 1, *x.shape))
    for n in range(order):
        table[n + 1] = ((x - a[n]) * table[n] - (b[n] * table[n - 1] if n else 0.0)) / b[n + 1]
    return table


@on_disk
def _gauss_nodes(germ: Germ, count: int) -> Array:
    import chaospy

    a, b = recurrence(germ, count - 1)
    return chaospy.coefficients_to_quadrature(np.array([a, b**2]))[0][0] if count > 1 else a


@cache
def gauss_rule(germ: Germ, count: int) -> tuple[Array, Array]:
    """`count` nodes, and weights that sum to one."""
    nodes = _gauss_nodes(germ, count)
    # Eigenvector weights lose the far tails to round-off, where high orders live.
    with np.errstate(over="ignore"):
        return nodes, 1 / np.sum(polynomials(germ, count - 1, nodes) ** 2, axis=0)
