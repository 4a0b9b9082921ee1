"""Logged series with fewer rows, so that steps need not follow every wiggle."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solveh_banded

from dbfe_fem.arrays import Array
from dbfe_fem.fem.terms import Terms
from dbfe_fem.simulator.time_grid import TimeGrid, bisected, merged
from dbfe_fem.symbolic.expression import COMPARISONS, Series

_FEWEST_ROWS = 32
_GROWTH = 4
"""Of the rows, from one smoothing to the next. The last has this many times fewer than the series."""


def smoothable(terms: Terms) -> list[Series]:
    """The series that only scale terms. Those that set a switch, or enter a shape, stay as they are."""
    clocks = [term.clock for term in terms.linear]
    others = [term.scalar * term.shape for term in terms.linear] + [t.integrand for t in terms.nonlinear]
    others += [node for clock in clocks for node in clock.nodes() if node.operation in (*COMPARISONS, "sign")]
    kept = {series for expression in others for series in expression.series}
    return list(dict.fromkeys(series for clock in clocks for series in clock.series if series not in kept))


def smoothings(logged: list[Series], times: Array, outputs: Array) -> Iterator[dict[Series, Series]]:
    """Ever closer substitutes, whose rows bisect `times`. The last of them is none at all."""
    count = len(times) + _FEWEST_ROWS
    while long := [series for series in logged if _rows(series, times).sum() > _GROWTH * count]:
        yield {series: _smoothed(series, times, outputs, count) for series in long}
        count *= _GROWTH
    yield {}


def rough_rows(logged: list[Series], times: Array, share: float) -> Array:
    """The times of those rows at which a long series has a kink of over that share of its range.

    They are moved onto the lattice that its logger kept to, since a file's rounding would give each step a
    length of its own, and so a factorisation.
    """
    found = [np.empty(0)]
    for series in logged:
        if _rows(series, times).sum() > _GROWTH * (len(times) + _FEWEST_ROWS):
            rows, values, gaps = series.times, series.values, np.diff(series.times)
            between = (values[:-2] * gaps[1:] + values[2:] * gaps[:-1]) / (gaps[1:] + gaps[:-1])
            is_rough = np.abs(values[1:-1] - between) > share * np.ptp(values)
            gap = np.ptp(rows) / np.rint(gaps / np.median(gaps)).sum()
            places = np.unique(np.rint((rows[1:-1][is_rough] - rows[0]) / gap))
            # A row between two rough ones costs less than another length of step does.
            found.append(rows[0] + gap * np.unique(np.add.outer(places, [-1, 0, 1])))
    rows = np.concatenate(found)
    return rows[(rows > 0) & (rows < times[-1])]


def on_rows(grid: TimeGrid, rows: Array, outputs: Array) -> TimeGrid:
    """Steps that land on the `rows`, and are nowhere much longer than the grid's."""
    if not len(rows):
        return grid
    end, rows = grid.times[-1], np.sort(rows)
    landmarks = merged(end, grid.switches, outputs)
    # A row that all but meets a landmark would leave a sliver of a step.
    after = np.searchsorted(landmarks, rows)
    room = np.minimum(landmarks[after] - rows, rows - landmarks[after - 1])
    times = merged(end, landmarks, rows[room > 0.01 * np.median(np.diff(rows, prepend=0.0))])
    while (long := np.diff(np.interp(times, grid.times, np.arange(len(grid.times)))) > 1.5).any():
        times = bisected(times, long)
    return grid.at(times)


def _rows(series: Series, times: Array) -> Array:
    return np.diff(np.interp(times, series.times, np.arange(len(series.times))))


def _smoothed(series: Series, times: Array, outputs: Array, count: int) -> Series:
    """Rows go where the running integral strays most, and sooner where results are soon taken."""
    while True:
        fine = np.union1d(times, series.times[(series.times > 0) & (series.times < times[-1])])
        values, starts = series(fine), np.searchsorted(fine, times[:-1])
        smooth = Series(times, _projected(fine, values, times))
        lost = values - smooth(fine)
        running = np.cumsum(np.diff(fine) * (lost[1:] + lost[:-1]) / 2)
        strays = np.maximum.reduceat(running, starts) - np.minimum.reduceat(running, starts)
        waits = outputs[np.minimum(np.searchsorted(outputs, times[1:]), len(outputs) - 1)] - times[:-1]
        strays *= (_rows(series, times) > 2) / np.sqrt(waits)
        if len(times) >= count or not strays.max() > 1e-12 * np.abs(values).max() * np.sqrt(times[-1]):
            return smooth
        times = bisected(times, strays > strays.max() / 2)


def _projected(fine: Array, values: Array, times: Array) -> Array:
    """The closest broken line through `times`, in L2, which keeps local averages; but within the range."""
    span, lengths = np.searchsorted(times, fine[:-1], side="right") - 1, np.diff(times)
    before, after = ((t - times[span]) / lengths[span] for t in (fine[:-1], fine[1:]))
    early, late = (np.diff(fine) * (v + values[:-1] + values[1:]) / 6 for v in (values[:-1], values[1:]))
    rising = early * before + late * after
    loads = np.bincount(span, early + late - rising, len(times)) + np.bincount(span + 1, rising, len(times))
    bands = np.array([np.append(0, lengths) / 6, (np.append(0, lengths) + np.append(lengths, 0)) / 3])
    return np.clip(solveh_banded(bands, loads), values.min(), values.max())
