"""Dates and times of day written as text."""

import math
import re
from array import array
from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache

import numpy as np

from kalmand_client.files import names
from kalmand_client.files.numbers import is_number
from kalmand_client.files.options import DATE_ORDERS, FileError, ReadOptions
from kalmand_client.files.recording import Floats, Ints, Mask
from kalmand_client.files.report import Report, quote
from kalmand_client.files.table import Column
from kalmand_client.files.zones import DAY, LOCAL_EPOCH, offset

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: i for i, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)}
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,4}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?\s*"
    r"([a-z]{1,5})?\s*([-+]\d\d?(?::?\d\d)?)?(?:\s+(\d{4}))?$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_LOCAL = re.compile(r"\n(\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d))(?!\d)")
_COMPACT = re.compile(r"((?:1[89]|2[01])\d\d)(\d\d)(\d\d)(?:[T_ ]?(\d\d)(\d\d)(\d\d(?:\.\d+)?)?(Z?))?")
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@lru_cache(maxsize=4096)
def _day(text: str, order: str) -> int | None:
    """Days since 1970."""
    plain = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", text.lower()))
    parts = re.findall(r"\d+|[^\W\d]+", plain) if len(plain) < 40 else []
    if len(parts) == 2 and re.fullmatch(r"\d{4}[-/]\d\d", plain):
        parts.append("1")
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts[0] in _MONTHS:
        order = "mdy"
    elif parts[1] in _MONTHS:
        order = "dmy"
    y, m, d = (parts[order.index(letter)] for letter in "ymd")
    try:
        # Two-digit years follow POSIX: 69 is 1969 and 68 is 2068.
        year = int(y) + (0 if len(y) == 4 else 1900 if int(y) >= 69 else 2000)
        return (
            (date(year, _MONTHS.get(m) or int(m), int(d)) - _EPOCH.date()).days if len(y) in (2, 4) else None
        )
    except (ValueError, OverflowError):
        return None


def _seconds(found: re.Match[str]) -> float:
    hour, minute, second = int(found[1]), int(found[2]), float((found[3] or "0").replace(",", "."))
    if minute > 59 or second >= 61 or (found[4] and hour > 12):
        return math.nan
    if found[4]:
        hour = hour % 12 + (12 if found[4].lower() == "p" else 0)
    return hour * 3600 + minute * 60 + second


def clock(cell: str) -> float:
    """Seconds since midnight, or NaN unless the cell is a time without a date."""
    found = _CLOCK.match(cell)
    return _seconds(found) if found else math.nan


def has_clock(cell: str) -> bool:
    return ":" in cell or (len(cell) > 8 and _COMPACT.fullmatch(cell) is not None)


def _moment(cell: str, order: str) -> tuple[float, str]:
    """Seconds since 1970, and the zone that remains to be applied: `UTC` for none, empty if unstated."""
    if cell[4:5] == "-":
        try:
            moment = datetime.fromisoformat(cell)
        except ValueError:
            pass
        else:
            if moment.tzinfo:
                return (moment - _EPOCH).total_seconds(), "UTC"
            return (moment - LOCAL_EPOCH).total_seconds(), ""
    if len(cell) > 80:
        return math.nan, ""
    if packed := _COMPACT.fullmatch(cell):
        cell = "{}-{}-{} {}:{}:{}{}".format(*packed.groups("00")[:6], packed[7] or "")
    seconds, zone = 0.0, ""
    if found := _CLOCK.search(cell):
        seconds, zone = _seconds(found), (found[5] or "").upper()
        if seconds > DAY + 1:
            return math.nan, ""
        if found[6] or zone in ("Z", "GMT"):
            seconds, zone = seconds - offset(found[6] or "+0"), "UTC"
        cell = cell[: found.start()].rstrip("Tt ,_") + (f" {found[7]}" if found[7] else "")
    day = _day(cell, order)
    return (math.nan, "") if day is None else (day * DAY + seconds, zone)


def _all_iso(cells: list[str]) -> tuple[list[float], bool] | None:
    """Their seconds, and whether they lack a zone, if all are ISO 8601 and alike in that."""
    if {cell[4:5] for cell in cells} != {"-"}:
        return None
    try:
        moments = list(map(datetime.fromisoformat, cells))
        epoch = _EPOCH if moments[0].tzinfo else LOCAL_EPOCH
        return [(it - epoch).total_seconds() for it in moments], epoch is LOCAL_EPOCH
    except (ValueError, TypeError):
        return None


def is_date(cell: str) -> bool:
    return any(not math.isnan(_moment(cell, order)[0]) for order in DATE_ORDERS)


