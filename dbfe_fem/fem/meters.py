"""Meters: quantities that are no fixed functional of the state, kept as lumps with equations of their own.

The flow through a boundary of fixed value is the residual at its nodes, so it holds the unknowns, the rate
and the sources. As part of the state it is solved by whatever solves the rest, and is read like any value.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from dolfinx.mesh import exterior_facet_indices
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError
from dbfe_fem.fem.quadrature import FacetSites, Sites, normal_of
from dbfe_fem.fem.sensors import flow_name
from dbfe_fem.fem.space import Nodes, Space
from dbfe_fem.parallel import total
from dbfe_fem.problem import LUMP, Integral, Part, Problem, Support
from dbfe_fem.symbolic.expression import COORDINATES, Expression, state, symbol
from dbfe_fem.symbolic.state import SPREAD, slot_of


@dataclass(frozen=True, eq=False)
class Meter:
    """The inflow of a `field` through a `part`; or else `measures` at a point."""

    field: str
    part: Part | None = None
    point: Array | None = None
    measures: Expression | None = None


def meters_of(problem: Problem) -> dict[str, Meter]:
    """By the name of each one's lump."""
    fields, meters = [component.name for component in problem.components], {}
    wanted = [
        (table.parts[number], slot_of(name).field)
        for table in problem.readings
        for number in np.unique(table.part_numbers[table.part_numbers >= 0])
        for name in table.measures.state or [state(fields[0]).value]
    ]
    for row, probe in problem.probe_kinds.items():
        if probe.measures is not None and probe.measures.state != [probe.measures.value]:
            meters[probe_name(row)] = Meter(fields[0], None, problem.probe_points[[row]], probe.measures)
        elif probe.part:
            wanted += [
                (probe.part, f) for f in ([slot_of(probe.measures.value).field] if probe.measures else fields)
            ]
    flows = ((part, field) for part, field in wanted if part.kind == "through" and field in fields)
    return meters | {flow_name(part, field): Meter(field, part) for part, field in flows}


def probe_name(row: int) -> str:
    return f"probe {row + 1}"


class MeterEquations:
    """`data` gains the symbols that the equations need. Collective."""

    def __init__(self, problem: Problem, space: Space, data: dict[str, Callable[[Sites], Array]]) -> None:
        self._problem, self._space, self._domain, self._data = problem, space, space.domain, data

    def __call__(self, name: str, meter: Meter) -> Iterator[Integral]:
        """The meter's value, less what it reads."""
        yield Integral(name, LUMP, state(name), field=name)
        if meter.point is not None and meter.measures is not None:
            yield Integral(f"{name}'s measures", Support("points", meter.point), -meter.measures, field=name)
        if meter.part is not None:
            for key, support, inflow in self._inflows(name, meter.field, meter.part):
                if support.kind == "points" or total(self._domain.comm, len(support.entities)):
                    yield Integral(key, support, -inflow, field=name)

    def _inflows(self, name: str, field: str, part: Part) -> Iterator[tuple[str, Support, Expression]]:
        domain, nodes, facets = self._domain, self._space.parts[field], part.support.entities
        integrals = [integral for integral in self._problem.integrals if integral.field == field]
        held = [given.support for given in self._problem.dirichlet if given.field == field]
        held += [support for store in self._problem.stores if store.field == field for support in store.tied]
        fixed = domain.owned(
            domain.tdim - 1, np.unique(np.concatenate([facets[:0], *(s.entities for s in held)]))
        )
        shared = _Shared()
        natural = [(i, shared.of(i.support, facets)) for i in integrals if i.support.kind == "facets"]
        bounded = np.concatenate(
            [fixed, exterior_facet_indices(domain.mesh.topology), *(s.entities for _, s in natural)]
        )
        if total(domain.comm, len(np.setdiff1d(domain.owned(domain.tdim - 1, facets), bounded))):
            raise InputError(
                f"The sensor {part}: that lies inside the mesh, so nothing flows in. Name a boundary."
            )
        for integral, support in natural:
            yield integral.key, support, -integral.expression * (integral.test_axis is None)

        # The residual, tested with a function that is 1 on the boundary. A corner is shared by area.
        rule = FacetSites(self._space, fixed)
        is_own = np.isin(rule.facets, facets)
        share = _areas(nodes, rule, is_own) / (_areas(nodes, rule, np.ones_like(is_own)) + 1e-300)
        if not self._space.largest(share):
            return
        tests = {
            axis: self._datum(f"{name}, share {axis}", partial(_values, nodes, axis, share))
            for axis in (None, SPREAD, *range(domain.gdim))
        }
        near = np.flatnonzero(share[nodes.cell_dofs[domain.all_cells()]].any(axis=1)).astype(np.int32)
        to_cells = domain.mesh.topology.connectivity(domain.tdim - 1, domain.tdim)
        beside = np.flatnonzero(np.isin(to_cells.array[to_cells.offsets[:-1]], near)).astype(np.int32)
        for integral in integrals:
            within = {"cells": near, "nodes": near, "facets": beside}.get(integral.support.kind)
            support = integral.support if within is None else shared.of(integral.support, within)
            yield integral.key, support, integral.expression * tests[integral.test_axis]

        # There, the flux itself tells what belongs to which side. What one side gains, the other loses.
        lacking: Array = np.repeat(is_own, rule.reference.shape[1]) - _values(nodes, None, share, rule)
        is_corner = (np.abs(lacking) > 1e-9).reshape(-1, rule.reference.shape[1]).any(axis=1)
        for whole, side in ((1.0, is_corner & is_own), (0.0, is_corner & ~is_own)):
            corners = {
                cells: Support("facets", rule.facets[side & np.isin(rule.host_cells, cells.entities)])
                for cells in dict.fromkeys(i.support for i in integrals if i.support.kind == "cells")
            }
            for integral in integrals:
                if (axis := integral.test_axis) is not None and integral.support in corners:
                    normal = self._datum(f"normal {COORDINATES[axis]}", partial(normal_of, axis))
                    yield (
                        integral.key,
                        corners[integral.support],
                        integral.expression * normal * (whole - tests[None]),
                    )

    def _datum(self, label: str, values: Callable[[Sites], Array]) -> Expression:
        self._data[f"<{label}>"] = values
        return symbol(f"<{label}>")


class _Shared:
    """One support for each intersection, so that terms on it can be merged."""

    def __init__(self) -> None:
        self._supports: dict[tuple[Support, int], Support] = {}

    def of(self, support: Support, entities: Array) -> Support:
        common = Support(support.kind, np.intersect1d(support.entities, entities).astype(np.int32))
        return self._supports.setdefault((support, id(entities)), common)


def _values(nodes: Nodes, axis: int | None, nodal: Array, sites: Sites) -> Array:
    return sites.nodal_basis(nodes, axis) @ nodal


def _areas(nodes: Nodes, rule: FacetSites, chosen: Array) -> Array:
    """At each node, the area of the chosen facets that it lies on."""
    basis = rule.nodal_basis(nodes).copy()
    basis.data = (np.abs(basis.data) > 1e-9).astype(float)
    each = rule.reference.shape[1]
    touches = (sparse.kron(sparse.eye_array(len(chosen)), np.ones((1, each))) @ basis) > 0
    return nodes.summed(touches.T @ (chosen * rule.sizes.reshape(-1, each).sum(axis=1)))
