"""Products and LU factors of many sparse matrices on one pattern, which no library takes as a batch.

Vectors are (draws, size), and matrices are their entries, (1 or draws, entries). Arrays in Fortran's order
are passed without a copy.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dbfe_fem.arrays import Array
from dbfe_fem.kernels.library import LANES, aligned, filled, function, lanes_for, width_for, written


def multiplier(starts: Array, columns: Array, entries: Array) -> Callable[..., Array]:
    """The products with compressed rows, as a function of the vectors and of an optional offset to add."""
    is_varied = len(entries) > 1
    by_entry = filled(entries.T, width_for(len(entries)))

    def multiply(vectors: Array, offset: Array | None = None) -> Array:
        count = len(vectors)
        width = width_for(count)
        result = np.empty((len(starts) - 1, width))
        function(written("sparse.c"), "multiply", lanes_for(count))(
            *(len(result), width, int(is_varied), starts, columns, by_entry),
            filled(vectors.T, width),
            None if offset is None else filled(offset.T, width),
            result,
        )
        return result.T[:count]

    return multiply


def largest(vectors: Array) -> Array:
    """The maximum norms (draws,), which are NaN where an entry is not finite."""
    count, size = vectors.shape
    norms = np.empty(width_for(count))
    function(written("sparse.c"), "largest", lanes_for(count))(
        size, len(norms), filled(vectors.T, len(norms)), norms
    )
    return norms[:count]


def _symbolic(graph: sparse.csr_array, ordering: str) -> sparse.linalg.SuperLU:
    """SuperLU's factors of the graph's Laplacian, in which nothing cancels: so they have all of the fill."""
    laplacian = sparse.diags_array(graph.sum(axis=1) + 1e-9) - graph
    return splu(laplacian.tocsc(), ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})


class BatchedLU:
    """The LU factorisation of the `free` part of matrices with entries at `rows` and `columns`.

    The order is by minimum degree, but a `constraint`,
    which has no pivot of its own, waits for all of its neighbours. `numbers` counts those of one draw's
    factors, and `operations` the products that make them.
    """

    def __init__(self, rows: Array, columns: Array, free: Array, constraint: Array) -> None:
        used = np.flatnonzero(free[rows] & free[columns])
        sources = sparse.csr_array((1.0 + used, (rows[used], columns[used])), shape=(len(free),) * 2)
        graph = sparse.csr_array((sources + sources.T) > 0).astype(float)
        order = np.flatnonzero(free)
        if len(order):
            turns = np.zeros(len(free))
            turns[order] = _symbolic(graph[order][:, order], "MMD_AT_PLUS_A").perm_c
            latest = (graph * turns).max(axis=1).toarray()
            order = order[np.argsort(np.where(constraint, np.maximum(turns, latest + 0.5), turns)[order])]
        self._order = order.astype(np.int32)
        self._lay_out(graph[order][:, order], sources[order][:, order])

    def _lay_out(self, graph: sparse.csr_array, sources: sparse.csr_array) -> None:
        size, filled_in = graph.shape[0], graph
        if size:
            factors = _symbolic(graph, "NATURAL")
            # SuperLU renumbers along its elimination tree, which changes no fill.
            lower = sparse.csr_array(factors.L)[factors.perm_c][:, factors.perm_c]
            filled_in = sparse.csr_array(abs(lower) + abs(lower.T))
        filled_in.sort_indices()
        self._starts = filled_in.indptr.astype(np.int32)
        self._columns = filled_in.indices.astype(np.int32)
        rows = np.repeat(np.arange(size), np.diff(self._starts))
        self._pivots = np.flatnonzero(rows == self._columns).astype(np.int32)
        self._sources = (sources[rows, self._columns] - 1).astype(np.int32) if size else self._columns
        self.numbers = len(rows)
        self.operations = int(np.sum((self._starts[1:] - self._pivots).astype(np.int64) ** 2))

    @property
    def pattern(self) -> tuple[Array, ...]:
        """The order of elimination; the factors' row starts, pivots and columns; and their sources."""
        return self._order, self._starts, self._pivots, self._columns, self._sources

    def factorised(self, entries: Array, count: int) -> Callable[[Array], Array]:
        """The solves for `count` draws. They are zero where not free, and not finite if a pivot is zero."""
        size, lanes, width = len(self._order), lanes_for(count), width_for(count)
        is_varied = len(entries) > 1
        by_entry = filled(entries.T, width if is_varied else lanes)
        factors = aligned(self.numbers * by_entry.shape[1])
        work = aligned(size * LANES)
        pattern = self._starts, self._pivots, self._columns
        function(written("sparse.c"), "factorise", lanes)(
            size, by_entry.shape[1], *pattern, self._sources, by_entry, factors, work
        )
        substitute = function(written("sparse.c"), "substitute", lanes)

        def solve(sides: Array) -> Array:
            solutions = np.zeros((sides.shape[1], width))
            substitute(
                size,
                width,
                int(is_varied),
                self._order,
                *pattern,
                factors,
                filled(sides.T, width),
                solutions,
                work,
            )
            return solutions.T[:count]

        return solve
