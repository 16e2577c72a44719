"""The one path of every write: check, log, apply, reply.

Requests that arrive while a commit is being logged form the next one. Nothing is applied before it
is durable, so memory never runs ahead of the log, and recovery applies records just as they were.
"""

import asyncio
import contextlib
import logging
import time
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kalmand.config import profiles
from kalmand.config.compiled import compile_stored
from kalmand.config.profiles import Profile
from kalmand.engine import queries
from kalmand.engine.backlogs import Backlogs
from kalmand.engine.checkpoints import HISTORY_BYTES, Checkpoints
from kalmand.engine.commit import Batch, Commit, Stamps
from kalmand.engine.metrics import Metrics
from kalmand.engine.profiles import Profiles
from kalmand.engine.registry import Registry
from kalmand.engine.stepping import Stepped, Unfinished, Work, conclude, step
from kalmand.engine.subscriptions import Hub
from kalmand.engine.timeouts import Timeouts
from kalmand.engine.track import LiveTrack, internal_error, run_in_lanes, summarise, was_stored
from kalmand.estimation.reports import ACK
from kalmand.estimation.status import RAISED, REJECTED
from kalmand.problems import NoRoom, Problem
from kalmand.storage import format1, records
from kalmand.storage.base import FORMAT_VERSION, DeposedError, FullError, Store, StoreError
from kalmand.tracks import measurements
from kalmand.tracks.track import Track
from kalmand.wire.measurements import rejection, warned

log = logging.getLogger(__name__)
T = TypeVar("T")


class Shared(NamedTuple):
    """What the partitions on one node of a cluster have in common."""

    hub: Hub
    profiles: Profiles
    history_bytes: int
    """Each one's part of the memory for pending history."""
    reserve: asyncio.Lock
    """Held by the one whose checkpoint is using it."""


class Alone(NamedTuple):
    prepare: Callable[[Commit], Awaitable[object]]


Request = Batch | Alone | Callable[[Commit], Any]


@dataclass(slots=True)
class Waiter:
    request: Request
    future: asyncio.Future[Any]
    value: Any = None
    span: range = range(0)
    """The positions of a batch's readings in its commit."""


COMMIT_READINGS = 2000
"""A commit takes no further request once it has this many, which bounds how long it holds the loop."""
PROBE_SECONDS = 1.0
"""How often a store that has failed is tried again, when no request does so."""


