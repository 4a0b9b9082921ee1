"""Evaluates expressions at sites in the mesh, for many draws of the unknowns at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Set
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.fem.field_maps import FEW_MODES, FieldMap, mixed, on_every_rank
from dbfe_fem.fem.quadrature import Sites
from dbfe_fem.parallel import gathered, total
from dbfe_fem.stochastic.unknowns import Values, select
from dbfe_fem.symbolic.expression import COORDINATES, Expression

_EVEN_SHARE = 0.3
"""Of a weighted sample of sites: so many are spread evenly, in case the weights mislead."""
_CACHED = 1 << 15
"""So many values at a time keep an expression's temporary arrays in cache."""


def _length(rows: Array | slice, count: int) -> int:
    return len(range(count)[rows]) if isinstance(rows, slice) else len(rows)


@dataclass(frozen=True)
class Places:
    """All that an expression needs to know of `count` sites.

    `known` holds coordinates and data, (count, 1); `modes` holds each field's modes, (count, modes).
    """

    count: int
    known: dict[str, Array]
    modes: dict[str, FieldMap]

    @property
    def global_count(self) -> int:
        """Over all ranks, once they are gathered."""
        return self.count

    def symbols(self, values: Values) -> dict[str, Array]:
        """Every symbol, broadcastable to (count, draws). `values` may hold the time, "t"."""
        return {**values, **self.known} | {name: modes @ values[name].T for name, modes in self.modes.items()}

    def evaluate(self, expression: Expression, values: Values, draws: int) -> Array:
        is_alike = expression.names.isdisjoint([*self.known, *self.modes])
        if is_alike or self.count * draws <= 2 * _CACHED:
            return np.broadcast_to(expression(self.symbols(values)), (self.count, draws))
        result, places = np.empty((self.count, draws)), self
        if any(modes.shape[1] > FEW_MODES for modes in self.modes.values()):
            fields = {name: modes @ values[name].T for name, modes in self.modes.items()}
            places = Places(self.count, self.known | fields, {})
        for rows in chunks(self.count, draws, _CACHED):
            result[rows] = expression(places.take(rows).symbols(values))
        return result

    def take(self, rows: Array | slice) -> Places:
        known = {name: values[rows] for name, values in self.known.items()}
        return Places(_length(rows, self.count), known, {name: m[rows] for name, m in self.modes.items()})

    def gathered(self, comm: MPI.Comm) -> Places:
        """Every rank's places, on every rank."""
        known = {name: gathered(comm, self.known[name]) for name in sorted(self.known)}
        modes = {name: on_every_rank(comm, self.modes[name]) for name in sorted(self.modes)}
        return Places(comm.allreduce(self.count), known, modes)


class Coefficients:
    """Gives symbols their values. `modes` holds each field's modes as nodal fields, (size, modes)."""

    def __init__(self, modes: Mapping[str, FieldMap], data: Mapping[str, Callable[[Sites], Array]]) -> None:
        self.modes, self._data = modes, data
        self._data_at: dict[tuple[Sites, str], Array] = {}

    def known(self, sites: Sites, names: Set[str]) -> dict[str, Array]:
        """Coordinates and data at the sites, (sites,)."""
        known = {name: sites.x[:, axis] for axis, name in enumerate(COORDINATES) if name in names}
        for name in sorted(names & self._data.keys()):
            if (sites, name) not in self._data_at:
                self._data_at[sites, name] = np.asarray(self._data[name](sites), dtype=float)
            known[name] = self._data_at[sites, name]
        return known

    def symbols(self, sites: Sites, names: Set[str], draw: Values) -> dict[str, Array]:
        """Every symbol for one draw, broadcastable to (sites,)."""
        fields = {
            name: sites.nodal_basis() @ (self.modes[name] @ draw[name][0])
            for name in names & self.modes.keys()
        }
        return {**draw, **self.known(sites, names), **fields}

    def evaluate(self, expression: Expression, sites: Sites, draw: Values) -> Array:
        """One draw at every site, (sites,)."""
        return np.broadcast_to(expression(self.symbols(sites, expression.names, draw)), sites.size)

    def places(self, sites: Sites, names: Set[str], rows: slice | Array) -> Places:
        known = {name: array[rows, None] for name, array in self.known(sites, names).items()}
        modes = {
            name: mixed(sites.nodal_basis()[rows], self.modes[name])
            for name in sorted(names & self.modes.keys())
        }
        return Places(_length(rows, sites.size), known, modes)

    def blocks(
        self, expression: Expression, sites: Sites, values: Values, draws: int
    ) -> Iterator[tuple[slice, Array]]:
        """Many draws at every site, a few sites at a time: (rows, (rows, draws))."""
        nodal = {
            name: modes @ values[name].T
            for name, modes in self.modes.items()
            if name in expression.names and modes.shape[1] > FEW_MODES
        }
        for rows in chunks(sites.size, draws, 1 << 19):
            places = self.places(sites, expression.names - nodal.keys(), rows)
            places.known.update({name: sites.nodal_basis()[rows] @ at for name, at in nodal.items()})
            yield rows, places.evaluate(expression, values, draws)


@dataclass(frozen=True, eq=False)
class AllSites:
    """All of this rank's `sites`, as `Places` are some: without a table of the modes, and so draw by draw."""

    coefficients: Coefficients
    sites: Sites
    global_count: int

    @property
    def count(self) -> int:
        return self.sites.size

    def evaluate(self, expression: Expression, values: Values, draws: int) -> Array:
        """The time may be one for all draws, or one for each."""
        named = {name: values[name] for name in expression.names & values.keys()}
        if "t" in named:
            named["t"] = np.broadcast_to(named["t"], draws)
        each = (select(named, row) for row in range(draws))
        return np.column_stack([self.coefficients.evaluate(expression, self.sites, draw) for draw in each])


def scattered_rows(sites: Sites, count: float | Array) -> Array:
    """This rank's share of about `count` sites, chosen by position so that the partition does not matter.

    An array gives each site's own chance instead.
    """
    comm = sites.space.comm
    chance = count if isinstance(count, np.ndarray) else count / max(1.0, float(total(comm, sites.size)))
    low, high = sites.space.domain.bounds()
    extent = high - low
    place = (sites.x - low) / np.maximum(extent, 1e-9 * extent.max()) @ np.sqrt([2.0, 3.0, 5.0])[: len(low)]
    return np.flatnonzero(1e4 * (place + 1.3) ** 2 % 1 < chance)


def weighted_rows(sites: Sites, importance: Array, count: int) -> tuple[Array, Array]:
    """This rank's share of about `count` sites, most of them where `importance` is; and for every rank's
    share in turn, the chance that each site had.
    """
    size, whole = total(sites.space.comm, [sites.size, importance.sum()])
    even = 1.0 if size <= count else _EVEN_SHARE * count / size
    chances = np.minimum(1.0, even + (1 - _EVEN_SHARE) * count * importance / (whole + 1e-300))
    rows = scattered_rows(sites, chances)
    return rows, gathered(sites.space.comm, chances[rows])
