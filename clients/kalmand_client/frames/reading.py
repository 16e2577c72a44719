"""Which columns are the reading, the time, the track and the other fields."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from kalmand_client.frames.columns import Column, Columns, column_of, is_scalar, kind_of, native, some
from kalmand_client.frames.fields import AXES, field_of
from kalmand_client.frames.form import Form
from kalmand_client.frames.table import Table
from kalmand_client.frames.times import Ints, times_of
from kalmand_client.frames.values import (
    NUMBER_KINDS,
    Array,
    check_finite,
    is_missing,
    numbers,
    objects,
    shown,
)

_TIME_NAMES = {"t", "time", "timestamp"}


def table_of(z: Any, *, t: Any = None, by: Any = None, columns: Any = None, **fields: Any) -> Table:
    """Read `z`, which has one reading a row: an array, a list, a series, a frame or a dict of columns.

    `t`, `by` and the fields (`sensor`, `R`, `H`, `origin`, `u`, `regressors`) have one element a row, or
    name columns. `sensor` and `R` may also be one value for all rows. `columns` names the reading's, and
    defaults to the numeric ones that are left. `t` defaults to a pandas index of times, or else to
    0, 1, 2, … within each track.
    """
    if unknown := [name for name in fields if name not in AXES]:
        raise TypeError(f"{unknown[0]}: there is no such argument; use t, by, columns, {', '.join(AXES)}")
    source = _Source(z)
    given = {"t": t, "by": by, **fields}
    given = {name: value for name, value in given.items() if value is not None}
    named = {name: names for name, value in given.items() if (names := source.names_in(name, value))}
    used = [name for names in named.values() for name in names]
    used += [name for label, value in given.items() for name in source.copied_in(label, value)]
    chosen = source.choose(columns, used, timed=t is not None, grouped=by is not None)
    readings, names, backend = source.readings(chosen)

    rows = len(readings)
    found = {name: source.column(name, value, named.get(name), rows) for name, value in given.items()}
    times = found.pop("t", None) or source.time_index()
    groups = found.pop("by", None)
    track, track_ids = (np.zeros(rows, np.int64), None) if groups is None else _tracks(groups)
    microseconds, form = (_counted(track), Form(counted=True)) if times is None else times_of(times)
    form = replace(
        form,
        backend=backend or (times and times.backend) or (groups and groups.backend) or None,
        time_name=_name(times, form.time_name),
        track_name=_name(groups, form.track_name),
    )
    arrays = {name: field_of(name, column.values) for name, column in found.items()}
    return Table(readings, microseconds, names, track, track_ids, arrays, form)


class _Source:
    """`z` as it was given. Unless it is a plain array or list, it has `columns`."""

    def __init__(self, z: Any) -> None:
        if isinstance(z, np.ndarray) and z.dtype.names:
            z = {name: z[name] for name in z.dtype.names}
        wrapped = z if isinstance(z, Mapping) else native(z)
        self._z = z
        self._is_series = isinstance(wrapped, nw.Series)
        self._columns = None if wrapped is None else Columns(wrapped)

    def names_in(self, label: str, value: Any) -> list[Any] | None:
        """The columns that an argument names, or None if it holds values."""
        columns = self._columns
        names: list[Any]
        if label == "sensor":
            return [value] if isinstance(value, str) and columns and value in columns else None
        if isinstance(value, str):
            names = [value]
        elif isinstance(value, list | tuple) and value and all(isinstance(item, str) for item in value):
            names = list(value)
            if label in ("t", "by"):
                # Times and ids may themselves be text.
                if not (columns and all(name in columns for name in names)):
                    return None
                if len(names) == len(columns.get(names[0], label).values):
                    return None
                if len(names) > 1:
                    raise ValueError(f"{label}: it names {len(names)} columns; combine them into one")
            elif columns is None:
                return None
        elif label != "R" and columns and isinstance(value, int | np.integer | tuple) and value in columns:
            names = [value]
        else:
            return None
        if columns is None:
            raise TypeError(f"{label}: {shown(value)} names a column, but z has none; give one value a row")
        for name in names:
            columns.check(name, label)
        return names

    def copied_in(self, label: str, value: Any) -> list[Any]:
        """The columns that an argument holds: `by=frame["id"]` uses one up as `by="id"` does."""
        if (own := self._columns) is None or (wrapped := native(value)) is None:
            return []
        other = Columns(wrapped)
        names = [name for name in other.names if name is not None and name in own]
        # Arithmetic keeps a name: `t=frame["ms"] / 1000` uses that column up, but `R=frame["x"] / 9` not.
        return [
            name for name in names if label == "t" or _equal(own.get(name, label), other.get(name, label))
        ]

    def choose(self, asked: Any, used: list[Any], *, timed: bool, grouped: bool) -> list[Any] | None:
        """The columns of the reading. Where another choice is as likely, the caller must make it."""
        if (columns := self._columns) is None:
            if asked is not None:
                raise TypeError("columns: z has no named columns; leave it out, and slice z instead")
            return None
        if asked is not None:
            chosen = [asked] if is_scalar(asked) or asked in columns else list(asked)
            if not chosen:
                raise ValueError("columns: it is empty; name at least one column")
            for name in chosen:
                columns.check(name, "columns")
        else:
            chosen = columns.names if self._is_series else []
        left = [name for name in columns.names if name not in used and name not in chosen]
        if not timed:
            self._check_untimed(columns, left, [*used, *chosen], guessing=asked is None)
        if asked is not None:
            return chosen
        kinds = {name: columns.kind(name) for name in left}
        text = [name for name in left if kinds[name] == "text"]
        if len(columns.levels) > 1 and not grouped:
            text += [name for name in columns.levels if name not in used and columns.kind(name) == "text"]
        chosen = chosen or [name for name in left if kinds[name] == "number"]
        if text:
            cure = f"pass by={text[0]!r} for a track for each value, or name the reading with columns="
            example = f"[{some(chosen)}]" if chosen and None not in chosen else ""
            raise ValueError(
                f"z: the column {text[0]!r} is not numeric, and nothing uses it; {cure}{example}"
            )
        if not chosen:
            raise ValueError("z: no numeric column is left for the reading; add one, or pass columns=")
        return chosen

    def _check_untimed(self, columns: Columns, left: list[Any], used: list[Any], *, guessing: bool) -> None:
        if (index := self.time_index()) is not None:
            suspects = [name for name in left if guessing and name != index.name]
        else:
            suspects = left + [name for name in columns.levels if name not in used]
        for name in suspects:
            if str(name).casefold() in _TIME_NAMES or columns.kind(name) in ("datetime", "timedelta"):
                cure = f"pass t={name!r}, or drop it"
                raise ValueError(f"t: it is not given, but {name!r} looks like the time; {cure}")
        for place in range(getattr(columns.index, "nlevels", 0) if index is None else 0):
            level = columns.index.get_level_values(place)
            if level.name is None and kind_of(column_of(level, "t").values) == "datetime":
                cure = f"pass t=z.index.get_level_values({place})"
                raise ValueError(f"t: it is not given, but the index has a level of times; {cure}")

    def time_index(self) -> Column | None:
        index = self._columns.index if self._columns else None
        if index is None or index.nlevels > 1:
            return None
        column = column_of(index, "t")
        return column if kind_of(column.values) in ("datetime", "timedelta") else None

    def readings(self, chosen: list[Any] | None) -> tuple[Array, list[str] | None, str | None]:
        """The numbers, their names and their library."""
        if self._columns is None or chosen is None:
            return _block(column_of(self._z, "z"), "z"), None, None
        blocks: list[Array] = []
        names: list[str] = []
        backend = None
        for name in chosen:
            label = "z" if name is None else f"z (column {name!r})"
            column = self._columns.get(name, "columns")
            blocks.append(block := _block(column, label))
            _check_length(label, len(block), len(blocks[0]), f"column {chosen[0]!r}")
            width, backend = block.shape[1], backend or column.backend
            names += [str(name)] if width == 1 else [f"{name}_{k}" for k in range(width)]
        return np.hstack(blocks), None if chosen == [None] else names, backend

    def column(self, label: str, value: Any, names: list[Any] | None, rows: int) -> Column:
        """An argument's value for each row."""
        if names and self._columns:
            parts = [self._columns.get(name, label) for name in names]
            for part in parts:
                _check_length(label, len(part.values), rows)
            if len(parts) > 1:
                blocks = [numbers(part.values, f"{label} (column {part.name!r})") for part in parts]
                return Column(np.column_stack(blocks))
            column = parts[0]
        elif label in ("sensor", "R") and is_scalar(value):
            return Column(np.repeat(field_of(label, objects([value])), rows))
        else:
            column = column_of(value, label)
            _check_length(label, len(column.values), rows)
        if label in ("t", "by", "sensor") and column.values.ndim > 1:
            if column.values.size != rows:
                raise ValueError(f"{label}: it has the shape {column.values.shape}; give one value a row")
            return replace(column, values=column.values.ravel())
        return column


