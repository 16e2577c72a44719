"""The one path of every write: check, log, apply, reply.

Requests that arrive while a commit is being logged form the next one. Nothing is applied before it
is durable, so memory never runs ahead of the log, and recovery applies records just as they were.
"""

import asyncio
import logging
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeVar

from kalmand.estimation.batch import ACK
from kalmand.estimation.layout import REJECTED
from kalmand.storage.base import Store, StoreError
from kalmand.tracks import measurements, records
from kalmand.tracks.checkpoints import Checkpoints
from kalmand.tracks.commit import Batch, Commit, Stamps
from kalmand.tracks.design import load_design
from kalmand.tracks.limits import Limits
from kalmand.tracks.problems import Problem
from kalmand.tracks.profiles import Profile
from kalmand.tracks.registry import Registry, load_profile
from kalmand.tracks.silence import Silence
from kalmand.tracks.stepping import Readings, Stepped, step
from kalmand.tracks.subscriptions import Hub
from kalmand.tracks.templates import STATUSES
from kalmand.tracks.track import Track, run_in_lanes

log = logging.getLogger(__name__)
T = TypeVar("T")


class Alone(NamedTuple):
    prepare: Callable[[Commit], Awaitable[object]]


Request = Batch | Alone | Callable[[Commit], Any]

COMMIT_READINGS = 2000
"""A commit takes no further request once it has this many, which bounds how long it holds the loop."""


