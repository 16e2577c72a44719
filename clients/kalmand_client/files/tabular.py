"""From a table of text to a recording."""

from itertools import count, islice

import numpy as np
from numpy.typing import NDArray

from kalmand_client.files import names
from kalmand_client.files.columns import Readings, check_one_object, choose_object, choose_readings, named
from kalmand_client.files.numbers import Numbers
from kalmand_client.files.options import FileError, ReadOptions
from kalmand_client.files.recording import Floats, Ints, Recording
from kalmand_client.files.report import SHOWN, Report, counted, listed, quote
from kalmand_client.files.table import MISSING, Column, Table
from kalmand_client.files.times import Times, choose_time, read_times

Mask = NDArray[np.bool_]
DEFAULT_TRACK = "track"
MAX_ID = 128


class Rows:
    """The rows of a table that are still usable. A row is counted once, for its first fault."""

    def __init__(self, table: Table, report: Report) -> None:
        if not len(table.line):
            raise nothing_usable(report)
        self._line, self._report = table.line, report
        self._usable = np.ones(len(table.line), np.bool_)
        self._counted = ~self._usable

    def refuse(self, faulty: Mask, column: Column | None, expected: str, *, drop: bool = True) -> None:
        rows = np.flatnonzero(faulty & ~self._counted)
        for row in rows[:SHOWN].tolist():
            cell = next(islice(column, row, None)) if column else ""
            reason = (
                f"{quote(cell)} in {column.label} is not a {expected}"
                if column and cell
                else f"no {expected}"
            )
            self._report.refuse(int(self._line[row]), reason)
        self._report.unusable += len(rows[SHOWN:])
        self._counted |= faulty
        if drop:
            self._usable &= ~faulty

    def in_time_order(self, times: Times) -> Ints:
        rows = np.flatnonzero(self._usable)
        if not len(rows):
            raise nothing_usable(self._report)
        steps = np.diff(times.t[rows])
        if (steps >= 0).all():
            return rows
        self._report.say(
            f"The rows were {'newest first' if (steps <= 0).all() else 'out of order'}, and are now sorted."
        )
        return rows[np.argsort(times.t[rows], kind="stable")]


def nothing_usable(report: Report) -> FileError:
    if not report.unusable:
        return FileError("The input holds no readings.")
    return FileError(
        f"No reading is usable ({counted(report.unusable, 'row')}): {'; '.join(report.examples[:3])}. "
        "If the file was misread, see --delimiter, --time, --values, --lat and --lon."
    )


def track_ids(labels: list[str], report: Report) -> list[str]:
    """Valid ids, distinct for distinct labels."""
    ids: list[str] = []
    used, changed = set(labels), 0
    seen: set[str] = set()
    for index, label in enumerate(labels):
        valid = label.replace("/", "_")[:MAX_ID]
        if not valid.isprintable():
            valid = "".join(letter if letter.isprintable() else "_" for letter in valid)
        if valid != label or label in seen:
            stem, suffixes = valid[: MAX_ID - 12], count(index + 1, len(labels))
            while valid in used:
                valid = f"{stem}~{next(suffixes)}"
            used.add(valid)
            changed += 1
            if changed <= SHOWN:
                report.say(f"{quote(label)} cannot be a track id as it is, and became {quote(valid)}.")
        seen.add(label)
        ids.append(valid)
    return ids


def used_labels(labels: list[str], codes: Ints) -> tuple[list[str], Ints]:
    """Only the labels in use, in order of first use."""
    present, first = np.unique(codes, return_index=True)
    present = present[np.argsort(first)]
    renumbered = np.zeros(len(labels), np.int64)
    renumbered[present] = np.arange(len(present))
    return [labels[code] for code in present.tolist()], renumbered[codes]


