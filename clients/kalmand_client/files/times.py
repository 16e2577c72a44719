"""Which columns hold the time, and what they mean."""

import math
import re
from dataclasses import dataclass

import numpy as np

from kalmand_client.files import dates, names
from kalmand_client.files.columns import named, ranked
from kalmand_client.files.dates import DAY
from kalmand_client.files.numbers import Numbers, is_number, number
from kalmand_client.files.options import FileError, ReadOptions
from kalmand_client.files.recording import Floats
from kalmand_client.files.report import Report, listed
from kalmand_client.files.table import Column, Table

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_SECONDS_PER = {"min": 60, "h": 3600, "d": DAY}
_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_UNIT_NAMES |= {"min": "minutes", "h": "hours", "d": "days"}
# From 1973 to 2103. The span is under a factor of 1,000, so at most one unit fits.
_UNIX = (1e8, 4.2e9)
# Spreadsheets count days from 30 December 1899.
_SERIAL_1970 = 25569
_MAX_SECONDS = 1e11


@dataclass
class Times:
    t: Floats
    """NaN where the time is unusable."""
    absolute: bool = False
    text: Column | None = None
    """The cells that `t` was read from."""


def _is_clock(column: Column) -> bool:
    return column.mostly(lambda cell: not math.isnan(dates.clock(cell)))


def _is_dated(column: Column) -> bool:
    sample = column.sample()
    # A counter passes through numbers that look like YYYYMMDD, but not through those alone.
    if column.mostly(is_number):
        return sum(map(dates.is_date, sample)) >= 0.9 * sum(map(is_number, sample)) and not _unit_in(column)
    return any(map(dates.is_date, sample))


def _is_unix(column: Column) -> bool:
    return column.mostly(lambda cell: _unix_unit(number(cell, "," if "," in cell else ".")))


def _unix_unit(value: float) -> str | None:
    return next((unit for unit, scale in _PER_SECOND.items() if _UNIX[0] <= value / scale < _UNIX[1]), None)


def _unit_in(column: Column) -> str | None:
    return next(
        (names.TIME_UNITS[w] for w in reversed(names.words(column.name)) if w in names.TIME_UNITS), None
    )


def choose_time(table: Table, options: ReadOptions, report: Report) -> list[Column]:
    """One column, a date and a time, the parts of a date from the year down, or none to number the rows."""
    if options.time is not None:
        if options.time.lower() == "none":
            return []
        whole = "," not in options.time or options.time in table.header
        return [
            named(table, name, "--time") for name in ([options.time] if whole else options.time.split(","))
        ]
    likely = [c for c in ranked(table, names.TIME) if c.mostly(is_number) or _is_dated(c) or _is_clock(c)]
    rest = [c for c in table.columns if c not in likely and not c.mostly(is_number)]
    unnamed = [c for c in rest if c.mostly(dates.is_date) or _is_clock(c)]
    chosen = _best(table, likely) if any(names.TIME.is_whole(c.name) for c in likely) else []
    if not chosen or (len(chosen) == 1 and not chosen[0].mostly(dates.has_clock) and not _is_unix(chosen[0])):
        chosen = _best(table, likely + unnamed)
    elif len(chosen) == 1 and _is_clock(chosen[0]):
        chosen = _best(table, likely + [c for c in unnamed if not c.mostly(dates.has_clock)])
    chosen = chosen or [c for c in ranked(table, names.COUNTER) if c.mostly(is_number)][:1]
    if not chosen and len(table.header) > 1:
        raise FileError(
            f"No column of {listed(table.header)} is plainly the time. "
            "Give --time COLUMN, or --time none to number the rows."
        )
    if others := [c.name for c in likely if c not in chosen]:
        report.say(f"Not used as the time: {listed(others)}; --time overrides.")
    return chosen


def _best(table: Table, candidates: list[Column]) -> list[Column]:
    dated = [c for c in candidates if _is_dated(c)]
    clocks = [c for c in candidates if _is_clock(c)]
    full = [c for c in candidates if (any(map(dates.has_clock, c.sample())) if c in dated else _is_unix(c))]
    if dated and clocks and (dated[0] not in full or all("00:00" in cell for cell in dated[0].sample())):
        return [dated[0], clocks[0]]
    if full:
        return full[:1]
    if dated:
        beside = [
            c for c in candidates if c not in dated and names.key(c.name) in ("time", "hour", "utctime")
        ]
        return dated[:1] + beside[:1]
    parts = []
    for role in names.CALENDAR:
        if not (found := ranked(table, role)):
            break
        parts.append(found[0])
    if len(parts) == 3 and clocks:
        return parts + clocks[:1]
    return parts if len(parts) > 1 else (clocks or candidates)[:1]


