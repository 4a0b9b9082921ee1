"""The terms of a store.

It has one test number w. It adds (capacity d(level)/dt - source) w to the weak form, and takes what a
transfer gives: transfer (u - level) (v - w). Without a transfer, u and v are the store's own on its boundary.
"""

from collections.abc import Sequence
from dataclasses import replace

from dbfe_fem.errors import InputError
from dbfe_fem.problem.description import LUMP, Given, Integral, Problem, Store
from dbfe_fem.problem.scope import spoken
from dbfe_fem.symbolic.expression import Expression, state
from dbfe_fem.symbolic.state import TIME, slot_of


def with_store(
    problem: Problem,
    store: Store,
    transfers: Sequence[Given],
    *,
    capacity: Expression,
    initial: Expression,
    source: Expression,
) -> Problem:
    """Each of the `transfers` is a coefficient on some facets."""
    name, key = store.name, f"stores.{store.name}"
    if not (store.tied or transfers):
        raise InputError(f"{key} is joined to nothing. Join it to a boundary, or remove it.")
    fields = {component.name for component in problem.components}
    for entry, expression in (("capacity", capacity), ("initial", initial), ("source", source)):
        levels = {symbol for symbol in expression.state if slot_of(symbol).field not in fields}
        if local := expression.names - {"t", *problem.parameters, *levels}:
            raise InputError(
                f"{key}.{entry}: a store has one value and no place, so it cannot depend on {spoken(local)}. "
                "Use only t, constants, parameters, series and stores."
            )
    integrals = [
        Integral(f"{key}.capacity", LUMP, capacity * state(name, TIME), field=name),
        Integral(f"{key}.source", LUMP, -source, field=name),
    ]
    for transfer in transfers:
        outflow = transfer.expression * (state(store.field) - state(name))
        ends = ((store.field, outflow), (name, -outflow))
        integrals += [Integral(transfer.key, transfer.support, flow, field=field) for field, flow in ends]
    return replace(
        problem,
        stores=(*problem.stores, store),
        integrals=(*problem.integrals, *integrals),
        initial=(*problem.initial, Given(f"{key}.initial", LUMP, initial, field=name)),
        positive=(*problem.positive, Given(f"{key}.capacity", LUMP, capacity), *transfers),
    )
