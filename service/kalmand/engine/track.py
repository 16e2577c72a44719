"""A track in a running service: its name, its turn on a thread, and what subscribers are told of it."""

import asyncio
import contextlib
import functools
import logging
import math
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, TypeVar

import msgspec
import numpy as np
import orjson

from kalmand.config.compiled import compile_stored
from kalmand.estimation import buffer
from kalmand.estimation.readings import Readings
from kalmand.estimation.reports import FULL
from kalmand.estimation.status import RAISED, STATUSES
from kalmand.problems import Problem
from kalmand.storage import records
from kalmand.storage.base import FORMAT_VERSION
from kalmand.tracks import clocks, readings
from kalmand.tracks.track import Track
from kalmand.tracks.waiting import time_of
from kalmand.wire import render, typesetting

log = logging.getLogger(__name__)
T = TypeVar("T")

WORKERS = ThreadPoolExecutor(32, "kalmand-heavy")
"""More threads than cores, so that one heavy track slows the others down but does not hold them up."""
MANY = 200
"""Tracks whose reports are worth waking a thread for."""
_REPORTER = ThreadPoolExecutor(1, "kalmand-report")
"""Not one of the `WORKERS`, which summarise too, and could all end up waiting for each other."""


@dataclass(slots=True)
class Summary:
    """A track at one moment."""

    status: str
    lost_at: float
    update: bytes
    """What subscribers get until then."""
    shared: int
    """Where in that the members begin that the track's document and its other updates have too."""
    raised: bool
    """Whether a kernel raised an exception, so that it has no estimates."""

    def at(self, now: float) -> tuple[str, bytes]:
        """The status and the shared members."""
        return self.status if now < self.lost_at else "lost", self.update[self.shared :]


class Unsettled(Protocol):
    settled: asyncio.Future[None]

    def settle(self) -> None: ...


class QuietTrack(msgspec.Struct, eq=False, gc=False):
    """What stays in memory of a track that has left it: its `records.Head`, and its place in the timeouts."""

    key: int
    id: str
    heard: float
    sequence: int
    timeout: float
    expire: float | None
    size_in_memory: int
    reply_size: int
    extent: records.Extent | None
    lost: bool = False
    due: float = 0.0
    asked: float = 0.0

    size: ClassVar[int] = 0

    @classmethod
    def of(cls, key: int, head: records.Head) -> "QuietTrack":
        return cls(key, *msgspec.structs.astuple(head)[1:])

    @property
    def shortest_timeout(self) -> float:
        return self.timeout


class LiveTrack(Track):
    __slots__ = (
        *("asked", "due", "heard", "id", "key", "lane", "leaves", "lost"),
        *("opening", "sequence", "stay", "summary", "templates", "underway"),
    )

    def __init__(self, key: int, id: str, track: Track, heard: float, sequence: int = 0) -> None:
        """It takes the place of `track`."""
        super().__init__(compiled := track.compiled, track.buffer)
        self.stored, self.pending, self.waiting = track.stored, track.pending, track.waiting
        self.kept, self.key = track.kept, key
        """Unlike the id, never used again."""
        self.id, self.heard = id, heard
        self.opening, self.templates = render.opening(id), render.templates_of(compiled)
        self.sequence = sequence
        """The last log record that the buffer has taken in."""
        self.summary: Summary | None = None
        """A track that is `busy` always has one, since its buffer may be in use on another thread."""
        self.lane: asyncio.Future[Any] | None = None
        self.underway: Unsettled | None = None
        """While it is being stepped on another core: what to settle before its buffer is used."""
        self.lost, self.due = False, 0.0
        """Whether it has been announced as lost, and when the timeouts look at it next."""
        self.asked = self.stay = self.leaves = 0.0
        """When it was last asked for, the silence that it stays in memory through, and when that may end."""
        if compiled.heavy:
            summarise([self])

    @classmethod
    def restored(cls, key: int, found: records.Restored) -> "LiveTrack":
        return cls(key, found.id, found.track, found.heard, found.sequence)

    @property
    def busy(self) -> bool:
        """Whether its work is done on threads: always if it is heavy, else while it reads its history."""
        return self.compiled.heavy or self.lane is not None

    @property
    def timeout(self) -> float:
        config = self.compiled.config
        return (
            max(config.timeout, config.timeout_gaps * self.buffer.pace)
            if config.timeout_gaps
            else config.timeout
        )

    @property
    def shortest_timeout(self) -> float:
        return self.compiled.config.timeout

    @property
    def expire(self) -> float | None:
        return self.compiled.config.expire

    @property
    def size(self) -> int:
        return self.compiled.size

    @property
    def reply_size(self) -> int:
        return self.compiled.reply_sizes[FULL]

    @property
    def extent(self) -> records.Extent | None:
        """None until it has history outside its window. Like `head`, it is for the track's turn."""
        own = self.buffer
        if not own.archived:
            return None
        return records.Extent(float(max(self.oldest, own.anchor)), float(own.entries.t[0]), own.newest)

    def head(self) -> records.Head:
        times, sizes = (self.heard, self.sequence, self.timeout, self.expire), (self.size, self.reply_size)
        return records.Head(FORMAT_VERSION, self.id, *times, *sizes, self.extent)

    def keep(self, change: records.Keep) -> None:
        """To be called in its turn."""
        self.kept = max(self.kept, change.since)
        if change.config:
            self.compiled = compile_stored(change.config)

    def snapshot(self) -> bytes:
        return records.snapshot(self, self.id, self.heard, self.sequence)

    def update(self, summary: Summary, event: str, now: float) -> bytes:
        status, members = summary.at(now)
        return self.opening + _heading(event, status) + members

    def run(self, work: Callable[[], T]) -> asyncio.Future[T]:
        """Use the buffer, after all work asked for earlier. A busy track does it on a thread."""
        if self.underway:
            self.underway.settle()
        if self.busy:
            return run_in_lanes([self], work)
        done: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        done.set_result(work())
        return done

    async def run_later(self, work: Callable[[], T]) -> T:
        """The same for work in the background, which leaves the loop free while a kernel has the track.

        Unshielded, it wakes before the engine can start the next commit.
        """
        if self.underway:
            await self.underway.settled
        return await self.run(work)

    def document(self) -> bytes:
        """The JSON of a track that has a summary."""
        assert self.summary is not None
        status, members = self.summary.at(time.time())
        head = {
            "id": self.id,
            "config": orjson.Fragment(self.compiled.text),
            "abilities": sorted(self.compiled.estimator.abilities),
            "status": status,
        }
        return orjson.dumps(head)[:-1] + members


