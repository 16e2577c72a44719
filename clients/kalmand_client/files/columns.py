"""Which columns hold the object, the readings and their accuracy."""

from dataclasses import dataclass

import numpy as np

from kalmand_client.files import names
from kalmand_client.files.names import Role
from kalmand_client.files.numbers import is_number
from kalmand_client.files.options import FileError, ReadOptions
from kalmand_client.files.report import Report, listed
from kalmand_client.files.table import Column, Table, is_datum


@dataclass
class Readings:
    columns: list[Column]
    vector: bool = False
    """Whether the columns are the components of one reading, and not a track each."""
    geographic: bool = False
    accuracy: Column | None = None


def worth_keeping(header: list[str], options: ReadOptions) -> list[int]:
    """Where the header shows a position and a time, columns that play no part need no memory."""
    if options != ReadOptions(**{name: getattr(options, name) for name in _NOT_COLUMNS}) or not all(
        any(role.is_whole(name) for name in header)
        for role in (names.LAT, names.LON, names.TIME, names.OBJECT)
    ):
        return list(range(len(header)))
    roles = (
        names.LAT,
        names.LON,
        names.TIME,
        names.OBJECT,
        names.MAYBE_OBJECT,
        names.ACCURACY,
        *names.CALENDAR,
    )
    return [i for i, name in enumerate(header) if any(role.rank(name) is not None for role in roles)]


_NOT_COLUMNS = (
    *("input_format", "encoding", "delimiter", "decimal", "sheet"),
    *("time_unit", "date_order", "timezone", "max_bytes"),
)


def named(table: Table, name: str, option: str) -> Column:
    """The column that an option names: exactly, in any case and punctuation, or by its number from 1."""
    name = name.strip()
    found = (
        [c for c in table.columns if c.name == name]
        or [c for c in table.columns if names.key(c.name) == names.key(name) != ""]
        or [c for c in table.columns if str(c.number) == name]
    )
    if len(found) > 1:
        raise FileError(f"{option} {name!r} fits several columns. Give the number of one, counting from 1.")
    if not found:
        known = f"are {listed(table.header)}" if table.headed else f"go by number, 1 to {len(table.header)}"
        raise FileError(f"{option} names {name!r}, but the columns {known}.")
    return found[0]


def ranked(table: Table, role: Role) -> list[Column]:
    """The columns whose names suggest a role, best first."""
    ranks = {column: rank for column in table.columns if (rank := role.rank(column.name)) is not None}
    return sorted(ranks, key=ranks.__getitem__)


def choose_object(table: Table, taken: list[Column], options: ReadOptions, report: Report) -> Column | None:
    if options.track is not None:
        return None if options.track.lower() == "none" else named(table, options.track, "--track")
    taken = taken + [named(table, name, "--values") for name in options.values or ()]
    sure = [c for c in ranked(table, names.OBJECT) if c not in taken and c.sample()]
    maybe = [c for c in ranked(table, names.MAYBE_OBJECT) if c not in taken + sure and c.sample()]
    for column in sure + maybe:
        if column in sure and names.key(column.name) != "objectid":
            return column
        # In aviation and GPS logs, `track` is a heading.
        if column.mostly(lambda cell: is_number(cell) and not cell.removesuffix(".0").isdigit()):
            continue
        distinct = len(column.codes()[0])
        if distinct < 0.9 * len(table.line) or distinct == 1 or (distinct < len(table.line) < 50):
            return column
        report.say(f"{column.label} differs from row to row, so it is not the object; --track overrides.")
    return None


def check_one_object(table: Table, taken: list[Column], t: np.typing.NDArray[np.float64]) -> None:
    """Stop if rows share their times and a column of labels tells them apart: they are several objects."""
    moments, moment = np.unique(t, return_inverse=True)
    if len(moments) > 0.7 * np.isfinite(t).sum():
        return
    for column in table.columns:
        if column not in taken and column.mostly(lambda cell: not is_datum(cell)):
            labels, code = column.codes()
            if 1 < len(labels) < len(t) and len(np.unique(moment * len(labels) + code)) > 0.95 * len(t):
                raise FileError(
                    f"Rows share their times and differ in {column.label}. If that names the object, give "
                    f"--track {column.label if column.name else column.number}; if not, --track none."
                )


def choose_readings(table: Table, taken: list[Column], options: ReadOptions, report: Report) -> Readings:
    accuracy = None
    if options.accuracy is None:
        stated = [c for c in ranked(table, names.ACCURACY) if c not in taken and c.mostly(is_number)]
        accuracy = stated[0] if stated else None
    elif options.accuracy.lower() != "none":
        accuracy = named(table, options.accuracy, "--accuracy")
    if options.values:
        columns = list(dict.fromkeys(named(table, name, "--values") for name in options.values))
        readings = Readings(columns, vector=len(columns) > 1 and set(columns) <= set(_axes(table)))
    elif position := _position(table, options):
        readings = Readings(position, vector=True, geographic=True)
    elif axes := [column for column in _axes(table) if column not in taken]:
        readings = Readings(axes, vector=True)
    else:
        columns = [c for c in table.columns if c not in taken and _holds_values(c, table)]
        rest = [
            c
            for c in columns
            if c is not accuracy and not (options.accuracy and names.ACCURACY.is_whole(c.name))
        ]
        readings = Readings(rest if len(rest) == 1 or options.accuracy else columns)
        if not readings.columns:
            raise FileError(f"No column of {listed(table.header)} holds numbers to filter. Give --values.")
    if options.accuracy or (
        accuracy not in readings.columns and (readings.vector or len(readings.columns) == 1)
    ):
        readings.accuracy = accuracy
    return readings


def _holds_values(column: Column, table: Table) -> bool:
    if not column.mostly(is_number):
        return False
    if not column.name:
        return len(table.header) == 1
    if names.TIME.is_whole(column.name) or names.key(column.name) == "id" or column.name == "#":
        return False
    labels = any(
        role.rank(column.name) is not None for role in (names.COUNTER, names.OBJECT, names.MAYBE_OBJECT)
    )
    sample = column.sample()
    if not (labels and all(cell.isdecimal() and len(cell) < 20 for cell in sample)):
        return True
    counts = max(map(int, sample)) - min(map(int, sample)) + 1 == len(set(sample)) == len(sample)
    return (
        names.COUNTER.is_whole(column.name) and not counts if "id" not in names.words(column.name) else False
    )


def _axes(table: Table) -> list[Column]:
    x, y, z = ([c for c in ranked(table, role) if c.mostly(is_number)][:1] for role in names.AXES)
    return x + y + z if x and y else []


def _position(table: Table, options: ReadOptions) -> list[Column]:
    found = {}
    for option, given, role in (("--lat", options.lat, names.LAT), ("--lon", options.lon, names.LON)):
        likely = [named(table, given, option)] if given else ranked(table, role)
        found[option] = [column for column in likely if role.is_whole(column.name)] or likely
    if not all(found.values()):
        lone = found["--lat"] + found["--lon"]
        if (
            options.lat
            or options.lon
            or any(names.key(c.name) in ("lat", "latitude", "longitude") for c in lone)
        ):
            absent = "--lon" if found["--lat"] else "--lat"
            raise FileError(
                f"{lone[0].label} is half a position. Give {absent} for the other half, or --values."
            )
        return []
    for option, columns in found.items():
        if len(columns) > 1:
            raise FileError(f"Choose one of {listed(column.name for column in columns)} with {option}.")
    return found["--lat"] + found["--lon"]
