"""The one path of every write: check, log, apply, reply.

Requests that arrive while a commit is being logged form the next one, which is logged while the first one's
kernels run. Nothing is applied before it is durable, so memory never runs ahead of the log, and recovery
applies records just as they were.
"""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

from kalmand.engine import recovery
from kalmand.engine.answers import Answers
from kalmand.engine.applying import Applier, Shared
from kalmand.engine.commit import Batch, Commit, Stamps
from kalmand.engine.cores import Underway
from kalmand.engine.metrics import Metrics
from kalmand.engine.stepping import Stepped, Work
from kalmand.engine.track import internal_error, was_stored
from kalmand.estimation.status import REJECTED
from kalmand.problems import NoRoom, Problem
from kalmand.storage import records
from kalmand.storage.base import DeposedError, FullError, Store, StoreError
from kalmand.tracks.columns import Rows
from kalmand.wire.results import Results, interleaved

log = logging.getLogger(__name__)
T = TypeVar("T")


class Alone(NamedTuple):
    prepare: Callable[[Commit], Awaitable[object]]


class Change(NamedTuple):
    make: Callable[[Commit], Any]
    ids: Collection[str]
    """Of the tracks that it needs in memory."""


Request = Batch | Alone | Change


@dataclass(slots=True)
class Waiter:
    request: Request
    future: asyncio.Future[Any]
    value: Any = None
    span: range = range(0)
    """The positions of a batch's readings in its commit."""


class Logged(NamedTuple):
    commit: Commit
    waiters: list[Waiter]
    record: records.Record | None
    sequence: int


COMMIT_READINGS = 2000
"""A commit takes no further request once it has this many, which bounds how long it holds the loop."""
PROBE_SECONDS = 1.0
"""How often a store that has failed is tried again, when no request does so."""


