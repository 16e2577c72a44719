"""Changes that replace a track as a whole: its backlog put in place, pins, and another config.

The long part of each runs beside ingest, and its history is logged in slices between other commits. Commits
wait only while it catches up with what came meanwhile. A track has one such change at a time, and none while
its history is being read, since the stored chunks are then replaced.
"""

import asyncio
import contextlib
import logging
import threading
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from typing import Any, TypeVar

from kalmand.config.compiled import CompiledConfig
from kalmand.engine import queries
from kalmand.engine.checkpoints import SLICE_BYTES
from kalmand.engine.commit import Commit
from kalmand.engine.engine import Engine
from kalmand.engine.track import LiveTrack
from kalmand.estimation.views import Pins
from kalmand.problems import Problem, unknown_track
from kalmand.storage import records
from kalmand.storage.base import StoreError
from kalmand.tracks import pins
from kalmand.tracks.history import History
from kalmand.tracks.refilter import Refiltering
from kalmand.tracks.track import Track

log = logging.getLogger(__name__)
T = TypeVar("T")

AT_ONCE = 2
"""Backlogs that are put in place in the background."""


class _Turns:
    """One track's rewrites and reads."""

    def __init__(self) -> None:
        self.lock, self.unread, self._readers = asyncio.Lock(), asyncio.Event(), 0
        self.unread.set()

    def begin_reading(self) -> None:
        self._readers += 1
        self.unread.clear()

    def end_reading(self) -> None:
        self._readers -= 1
        if not self._readers:
            self.unread.set()


