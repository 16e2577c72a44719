"""From a table of text to a recording: the likeliest reading of it that raises no doubt."""

import copy
import dataclasses

import numpy as np

from kalmand_client.files import names, places, units
from kalmand_client.files.codes import blank_codes
from kalmand_client.files.columns import named
from kalmand_client.files.doubts import Doubt, doubts, hidden_label
from kalmand_client.files.motion import read_motion
from kalmand_client.files.numbers import Numbers
from kalmand_client.files.objects import DEFAULT_TRACK, choose_labels, labelled, track_ids, used_labels
from kalmand_client.files.options import FileError
from kalmand_client.files.recording import Floats, Ints, Origin, Recording
from kalmand_client.files.report import Report, counted, listed
from kalmand_client.files.rows import Rows, nothing_usable
from kalmand_client.files.source import Source
from kalmand_client.files.table import Column, Table
from kalmand_client.files.time_columns import choose_time
from kalmand_client.files.times import read_times
from kalmand_client.files.values import Readings, choose_readings, value_columns

ATTEMPTS = 4


class IncompleteError(Exception):
    """A column that was left out to spare memory may be needed after all."""


def _require_whole(table: Table) -> None:
    if not table.whole:
        raise IncompleteError


def from_table(table: Table, source: Source) -> Recording:
    options, report = source.options, source.report
    if not len(table.line):
        raise nothing_usable(report)
    if not table.headed and len(table.header) > 1 and not (options.time and (options.values or options.lat)):
        raise FileError(
            f"No header names the {len(table.header)} columns. Add one, or give their numbers: "
            "--time 1 with --values 2,3 or with --lat 2 --lon 3."
        )
    original = copy.deepcopy(table) if source.keep_table else None
    places.split_pairs(table)
    for column in table.columns:
        units.take_from_cells(column)
    first = _Reading(table, source, [])
    reading, doubted = first, list[Column]()
    while reading.doubt and reading.doubt.of_time and options.time is None and len(doubted) < ATTEMPTS:
        _require_whole(table)
        doubted += reading.time[:1]
        try:
            reading = _Reading(table, source, doubted)
        except FileError:
            break
    if reading.doubt and first.doubt:
        raise FileError(first.doubt.message)
    if doubted:
        reading.report.say(
            f"Not used as the time, as that makes no sense of the rows: {listed(it.name for it in doubted)}."
        )
    return reading.finish(original)


