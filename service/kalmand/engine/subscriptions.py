"""Telling subscribers what has changed.

A subscriber holds only the ids of changed tracks, and looks their state up when it can send. So a
slow one gets each track's latest and slows no one, and one encoding of a state serves them all.
"""

import asyncio
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

import orjson

from kalmand.engine.track import LiveTrack, summarise

FRAME_UPDATES = 500
BUSY_SHARE, BUSY_SECONDS = 0.93, 0.5
BUSY_ROUNDS = 560
"""Rounds a second among all subscribers while the event loop is that busy: updates can be skipped.

It leaves a hundred subscribers five each, and ingest over two thirds of its rate.
"""


class Tracks(Protocol):
    def matching(self, prefix: str) -> Iterator[str]: ...
    async def view(self, ids: Sequence[str]) -> list[LiveTrack]: ...


class Source(Protocol):
    async def frame(self) -> bytes: ...


class Subscriber:
    def __init__(
        self,
        tracks: Tracks,
        ids: Iterable[str],
        prefix: str | None,
        max_rate: float | None,
        least_interval: Callable[[], float],
    ) -> None:
        self._least_interval = least_interval
        self._view, self._ids = tracks.view, set(ids)
        self._prefix = "" if prefix is None and not self._ids else prefix
        self._interval, self._next_round = 1 / max_rate if max_rate else 0.0, 0.0
        self._changed = asyncio.Event()
        self._round: dict[str, list[str]] = {}
        self._events: dict[str, set[str]] = {"deleted": set(), "status": set(), "estimate": set()}
        matches = () if self._prefix is None else tracks.matching(self._prefix)
        self.notify("estimate", {*matches, *self._ids})

    def notify(self, event: str, ids: set[str]) -> None:
        if self._prefix is None:
            if len(self._events[event]) == len(self._ids):
                return
            ids = ids & self._ids
        elif self._prefix:
            ids = {track_id for track_id in ids if track_id.startswith(self._prefix) or track_id in self._ids}
        if ids:
            self._events[event] |= ids
            self._changed.set()

    async def frame(self) -> bytes:
        """The next list of updates. `max_rate` bounds rounds, each of which has a track's update once."""
        while True:
            await asyncio.sleep(0)  # A send that does not block never yields to other work.
            taken, room = {}, FRAME_UPDATES
            for event, ids in self._round.items():
                taken[event], room = ids[:room], max(room - len(ids), 0)
            # Nothing is crossed off before this, as the wait may be cancelled.
            tracks = await self._view([*taken.get("status", ()), *taken.get("estimate", ())])
            updates = _encode(taken, tracks) if room < FRAME_UPDATES else []
            for event, ids in taken.items():
                del self._round[event][: len(ids)]
            if updates:
                updates[0] = b"[" + updates[0]
                updates[-1] += b"]"
                return b",".join(updates)
            if not any(self._round.values()):
                await self._next()

    async def _next(self) -> None:
        await self._changed.wait()
        if interval := max(self._interval, self._least_interval()):
            clock = asyncio.get_running_loop().time
            await asyncio.sleep(self._next_round - clock())
            # Rounds fall on a grid that all subscribers share, so that they share encodings too.
            self._next_round = math.ceil(clock() / interval + 0.5) * interval
        self._changed.clear()
        events, self._events = self._events, {event: set() for event in self._events}
        events["status"] -= events["estimate"]
        self._round = {event: sorted(ids) for event, ids in events.items()}


def _encode(ids: dict[str, list[str]], tracks: list[LiveTrack]) -> list[bytes]:
    """`ids` are by event, and `tracks` has those of them that exist."""
    nothing = dict.fromkeys(("status", "filtered", "predicted", "smoothed"))
    updates = [orjson.dumps({"event": "deleted", "track": it, **nothing}) for it in ids["deleted"]]
    summarise([track for track in tracks if track.summary is None])
    now, flagged = time.time(), set(ids["status"])
    return updates + [
        it.update
        if now < it.lost_at and track.id not in flagged
        else track.update("status" if track.id in flagged else "estimate", now)
        for track in tracks
        if (it := track.summary)
    ]


class Hub:
    def __init__(self, tracks: Tracks) -> None:
        self._tracks = tracks
        self.subscribers: set[Subscriber] = set()
        self._busy, self._sampled = False, (time.monotonic(), time.thread_time())
        self.closing = asyncio.Event()
        """Set when the service stops, which a stream that has no end must be told."""

    def _least_interval(self) -> float:
        if (elapsed := time.monotonic() - self._sampled[0]) > BUSY_SECONDS:
            self._busy = time.thread_time() - self._sampled[1] > BUSY_SHARE * elapsed
            self._sampled = time.monotonic(), time.thread_time()
        return len(self.subscribers) / BUSY_ROUNDS if self._busy else 0.0

    @contextmanager
    def subscribe(
        self, ids: Iterable[str], prefix: str | None, max_rate: float | None
    ) -> Iterator[Subscriber]:
        subscriber = Subscriber(self._tracks, ids, prefix, max_rate, self._least_interval)
        self.subscribers.add(subscriber)
        try:
            yield subscriber
        finally:
            self.subscribers.discard(subscriber)

    def moved(self, tracks: set[LiveTrack]) -> None:
        if self.subscribers:
            self._notify("estimate", {track.id for track in tracks})

    def flagged(self, ids: set[str]) -> None:
        self._notify("status", ids)

    def deleted(self, track_id: str) -> None:
        self._notify("deleted", {track_id})

    def _notify(self, event: str, ids: set[str]) -> None:
        for subscriber in self.subscribers:
            subscriber.notify(event, ids)
