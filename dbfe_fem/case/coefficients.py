"""The equation's expressions, parsed before there is a mesh to place them on."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from dbfe_fem.case.schema import Boundary, Case
from dbfe_fem.case.selection import Selection
from dbfe_fem.errors import InputError, suggestion
from dbfe_fem.problem.faults import entry_key
from dbfe_fem.problem.scope import Scope
from dbfe_fem.symbolic.expression import Expression
from dbfe_fem.symbolic.parser import shown

_MAY_HOLD_U = ("source", "diffusivity", "flux", "transfer")
_POSITIVE = ("capacity", "diffusivity", "transfer")


@dataclass(frozen=True)
class Coefficient:
    """An entry of [equation] on one region, or everywhere. A list has one component an axis.

    A full tensor has its diagonal there, and all its rows in `tensor`.
    """

    key: str
    region: str | None
    components: tuple[Expression, ...]
    is_list: bool
    tensor: tuple[tuple[Expression, ...], ...] = ()


@dataclass(frozen=True)
class Condition:
    """One [[boundary]] table."""

    key: str
    on: Selection
    data: dict[str, Expression]
    store: str | None
    field: str


@dataclass(frozen=True)
class PointRate:
    key: str
    at: list[float]
    rate: Expression
    field: str


@dataclass(frozen=True)
class Coefficients:
    """`equations` are by field, and then by the key of [equation]."""

    equations: dict[str, dict[str, list[Coefficient]]]
    conditions: list[Condition]
    point_sources: list[PointRate]
    stores: dict[str, dict[str, Expression]]


def parse_coefficients(case: Case, scope: Scope) -> Coefficients:
    conditions = [
        _condition(entry, entry_key("boundary", index, len(case.boundary)), case, scope)
        for index, entry in enumerate(case.boundary)
    ]
    sources = []
    for index, source in enumerate(case.point_source):
        key = entry_key("point_source", index, len(case.point_source))
        sources.append(
            PointRate(
                key,
                source.at,
                scope.expression(source.rate, f"{key}.rate"),
                case.field(source.of, f"{key}.of"),
            )
        )
    equations = {
        field: {
            name: list(_by_region(name, value, f"equations.{field}" if case.equations else "equation", scope))
            for name, value in table
        }
        for field, table in case.by_field.items()
    }
    for condition in (c for c in conditions if c.store is not None and c.store not in case.stores):
        raise InputError(
            f"{condition.key}.store = {condition.store!r} is not in [stores]. "
            f"{suggestion(str(condition.store), case.stores)}"
        )
    stores = {
        store: {name: _parse(name, text, f"stores.{store}.{name}", scope) for name, text in entry}
        for store, entry in case.stores.items()
    }
    return Coefficients(equations, conditions, sources, stores)


def _by_region(name: str, value: Any, table: str, scope: Scope) -> Iterator[Coefficient]:
    if value is None:
        return
    if value == {}:
        raise InputError(f"{table}.{name} = {{}}: the table is empty. Give an expression for each region.")
    entries: dict[Any, Any] = value if isinstance(value, dict) else {None: value}
    for region, entry in entries.items():
        key = f"{table}.{name}" if region is None else f"{table}.{name}.{region}"
        if not isinstance(entry, list):
            yield Coefficient(key, region, (_parse(name, entry, key, scope),), False)
            continue
        if name not in ("diffusivity", "velocity"):
            raise InputError(f"{key} = {shown(entry)}: give one expression here, not a list.")
        if (
            name == "diffusivity"
            and 1 <= len(entry) <= 3
            and all(isinstance(row, list) and len(row) == len(entry) for row in entry)
        ):
            tensor = _tensor(entry, key, scope)
            yield Coefficient(key, region, tuple(row[i] for i, row in enumerate(tensor)), True, tensor)
            continue
        if not 1 <= len(entry) <= 3 or any(isinstance(part, list) for part in entry):
            raise InputError(
                f"{key} = {shown(entry)}: give one expression an axis, or for a full tensor a square of them."
            )
        components = (_parse(name, part, f"{key}[{axis}]", scope) for axis, part in enumerate(entry, 1))
        yield Coefficient(key, region, tuple(components), True)


def _tensor(rows: list[list[Any]], key: str, scope: Scope) -> tuple[tuple[Expression, ...], ...]:
    tensor = [
        [
            _parse("diffusivity" if i == j else "source", text, f"{key}[{i + 1}][{j + 1}]", scope)
            for j, text in enumerate(row)
        ]
        for i, row in enumerate(rows)
    ]
    rng = np.random.default_rng(0)
    for i, j in combinations(range(len(rows)), 2):
        # The two may be written differently, so they are compared by value.
        trial = {name: rng.uniform(0.1, 2, 16) for name in sorted(tensor[i][j].names | tensor[j][i].names)}
        if not np.allclose(tensor[i][j](trial), tensor[j][i](trial), 1e-9, 0, equal_nan=True):
            raise InputError(
                f"{key} is not symmetric: it has {shown(rows[i][j])} in row {i + 1}, column {j + 1}, and "
                f"{shown(rows[j][i])} in row {j + 1}, column {i + 1}. Make them the same."
            )
        tensor[j][i] = tensor[i][j]
    return tuple(map(tuple, tensor))


def _parse(name: str, text: Any, key: str, scope: Scope) -> Expression:
    expression = scope.expression(text, key, may_hold_u=name in _MAY_HOLD_U)
    if name in _POSITIVE and expression.is_number() and expression.value < 0:
        raise InputError(f"{key} = {shown(text)}: this is negative. Give a positive {name}.")
    return expression


def _condition(entry: Boundary, key: str, case: Case, scope: Scope) -> Condition:
    given = {name: text for name, text in entry if name not in ("on", "store", "of") and text is not None}
    data = {name: _parse(name, text, f"{key}.{name}", scope) for name, text in given.items()}
    return Condition(
        key,
        Selection.parse(entry.on, f"{key}.on", scope),
        data,
        entry.store,
        case.field(entry.of, f"{key}.of"),
    )
