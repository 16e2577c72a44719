"""Many measurements as arrays, so that the usual ones are checked and packed together.

Only a row that `measurements.pack` would take as it stands is packed here. All others are left to that, which
also says what is wrong with them.
"""

import functools
import operator
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar, cast, overload

import numpy as np
import numpy.typing as npt

from kalmand.config.compiled import CompiledConfig
from kalmand.estimation import Array, Integers, Mask
from kalmand.estimation.algebra import LARGEST
from kalmand.estimation.readings import Readings
from kalmand.tracks.measurements import Item, Measurement, convert, own_noise

H = TypeVar("H", bound=Hashable)

WIDEST = 8
"""Components. With more, the arithmetic far outweighs the packing."""
RARE = ("H", "origin", "u", "regressors")


def numbered(values: Sequence[H]) -> tuple[list[H], Integers]:
    """The distinct values, and the index of each value among them."""
    if values.count(values[0]) == len(values):
        return [values[0]], np.zeros(len(values), np.int64)
    index = {value: number for number, value in enumerate(dict.fromkeys(values))}
    return [*index], np.fromiter(map(index.__getitem__, values), np.int64, len(values))


class Columns(NamedTuple):
    """Each has an element or a row for each measurement. NaN is for what is not given."""

    ids: Sequence[str | None]
    sensors: Sequence[str | None]
    t: Array
    z: Array
    size: Integers
    """How many components of `z` count."""
    R: Array | None
    """A variance, or one for each component."""
    correlated: Mask
    plain: Mask
    """Whether these say all of it."""

    def packed(
        self, kinds: Sequence[CompiledConfig | None], kind: Integers, latest: int
    ) -> tuple[Mask, Readings]:
        """Which rows their configs take, at times up to `latest`, and the readings of those alone.

        Row i is for the config `kinds[kind[i]]`.
        """
        names, name = numbered(self.sensors)
        pairs, pair = (
            ([0], kind)
            if len(kinds) == len(names) == 1
            else np.unique(kind * len(names) + name, return_inverse=True)
        )
        sensors = [_sensor(kinds[it // len(names)], names[it % len(names)]) for it in pairs]
        index, size = np.array(sensors)[pair].T
        with np.errstate(all="ignore"):
            t = np.rint(self.t * 1e6) + 0.0  # As an integer, which has no negative zero.
        taken = self.plain & (size == self.size) & (np.abs(self.t) < 1e11) & (t <= latest)
        if self.R is not None:
            R = self.R.reshape(len(t), -1)
            taken &= ((R > 0) & (R <= LARGEST)).all(axis=1) | np.isnan(R).all(axis=1)
        rows = slice(None) if taken.all() else taken
        z, size = self.z[rows], size[rows]
        if self.R is None:
            return taken, Readings.of_parts(t[rows], index[rows], np.zeros(len(z), np.int64), [(z, size)])
        flags, noise = own_noise(self.R[rows], size, z.shape[1], self.correlated[rows])
        return taken, Readings.of_parts(
            t[rows], index[rows], flags, [(z, size), (noise, size**2 * (flags > 0))]
        )


def _sensor(compiled: CompiledConfig | None, name: str | None) -> tuple[int, int]:
    """Its index and its size, which is -1 if its readings need more than packing."""
    index, size = compiled.sensors.get(name, (0, -1)) if compiled else (0, -1)
    return index, -1 if compiled and index in compiled.regressed else size


def _numbers(values: Sequence[Any]) -> Array:
    """NaN in place of anything else."""
    if set(map(type, values)) != {float}:
        values = [it if type(it) is float else np.nan for it in values]
    return np.fromiter(values, float, len(values))


def of_items(items: Sequence[Item]) -> Columns | None:
    if isinstance(items, Rows):
        return items.columns()
    if set(map(type, items)) != {Measurement}:
        return None
    # Comprehensions read a field in half the time that `attrgetter` takes, so `RARE` is spelled out too.
    given = cast(Sequence[Measurement], items)
    ids: list[Any] = [it.track for it in given]
    lists: list[Any] = [it.z for it in given]
    if not set(map(type, ids)) <= {str, type(None)}:
        ids = [it if it is None else str(it) for it in ids]
    if set(map(type, lists)) != {list}:
        lists = [it if type(it) is list else () if it is None else (it,) for it in lists]
    count, size = len(ids), np.fromiter(map(len, lists), np.int64, len(ids))
    if not 0 < (width := int(size.max())) <= WIDEST:
        return None
    z = np.zeros((count, width))
    z[np.arange(width) < size[:, None]] = np.fromiter(functools.reduce(operator.iadd, lists, []), float)
    usual = [it.H is None and it.origin is None and it.u is None and it.regressors is None for it in given]
    plain, R, correlated = np.frombuffer(bytearray(usual), np.bool_), None, np.zeros(count, np.bool_)
    if (noises := [it.R for it in given]).count(None) < count:
        R, correlated = _numbers(noises), np.array([it.correlated for it in given])
        plain &= np.array([it is None for it in noises]) | ~np.isnan(R)
    t = _numbers([it.t for it in given])
    return Columns(ids, [it.sensor for it in given], t, z, size, R, correlated, plain)


class Rows(Sequence[Item]):
    """Measurements that came as arrays. One becomes an object only when it is asked for by itself.

    `arrays` has `t`, `z`, `size`, and any of `R` and the `RARE` fields. A field that is all NaN is not given.
    """

    def __init__(
        self,
        ids: Sequence[str | None],
        sensors: Sequence[str | None],
        arrays: dict[str, npt.NDArray[Any]],
        correlated: bool,
    ) -> None:
        self.ids, self.sensors, self.arrays, self.correlated = ids, sensors, arrays, correlated

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[Item]:
        return map(self._item, range(len(self)))

    @overload
    def __getitem__(self, index: int) -> Item: ...
    @overload
    def __getitem__(self, index: slice) -> "Rows": ...
    def __getitem__(self, index: int | slice) -> "Item | Rows":
        return self.only(range(len(self))[index]) if isinstance(index, slice) else self._item(index)

    def only(self, positions: Sequence[int]) -> "Rows":
        chosen = np.array(positions, np.int64)
        ids, sensors = ([*map(it.__getitem__, positions)] for it in (self.ids, self.sensors))
        return Rows(ids, sensors, {name: it[chosen] for name, it in self.arrays.items()}, self.correlated)

    @functools.cached_property
    def _given(self) -> dict[str, Mask]:
        others = ((name, it) for name, it in self.arrays.items() if name not in ("z", "size"))
        return {name: ~np.isnan(it).all(axis=tuple(range(1, it.ndim))) for name, it in others}

    def _item(self, row: int) -> Item:
        z, size = self.arrays["z"][row].tolist(), self.arrays["size"][row]
        item: dict[str, Any] = {
            "track": self.ids[row],
            "sensor": self.sensors[row],
            "correlated": self.correlated,
        }
        item["z"] = [it if it == it else None for it in z[:size]] or None
        return convert(
            item | {name: self.arrays[name][row].tolist() for name, it in self._given.items() if it[row]}
        )

    def columns(self) -> Columns | None:
        z, size, R = self.arrays["z"], self.arrays["size"], self.arrays.get("R")
        if not 0 < z.shape[1] <= WIDEST:
            return None
        plain, rare = ~np.isinf(z).any(axis=1), [*RARE]
        if R is not None and R.ndim > 1:
            R, rare = (R, rare) if R.shape == z.shape and (size == z.shape[1]).all() else (None, [*rare, "R"])
        for name in self.arrays.keys() & rare:
            plain &= ~self._given[name]
        correlated = np.full(len(z), self.correlated)
        return Columns(self.ids, self.sensors, self.arrays["t"], z, size, R, correlated, plain)


def ids_of(items: Sequence[Item]) -> Sequence[str | None]:
    if isinstance(items, Rows):
        return items.ids
    return [it if it is None else str(it) for it in (item.track for item in items)]


def only(items: Sequence[Item], positions: Sequence[int]) -> Sequence[Item]:
    return items.only(positions) if isinstance(items, Rows) else [*map(items.__getitem__, positions)]
