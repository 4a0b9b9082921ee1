"""Sensors and probes as a case file gives them, and their places on the mesh."""

from dataclasses import dataclass, replace

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.case import schema
from dbfe_fem.case.selection import Maps, Selection
from dbfe_fem.errors import InputError, suggestion
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.geometry.points import fit_points
from dbfe_fem.problem import Part, Probe, Readings, Support
from dbfe_fem.problem.faults import entry_key
from dbfe_fem.problem.scope import Scope
from dbfe_fem.symbolic.expression import Expression


@dataclass(frozen=True)
class Unplaced:
    """A `Part` before there is a mesh."""

    kind: str
    selection: Selection

    def on(self, domain: Domain, maps: Maps) -> Part:
        name = str(self.selection)
        if self.kind == "store":
            return Part("store", name)
        if self.kind == "through":
            part = Part("through", name, Support("facets", self.selection.facets(domain, maps)))
        else:
            part = Part("over", name, self.selection.support(domain, maps))
        if part.support.kind == "facets" and domain.is_on_axis(part.support.entities):
            raise InputError(
                f"{self.selection.key} = {name!r} lies on the axis, x = 0, and so has no area. Give a "
                "position."
            )
        return part


def parse_part(sensor: schema.Sensor, key: str, case: schema.Case, scope: Scope) -> Unplaced | None:
    """None for a position."""
    if sensor.store is not None:
        if sensor.store not in case.stores:
            raise InputError(
                f"{key}.store = {sensor.store!r} is not in [stores]. {suggestion(sensor.store, case.stores)}"
            )
        return Unplaced("store", Selection(f"{key}.store", {sensor.store: None}))
    kind, entries = ("through", sensor.through) if sensor.through else ("over", sensor.over)
    return Unplaced(kind, Selection.parse(entries, f"{key}.{kind}", scope)) if entries else None


def placed_readings(readings: Readings, parts: list[Unplaced], domain: Domain, maps: Maps) -> Readings:
    is_point, points = readings.part_numbers < 0, np.full((len(readings.times), domain.gdim), np.nan)
    if is_point.any():
        points[is_point] = fit_points(readings.points[is_point], domain.gdim, readings.source)
    return replace(readings, points=points, parts=tuple(part.on(domain, maps) for part in parts))


@dataclass(frozen=True)
class Probes:
    """Each probe's position or part, and what it measures, parsed and as written."""

    entries: list[tuple[list[float] | None, Unplaced | None, Expression | None, str]]

    @classmethod
    def parse(cls, case: schema.Case, scope: Scope) -> "Probes":
        entries = []
        for index, probe in enumerate(case.probes.points):
            key = entry_key("probes.points", index, len(case.probes.points))
            text, its_key = (
                (case.probes.measures, "probes") if probe.measures is None else (probe.measures, key)
            )
            measures = None if text is None else scope.expression(text, f"{its_key}.measures", is_read=True)
            entries.append((probe.at, parse_part(probe, key, case, scope), measures, str(text)))
        return cls(entries)

    def on(self, domain: Domain, maps: Maps) -> tuple[Array, dict[int, Probe]]:
        points, kinds = np.full((len(self.entries), domain.gdim), np.nan), {}
        for row, (at, part, measures, text) in enumerate(self.entries):
            if at is not None:
                points[row] = fit_points([at], domain.gdim, "probes.points")
            if part or measures:
                kinds[row] = Probe(part.on(domain, maps) if part else None, measures, text)
        return points, kinds
