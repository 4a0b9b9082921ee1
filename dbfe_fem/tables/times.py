"""A table's time columns as numbers: seconds from `start` for stamps, and elapsed seconds for h:mm:ss."""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from dbfe_fem.errors import InputError, Notice
from dbfe_fem.tables.numerals import to_number
from dbfe_fem.tables.options import TableOptions
from dbfe_fem.tables.stamps import CLOCK, read_stamps

type Place = Callable[[int], str]
"""Names a cell by its index."""

_EPOCHS = {"unix": (datetime(1970, 1, 1, tzinfo=UTC), 1), "serial": (datetime(1899, 12, 30), 86400)}
_DIGITS = {"Y": 4, "j": 3}
_HOUR = 3600
_MONTHS_OF_CHANGE, _SUNDAY, _LAST_HOUR = (3, 4, 9, 10, 11), 6, 4


def elapsed(texts: Sequence[str], place: Place) -> list[float]:
    seconds = []
    for index, text in enumerate(texts):
        if (clock := CLOCK.fullmatch(text)) is None or clock[3] is None:
            raise InputError(
                f"{place(index)} is not hours:minutes:seconds. Write all three, or set time_format."
            )
        seconds.append(_HOUR * int(clock[1]) + 60 * int(clock[2]) + float(re.sub("[,:]", ".", clock[3])))
    return seconds


def since_start(
    texts: Sequence[str], options: TableOptions, mark: str, place: Place, *, is_wide: bool
) -> tuple[list[float], list[Notice]]:
    """In a table that `is_wide`, no two rows are of one moment."""
    # A column of milliseconds has been taken off already.
    start, pattern = (
        options.start,
        (options.time_format or "").removesuffix(
            " %f" * (len(texts[0].split()) < len((options.time_format or "").split()))
        ),
    )
    if pattern in _EPOCHS:
        moments = _counted(texts, *_EPOCHS[pattern], mark, place)
    elif pattern:
        start = start or (None if re.search("%[djcx]", pattern) else datetime(2000, 1, 1))
        moments = _formatted(texts, pattern, start or datetime(2000, 1, 1), place)
    else:
        moments = read_stamps(texts, options.date_order, place) if start else []
    if start is None:
        raise InputError(
            f"{place(0)} is a date. Say when t = 0 is, with a key such as start = 2024-05-17 08:30:00."
        )
    if options.zone:
        zone = ZoneInfo(options.zone)
        moments = _in_zone(moments, zone, place, is_wide=is_wide)
        (start,) = _in_zone([start], zone, lambda _: f"start = {options.start}", is_wide=False)
    for index, moment in enumerate(moments):
        if (moment.tzinfo is None) != (start.tzinfo is None):
            raise InputError(
                f"{place(index)} and start = {start}: only one has a time zone. Give it in both or neither, "
                "or set zone."
            )
    seconds = [(moment - start).total_seconds() for moment in moments]
    return seconds, [] if start.tzinfo else _clock_changes(moments, seconds, options.file, place)


def _counted(texts: Sequence[str], epoch: datetime, unit: int, mark: str, place: Place) -> list[datetime]:
    moments = []
    for index, text in enumerate(texts):
        count = to_number(text, mark if mark in text else ".")
        if count is None or not 0 <= count * unit < 1e11:
            raise InputError(
                f"{place(index)} is no count of {'seconds' if unit == 1 else 'days'} since {epoch:%Y}. Check "
                "time_format."
            )
        # A count of days holds no finer time than this.
        moments.append(epoch + timedelta(seconds=round(count * unit, 6 if unit == 1 else 3)))
    return moments


def _formatted(texts: Sequence[str], pattern: str, start: datetime, place: Place) -> list[datetime]:
    """What the pattern lacks of the date is the start's."""
    lacking = "" if re.search("%[YyGcx]", pattern) else "%Y " if re.search("%[dj]", pattern) else "%Y-%m-%d "
    # Loggers drop the leading zeros of 0030, and strptime would then read 3 o'clock.
    widths = [
        sum(_DIGITS.get(code, 2) for code in word[1::2]) if re.fullmatch("(%[YymdjHIMS]){2,}", word) else 0
        for word in pattern.split()
    ]
    moments = []
    for index, text in enumerate(texts):
        words, days = text.split(), 0
        for at, (word, width) in enumerate(
            zip(pattern.split(), widths, strict=True) if len(words) == len(widths) else ()
        ):
            words[at] = words[at].zfill(width)
            if word.startswith("%H") and re.fullmatch("24[0:]*", words[at]):
                words[at], days = "00" + words[at][2:], 1
        try:
            moments.append(
                datetime.strptime(start.strftime(lacking) + " ".join(words), lacking + pattern)
                + timedelta(days)
            )
        except (ValueError, re.error):
            raise InputError(
                f"{place(index)} does not fit time_format = {pattern!r}. Correct one of them."
            ) from None
    return moments


def _in_zone(moments: Sequence[datetime], zone: ZoneInfo, place: Place, *, is_wide: bool) -> list[datetime]:
    """In UTC. In the hour that comes twice, the order of the rows says which is meant."""
    found, former = dict[int, datetime](), None
    is_falling = moments[-1].replace(tzinfo=None) < moments[0].replace(tzinfo=None) - timedelta(hours=1)
    for index, moment in list(enumerate(moments))[:: -1 if is_falling else 1]:
        first, second = (
            moment.replace(tzinfo=moment.tzinfo or zone, fold=fold).astimezone(UTC) for fold in (0, 1)
        )
        if first > second:
            raise InputError(
                f"{place(index)} does not exist in {zone.key}, whose clocks went forward then. For a logger "
                "that "
                'keeps winter time, give a fixed zone: "Etc/GMT-1" is UTC+1.'
            )
        is_again = former is not None and (first < former <= second or (is_wide and first == former))
        found[index] = former = second if is_again else first
    return [found[index] for index in range(len(moments))]


def _clock_changes(
    moments: Sequence[datetime], seconds: Sequence[float], file: str, place: Place
) -> list[Notice]:
    steps = np.diff(seconds)
    usual = np.median(steps[steps != 0]) if steps.any() else 0.0
    for index in np.flatnonzero(np.abs(np.abs(steps - usual) - _HOUR) < 30).tolist():
        moment = moments[index + 1]
        if moment.month in _MONTHS_OF_CHANGE and moment.weekday() == _SUNDAY and moment.hour <= _LAST_HOUR:
            message = (
                f"{file}: {place(index + 1)} is an hour out of step, as when clocks change for summer time. "
                "If they "
                'did, set zone, as in zone = "Europe/Berlin".'
            )
            return [Notice("clock_change", message)]
    return []
