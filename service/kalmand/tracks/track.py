"""One tracked object."""

import asyncio
import functools
import time
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import numpy as np
import orjson

from kalmand.estimation import buffer
from kalmand.estimation.batch import FULL
from kalmand.tracks import entries, templates
from kalmand.tracks.design import Design

T = TypeVar("T")

WORKERS = ThreadPoolExecutor(32, "kalmand-heavy")
"""More threads than cores, so that one heavy track slows the others down but does not hold them up."""


class Summary(NamedTuple):
    """A track at one moment."""

    status: str
    lost_at: float
    update: bytes
    """What subscribers get until then."""
    shared: int
    """Where in that the members begin that the track's document and its other updates have too."""


class Track:
    __slots__ = (
        "buffer",
        "design",
        "due",
        "heard",
        "id",
        "key",
        "lane",
        "opening",
        "pending",
        "sequence",
        "stored",
        "summary",
    )

    def __init__(
        self, key: int, id: str, design: Design, heard: float, saved: buffer.Buffer | None = None
    ) -> None:
        self.key = key
        """Unlike the id, never used again."""
        self.id, self.design, self.heard = id, design, heard
        self.buffer = saved or buffer.Buffer(design.spec, design.first_state)
        self.opening = b'{"track":' + orjson.dumps(id)
        self.sequence = 0
        """The last log record that the buffer has taken in."""
        self.stored = int(self.buffer["archived"])
        """How many entries the store holds."""
        self.pending: list[tuple[int, bytes]] = []
        """(width, entries) that have left the buffer and are not yet in the store."""
        self.summary: Summary | None = None
        """A heavy track always has one, since its buffer may be in use on another thread."""
        self.lane: asyncio.Future[Any] | None = None
        self.due = 0.0
        if design.heavy:
            summarise([self])

    def _current(self, now: float) -> tuple[str, bytes]:
        """The status and the shared members, of a track that has a summary."""
        assert self.summary is not None
        status, lost_at, update, shared = self.summary
        return status if now < lost_at else "lost", update[shared:]

    def update(self, event: str, now: float) -> bytes:
        status, members = self._current(now)
        return self.opening + _heading(event, status) + members

    def run(self, work: Callable[[], T]) -> asyncio.Future[T]:
        """Use the buffer, after all work asked for earlier. A heavy track does it on a thread."""
        if self.design.heavy:
            return run_in_lanes([self], work)
        done: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        done.set_result(work())
        return done

    def document(self) -> bytes:
        """The JSON of a track that has a summary."""
        status, members = self._current(time.time())
        head = {
            "id": self.id,
            "config": orjson.Fragment(self.design.text),
            "status": status,
        }
        return orjson.dumps(head)[:-1] + members


def run_in_lanes(tracks: Collection[Track], work: Callable[[], T]) -> asyncio.Future[T]:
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


def summarise(tracks: Sequence[Track]) -> None:
    """Give each track a fresh summary."""
    if not tracks:
        return
    buffers = [track.buffer for track in tracks]
    details, starts = np.full(len(tracks), FULL), np.zeros(len(tracks) + 1, np.int64)
    outcome = buffer.feed(buffers, starts, np.zeros(0), details, 0)
    shapes = zip(tracks, outcome.shapes.tolist(), strict=True)
    texts = templates.render(
        [track.design.templates.estimates(shape) + templates.END for track, shape in shapes], outcome.reports
    )
    for track, numbers, text in zip(tracks, buffers, texts, strict=True):
        design, (counts, steps, read, log_likelihood, diffuse, latest) = track.design, numbers.digest()
        status = "initializing" if diffuse or not steps else "tracking" if read else "coasting"
        rest = orjson.dumps(
            {
                "log_likelihood": log_likelihood,
                "heard": track.heard,
                "reading": entries.reading(design, latest) if latest else None,
            }
        )
        head = track.opening + _heading("estimate", status)
        update = b"".join((head, design.traits, text, _COUNTS % tuple(counts), rest[1:]))
        track.summary = Summary(status, track.heard + design.config.timeout, update, len(head))


_COUNTS = b',"counts":{%b},' % b",".join(b'"%b":%%d' % status.encode() for status in templates.STATUSES)


@functools.cache
def _heading(event: str, status: str) -> bytes:
    return f',"event":"{event}","status":"{status}"'.encode()


def documents(tracks: Sequence[Track]) -> list[bytes]:
    stale = [track for track in tracks if track.summary is None]
    summarise(stale)
    texts = [track.document() for track in tracks]
    for track in stale:
        track.summary = None  # Listing every track must not make each one larger.
    return texts
