"""What each probe reports."""

from typing import Any

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError
from dbfe_fem.fem.field_maps import FieldMap, mixed, tabulated
from dbfe_fem.fem.meters import probe_name
from dbfe_fem.fem.probes import PointSites
from dbfe_fem.fem.sensors import Taps
from dbfe_fem.fem.space import Space
from dbfe_fem.parallel import total
from dbfe_fem.problem import Probe, Problem
from dbfe_fem.symbolic.state import Slot, slot_of


class ProbeTaps:
    """`taps` has one row for each of the `labels`, which name them in a summary. Collective."""

    def __init__(self, problem: Problem, space: Space) -> None:
        points = problem.probe_points
        rows = np.flatnonzero(np.isfinite(points).all(axis=1))
        self._sites = PointSites(space, points[rows], lambda index: f"probes.points[{rows[index]}]")
        self.labels: list[dict[str, Any]] = []
        self._points: list[int] = []
        at_points: dict[Slot, int] = {}
        taps, order = list[Taps](), []
        for row, point in enumerate(points.tolist()):
            probe = problem.probe_kinds.get(row, Probe())
            place = int(np.searchsorted(rows, row))
            for slot, label in _slots(probe, row, space):
                start = sum(some.count for some in taps)
                if probe.part:
                    taps.append(Taps.on(space, probe.part, slot))
                elif slot not in at_points:
                    at_points[slot] = start
                    taps.append(Taps.at(self._sites, slot))
                order.append(start if probe.part else at_points[slot] + place)
                where = {"point": None, probe.part.kind: probe.part.name} if probe.part else {"point": point}
                self.labels.append(where | label)
                self._points.append(-1 if probe.part else place)
        self.taps = Taps.joined(space, taps)[np.array(order, dtype=int)]
        if (
            0 in problem.probe_times
            and not problem.starts_steady
            and space.instant.intersection(space.lumps, self.taps.quantities)
        ):
            raise InputError(
                "probes.times holds 0, but a flow, or measures that are a formula, have no value until the "
                "equation has acted. Give a later time."
            )

    def nodal(self, modes: FieldMap) -> Array:
        """A field's modes at each probe; NaN where that is not a point."""
        sites = self._sites
        table = total(sites.space.comm, tabulated(mixed(sites.means @ sites.nodal_basis(), modes)))
        return np.vstack([table, np.full(modes.shape[1], np.nan)])[self._points]


def _slots(probe: Probe, row: int, space: Space) -> list[tuple[Slot, dict[str, str]]]:
    if probe.measures is not None:
        slot = Slot(probe_name(row)) if probe_name(row) in space.lumps else slot_of(probe.measures.value)
        return [(slot, {"measures": probe.text})]
    if probe.part and probe.part.kind == "store":
        return [(Slot(probe.part.name), {})]
    return [(Slot(field), {"of": field} if list(space.parts) != ["u"] else {}) for field in space.parts]
