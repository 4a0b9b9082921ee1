"""What a Model has been told, and the Problem that it makes."""

import dataclasses
from collections.abc import Set
from dataclasses import dataclass, replace
from typing import Any

import ufl
from dolfinx import fem

from dbfe_fem.errors import InputError, Notice
from dbfe_fem.fem.space import Space
from dbfe_fem.model.form import positive_coefficients, weak_form
from dbfe_fem.model.inputs import blaming
from dbfe_fem.model.known import Known
from dbfe_fem.model.translation import Translator
from dbfe_fem.problem import Given, Integral, Probe, Problem, Readings, Store, Support
from dbfe_fem.problem.scope import spoken
from dbfe_fem.problem.stores import with_store
from dbfe_fem.problem.validity import validated
from dbfe_fem.symbolic.expression import Expression, state
from dbfe_fem.symbolic.state import slot_of


class Scalar(ufl.Constant):
    """A number in a form that has a name and no value: the time, a parameter or a history."""

    def __init__(self, space: fem.FunctionSpace, name: str) -> None:
        super().__init__(space.mesh.ufl_domain())
        self.name = name

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True, eq=False)
class Pending:
    """A `Given` that is still in UFL, since Constants and Functions are read as late as possible."""

    key: str
    support: Support
    value: Any
    field: str = "u"


@dataclass(eq=False)
class PendingStore:
    """`joins` are its boundaries, each with a transfer, or with None where u equals the store."""

    capacity: Pending
    initial: Pending
    source: Pending
    field: str = "u"
    joins: list[tuple[Support, Pending | None]] = dataclasses.field(default_factory=list)


@dataclass(eq=False)
class Statement:
    """`base` holds all that is not UFL. `readings` pairs each set with what it measures."""

    base: Problem
    v: ufl.Argument
    symbols: dict[Any, Any]
    form: ufl.Form | None = None
    initial: list[Pending] = dataclasses.field(default_factory=list)
    dirichlet: list[Pending] = dataclasses.field(default_factory=list)
    point_sources: list[Pending] = dataclasses.field(default_factory=list)
    readings: list[tuple[Readings, Any]] = dataclasses.field(default_factory=list)
    stores: dict[str, PendingStore] = dataclasses.field(default_factory=dict)
    probe_measures: Any = None

    def update(self, **changes: Any) -> None:
        self.base = replace(self.base, **changes)

    def problem(self) -> Problem:
        base = self.base
        if self.form is None:
            raise InputError("The model has no equation. Call model.equation(F) first.")
        known = Known(Space(base.domain, base.degree), base.data)
        translate = Translator(self.symbols, list(base.fields), known)
        with blaming("equation"):
            form = weak_form(self.form, self.v, translate, base.domain, [c.name for c in base.components])
            positive = positive_coefficients(form.integrals, base.domain, is_steady=base.is_steady)

        def given(pending: Pending, may_hold: Set[str] = frozenset()) -> Given:
            with blaming(pending.key):
                expression = translate(pending.value)
                _refuse({*expression.state} - may_hold | _foreign(expression, known))
            return Given(pending.key, pending.support, expression, field=pending.field)

        def measured(measures: Any, key: str) -> Expression:
            with blaming(f"{key}.measures"):
                expression = translate(measures)
                _refuse(
                    {name for name in expression.state if slot_of(name).is_rate} | _foreign(expression, known)
                )
            return expression

        sources = [
            Integral(s.key, s.support, -s.expression, field=s.field) for s in map(given, self.point_sources)
        ]
        kinds = dict(base.probe_kinds)
        if self.probe_measures is not None:
            measures, text = measured(self.probe_measures, "probes"), str(self.probe_measures)
            kinds = {
                row: replace(kinds.get(row, Probe()), measures=measures, text=text)
                for row in range(len(base.probe_points))
            }
        problem = replace(
            base,
            domain=replace(base.domain, regions=form.regions, boundaries=form.boundaries),
            integrals=(*form.integrals, *sources),
            initial=tuple(map(given, self.initial)),
            dirichlet=tuple(map(given, self.dirichlet)),
            positive=tuple(positive),
            readings=tuple(replace(table, measures=measured(m, table.source)) for table, m in self.readings),
            probe_kinds=kinds,
            data=known.data,
        )
        levels = {state(name).value for name in self.stores}
        for name, store in self.stores.items():
            problem = with_store(
                problem,
                Store(name, store.field, tuple(on for on, transfer in store.joins if not transfer)),
                [
                    given(transfer, {state(store.field).value, *levels})
                    for _, transfer in store.joins
                    if transfer
                ],
                capacity=given(store.capacity).expression,
                initial=given(store.initial).expression,
                source=given(store.source, levels).expression,
            )
        rates = [
            name for integral in form.integrals for name in integral.expression.state if slot_of(name).is_rate
        ]
        if base.is_steady and (rates or "t" in _used(problem)):
            raise InputError(
                "The model has no `end`, and so is steady, but it holds t or dudt. Give Model an end, or "
                "remove them."
            )
        return validated(
            replace(problem, notices=(*base.notices, *dict.fromkeys(form.notices), *_unused(problem)))
        )


def _foreign(expression: Expression, known: Known) -> set[str]:
    """What only an integral can hold."""
    return {
        "<v>" if name.startswith("<v of ") else name
        for name in expression.names
        if name.startswith("<v of ") or name in known.on_facets
    }


def _refuse(names: Set[str]) -> None:
    if names:
        what = spoken([min(names)]).partition(",")[0].partition("[")[0]
        raise InputError(f"{what} cannot stand here. Remove it, or move the term into the equation.")


def _used(problem: Problem) -> set[str]:
    used = set().union(*(probe.measures.names for probe in problem.probe_kinds.values() if probe.measures))
    for given in (*problem.integrals, *problem.initial, *problem.dirichlet):
        used |= given.expression.names
    for readings in problem.readings:
        used |= readings.measures.names
        used |= {name for name in (readings.noise, readings.correlation_time) if isinstance(name, str)}
    return used


def _unused(problem: Problem) -> list[Notice]:
    used = _used(problem)
    return [
        Notice("unused_name", f"{name} is used nowhere, so readings cannot inform it.")
        for name in (*problem.parameters, *problem.fields)
        if name not in used
    ]
