"""A track's numbers, in one block of memory that kernels reach by its address."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from kalmand.estimation import Array, Integers, batch, layout, pins, reports, window
from kalmand.estimation.estimator import Estimator
from kalmand.estimation.layout import Track, width_for
from kalmand.estimation.readings import FLAGS, Readings
from kalmand.estimation.reports import Gaussians, Shape
from kalmand.estimation.status import STATUSES
from kalmand.estimation.views import Block, Entries, Pins, Reading, State, Table

FIRST_CAPACITY, LARGE_FIRST_CAPACITY = 41, 39
"""The default window's 33 steps, and one stride of entries that leave for the history together."""
UNLIMITED = 1 << 30

OF_ARRIVALS = ("reach", "followers", "due", "born", "arrived", "before", "longest", "pace")
COUNTERS = ("count", "archived", "latest", "anchor", *OF_ARRIVALS)
_COUNT, _ARCHIVED, _LATEST = map(Track.OFFSETS.__getitem__, COUNTERS[:3])
_CALLS = itertools.count(1)
_ENTRIES = Track.OFFSETS["entries"]
_STATE = Track.SIZE + len(STATUSES)
_T, _STEPS, _READ, _LIKELIHOOD = (
    _STATE + layout.State.OFFSETS[name] for name in ("t", "steps", "read", "log_likelihood")
)


class Arrivals(NamedTuple):
    """All that a track has counted of how its readings came."""

    counters: dict[str, float]
    counts: list[float]
    clocks: Table


class Digest(NamedTuple):
    counts: list[float]
    """Of readings, by status."""
    steps: float
    read: float
    """Whether a reading was used at the newest step."""
    log_likelihood: float
    diffuse: bool