def unit_in(column: Column) -> str | None:
    """The unit of time that its name gives, or the line under that."""
    words = [*reversed(names.words(column.name.partition(" since ")[0])), *names.words(column.unit)[:1]]
    return next((names.TIME_UNITS[it] for it in words if it in names.TIME_UNITS), None)


def is_clock_column(column: Column) -> bool:
    return column.mostly(lambda cell: not math.isnan(clock(cell)))


def is_date_column(column: Column) -> bool:
    sample = column.sample()
    # A counter passes through numbers that look like YYYYMMDD, but not through those alone.
    if column.mostly(is_number):
        return sum(map(is_date, sample)) >= 0.9 * sum(map(is_number, sample)) and not unit_in(column)
    return any(map(is_date, sample))


def is_short_date_column(column: Column) -> bool:
    """Whether it has six digits to a date, in any order."""

    def fits(cell: str) -> bool:
        return len(cell) == 6 and cell.isdecimal() and is_date(f"{cell[:2]}-{cell[2:4]}-{cell[4:]}")

    return bool(re.search("date|datum|yy", names.key(column.name))) and column.mostly(fits)


def read_dates(
    column: Column, line: Ints, options: ReadOptions, report: Report, short: bool
) -> tuple[Floats, Mask]:
    """Seconds since 1970, NaN where a cell is no date, and which of them state no zone.

    `short` dates were written as six digits.
    """
    order = options.date_order or _date_order(column, line, report, short)
    seconds, unzoned = array("d"), bytearray()
    for chunk in column.chunks:
        cells = chunk.split("\n")
        if alike := _all_iso(cells):
            seconds.extend(alike[0])
            unzoned.extend([alike[1]] * len(cells))
            continue
        for cell in cells:
            value, zone = _moment(cell, order)
            if zone not in ("", "UTC") and options.timezone is None:
                raise FileError(
                    f"Line {line[len(seconds)]}: the zone in {quote(cell)} is an abbreviation, and those are "
                    "not unique. Give --timezone, such as Europe/Paris or +01:00."
                )
            seconds.append(value)
            unzoned.append(zone != "UTC")
    t = np.array(seconds)
    return t, np.frombuffer(unzoned, np.bool_) & np.isfinite(t)


def _date_order(column: Column, line: Ints, report: Report, short: bool) -> str:
    texts = list(dict.fromkeys(text for chunk in column.chunks for text in _LOCAL.findall("\n" + chunk)))
    days = {order: [_day(text, order) for text in texts] for order in DATE_ORDERS}
    valid = {order: {i for i, day in enumerate(days[order]) if day is not None} for order in DATE_ORDERS}
    possible = set().union(*valid.values())
    if not possible:
        return "ymd"
    fitting = [order for order in DATE_ORDERS if valid[order] == possible]
    # Wherever dates are written with points, the day comes first.
    if "dmy" in fitting and all("." in text for text in texts):
        fitting = ["dmy"]

    def locate(indices: Iterable[int]) -> str:
        text = texts[min(indices)]
        row = next(row for row, cell in enumerate(column) if cell.startswith(text))
        return f"{line[row]}: {quote(text)}"

    if not fitting:
        best = max(DATE_ORDERS, key=lambda order: len(valid[order]))
        raise FileError(
            f"Line {locate(possible - valid[best])} is not {_ORDER_NAMES[best]}, as other dates are. "
            "Correct it, or give --date-order to count such rows as unusable."
        )
    if short and len(fitting) > 1:
        return _likeliest_order({it: [day for day in days[it] if day is not None] for it in fitting}, report)
    if differing := [i for i in possible if len({days[order][i] for order in fitting}) > 1]:
        readings = " or ".join(
            f"--date-order {order} ({_EPOCH + timedelta(days[order][min(differing)] or 0):%d %B %Y})"
            for order in fitting
        )
        raise FileError(f"Line {locate(differing)} is an ambiguous date. Give {readings}.")
    report.say(f"Dates are read {_ORDER_NAMES[fitting[0]]}; --date-order overrides.")
    return fitting[0]


def _likeliest_order(days: dict[str, list[int]], report: Report) -> str:
    """Six digits are a logger's, whose days follow each other, and are past but likely recent."""
    today = (datetime.now(UTC) - _EPOCH).days + 1
    best = min(days, key=lambda it: (max(days[it]) > today, max(days[it]) - min(days[it]), -max(days[it])))
    first = f"{_EPOCH + timedelta(days[best][0]):%d %B %Y}"
    report.say(
        f"Dates are read {_ORDER_NAMES[best]}, from {first}, which is only a guess; --date-order overrides."
    )
    return best