class Engine:
    def __init__(self, store: Store, limits: Limits, checkpoint_every: int) -> None:
        self.store, self.limits, self.registry = store, limits, Registry()
        self.hub = Hub(self.registry)
        self.silence = Silence(self.registry, self.hub)
        self.checkpoints = Checkpoints(store, self.registry, checkpoint_every)
        self._queue: deque[tuple[Request, asyncio.Future[Any]]] = deque()
        self._waiting, self._stamps, self._closing = asyncio.Event(), Stamps(), False
        self.counts = [0] * len(STATUSES)
        """Results since the start, by status."""
        self._replies: set[asyncio.Task[None]] = set()

    def measure(self, batch: Batch) -> asyncio.Future[list[bytes]]:
        """One Result for each item, once they are durable."""
        return self._submit(batch)

    def change(self, request: Callable[[Commit], T]) -> asyncio.Future[T]:
        """What the request returns, once what it added to the commit is durable."""
        return self._submit(request)

    def alone(self, prepare: Callable[[Commit], Awaitable[None]]) -> asyncio.Future[None]:
        """A change that has a commit to itself. All other writes wait while it prepares."""
        return self._submit(Alone(prepare))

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

    def drain(self) -> None:
        self._closing = True
        self._waiting.set()

    async def _commit(self) -> None:
        commit = Commit(self.registry, self.limits, self._stamps)
        changes: list[tuple[asyncio.Future[Any], Any]] = []
        batches: list[tuple[asyncio.Future[Any], slice, list[tuple[int, bytes]]]] = []
        while self._queue and len(commit.tracks) + len(commit.changes) < COMMIT_READINGS:
            if isinstance(self._queue[0][0], Alone) and (changes or batches):
                break
            request, future = self._queue.popleft()
            if isinstance(request, Batch):
                first, trackless = len(commit.tracks), commit.measure(request)
                batches.append((future, slice(first, len(commit.tracks)), trackless))
                continue
            try:
                if isinstance(request, Alone):
                    changes.append((future, await request.prepare(commit)))
                    break
                changes.append((future, request(commit)))
            except (Problem, StoreError) as problem:
                _settle(future, problem)

        results: list[bytes] = [b""] * len(commit.tracks)
        unfinished: dict[int, Awaitable[None]] = {}
        if record := commit.record():
            try:
                sequence = await self.store.append(records.encode(record))
            except StoreError as error:
                log.error("A commit failed: %s", error)
                for future in (request[0] for requests in (changes, batches) for request in requests):
                    _settle(
                        future,
                        Problem("Nothing was stored, as the store failed; try again", "unavailable", 503),
                    )
                return
            self._apply_changes(sequence, record, commit.made)
            readings = Readings.of(record, commit.tracks, commit.details)
            unfinished = self._apply_readings(
                sequence, record, readings, partial(self._collect, commit, results)
            )
        for future, value in changes:
            _settle(future, value)
        for future, span, trackless in batches:
            self.counts[REJECTED] += len(trackless)
            if unfinished and (
                jobs := {unfinished[i] for i in range(span.start, span.stop) if i in unfinished}
            ):
                task = asyncio.create_task(_reply_after(jobs, future, results, span, trackless))
                self._replies.add(task)
                task.add_done_callback(self._replies.discard)
            else:
                _reply(future, results, span, trackless)

    def _collect(
        self, commit: Commit, results: list[bytes], positions: list[int] | None, stepped: Stepped
    ) -> None:
        self.counts = [total + count for total, count in zip(self.counts, stepped.counts, strict=True)]
        for index, outcome in stepped.rejected:
            at = index if positions is None else positions[index]
            track = commit.tracks[at]
            stepped.results[index] = commit.refused.get(at) or measurements.rejection(
                commit.items[at], track.id, measurements.fault(outcome, track.design, self.limits)
            )
        if positions is None:
            results[:] = stepped.results
        else:
            for at, result in zip(positions, stepped.results, strict=True):
                results[at] = result

    def _apply_changes(
        self, sequence: int, record: records.Record, made: Mapping[int, Track | Profile | None]
    ) -> None:
        for position, change in enumerate(record.changes):
            thing = made.get(position)
            if isinstance(change, records.SetProfile):
                self.registry.set_profile(change.name, thing if isinstance(thing, Profile) else None)
            elif isinstance(thing, Track):
                if isinstance(change, records.Rewrite):
                    thing.sequence, thing.stored, thing.pending = sequence, change.position, change.history
                    self.checkpoints.archived({thing: sum(len(data) for _, data in thing.pending)})
                if replaced := self.registry.by_key.get(thing.key):
                    self.silence.forget(replaced)
                self.registry.add(thing)
                self.checkpoints.dirty.add(thing)
                self.silence.watch(thing)
                self.hub.flagged({thing.id})
            elif isinstance(change, records.Delete) and (track := self.registry.by_key.get(change.key)):
                self.registry.remove(track)
                self.checkpoints.drop(track)
                self.silence.forget(track)
                self.hub.deleted(track.id)

    def _apply_readings(
        self,
        sequence: int,
        record: records.Record,
        readings: Readings,
        collect: Callable[[list[int] | None, Stepped], None],
    ) -> dict[int, Awaitable[None]]:
        """Step light tracks now, and heavy ones in their lanes. Returns the latter's jobs by position."""

        def finish(positions: list[int] | None, stepped: Stepped) -> None:
            collect(positions, stepped)
            self.checkpoints.archived(stepped.archived)
            self.silence.heard(stepped.moved)
            self.hub.moved(stepped.moved)

        async def finish_later(positions: list[int], job: Awaitable[Stepped]) -> None:
            finish(positions, await job)

        reached = set(readings.tracks)
        self.checkpoints.applied(sequence, reached, len(readings.tracks) + len(record.changes))
        if not any(design.heavy for design in {track.design for track in reached}):
            if reached:
                finish(None, step(readings, sequence, record))
            return {}
        lanes: defaultdict[object, list[int]] = defaultdict(list)
        for position, track in enumerate(readings.tracks):
            design = track.design
            lanes[track if design.alone else design if design.heavy else None].append(position)
        jobs: dict[int, Awaitable[None]] = {}
        for lane, positions in lanes.items():
            own = readings.only(positions)
            work = partial(step, own, sequence, record)
            if lane is None:
                finish(positions, work())
            else:
                job = run_in_lanes(set(own.tracks), work)
                jobs |= dict.fromkeys(positions, asyncio.create_task(finish_later(positions, job)))
        return jobs

    async def recover(self) -> None:
        """Load the snapshots, and apply what the log holds beyond them."""
        async for key, data in self.store.snapshots():
            if key == records.CATALOGUE_KEY:
                catalogue = records.decode_catalogue(data)
                self.registry.next_key = catalogue.next_key
                for name, text in catalogue.profiles.items():
                    self.registry.set_profile(name, load_profile(text))
            else:
                self.registry.add(track := records.restore(key, data))
                self.silence.watch(track)
        async for sequence, data in self.store.records():
            record = records.decode_record(data)
            made: dict[int, Track | Profile | None] = {}
            for position, change in enumerate(record.changes):
                if isinstance(change, records.SetProfile):
                    made[position] = load_profile(change.config)
                elif isinstance(change, records.Rewrite):
                    if (
                        change.key not in self.registry.by_key
                        or self.registry.by_key[change.key].sequence < sequence
                    ):
                        made[position] = records.restore(change.key, change.snapshot)
                elif isinstance(change, records.Create) and change.key not in self.registry.by_key:
                    made[position] = Track(change.key, change.id, load_design(change.config), record.now)
            self._apply_changes(sequence, record, made)
            tracks: list[Any] = list(map(self.registry.by_key.get, record.keys))
            behind = [i for i, track in enumerate(tracks) if track is not None and track.sequence < sequence]
            readings = Readings.of(record, tracks, [ACK] * len(tracks)).only(behind)
            await asyncio.gather(
                *set(self._apply_readings(sequence, record, readings, lambda *_: None).values())
            )


def _settle(future: asyncio.Future[Any], value: Any) -> None:
    if not future.cancelled():
        (future.set_exception if isinstance(value, Exception) else future.set_result)(value)


def _reply(
    future: asyncio.Future[Any], results: list[bytes], span: slice, trackless: list[tuple[int, bytes]]
) -> None:
    own = results[span]
    if trackless:
        given, rest = dict(trackless), iter(own)
        own = [given.get(position) or next(rest) for position in range(len(own) + len(given))]
    _settle(future, own)


async def _reply_after(jobs: set[Awaitable[None]], *reply: Any) -> None:
    await asyncio.gather(*jobs)
    _reply(*reply)