class _Counter:
    """A field of `layout.Track`, which says what it means."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._at = Track.OFFSETS[name]

    def __get__(self, buffer: "Buffer", owner: Any) -> float:
        return buffer.words.item(self._at)

    def __set__(self, buffer: "Buffer", value: float) -> None:
        buffer.words[self._at] = value


class Buffer:
    __slots__ = ("address", "estimator", "words")

    anchor, reach, followers, due = _Counter(), _Counter(), _Counter(), _Counter()
    born, arrived, before, pace = _Counter(), _Counter(), _Counter(), _Counter()

    def __init__(
        self,
        estimator: Estimator,
        state: State | None = None,
        capacity: int = 0,
        width: int = 0,
        pinned: int = 0,
    ) -> None:
        self.estimator = estimator
        self._allocate(capacity or capacity_for(estimator), width or estimator.layout.entry.size, pinned)
        self.matrix("state")[:] = (estimator.first_state() if state is None else state).rows
        self.anchor, self.due = estimator.spec.start, math.nan
        self.clocks["latest"] = math.nan

    def _allocate(self, capacity: int, width: int, pinned: int) -> None:
        estimator = self.estimator
        spec, sections = estimator.spec, estimator.layout
        shapes = {
            "counts": (1, len(STATUSES)),
            "state": (1, sections.state.size),
            "clocks": (len(sections.sensors), sections.clock.size),
            "spare": (1, estimator.spare_size),
            "backward_kernels": (estimator.kept_kernels, estimator.kept_width),
            "saved": (estimator.saved_states, sections.state.size),
            "entries": (capacity, width),
            "pins": (pinned, sections.pin.size),
        }
        head, used = [float(spec.address), *[0.0] * (Track.SIZE - 1)], Track.SIZE
        self.words = np.zeros(used + sum(map(math.prod, shapes.values())))
        self.address: int = self.words.__array_interface__["data"][0]
        for name, shape in shapes.items():
            head[Track.OFFSETS[name] : Track.OFFSETS[name] + 3] = self.address + 8 * used, *shape
            used += math.prod(shape)
        head[Track.OFFSETS["pinner"]] = pins.pinner().address if pinned else 0
        self.words[: Track.SIZE] = head

    def matrix(self, name: str) -> Array:
        at = Track.OFFSETS[name]
        address, rows, cols = map(int, self.words[at : at + 3].tolist())
        start = (address - self.address) // 8
        return self.words[start : start + rows * cols].reshape(rows, cols)

    def counters(self) -> dict[str, float]:
        return {name: self.words.item(Track.OFFSETS[name]) for name in COUNTERS}

    def set_counters(self, counters: dict[str, float]) -> None:
        for name in COUNTERS:
            self.words[Track.OFFSETS[name]] = counters[name]

    @property
    def count(self) -> int:
        """Entries in the window."""
        return int(self.words.item(_COUNT))

    @property
    def archived(self) -> int:
        """Entries that have left it."""
        return int(self.words.item(_ARCHIVED))

    @archived.setter
    def archived(self, count: int) -> None:
        self.words[_ARCHIVED] = count

    @property
    def counts(self) -> list[float]:
        return cast(list[float], self.words[Track.SIZE : _STATE].tolist())

    @counts.setter
    def counts(self, counts: list[float]) -> None:
        self.words[Track.SIZE : _STATE] = counts

    @property
    def newest(self) -> float:
        """The time of the state, or NaN if it has none yet."""
        return self.words.item(_T)

    @property
    def log_likelihood(self) -> float:
        return self.words.item(_LIKELIHOOD)

    @property
    def diffuse(self) -> bool:
        return self.words.item(_STATE + self.estimator.spec.at.belief) > 0

    @property
    def state(self) -> State:
        """Like `entries` and `pins`, it is a view, which the next reading changes."""
        return State(self.estimator.layout, self.estimator.layout.state, self.matrix("state")[0])

    @property
    def entries(self) -> Entries:
        return Entries.over(self.estimator.layout, self.matrix("entries")[: self.count])

    @property
    def pins(self) -> Pins:
        return Pins(self.estimator.layout, self.estimator.layout.pin, self.matrix("pins"))

    @property
    def clocks(self) -> Table:
        """A row for each sensor."""
        return Table(self.estimator.layout, self.estimator.layout.clock, self.matrix("clocks"))

    def clock_offsets(self) -> list[float]:
        """Those of `clocks`, at a tenth of the cost."""
        sections = self.estimator.layout
        start = _STATE + sections.state.size + sections.clock.start("offset")
        return cast(list[float], self.words[start :: sections.clock.size][: len(sections.sensors)].tolist())

    def arrivals(self) -> Arrivals:
        counters = self.counters()
        return Arrivals({name: counters[name] for name in OF_ARRIVALS}, self.counts, self.clocks.copy())

    def go_on_from(self, arrivals: Arrivals) -> None:
        """Take over those of another, which may have fewer sensors."""
        self.set_counters(self.counters() | arrivals.counters)
        self.counts, self.matrix("clocks")[: len(arrivals.clocks)] = arrivals.counts, arrivals.clocks.rows

    def drop_newest(self, count: int) -> None:
        batch.drop_newest(self.address, count)

    def digest(self) -> Digest:
        head = self.words[: _LIKELIHOOD + 1].tolist()
        return Digest(head[Track.SIZE : _STATE], head[_STEPS], head[_READ], head[_LIKELIHOOD], self.diffuse)

    def latest(self) -> Reading | None:
        """The reading that was taken in last, if it is in the window."""
        word = self.words.item
        if not 0 <= (index := word(_LATEST) - word(_ARCHIVED)) < word(_COUNT):
            return None
        sections = self.estimator.layout
        start = int((word(_ENTRIES) - self.address) / 8 + index * word(_ENTRIES + 2))
        return Reading.of(sections, self.words[start : start + sections.entry.start("u")].tolist())

    def predict(self, t: float) -> tuple[int, Gaussians]:
        """The status of a prediction to a time from the newest step on, and the prediction."""
        out = Gaussians.one(self.estimator)
        return reports.predict_to(self.address, t, out.source, out.numbers[0]), out

    def cloud(self) -> tuple[Array, Array]:
        """The weights and the states of a filter's particles."""
        assert self.estimator.plan.cloud
        rows = self.estimator.plan.cloud(self.address)
        return rows[:, 0] / rows[:, 0].sum(), rows[:, 1:]

    def feed(
        self,
        readings: Readings,
        detail: int | Integers = reports.ACK,
        step_limit: int = UNLIMITED,
        now: float = math.nan,
    ) -> "Outcome":
        addresses, details = np.full(readings.size, float(self.address)), np.full(readings.size, detail)
        return _run([self] * readings.size, addresses, readings, details, step_limit, now)

    def with_pins(self, pinned: Pins) -> "Buffer":
        """A copy with other pins."""
        other = Buffer.__new__(Buffer)
        other.estimator, other.words, other.address = self.estimator, self.words, self.address
        capacity, width = self.matrix("entries").shape
        other._move(capacity, width, self.matrix("saved"), pinned.rows[np.argsort(pinned.t)])
        return other

    def _lengthen(self) -> None:
        """Double the entries, and so the stride between saved states."""
        capacity, width = self.matrix("entries").shape
        self._move(2 * capacity - 1, width, self.matrix("saved")[::2], self.matrix("pins"))

    def _widen(self, flags: int) -> None:
        """Make room for a reading's own R or H."""
        width = width_for(self.estimator.spec, flags)
        self._move(len(self.matrix("entries")), width, self.matrix("saved"), self.matrix("pins"))

    def _move(self, capacity: int, width: int, saved: Array, pinned: Array) -> None:
        counters, kept = self.counters(), {"saved": saved, "entries": self.entries.rows, "pins": pinned}
        kept |= {name: self.matrix(name) for name in ("counts", "state", "clocks")}
        self._allocate(capacity, width, len(pinned))
        self.set_counters(counters)
        for name, old in kept.items():
            self.matrix(name)[: len(old), : old.shape[1]] = old


