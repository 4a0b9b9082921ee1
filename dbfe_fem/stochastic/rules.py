"""Quadrature in xi: projects functions on a chaos basis, and turns them into Galerkin matrices."""

from collections.abc import Sequence
from functools import cached_property, reduce
from math import prod

import numpy as np
from scipy import linalg, sparse

from dbfe_fem.arrays import Array
from dbfe_fem.stochastic.basis import ChaosBasis
from dbfe_fem.stochastic.multipliers import AtNodes, Multiplier, Stacked
from dbfe_fem.stochastic.polynomials import gauss_rule, polynomials, recurrence
from dbfe_fem.stochastic.remembered import on_disk

_DENSE_TERMS = 200
_NODES_PER_TERM = 4
_FEW_LINEAR_TERMS = 64
_NODES_PER_LINEAR_TERM = 1.5
"""Beyond the first few, a variable that enters only linearly needs no more to keep least squares stable."""


class Factored:
    """A basis, seen from the few `variables` that a function depends on."""

    def __init__(self, basis: ChaosBasis, variables: Sequence[int]) -> None:
        self.basis, self.variables = basis, list(variables)
        self.inner, self.position, self.rest = basis.split(self.variables)

    @cached_property
    def is_sparse(self) -> bool:
        """Whether the function's Galerkin matrix is: it couples only terms with the same rest."""
        return bool(np.sum(np.bincount(self.rest) ** 2) <= 12 * len(self.basis))

    @property
    def can_stack(self) -> bool:
        return self.is_sparse or len(self.basis) <= _DENSE_TERMS

    def widen(self, inner_nodes: Array) -> Array:
        """Points in all the variables; the others stand at their means."""
        nodes = np.tile(centre(self.basis), (len(inner_nodes), 1))
        nodes[:, self.variables] = inner_nodes
        return nodes

    def coefficients(self, inner: Array) -> Array:
        return inner[self.position] * (self.rest == 0)[:, None]

    def stack(self, inner: Array) -> Stacked:
        """The Galerkin matrices on the whole basis, from those (K, p, p) on the inner one."""
        terms = len(self.basis)
        membership = sparse.csr_array((np.ones(terms), (np.arange(terms), self.rest)))
        rows, columns = (membership @ membership.T).nonzero()
        entries = inner[:, self.position[rows], self.position[columns]]
        all_rows = rows + terms * np.arange(len(inner))[:, None]
        places = (all_rows.ravel(), np.tile(columns, len(inner)))
        stack = sparse.csr_array((entries.ravel(), places), shape=(len(inner) * terms, terms))
        stack.eliminate_zeros()
        return Stacked(stack if self.is_sparse and terms > 40 else stack.toarray())


def centre(basis: ChaosBasis) -> Array:
    return np.array([recurrence(germ, 1)[0][0] for germ in basis.germs])


class AffineRule:
    """Exact for affine functions. Its `nodes` are the mean of xi, then one std along each variable."""

    def __init__(self, basis: ChaosBasis, variables: Sequence[int]) -> None:
        self.basis, self.variables = basis, list(variables)
        self.stds = np.array([recurrence(basis.germs[j], 1)[1][1] for j in variables])
        self.nodes = np.tile(centre(basis), (1 + len(variables), 1))
        self.nodes[1 + np.arange(len(variables)), self.variables] += self.stds

    def standardised(self, xi: Array) -> Array:
        """The functions theta_k of this rule: each variable, with mean 0 and std 1."""
        return (xi - self.nodes[0])[:, self.variables] / self.stds

    def coefficients(self) -> Array:
        indices = self.basis.indices
        return (indices[:, self.variables] * (indices.sum(axis=1) == 1)[:, None]).astype(float)

    def multiplier(self) -> Multiplier:
        stacks = []
        for j, std in zip(self.variables, self.stds, strict=True):
            a, b = recurrence(self.basis.germs[j], int(self.basis.orders[j]))
            jacobi = np.diag(a - a[0]) + np.diag(b[1:], 1) + np.diag(b[1:], -1)
            stacks.append(sparse.csr_array(Factored(self.basis, [j]).stack(jacobi[None] / std).stack))
        return Stacked(sparse.vstack(stacks, format="csr"))


