"""NMEA 0183: positions from RMC, GGA and GLL, dates from RMC and ZDA."""

import math
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from typing import Any, TextIO

import numpy as np
import pynmea2  # type: ignore[import-untyped, unused-ignore]

from kalmand_client.files.dates import DAY
from kalmand_client.files.report import Report, counted, quote
from kalmand_client.files.source import lines
from kalmand_client.files.table import Table, collect

# Loggers put a time or a tag block before the sentence.
_SENTENCE = re.compile(r"[$!]([A-Z]{2})([A-Z0-9]{2,6}),[^$!]*")
# Without a checksum, only the number of fields shows that a sentence is whole.
_FIELDS = {"RMC": 11, "GGA": 14, "GLL": 6, "ZDA": 4}
_EPOCH = date(1970, 1, 1)


@dataclass
class _Fix:
    line: int
    clock: float
    day: float = math.nan
    position: tuple[float, float] | None = None
    void: bool = False


def _parse(text: str, kind: str, line: int) -> _Fix:
    message: Any = pynmea2.parse(text)
    if "*" not in text and len(message.data) < _FIELDS[kind]:
        raise ValueError
    stamp = message.data[message.name_to_idx["timestamp"]]
    if kind == "GGA":
        void = not message.gps_qual
    else:
        void = kind != "ZDA" and (message.status != "A" or getattr(message, "mode_indicator", "") == "N")
    if not stamp and (void or kind == "ZDA"):
        return _Fix(line, math.nan, void=void)
    hour, minute, second = int(stamp[:2]), int(stamp[2:4]), float(stamp[4:])
    if not (0 <= hour < 24 and 0 <= minute < 60 and 0 <= second < 61):
        raise ValueError
    fix = _Fix(line, hour * 3600 + minute * 60 + second, void=void)
    if void:
        return fix
    if kind in ("RMC", "ZDA") and message.datestamp:
        fix.day = (message.datestamp - _EPOCH).days
    if kind != "ZDA":
        if not (
            message.lat and message.lon and message.lat_dir in ("N", "S") and message.lon_dir in ("E", "W")
        ):
            raise ValueError
        fix.position = message.latitude, message.longitude
    return fix


def _sentences(text: TextIO, report: Report) -> Iterator[_Fix]:
    others = unchecked = 0
    for number, line in enumerate(lines(text), 1):
        if not line.strip() or line.startswith("#"):
            continue
        found = list(_SENTENCE.finditer(line))
        if not found:
            report.refuse(number, f"{quote(line.strip())} is not an NMEA sentence")
        for match in found:
            if match[2] not in _FIELDS or match[1][0] == "P":
                others += 1
                continue
            body, star, checksum = match[0].strip().partition("*")
            try:
                if len(body) > 200:
                    raise ValueError
                yield _parse(body + star + checksum[:2], match[2], number)
                unchecked += not star
            except pynmea2.ChecksumError:
                report.refuse(number, f"the checksum of the {match[2]} sentence is wrong")
            except (ValueError, TypeError, IndexError, AttributeError, OverflowError):
                report.refuse(number, f"the {match[2]} sentence is damaged or incomplete")
    if others:
        report.say(f"Passed over {counted(others, 'sentence')} of kinds that hold no fix.")
    if unchecked:
        report.say(f"Accepted {counted(unchecked, 'complete sentence')} without a checksum.")


def _fixes(sentences: Iterator[_Fix]) -> Iterator[_Fix]:
    """Merge the sentences that report one moment. If any of them calls it void, it is."""
    held: _Fix | None = None
    for fix in sentences:
        if held is None or fix.clock != held.clock or abs(fix.day - held.day) > 0:
            if held:
                yield held
            held = fix
        else:
            held.void |= fix.void
            held.position = held.position or fix.position
            held.day = fix.day if math.isnan(held.day) else held.day
    if held:
        yield held


def read_nmea(text: TextIO, report: Report) -> Table:
    report.say("Format: NMEA 0183; sentences with the same time make one fix.")
    flat = array("d")
    for fix in _fixes(_sentences(text, report)):
        if fix.void:
            report.refuse(fix.line, "the receiver marks the fix as void")
        elif not math.isnan(fix.clock):
            flat.extend((fix.line, fix.clock, fix.day, *(fix.position or (math.nan, math.nan))))
    line, clock, day, lat, lon = np.asarray(flat).reshape(-1, 5).T
    # A fix without a date takes the last one stated (or the first), moved by the midnights between them.
    steps = np.diff(clock, prepend=clock[:1])
    midnights = np.cumsum((steps < -DAY / 2).astype(np.int64) - (steps > DAY - 60))
    dated = np.flatnonzero(np.isfinite(day))
    if len(dated):
        anchor = dated[np.maximum(np.searchsorted(dated, np.arange(len(day)), side="right") - 1, 0)]
        midnights = day[anchor] + midnights - midnights[anchor]
    elif len(day):
        report.say("No sentence gives a date, so times count from the midnight before the first fix.")
    t = midnights * DAY + clock
    rows = (
        (int(line[i]), [f"{t[i]:.6f}", str(lat[i]), str(lon[i])]) for i in np.flatnonzero(np.isfinite(lat))
    )
    return collect(["time_s", "lat", "lon"], rows)
