"""The rows under a header that hold readings."""

import re
from collections.abc import Sequence

from dbfe_fem import limits
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.symbolic.parser import shown
from dbfe_fem.tables.grids import Grid, Row, is_datum
from dbfe_fem.tables.header import Layout, filled_width, looks_numeric
from dbfe_fem.tables.numerals import Cell

_COLUMN_TYPE = re.compile(r"\d+[sdn]")
"""As in the row under the header of a USGS file."""
_STATISTIC = re.compile(
    r"(mean|average|avg|median|total|sum|min(imum)?|max(imum)?|st\.? ?d(ev)?|mittel(wert)?|summe)\W*",
    re.IGNORECASE,
)


def body_rows(grid: Grid, layout: Layout, file: str) -> tuple[list[Row], list[Notice]]:
    """Units under the header pass quietly.

    Downloads that were joined may overlap, and each has its titles.
    """
    downloads, remarks = _downloads(grid, layout)
    rows, seen, repeats = list[Row](), set[tuple[Cell, ...]](), []
    for download in downloads:
        own = [(number, _fitted(number, cells, grid, layout)) for number, cells in download]
        keys = (
            [tuple(cells[c] for c in layout.columns.values()) for _, cells in own]
            if len(downloads) > 1
            else []
        )
        again = {number for (number, _), key in zip(own, keys, strict=False) if key in seen}
        rows += [row for row in own if row[0] not in again]
        repeats += sorted(again)
        seen.update(keys)
    if not rows:
        raise InputError(f"there are no rows of numbers after row {layout.after}. Check the file.")
    last = len(rows)
    while last > 1 and _is_statistic(rows[last - 1][1], rows[: last - 1]):
        last -= 1
    left_out = {
        "text_rows": ("of text", sorted(remarks)),
        "summary_row": ("of statistics", [number for number, _ in rows[last:]]),
        "repeated_rows": ("that an earlier download holds too", repeats),
    }
    return rows[:last], [
        Notice(code, f"{file}: left out {len(found)} row(s) {what}, the first being row {found[0]}.")
        for code, (what, found) in left_out.items()
        if found
    ]


def _downloads(grid: Grid, layout: Layout) -> tuple[list[list[Row]], list[int]]:
    """The rows of numbers after each copy of the header, and where rows of text stand among them."""
    downloads, remarks, titles = [list[Row]()], [], list[list[Cell]]()
    header = layout.header or []
    names = {header[column] for column in layout.columns.values() if column < len(header)}
    are_words = not all(map(is_datum, names))
    for count, (number, cells) in enumerate(grid.rows()):
        if count > limits.READINGS:
            raise InputError(f"there are more than {limits.READINGS:,} rows. Thin or average them.")
        rows = downloads[-1]
        if number <= layout.after:
            titles.append(cells)
        elif cells == (header or (titles[-1:] and titles[-1])) and rows:
            while rows and _is_title(rows[-1][1], titles, layout):
                remarks.append(rows.pop()[0])
            remarks.append(number)
            downloads.append([])
        elif are_words and not names.isdisjoint(cells) and cells != header and names <= set(cells):
            if any(
                cells[column : column + 1] != header[column : column + 1]
                for column in layout.columns.values()
            ):
                raise InputError(
                    f"row {number} is a header with the columns in another order. Split the file there, or "
                    "set rows."
                )
            remarks.append(number)
        elif (
            cells == header
            or not any(map(looks_numeric, cells))
            or all(map(_COLUMN_TYPE.fullmatch, map(str, cells)))
        ):
            remarks += [number] * bool(rows)
        else:
            rows.append((number, cells))
    return downloads, remarks


def _is_title(cells: Sequence[Cell], titles: Sequence[Sequence[Cell]], layout: Layout) -> bool:
    """It stands just above a later header, and is like a row above the first."""
    width = filled_width(cells)
    is_like = any(title[0] == cells[0] or filled_width(title) == width for title in titles[:-1])
    return is_like and not all(
        column < width and looks_numeric(cells[column]) for column in layout.columns.values()
    )


def _is_statistic(cells: Sequence[Cell], before: Sequence[Row]) -> bool:
    """A name that an earlier row has too is a sensor's."""
    return any(
        _STATISTIC.fullmatch(str(cell))
        and all(other[column] != cell for _, other in before)
        and len(before) > 1
        for column, cell in enumerate(cells)
    )


def _fitted(number: int, cells: list[Cell], grid: Grid, layout: Layout) -> list[Cell]:
    width = filled_width(cells)
    if width > layout.width or (grid.delimiter == " " and width < layout.width):
        remedy = (
            "Write NaN for a gap, and put names that hold blanks in quotes."
            if grid.delimiter == " "
            else "Name every column in the header; with decimal commas, separate cells with semicolons."
        )
        raise InputError(f"row {number} has {width} cells, not {layout.width}: {shown(cells)}. {remedy}")
    if len(cells) < layout.width:
        cells = cells + [""] * (layout.width - len(cells))
    # Columns aligned by eye with runs of tabs shift from row to row.
    has_gap = grid.delimiter == "\t" and any(cells[c] == "" for c in layout.columns.values())
    if has_gap and any(
        name == "" and cell != "" for name, cell in zip(layout.header[1:], cells[1:], strict=False)
    ):
        raise InputError(f"row {number} is out of line with the header. Put one tab between cells.")
    return cells
