"""Readings as the rows of numbers that are logged, and that `window.unpack` reads.

A row is the time in microseconds, the sensor's index, the flags, z, and then the overrides that the
flags name. This is also a stored format: a new override comes last, with a new flag.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from kalmand.estimation import Array, Integers
from kalmand.estimation.layout import Layout
from kalmand.estimation.status import ANSWERED, LATE, OF_ENTRIES, OVERRIDES, REFUSED
from kalmand.estimation.views import Entries

Row = list[float | None]
"""None is a missing component."""

FLAGS, Z = 2, 3
REFUSAL: Row = [0, 0, REFUSED]
"""It only adds one to the track's count of rejections."""


def row(
    t: float,
    sensor: int,
    z: Sequence[float | None],
    own: Mapping[str, list[float]] | None = None,
    flags: int = 0,
) -> Row:
    """`own` has the reading's overrides, each flat."""
    numbers: Row = [t, sensor, 0, *z]
    if own:
        for name, flag in OVERRIDES.items():
            if name in own:
                flags |= flag
                numbers += own[name]
        numbers[FLAGS] = flags
    return numbers


class Readings(NamedTuple):
    """Reading i is `values[starts[i]:starts[i + 1]]`. An empty one only asks for a report."""

    starts: Integers
    values: Array

    @classmethod
    def of(cls, rows: Sequence[Row]) -> Self:
        starts = np.array([0, *itertools.accumulate(map(len, rows))], np.int64)
        return cls(starts, np.array([value for each in rows for value in each], float))

    @classmethod
    def empty(cls, count: int) -> Self:
        return cls(np.zeros(count + 1, np.int64), np.zeros(0))

    @classmethod
    def of_columns(
        cls, layout: Layout, t: Array, sensor: Integers, flags: Integers, z: Array, own: Mapping[str, Array]
    ) -> Self:
        """`z` and each override have a row for each reading, which begins with the numbers that count."""
        parts = [(z, np.take(layout.sensors, sensor))]
        sizes = list(map(layout.override_sizes, layout.sensors))
        for name, flag in OVERRIDES.items():
            if name in own and (used := flags & flag != 0).any():
                parts.append((own[name], np.take([it[name] for it in sizes], sensor) * used))
        return cls.of_parts(t, sensor, flags, parts)

    @classmethod
    def of_parts(
        cls, t: Array, sensor: Integers, flags: Integers, parts: Sequence[tuple[Array, Integers]]
    ) -> Self:
        """z and then the overrides, each with a row for each reading and how many of its numbers count."""
        whole = np.column_stack([t, sensor, flags, *(values for values, _ in parts)])
        if all((used == values.shape[1]).all() for values, used in parts):
            return cls(np.arange(len(t) + 1) * whole.shape[1], whole.ravel())
        given = [np.arange(values.shape[1]) < used[:, None] for values, used in parts]
        starts = np.append(0, np.cumsum(Z + sum(used for _, used in parts)))
        return cls(starts, whole[np.hstack([np.ones((len(t), Z), np.bool_), *given])])

    @classmethod
    def of_entries(cls, entries: Entries, whole: bool = False) -> Self:
        """The readings that made these entries, for any config with the same sensors and states.

        Only if `whole` do they have the altitudes that were left out.
        """
        own = {name: entries[name] for name in OVERRIDES if name in entries}
        flags = entries["flags"].astype(np.int64) & ~OF_ENTRIES
        return cls.of_columns(
            entries.layout,
            entries.sent,
            entries.sensor,
            flags,
            entries.whole_z if whole else entries["z"],
            own,
        )

    @classmethod
    def answered(cls, t: Array, statuses: Sequence[int]) -> Self:
        """Rows that only have readings at these times counted and reported on."""
        return cls(
            np.arange(len(t) + 1) * Z, np.column_stack([t, statuses, np.full(len(t), ANSWERED)]).ravel()
        )

    @classmethod
    def joined(cls, *parts: "Readings") -> Self:
        values = [it.values[it.starts[0] : it.starts[-1]] for it in parts]
        before = itertools.accumulate(map(len, values), initial=0)
        starts = [it.starts[1:] + (at - it.starts[0]) for it, at in zip(parts, before, strict=False)]
        return cls(np.concatenate([[0], *starts]), np.concatenate(values))

    @property
    def t(self) -> Array:
        t: Array = self.values[self.starts[:-1]]
        return t

    @property
    def sensor(self) -> Integers:
        return self.values[self.starts[:-1] + 1].astype(np.int64)

    def z(self, index: int, layout: Layout) -> Array:
        start = self.starts[index]
        return self.values[start + Z : start + Z + layout.sensors[int(self.values[start + 1])]]

    def later_by(self, added: Array | float) -> "Readings":
        values = self.values.copy()
        values[self.starts[:-1]] += added
        return Readings(self.starts, values)

    def on_time(self) -> "Readings":
        values, flags = self.values.copy(), self.starts[:-1] + FLAGS
        values[flags] = values[flags].astype(np.int64) & ~LATE
        return Readings(self.starts, values)

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    def span(self, start: int, stop: int) -> "Readings":
        return Readings(self.starts[start : stop + 1], self.values)

    def only(self, positions: Sequence[int] | Integers) -> "Readings":
        chosen = np.array(positions, np.int64)
        lengths = self.starts[chosen + 1] - self.starts[chosen]
        starts = np.concatenate([[0], np.cumsum(lengths)])
        values = self.values[np.repeat(self.starts[chosen] - starts[:-1], lengths) + np.arange(starts[-1])]
        return Readings(starts, values)
