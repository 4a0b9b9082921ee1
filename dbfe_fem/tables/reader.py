"""The one reader of tables, for readings and for series."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dbfe_fem import limits
from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.symbolic.parser import shown
from dbfe_fem.tables.grids import Grid, Row, text_grids, workbook_grids
from dbfe_fem.tables.header import (
    Label,
    Layout,
    NoHeader,
    filled_width,
    find_layout,
    is_position,
    looks_numeric,
)
from dbfe_fem.tables.numerals import MISSING, Cell, decimal_mark, plain, to_number
from dbfe_fem.tables.options import TableOptions
from dbfe_fem.tables.stamps import CLOCK, STAMP, seconds_since
from dbfe_fem.tables.text import decode, folded, read_bytes

_LARGEST_FILE = 1 << 30
_MOST_HEADERS = 5
_TIME = re.compile(r"(t|(?i:time))\s*([(\[/].*)?")
_GAP_CODES = (-999.0, -999.9, -999.25, -9999.0, -99999.0, -7999.0, -6999.0)


@dataclass(frozen=True, eq=False)
class Table:
    """Arrays of shape (count,), with nan for empty cells. `rows` count from 1, and `times` are scaled."""

    rows: Array
    times: Array
    columns: dict[Label, Array]
    notices: tuple[Notice, ...]


def read_table(
    path: Path, options: TableOptions, required: Sequence[Label], optional: Sequence[str] = ()
) -> Table:
    """The time column that `options` names, every `required` column, and the `optional` ones that exist.

    With no time column, all times are zero.
    """
    try:
        grid, layout = _find(path, options, [*options.time, *required], optional)
        rows, remarks = _body(grid, layout)
        body = _Body(rows, layout, options, grid.delimiter)
        times = body.times() * options.time_scale if options.time else np.zeros(len(rows))
        columns = {label: body.numbers(label) for label in (*required, *optional) if label in layout.columns}
    except InputError as error:
        raise InputError(f"{options.file}: {error}") from None
    notices = body.notices
    if remarks:
        message = f"{options.file}: left out {len(remarks)} row(s) of text, the first being row {remarks[0]}."
        notices.append(Notice("text_rows", message))
    unused = (cell for column, cell in enumerate(layout.header) if column not in layout.columns.values())
    if not options.time and (name := next((c for c in unused if _TIME.fullmatch(str(c))), None)):
        message = (
            f"{options.file} has a column {name!r}, which is left out, since it is read as steady data. If "
            "it changes in time, add [time]."
        )
        notices.append(Notice("time_ignored", message))
    for code in _GAP_CODES:
        if any(_stands_apart(code, values) for values in columns.values()):
            message = f"{options.file} holds {code:g}. If that marks a gap, set missing = [{code:g}]."
            notices.append(Notice("gap_code", message))
    return Table(np.array([number for number, _ in rows]), times, columns, tuple(notices))


def _stands_apart(code: float, values: Array) -> bool:
    near = values[np.abs(values - code) < 100]
    return len(near) > 0 and bool(np.all(near == code))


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


def _body(grid: Grid, layout: Layout) -> tuple[list[Row], list[int]]:
    """The rows of numbers, and where rows of text stand among them. Units under the header pass quietly."""
    rows: list[Row] = []
    remarks = []
    # Columns aligned by eye with runs of tabs shift from row to row.
    unnamed = [
        c for c in range(1, layout.width) if grid.delimiter == "\t" and layout.header[c : c + 1] == [""]
    ]
    for number, cells in grid.rows():
        if number <= layout.after:
            continue
        if cells == layout.header or not any(map(looks_numeric, cells)):
            if rows:
                remarks.append(number)
            continue
        width = filled_width(cells)
        if width > layout.width or (grid.delimiter == " " and width < layout.width):
            remedy = (
                "Write NaN for a gap, and put names that hold blanks in quotes."
                if grid.delimiter == " "
                else "Name every column in the header; with decimal commas, separate cells with semicolons."
            )
            raise InputError(f"row {number} has {width} cells, not {layout.width}: {shown(cells)}. {remedy}")
        cells = cells + [""] * (layout.width - len(cells))
        if any(cells[c] != "" for c in unnamed) and any(cells[c] == "" for c in layout.columns.values()):
            raise InputError(f"row {number} is out of line with the header. Put one tab between cells.")
        rows.append((number, cells))
        if len(rows) > limits.READINGS:
            raise InputError(f"there are more than {limits.READINGS:,} rows. Thin or average them.")
    if not rows:
        raise InputError(f"there are no rows of numbers after row {layout.after}. Check the file.")
    return rows, remarks


class _Body:
    """Converts the columns of a table's rows."""

    def __init__(self, rows: list[Row], layout: Layout, options: TableOptions, delimiter: str | None) -> None:
        self.rows, self.columns, self.options = rows, layout.columns, options
        self.notices: list[Notice] = []
        self.gaps = MISSING | {mark.casefold() for mark in options.missing if isinstance(mark, str)}
        self.mark = options.decimal or decimal_mark(
            ((number, cells[column]) for number, cells in rows for column in self.columns.values()), delimiter
        )

    def is_gap(self, cell: Cell) -> bool:
        return isinstance(cell, str) and plain(cell).casefold() in self.gaps

    def numbers(self, label: Label) -> Array:
        column, values = self.columns[label], []
        for number, cells in self.rows:
            value = math.nan if self.is_gap(cells[column]) else to_number(cells[column], self.mark)
            if value is None:
                raise InputError(
                    f"row {number}, column {label!r}: {shown(cells[column])} is not a finite number. "
                    "Correct it, empty the cell, or list it under `missing`."
                )
            values.append(math.nan if value in self.options.missing else value)
        return np.array(values)

    def times(self) -> Array:
        """Numbers as they are; stamps and h:mm:ss in seconds."""
        label, columns = self.options.time[0], [self.columns[label] for label in self.options.time]
        filled = [i for i, (_, row) in enumerate(self.rows) if not any(self.is_gap(row[c]) for c in columns)]
        texts = [_joined([self.rows[i][1][column] for column in columns]) for i in filled]

        def place(index: int) -> str:
            return f"row {self.rows[filled[index]][0]}, column {label!r}: {shown(texts[index])}"

        result = np.full(len(self.rows), math.nan)
        if not texts:
            return result
        if STAMP.fullmatch(" ".join(texts[0].split())):
            is_date_only = all(":" not in text or text.endswith(" 00:00:00") for text in texts)
            if is_date_only and any(CLOCK.match(str(cell)) for cell in self.rows[filled[0]][1]):
                raise InputError(
                    f"{place(0)} is a date, and its time of day stands in another column. "
                    'Give both, as in time = ["Date", "Time"] or time = [1, 2].'
                )
            result[filled] = seconds_since(self.options.start, texts, self.options.date_order, place)
        elif self.options.start is not None or len(columns) > 1:
            raise InputError(
                f"{place(0)} is not a date, which `start` and a pair of time columns need. "
                "Write dates as 2024-05-17 08:30:00, or give one column of numbers and no `start`."
            )
        elif CLOCK.fullmatch(texts[0]):
            for index, text in enumerate(texts):
                if (clock := CLOCK.fullmatch(text)) is None or clock[3] is None:
                    raise InputError(f"{place(index)} is not hours:minutes:seconds. Write all three.")
                seconds = float(clock[3].replace(",", "."))
                result[filled[index]] = 3600 * int(clock[1]) + 60 * int(clock[2]) + seconds
            if result[filled[0]] >= 3600:
                message = (
                    f"{self.options.file}: {place(0)} is read as time elapsed since t = 0. "
                    "If it is a time of day, add its date and a `start` key."
                )
                self.notices.append(Notice("elapsed_time", message))
        else:
            return self.numbers(label)
        return result


def _joined(cells: list[Cell]) -> str:
    """One stamp from a date and a time of day. A workbook's dates come with a midnight of their own."""
    return str(cells[0]) if len(cells) == 1 else f"{str(cells[0]).removesuffix(' 00:00:00')} {cells[1]}"
