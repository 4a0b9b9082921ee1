"""What a finished problem must satisfy, whether it came from a case file or from a Model."""

from dataclasses import replace

from dbfe_fem.errors import InputError, Notice
from dbfe_fem.problem.description import Problem
from dbfe_fem.problem.scope import spoken
from dbfe_fem.symbolic.expression import COORDINATES
from dbfe_fem.symbolic.state import slot_of

MOST_FORMULAS = 100
"""Probes whose measures are a formula. Each is one more unknown that every solve carries."""


def validated(problem: Problem) -> Problem:
    """A steady problem comes back without its rates."""
    local = {*COORDINATES, *problem.fields, *problem.data}
    for table in problem.readings:
        slopes = any(slot_of(name).axis is not None for name in table.measures.state)
        for part in table.parts:
            if names := table.measures.names & local or (slopes and part.kind != "over" and {"diff"}):
                raise InputError(
                    f"{table.source}: the sensor {part} is at no one point, so its measures cannot hold "
                    f"{spoken(names)}. Give it a table of its own."
                )
    formulas = 0
    for row, probe in problem.probe_kinds.items():
        if probe.measures is None:
            continue
        formulas += (is_formula := probe.measures.state != [probe.measures.value])
        if probe.part and (
            is_formula or (probe.part.kind != "over" and slot_of(probe.measures.value).axis is not None)
        ):
            raise InputError(
                f"Probe {row + 1}, {probe.part}, cannot measure {probe.text}: that needs a point. Remove one "
                "of them."
            )
    if formulas > MOST_FORMULAS:
        raise InputError(f"{formulas} probes measure a formula, and the limit is {MOST_FORMULAS}. Use fewer.")
    return _without_rates(problem) if problem.is_steady else _with_guess_noted(problem)


def _without_rates(problem: Problem) -> Problem:
    integrals = (
        replace(
            i, expression=i.expression.substitute({n: 0.0 for n in i.expression.state if slot_of(n).is_rate})
        )
        for i in problem.integrals
    )
    return replace(
        problem,
        integrals=tuple(integral for integral in integrals if not integral.expression.is_number(0)),
    )


def _with_guess_noted(problem: Problem) -> Problem:
    given = [one.key for one in problem.initial if not one.expression.is_number(0)]
    if not (problem.starts_steady and given):
        return problem
    message = f"The start is steady, so {given[0]} is only a first guess at it, and not the state at t = 0."
    return replace(problem, notices=(*problem.notices, Notice("initial_is_a_guess", message)))
