"""The times at which an expression jumps."""

from collections.abc import Iterable, Mapping

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.symbolic.expression import COMPARISONS, Expression, call

_SCAN = 4096


def switch_conditions(expressions: Iterable[Expression], parameters: Iterable[str]) -> list[Expression]:
    """The comparisons that depend on time, and otherwise on parameters alone."""
    allowed = {"t", *parameters}
    nodes = (node for expression in expressions for node in expression.nodes())
    jumps = (node for node in nodes if node.operation in (*COMPARISONS, "sign"))
    return list(dict.fromkeys(node for node in jumps if "t" in node.names and node.names <= allowed))


def scan_times(expressions: Iterable[Expression], end: float) -> Array:
    """Times fine enough to show what the expressions do: a regular scan, and every knot of a series."""
    knots = [series.times for expression in expressions for series in expression.series]
    times = np.unique(np.concatenate([np.linspace(0, end, _SCAN + 1), *knots]))
    return times[(times >= 0) & (times <= end)]


def switch_times(conditions: Iterable[Expression], end: float, values: Mapping[str, float]) -> Array:
    """Where any condition changes in (0, end), to round-off."""
    found = [np.empty(0)]
    for condition in conditions:
        # A short window, abs(t - t0) < w, lies around a zero of what is inside the abs.
        inside = [call("sign", *node.arguments) for node in condition.nodes() if node.operation == "abs"]
        times = np.union1d(
            scan_times([condition], end), switch_times([c for c in inside if "t" in c.names], end, values)
        )
        state = condition({**values, "t": times})
        changes = np.flatnonzero(state[:-1] != state[1:])
        before, after = times[changes], times[changes + 1]
        for _ in range(60 if changes.size else 0):
            middle = (before + after) / 2
            unchanged = condition({**values, "t": middle}) == state[changes]
            before, after = np.where(unchanged, middle, before), np.where(unchanged, after, middle)
        found.append(after)
    times = np.unique(np.concatenate(found))
    return times[(times > 1e-12 * end) & (times < (1 - 1e-12) * end)]
