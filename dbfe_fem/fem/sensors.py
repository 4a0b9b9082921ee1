"""Sensors and probes as linear functionals of the state."""

from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array, distinct_rows
from dbfe_fem.fem.probes import PointSites
from dbfe_fem.fem.quadrature import CellSites, LumpSite, Sites, rule_on
from dbfe_fem.fem.space import Space
from dbfe_fem.parallel import on_each, total
from dbfe_fem.problem import Part, Readings
from dbfe_fem.symbolic.state import Slot, slot_of


@dataclass(frozen=True, eq=False)
class Taps:
    """Functionals of the state: the sum over the ranks of their `rows` (count, size).

    Each reads a multiple of the unit of its entry in `quantities`: a field, a slope or a lump.
    """

    space: Space
    rows: sparse.csr_array
    quantities: Array

    @classmethod
    def of(cls, space: Space, rows: sparse.csr_array, slot: Slot) -> "Taps":
        quantity = slot.field if slot.axis is None else slot.name
        scale = space.unit(slot.field) / space.unit(quantity)
        return cls(space, sparse.csr_array(scale * rows), np.full(rows.shape[0], quantity, dtype=object))

    @classmethod
    def at(cls, sites: PointSites, slot: Slot) -> "Taps":
        return cls.of(sites.space, sites.means @ sites.basis(slot), slot)

    @classmethod
    def on(cls, space: Space, part: Part, slot: Slot) -> "Taps":
        """Collective."""
        if part.kind == "store" and slot.field not in space.lumps:
            slot = Slot(part.name)
        elif part.kind == "through" and slot.field not in space.lumps:
            slot = Slot(flow_name(part, slot.field))
        sites: Sites = LumpSite(space)
        if part.kind == "over" and part.support.kind == "cells":
            sites = CellSites(space, np.unique(part.support.entities).astype(np.int32), is_sided=True)
        elif part.kind == "over":
            sites = rule_on(space, part.support)
        weights = sites.weights / total(space.comm, sites.weights.sum())
        return cls.of(space, sparse.csr_array(weights[None]) @ sites.basis(slot), slot)

    @classmethod
    def joined(cls, space: Space, parts: Sequence["Taps"]) -> "Taps":
        rows = sparse.vstack(
            [sparse.csr_array((0, space.size)), *(part.rows for part in parts)], format="csr"
        )
        return cls(space, rows, np.concatenate([np.empty(0, object), *(part.quantities for part in parts)]))

    def __getitem__(self, chosen: Array) -> "Taps":
        return Taps(self.space, self.rows[chosen], self.quantities[chosen])

    @property
    def count(self) -> int:
        return len(self.quantities)

    @cached_property
    def units(self) -> Array:
        return np.array([self.space.unit(quantity) for quantity in self.quantities], dtype=float)

    @cached_property
    def may_jump(self) -> Array:
        """Whether each follows the equation at once, as a flow does."""
        return np.array([quantity in self.space.instant for quantity in self.quantities], dtype=bool)

    def read(self, state: Array) -> Array:
        """On every rank."""
        return total(self.space.comm, self.read_own(state))

    def read_own(self, state: Array) -> Array:
        """This rank's part of that."""
        values = self.rows @ state
        return values.toarray() if sparse.issparse(values) else values


def known_at(
    sites: PointSites, data: Mapping[str, Callable[[Sites], Array]], names: Set[str]
) -> dict[str, Array]:
    """Those of the names that are data, at the points. Collective."""
    comm = sites.space.comm
    return {
        name: total(comm, sites.means @ on_each(comm, partial(data[name], sites)))
        for name in sorted(names & data.keys())
    }


def flow_name(part: Part, field: str) -> str:
    """Of the lump that holds a field's inflow through a boundary."""
    return f"{field} {part}"


class Sensors:
    """What the readings need of the state: tap `which[i]` of the `sites`, at `times[i]`.

    These run by set of readings, then by that set's `taps`, and then by reading. `readings` are the sets,
    told of their units and their data. `points` are the distinct positions.
    """

    def __init__(
        self, space: Space, readings: Sequence[Readings], data: Mapping[str, Callable[[Sites], Array]]
    ) -> None:
        taps, which, times, self.readings = list[Taps](), [np.empty(0, int)], [np.empty(0)], list[Readings]()
        self.points = np.empty((0, space.domain.gdim))
        for table in readings:
            first, sensor = distinct_rows(table.places)
            places = table.places[first]
            is_point = places[:, 0] < 0
            sites = PointSites(space, places[is_point, 1:], _describer(table, first))
            parts, units = [table.parts[int(number)] for number in places[~is_point, 0]], {}
            for name in table.taps:
                slot = slot_of(name) if table.measures.state else Slot(space.components[0].name)
                own = Taps.joined(space, [Taps.at(sites, slot), *(Taps.on(space, p, slot) for p in parts)])
                which.append(sum(some.count for some in taps) + sensor)
                taps.append(own)
                times.append(table.times)
                units[name] = own.units[sensor]
            known = {name: at[sensor] for name, at in known_at(sites, data, table.measures.names).items()}
            self.readings.append(replace(table, known=known, units=units))
            self.points = np.unique(np.vstack([self.points, places[is_point, 1:]]), axis=0)
        self._read(Taps.joined(space, taps), np.concatenate(which), np.concatenate(times))

    def _read(self, sites: Taps, which: Array, times: Array) -> None:
        self.sites = sites
        self.which = which
        self.times = times
        self.moments = distinct_rows(np.column_stack([times, sites.may_jump[which]]))
        """The first reading of each kind that is interpolated alike in time, and the kind of each reading."""

    def watch(self, probes: Taps, times: Sequence[float]) -> None:
        """Read the probes in the readings' place, by time and then by probe."""
        self._read(probes, np.tile(np.arange(probes.count), len(times)), np.repeat(times, probes.count))

    @property
    def units(self) -> Array:
        return self.sites.units[self.which]


def _describer(table: Readings, first: Array) -> Callable[[int], str]:
    rows = first + 1 if table.rows is None else table.rows[first]
    return lambda sensor: f"{table.source}, row {rows[sensor]}: the sensor"
