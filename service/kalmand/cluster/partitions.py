"""Taking partitions over, running them, and handing them on."""

import asyncio
import contextlib
import heapq
import logging
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from functools import partial

from nats.js.kv import KeyValue

from kalmand.cluster import unfinished
from kalmand.cluster.calls import Answerer
from kalmand.cluster.leases import Lease
from kalmand.cluster.membership import Membership, partition_of
from kalmand.engine.holder import Holder
from kalmand.engine.metrics import Metrics
from kalmand.engine.subscriptions import Hub
from kalmand.engine.track import LiveTrack
from kalmand.storage.base import DeposedError, StoreError
from kalmand.storage.nats.connection import PARTITIONS, Connection, RefusedError
from kalmand.storage.nats.reserve import Reserve
from kalmand.storage.nats.store import NatsStore

log = logging.getLogger(__name__)

POLL_SECONDS = 0.1
RETRY_SECONDS = 15.0
"""The longest between attempts to open a partition. Each reads all its snapshots."""


class Partitions:
    """Those that this node runs. To subscribers they look like one set of tracks."""

    def __init__(self, metrics: Metrics) -> None:
        self.hub = Hub(self, metrics)
        self._running: dict[int, tuple[Holder, Callable[[], bool]]] = {}
        self.unopened: dict[int, str] = {}
        """Why the last attempt failed, of those that fall to this node."""
        self.refusal: RefusedError | None = None

    def holder(self, partition: int) -> Holder | None:
        holder, in_charge = self._running.get(partition, (None, bool))
        return holder if in_charge() else None

    @property
    def numbers(self) -> list[int]:
        return sorted(self._running)

    @property
    def track_count(self) -> int:
        return sum(holder.registry.count for holder, _ in self._running.values())

    async def view(self, ids: Sequence[str]) -> list[LiveTrack]:
        """A partition has all its tracks in memory."""
        holders = ((it, self.holder(partition_of(it))) for it in ids)
        return [track for it, holder in holders if holder and (track := holder.registry.tracks.get(it))]

    def matching(self, prefix: str) -> Iterator[str]:
        return heapq.merge(*(holder.registry.matching(prefix) for holder, _ in self._running.values()))

    async def keep(
        self,
        connection: Connection,
        reserve: Reserve,
        leases: KeyValue,
        members: Membership,
        build: Callable[[NatsStore], Holder],
        handle: Callable[[Holder, bytes], Awaitable[bytes]],
    ) -> None:
        """Run the partitions that fall to this node, until it is stopping and has handed them all on."""

        async def keep_one(partition: int) -> None:
            lease, retry_at, pause = Lease(leases, str(partition), members.own.node), 0.0, 0.0
            while not members.own.stopping:
                if not (wanted := members.wants(partition)):
                    self.unopened.pop(partition, None)
                if not (wanted and time.monotonic() >= retry_at and await lease.claim()):
                    await asyncio.sleep(POLL_SECONDS * (1 + wanted))
                    continue
                began = time.monotonic()
                async with lease.renewed():
                    try:
                        await run(partition, lease)
                    except* StoreError as errors:
                        log.warning("Partition %d was let go: %s", partition, errors.exceptions[0])
                        await asyncio.sleep(1)
                await lease.release()
                pause = min(2 * pause or 1, RETRY_SECONDS) if partition in self.unopened else 0
                retry_at = began + pause

        async def run(partition: int, lease: Lease) -> None:
            def in_charge() -> bool:
                return lease.held and not store.deposed.is_set()

            async with contextlib.AsyncExitStack() as stack:
                try:
                    await unfinished.refuse(connection)
                    store = await NatsStore.take_over(connection, partition, reserve)
                    holder = build(store)
                    await stack.enter_async_context(holder.serving())
                except DeposedError:
                    raise
                except RefusedError as error:
                    self.refusal, self.unopened[partition] = error, str(error)
                    return
                except Exception as error:
                    # Whatever is wrong with one partition would be wrong after a restart too.
                    self._report(partition, error)
                    return
                self.unopened.pop(partition, None)
                answerer = Answerer(partial(handle, holder), in_charge)
                await stack.enter_async_context(
                    answerer.listening(connection.client, subject(connection, partition))
                )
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

    def _report(self, partition: int, error: Exception) -> None:
        if self.unopened.get(partition) != str(error):
            self.unopened[partition] = str(error)
            log.error(
                "Partition %d cannot be opened, so its tracks are unavailable while this node retries: %s",
                partition,
                error,
                exc_info=None if isinstance(error, StoreError) else error,
            )


def subject(connection: Connection, partition: int) -> str:
    return f"{connection.name}.partition.{partition}"