def from_table(table: Table, options: ReadOptions, report: Report) -> Recording:
    rows = Rows(table, report)
    if not table.headed and len(table.header) > 1 and not (options.time and (options.values or options.lat)):
        raise FileError(
            f"No header names the {len(table.header)} columns. Add one, or give their numbers: "
            "--time 1 with --values 2,3 or with --lat 2 --lon 3."
        )
    taken = choose_time(table, options, report)
    times = read_times(table, taken, options, report)
    rows.refuse(np.isnan(times.t), times.text, "time")
    sensor = named(table, options.sensor, "--sensor") if options.sensor else None
    taken = taken + ([sensor] if sensor else [])
    owner = choose_object(table, taken, options, report)
    if owner is None and options.track is None:
        check_one_object(table, taken, times.t)
    taken += [owner] if owner else []
    readings = choose_readings(table, taken, options, report)
    _describe(table, taken, readings, report)

    objects, code = owner.codes() if owner else ([DEFAULT_TRACK], np.zeros(len(table.line), np.int64))
    rows.refuse(np.array([label.lower() in MISSING for label in objects])[code], owner, "name for the object")
    numbers = Numbers(table, options, report)
    z = (
        _positions(readings, numbers, rows, report)
        if readings.geographic
        else _values(readings, numbers, rows)
    )
    R = _variances(readings, numbers, report)
    sensor_ids, sensor_code = sensor.codes() if sensor else ([], None)
    order = rows.in_time_order(times)
    objects, track = used_labels(objects, code[order])
    # The text has been read, and the recording needs its room.
    for column in table.columns:
        column.chunks.clear()
    if owner:
        report.say(
            f"Object: {owner.label}, with {counted(len(objects), 'distinct value')}; --track overrides."
        )

    z, components = z[order], [column.name or "value" for column in readings.columns]
    if not np.isfinite(z).any():
        raise nothing_usable(report)
    if empty := int(np.isnan(z).sum()):
        report.say(f"{counted(empty, 'value')} missing; the estimate carries on over such gaps.")
    if not readings.vector:
        width = len(components)
        if owner is None:
            objects = components
        elif width > 1:
            objects = [f"{label}:{name}" for label in objects for name in components]
        track = (track[:, None] * width + np.arange(width)).ravel()
        z, order = z.reshape(-1, 1), np.repeat(order.astype(np.uint32), width)
        if (bad := np.isinf(z[:, 0])).any():
            track, z, order = track[~bad], z[~bad], order[~bad]
        components = components if width == 1 else ["value"]
    return Recording(
        track_ids=track_ids(objects, report),
        track=track,
        t=times.t[order],
        z=z,
        line=table.line[order],
        names=["lat", "lon"] if readings.geographic else components,
        R=None if R is None else R[order],
        geographic=readings.geographic,
        absolute_time=times.absolute,
        choices=report.choices,
        unusable=report.unusable,
        examples=report.examples,
        sensor_ids=sensor_ids,
        sensor=None if sensor_code is None else sensor_code[order],
    )


def _describe(table: Table, taken: list[Column], readings: Readings, report: Report) -> None:
    shown = listed(column.name or str(column.number) for column in readings.columns)
    if readings.geographic:
        report.say(f"Latitude and longitude: {shown}.")
    elif readings.vector:
        report.say(f"Position: {shown}.")
    else:
        report.say(f"Values: {shown}{', each a track of its own' * (len(readings.columns) > 1)}.")
    used = {column.number for column in (*taken, *readings.columns, readings.accuracy) if column}
    if unused := [name for number, name in enumerate(table.header, 1) if name and number not in used]:
        report.say(f"Columns not used: {listed(unused)}.")


def _values(readings: Readings, numbers: Numbers, rows: Rows) -> Floats:
    z = np.column_stack([numbers.values(column) for column in readings.columns])
    for column, values in zip(readings.columns, z.T, strict=True):
        rows.refuse(np.isinf(values), column, "number", drop=readings.vector or len(readings.columns) == 1)
    return z


def _positions(readings: Readings, numbers: Numbers, rows: Rows, report: Report) -> Floats:
    z = np.column_stack([numbers.angles(column) for column in readings.columns])
    for column, values in zip(readings.columns, z.T, strict=True):
        words = names.words(column.name)
        if "e7" in words:
            values[:] /= 1e7
            report.say(f"{column.label} is in units of 1e-7 degrees.")
        elif {"rad", "radians"}.intersection(words):
            values[:] *= 180 / np.pi
            report.say(f"{column.label} is in radians.")
    lat, lon = z.T
    rows.refuse(~(abs(lat) <= 90), readings.columns[0], "latitude")
    # Some files count longitude from 0 to 360. AIS writes 181 for "not available".
    rows.refuse(~((lon >= -180) & (lon <= 360)) | (lon == 181), readings.columns[1], "longitude")
    lon[lon > 180] -= 360
    return z


def _variances(readings: Readings, numbers: Numbers, report: Report) -> Floats | None:
    column = readings.accuracy
    if column is None:
        return None
    stated, words = numbers.values(column), names.words(column.name)
    # Receivers write 0 or -1 when they do not know.
    stated[~((stated > 0) & (stated < 1e100))] = np.nan
    if unknown := int(np.isnan(stated).sum()):
        report.say(
            f"{column.label} is not positive in {counted(unknown, 'row')}, where the sensor's R applies."
        )
    if "variance" in words or words == ("r",):
        report.say(f"Accuracy: {column.label}, as a variance; --accuracy overrides.")
        return stated
    unit = next((word for word in words if word in names.METRES), "m")
    meaning = f"a standard deviation in {unit}" if readings.geographic else "a standard deviation"
    report.say(f"Accuracy: {column.label}, as {meaning}; --accuracy overrides.")
    return np.square(stated * (names.METRES[unit] if readings.geographic else 1.0))
