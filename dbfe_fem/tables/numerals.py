"""Cells to numbers, with either decimal mark. A number that can be read two ways is refused."""

import math
import re
from collections.abc import Iterable

from dbfe_fem.errors import InputError

# A spreadsheet's numeric cell is a float already, and has no decimal mark to settle.
type Cell = str | float

MISSING = frozenset({"", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "--", "---"})
_TYPOGRAPHY = str.maketrans(
    "\u2212\u2010\u2011\u2012\u2013\u2014\uff0d\u00a0\u202f\u2009\u2019", "-------   '"
)
_TYPOGRAPHY |= {0xFEE0 + code: code for code in b"0123456789.+"}  # full-width forms
_NUMERAL = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eEdD][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_SIMPLE = {mark: re.compile(rf"-?[0-9]+(?:[{mark}][0-9]+)?") for mark in ".,"}  # most cells, and quick
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans(",dD", ".ee", ". '")}


def plain(cell: str) -> str:
    """The cell with typographic signs and spaces as their ASCII forms."""
    return cell if cell.isascii() else cell.translate(_TYPOGRAPHY)


def is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or any(pattern.fullmatch(plain(cell)) for pattern in _NUMERAL.values())


def to_number(cell: Cell, mark: str) -> float | None:
    """The cell's finite value, or None."""
    if isinstance(cell, str) and _SIMPLE[mark].fullmatch(cell):
        cell = float(cell.replace(",", "."))
    elif isinstance(cell, str):
        if not _NUMERAL[mark].fullmatch(text := plain(cell)):
            return None
        cell = float(text.translate(_TO_PYTHON[mark]))
    return cell if math.isfinite(cell) else None


def decimal_mark(cells: Iterable[tuple[int, Cell]], delimiter: str | None) -> str:
    """The decimal mark that (row number, cell) pairs show. By themselves, 1,234 and 1.234 show none."""
    sure: dict[str, str] = {}
    unsure: dict[str, str] = {}
    shows_grouping = False
    seen = set[str]()
    for row, cell in cells:
        if cell in seen or isinstance(cell, float):
            continue
        seen.add(cell)
        text = plain(cell)
        marks = [mark for mark in ".," if mark in text]
        if not marks or (len(marks) == 1 and marks[0] in sure):
            continue
        fits = [mark for mark, pattern in _NUMERAL.items() if pattern.fullmatch(text)]
        if len(fits) == 1:
            sure.setdefault(fits[0], f"{cell!r} in row {row}")
            shows_grouping |= len(marks) == 2
        elif fits:
            unsure.setdefault(marks[0], f"{cell!r} in row {row}")
    if len(sure) == 2:
        raise InputError(
            f"{sure['.']} has a decimal point, and {sure[',']} a decimal comma. Use one of them."
        )
    mark = next(iter(sure), "," if delimiter == ";" else ".")
    other = "," if mark == "." else "."
    if other in unsure and not shows_grouping:
        raise InputError(
            f"{unsure[other]} is ambiguous: '{other}' may mark decimals or thousands. "
            'Set decimal = "." or decimal = ",".'
        )
    return mark
