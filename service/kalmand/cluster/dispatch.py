"""Splitting batches among partitions, and putting their Results together again."""

import asyncio
import dataclasses
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable
from typing import cast

import msgspec
import numpy as np

from kalmand.cluster import outcomes
from kalmand.cluster.calls import UnansweredError
from kalmand.cluster.membership import partition_of
from kalmand.cluster.outcomes import Outcome
from kalmand.cluster.waves import Waves
from kalmand.config.limits import Limits
from kalmand.config.values import is_name
from kalmand.engine.commit import Batch, Stamps, Stream
from kalmand.engine.holder import Holder
from kalmand.engine.metrics import Metrics
from kalmand.engine.track import was_stored
from kalmand.problems import NoRoom, Problem
from kalmand.storage.base import FORMAT_VERSION
from kalmand.storage.nats.connection import PARTITIONS
from kalmand.tracks import columns
from kalmand.tracks.columns import Rows
from kalmand.tracks.measurements import Item, Measurement, Unreadable
from kalmand.wire import columnar
from kalmand.wire.results import Arrays, Results

CALL_READINGS = 5000
_ANY_SIZE = Limits(batch=1 << 31)
"""The node that took a batch has held it to its own limits."""


class _Wire(msgspec.Struct, array_like=True):
    items: list[Measurement]
    unreadable: dict[int, tuple[str | None, float | str | None, str]]
    """By position among all the items: the track, the time and what is wrong."""
    track: str | None
    profile: str
    detail: int
    arrival: int
    format: int = 1
    """The sender's, which says what reply it can read. A node ignores fields beyond those it knows."""
    named: bool = False
    """Whether the request named the profile."""
    correlated: list[int] = []
    """The positions in `items` of those that are. Earlier releases would refuse that field."""
    arrays: bytes = b""
    """In place of the items, from format 5 on."""


_decode = msgspec.msgpack.Decoder(list[_Wire]).decode


def encode(batches: list[Batch]) -> bytes:
    try:
        return _encode(batches)
    except (UnicodeError, OverflowError):
        return _encode(
            [
                it
                if isinstance(it.items, Rows)
                else dataclasses.replace(it, items=[*map(_sendable, it.items)])
                for it in batches
            ]
        )


def _sendable(item: Item) -> Item:
    """JSON can hold lone surrogates and integers of any size, and MessagePack cannot."""
    try:
        msgspec.msgpack.encode(item if isinstance(item, Measurement) else (item.track, item.t))
    except (UnicodeError, OverflowError):
        problem = (
            item.problem if isinstance(item, Unreadable) else Problem("track, t or sensor: not valid text")
        )
        return Unreadable(item.track if is_name(str(item.track or "")) else None, None, problem)
    return item


def _encode(batches: list[Batch]) -> bytes:
    wires = []
    for batch in batches:
        items, arrays = (
            ((), columnar.encode(batch.items)) if isinstance(batch.items, Rows) else (batch.items, b"")
        )
        good = [item for item in items if isinstance(item, Measurement)]
        bad = {
            position: (item.track if item.track is None else str(item.track), item.t, item.problem.detail)
            for position, item in enumerate(items if len(good) < len(items) else ())
            if isinstance(item, Unreadable)
        }
        profile, named = batch.profile or "default", batch.profile is not None
        correlated = [position for position, item in enumerate(good) if item.correlated]
        for position in correlated:
            good[position] = msgspec.structs.replace(good[position], correlated=False)
        wires.append(
            _Wire(
                good,
                bad,
                batch.track,
                profile,
                batch.detail,
                batch.arrival,
                FORMAT_VERSION,
                named,
                correlated,
                arrays,
            )
        )
    return msgspec.msgpack.encode(wires)


def _batch(wire: _Wire) -> Batch:
    for position in wire.correlated:
        wire.items[position].correlated = True
    items: list[Item] = list(wire.items)
    for position, (track, t, detail) in wire.unreadable.items():
        items.insert(position, Unreadable(track, t, Problem(detail)))
    return Batch(
        columnar.decode(wire.arrays, _ANY_SIZE) if wire.arrays else items,
        wire.track,
        wire.profile if wire.named or wire.profile != "default" else None,
        wire.detail,
        wire.arrival,
    )


async def answer(holder: Holder, payload: bytes) -> bytes:
    """Run the batches that another node encoded."""
    wires = _decode(payload)
    batches = list(map(_batch, wires))
    found = await commit(holder, batches)
    return outcomes.encode(found) if wires[0].format > 1 else outcomes.encode_for_format_1(found, batches)


async def commit(holder: Holder, batches: list[Batch]) -> list[Outcome]:
    """Run batches on their partition. If it cannot store them, they are for its next owner."""
    stream, found = Stream(), list[Outcome]()
    for batch in batches:
        batch.stream = stream
    try:
        for future in list(map(holder.submit, batches)):
            try:
                results = await future
                found.append(results if isinstance(results, Arrays) else [*results])
            except NoRoom as problem:
                return found + [problem] * (len(batches) - len(found))
            except Problem as problem:
                if not was_stored(problem):
                    raise
                found.append(problem)
    except Problem as problem:
        raise UnansweredError from problem
    return found


