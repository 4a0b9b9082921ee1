"""What is odd about numbers that were read without a fault. Each sensor's are in the file's order."""

import numpy as np

from dbfe_fem.arrays import Array, groups_of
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
    found = dict[float, int]()
    for own in _by_group(groups if len(groups) >= 4 * len(np.unique(groups)) else 0 * groups):
        distinct, counts = np.unique(values[own], return_counts=True)
        for end, rest in ((0, distinct[1:]), (-1, distinct[:-1])) if len(distinct) > 1 else ():
            spread, gap = (
                np.ptp(rest) if len(rest) > 1 else abs(rest[0]) or np.inf,
                np.abs(rest - distinct[end]).min(),
            )
            is_few = counts[end] <= max(1, _FEW * len(own)) and (
                distinct[end] != values[own[0]] or abs(distinct[end]) > _WILD * np.abs(rest).max()
            )
            spans_decades = rest[0] * rest[-1] > 0 and max(rest[0] / rest[-1], rest[-1] / rest[0]) > _DECADES
            if gap > (_WILD if is_few and not spans_decades else _ABSURD) * spread and distinct[end] != 0:
                found.setdefault(distinct[end], rows[own][values[own] == distinct[end]][0])
    listed = ", ".join(f"{value:g} in row {row}" for value, row in list(found.items())[:5])
    codes = ", ".join(f"{value:.15g}" for value in list(found)[:5])
    message = (
        f"{file} holds {listed}, far from the other values. If that marks a gap, set missing = [{codes}]."
    )
    return [Notice("gap_code", message)] if found else []


def backward_times(file: str, rows: Array, times: Array, groups: Array) -> list[Notice]:
    """A record may run either way, but not both."""
    for own in _by_group(groups):
        steps = np.diff(times[own])
        steps *= np.sign(np.sum(np.sign(steps))) or 1
        for at in np.flatnonzero(steps < 0)[:1]:
            message = (
                f"{file}: time runs backwards from row {rows[own[at]]} to row {rows[own[at + 1]]}. If it "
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


def _by_group(groups: Array) -> list[Array]:
    return [own for own in groups_of(groups) if len(own) > 1]
