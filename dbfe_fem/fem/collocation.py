"""Fields without diffusion are solved node by node: by collocation, or nodal quadrature.

Galerkin's mass matrix would tie such a field's nodes together, so that it rings beside a jump in its source.
What other fields exchange with it is taken at the nodes too. Between them a fast reaction is far from its
balance, and what one field gains there would not be what the other loses.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.fem.quadrature import nodes_are_a_rule
from dbfe_fem.fem.space import Nodes, Space
from dbfe_fem.parallel import total
from dbfe_fem.problem import Integral, Problem, Support
from dbfe_fem.symbolic.calculus import split_by_state, summands
from dbfe_fem.symbolic.expression import COMPARISONS, COORDINATES, Expression, call
from dbfe_fem.symbolic.state import SPREAD, slot_of

_TIE_BREAK = 1e-4 * np.sqrt([2.0, 3.0, 5.0])
"""A direction that settles which of two nodes is nearer, in the same way on any number of ranks."""


def _fields_in(expression: Expression) -> set[str]:
    return {slot_of(name).field for name in expression.state}


def _is_pointwise(expression: Expression) -> bool:
    return all(slot_of(name).in_space.axis is None for name in expression.state)


def nodal_fields(problem: Problem, degree: int) -> set[str]:
    """Those whose equation is an ODE, or an algebraic equation for the field itself, at each point.

    On elements of a higher `degree`, a nonlinear one that has no border to ring at is left to Galerkin's
    method. Gauss's points follow a front through a cell with half the error that its nodes do.
    """
    fields = set()
    for component in (component for component in problem.components if not component.lower):
        own = [integral for integral in problem.integrals if integral.field == component.name]
        if not all(one.support.kind == "cells" and one.test_axis is None for one in own):
            continue
        if not all(_is_pointwise(one.expression) for one in own):
            continue
        is_linear = all(split_by_state(one.expression)[1].is_number(0) for one in own)
        has_border = any(_has_border(problem, one) for one in own)
        holds_itself = any(component.name in _fields_in(one.expression) for one in own)
        if holds_itself and (degree == 1 or is_linear or has_border):
            fields.add(component.name)
    return fields


def _has_border(problem: Problem, integral: Integral) -> bool:
    """Whether the integrand may jump in space: where its cells end, at a cut, or with known data."""
    cells = problem.domain.all_cells()
    is_partial = total(problem.domain.comm, not np.isin(cells, integral.support.entities).all())
    cuts = (node for node in integral.expression.nodes() if node.operation in (*COMPARISONS, "sign"))
    is_cut = any(not cut.names.isdisjoint([*COORDINATES, *problem.fields]) for cut in cuts)
    return bool(is_partial or is_cut or integral.expression.names & problem.data.keys())


def sided_nodes(problem: Problem, space: Space) -> dict[str, Array]:
    """For each nodal field whose terms or initial value change between regions, the nodes that each cell
    takes its values from. Collective.

    A node on a border belongs to the side with more terms. A cell on the other side takes its own nearest
    node in that one's place, so the field jumps at the border, and no node mixes the two materials.
    """
    cells = problem.domain.all_cells()
    sided = {}
    for field in sorted(nodal_fields(problem, space.degree)):
        givens = [given for given in (*problem.integrals, *problem.initial) if given.field == field]
        holds = np.column_stack([np.isin(cells, given.support.entities) for given in givens])
        own_zones = {tuple(row) for row in np.unique(holds, axis=0).tolist()}
        zones = sorted(set().union(*space.comm.allgather(own_zones)), key=lambda zone: (sum(zone), zone))
        if len(zones) > 1:
            sided[field] = _within_zones(space.parts[field], [(holds == zone).all(axis=1) for zone in zones])
    return sided


def _within_zones(nodes: Nodes, zones: list[Array]) -> Array:
    """The `zones` are masks of the cells, and a node belongs to the last that touches it."""
    owners = np.zeros(nodes.size, dtype=int)
    for number, zone in enumerate(zones):
        owners[nodes.sums(zone) > 0] = number
    dofs = nodes.cell_dofs[: len(zones[0])].copy()
    is_own = owners[dofs] == np.argmax(zones, axis=0)[:, None]
    cells, corners = np.nonzero(~is_own & is_own.any(axis=1, keepdims=True))
    offsets = nodes.coordinates[dofs[cells]] - nodes.coordinates[dofs[cells, corners], None]
    distances = np.linalg.norm(offsets, axis=2) + offsets @ _TIE_BREAK[: offsets.shape[2]]
    nearest = np.where(is_own[cells], distances, np.inf).argmin(axis=1)
    dofs[cells, corners] = dofs[cells, nearest]
    return dofs


def collocated(problem: Problem, space: Space) -> Problem:
    """The problem with the terms of its nodal fields, and its reactions with them, moved to the nodes.

    Where the nodes are no quadrature rule, a reaction is spread over the cell by interpolation. Collective.
    """
    nodal, spreads = nodal_fields(problem, space.degree), not nodes_are_a_rule(space)
    reactants = set[str]().union(*(_fields_in(i.expression) for i in problem.integrals if i.field in nodal))
    at_nodes = {i.support: Support("nodes", i.support.entities) for i in problem.integrals}

    def is_reaction(integral: Integral, summand: Expression) -> bool:
        has_rate = any(slot_of(name).is_rate for name in summand.state)
        is_source = integral.field in reactants and integral.test_axis is None and not has_rate
        holds = _fields_in(summand)
        return _is_pointwise(summand) and bool(holds & nodal or (is_source and holds))

    def parted(integral: Integral) -> Iterator[Integral]:
        if integral.field in nodal:
            yield replace(integral, support=at_nodes[integral.support])
            return
        parts = summands(integral.expression) if integral.support.kind == "cells" else []
        if not (reactions := [part for part in parts if is_reaction(integral, part)]):
            yield integral
            return
        axis = SPREAD if spreads and integral.test_axis is None else integral.test_axis
        yield replace(
            integral, support=at_nodes[integral.support], expression=call("+", *reactions), test_axis=axis
        )
        yield replace(integral, expression=call("+", *(part for part in parts if part not in reactions)))

    integrals = (part for integral in problem.integrals for part in parted(integral))
    return replace(problem, integrals=tuple(integrals)) if nodal else problem
