"""Date-time stamps. A date that can be read two ways is refused."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta, timezone

from dbfe_fem.errors import InputError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*"
DATE = rf"\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?[-/. ]+{_MONTH}[-/., ]+\d{{2,4}}|{_MONTH}\.? \d\d?,? \d{{4}}"
CLOCK = re.compile(r"(\d{1,6}):(\d\d)(?::(\d\d(?:[.,]\d+|:\d\d\d)?))?")
STAMP = re.compile(
    rf"(?P<date>{DATE})(?:(?:T|,? +|_)(?P<clock>{CLOCK.pattern})"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE | re.ASCII,
)


def read_start(text: str) -> datetime:
    match = STAMP.fullmatch(text.strip())
    if match is None or len(orders := _orders(match["date"], None)) > 1:
        raise ValueError("write the date year first, as in 2024-05-17 08:30:00.")
    return _moment(match, orders[0])


def read_stamps(cells: Sequence[str], date_order: str | None, place: Callable[[int], str]) -> list[datetime]:
    """`place` names a cell by its index."""
    matches = []
    for index, cell in enumerate(cells):
        if (match := STAMP.fullmatch(" ".join(cell.split()))) is None:
            raise InputError(
                f"{place(index)} is not a date and time. Write it as 2024-05-17 08:30:00, or set time_format."
            )
        matches.append(match)
    # One order must fit the whole column: a single day past the 12th settles it.
    readings: dict[tuple[datetime, ...], str] = {}
    failures = []
    for order in _orders(matches[0]["date"], date_order):
        moments: list[datetime] = []
        try:
            for match in matches:
                moments.append(_moment(match, order))
            readings[tuple(moments)] = order
        except ValueError:
            failures.append(len(moments))
    if not readings:
        raise InputError(f"{place(max(failures))} is not a valid date. Correct it, or set date_order.")
    if len(readings) > 1:
        choices = " or ".join(f'"{order}"' for order in readings.values())
        raise InputError(f"{place(0)}: the order of day and month is ambiguous. Set date_order = {choices}.")
    return list(*readings)


def _orders(date: str, given: str | None) -> list[str]:
    if re.match(r"\d{4}", date):
        return ["ymd"]
    if date[0].isalpha():
        return ["mdy"]
    if given:
        return [given]
    if re.search("[a-zA-Z]", date) or re.fullmatch(r"\d+\.\d+\.\d{4}", date):
        return ["dmy"]
    return ["dmy", "mdy"] if re.search(r"\d{4}$", date) else ["dmy", "mdy", "ymd"]


def _moment(match: re.Match[str], order: str) -> datetime:
    parts = dict(zip(order, re.findall(r"\d+|[a-z]+", match["date"].lower()), strict=True))
    year = int(parts["y"])
    if len(parts["y"]) <= 2:
        year += 2000 if year < 69 else 1900
    month = int(parts["m"]) if parts["m"].isdigit() else _MONTHS.index(parts["m"][:3]) + 1
    hours, minutes, seconds = (
        *map(float, (re.sub("[,:]", ".", part) for part in (match["clock"] or "0:0").split(":", 2))),
        0.0,
    )[:3]
    if hours > (12 if match["half"] else 24) or minutes >= 60 or seconds >= 61 or not 1000 < year < 9000:
        raise ValueError("this is not a valid date and time.")
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"].lower() == "pm")
    day = datetime(year, month, int(parts["d"]), tzinfo=_zone(match["zone"]))
    return day + timedelta(hours=hours, minutes=minutes, seconds=seconds)


def _zone(text: str | None) -> timezone | None:
    if text is None:
        return None
    if text.isalpha():
        return timezone(timedelta())
    offset = timedelta(hours=int(text[1:3]), minutes=int(text[3:].lstrip(":") or 0))
    return timezone(-offset if text[0] == "-" else offset)