class Engine(Applier):
    def __init__(self, store: Store, metrics: Metrics, checkpoint_every: int, shared: Shared | None) -> None:
        super().__init__(store, metrics, checkpoint_every, shared)
        self.metrics = metrics
        self._queue: deque[tuple[Request, asyncio.Future[Any]]] = deque()
        self._waiting, self._stamps, self._closing = asyncio.Event(), Stamps(), False
        self._underway: Underway | None = None
        self._failure: StoreError | None = None
        self._failed_at = 0.0

    @property
    def trouble(self) -> str | None:
        """But for a full store, which the metrics tell of."""
        if self._closing:
            return "The service is stopping"
        failure = self._failure or self.checkpoints.obstacle
        return "The store cannot be written" if failure and not isinstance(failure, FullError) else None

    async def recover(self) -> None:
        await recovery.recover(self)

    def measure(self, batch: Batch) -> asyncio.Future[Results]:
        """One Result for each item, once they are durable."""
        batch.arrange()
        future = self._submit(batch)
        self.metrics.queued += len(batch.items)
        return future

    def change(self, request: Callable[[Commit], T], ids: Collection[str] = ()) -> asyncio.Future[T]:
        """What the request returns, once what it added to the commit is durable."""
        return self._submit(Change(request, ids))

    def alone(self, prepare: Callable[[Commit], Awaitable[None]]) -> asyncio.Future[None]:
        """A change that has a commit to itself. All other writes wait while it prepares."""
        return self._submit(Alone(prepare))

    async def probe(self) -> None:
        """Do what no request may come to prompt: let quiet tracks go, and try a store that failed again."""
        if self.residence.due:
            self._waiting.set()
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
        async with asyncio.TaskGroup() as replies:
            while self._queue or not self._closing:
                if self.residence.due:
                    await self._settled()
                await self.residence.make_room()
                if self._queue:
                    await self.checkpoints.room()
                    await self._commit(replies)
                elif self.residence.due:
                    await asyncio.sleep(0)
                elif not self._closing:
                    self._waiting.clear()
                    await self._waiting.wait()
        self.metrics.note_room(self, None)

    def drain(self) -> None:
        self._closing = True
        self._waiting.set()

    async def _commit(self, replies: asyncio.TaskGroup) -> None:
        # Checking a measurement needs no earlier reading, but any other request may.
        if not isinstance(self._queue[0][0], Batch):
            await self._settled()
        if logged := await self._write(bool(self._underway and not self._underway.settled.done())):
            await self._settled()
            self._apply(replies, *logged)

    async def _settled(self) -> None:
        if self._underway:
            await asyncio.shield(self._underway.settled)
            self._underway = None

    async def _write(self, only_batches: bool) -> Logged | None:
        """Make a commit and log it. If that fails, its requests have been answered."""
        commit = Commit(self.registry, self.limits, self._stamps)
        waiters: list[Waiter] = []
        try:
            await self._prepare(commit, waiters, only_batches)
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
            return None
        return Logged(commit, waiters, record, sequence)

    def _apply(
        self,
        replies: asyncio.TaskGroup,
        commit: Commit,
        waiters: list[Waiter],
        record: records.Record | None,
        sequence: int,
    ) -> None:
        answers, jobs = Answers(commit), dict[int, Awaitable[None]]()
        if record:
            self.apply_changes(sequence, record, commit.made)
            work = Work(commit.tracks, record.readings(), commit.details(), range(len(commit.tracks)))
            self._underway, jobs = self.apply_readings(
                sequence, record, work, partial(self._collect, answers)
            )
            if self._underway and record.changes:
                self._underway.settle()  # Or subscribers would hear of a new track before its reading.

        def reply() -> None:
            for waiter in waiters:
                if jobs and (own := {jobs[i] for i in waiter.span if i in jobs}):
                    replies.create_task(self._reply_after(own, waiter, answers))
                else:
                    self._reply(waiter, answers)

        async def reply_later(underway: Underway) -> None:
            await asyncio.shield(underway.settled)
            await asyncio.sleep(0)  # The next commit's kernels start first, and run meanwhile.
            reply()

        if self._underway:
            replies.create_task(reply_later(self._underway))
        else:
            reply()

    async def _prepare(self, commit: Commit, waiters: list[Waiter], only_batches: bool) -> None:
        """Move requests from the queue into a commit. One that is refused is answered at once."""
        while self._queue and len(commit.tracks) + len(commit.changes) < COMMIT_READINGS:
            if only_batches and not isinstance(self._queue[0][0], Batch):
                return
            # A full store takes only a commit that makes room, so that must hold nothing else.
            if waiters and (isinstance(self._queue[0][0], Alone) or self.metrics.refusals):
                return
            waiters.append(waiter := Waiter(*self._queue.popleft()))
            request, first = waiter.request, len(commit.tracks)
            try:
                if isinstance(request, Alone):
                    await request.prepare(commit)
                    return
                if self.registry.quiet:
                    await self.residence.wake(request.ids)
                if isinstance(request, Change):
                    waiter.value = request.make(commit)
                elif request.stream and request.stream.broken:
                    raise request.stream.refusal()
                else:
                    waiter.value = commit.measure(request)
                    waiter.span = range(first, len(commit.tracks))
            except Problem as problem:
                self._answer(waiters.pop(), problem)
            except StoreError as error:
                if isinstance(request, Alone):
                    raise
                self._answer(waiters.pop(), Problem(str(error), "unavailable", 503))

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

    async def _reply_after(self, jobs: set[Awaitable[None]], waiter: Waiter, answers: Answers) -> None:
        try:
            await asyncio.gather(*jobs)
            self._reply(waiter, answers)
        except Exception:
            log.exception("A track's readings could not be answered")
            self._answer(waiter, internal_error())

    def _reply(self, waiter: Waiter, answers: Answers) -> None:
        if not isinstance(waiter.request, Batch):
            self._answer(waiter, waiter.value)
            return
        answers.catch_up()
        if answers.raised and not answers.raised.isdisjoint(waiter.span):
            self._answer(waiter, internal_error())
            return
        own = (answers.arrays if isinstance(waiter.request.items, Rows) else answers.texts)(waiter.span)
        if trackless := waiter.value:
            own = interleaved(own, len(waiter.span), trackless)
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

    def _collect(self, answers: Answers, stepped: Stepped) -> None:
        for status, count in enumerate(stepped.counts):
            self.metrics.counts[status] += count
        answers.collect(stepped)
