"""The one reader of tables, for readings and for series."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.symbolic.parser import shown
from dbfe_fem.tables.body import body_rows
from dbfe_fem.tables.grids import Grid, Row, text_grids, workbook_grids
from dbfe_fem.tables.header import (
    Label,
    Layout,
    NoHeader,
    cell_text,
    find_layout,
    is_position,
)
from dbfe_fem.tables.numerals import MISSING, Cell, decimal_mark, plain, to_number
from dbfe_fem.tables.options import TableOptions
from dbfe_fem.tables.stamps import CLOCK, STAMP
from dbfe_fem.tables.text import decode, folded, read_bytes
from dbfe_fem.tables.times import elapsed, since_start

_LARGEST_FILE = 1 << 30
_MOST_HEADERS = 5
_TIME = re.compile(r"(t|(?i:time))\s*([(\[/].*)?")
_MILLISECONDS = re.compile(r"(?i)ms(ec)?|milli.*")


@dataclass(frozen=True, eq=False)
class Table:
    """Arrays of shape (count,), with nan for empty cells. `rows` count from 1, and `times` are scaled.

    `names` are the texts of the column that was asked for as such.
    """

    rows: Array
    times: Array
    columns: dict[Label, Array]
    names: list[str]
    notices: tuple[Notice, ...]

    def mean(self, labels: Sequence[Label]) -> Array:
        """A gap in one column is a gap in the mean, which would else jump there."""
        return np.mean([self.columns[label] for label in labels], axis=0)


def read_table(
    path: Path,
    options: TableOptions,
    required: Sequence[Label],
    optional: Sequence[str] = (),
    *,
    names: Label | None = None,
    is_wide: bool = True,
) -> Table:
    """The times that `options` gives, every `required` column, and the `optional` ones that exist.

    With no time column and no interval, all times are zero. Unless it `is_wide`, rows may share a time.
    """
    texts = [] if names is None else [names]
    try:
        grid, layout = _find(path, options, [*options.time, *required, *texts], optional)
        rows, notices = body_rows(grid, layout, options.file)
        numeric = [column for label, column in layout.columns.items() if label not in texts]
        body = _Body(rows, layout, numeric, options, grid.delimiter)
        times = body.times(is_wide=is_wide) * options.time_scale
        if options.window:
            kept = _within(times, options.window)
            times, body.rows = times[kept], [rows[index] for index in kept]
        columns = {label: body.numbers(label) for label in (*required, *optional) if label in layout.columns}
    except InputError as error:
        raise InputError(f"{options.file}: {error}") from None
    found = [cell_text(cells[layout.columns[label]]) for label in texts for _, cells in body.rows]
    notices += [*body.notices, *_time_notices(layout, options)]
    return Table(np.array([number for number, _ in body.rows]), times, columns, found, tuple(notices))


def _within(times: Array, window: Sequence[float]) -> Array:
    slack = 1e-9 * np.abs(window).max()
    if not len(kept := np.flatnonzero((times >= window[0] - slack) & (times <= window[1] + slack))):
        raise InputError(
            f"window = {list(window)} holds no row: the times run from {np.fmin.reduce(times):.10g} to "
            f"{np.fmax.reduce(times):.10g}. Change it, or time_scale or start."
        )
    return kept


def _time_notices(layout: Layout, options: TableOptions) -> list[Notice]:
    header = list(map(cell_text, layout.header))
    if list(options.time) == ["t"] and header:
        name = header[layout.columns["t"]]
        # Where all is in capitals, a T is the time.
        is_odd = re.match(r"T\b(?! ?[(\[/] ?(s|sec|min|h|d|days?)\b)", name) and not all(
            other.isupper() for other in header
        )
        message = (
            f"{options.file}: the column {name!r} is read as the time. If it is none, name the right one in "
            "`time`."
        )
        return [Notice("time_column", message)] if is_odd else []
    unused = (cell for column, cell in enumerate(header) if column not in layout.columns.values())
    if not (options.time or options.interval) and (name := next(filter(_TIME.fullmatch, unused), "")):
        message = (
            f"{options.file} has a column {name!r}, which is left out, since it is read as steady data. If "
            "it changes in time, add [time]."
        )
        return [Notice("time_ignored", message)]
    return []


def _find(
    path: Path, options: TableOptions, required: list[Label], optional: Sequence[str]
) -> tuple[Grid, Layout]:
    if len(set(required)) < len(required):
        raise InputError(f"the columns {required} are not all different. Name each once.")
    raw = read_bytes(path, _LARGEST_FILE)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old xls or a password-protected workbook. Save it as xlsx or CSV.")
    if raw.startswith(b"PK\x03\x04"):
        sheets = workbook_grids(raw, options.sheet)
        rows = [row for grid in sheets for row in grid.rows()] if options.rows else []
        above = [(number, " ".join(map(str, cells))) for number, cells in rows]

        def split(kept: Callable[[int], bool]) -> list[Grid]:
            return [replace(g, rows=[row for row in g.rows() if kept(row[0])].__iter__) for g in sheets]
    else:
        lines = decode(raw, options.encoding, [str(label) for label in required]).split("\n")
        above = list(enumerate(lines[: options.rows[0]], 1)) if options.rows else []

        def split(kept: Callable[[int], bool]) -> list[Grid]:
            chosen = [line if kept(number) else "" for number, line in enumerate(lines, 1)]
            return text_grids(chosen, len(options.time) == 1 and not any(map(is_position, required)))

    failures = []
    for kept in _windows(options.rows, above, required):
        try:
            return _choose(split(kept), required, optional)
        except NoHeader as error:
            failures.append(error)
    raise (
        NoHeader(f"in rows {options.rows[0]} to {options.rows[1]}, {failures[0]}")
        if options.rows
        else failures[0]
    )


def _windows(
    rows: Sequence[int] | None, above: list[tuple[int, str]], required: list[Label]
) -> Iterator[Callable[[int], bool]]:
    """Tests of a row's number: the `rows` alone, and then with each likely header above them,
    nearest first.
    """
    first, last = rows or (1, math.inf)
    names = [folded(str(label)) for label in required if not is_position(label)]
    likely = [
        n
        for n, text in reversed(above)
        if n < first and names and all(name in folded(text) for name in names)
    ]
    for header in (0, *likely[:_MOST_HEADERS]):
        yield lambda number, header=header: first <= number <= last or number == header  # type: ignore[misc]


def _choose(grids: list[Grid], required: list[Label], optional: Sequence[str]) -> tuple[Grid, Layout]:
    found, failures = [], []
    for grid in grids:
        try:
            found.append((grid, find_layout(grid, required, optional)))
        except NoHeader as error:
            failures.append(error)
        if grid.sheet is None and (found or all(map(is_position, required))):
            break  # without names to confirm it, only the likeliest split is safe
    if len(found) > 1:
        sheets = [grid.sheet for grid, _ in found]
        raise InputError(
            f"the sheets {sheets} all hold these columns. Choose one, as in sheet = {sheets[0]!r}."
        )
    if not found:
        raise failures[0]
    return found[0]


class _Body:
    """Converts the columns of a table's rows."""

    def __init__(
        self,
        rows: list[Row],
        layout: Layout,
        numeric: list[int],
        options: TableOptions,
        delimiter: str | None,
    ) -> None:
        self.rows, self.columns, self.header, self.options = rows, layout.columns, layout.header, options
        self.notices: list[Notice] = []
        self.gaps = MISSING | {mark.casefold() for mark in options.missing if isinstance(mark, str)}
        self.mark = options.decimal or decimal_mark(
            ((number, cells[column]) for number, cells in rows for column in numeric), delimiter
        )

    def is_gap(self, cell: Cell) -> bool:
        return isinstance(cell, str) and plain(cell).casefold() in self.gaps

    def numbers(self, label: Label) -> Array:
        """Each distinct cell is converted once: coordinates, times and rounded values repeat."""
        column = self.columns[label]
        cells = [row[column] for _, row in self.rows]
        values = dict[Cell, float]()
        for cell in dict.fromkeys(cells):
            value = math.nan if self.is_gap(cell) else to_number(cell, self.mark)
            if value is None:
                raise InputError(
                    f"row {self.rows[cells.index(cell)][0]}, column {label!r}: {shown(cell)} is not a finite "
                    "number. Correct it, empty the cell, or list it under `missing`."
                )
            values[cell] = math.nan if value in self.options.missing else value
        return np.array([values[cell] for cell in cells])

    def _filled(self, columns: list[int]) -> list[int]:
        """The indices of the rows that have no gap in these columns."""
        is_filled = np.ones(len(self.rows), dtype=bool)
        for column in columns:
            cells = [row[column] for _, row in self.rows]
            gaps = set(filter(self.is_gap, set(cells)))
            is_filled &= [cell not in gaps for cell in cells]
        return list(np.flatnonzero(is_filled).tolist())

    def times(self, *, is_wide: bool) -> Array:
        """Numbers as they are; stamps and h:mm:ss in seconds."""
        options = self.options
        if not options.time:
            return self._counted(options.interval) if options.interval else np.zeros(len(self.rows))
        label, columns = options.time[0], [self.columns[label] for label in options.time]
        fraction, last = np.zeros(1), self.header[columns[-1] : columns[-1] + 1]
        if len(columns) > 1 and any(_MILLISECONDS.fullmatch(str(name)) for name in last):
            fraction, columns = self.numbers(options.time[-1]) / 1000, columns[:-1]
        halves = [
            c
            for c, cell in enumerate(self.rows[0][1])
            if str(cell).lower() in ("am", "pm") and c not in columns
        ]
        filled = self._filled(columns)
        if filled and not options.time_format and CLOCK.search(str(self.rows[filled[0]][1][columns[-1]])):
            columns += [c for c in halves if c == columns[-1] + 1]
        joined = cache(_joined)
        parts = ([self.rows[index][1][column] for index in filled] for column in columns)
        texts = list(map(joined, *parts))

        def place(index: int) -> str:
            return f"row {self.rows[filled[index]][0]}, column {label!r}: {shown(texts[index])}"

        result = np.full(len(self.rows), math.nan)
        if not texts:
            return result
        if options.time_format or STAMP.fullmatch(" ".join(texts[0].split())):
            is_date_only = all(":" not in text or text.endswith(" 00:00:00") for text in texts)
            if (
                not options.time_format
                and is_date_only
                and any(CLOCK.match(str(cell)) for cell in self.rows[filled[0]][1])
            ):
                raise InputError(
                    f"{place(0)} is a date, and its time of day stands in another column. "
                    'Give both, as in time = ["Date", "Time"] or time = [1, 2].'
                )
            result[filled], notices = since_start(
                texts, options, self.mark, place, is_wide=is_wide and not np.any(fraction)
            )
            self.notices += notices
        elif options.start is not None or options.zone or len(columns) > 1:
            raise InputError(
                f"{place(0)} is not a date, which `start` and several time columns need. Write dates as "
                "2024-05-17 08:30:00, or set time_format, or give one column of numbers and no `start`."
            )
        elif CLOCK.fullmatch(texts[0]):
            result[filled] = elapsed(texts, place)
            if result[filled[0]] >= 3600:
                message = (
                    f"{options.file}: {place(0)} is read as time elapsed since t = 0. "
                    "If it is a time of day, add its date and a `start` key."
                )
                self.notices.append(Notice("elapsed_time", message))
        else:
            result = self.numbers(label)
        return result + fraction

    def _counted(self, interval: float) -> Array:
        numbers = np.array([number for number, _ in self.rows])
        for at in np.flatnonzero(np.diff(numbers) != np.diff(numbers).min(initial=2))[:1]:
            raise InputError(
                f"row {numbers[at] + 1} holds no reading, so `interval` cannot tell the times after it. "
                "Write NaN for a gap, or remove the row."
            )
        return interval * np.arange(len(numbers))


def _joined(*cells: Cell) -> str:
    """A workbook's dates come with a midnight of their own."""
    first, *rest = map(cell_text, cells)
    return " ".join([first.removesuffix(" 00:00:00") if rest else first, *rest])
