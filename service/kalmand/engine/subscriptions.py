"""Telling subscribers what has changed.

A subscriber holds only the ids of changed tracks, and looks their state up when it can send. So a
slow one gets each track's latest and slows no one, and one encoding of a state serves them all.
"""

import asyncio
import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Protocol

import orjson

from kalmand.engine.track import LiveTrack, summarise

FRAME_UPDATES = 500
BUSY_SHARE = 0.7
BUSY_ROUNDS = 250
"""Rounds a second among all subscribers while the event loop is that busy: updates can be skipped."""


class Tracks(Protocol):
    def find(self, track_id: str) -> LiveTrack | None: ...
    def matching(self, prefix: str) -> Iterator[LiveTrack]: ...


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
        self._find, self._ids = tracks.find, set(ids)
        self._prefix = "" if prefix is None and not self._ids else prefix
        self._interval, self._next_round = 1 / max_rate if max_rate else 0.0, 0.0
        self._changed = asyncio.Event()
        self._round: dict[str, list[str]] = {}
        self._events: dict[str, set[str]] = {"deleted": set(), "status": set(), "estimate": set()}
        matches = () if self._prefix is None else tracks.matching(self._prefix)
        self.notify("estimate", {track.id for track in matches} | set(filter(self._find, self._ids)))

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
            updates: list[bytes] = []
            for event, ids in self._round.items():
                taken = ids[: FRAME_UPDATES - len(updates)]
                del ids[: len(taken)]
                updates += self._encode(event, taken) if taken else ()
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

    def _encode(self, event: str, ids: list[str]) -> list[bytes]:
        if event == "deleted":
            nothing = dict.fromkeys(("status", "filtered", "predicted", "smoothed"))
            return [orjson.dumps({"event": event, "track": track_id, **nothing}) for track_id in ids]
        tracks = [track for track in map(self._find, ids) if track]
        summarise([track for track in tracks if track.summary is None])
        now = time.time()
        if event == "status":
            return [track.update(event, now) for track in tracks]
        return [
            it.update if now < it.lost_at else track.update(event, now)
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
        if (elapsed := time.monotonic() - self._sampled[0]) > 0.25:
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
