"""A time column as exact nanoseconds: seconds, smaller units, or ISO dates."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from statistics import median

from kbr_filter.logs.roles import words_of
from kbr_filter.logs.tables.cells import MISSING, is_numeric, plain_number
from kbr_filter.sensors.alignment.ticks import SECOND

UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), SECOND),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 10**6),
    **dict.fromkeys(("us", "µs", "usec", "micros", "microseconds"), 10**3),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanoseconds"), 1),
}
UNIT = rf"[ _]*[\[(/]? *(?:{'|'.join(UNITS)}) *[\])]?"
NAMES = ("t", "time", "time[ _]?stamp", "stamp", "ts", "seconds", "date[ _]?time", "date")
ANY_NAME = "|".join(f"({name})" for name in NAMES)
TIME = re.compile(rf"[_%#]*(?:{ANY_NAME})(?:\b|(?=_))(?:{UNIT})?", re.IGNORECASE)
ISO = re.compile(
    r"(?:(\d{4})[-/](\d\d?)[-/](\d\d?)[t _]*)?"
    r"(?:(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?)? *(?:z|utc|([-+])(\d\d):?(\d\d)?)?"
)
LOCAL_DATE = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d{2,4}\b")
# The years 2000 to 2100.
SPREADSHEET_DAYS = (36_526, 73_051)
EPOCH = datetime(1970, 1, 1)


def find_time(names: Sequence[str]) -> int | None:
    """The column that is most plainly called time, perhaps with a unit: `t`, `timestamp [ns]`."""
    found = ((match, index) for index, name in enumerate(names) if (match := TIME.fullmatch(name)))
    return min(((match.lastindex, index) for match, index in found), default=(0, None))[1]


def may_be_time(name: str) -> bool:
    """Whether the name has a word for time among others, as `M1 Time Stamp (ms)` has."""
    return bool({"time", "timestamp", "stamp", "epoch", "elapsed", "millis"} & {*words_of(name)})


def _iso_ns(text: str) -> int | None:
    match = ISO.fullmatch(text.lower())
    if match is None or not (match[1] or match[4]):
        return None
    date = [int(part) for part in match.groups()[:3]] if match[1] else [1970, 1, 1]
    hour, minute, second, east_hours, east_minutes = (int(match[n] or 0) for n in (4, 5, 6, 9, 10))
    try:
        moment = datetime(date[0], date[1], date[2], hour, minute, second)
    except ValueError as error:
        raise ValueError(f"{text!r} is not a date: {error}") from None
    east = (3600 * east_hours + 60 * east_minutes) * (-1 if match[8] == "-" else 1)
    seconds = (moment - EPOCH) // timedelta(seconds=1) - east
    return seconds * SECOND + int((match[7] or "").ljust(9, "0")[:9])


def is_date(cell: str) -> bool:
    match = ISO.fullmatch(cell.strip().lower())
    return bool((match and (match[1] or match[4])) or LOCAL_DATE.match(cell.strip()))


def _unit_of(values: Sequence[float]) -> int:
    """Units show in the size of a date since 1970, or in steps that would be weeks in seconds."""
    size = median(map(abs, values))
    step = median([after - before for before, after in pairwise(values) if after > before] or [0])
    if SPREADSHEET_DAYS[0] < size < SPREADSHEET_DAYS[1] and 0 < step < 5e-4:
        raise ValueError(
            f"{size:.5f} looks like a spreadsheet's count of days; save times as seconds or "
            "ISO dates, or if these are seconds, call the column t_s"
        )
    for unit in (10**6, 10**3):
        if 9 * 10**17 < size * unit < 4 * 10**18 and step * unit < 20 * SECOND:
            return unit
    return 1 if size > 10**11 or step >= 10**6 else SECOND


class TimeColumn:
    """Reads cells, given the column's name and its first cells."""

    def __init__(self, name: str, first_cells: Sequence[str], mark: str) -> None:
        self._mark = mark
        values = []
        for cell in first_cells:
            with suppress(ValueError):
                values.append(float(self._decimal(cell)))
        named = re.search(rf"(?:\b|_){UNIT}$", name.lower())
        unit = UNITS[named[0].strip(" _[]()/")] if named else None
        self._unit = unit or (_unit_of(values) if values else SECOND)
        self.is_seconds = bool(values) and self._unit == SECOND

    def _decimal(self, cell: str) -> Decimal:
        text = plain_number(cell, self._mark) if is_numeric(cell) else None
        if text is None or not abs(float(text)) < 1e20:
            raise ValueError(
                f"{cell.strip()!r} is not a time in seconds, in nanoseconds or as an ISO date; "
                "correct or remove the row"
            )
        return Decimal(text) if float(text) else Decimal()

    def stamp_ns(self, cell: str) -> int | None:
        """None for an empty cell. ValueError says what is wrong."""
        text = cell.strip()
        if text.lower() in MISSING:
            return None
        stamp = None if self.is_seconds else _iso_ns(text)
        if stamp is None:
            if LOCAL_DATE.match(text):
                raise ValueError(
                    f"the date {text!r} is ambiguous; write times as seconds, as nanoseconds, "
                    "or as ISO dates such as 2024-02-01T12:00:00.5"
                )
            stamp = round(self._decimal(text) * self._unit)
        if abs(stamp) >= 2**62:
            raise ValueError(f"the time {text!r} is out of range")
        return stamp