Listed = LiveTrack | QuietTrack


def run_in_lanes(tracks: Collection[LiveTrack], work: Callable[[], T]) -> asyncio.Future[T]:
    """Run on a thread, once all earlier work on these tracks is done, and before any later work."""

    async def in_turn(earlier: set[asyncio.Future[Any]]) -> T:
        try:
            if earlier:
                await asyncio.wait(earlier)
            return await asyncio.get_running_loop().run_in_executor(WORKERS, work)
        finally:
            for track in tracks:
                if track.lane is task:
                    track.lane = None

    task = asyncio.ensure_future(in_turn({track.lane for track in tracks if track.lane}))
    for track in tracks:
        track.lane = task
    return asyncio.shield(task)


def unsummarised(tracks: Iterable[LiveTrack]) -> list[LiveTrack]:
    """Those that lack a summary. Their buffers are free until the caller next awaits."""
    found = [track for track in tracks if track.summary is None]
    for track in found:
        if track.underway:
            track.underway.settle()
    return [track for track in found if track.summary is None]


def summarise(tracks: Sequence[LiveTrack]) -> None:
    """Give each track a fresh summary."""
    if not tracks:
        return
    count, buffers = len(tracks), [track.buffer for track in tracks]
    report = buffer.feeding(buffers, Readings.empty(count), np.full(count, FULL), 0, math.nan)
    # Reporting changes nothing that `_facts` reads, so for many the two go side by side.
    if count >= MANY:
        report = _REPORTER.submit(report).result
    facts, outcome = [*map(_facts, tracks)], report()
    report_errors(outcome.errors)
    shapes = outcome.shapes.tolist()
    templates = [track.templates.estimates(shape) for track, shape in zip(tracks, shapes, strict=True)]
    texts = typesetting.fill(templates, outcome.reports)
    for track, shape, text, (status, rest) in zip(tracks, shapes, texts, facts, strict=True):
        head = track.opening + _heading("estimate", status)
        update = b"".join((head, track.templates.traits, text, rest))
        track.summary = Summary(status, track.heard + track.timeout, update, len(head), shape == RAISED)


def _facts(track: LiveTrack) -> tuple[str, bytes]:
    """Its status, and the members of an update that follow the estimates."""
    digest, latest = track.buffer.digest(), track.buffer.latest()
    members: dict[str, Any] = {
        "log_likelihood": digest.log_likelihood,
        "heard": track.heard,
        "clock": clocks.repairs(track),
        "reading": readings.describe(track.compiled, latest) if latest else None,
    }
    if waiting := track.waiting:
        members |= {"backlog": len(waiting.backlog), "ahead": [time_of(it) / 1e6 for it in waiting.ahead]}
    started = digest.steps and not digest.diffuse
    status = "initializing" if not started else "tracking" if digest.read else "coasting"
    return status, _COUNTS % tuple(digest.counts) + orjson.dumps(members)[1:]


_COUNTS = b',"counts":{%b},' % b",".join(b'"%b":%%d' % status.encode() for status in STATUSES)


@functools.cache
def _heading(event: str, status: str) -> bytes:
    return f',"event":"{event}","status":"{status}"'.encode()


@contextlib.contextmanager
def _summarised(tracks: Sequence[LiveTrack]) -> Iterator[None]:
    """Lend a summary to those that have none. Listing every track must not make each one larger."""
    summarise(stale := unsummarised(tracks))
    try:
        yield
    finally:
        for track in stale:
            track.summary = None


def documents(tracks: Sequence[LiveTrack]) -> list[bytes]:
    with _summarised(tracks):
        return [track.document() for track in tracks]


def document(track: LiveTrack) -> bytes:
    """Unlike a list, which shows the track without its estimates, this fails if a kernel does."""
    with _summarised([track]):
        assert track.summary is not None
        if track.summary.raised:
            raise internal_error()
        return track.document()


def report_errors(errors: list[Exception]) -> None:
    if errors:
        log.error("A kernel raised an exception", exc_info=errors[0])


def internal_error() -> Problem:
    cause = "The filter failed, through a fault in kalmand that its log describes"
    return Problem(f"{cause}; any other measurements of this request were taken", "internal", 500)


def was_stored(problem: Problem) -> bool:
    """A kernel raises only after the commit, and would do so again on any node."""
    return problem.status == 500