def capacity_for(estimator: Estimator, entries: float = 0) -> int:
    """The least that holds that many. A longer buffer only moves its window less often."""
    capacity = FIRST_CAPACITY if estimator.saved_states == window.SAVED_STATES else LARGE_FIRST_CAPACITY
    while capacity < entries:
        capacity = 2 * capacity - 1
    return capacity


class Outcome(NamedTuple):
    """What became of some readings."""

    reports: Array
    shapes: Integers
    ends: Integers
    """Where each one's report ends."""
    errors: list[Exception]
    """What kernels raised. Such a reading has the code `RAISED`, and its track is as if it had not come."""
    archive: Array
    archive_ends: Integers
    widths: Integers
    keyframes: Integers
    """The size of the keyframe that ends what each one archived, or zero."""

    @property
    def codes(self) -> Integers:
        return self.shapes & reports.OUTCOME

    def checked(self) -> "Outcome":
        if self.errors:
            raise self.errors[0]
        return self

    def report(self, index: int) -> tuple[Shape, Array]:
        return Shape.of(int(self.shapes[index])), self.reports[
            self.ends[index - 1] if index else 0 : self.ends[index]
        ]

    def only(self, chosen: Integers) -> "Outcome":
        """With the reports of some readings alone."""
        own = Readings(np.append(0, self.ends), self.reports).only(chosen)
        return self._replace(reports=own.values, shapes=self.shapes[chosen], ends=own.starts[1:])

    def table(self, chosen: Integers) -> Array:
        """A row for each of some reports, in order, that have one shape and one config."""
        first, ends = chosen[0], self.ends[chosen]
        start = self.ends[first - 1] if first else 0
        if ends[-1] - start == len(chosen) * (width := ends[0] - start):
            return self.reports[start : ends[-1]].reshape(len(chosen), width)
        return self.reports[ends[:, None] + np.arange(-width, 0)]

    def archived(self) -> Iterator[tuple[int, Block]]:
        """The entries that have left their tracks, each with the reading that pushed them out."""
        if not len(self.archive):
            return iter(())
        return self._blocks(np.flatnonzero(np.diff(self.archive_ends, prepend=0)))

    def blocks(self) -> list[Block]:
        """The same for readings of one track, in as few blocks as their widths allow."""
        if not len(self.archive):
            return []
        ends = np.flatnonzero(np.diff(self.widths, append=0) | self.keyframes)
        return [block for _, block in self._blocks(ends) if block.data]

    def _blocks(self, items: Integers) -> Iterator[tuple[int, Block]]:
        data, ends = self.archive.data.cast("B"), 8 * self.archive_ends[items]
        starts, cuts = np.append(0, ends[:-1]).tolist(), (ends - 8 * self.keyframes[items]).tolist()
        entries = [data[start:cut].tobytes() for start, cut in zip(starts, cuts, strict=True)]
        keyframes = [
            data[cut:end].tobytes() if end > cut else b""
            for cut, end in zip(cuts, ends.tolist(), strict=True)
        ]
        fields = zip(self.widths[items].tolist(), entries, keyframes, strict=True)
        # A named tuple's own constructor is Python, and would take most of the time.
        return zip(items.tolist(), map(tuple.__new__, itertools.repeat(Block), fields), strict=True)


