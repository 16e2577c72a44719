"""A track's numbers, in one block of memory that kernels reach by its address."""

import math
from typing import Any, NamedTuple, cast

import numpy as np

from kalmand.estimation import batch, pins
from kalmand.estimation.layout import (
    ENTRY_HEAD,
    REJECTED,
    SAVED_STATES,
    STATE_HEAD,
    Spec,
    State,
    Track,
    width_for,
)
from kalmand.estimation.native import Array
from kalmand.estimation.native.compiler import Integers

FIRST_CAPACITY, THRIFTY_CAPACITY = 41, 39
"""The default window's 33 steps, and one stride of entries that leave for the history together."""

_STATE = Track.SIZE + REJECTED + 1
_COUNT, _ARCHIVED, _LATEST, _ENTRIES = map(
    Track.OFFSETS.__getitem__, ("count", "archived", "latest", "entries")
)
_STEPS, _READ, _LIKELIHOOD = (_STATE + State.OFFSETS[name] for name in ("steps", "read", "log_likelihood"))
_COUNTERS = ("count", "archived", "latest", "anchor")
_KEPT = ("counts", "state", "saved", "entries", "pins")


def sizes(
    n: int, widest: int, origins: int, inputs: int, figures: int, private: int, thrifty: bool
) -> dict[str, int]:
    """The fields of a `Spec` that lay out its entries and beliefs."""
    gaussian = 1 + n + n * n
    return {
        "n": n,
        "entry_states": n,
        "widest": widest,
        "origins": origins,
        "inputs": inputs,
        "figures": figures,
        "gaussian_size": gaussian,
        "belief_size": gaussian + figures + private,
        "forecast_size": gaussian + figures + (0 if thrifty else private),
        "saved_states": 1 if thrifty else SAVED_STATES,
        "entry_size": ENTRY_HEAD + widest + origins + inputs + gaussian + figures,
    }


def first_state(spec: Spec, u: Array, belief: Array) -> Array:
    head = State(t=spec.start).words
    return np.concatenate([head, u, np.zeros(spec.gaussian_size + spec.figures), belief])


