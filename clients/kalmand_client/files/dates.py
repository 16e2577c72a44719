"""Dates and times of day written as text."""

import math
import re
from array import array
from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from kalmand_client.files.options import DATE_ORDERS, FileError, ReadOptions
from kalmand_client.files.recording import Floats, Ints
from kalmand_client.files.report import Report, quote
from kalmand_client.files.table import Column

DAY = 86400
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LOCAL_EPOCH = _EPOCH.replace(tzinfo=None)
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: i for i, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)}
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,4}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?\s*"
    r"([a-z]{1,5})?\s*([-+]\d\d?(?::?\d\d)?)?(?:\s+(\d{4}))?$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_LOCAL = re.compile(r"^\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)(?!\d)", re.MULTILINE)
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


def _offset(text: str) -> int:
    digits = text[1:].replace(":", "")
    hours, minutes = (digits, "0") if len(digits) <= 2 else (digits[:-2], digits[-2:])
    return (int(hours) * 3600 + int(minutes) * 60) * (-1 if text[0] == "-" else 1)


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
            return (moment - _LOCAL_EPOCH).total_seconds(), ""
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
            seconds, zone = seconds - _offset(found[6] or "+0"), "UTC"
        cell = cell[: found.start()].rstrip("Tt ,_") + (f" {found[7]}" if found[7] else "")
    day = _day(cell, order)
    return (math.nan, "") if day is None else (day * DAY + seconds, zone)


def is_date(cell: str) -> bool:
    return any(not math.isnan(_moment(cell, order)[0]) for order in DATE_ORDERS)


def read_dates(column: Column, line: Ints, options: ReadOptions, report: Report) -> Floats:
    """Unix times, NaN where a cell is no date."""
    order = options.date_order or _date_order(column, line, report)
    seconds, unzoned = array("d"), bytearray()
    for cell in column:
        value, zone = _moment(cell, order)
        if zone not in ("", "UTC") and options.timezone is None:
            raise FileError(
                f"Line {line[len(seconds)]}: the zone in {quote(cell)} is an abbreviation, and those are not "
                "unique. Give --timezone, such as Europe/Paris or +01:00."
            )
        seconds.append(value)
        unzoned.append(zone != "UTC")
    t = np.array(seconds)
    return localise(t, np.frombuffer(unzoned, np.bool_) & np.isfinite(t), options, report)


def _date_order(column: Column, line: Ints, report: Report) -> str:
    texts = list(dict.fromkeys(text for chunk in column.chunks for text in _LOCAL.findall(chunk)))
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
    if differing := [i for i in possible if len({days[order][i] for order in fitting}) > 1]:
        readings = " or ".join(
            f"--date-order {order} ({_EPOCH + timedelta(days[order][min(differing)] or 0):%d %B %Y})"
            for order in fitting
        )
        raise FileError(f"Line {locate(differing)} is an ambiguous date. Give {readings}.")
    report.say(f"Dates are read {_ORDER_NAMES[fitting[0]]}; --date-order overrides.")
    return fitting[0]


def zone_named(name: str) -> tzinfo:
    try:
        if name.upper() in ("UTC", "Z"):
            return UTC
        if found := re.fullmatch(r"(?:UTC)?([-+]\d\d?(?::?\d\d)?)", name):
            return timezone(timedelta(seconds=_offset(found[1])))
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError) as error:
        raise FileError(f"--timezone is {name!r}; give a zone such as Europe/Paris or +01:00.") from error


def localise(t: Floats, unzoned: NDArray[np.bool_], options: ReadOptions, report: Report) -> Floats:
    """Turn `unzoned` wall-clock times into Unix times, NaN where a change of clocks leaves one unclear."""
    if not unzoned.any():
        return t
    if options.timezone is None:
        report.say("Times without a zone are taken as UTC; --timezone overrides.")
        return t
    zone, local = zone_named(options.timezone), t[unzoned]
    # Clocks change on a quarter of an hour.
    quarters, index = np.unique(np.clip(local, -6e10, 2e11) // 900, return_inverse=True)
    walls = [_LOCAL_EPOCH + timedelta(seconds=900 * quarter) for quarter in quarters.tolist()]
    before, after = (
        np.array(
            [(zone.utcoffset(wall.replace(fold=fold)) or timedelta()).total_seconds() for wall in walls]
        )[index]
        for fold in (0, 1)
    )
    offset = np.where(before == after, before, np.nan)
    repeated = np.flatnonzero(before > after)
    for day in np.unique(local[repeated] // DAY):
        rows = repeated[local[repeated] // DAY == day]
        rows = rows[::-1] if local[0] > local[-1] else rows
        steps = np.diff(local[rows])
        back = np.flatnonzero(steps < 0 if len(rows) > 2 else steps <= 0)
        if len(back) == 1:
            offset[rows] = np.where(np.arange(len(rows)) <= back[0], before[rows], after[rows])
    if np.isnan(offset).any():
        report.say(f"Some times are skipped or repeated by a change of clocks in {zone}, and are unusable.")
    t[unzoned] = local - offset
    return t
