"""Telling subscribers what has changed.

A subscriber holds only the ids of changed tracks, and looks their state up when it can send. So a
slow one gets each track's latest and slows no one, and one encoding of a state serves them all.
Only one makes a frame in each turn of the loop, so that ingest goes on between them.
"""

import asyncio
import math
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, Protocol

import orjson

from kalmand.engine.metrics import Metrics
from kalmand.engine.track import LiveTrack, Summary, summarise, unsummarised

FRAME_UPDATES = 500
BACKLOG, BUSY_FRAMES = 2000, 600
"""While more measurements wait than that, all subscribers together get this many frames a second.

It leaves a hundred of them over five rounds each, and ingest over two thirds of its rate.
"""
CATCH_UP_SECONDS = 0.05


Summaries = dict[LiveTrack, Summary]


class Tracks(Protocol):
    def matching(self, prefix: str) -> Iterator[str]: ...
    async def view(self, ids: Sequence[str]) -> list[LiveTrack]: ...


class Source(Protocol):
    async def frame(self) -> bytes: ...


class Subscriber:
    def __init__(self, hub: "Hub", ids: Iterable[str], prefix: str | None, max_rate: float | None) -> None:
        self._hub, self._ids = hub, set(ids)
        self._in_order = sorted(self._ids)
        self._prefix = "" if prefix is None and not self._ids else prefix
        self._interval, self._next_round = 1 / max_rate if max_rate else 0.0, 0.0
        self._changed = asyncio.Event()
        self._round: dict[str, list[str]] = {}
        self._events: dict[str, set[str]] = {"deleted": set(), "status": set(), "estimate": set()}
        matches = () if self._prefix is None else hub.tracks.matching(self._prefix)
        self.notify("estimate", {*matches, *self._ids})

    def notify(self, event: str, ids: set[str]) -> None:
        if self._are_all(self._events[event]):
            return
        if self._prefix is None:
            ids = ids & self._ids
        elif self._prefix:
            ids = {track_id for track_id in ids if track_id.startswith(self._prefix) or track_id in self._ids}
        if ids:
            self._events[event] |= ids
            self._changed.set()

    async def frame(self) -> bytes:
        """The next list of updates. `max_rate` bounds rounds, each of which has a track's update once."""
        while True:
            if not any(self._round.values()):
                await self._next()
            taken, room = {}, FRAME_UPDATES
            for event, ids in self._round.items():
                taken[event], room = ids[:room], max(room - len(ids), 0)
            # Nothing is crossed off before this, as the wait may be cancelled.
            found = await self._hub.look([*taken["status"], *taken["estimate"]])
            updates = _encode(taken, *found)
            for event, ids in taken.items():
                del self._round[event][: len(ids)]
            if updates:
                updates[0] = b"[" + updates[0]
                updates[-1] += b"]"
                return b",".join(updates)

    async def _next(self) -> None:
        await self._changed.wait()
        if interval := self._interval:
            clock = asyncio.get_running_loop().time
            await asyncio.sleep(self._next_round - clock())
            # Rounds fall on a grid that all subscribers share, so that they share encodings too.
            self._next_round = math.ceil(clock() / interval + 0.5) * interval
        self._changed.clear()
        events, self._events = self._events, {event: set() for event in self._events}
        events["status"] -= events["estimate"]
        self._round = {
            event: self._in_order[:] if self._are_all(ids) else sorted(ids) for event, ids in events.items()
        }

    def _are_all(self, ids: set[str]) -> bool:
        return self._prefix is None and len(ids) == len(self._ids)


def _encode(ids: dict[str, list[str]], tracks: list[LiveTrack], summaries: Summaries) -> list[bytes]:
    """`ids` are by event, and `tracks` has those of them that exist."""
    nothing = dict.fromkeys(("status", "filtered", "predicted", "smoothed"))
    updates = [orjson.dumps({"event": "deleted", "track": it, **nothing}) for it in ids["deleted"]]
    now, flagged = time.time(), set(ids["status"])
    return updates + [
        it.update
        if now < (it := summaries[track]).lost_at and track.id not in flagged
        else track.update(it, "status" if track.id in flagged else "estimate", now)
        for track in tracks
    ]


class _Group(NamedTuple):
    """Subscribers that ask before the first of them has its turn, and so share its summaries."""

    wanted: set[LiveTrack]
    summaries: Summaries


class Hub:
    def __init__(self, tracks: Tracks, metrics: Metrics) -> None:
        self.tracks, self._metrics = tracks, metrics
        self.subscribers: set[Subscriber] = set()
        self._turn, self._waiting, self._due = asyncio.Lock(), 0, 0.0
        self._group = _Group(set(), {})
        self.closing = asyncio.Event()
        """Set when the service stops, which a stream that has no end must be told."""

    async def look(self, ids: Sequence[str]) -> tuple[list[LiveTrack], Summaries]:
        """The tracks that exist, and how each has been at some moment since the call."""
        tracks = await self.tracks.view(ids)
        wanted, summaries = self._group
        wanted.update(tracks)
        await self._wait_for_turn()
        if self._group.wanted is wanted:
            self._group = _Group(set(), {})
        summarise(unsummarised(wanted))
        summaries |= {track: track.summary for track in wanted if track.summary}
        wanted.clear()
        return tracks, summaries

    async def _wait_for_turn(self) -> None:
        """Handing the lock on takes a turn of the loop, so only the first in line has to yield."""
        first, self._waiting = not self._waiting, self._waiting + 1
        try:
            async with self._turn:
                now = time.monotonic()
                self._due = max(self._due, now - CATCH_UP_SECONDS) + 1 / BUSY_FRAMES
                if self._metrics.queued <= BACKLOG:
                    self._due = min(self._due, now + CATCH_UP_SECONDS)
                elif self._due > now:
                    await asyncio.sleep(self._due - now)
                if first:
                    await asyncio.sleep(0)
        finally:
            self._waiting -= 1

    @contextmanager
    def subscribe(
        self, ids: Iterable[str], prefix: str | None, max_rate: float | None
    ) -> Iterator[Subscriber]:
        subscriber = Subscriber(self, ids, prefix, max_rate)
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