def feed(
    buffers: Sequence[Buffer], readings: Readings, details: Integers, step_limit: int, now: float = math.nan
) -> Outcome:
    """Give each buffer its reading. A step holds `step_limit` readings at most.

    `now` is when they arrived, if their times are to be checked against that and each other.
    """
    return feeding(buffers, readings, details, step_limit, now)()


def feeding(
    buffers: Sequence[Buffer], readings: Readings, details: Integers, step_limit: int, now: float
) -> Callable[[], Outcome]:
    """The same, as a call that hardly needs the interpreter."""
    addresses = np.fromiter([it.address for it in buffers], np.int64, len(buffers)).astype(float)
    return partial(_run, buffers, addresses, readings, details, step_limit, now)


def _run(
    buffers: Sequence[Buffer],
    addresses: Array,
    readings: Readings,
    details: Integers,
    step_limit: int,
    now: float,
) -> Outcome:
    """Run `batch.ingest` to the end, making room where it asks."""
    count, (starts, values), errors = len(addresses), readings, list[Exception]()
    progress, outcomes, call = np.zeros(3, np.int64), np.empty(batch.OUTCOMES * count, np.int64), next(_CALLS)
    # Untouched pages cost nothing, so there is room for every track to archive at once.
    written, archive = np.empty(64 * count + 256), np.empty(max(320 * min(count, 4096), 48 * count) + 512)
    while True:
        try:
            need = batch.ingest(
                addresses,
                starts,
                values,
                details,
                step_limit,
                now,
                call,
                progress,
                written,
                outcomes,
                archive,
            )
        except Exception as error:
            if len(errors) > 2 * count:
                raise
            errors.append(error)
            details = np.where(np.arange(count) == progress[batch.ITEM], batch.ABANDON, details)
            continue
        if need == batch.DONE:
            break
        if need == batch.NEEDS_REPORTS:
            written = np.concatenate([written, written])
        elif need == batch.NEEDS_ARCHIVE:
            archive = np.concatenate([archive, archive])
        else:
            item = progress[batch.ITEM]
            buffer = buffers[item]
            moved = addresses == buffer.address
            if need == batch.NEEDS_ROWS:
                buffer._lengthen()
            else:
                buffer._widen(int(values[starts[item] + FLAGS]))
            addresses[moved] = buffer.address
    shapes, ends, archive_ends, widths, keyframes = outcomes.reshape(count, batch.OUTCOMES).T
    used = written[: progress[batch.REPORTED]], archive[: progress[batch.ARCHIVED]]
    return Outcome(used[0], shapes, ends, errors, used[1], archive_ends, widths, keyframes)
