"""Taking partitions over, running them, and handing them on."""

import asyncio
import contextlib
import heapq
import logging
from collections.abc import Awaitable, Callable, Iterator
from functools import partial

from nats.js.kv import KeyValue

from kalmand.cluster.calls import Answerer
from kalmand.cluster.leases import Lease
from kalmand.cluster.membership import Membership, partition_of
from kalmand.engine.holder import Holder
from kalmand.engine.subscriptions import Hub
from kalmand.engine.track import LiveTrack
from kalmand.storage.base import StoreError
from kalmand.storage.nats.connection import PARTITIONS, Connection
from kalmand.storage.nats.store import NatsStore

log = logging.getLogger(__name__)

POLL_SECONDS = 0.1


class Partitions:
    """Those that this node runs. To subscribers they look like one set of tracks."""

    def __init__(self) -> None:
        self.hub = Hub(self)
        self._running: dict[int, tuple[Holder, Callable[[], bool]]] = {}

    def holder(self, partition: int) -> Holder | None:
        holder, in_charge = self._running.get(partition, (None, bool))
        return holder if in_charge() else None

    @property
    def numbers(self) -> list[int]:
        return sorted(self._running)

    @property
    def track_count(self) -> int:
        return sum(len(holder.registry.tracks) for holder, _ in self._running.values())

    def find(self, track_id: str) -> LiveTrack | None:
        holder = self.holder(partition_of(track_id))
        return holder.registry.find(track_id) if holder else None

    def matching(self, prefix: str) -> Iterator[LiveTrack]:
        found = (holder.registry.matching(prefix) for holder, _ in self._running.values())
        return heapq.merge(*found, key=lambda track: track.id)

    async def keep(
        self,
        connection: Connection,
        leases: KeyValue,
        members: Membership,
        build: Callable[[NatsStore], Holder],
        handle: Callable[[Holder, bytes], Awaitable[bytes]],
    ) -> None:
        """Run the partitions that fall to this node, until it is leaving and has handed them all on."""

        async def keep_one(partition: int) -> None:
            lease = Lease(leases, partition, members.own.node)
            while not members.own.leaving:
                if not (members.wants(partition) and await lease.claim()):
                    await asyncio.sleep(POLL_SECONDS * (1 + members.wants(partition)))
                    continue
                done = asyncio.Event()
                renewing = asyncio.create_task(_renew(lease, done))
                try:
                    await run(partition, lease)
                except* StoreError as errors:
                    log.warning("Partition %d was let go: %s", partition, errors.exceptions[0])
                    await asyncio.sleep(1)
                finally:
                    done.set()
                    await asyncio.wait([renewing])
                await lease.release()

        async def run(partition: int, lease: Lease) -> None:
            store = await NatsStore.take_over(connection, partition)
            holder = build(store)

            def in_charge() -> bool:
                return lease.held and not store.deposed.is_set()

            answerer = Answerer(partial(handle, holder), in_charge)
            async with (
                holder.serving(),
                answerer.listening(connection.client, subject(connection, partition)),
            ):
                self._running[partition] = holder, in_charge
                self.hub.moved(set(holder.registry.tracks.values()))
                try:
                    while in_charge() and members.wants(partition):  # noqa: ASYNC110
                        await asyncio.sleep(POLL_SECONDS)
                finally:
                    del self._running[partition]
                if not in_charge():
                    log.warning("Partition %d was lost: its lease ran out, or a write failed", partition)
                    await store.close()

        async with asyncio.TaskGroup() as tasks:
            for partition in range(PARTITIONS):
                tasks.create_task(keep_one(partition))


def subject(connection: Connection, partition: int) -> str:
    return f"{connection.name}.partition.{partition}"


async def _renew(lease: Lease, done: asyncio.Event) -> None:
    """It is told to stop and not cancelled, since the NATS client can swallow a cancellation."""
    while not done.is_set():
        if lease.due and lease.held:
            await lease.claim()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(done.wait(), 0.25)
