"""The equation's expressions, parsed before there is a mesh to place them on."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from dbfe_fem.case.schema import Boundary, Case
from dbfe_fem.errors import InputError
from dbfe_fem.problem.faults import entry_key
from dbfe_fem.problem.scope import Scope
from dbfe_fem.symbolic.expression import COMPARISONS, COORDINATES, Expression
from dbfe_fem.symbolic.parser import shown

_MAY_HOLD_U = ("source", "diffusivity", "flux", "transfer")
_POSITIVE = ("capacity", "diffusivity", "transfer")


@dataclass(frozen=True)
class Coefficient:
    """An entry of [equation] on one region, or everywhere. A list has one component an axis."""

    key: str
    region: str | None
    components: tuple[Expression, ...]
    is_list: bool


@dataclass(frozen=True)
class Condition:
    """One [[boundary]] table. `places` maps each entry of `on` to its condition, or to None for a name."""

    key: str
    places: dict[str | int, Expression | None]
    data: dict[str, Expression]


@dataclass(frozen=True)
class PointRate:
    key: str
    at: list[float]
    rate: Expression


@dataclass(frozen=True)
class Coefficients:
    equation: dict[str, list[Coefficient]]
    conditions: list[Condition]
    point_sources: list[PointRate]


def parse_coefficients(case: Case, scope: Scope) -> Coefficients:
    conditions = [
        _condition(entry, entry_key("boundary", index, len(case.boundary)), scope)
        for index, entry in enumerate(case.boundary)
    ]
    sources = []
    for index, source in enumerate(case.point_source):
        key = entry_key("point_source", index, len(case.point_source))
        sources.append(PointRate(key, source.at, scope.expression(source.rate, f"{key}.rate")))
    equation = {name: list(_by_region(name, value, scope)) for name, value in case.equation}
    return Coefficients(equation, conditions, sources)


def _by_region(name: str, value: Any, scope: Scope) -> Iterator[Coefficient]:
    if value is None:
        return
    if value == {}:
        raise InputError(f"equation.{name} = {{}}: the table is empty. Give an expression for each region.")
    entries: dict[Any, Any] = value if isinstance(value, dict) else {None: value}
    for region, entry in entries.items():
        key = f"equation.{name}" if region is None else f"equation.{name}.{region}"
        if not isinstance(entry, list):
            yield Coefficient(key, region, (_parse(name, entry, key, scope),), False)
            continue
        if name not in ("diffusivity", "velocity"):
            raise InputError(f"{key} = {shown(entry)}: give one expression here, not a list.")
        if not 1 <= len(entry) <= 3 or any(isinstance(part, list) for part in entry):
            raise InputError(f"{key} = {shown(entry)}: give one expression an axis. A tensor is diagonal.")
        components = (_parse(name, part, f"{key}[{axis}]", scope) for axis, part in enumerate(entry, 1))
        yield Coefficient(key, region, tuple(components), True)


def _parse(name: str, text: Any, key: str, scope: Scope) -> Expression:
    expression = scope.expression(text, key, may_hold_u=name in _MAY_HOLD_U)
    if name in _POSITIVE and expression.is_number() and expression.value < 0:
        raise InputError(f"{key} = {shown(text)}: this is negative. Give a positive {name}.")
    return expression


def _condition(entry: Boundary, key: str, scope: Scope) -> Condition:
    places: dict[str | int, Expression | None] = dict.fromkeys(entry.on)
    for index, place in enumerate(entry.on):
        if isinstance(place, str) and any(sign in place for sign in COMPARISONS):
            place_key = entry_key(f"{key}.on", index, len(entry.on))
            places[place] = test = scope.expression(place, place_key)
            if others := sorted(test.names.difference(COORDINATES)):
                raise InputError(
                    f"{place_key} = {shown(place)}: a boundary stays in place, so it cannot depend on "
                    f"{', '.join(others)}. Use only coordinates and constants."
                )
    given = {name: text for name, text in entry if name != "on" and text is not None}
    data = {name: _parse(name, text, f"{key}.{name}", scope) for name, text in given.items()}
    return Condition(key, places, data)