class Engine:
    def __init__(self, store: Store, metrics: Metrics, checkpoint_every: int, shared: Shared | None) -> None:
        self.store, self.metrics, self.limits = store, metrics, metrics.limits
        self.registry = Registry(shared.profiles if shared else None)
        self.hub = shared.hub if shared else Hub(self.registry)
        self.timeouts = Timeouts(self.registry, self.hub)
        self.backlogs = Backlogs(self.registry, self.limits.backlog)
        history_bytes = shared.history_bytes if shared else HISTORY_BYTES
        reserve = shared.reserve if shared else asyncio.Lock()
        self.checkpoints = Checkpoints(store, self.registry, checkpoint_every, history_bytes, reserve)
        self._queue: deque[tuple[Request, asyncio.Future[Any]]] = deque()
        self._waiting, self._stamps, self._closing = asyncio.Event(), Stamps(), False
        self._replies: set[asyncio.Task[None]] = set()
        self._failure: StoreError | None = None
        self._failed_at = 0.0

    @property
    def trouble(self) -> str | None:
        """But for a full store, which the metrics tell of."""
        if self._closing:
            return "The service is stopping"
        failure = self._failure or self.checkpoints.obstacle
        return "The store cannot be written" if failure and not isinstance(failure, FullError) else None

    def measure(self, batch: Batch) -> asyncio.Future[list[bytes]]:
        """One Result for each item, once they are durable."""
        future = self._submit(batch)
        self.metrics.queued += len(batch.items)
        return future

    def change(self, request: Callable[[Commit], T]) -> asyncio.Future[T]:
        """What the request returns, once what it added to the commit is durable."""
        return self._submit(request)

    def alone(self, prepare: Callable[[Commit], Awaitable[None]]) -> asyncio.Future[None]:
        """A change that has a commit to itself. All other writes wait while it prepares."""
        return self._submit(Alone(prepare))

    async def probe(self) -> None:
        """Find out whether a store that failed works again. An unready service may get no requests."""
        if (
            self._failure or self.checkpoints.obstacle
        ) and time.monotonic() > self._failed_at + PROBE_SECONDS:
            with contextlib.suppress(Problem):
                await self.change(Commit.pad)

    def _submit(self, request: Request) -> asyncio.Future[Any]:
        if self._closing:
            raise Problem("The service is stopping; try again shortly", "unavailable", 503)
        future = asyncio.get_running_loop().create_future()
        self._queue.append((request, future))
        self._waiting.set()
        return future

    async def run(self) -> None:
        """Commit until `drain` is called and all that was submitted is done."""
        while self._queue or not self._closing:
            if self._queue:
                await self.checkpoints.room()
                await self._commit()
            else:
                self._waiting.clear()
                await self._waiting.wait()
        await asyncio.gather(*self._replies)
        self.metrics.note_room(self, None)

    def drain(self) -> None:
        self._closing = True
        self._waiting.set()

    async def _commit(self) -> None:
        commit = Commit(self.registry, self.limits, self._stamps)
        waiters: list[Waiter] = []
        try:
            await self._prepare(commit, waiters)
            record = commit.record()
            sequence = await self._log(record) if record else 0
        except Exception as error:
            if not isinstance(error, StoreError):
                log.exception("A commit could not be prepared")
                await asyncio.sleep(0)
            cause = "the store failed" if isinstance(error, StoreError) else "of a fault in the service"
            refusal = Problem(f"This could not be stored, because {cause}; send it again", "unavailable", 503)
            if isinstance(error, FullError):
                refusal = NoRoom(str(error))
                if len(waiters) > 1:
                    # A deletion among them may pass by itself.
                    changes = [it for it in waiters if not isinstance(it.request, Batch)]
                    self._queue.extendleft((it.request, it.future) for it in reversed(changes))
                    waiters = [it for it in waiters if isinstance(it.request, Batch)]
            for waiter in waiters:
                self._answer(waiter, refusal)
            return
        results: list[bytes] = [b""] * len(commit.tracks)
        unfinished: dict[int, Awaitable[None]] = {}
        if record:
            self._apply_changes(sequence, record, commit.made)
            work = Work(
                commit.tracks, record.readings(), np.array(commit.details, np.int64), range(len(results))
            )
            unfinished = self._apply_readings(sequence, record, work, partial(self._collect, commit, results))
        for waiter in waiters:
            if unfinished and (jobs := {unfinished[i] for i in waiter.span if i in unfinished}):
                task = asyncio.create_task(self._reply_after(jobs, waiter, commit, results))
                self._replies.add(task)
                task.add_done_callback(self._replies.discard)
            else:
                self._reply(waiter, commit, results)

    async def _prepare(self, commit: Commit, waiters: list[Waiter]) -> None:
        """Move requests from the queue into a commit. One that is refused is answered at once."""
        while self._queue and len(commit.tracks) + len(commit.changes) < COMMIT_READINGS:
            # A full store takes only a commit that makes room, so that must hold nothing else.
            if waiters and (isinstance(self._queue[0][0], Alone) or self.metrics.refusals):
                return
            waiters.append(waiter := Waiter(*self._queue.popleft()))
            request, first = waiter.request, len(commit.tracks)
            try:
                if isinstance(request, Alone):
                    await request.prepare(commit)
                    return
                if not isinstance(request, Batch):
                    waiter.value = request(commit)
                elif request.stream and request.stream.broken:
                    raise request.stream.refusal()
                else:
                    waiter.value = commit.measure(request)
                    waiter.span = range(first, len(commit.tracks))
            except Problem as problem:
                self._answer(waiters.pop(), problem)

    async def _log(self, record: records.Record) -> int:
        start = time.monotonic()
        try:
            if (obstacle := self.checkpoints.obstacle) and not record.freeing:
                raise obstacle.with_traceback(None)
            await self.checkpoints.mark()
            sequence = await self.store.append(data := records.encode(record), record.freeing)
        except StoreError as error:
            if not (self._failure or isinstance(error, DeposedError) or self.metrics.full):
                log.error("Writes are refused until the store works again: %s", error)
            if isinstance(error, FullError) and not self.checkpoints.obstacle:
                self.checkpoints.hurry()
            self._failure, self._failed_at = error, time.monotonic()
            self.metrics.note_room(self, error)
            self.metrics.failures += 1
            raise
        self.checkpoints.log_bytes += len(data)
        if self._failure and not record.freeing:
            self._failure = None
            self.metrics.note_room(self, None)
            if not self.metrics.full:
                log.info("The store works again.")
        self.metrics.commit_time.observe(time.monotonic() - start)
        return sequence

    async def _reply_after(
        self, jobs: set[Awaitable[None]], waiter: Waiter, commit: Commit, results: list[bytes]
    ) -> None:
        await asyncio.gather(*jobs)
        self._reply(waiter, commit, results)

    def _reply(self, waiter: Waiter, commit: Commit, results: list[bytes]) -> None:
        if not isinstance(waiter.request, Batch):
            self._answer(waiter, waiter.value)
            return
        if commit.raised and not commit.raised.isdisjoint(waiter.span):
            self._answer(waiter, internal_error())
            return
        for at in commit.warnings.keys() & waiter.span if commit.warnings else ():
            results[at] = warned(results[at], commit.warnings[at])
        own = results[waiter.span.start : waiter.span.stop]
        if trackless := dict(waiter.value):
            rest = iter(own)
            own = [trackless.get(position) or next(rest) for position in range(len(own) + len(trackless))]
            self.metrics.counts[REJECTED] += len(trackless)
        self.metrics.latency.observe(time.time() - waiter.request.arrival / 1e6)
        self._answer(waiter, own)

    def _answer(self, waiter: Waiter, value: Any) -> None:
        request, future, failed = waiter.request, waiter.future, isinstance(value, Problem)
        if isinstance(request, Batch):
            self.metrics.release(len(request.items))
            if failed and request.stream and not was_stored(value):
                request.stream.broken = True
        if not future.cancelled():
            (future.set_exception if failed else future.set_result)(value)
            future.exception()  # Whoever asked may have gone, which is no cause for a warning.

    def _collect(self, commit: Commit, results: list[bytes], stepped: Stepped) -> None:
        for status, count in enumerate(stepped.counts):
            self.metrics.counts[status] += count
        if len(stepped.results) == len(results):
            results[:] = stepped.results
        else:
            for at, result in zip(stepped.positions, stepped.results, strict=True):
                results[at] = result
        for at, why in stepped.rejected:
            track = commit.tracks[at]
            if why == RAISED:
                commit.raised.add(at)
            problem = (
                why if isinstance(why, Problem) else measurements.fault(why, track.compiled, self.limits)
            )
            results[at] = commit.refused.get(at) or rejection(commit.items[at], track.id, problem)

    def _apply_changes(
        self, sequence: int, record: records.Record, made: Mapping[int, LiveTrack | Profile | None]
    ) -> None:
        for position, change in enumerate(record.changes):
            thing = made.get(position)
            if isinstance(change, records.SetProfile):
                self.registry.profiles.set(change.name, thing if isinstance(thing, Profile) else None)
            elif isinstance(thing, LiveTrack):
                if not isinstance(change, records.Create):
                    thing.sequence = sequence
                    self.checkpoints.rewritten(thing)
                    self.backlogs.renew(thing)
                if replaced := self.registry.by_key.get(thing.key):
                    self.timeouts.forget(replaced)
                self.registry.add(thing)
                self.checkpoints.dirty.add(thing)
                self.timeouts.watch(thing)
                self.hub.flagged({thing.id})
            elif isinstance(change, records.Delete) and (track := self.registry.by_key.get(change.key)):
                self.registry.remove(track)
                self.checkpoints.drop(track)
                self.timeouts.forget(track)
                self.hub.deleted(track.id)
            elif isinstance(change, records.Delete):
                self.checkpoints.drop_key(change.key)  # A crash came between its snapshot and its history.
            elif isinstance(change, records.Keep) and (track := self.registry.by_key.get(change.key)):
                if track.sequence < sequence:
                    track.run(partial(track.keep, change))
                self.checkpoints.expire(track, change.since)

    def _apply_readings(
        self, sequence: int, record: records.Record, work: Work, collect: Callable[[Stepped], None]
    ) -> dict[int, Awaitable[None]]:
        """Step tracks now, or in their lanes if they are or become busy. Returns those jobs by position."""
        jobs: dict[int, Awaitable[None]] = {}

        def finish(stepped: Stepped) -> None:
            collect(stepped)
            self.checkpoints.archived(stepped.archived)
            self.timeouts.heard(stepped.moved)
            self.hub.moved(stepped.moved)

        async def finish_later(tracks: set[LiveTrack], job: Awaitable[list[Stepped]]) -> None:
            for stepped in await job:
                finish(stepped)
            self.backlogs.grew(tracks)

        def in_lanes(own: Work, left: Unfinished | None) -> None:
            tracks = set(own.tracks)
            histories = {track: queries.history_of(track, self.store, lenient=True) for track in tracks}

            def run() -> list[Stepped]:
                first, unfinished = (None, [left]) if left else step(own, sequence, record)
                found = [first] if first else []
                for it in unfinished:
                    found += conclude(it, record, histories[it.work.tracks[0]])
                summarise([*tracks])
                return found

            job = asyncio.create_task(finish_later(tracks, run_in_lanes(tracks, run)))
            jobs.update(dict.fromkeys(own.positions, job))

        def at_once(own: Work, tracks: set[LiveTrack]) -> None:
            stepped, unfinished = step(own, sequence, record)
            for track in tracks:
                track.summary = None
            summarise([it.work.tracks[0] for it in unfinished])
            finish(stepped)
            for it in unfinished:
                in_lanes(it.work, it)

        reached = set(work.tracks)
        self.checkpoints.applied(sequence, reached, len(work.tracks) + len(record.changes))
        if not any(track.lane or track.compiled.heavy for track in reached):
            if reached:
                at_once(work, reached)
            return jobs
        lanes: defaultdict[object, list[int]] = defaultdict(list)
        for i, track in enumerate(work.tracks):
            compiled = track.compiled
            lanes[
                None if not track.busy else compiled if compiled.heavy and not compiled.alone else track
            ].append(i)
        for lane, chosen in lanes.items():
            own = work.only(chosen)
            if lane is None:
                at_once(own, set(own.tracks))
            else:
                in_lanes(own, None)
        return jobs

    async def recover(self) -> None:
        """Load the snapshots, and apply what the log holds beyond them."""
        format, outdated = None, set[int]()
        async for key, data in self.store.snapshots():
            if key == records.CATALOGUE_KEY:
                catalogue = records.catalogue_of(data)
                format, self.registry.next_key = catalogue.format, catalogue.next_key
                for name, text in catalogue.profiles.items():
                    self.registry.profiles.set(name, profiles.load(text))
            else:
                self.registry.add(track := LiveTrack.restored(key, found := records.restore(key, data)))
                self.timeouts.watch(track)
                self.backlogs.grew([track])
                if found.format < FORMAT_VERSION:
                    outdated.add(key)
        staged: defaultdict[int, list[bytes]] = defaultdict(list)
        async for sequence, data in self.store.records():
            # Only in format 1 can a log come before any catalogue.
            format = format or 1
            self.checkpoints.log_bytes += len(data)
            await self._replay(sequence, records.record_of(sequence, data), staged)
        self.checkpoints.recovered(format, set(filter(None, map(self.registry.by_key.get, outdated))))

    async def _replay(
        self, sequence: int, record: records.Record, staged: defaultdict[int, list[bytes]]
    ) -> None:
        made: dict[int, LiveTrack | Profile | None] = {}
        known = self.registry.by_key
        for position, change in enumerate(record.changes):
            if isinstance(change, records.SetProfile):
                made[position] = profiles.load(change.config)
            elif isinstance(change, records.Stage):
                staged[change.key].append(change.chunk)
            elif isinstance(change, records.Replace | format1.Rewrite):
                chunks = staged.pop(change.key, ())
                if change.key not in known or known[change.key].sequence < sequence:
                    made[position] = LiveTrack.restored(change.key, records.replaced(change, chunks))
            elif isinstance(change, records.Create) and change.key not in known:
                made[position] = LiveTrack(
                    change.key, change.id, Track(compile_stored(change.config)), record.now
                )
        self._apply_changes(sequence, record, made)
        tracks: list[Any] = list(map(known.get, record.keys))
        behind = [i for i, track in enumerate(tracks) if track is not None and track.sequence < sequence]
        work = Work(tracks, record.readings(), np.full(len(tracks), ACK), range(len(tracks))).only(behind)
        await asyncio.gather(*set(self._apply_readings(sequence, record, work, lambda _: None).values()))
