"""Multiplication by functions theta_k(xi), as matrices G_k = E[theta_k psi psi^T] on chaos coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array, chunks


@dataclass(frozen=True)
class Identity:
    """The single function theta = 1. Below, Y is (terms, w) and the A_k are (K, w, w).

    `numbers` is how many it reads to multiply one column.
    """

    numbers = 0

    def bind(self, matrices: Array) -> Callable[[Array], Array]:
        """The map from Y to sum_k G_k Y A_k^T."""
        return lambda y: y @ matrices[0].T

    def moments(self, y: Array, directions: Array) -> Array:
        """(G_k Y)^T V for V (terms, s): (K, w, s)."""
        return (y.T @ directions)[None]

    def apply_to_fields(self, fields: Array, matrices: Sequence[sparse.csr_array]) -> Array:
        """sum_k A_k X G_k^T for X (size, terms), as full Galerkin needs it."""
        return matrices[0] @ fields

    def written_out(self, terms: int) -> Array:
        """The G_k, (K, terms, terms)."""
        return np.eye(terms)[None]


@dataclass(frozen=True)
class Stacked:
    """The G_k written out, one below the other: (K * terms, terms), sparse or dense."""

    stack: Any

    @property
    def numbers(self) -> int:
        return int(self.stack.size)

    def _each(self, y: Array) -> Array:
        return (self.stack @ y).reshape(self.stack.shape[0] // len(y), *y.shape)

    def bind(self, matrices: Array) -> Callable[[Array], Array]:
        return lambda y: (self._each(y) @ matrices.swapaxes(1, 2)).sum(axis=0)

    def moments(self, y: Array, directions: Array) -> Array:
        return self._each(y).swapaxes(1, 2) @ directions

    def written_out(self, terms: int) -> Array:
        return (self.stack.toarray() if sparse.issparse(self.stack) else self.stack).reshape(-1, terms, terms)

    @cached_property
    def _trimmed(self) -> list[tuple[Array, Any]]:
        """Each G_k on just the terms that it couples."""
        terms = self.stack.shape[1]
        blocks = [self.stack[start : start + terms] for start in range(0, self.stack.shape[0], terms)]
        used = [np.flatnonzero(abs(block).sum(axis=0) + abs(block).sum(axis=1)) for block in blocks]
        return [(index, block[index][:, index]) for index, block in zip(used, blocks, strict=True)]

    def apply_to_fields(self, fields: Array, matrices: Sequence[sparse.csr_array]) -> Array:
        result = np.zeros_like(fields)
        for matrix, (index, block) in zip(matrices, self._trimmed, strict=True):
            product = matrix @ fields.take(index, axis=1)
            for rows in chunks(len(fields), len(index), 1 << 15):
                result[rows, index] += product[rows] @ block.T
        return result


@dataclass(frozen=True)
class AtNodes:
    """Evaluate at nodes by `table` (nodes, terms), multiply by `theta` (nodes, K), and project back."""

    table: Array
    projector: Array
    theta: Array

    @property
    def numbers(self) -> int:
        return self.table.size + self.projector.size + self.theta.size

    def bind(self, matrices: Array) -> Callable[[Array], Array]:
        """Where they fit in memory, each node's own matrix is summed once, for all iterations."""
        count, width = matrices.shape[:2]
        if count < 8 or len(self.table) * width**2 > 1 << 28:
            return partial(self._apply, matrices)
        summed = (self.theta @ matrices.reshape(count, -1)).reshape(len(self.table), width, width)
        return lambda y: self.projector @ (summed @ (self.table @ y)[:, :, None])[:, :, 0]

    def _apply(self, matrices: Array, y: Array) -> Array:
        values = self.table @ y
        flat = matrices.reshape(len(matrices) * y.shape[1], y.shape[1])
        for rows in chunks(len(values), len(flat), 1 << 20):
            each = (values[rows] @ flat.T).reshape(rows.stop - rows.start, *matrices.shape[:2])
            values[rows] = (self.theta[rows, None] @ each)[:, 0]
        return self.projector @ values

    def moments(self, y: Array, directions: Array) -> Array:
        values, tests = self.table @ y, self.projector.T @ directions
        return np.stack([(self.theta * test[:, None]).T @ values for test in tests.T], axis=2)

    def written_out(self, terms: int) -> Array:
        return np.array([(self.projector * theta) @ self.table for theta in self.theta.T])

    def apply_to_fields(self, fields: Array, matrices: Sequence[sparse.csr_array]) -> Array:
        result = np.zeros_like(fields)
        for nodes in chunks(len(self.table), len(fields), 1 << 23):
            values = fields @ self.table[nodes].T
            total = sum((a @ values) * theta for a, theta in zip(matrices, self.theta[nodes].T, strict=True))
            result += total @ self.projector[:, nodes].T
        return result


type Multiplier = Identity | Stacked | AtNodes