class _Reading:
    """One way to read a table, with its first doubt that no option has settled."""

    def __init__(self, table: Table, source: Source, doubted: list[Column]) -> None:
        self._table, self._options, self.report = table, source.options, copy.deepcopy(source.report)
        options, report = self._options, self.report
        self._rows, self._numbers = Rows(table, report), Numbers(table, options, report)
        self.time = choose_time(table, options, report, doubted)
        if doubted and not self.time:
            raise FileError("No other column is a time.")
        self._times = read_times(table, self.time, options, report)
        self._rows.refuse(np.isnan(self._times.t), self._times.text, "time")
        self._sensor = named(table, options.sensor, "--sensor") if options.sensor else None
        self._taken = [*self.time, *self._times.finer, *filter(None, [self._sensor]), *doubted]
        self._labels = choose_labels(table, self._taken, options, report)
        self._taken += self._labels
        self._objects, self._code = labelled(self._labels, table)
        self._readings = self._choose_readings()
        self._recording = self._read()
        self.doubt = self._first_doubt()

    def _choose_readings(self) -> Readings:
        table, options, long = self._table, self._options, bool(self._labels)
        readings = choose_readings(table, self._taken, options, self.report, long)
        if readings.geographic and not options.lat and self._stand_still(readings.columns):
            _require_whole(table)
            roles = names.LAT, names.LON, names.ALTITUDE, names.SPEED, names.COURSE, names.ACCURACY, names.FIX
            taken = self._taken + [
                c for c in table.columns if any(it.rank(c.name) is not None for it in roles)
            ]
            if any(
                len(it.codes()[0]) > len(self._objects) for it in value_columns(table, taken, Report(), long)
            ):
                self.report.say(
                    "The positions never change, so they are those of stations; --lat and --lon override."
                )
                return choose_readings(table, taken, options, self.report, long, placed=False)
        return readings

    def _stand_still(self, position: list[Column]) -> bool:
        first: dict[int, list[str]] = {}
        rows = zip(self._code, *position, strict=True)
        return len(self._code) >= 3 * len(self._objects) and all(
            first.setdefault(own, place) == place for own, *place in rows
        )

    def _read(self) -> Recording:
        readings, rows, report = self._readings, self._rows, self.report
        if readings.geographic:
            z = places.positions(self._table, readings.columns, self._numbers, rows, report)
        else:
            z = self._values()
        nameless = np.array([not it for it in self._objects])[self._code]
        # Where most rows have no name, the column is one that this device leaves empty.
        if 2 * (nameless & rows.usable).sum() <= rows.usable.sum():
            rows.refuse(nameless, self._labels[0] if self._labels else None, "name for the object")
        self._order = order = rows.in_time_order(self._times.t)
        objects, track = used_labels([it or DEFAULT_TRACK for it in self._objects], self._code[order])
        sensor_ids, sensor = self._sensor.codes() if self._sensor else ([], None)
        R = self._variances()
        return Recording(
            track_ids=objects,
            track=track,
            t=self._times.t[order],
            z=z[order],
            line=self._table.line[order],
            names=["lat", "lon"] if readings.geographic else [it.name or "value" for it in readings.columns],
            R=None if R is None else R[order],
            geographic=readings.geographic,
            absolute_time=self._times.absolute,
            examples=report.examples,
            sensor_ids=sensor_ids,
            sensor=None if sensor is None else sensor[order],
        )

    def _values(self) -> Floats:
        columns, lone = self._readings.columns, len(self._readings.columns) == 1
        z = np.column_stack([self._numbers.values(column) for column in columns])
        if lone and self._labels and np.isinf(z).any():
            words, numbers = (
                np.bincount(self._code, it(z[:, 0]), len(self._objects)) for it in (np.isinf, np.isfinite)
            )
            if (switch := words > numbers).any() and not switch.all():
                self.report.say(
                    f"Left out, as they are not numbers: {listed(np.array(self._objects)[switch].tolist())}."
                )
                self._rows.leave_out(switch[self._code])
        for column, values in zip(columns, z.T, strict=True):
            if not self._options.missing:
                blank_codes(values, self._code, [column.name], lone or self._readings.vector, self.report)
            self._rows.refuse(np.isinf(values), column, "number", drop=self._readings.vector or lone)
        return z

    def _variances(self) -> Floats | None:
        column, geographic, report = self._readings.accuracy, self._readings.geographic, self.report
        if column is None:
            return None
        stated = self._numbers.values(column)
        # Receivers write 0 or -1 when they do not know.
        stated[~((stated > 0) & (stated < 1e100))] = np.nan
        if unknown := int(np.isnan(stated).sum()):
            report.say(
                f"{column.label} is not positive in {counted(unknown, 'row')}, where the sensor's R applies."
            )
        if "variance" in column.words or column.words == ("r",):
            report.say(f"Accuracy: {column.label}, as a variance; --accuracy overrides.")
            return stated
        unit = units.length_of(column)
        report.say(
            f"Accuracy: {column.label}, as a standard deviation{f' in {unit}' * geographic}; "
            "--accuracy overrides."
        )
        return np.square(stated * (units.METRES[unit] if geographic else 1.0))

    def _first_doubt(self) -> Doubt | None:
        recording, options = self._recording, self._options
        found = list(doubts(recording, self.time, self._rows.unreadable, len(self._code), options))
        # One object's fixes may come from several providers.
        if options.track is None and not (recording.geographic and self._labels) and self.time:
            hidden = hidden_label(
                self._table, self._taken, self._order, recording.t, recording.track, recording.z
            )
            if hidden:
                column, why = hidden
                both = ",".join(it.name or str(it.number) for it in (*self._labels, column))
                rest = repr(",".join(it.name for it in self._labels)) if self._labels else "none"
                cure = (
                    f"If that names the object or the quantity, give --track {both!r}; if not, --track {rest}"
                )
                found.insert(0, Doubt(f"{why} {column.label}. {cure}.", False, of_time=False))
        for doubt in found:
            if not doubt.settled:
                return doubt
            self.report.say(f"Taken as given, though: {doubt.message.partition('. ')[0]}.")
        return None

    def finish(self, original: Table | None) -> Recording:
        recording, readings, report, table = self._recording, self._readings, self.report, self._table
        used = [*self._taken, *readings.columns, *filter(None, [readings.accuracy])]
        self._describe()
        if readings.geographic:
            given = self._order, recording.t, recording.z, recording.track, self._options, report
            motion = read_motion(table.without(self._taken), self._numbers, *given)
            used += [
                *motion.columns,
                *places.hemispheres(table, readings.columns),
                *places.fix_columns(table),
            ]
            stated = bool(readings.accuracy and "acc" in names.key(readings.accuracy.name))
            recording = dataclasses.replace(
                recording,
                altitude=motion.altitude,
                speed=motion.speed,
                course=motion.course,
                from_receiver=stated,
            )
        numbers = {column.number for column in used}
        if unused := [name for number, name in enumerate(table.header, 1) if name and number not in numbers]:
            report.say(f"Columns not used: {listed(unused)}.")
        # The text has been read, and the recording needs its room.
        for column in table.columns:
            column.chunks = []
        if not np.isfinite(recording.z).any():
            raise nothing_usable(report)
        if empty := int(np.isnan(recording.z).sum()):
            report.say(f"{counted(empty, 'value')} missing; the estimate carries on over such gaps.")
        if original:
            origin = Origin(original, readings.columns, readings.vector, self._numbers.commas)
            recording = dataclasses.replace(
                recording, origin=origin, cell=self._order * (1 if readings.vector else len(readings.columns))
            )
        if not readings.vector:
            recording = _a_track_each(recording, bool(self._labels))
        ids = track_ids(recording.track_ids, report)
        return dataclasses.replace(recording, track_ids=ids, choices=report.choices, unusable=report.unusable)

    def _describe(self) -> None:
        readings, report = self._readings, self.report
        shown = listed(column.name or str(column.number) for column in readings.columns)
        if readings.geographic:
            report.say(f"Latitude and longitude: {shown}.")
        elif readings.vector:
            report.say(f"Position: {shown}.")
        else:
            report.say(f"Values: {shown}{', each a track of its own' * (len(readings.columns) > 1)}.")
        if self._labels:
            count = counted(len(self._recording.track_ids), "distinct value")
            report.say(
                f"Object: {' and '.join(it.label for it in self._labels)}, with {count}; --track overrides."
            )