class Buffer:
    __slots__ = ("address", "spec", "words")

    def __init__(self, spec: Spec, state: Array, capacity: int = 0, width: int = 0, pinned: int = 0) -> None:
        self.spec = spec
        capacity = capacity or (FIRST_CAPACITY if spec.saved_states > 1 else THRIFTY_CAPACITY)
        self._allocate(state, capacity, width or spec.entry_size, pinned)
        self["anchor"] = spec.start

    def _allocate(self, state: Array, capacity: int, width: int, pinned: int) -> None:
        spec = self.spec
        shapes = {
            "counts": (1, REJECTED + 1),
            "state": (1, state.size),
            "spare": (1, spec.forecast_size),
            "links": (spec.lag, 2 * spec.gaussian_size),
            "saved": (spec.saved_states, state.size),
            "entries": (capacity, width),
            "pins": (pinned, pins.LINK + 2 * spec.gaussian_size - 1),
        }
        head, used = [float(spec.address), *[0.0] * (Track.SIZE - 1)], Track.SIZE
        self.words = np.zeros(used + sum(map(math.prod, shapes.values())))
        self.address: int = self.words.__array_interface__["data"][0]
        for name, shape in shapes.items():
            head[Track.OFFSETS[name] : Track.OFFSETS[name] + 3] = self.address + 8 * used, *shape
            used += math.prod(shape)
        head[Track.OFFSETS["pinner"]] = pins.pinner().address if pinned else 0
        self.words[: Track.SIZE] = head
        self.matrix("state")[:] = state

    def __getitem__(self, counter: str) -> float:
        return self.words.item(Track.OFFSETS[counter])

    def __setitem__(self, counter: str, value: float) -> None:
        self.words[Track.OFFSETS[counter]] = value

    def matrix(self, name: str) -> Array:
        address, rows, cols = map(int, self.words[Track.OFFSETS[name] :][:3].tolist())
        start = (address - self.address) // 8
        return self.words[start : start + rows * cols].reshape(rows, cols)

    def state(self, field: str) -> float:
        return self.words.item(_STATE + State.OFFSETS[field])

    @property
    def counts(self) -> list[float]:
        return cast(list[float], self.words[Track.SIZE : _STATE].tolist())

    @property
    def diffuse(self) -> bool:
        spec = self.spec
        before = STATE_HEAD + spec.inputs + spec.gaussian_size + spec.figures
        return self.words.item(_STATE + before) > 0

    @property
    def width(self) -> int:
        return int(self.words.item(_ENTRIES + 2))

    @property
    def entries(self) -> Array:
        return self.matrix("entries")[: int(self["count"])]

    def digest(self) -> tuple[list[float], float, float, float, bool, list[float]]:
        """Counts, steps, read, log likelihood, whether it is diffuse, and the start of the latest entry."""
        head = self.words[: _STATE + STATE_HEAD].tolist()
        index, latest = head[_LATEST] - head[_ARCHIVED], []
        if 0 <= index < head[_COUNT]:
            start = int((head[_ENTRIES] - self.address) / 8 + index * head[_ENTRIES + 2])
            latest = self.words[start : start + self.spec.entry_size - self.spec.gaussian_size].tolist()
        return head[Track.SIZE : _STATE], head[_STEPS], head[_READ], head[_LIKELIHOOD], self.diffuse, latest

    def export(self) -> dict[str, Any]:
        """All that `restore` needs, as plain values and little-endian doubles."""
        capacity, width = self.matrix("entries").shape
        arrays = {name: self.entries if name == "entries" else self.matrix(name) for name in _KEPT}
        return {
            "capacity": capacity,
            "width": width,
            "pinned": len(arrays["pins"]),
            **{name: self[name] for name in _COUNTERS},
            **{name: array.astype("<f8", copy=False).tobytes() for name, array in arrays.items()},
        }

    @classmethod
    def restore(cls, spec: Spec, saved: dict[str, Any]) -> "Buffer":
        state = np.frombuffer(saved["state"], "<f8")
        buffer = cls(spec, state, saved["capacity"], saved["width"], saved["pinned"])
        for name in _COUNTERS:
            buffer[name] = saved[name]
        for name in _KEPT:
            values = np.frombuffer(saved[name], "<f8")
            buffer.matrix(name).reshape(-1)[: values.size] = values
        return buffer

    def lengthen(self) -> None:
        """Double the entries, and so the stride between saved states."""
        capacity, width = self.matrix("entries").shape
        self._move(2 * capacity - 1, width, self.matrix("saved")[::2], self.matrix("pins"))

    def widen(self, flags: int) -> None:
        """Make room for a reading's own R or H."""
        capacity = len(self.matrix("entries"))
        self._move(capacity, width_for(self.spec, flags), self.matrix("saved"), self.matrix("pins"))

    def set_pins(self, rows: Array) -> None:
        capacity, width = self.matrix("entries").shape
        self._move(capacity, width, self.matrix("saved"), rows[np.argsort(rows[:, pins.TIME])])

    def _move(self, capacity: int, width: int, saved: Array, pinned: Array) -> None:
        counters = [self[name] for name in _COUNTERS]
        counts, entries = self.matrix("counts"), self.entries
        self._allocate(self.matrix("state"), capacity, width, len(pinned))
        for name, value in zip(_COUNTERS, counters, strict=True):
            self[name] = value
        for name, old in ("counts", counts), ("saved", saved), ("entries", entries), ("pins", pinned):
            self.matrix(name)[: len(old), : old.shape[1]] = old


class Outcome(NamedTuple):
    reports: Array
    shapes: Integers
    ends: Integers
    """Where each item's report ends."""
    archived: list[tuple[int, int, bytes]]
    """(item, width, rows): the entries that have left their track."""


def feed(buffers: list[Buffer], starts: Integers, values: Array, details: Integers, crowd: int) -> Outcome:
    """Run `batch.ingest` to the end, making room where it asks. A step holds `crowd` readings at most."""
    count = len(buffers)
    addresses = np.array([buffer.address for buffer in buffers], dtype=float)
    progress, outcomes = np.zeros(3, np.int64), np.empty(4 * count, np.int64)
    # Untouched pages cost nothing, so there is room for every track to archive at once.
    reports, archive = np.empty(64 * count + 256), np.empty(320 * min(count, 4096) + 512)
    while need := batch.ingest(
        addresses, starts, values, details, crowd, progress, reports, outcomes, archive
    ):
        if need == batch.NEEDS_REPORTS:
            reports = np.concatenate([reports, reports])
        elif need == batch.NEEDS_ARCHIVE:
            archive = np.concatenate([archive, archive])
        else:
            item = progress[batch.ITEM]
            buffer = buffers[item]
            moved = addresses == buffer.address
            if need == batch.NEEDS_ROWS:
                buffer.lengthen()
            else:
                buffer.widen(int(values[starts[item] + 2]))
            addresses[moved] = buffer.address
    shapes, ends, archive_ends, widths = outcomes.reshape(count, 4).T
    archived, start = [], 0
    if progress[batch.ARCHIVED]:
        items, data = np.flatnonzero(np.diff(archive_ends, prepend=0)), archive.astype("<f8", copy=False).data
        for index, end, width in zip(
            items.tolist(), archive_ends[items].tolist(), widths[items].tolist(), strict=True
        ):
            archived.append((index, width, data[start:end].tobytes()))
            start = end
    return Outcome(reports[: progress[batch.REPORTED]], shapes, ends, archived)
