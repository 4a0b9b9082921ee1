"""The sensors that a design places: what they read, how noisily, and where they may stand."""

from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.case.document import read_case
from dbfe_fem.case.schema import RelativeNoise
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.fem.space import Space
from dbfe_fem.parallel import on_root
from dbfe_fem.problem import Problem, Readings
from dbfe_fem.symbolic.expression import Expression, state

_MOST_NODES = 20_000


@dataclass(frozen=True)
class Instrument:
    """Reads `measures`, with noise of std hypot(relative * reading, floor)."""

    measures: Expression
    floor: float
    relative: float = 0.0
    correlation_time: float | None = None


def instrument(problem: Problem, noise: float | None, field: str | None) -> tuple[Instrument, list[Notice]]:
    """That of the first set of readings at points, and of that `field` alone if one is named.

    An unknown noise level stands at its prior median."""
    if noise is not None and not 0 < noise < np.inf:
        raise InputError(f"noise = {noise} is no standard deviation. Give a positive number.")
    number, first = next(
        (
            (i, table)
            for i, table in enumerate(problem.readings)
            if not table.parts and (field is None or table.fields == (field,))
        ),
        (0, None),
    )
    field = field and problem.field_named(field, "")
    floor, relative = (noise, 0.0) if noise else _own_noise(problem, first, number)
    notices = []
    if first and len(problem.readings) > 1:
        message = f"The case has several sets of readings. The design is for {first.source}."
        notices.append(Notice("first_observations", message))
    if problem.discrepancy:
        floor = float(np.sqrt(floor**2 + problem.discrepancy.variance.from_normal(np.zeros(1))[0]))
        message = (
            "The discrepancy is counted as extra noise, at its prior median. Its correlation between sensors "
            "is left out, so the gain is rough."
        )
        notices.append(Notice("discrepancy_as_noise", message))
    if not first:
        return Instrument(
            state(problem.field_named(field, "for the sensors to read (--field)")), floor
        ), notices
    time = first.correlation_time
    return Instrument(first.measures, floor, relative, _median(problem, time) if time else None), notices


def _median(problem: Problem, setting: float | str) -> float:
    return (
        float(problem.parameters[setting].from_normal(np.zeros(1))[0])
        if isinstance(setting, str)
        else setting
    )


def _own_noise(problem: Problem, table: Readings | None, number: int) -> tuple[float, float]:
    if table:
        given = table.noise
        if isinstance(given, str):
            return _median(problem, given), 0.0
        if np.size(given) and np.ptp(given) == 0:
            return float(np.max(given)), 0.0
        # Readings keep only the std that a rule gave each of them, and not the rule.
        entries = read_case(problem.case_text, {}, None)[0].observations if problem.case_text else ()
        if entries and isinstance(rule := entries[number].noise, RelativeNoise) and rule.floor > 0:
            return rule.floor, rule.relative
    raise InputError(
        "A design needs the sensors' noise, and the case gives none that holds at every place. Give "
        "--noise STD, or set observations.noise to a number, a parameter, or a relative noise with a floor."
    )


def spread_candidates(problem: Problem, space: Space, count: int) -> Array:
    """At most `count` nodes (count, gdim): half spread evenly in space, and half as the mesh is graded."""
    own = space.coordinates[: space.nodes.owned : -(-space.global_size // _MOST_NODES)]
    parts = space.comm.gather(own)
    return on_root(space.comm, lambda: _spread(problem, np.concatenate(parts or [own]), count))


def _spread(problem: Problem, nodes: Array, count: int) -> Array:
    nodes = np.where(np.abs(nodes) < 1e-13 * np.abs(nodes).max(), 0.0, nodes)
    # Sorted and rounded, so that the choice does not hang on how the mesh is partitioned.
    places = np.round((nodes - nodes.min(axis=0)) / np.ptp(nodes, axis=0).max(), 9)
    order = np.lexsort(places.T[::-1])
    supports = {integral.support for integral in problem.integrals if integral.support.kind == "points"}
    for source in (point for support in supports for point in support.entities if problem.domain.tdim > 1):
        # u is singular at a point source: what the nodes next to it show is the mesh, and not the physics.
        distances = np.linalg.norm(nodes[order] - source, axis=1)
        order = order[distances > 1.001 * np.sort(distances)[min(3**problem.domain.tdim, len(order) // 8)]]
    if len(order) <= count:
        return nodes[order]
    places, is_taken, gaps = places[order], np.zeros(len(order), dtype=bool), np.full(len(order), np.inf)
    for _ in range(count // 2):
        farthest = gaps.argmax()
        is_taken[farthest] = True
        gaps = np.minimum(gaps, np.linalg.norm(places - places[farthest], axis=1))
    rest = np.flatnonzero(~is_taken)
    is_taken[rest[np.linspace(0, len(rest) - 1, count - count // 2).astype(int)]] = True
    return nodes[order[is_taken]]
