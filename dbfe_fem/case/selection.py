"""Parts of the mesh, named or given by a condition. Finding them is collective."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.geometry.maps import Map
from dbfe_fem.parallel import on_each, total
from dbfe_fem.problem import Support
from dbfe_fem.problem.faults import entry_key
from dbfe_fem.problem.scope import Scope, spoken
from dbfe_fem.symbolic.calculus import derivative
from dbfe_fem.symbolic.expression import COMPARISONS, COORDINATES, Expression, call, symbol
from dbfe_fem.symbolic.parser import shown

type Maps = Mapping[str, Map]


@dataclass(frozen=True)
class Selection:
    """`places` maps each entry under `key` to its condition, or to None for a name."""

    key: str
    places: dict[str | int, Expression | None]

    @classmethod
    def parse(cls, entries: Sequence[str | int], key: str, scope: Scope) -> "Selection":
        places: dict[str | int, Expression | None] = dict.fromkeys(entries)
        for index, place in enumerate(entries):
            if isinstance(place, str) and any(sign in place for sign in COMPARISONS):
                places[place] = condition(place, entry_key(key, index, len(entries)), scope)
        return cls(key, places)

    def __str__(self) -> str:
        return ", ".join(map(str, self.places))

    def facets(self, domain: Domain, maps: Maps) -> Array:
        """Ghost copies included."""
        return np.unique(np.concatenate([self._facets(domain, maps, place) for place in self.places]))

    def support(self, domain: Domain, maps: Maps) -> Support:
        """Regions and conditions give cells, and boundaries facets."""
        regions, boundaries = (
            {*groups, *map(str, tags)}
            for groups, tags in (
                (domain.regions, domain.region_tags),
                (domain.boundaries, domain.boundary_tags),
            )
        )
        names = {str(place) for place in self.places}
        if not names & boundaries:
            return Support(
                "cells",
                np.unique(np.concatenate([self._cells(domain, maps, place) for place in self.places])),
            )
        if names & regions or names - boundaries:
            raise InputError(
                f"{self.key} = {shown(str(self))} may mean both cells and a boundary. Name just one kind."
            )
        return Support("facets", self.facets(domain, maps))

    def _cells(self, domain: Domain, maps: Maps, place: str | int) -> Array:
        if (test := self.places[place]) is not None and place not in domain.regions:
            return cells_where(domain, maps, test, f"{self.key} = {place!r}")
        try:
            return domain.region(place)
        except InputError as error:
            raise InputError(
                f"{self.key} = {place!r}: {error} Boundaries: {', '.join(domain.boundaries) or 'none'}."
            ) from None

    def _facets(self, domain: Domain, maps: Maps, place: str | int) -> Array:
        test, where, bounds = self.places[place], f"{self.key} = {place!r}", domain.bounds()
        if test is None or place in domain.boundaries:
            try:
                facets = domain.boundary(place)
            except InputError as error:
                raise InputError(f"{where}: {error}") from None
        else:
            loose = _with_slack(test, float(np.abs(bounds).max()))
            facets = domain.boundary_where(lambda x: _holds(loose, maps, x.T))
        if total(domain.comm, len(facets)) == 0:
            raise InputError(
                f"{where} selects no facet of the boundary. A condition must hold at every vertex of a "
                f"facet, and the mesh spans {bounds[0].tolist()} to {bounds[1].tolist()}. Correct or widen "
                "it."
            )
        return facets


def condition(text: str, key: str, scope: Scope) -> Expression:
    test = scope.expression(text, key)
    maps = {scope.names[name].value for name, section in scope.sections.items() if section == "maps"}
    if others := test.names - {*COORDINATES, *maps}:
        raise InputError(
            f"{key} = {shown(text)}: a part of the mesh stays in place, so it cannot depend on "
            f"{spoken(others)}. Use only coordinates, constants and maps."
        )
    return test


def cells_where(domain: Domain, maps: Maps, test: Expression, what: str) -> Array:
    cells = domain.all_cells()[on_each(domain.comm, lambda: _holds(test, maps, domain.midpoints()))]
    low, high = domain.bounds().tolist()
    if not total(domain.comm, len(cells)):
        raise InputError(
            f"{what} selects no cell. A condition must hold at a cell's midpoint, and the mesh spans {low} "
            f"to {high}. Correct it, or refine the mesh."
        )
    return cells


def cuts(test: Expression) -> Iterator[tuple[int, float]]:
    """The planes, by axis and coordinate, of comparisons such as x < 0.5 or 2 * y >= 1."""
    for node in (node for node in test.nodes() if node.operation in COMPARISONS and len(node.names) == 1):
        (name,), (left, right) = node.names, node.arguments
        for gap in (one - other for one, other in product(_branches(left), _branches(right))):
            is_plain = all(part.operation in ("+", "*", "symbol", "number") for part in gap.nodes())
            if (
                name in COORDINATES
                and is_plain
                and (slope := derivative(gap, name)).is_number()
                and slope.value
            ):
                yield COORDINATES.index(name), -float(gap({name: 0.0})) / slope.value


def _branches(side: Expression) -> list[Expression]:
    return [side.arguments[0], -side.arguments[0]] if side.operation == "abs" else [side]


def thin_layers(domain: Domain, expressions: Iterable[tuple[str, Expression]]) -> list[Notice]:
    """Coefficients are only sampled at a few points of each cell, which can all miss a layer."""
    notices, size = [], np.ptp(domain.bounds(), axis=0)
    for key, expression in expressions:
        planes = sorted(set(cuts(expression)))
        for (axis, low), (other, high) in pairwise(planes):
            if axis != other or high - low < (slack := 1e-9 * size[axis]):
                continue
            x = domain.mesh.geometry.x[domain.mesh.geometry.dofmaps[0], axis]
            spans = (
                (x.min(axis=1) < low + slack)
                & (x.max(axis=1) > high - slack)
                & (np.ptp(x, axis=1) > high - low + 4 * slack)
            )
            if total(domain.comm, spans.sum()):
                message = (
                    f"{key}: the layer from {COORDINATES[axis]} = {low:.6g} to {high:.6g} is thinner than a "
                    "cell, and may be missed or much misjudged. Give it cells of its own: in a box, name it "
                    "in [regions]."
                )
                notices.append(Notice("thin_layer", message))
    return list(dict.fromkeys(notices))


def _holds(test: Expression, maps: Maps, x: Array) -> Array:
    values = dict(zip(COORDINATES, x.T, strict=False)) | {
        name: maps[name].at(x) for name in test.names & maps.keys()
    }
    return np.broadcast_to(test(values) != 0, len(x))


def _with_slack(test: Expression, size: float) -> Expression:
    """Let ==, <= and >= hold up to the round-off in coordinates, or they would pick facets at random."""
    if not test.arguments:
        return test
    arguments = [_with_slack(argument, size) for argument in test.arguments]
    if test.operation not in ("==", "<=", ">="):
        return call(test.operation, *arguments)
    gap = arguments[0] - arguments[1]
    # The slack is what the gap changes by when a coordinate moves by its round-off.
    moved = (gap.substitute({name: symbol(name) + 1e-12 * size}) for name in COORDINATES)
    slack = call("+", *(call("abs", other - gap) for other in moved))
    return call("<=", {"==": call("abs", gap), "<=": gap, ">=": -gap}[test.operation], slack)
