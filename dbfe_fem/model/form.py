"""A UFL form to the integrals of a problem. All of it is collective."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import ufl
from dolfinx import mesh as meshes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.model.translation import Translator, test_symbol
from dbfe_fem.parallel import total
from dbfe_fem.problem import Given, Integral, Support
from dbfe_fem.symbolic.calculus import derivative, principal_minors
from dbfe_fem.symbolic.expression import COORDINATES, Expression, call, number
from dbfe_fem.symbolic.state import TIME, Slot, slot_of

_MEASURES = {"cell": "dx", "exterior_facet": "ds"}
_ONE = number(1)


@dataclass
class WeakForm:
    """`regions` and `boundaries` are the tagged parts that the form integrates over."""

    integrals: list[Integral] = field(default_factory=list)
    regions: dict[str, Array] = field(default_factory=dict)
    boundaries: dict[str, Array] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)


def residual_form(equation: Any) -> ufl.Form:
    """F, from `F`, `F == 0` or `a == L`."""
    if isinstance(equation, ufl.equation.Equation):
        is_zero = isinstance(equation.rhs, int | float) and equation.rhs == 0
        equation = equation.lhs if is_zero else equation.lhs - equation.rhs
    if not isinstance(equation, ufl.Form):
        raise InputError("equation: this is no UFL form. Multiply each term by a measure, such as ufl.dx.")
    for integral in equation.integrals():
        if integral.integral_type() not in _MEASURES:
            raise InputError(
                f"equation: {integral.integral_type()} integrals (dS, dP and the like) are not supported. "
                "Use dx and ds, and model.point_source for a source at a point."
            )
    return equation


def weak_form(
    form: ufl.Form, v: ufl.Argument, translate: Translator, domain: Domain, fields: list[str]
) -> WeakForm:
    result = WeakForm()
    integrands: dict[tuple[str, Any, Any], Expression] = {}
    for integral in form.integrals():
        if integral.ufl_domain() != domain.mesh.ufl_domain():
            raise InputError("a measure is on another mesh. Use the model's mesh.")
        integrand = translate(integral.integrand())
        _check_linear(integral.integrand(), v)
        measure, ids = _MEASURES[integral.integral_type()], integral.subdomain_id()
        if measure == "dx" and integrand.names & translate.known.on_facets:
            raise InputError("a dx integral holds a facet's normal or area. Use ds.")
        if integral.metadata():
            message = f"The measures' settings {integral.metadata()} are ignored: the Gauss rule is fixed."
            result.notices.append(Notice("ignored_metadata", message))
        for tag in ids if isinstance(ids, tuple) else (ids,):
            where = (measure, None, None) if tag == "everywhere" else (measure, tag, _tags(form, integral))
            integrands[where] = integrands.get(where, number(0)) + integrand
    for (measure, tag, tags), integrand in integrands.items():
        label = measure if tag is None else f"{measure}({tag})"
        support = _support(domain, measure, tag, tags)
        if tag is not None:
            (result.regions if measure == "dx" else result.boundaries)[str(tag)] = support.entities
        for own, axis in product(fields, (None, *range(domain.gdim))):
            parts = _by_state(derivative(integrand, test_symbol(Slot(own, axis))))
            expression = call("+", *(coefficient * state for state, coefficient in parts.items()))
            if not expression.is_number(0):
                result.integrals.append(
                    Integral(f"the equation's {label} term", support, expression, axis, field=own)
                )
    for own in (own for own in fields if all(integral.field != own for integral in result.integrals)):
        raise InputError(f"no term holds the test function of {own}, so that has no equation. Add one.")
    if all(slot_of(name).is_rate for integral in result.integrals for name in integral.expression.state):
        message = "The equation does not hold model.u. A Function of your own counts as known data."
        result.notices.append(Notice("no_solution_term", message))
    return result


def _check_linear(integrand: Any, v: ufl.Argument) -> None:
    try:
        check_integrand_arity(remove_complex_nodes(expand_derivatives(integrand)), (v,))
    except ArityMismatch:
        raise InputError(
            "a term is not linear in the test function. Give each one factor of model.v."
        ) from None


def _tags(form: ufl.Form, integral: Any) -> Any:
    """As in DOLFINx, a measure without tags borrows those of another of its kind."""
    for other in (integral, *form.integrals_by_type(integral.integral_type())):
        if isinstance(tags := other.subdomain_data(), meshes.MeshTags):
            return tags
        if tags is not None:
            break
    name = _MEASURES[integral.integral_type()]
    raise InputError(
        f'{name}({integral.subdomain_id()}) has no MeshTags. Use ufl.Measure("{name}", subdomain_data=tags).'
    )


def _support(domain: Domain, measure: str, tag: int | None, tags: Any) -> Support:
    is_cells = measure == "dx"
    entities = domain.all_cells() if is_cells else meshes.exterior_facet_indices(domain.mesh.topology)
    if tag is not None:
        dimension = domain.tdim - (not is_cells)
        topology = getattr(tags.topology, "_cpp_object", tags.topology)
        if tags.dim != dimension or topology is not domain.mesh.topology._cpp_object:
            raise InputError(f"{measure}({tag}) needs tags of dimension {dimension}, on the model's mesh.")
        entities = np.intersect1d(entities, tags.find(tag)).astype(np.int32)
        if not total(domain.comm, len(entities)):
            known = sorted(set().union(*domain.comm.allgather(set(tags.values.tolist()))))
            raise InputError(
                f"{measure}({tag}) selects no {'cell' if is_cells else 'exterior facet'}. "
                f"The tags are {known}: correct the number, or remove the term."
            )
    return Support("cells" if is_cells else "facets", entities)


def _by_state(expression: Expression) -> dict[Expression, Expression]:
    """The coefficient of each function of u, so that what is linear in u is seen to be."""
    operation, arguments = expression.operation, expression.arguments
    varying = [argument for argument in arguments if argument.state]
    if not expression.state:
        return {_ONE: expression}
    if operation == "+":
        merged: dict[Expression, Expression] = {}
        for argument in arguments:
            for state, coefficient in _by_state(argument).items():
                merged[state] = merged.get(state, number(0)) + coefficient
        return merged
    if operation == "*":
        factor = call("*", *(argument for argument in arguments if not argument.state))
        parts = _by_state(varying[0]) if len(varying) == 1 else {call("*", *varying): _ONE}
        return {state: factor * coefficient for state, coefficient in parts.items()}
    if operation == "where" and not arguments[0].state:
        yes, no = map(_by_state, arguments[1:])
        if all(not state.arguments for state in yes | no):
            return {s: call("where", arguments[0], yes.get(s, 0.0), no.get(s, 0.0)) for s in yes | no}
    return {expression: _ONE}


def positive_coefficients(integrals: list[Integral], domain: Domain, *, is_steady: bool) -> list[Given]:
    """Each field's capacity and diffusivity, summed over the integrals that share a cell."""
    in_cells = [integral for integral in integrals if integral.support.kind == "cells"]
    if not is_steady and not any(slot_of(name).is_rate for i in in_cells for name in i.expression.state):
        raise InputError(
            "it has no time derivative. Add a term such as model.dudt * model.v * ufl.dx, or leave out `end`."
        )
    positive = []
    for cells, present in _pieces(in_cells, domain):
        keys: dict[Expression, str] = {}
        for own in dict.fromkeys(integral.field for integral in in_cells):
            for slope, key in _own_slopes(own, [i for i in present if i.field == own], domain.gdim):
                rates = (name for name in slope.state if slot_of(name).is_rate)
                keys.setdefault(slope.substitute(dict.fromkeys(rates, 0.0)), key)
        positive += [Given(key, cells, slope) for slope, key in keys.items() if not slope.is_number(0)]
    return positive