@dataclasses.dataclass(slots=True)
class _Whole:
    batch: Batch
    future: asyncio.Future[Results]
    results: Results
    parts: int = 0
    fault: Problem | None = None

    def finish(self, outcome: Outcome) -> None:
        if self.future.done():
            return
        if isinstance(outcome, Problem):
            self.future.set_exception(outcome)
            self.future.exception()  # Whoever asked may have gone, which is no cause for a warning.
        else:
            self.future.set_result(outcome)


_Part = tuple[_Whole, list[int]]


class Dispatcher:
    """Each partition has one call under way at most, so its measurements stay in order through a takeover."""

    def __init__(
        self, metrics: Metrics, send: Callable[[int, list[Batch]], Awaitable[list[Outcome]]]
    ) -> None:
        self._metrics, self._send, self._stamps = metrics, send, Stamps()
        self._held, self._waves = defaultdict[int, list[_Part]](list), Waves(self._release_all)
        self._queues: list[deque[_Part]] = [deque() for _ in range(PARTITIONS)]
        self._senders: dict[int, asyncio.Task[None]] = {}

    def _stamp(self, batch: Batch) -> None:
        """A call that is repeated must bring the same times, to count once."""
        if isinstance(batch.items, Rows):
            t = batch.items.arrays["t"]
            for row in np.flatnonzero(np.isnan(t)).tolist():
                t[row] = self._stamps.next(batch.arrival) / 1e6
            return
        for item in batch.items:
            if item.t is None and isinstance(item, Measurement):
                item.t = self._stamps.next(batch.arrival) / 1e6
            item.track = item.track if item.track is None else str(item.track)

    def submit(self, batch: Batch) -> asyncio.Future[Results]:
        self._stamp(batch)
        positions: defaultdict[int, list[int]] = defaultdict(list)
        for position, track in enumerate(columns.ids_of(batch.items)):
            positions[partition_of(batch.track or track or "")].append(position)
        results = Arrays() if isinstance(batch.items, Rows) else [b""] * len(batch.items)
        whole = _Whole(batch, asyncio.get_running_loop().create_future(), results, len(positions))
        self._metrics.queued += len(batch.items)
        for partition, own in positions.items():
            self._held[partition].append((whole, own))
        if len(positions) > 1:
            self._waves.add(len(batch.items))
        elif positions:
            self._release(*positions)
        else:
            whole.future.set_result(results)
        return whole.future

    def _release(self, partition: int) -> None:
        self._queues[partition] += self._held.pop(partition)
        if partition not in self._senders:
            self._senders[partition] = asyncio.create_task(self._empty(partition))

    def _release_all(self) -> list[asyncio.Task[None]]:
        idle = self._held.keys() - self._senders.keys()
        for partition in [*self._held]:
            self._release(partition)
        return [self._senders[it] for it in idle]

    async def finish(self) -> None:
        while tasks := [*filter(None, (self._waves.running, *self._senders.values()))]:
            await asyncio.wait(tasks)

    async def _empty(self, partition: int) -> None:
        queue = self._queues[partition]
        while queue:
            parts, count = [], 0
            while queue and count < CALL_READINGS:
                whole, positions = queue.popleft()
                if whole.batch.stream and whole.batch.stream.broken:
                    self._settle(whole, positions, Stream.refusal())
                else:
                    parts.append((whole, positions))
                    count += len(positions)
            if parts:
                await self._deliver(partition, parts)
        del self._senders[partition]

    async def _deliver(self, partition: int, parts: list[_Part]) -> None:
        batches = [
            Batch(columns.only(it.items, positions), it.track, it.profile, it.detail, it.arrival)
            for it, positions in ((whole.batch, positions) for whole, positions in parts)
        ]
        try:
            for (whole, positions), outcome in zip(parts, await self._send(partition, batches), strict=True):
                self._settle(whole, positions, outcome)
        except Problem as problem:
            # Those that queued meanwhile have waited for the same outage.
            queue = self._queues[partition]
            for whole, positions in [*parts, *queue]:
                self._settle(whole, positions, problem)
            queue.clear()

    def _settle(self, whole: _Whole, positions: list[int], outcome: Outcome) -> None:
        self._metrics.release(len(positions))
        whole.parts -= 1
        if isinstance(whole.results, Arrays) and isinstance(outcome, list):
            outcome = Problem(
                "A node of an earlier release has come back; stop it, and try again", "unavailable", 503
            )
        if isinstance(outcome, Arrays):
            cast(Arrays, whole.results).add(outcome, np.array(positions))
        elif not isinstance(outcome, Problem):
            for position, result in zip(positions, outcome, strict=True):
                cast(list[bytes], whole.results)[position] = result
        elif was_stored(outcome):
            # It says that the other measurements were taken, so it waits until they are.
            whole.fault = outcome
        else:
            if whole.batch.stream:
                whole.batch.stream.broken = True
            whole.finish(outcome)
        if not whole.parts:
            whole.finish(whole.fault or whole.results)