class Rewrites:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._closing = engine, threading.Event()
        self._turns: weakref.WeakValueDictionary[int, _Turns] = engine.registry.held
        self._tasks: set[asyncio.Task[Any]] = set()
        self._merging: set[int] = set()

    async def close(self) -> None:
        """A backlog that is left stays in the track's snapshot."""
        self._closing.set()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _pause(self) -> None:
        if self._closing.is_set():
            raise Problem("The service is stopping; try again shortly", "unavailable", 503)
        self._engine.metrics.give_way()

    def _start(self, track: LiveTrack, work: Callable[[LiveTrack], Awaitable[T]]) -> asyncio.Task[T]:
        """Work on the track as it is when its turn comes."""

        async def run(turns: _Turns) -> T:
            async with turns.lock:
                if (current := self._engine.registry.by_key.get(track.key)) is None:
                    raise unknown_track(track.id)
                return await work(current)

        task = asyncio.create_task(run(self._turns.setdefault(track.key, _Turns())))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def _in_turn(self, track: LiveTrack, work: Callable[[LiveTrack], Awaitable[T]]) -> asyncio.Future[T]:
        """The same, which is not given up halfway if whoever asked goes away."""
        return asyncio.shield(self._start(track, work))

    @contextlib.asynccontextmanager
    async def reading(self, track: LiveTrack) -> AsyncIterator[LiveTrack]:
        """The track with its backlog in place. Its stored history stays as it is until the end."""
        turns = self._turns.setdefault(track.key, _Turns())

        async def enter(current: LiveTrack) -> LiveTrack:
            whole = await self._whole(current)
            turns.begin_reading()
            return whole

        def leave(entered: asyncio.Task[LiveTrack]) -> None:
            if not (entered.cancelled() or entered.exception()):
                turns.end_reading()

        if turns.lock.locked() or track.backlogged:
            task = self._start(track, enter)
            try:
                track = await asyncio.shield(task)
            except asyncio.CancelledError:
                task.add_done_callback(leave)
                raise
        else:
            turns.begin_reading()
        try:
            yield track
        finally:
            turns.end_reading()

    async def _whole(self, track: LiveTrack) -> LiveTrack:
        """If the store takes no writes, this is a copy that serves one read."""
        try:
            return await self._merge(track)
        except Problem as problem:
            if problem.status != 503:
                raise
        return (await self.copy(track, track.compiled))[0]

    async def copy(self, track: LiveTrack, compiled: CompiledConfig) -> tuple[LiveTrack, float]:
        """As a rewrite under a config would leave it, and from what time that filters again."""
        past = await queries.past(track, self._engine.store)

        def run() -> tuple[LiveTrack, float]:
            refiltering = Refiltering(past, compiled, self._engine.limits, self._pause)
            return LiveTrack(track.key, track.id, refiltering.finish(past), track.heard), refiltering.since

        return await queries.ask(run)

    def merge_due(self) -> None:
        """Begin to put in place the backlogs that have waited long enough."""
        for track in self._engine.backlogs.due():
            if len(self._merging) >= AT_ONCE:
                return
            if track.key not in self._merging:
                self._merging.add(track.key)
                self._start(track, self._merge).add_done_callback(partial(self._merged, track))

    async def _merge(self, track: LiveTrack) -> LiveTrack:
        if track.backlogged:
            await self._refilter(track, track.compiled)
        return self._engine.registry.by_key.get(track.key, track)

    def _merged(self, track: LiveTrack, done: asyncio.Future[LiveTrack]) -> None:
        self._merging.discard(track.key)
        if error := None if done.cancelled() else done.exception():
            self._engine.backlogs.put_off(track)
            if not isinstance(error, Problem | StoreError):
                log.error("A backlog could not be put in place", exc_info=error)
        elif not self._closing.is_set():
            self.merge_due()

    async def _refilter(self, track: LiveTrack, compiled: CompiledConfig) -> None:
        engine = self._engine
        await engine.checkpoints.room_for_rewrite()
        past = await queries.past(track, engine.store)
        refiltering = await queries.ask(Refiltering, past, compiled, engine.limits, self._pause)
        bulk = refiltering.track.pending[:]
        if sum(len(block.data) for block in bulk) < SLICE_BYTES:
            bulk = []
        chunks, staged = records.chunks(track.key, compiled, 0, bulk), 0
        with engine.checkpoints.keeping_log():
            while found := await queries.ask(next, chunks, None):
                await engine.change(partial(Commit.stage, key=track.key, chunk=found[0].data))
                staged += 1
            await self._replace(track, refiltering.finish, records.Staged(len(bulk), staged))

    async def _replace(
        self, track: LiveTrack, make: Callable[[History], Track], staged: records.Staged | None = None
    ) -> None:
        async def prepare(commit: Commit) -> None:
            if commit.track(track.id) is not track:
                raise Problem("id: the track was replaced or deleted meanwhile; try again", "conflict", 409)
            now = await queries.past(track, self._engine.store)
            commit.replace(track, await queries.ask(make, now, urgent=True), staged)

        await self._turns[track.key].unread.wait()
        await track.run(lambda: None)  # Other tracks' commits must not wait for this one's queue.
        await self._engine.alone(prepare)

    async def reconfigure(self, track: LiveTrack, change: Callable[[CompiledConfig], CompiledConfig]) -> None:
        """`change` gives the new config from the present one. It runs on a thread."""

        async def work(current: LiveTrack) -> None:
            compiled = await asyncio.to_thread(change, current.compiled)
            if compiled is current.compiled:
                return
            if compiled.filters_as(current.compiled) and compiled.same_as(current.compiled, ["retention"]):
                await self._retain(current, compiled)
            else:
                await self._refilter(current, compiled)

        await self._in_turn(track, work)

    async def _retain(self, track: LiveTrack, compiled: CompiledConfig) -> None:
        """Another retention filters nothing again, so that even a full store takes it."""
        track = await self._merge(track) if not self._engine.metrics.full else track
        since = await track.run(lambda: max(track.oldest, track.oldest_under(compiled.config.retention)))
        await self._turns[track.key].unread.wait()
        await self._engine.change(lambda commit: commit.keep(track, since, compiled))
        await track.run(lambda: None)

    async def pin(self, track: LiveTrack, at: int) -> tuple[bool, int]:
        """Returns whether the pin is new, and its time."""

        async def work(current: LiveTrack) -> tuple[bool, int]:
            current = await self._merge(current)
            past = await queries.past(current, self._engine.store)
            t, new = await queries.ask(pins.new, past, at, self._engine.limits)
            if new:
                await self._replace(current, lambda now: _with_pins(now, pins.added(now, new)))
            return new is not None, t

        return await self._in_turn(track, work)

    async def unpin(self, track: LiveTrack, at: int) -> None:
        await self._in_turn(
            track, lambda it: self._replace(it, lambda now: _with_pins(now, pins.removed(now, at)))
        )


def _with_pins(now: History, pinned: Pins) -> Track:
    other = Track(now.compiled, now.track.buffer.with_pins(pinned))
    other.stored, other.pending, other.waiting = now.stored, now.pending, now.track.waiting
    other.kept = now.track.kept
    return other
