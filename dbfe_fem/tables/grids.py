"""A file to rows of cells: each sheet of a workbook, or each likely way to split a text."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from itertools import islice
from typing import Any

from dbfe_fem import limits
from dbfe_fem.errors import InputError, suggestion
from dbfe_fem.tables.numerals import Cell, is_number
from dbfe_fem.tables.stamps import DATE, STAMP

# The row's number, from 1, and its cells.
type Row = tuple[int, list[Cell]]

HEAD = 500  # rows in which the header and the first reading are sought
COMMENT = re.compile(r"\s*(?:#(?!N/A|NV|[A-Z/0]+[!?])|%|//|!)+")
_WORD = r'"[^"]*"|[^ \t]+(?: [(\[][^)\]]{0,40}[)\]](?![^ \t]))?'
_PHRASE = r"[^ \t]+(?: [^ \t]+)*"  # in aligned columns, a single blank is part of a name
_WORD_OR_STAMP = rf"(?:{DATE}) \d+:\d\d[^ \t]*(?: [AP]M)?|{_WORD}"


@dataclass(frozen=True)
class Grid:
    """`rows` yields the rows that are not blank. `delimiter` is " " for runs of blanks, None in a workbook.

    `comments` are the comment lines near the top, by row number: one of them may be the header.
    """

    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    comments: Sequence[tuple[int, str]] = ()
    sheet: str | None = None


def is_datum(cell: Cell) -> bool:
    return is_number(cell) or STAMP.fullmatch(str(cell)) is not None


def text_grids(lines: list[str], join_stamps: bool) -> list[Grid]:
    """The ways to split the text, likeliest first. With `join_stamps`, no blank splits a date-time."""
    comments: list[tuple[int, str]] = []
    for index, line in enumerate(lines):
        if mark := COMMENT.match(line):
            lines[index] = ""
            if len(comments) < HEAD:
                comments.append((index + 1, line[mark.end() :]))
    grids = [Grid(partial(_delimited, lines, mark), mark, comments) for mark in "\t;|,"]
    grids.append(Grid(partial(_spaced, lines, _WORD_OR_STAMP if join_stamps else _WORD), " ", comments))
    if join_stamps:
        grids.append(Grid(partial(_spaced, lines, _PHRASE), " ", comments))
    scores = [_score(grid) for grid in grids]
    most_rows = max(rows for rows, _ in scores)

    def rank(index: int) -> tuple[bool, bool, int]:
        # Commas and blanks also occur inside numbers and dates, so the other delimiters go first.
        rows, characters = scores[index]
        return 2 * rows > most_rows, rows > 0 and index < 3, characters

    order = sorted(range(len(grids)), key=rank, reverse=True)
    return [grids[index] for index in order if 2 * scores[index][0] >= most_rows]


def header_splits(line: str, delimiter: str) -> Iterator[list[Cell]]:
    """The ways to split a commented header, which need not use the delimiter of the rows."""
    for mark in dict.fromkeys(delimiter + "\t;, "):
        for _, cells in _spaced([line], _WORD) if mark == " " else _delimited([line], mark):
            yield cells
    yield from (cells for _, cells in _spaced([line], _PHRASE))


def _score(grid: Grid) -> tuple[int, int]:
    """How many of the first rows split into two or more numbers, and the characters in those numbers."""
    rows = characters = 0
    try:
        for _, cells in islice(grid.rows(), HEAD):
            data = [str(cell) for cell in cells[:50] if is_datum(cell)]
            if len(data) > 1:
                rows, characters = rows + 1, characters + sum(map(len, data))
    except InputError:
        pass  # raised again if this grid is the one that is read
    return rows, characters


def _delimited(lines: list[str], delimiter: str) -> Iterator[Row]:
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for fields in reader:
            # A quote left open swallows the rows after it.
            if reader.line_num > number and any(_holds_rows(field, delimiter) for field in fields):
                raise csv.Error
            cells: list[Cell] = [field.strip() for field in fields]
            if any(cells):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(f"row {number} has a quote that is not closed, or a huge cell. Mend it.") from None


def _holds_rows(field: str, delimiter: str) -> bool:
    later = field.split("\n")[1:]
    return any(sum(is_datum(part.strip()) for part in line.split(delimiter)) > 1 for line in later)


def _spaced(lines: list[str], word: str) -> Iterator[Row]:
    pattern = re.compile(word)
    for number, line in enumerate(lines, 1):
        if words := pattern.findall(line.partition(" #")[0].strip()):
            yield number, [word.strip('"').strip() for word in words]


def workbook_grids(raw: bytes, sheet: str | int | None) -> list[Grid]:
    """The chosen sheet, or every visible one."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            pages = [
                page
                for number, page in enumerate(book.worksheets, 1)
                if sheet in (page.title, number) or (sheet is None and page.sheet_state == "visible")
            ]
            grids = [Grid(_sheet_rows(page).__iter__, sheet=page.title) for page in pages]
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in the zip, XML or cell reader, each in its own way
        raise InputError(f"this is not a readable xlsx workbook ({error}). Save it as xlsx or CSV.") from None
    if not grids:
        raise InputError(f"there is no sheet {sheet!r}. {suggestion(str(sheet), book.sheetnames)}")
    return grids


def _sheet_rows(page: Any) -> list[Row]:
    page.reset_dimensions()  # some writers state a wrong size, which would cut the table short
    rows = []
    for number, values in enumerate(page.iter_rows(values_only=True), 1):
        if number > limits.READINGS:
            raise InputError(f"a sheet has more than {limits.READINGS:,} rows. Thin the readings.")
        cells = [_cell(value) for value in values]
        if any(cell != "" for cell in cells) and (cells[0] == "#" or not COMMENT.match(str(cells[0]))):
            rows.append((number, cells))
    return rows


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value).strip()