def read_times(table: Table, columns: list[Column], options: ReadOptions, report: Report) -> Times:
    if not columns:
        report.say("Time: the rows are numbered from 0.")
        return Times(np.arange(len(table.line), dtype=np.float64))
    label = " and ".join(column.label for column in columns)
    column = columns[0] if len(columns) == 1 else _joined(columns)
    numeric = column.mostly(is_number)
    if len(columns) > 1 or (_is_dated(column) and not (numeric and options.time_unit)):
        report.say(f"Time: {label}, as dates{' (YYYYMMDD)' if numeric else ''}.")
        return Times(dates.read_dates(column, table.line, options, report), True, column)
    if _is_clock(column):
        report.say(f"Time: {label}, as hours:minutes[:seconds], in seconds since midnight.")
        return Times(_over_midnight(np.fromiter(map(dates.clock, column), np.float64), report), False, column)
    values = Numbers(table, options, report).values(column)
    values[~np.isfinite(values)] = np.nan
    if np.isnan(values).all():
        return Times(values, False, column)
    middle = float(np.nanmedian(values.clip(-1e300, 1e300)))
    unit = options.time_unit or _unit_in(column) or _infer_unit(column, values, middle)
    if unit is None:
        report.say(f"Time: {label}, as it stands; --time-unit gives it a unit.")
        t, absolute = values, False
    elif unit == "excel":
        report.say(f"Time: {label}, as a spreadsheet's day numbers; --time-unit overrides.")
        local = np.round((np.where(abs(values) < 1e6, values, np.nan) - _SERIAL_1970) * DAY, 3)
        t, absolute = dates.localise(local, np.isfinite(local), options, report), True
    else:
        t = np.clip(values, -1e30, 1e30) * _SECONDS_PER.get(unit, 1) / _PER_SECOND.get(unit, 1)
        absolute = _unix_unit(middle) == unit
        report.say(f"Time: {label}, in {_UNIT_NAMES[unit]}{' since 1970' * absolute}; --time-unit overrides.")
    t[abs(t) >= _MAX_SECONDS] = np.nan
    return Times(t, absolute, column)


def _infer_unit(column: Column, values: Floats, middle: float) -> str | None:
    if unit := _unix_unit(middle):
        return unit
    if abs(middle) >= _UNIX[1]:
        raise FileError(
            f"Times in {column.label}, such as {middle:.0f}, have no clear unit. Give --time-unit."
        )
    if np.nanmin(values) > 20_000 and np.nanmax(values) < 60_000:
        if re.search("date|datum", names.key(column.name)):
            return "excel"
        steps = np.diff(np.unique(values[np.isfinite(values)]))
        if names.key(column.name) == "timestamp" or (len(steps) and np.median(steps) < 0.005):
            raise FileError(
                f"Times in {column.label}, such as {middle}, may be seconds or a spreadsheet's day numbers. "
                "Give --time-unit s or --time-unit excel."
            )
    return None


def _joined(columns: list[Column]) -> Column:
    first, last = columns[0], columns[-1]
    joined = Column(", ".join(column.name for column in columns), first.number)
    if len(columns) == 2 and _is_clock(first):
        first, last = last, first
    calendar = not _is_dated(first)
    clocked = _is_clock(last)
    hours = _unit_in(last) == "h"
    if not (calendar or clocked or hours or last.mostly(re.compile(r"\d{4}|\d{5,6}(\.\d+)?").fullmatch)):
        raise FileError(
            f"{last.label} is not a time of day to go with {first.label}. Choose one with --time."
        )
    wide = any(len(cell) > 4 for cell in last.sample())

    def join(cells: tuple[str, ...]) -> str:
        if calendar:
            day, rest = "-".join((*cells[: 3 if len(cells) > 2 else 2], "1")[:3]), cells[3:]
            if clocked:
                return f"{day} {cells[-1]}"
            return f"{day} " + ":".join(part.zfill(2) for part in (*rest, "0", "0")[: max(2, len(rest))])
        day, time = cells
        day = re.sub(r"[T ]00:00(:00)?$", "", day) if ":" in day else day
        if len(day) == 8 and day.isdigit():
            day = f"{day[:4]}-{day[4:6]}-{day[6:]}"
        if not time or clocked or hours:
            return f"{day} {time}:00" if hours and not clocked else f"{day} {time or '?'}"
        whole, point, fraction = time.partition(".")
        whole = whole.zfill(6) if wide else whole.zfill(4) + "00"
        return f"{day} {whole[:2]}:{whole[2:4]}:{whole[4:]}{point}{fraction}"

    for chunks in zip(*(column.chunks for column in (columns if calendar else [first, last])), strict=True):
        joined.extend([join(cells) for cells in zip(*(chunk.split("\n") for chunk in chunks), strict=True)])
    return joined


def _over_midnight(t: Floats, report: Report) -> Floats:
    known = np.isfinite(t)
    steps = np.diff(t[known])
    if (steps >= 0).all() or ((steps <= 0).all() and (steps > -DAY / 2).all()):
        return t
    unwrapped = np.unwrap(t[known], period=DAY)
    steps = np.diff(unwrapped)
    if (steps >= 0).all() or (steps <= 0).all():
        t[known] = unwrapped - DAY * (unwrapped.min() // DAY)
        report.say("The times pass midnight, and count on from there.")
    else:
        report.say("The times have no date and are out of order: all are taken to be on one day.")
    return t
