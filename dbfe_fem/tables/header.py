"""Where in a grid the wanted columns stand, and where the rows of numbers begin."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from dbfe_fem.errors import InputError, suggestion
from dbfe_fem.tables.grids import HEAD, Grid, Row, header_splits, is_datum
from dbfe_fem.tables.numerals import MISSING, Cell
from dbfe_fem.tables.text import folded

# A column's name, or its number from 1. A name of digits is a number too, unless the header holds it.
type Label = str | int

_NUMERIC_START = re.compile(r"(?!1/[^\W\d]|10\^)[^\w(\[]{0,3}\d")
_UNIT = re.compile(r" ?[(\[][^()\[\]]*[)\]]$| ?/ ?\S+$")


class NoHeader(InputError):
    """This grid does not hold the wanted columns; another may."""


@dataclass(frozen=True)
class Layout:
    """Readings follow row `after`, in `width` columns. `header` is empty where columns go by number."""

    after: int
    columns: dict[Label, int]
    width: int
    header: Sequence[Cell] = ()


def is_position(label: Label) -> bool:
    return isinstance(label, int) or re.fullmatch("[0-9]{1,6}", label) is not None


def find_layout(grid: Grid, required: Sequence[Label], optional: Sequence[str]) -> Layout:
    """The first of `required` is the time column."""
    head = list(islice(grid.rows(), HEAD))
    if not head:
        raise NoHeader("the table is empty. Check the file.")
    names = [str(label) for label in required if not is_position(label)]
    layout = _by_name(grid, head, names, required, optional) if names else _by_number(grid, head, required)
    seen: dict[int, Label] = {}
    for label, column in layout.columns.items():
        if not 0 <= column < layout.width:
            raise NoHeader(f"there is no column {label}: the table's are numbered from 1 to {layout.width}.")
        if seen.setdefault(column, label) != label:
            raise InputError(f"{seen[column]!r} and {label!r} are both column {column + 1}. Correct one.")
    return layout


def _by_name(
    grid: Grid, head: list[Row], names: list[str], required: Sequence[Label], optional: Sequence[str]
) -> Layout:
    nearest: tuple[int, list[Cell]] = (-1, [])
    narrow = None
    for number, cells in _possible_headers(grid, head):
        found = sum(bool(_matches(name, cells)) for name in names)
        if found < len(names):
            if found > nearest[0] or (found == nearest[0] == 0 and len(cells) > len(nearest[1])):
                nearest = found, cells
            continue
        digits = [label for label in required if isinstance(label, str) and is_position(label)]
        named = names + digits if all(_matches(label, cells) for label in digits) else names
        columns = {label: int(label) - 1 for label in required if label not in named}
        if any(_matches(label, cells) not in ([], [columns[label]]) for label in digits if label in columns):
            absent = next(label for label in digits if not _matches(label, cells))
            raise InputError(
                f"row {number} names its columns by digits, but has no column '{absent}'. Remove that "
                "sensor, or correct its name."
            )
        for name in (*named, *optional):
            if len(matches := _matches(name, cells)) > 1:
                which = " and ".join(f"{column + 1} ({cells[column]!r})" for column in matches)
                raise InputError(f"row {number}: columns {which} could each be '{name}'. Rename one.")
            if matches:
                columns[name] = matches[0]
        # A table of notes above the readings may have a time column too.
        narrow = narrow or Layout(number, columns, filled_width(cells), cells)
        if max(columns.values()) < filled_width(cells):
            return Layout(number, columns, filled_width(cells), cells)
    if narrow:
        return narrow
    header = [cell_text(cell) for cell in nearest[1] if cell != ""]
    absent = next((name for name in names if not _matches(name, nearest[1])), names[0])
    if not header:
        raise NoHeader(f"no header names the column '{absent}'. Add one, or give the columns by number.")
    if len(header) == 1 and re.search("[,;\t|]", header[0]):
        raise NoHeader(f"the header {header[0]!r} has another separator than the rows. Use one throughout.")
    advice = suggestion(absent, header)
    raise NoHeader(
        f"there is no column '{absent}' in the header {', '.join(header[:30])[:400]!r}. "
        f"{advice + ' ' if advice.endswith('?') else ''}Rename the column, or correct the case file."
    )


def _possible_headers(grid: Grid, head: list[Row]) -> Iterator[Row]:
    yield from (row for row in head if not all(is_datum(cell) or cell == "" for cell in row[1][:50]))
    first = next((row for row in head if sum(map(is_datum, row[1])) > 1), None)
    if first is None:
        return
    for number, line in reversed(grid.comments):
        for cells in header_splits(line, grid.delimiter or " ") if number < first[0] else ():
            if len(cells) == len(first[1]):
                yield number, cells


def _by_number(grid: Grid, head: list[Row], required: Sequence[Label]) -> Layout:
    columns = {label: int(label) - 1 for label in required}
    time, is_alone = columns[required[0]], all(len(cells) == 1 for _, cells in head)
    starts = (index for index, (_, cells) in enumerate(head) if _is_reading(cells, time, is_alone))
    if (first := next(starts, None)) is None:
        raise NoHeader(f"no row has a time in column {required[0]} and a number beside it. Check `time`.")
    above = head[first - 1][1] if first else []
    digits = [label for label in required if isinstance(label, str)]
    if digits and all(_matches(label, above) not in ([], [columns[label]]) for label in digits):
        raise InputError(
            f"{digits[0]!r} may be a column's number or its name in row {head[first - 1][0]}. "
            "Give `time` by name, and digits are then read as names."
        )
    widths = [filled_width(cells) for _, cells in head[first:]]
    usual = max(set(widths), key=widths.count)
    named = 0 if grid.delimiter == " " else filled_width(above)  # the words of a title are not columns
    if (
        grid.delimiter == ","
        and max(1, *columns.values()) < named < max(widths)
        and _are_split(head[first:], named)
    ):
        return Layout(head[first][0] - 1, columns, named)
    return Layout(head[first][0] - 1, columns, max(usual, len(head[first][1]), named))


def _are_split(rows: Sequence[Row], named: int) -> bool:
    """Whether rows that are wider than their header look like numbers cut at a decimal comma."""
    tails = [
        cells[-2:] for _, cells in ((n, row[: filled_width(row)]) for n, row in rows) if len(cells) > named
    ]
    return all(re.fullmatch(r"[-+]?\d+,\d+", ",".join(map(str, tail))) for tail in tails)


def _is_reading(cells: Sequence[Cell], time: int, is_alone: bool) -> bool:
    """A row of numbers whose time is absent or mistyped must not pass for a title."""
    if not 0 <= time < len(cells) or (len(cells) < 2 and not is_alone) or not any(map(is_datum, cells)):
        return False
    text = str(cells[time]).casefold()
    if looks_numeric(cells[time]):
        return True
    rest_are_numbers = all(is_datum(cell) or cell == "" for cell in (*cells[:time], *cells[time + 1 :]))
    return rest_are_numbers and (text in MISSING or re.search(r"\d|^#|^[-+]?inf(inity)?$", text) is not None)


def looks_numeric(cell: Cell) -> bool:
    """True for numbers, dates and mistyped ones; false for words and for units such as 1/s and 10^-3 m."""
    return _NUMERIC_START.match(str(cell)) is not None or is_datum(cell)


def filled_width(cells: Sequence[Cell]) -> int:
    width = len(cells)
    while width and cells[width - 1] == "":
        width -= 1
    return width


def _matches(name: str, cells: Sequence[Cell]) -> list[int]:
    """The columns with this name: exactly, else in any letter case, else with a unit after it."""
    texts = [cell_text(cell) for cell in cells]
    if exact := [column for column, text in enumerate(texts) if text == name]:
        return exact
    spellings = {"t", "time"} if name == "t" else {folded(name)}
    texts = [folded(text.strip("'")) for text in texts]
    whole = [column for column, text in enumerate(texts) if text in spellings]
    bare = [column for column, text in enumerate(texts) if _UNIT.sub("", text) in spellings]
    # Beside "time (s)", a column "T" is more likely a temperature than the time.
    return bare if name == "t" else whole or bare


def cell_text(cell: Cell) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else cell[:200]
