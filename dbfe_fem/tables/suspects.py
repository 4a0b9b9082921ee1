"""What is odd about numbers that were read without a fault. Each sensor's are in the file's order."""

import numpy as np

from dbfe_fem.arrays import Array, distinct_rows
from dbfe_fem.errors import Notice

_WILD, _ABSURD = 30.0, 1e12
"""A gap to all other values, in their range: for a few values, and for any number of them."""
_FEW = 0.1
_DECADES = 100.0
_HOLE, _LEAST_ROWS, _LEAST_SHARE = 10.0, 20, 0.02


def wild_values(file: str, rows: Array, values: Array, groups: Array) -> list[Notice]:
    """Such as a logger's code for an overload.

    A group's first value may be that before the experiment began.
    """
    if len(groups) < 4 * len(np.unique(groups)):
        groups = 0 * groups
    found = dict[float, int]()
    for index in _wild(values, groups):
        found.setdefault(values[index], rows[index])
    listed = ", ".join(f"{value:g} in row {row}" for value, row in list(found.items())[:5])
    codes = ", ".join(f"{value:.15g}" for value in list(found)[:5])
    message = (
        f"{file} holds {listed}, far from the other values. If that marks a gap, set missing = [{codes}]."
    )
    return [Notice("gap_code", message)] if found else []


def _wild(values: Array, groups: Array) -> Array:
    """Where the least or the largest value of a group first stands, if it is far from all its others."""
    firsts, kinds = distinct_rows(np.column_stack([groups, values]))
    distinct = values[firsts]
    _, low, varieties = np.unique(groups[firsts], return_index=True, return_counts=True)
    _, openings, sizes = np.unique(groups, return_index=True, return_counts=True)
    varied = varieties > 1
    low = low[varied]
    high = low + varieties[varied] - 1
    # Each group has a column for either end. The rest of its values reach from `near` to `far`.
    ends = np.column_stack([low, high])
    end = distinct[ends]
    near = distinct[np.column_stack([low + 1, high - 1])]
    far = end[:, ::-1]
    with np.errstate(all="ignore"):
        spread = np.where(near != far, np.abs(far - near), np.where(near == 0, np.inf, np.abs(near)))
        is_opening = end == values[openings[varied], None]
        is_huge = np.abs(end) > _WILD * np.maximum(np.abs(near), np.abs(far))
        is_few = np.bincount(kinds)[ends] <= np.maximum(1, _FEW * sizes[varied, None])
        spans_decades = (near * far > 0) & (np.maximum(near / far, far / near) > _DECADES)
        allowed = np.where(is_few & (~is_opening | is_huge) & ~spans_decades, _WILD, _ABSURD) * spread
        return firsts[ends[(np.abs(near - end) > allowed) & (end != 0)]]


def backward_times(file: str, rows: Array, times: Array, groups: Array) -> list[Notice]:
    """A record may run either way, but not both."""
    order = np.argsort(groups, kind="stable")
    follows = np.diff(groups[order]) == 0
    earlier = order[:-1][follows]
    later = order[1:][follows]
    signs = np.sign(times[later] - times[earlier])
    usual = np.where(np.bincount(groups[later], signs) < 0, -1, 1)
    for at in np.flatnonzero(signs * usual[groups[later]] < 0)[:1]:
        message = (
            f"{file}: time runs backwards from row {rows[earlier[at]]} to row {rows[later[at]]}. If it "
            "wraps, at midnight or at noon, give the date or AM/PM in `time` too; if the clocks "
            "changed, set zone. If the rows are just out of order, nothing is amiss."
        )
        return [Notice("time_backwards", message)]
    return []


def row_of_means(file: str, rows: Array, times: Array, values: Array) -> list[Notice]:
    """The last row, if its time and each of its values are the means of those above."""
    is_last = rows == rows[-1]
    if len(np.unique(rows)) < 4 or not np.ptp(times):
        return []
    if all(abs(a[is_last].mean() - a[~is_last].mean()) <= 1e-3 * a.std() for a in (times, values)):
        message = (
            f"{file}: row {rows[-1]} holds the means of the rows above. If it is no reading, remove it, or "
            "set rows."
        )
        return [Notice("summary_row", message)]
    return []


def holes(file: str, rows: Array, times: Array, end: float) -> list[Notice]:
    """In a series, whose times are in order."""
    steps, used = np.diff(times), np.diff(np.clip(times, 0, end))
    beside = np.maximum(np.append(steps[1:], 0), np.append(0, steps[:-1]))
    is_hole = (steps > _HOLE * np.maximum(beside, np.median(steps))) & (used > _LEAST_SHARE * end)
    for at in np.flatnonzero(is_hole)[: len(times) >= _LEAST_ROWS]:
        message = (
            f"{file}: there is no value from t = {times[at]:.6g} in row {rows[at]} to t = "
            f"{times[at + 1]:.6g} in row {rows[at + 1]}, and a straight line is drawn across. If that is "
            "wrong, fill the hole."
        )
        return [Notice("series_hole", message)]
    return []