def _own_slopes(own: str, integrals: list[Integral], gdim: int) -> Iterator[tuple[Expression, str]]:
    def slope(test: int | None, trial: int) -> Expression:
        return call(
            "+", *(derivative(i.expression, Slot(own, trial).name) for i in integrals if i.test_axis == test)
        )

    yield slope(None, TIME), f"the capacity (the factor of d{own}dt * v in F = 0)"
    for axis, x in enumerate(COORDINATES[:gdim]):
        yield slope(axis, axis), f"the diffusivity (the factor of d{own}/d{x} * dv/d{x} in F = 0)"
    tensor = [[0.5 * (slope(i, j) + slope(j, i)) for j in range(gdim)] for i in range(gdim)]
    for minor in () if any(entry.state for row in tensor for entry in row) else principal_minors(tensor):
        yield minor, "the diffusivity must be positive definite, but a determinant of it"


def _pieces(integrals: list[Integral], domain: Domain) -> Iterator[tuple[Support, list[Integral]]]:
    """The sets of cells that have the same integrals, in the same order on every rank."""
    cells, supports = domain.all_cells(), list(dict.fromkeys(integral.support for integral in integrals))
    inside = np.column_stack([np.isin(cells, support.entities) for support in supports])
    local = {tuple(row) for row in np.unique(inside, axis=0).tolist()}
    for pattern in sorted(set().union(*domain.comm.allgather(local))):
        piece = cells[(inside == pattern).all(axis=1)]
        if not any(pattern):
            count = int(total(domain.comm, len(piece)))
            raise InputError(f"no dx integral covers {count} of the cells. Add their tags to the measures.")
        yield Support("cells", piece), [i for i in integrals if pattern[supports.index(i.support)]]