def _a_track_each(recording: Recording, labelled: bool) -> Recording:
    """Each column of `z` as a track of its own, without the cells that are not numbers."""
    components, width = recording.names, len(recording.names)
    ids = (
        recording.track_ids
        if width == 1
        else [f"{it}:{name}" for it in recording.track_ids for name in components]
    )
    z, columns = recording.z.ravel(), np.arange(width)
    # A column that holds no number at all makes no track.
    good = ~np.isinf(z) & np.tile(np.isfinite(recording.z).any(axis=0), len(recording))

    def spread(values: Ints) -> Ints:
        return (values[:, None] + columns).ravel()[good]

    whole = recording.rows(np.repeat(np.arange(len(recording), dtype=np.uint32), width)[good], without="z")
    ids, track = ids if labelled else components, spread(recording.track * width)
    quantities = components * len(recording.track_ids) if width > 1 else []
    if not good.all():
        present, track = np.unique(track, return_inverse=True)
        ids, quantities = ([own[it] for it in present.tolist() if own] for own in (ids, quantities))
    cell = None if recording.cell is None else spread(recording.cell)
    return dataclasses.replace(
        whole,
        track_ids=ids,
        track=track,
        z=z[good, None],
        cell=cell,
        names=components if width == 1 else ["value"],
        quantities=quantities,
    )
