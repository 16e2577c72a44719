"""Splitting batches among partitions, and putting their Results together again."""

import asyncio
import dataclasses
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable

import msgspec

from kalmand.cluster.calls import UnansweredError
from kalmand.cluster.membership import partition_of
from kalmand.config.values import is_name
from kalmand.engine.commit import Batch, Stamps, Stream
from kalmand.engine.holder import Holder
from kalmand.engine.metrics import Metrics
from kalmand.problems import Problem
from kalmand.storage.nats.connection import PARTITIONS
from kalmand.tracks.measurements import Item, Measurement, Unreadable

CALL_READINGS = 5000

Results = list[list[bytes]]


class _Wire(msgspec.Struct, array_like=True):
    items: list[Measurement]
    unreadable: dict[int, tuple[str | None, float | str | None, str]]
    """By position among all the items: the track, the time and what is wrong."""
    track: str | None
    profile: str
    detail: int
    arrival: int


_decode = msgspec.msgpack.Decoder(list[_Wire]).decode
decode_results = msgspec.msgpack.Decoder(Results).decode


def encode(batches: list[Batch]) -> bytes:
    try:
        return _encode(batches)
    except (UnicodeError, OverflowError):
        return _encode(
            [dataclasses.replace(batch, items=list(map(_sendable, batch.items))) for batch in batches]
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
        good = [item for item in batch.items if isinstance(item, Measurement)]
        bad = {
            position: (item.track if item.track is None else str(item.track), item.t, item.problem.detail)
            for position, item in enumerate(batch.items if len(good) < len(batch.items) else ())
            if isinstance(item, Unreadable)
        }
        wires.append(_Wire(good, bad, batch.track, batch.profile, batch.detail, batch.arrival))
    return msgspec.msgpack.encode(wires)


def decode(payload: bytes) -> list[Batch]:
    batches = []
    for wire in _decode(payload):
        items: list[Item] = list(wire.items)
        for position, (track, t, detail) in wire.unreadable.items():
            items.insert(position, Unreadable(track, t, Problem(detail)))
        batches.append(Batch(items, wire.track, wire.profile, wire.detail, wire.arrival))
    return batches


async def commit(holder: Holder, batches: list[Batch]) -> Results:
    """Run batches on their partition. If it cannot store them, they are for its next owner."""
    stream = Stream()
    for batch in batches:
        batch.stream = stream
    try:
        return await asyncio.gather(*map(holder.submit, batches))
    except Problem as problem:
        raise UnansweredError from problem


@dataclasses.dataclass(slots=True)
class _Whole:
    batch: Batch
    future: asyncio.Future[list[bytes]]
    results: list[bytes]
    parts: int = 0


class Dispatcher:
    """Each partition has one call under way at most, so its measurements stay in order through a takeover."""

    def __init__(self, metrics: Metrics, send: Callable[[int, list[Batch]], Awaitable[Results]]) -> None:
        self._metrics, self._send, self._stamps = metrics, send, Stamps()
        self._queues: list[deque[tuple[_Whole, list[int]]]] = [deque() for _ in range(PARTITIONS)]
        self._senders: dict[int, asyncio.Task[None]] = {}

    def submit(self, batch: Batch) -> asyncio.Future[list[bytes]]:
        positions: defaultdict[int, list[int]] = defaultdict(list)
        for position, item in enumerate(batch.items):
            if item.t is None and isinstance(item, Measurement):
                # A call that is repeated must bring the same time, to count once.
                item.t = self._stamps.next(batch.arrival) / 1e6
            track = item.track = item.track if item.track is None else str(item.track)
            positions[partition_of(batch.track or track or "")].append(position)
        whole = _Whole(
            batch, asyncio.get_running_loop().create_future(), [b""] * len(batch.items), len(positions)
        )
        self._metrics.queued += len(batch.items)
        for partition, own in positions.items():
            self._queues[partition].append((whole, own))
            if partition not in self._senders:
                self._senders[partition] = asyncio.create_task(self._empty(partition))
        if not positions:
            whole.future.set_result([])
        return whole.future

    async def finish(self) -> None:
        while self._senders:
            await asyncio.wait(self._senders.values())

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

    async def _deliver(self, partition: int, parts: list[tuple[_Whole, list[int]]]) -> None:
        batches = [
            Batch([it.items[i] for i in positions], it.track, it.profile, it.detail, it.arrival)
            for it, positions in ((whole.batch, positions) for whole, positions in parts)
        ]
        try:
            for (whole, positions), results in zip(parts, await self._send(partition, batches), strict=True):
                self._settle(whole, positions, results)
        except Problem as problem:
            # Those that queued meanwhile have waited for the same outage.
            queue = self._queues[partition]
            for whole, positions in [*parts, *queue]:
                self._settle(whole, positions, problem)
            queue.clear()

    def _settle(self, whole: _Whole, positions: list[int], outcome: list[bytes] | Problem) -> None:
        self._metrics.release(len(positions))
        whole.parts -= 1
        if isinstance(outcome, Problem):
            if whole.batch.stream:
                whole.batch.stream.broken = True
            if not whole.future.done():
                whole.future.set_exception(outcome)
                whole.future.exception()  # Whoever asked may have gone, which is no cause for a warning.
            return
        for position, result in zip(positions, outcome, strict=True):
            whole.results[position] = result
        if not whole.parts and not whole.future.done():
            whole.future.set_result(whole.results)