def _equal(a: Column, b: Column) -> bool:
    if a.values.dtype.kind in NUMBER_KINDS and b.values.dtype.kind in NUMBER_KINDS:
        return np.array_equal(a.values, b.values, equal_nan=True)
    return kind_of(a.values) == kind_of(b.values)


def _block(column: Column, label: str) -> Array:
    if (values := column.values).ndim > 2:
        cure = "reshape it to (rows, components), and part the tracks with by="
        raise ValueError(f"{label}: its shape {values.shape} has more than two dimensions; {cure}")
    if not values.size or not (array := numbers(values, label)).size:
        raise ValueError(f"{label}: it is empty; give at least one row with at least one component")
    check_finite(array, label)
    return array.reshape(len(array), -1)


def _check_length(label: str, length: int, rows: int, other: str = "z") -> None:
    if length != rows:
        cure = "give one element for each row"
        if label in ("R", "H", "origin"):
            cure += ", or put what all rows share in the config's sensor"
        raise ValueError(f"{label}: it has a length of {length}, but {other} has {rows} rows; {cure}")


def _tracks(column: Column) -> tuple[Ints, list[Any]]:
    values = column.values
    # In nanoseconds, times would become integers.
    items = (values.astype(f"{values.dtype.kind}8[us]") if values.dtype.kind in "mM" else values).tolist()
    try:
        places = {item: place for place, item in enumerate(dict.fromkeys(items))}
    except TypeError:
        row = next((row for row, item in enumerate(items) if not is_scalar(item)), 0)
        raise TypeError(f"by: row {row} has {shown(items[row])}; give text or a number") from None
    if any(map(is_missing, places)):
        row = next(row for row, item in enumerate(items) if is_missing(item))
        raise ValueError(f"by: row {row} is missing, so it has no track; fill it in, or drop the row")
    track = np.fromiter(map(places.__getitem__, items), np.int64, len(items))
    return track, [item.item() if isinstance(item, np.generic) else item for item in places]


def _counted(track: Ints) -> Ints:
    """0, 1, 2, … seconds within each track."""
    order, sizes = np.argsort(track, kind="stable"), np.bincount(track)
    counts = np.empty_like(track)
    counts[order] = np.arange(len(track)) - np.repeat(sizes.cumsum() - sizes, sizes)
    return counts * 1_000_000


def _name(column: Column | None, default: str) -> str:
    return default if column is None or column.name is None else str(column.name)