class NodeRule:
    """`nodes` (count, d) with positive `weights`, so that a positive coefficient stays definite.

    Without Gauss `weights`, projection is by weighted least squares, which is exact on the basis too.
    """

    def __init__(self, factored: Factored, inner_nodes: Array, weights: Array | None = None) -> None:
        table = factored.inner(inner_nodes)
        christoffel = np.mean(table**2, axis=1)
        self._is_gauss = weights is not None
        weights = 1 / christoffel if weights is None else weights
        kept = weights * christoffel > 1e-13 * np.max(weights * christoffel)
        self.factored, self.table = factored, table[kept]
        self.nodes, self.weights = factored.widen(inner_nodes[kept]), weights[kept] / weights[kept].sum()
        self.emphasis = self.weights * christoffel[kept]
        """How much a node counts in a Galerkin matrix, where high orders stress the tails."""

    @cached_property
    def _inner_projector(self) -> Array:
        weighted = self.table.T * self.weights
        return (
            weighted
            if self._is_gauss
            else linalg.cho_solve(linalg.cho_factor(weighted @ self.table), weighted)
        )

    @cached_property
    def evaluator(self) -> Array:
        """(nodes, terms), for a rule in all the variables."""
        return self.table[:, self.factored.position]

    @cached_property
    def projector(self) -> Array:
        """(terms, nodes), for a rule in all the variables."""
        return self._inner_projector[self.factored.position]

    def project(self, values: Array) -> Array:
        """Chaos coefficients (terms, K) of functions with `values` (nodes, K)."""
        return self.factored.coefficients(self._inner_projector @ values)

    def multiplier(self, values: Array) -> Multiplier:
        is_many = (
            values.shape[1] * len(self.factored.basis) > 4 * len(self.nodes) and not self.factored.rest.any()
        )
        if is_many or not self.factored.can_stack:
            return AtNodes(self.evaluator, self.projector, values)
        return self.factored.stack(np.array([(self._inner_projector * v) @ self.table for v in values.T]))


def tensor_size(factored: Factored, extra: int) -> int:
    return prod(int(order) + extra for order in factored.inner.orders)


def tensor_rule(factored: Factored, extra: int) -> NodeRule:
    """Gauss nodes: in each variable, `extra` more than its order."""
    inner = factored.inner
    rules = [
        gauss_rule(germ, int(order) + extra) for germ, order in zip(inner.germs, inner.orders, strict=True)
    ]
    weights = reduce(np.multiply.outer, (weights for _, weights in rules), np.ones(())).ravel()
    grids = np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij")
    return NodeRule(factored, np.reshape(grids, (len(rules), len(weights))).T, weights)


def sampled_size(factored: Factored, least: int) -> int:
    plain = max(0, int(np.sum(factored.inner.orders == 1)) - _FEW_LINEAR_TERMS)
    return max(least, _NODES_PER_TERM * (len(factored.inner) - plain) + int(_NODES_PER_LINEAR_TERM * plain))


@on_disk
def _sobol_points(dimension: int, log2_count: int) -> Array:
    from scipy.stats import qmc

    return qmc.Sobol(dimension, rng=0).random_base2(log2_count)


def sampled_rule(factored: Factored, least: int) -> NodeRule:
    """A few nodes a term, in any dimension: quasi-random picks from a Gauss grid too large to list.

    Each node is drawn from the density psi^2 of one term, which keeps least squares stable at high order.
    """
    inner, count = factored.inner, sampled_size(factored, least)
    sobol = _sobol_points(len(inner.germs) + 1, int(np.ceil(np.log2(count))))[:count]
    degrees = inner.indices[(sobol[:, 0] * len(inner)).astype(int)]
    nodes = np.empty(degrees.shape)
    for j, (germ, order) in enumerate(zip(inner.germs, inner.orders.tolist(), strict=True)):
        grid, weights = gauss_rule(germ, 2 * order + 12)
        cumulative = np.cumsum(polynomials(germ, order, grid) ** 2 * weights, axis=1)[:, :-1]
        nodes[:, j] = grid[(cumulative[degrees[:, j]] < sobol[:, j + 1, None]).sum(axis=1)]
    return NodeRule(factored, nodes)


def joint_rule(basis: ChaosBasis) -> NodeRule:
    """A rule in all the variables, for what depends on u."""
    factored, extra, size = _joint(basis)
    return (
        tensor_rule(factored, extra) if size == tensor_size(factored, extra) else sampled_rule(factored, 128)
    )


def joint_size(basis: ChaosBasis) -> int:
    return _joint(basis)[2]


def _joint(basis: ChaosBasis) -> tuple[Factored, int, int]:
    factored, extra = Factored(basis, range(len(basis.germs))), 2 + int(basis.orders.max(initial=0)) // 2
    tensor, sampled = tensor_size(factored, extra), sampled_size(factored, 128)
    return factored, extra, tensor if tensor <= 2 * sampled else sampled
