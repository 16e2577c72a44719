"""The service as a node of a cluster: it takes any request, and has the right partition answer it."""

import asyncio
import contextlib
import heapq
import itertools
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, TypeVar

import msgspec

from kalmand.cluster import dispatch, partitions, profiles, updates
from kalmand.cluster.calls import Answerer, Caller, UnansweredError
from kalmand.cluster.leases import TTL_SECONDS
from kalmand.cluster.membership import BEAT_SECONDS, Membership, partition_of
from kalmand.config import values
from kalmand.config.profiles import Profile
from kalmand.config.schema import Config
from kalmand.engine.commit import Batch
from kalmand.engine.engine import Shared
from kalmand.engine.metrics import Metrics
from kalmand.engine.service import Service
from kalmand.engine.subscriptions import Hub, Source
from kalmand.estimation.status import STATUSES
from kalmand.problems import Problem
from kalmand.storage.base import Store
from kalmand.storage.memory import MemoryStore
from kalmand.storage.nats.connection import FAILURES, PARTITIONS, Access, Connection, persist

T = TypeVar("T")

WAIT_SECONDS = 20.0
"""How long a request waits for its partition to have an owner."""
QUORUM_SECONDS = 4.0
HISTORY_BYTES = 6 << 20
"""For each partition. Every chunk is a replicated write, so small ones are costly."""

_MEASURE, _HTTP, _LIST, _DOCUMENTS, _FRAME, _PROFILES = (bytes([verb]) for verb in b"mhldfp")
_encode, _decode = msgspec.msgpack.encode, msgspec.msgpack.decode


class Node(Service):
    """Its own registry holds no tracks, only the profiles that its partitions create tracks from."""

    def __init__(self, access: Access, metrics: Metrics, checkpoint_every: int) -> None:
        super().__init__(MemoryStore(), metrics, checkpoint_every)
        self._access, self._checkpoint_every = access, max(1, checkpoint_every // (PARTITIONS // 2))
        self._partitions = partitions.Partitions()
        self.hub = Hub(self._partitions)
        self._stand_ins = updates.StandIns(self.hub, self.limits.stall)
        self._dispatcher = dispatch.Dispatcher(metrics, self._measure)
        self._quorum_at, self._stopped = 0.0, False
        self.answer_http: Callable[[Service, bytes], Awaitable[bytes]] | None = None
        """Set by the API: runs a forwarded request on a partition."""
        metrics.gauge("partitions", "Partitions that this node runs.", lambda: len(self._partitions.numbers))

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        self.registry.load_built_in()
        connection = self._connection = await Connection.open(self._access)
        try:
            self._caller, self._members = Caller(connection.client), Membership(connection)
            await self._members.listen()
            self._leases = await connection.bucket("leases", TTL_SECONDS)
            self._profiles = profiles.Copy(await connection.bucket("settings"), self.registry)
            await persist(self._profiles.refresh, "read the profiles")
            # Hear who else is there before claiming anything.
            await asyncio.sleep(1.2 * BEAT_SECONDS)
            own = Answerer(self._answer_node).listening(
                connection.client, self._address(self._members.own.node)
            )
            async with own, asyncio.TaskGroup() as tasks:
                chores = [tasks.create_task(self._beat()), tasks.create_task(self._watch_quorum())]
                keeping = tasks.create_task(
                    self._partitions.keep(connection, self._leases, self._members, self._build, self._answer)
                )
                try:
                    await self._settled()
                    self._started.set()
                    yield
                finally:
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(self._dispatcher.finish(), 5)
                    self._members.own.leaving = True
                    await self._members.announce()
                    await asyncio.wait([keeping], timeout=WAIT_SECONDS)
                    self._stopped = True  # The NATS client can swallow a cancellation.
                    for task in (*chores, keeping):
                        task.cancel()
        finally:
            await connection.close()

    async def _settled(self) -> None:
        """Until this node runs its share, and every partition has an owner."""
        while True:
            own = self._partitions.numbers
            served = {*own, *(number for beat in self._members.others for number in beat.partitions)}
            if (
                self._quorum_at
                and len(served) == PARTITIONS
                and own == list(filter(self._members.wants, range(PARTITIONS)))
            ):
                return
            await asyncio.sleep(0.05)

    def _build(self, store: Store) -> Service:
        return Service(
            store, self.metrics, self._checkpoint_every, Shared(self.hub, self.registry, HISTORY_BYTES)
        )

    def _address(self, node: str) -> str:
        return f"{self._connection.name}.node.{node}"

    async def _beat(self) -> None:
        own = self._members.own
        while not self._stopped:
            own.partitions, own.tracks = self._partitions.numbers, self.track_count
            own.subscribers, own.counts = self.metrics.held["subscribers"], self.metrics.counts
            await self._members.announce()
            self._stand_ins.sweep()
            await asyncio.sleep(BEAT_SECONDS)

    async def _watch_quorum(self) -> None:
        while not self._stopped:
            with contextlib.suppress(*FAILURES):
                await self._leases.put(f"node-{self._members.own.node}", b"")
                self._quorum_at = time.monotonic()
                await self._profiles.refresh()
            await asyncio.sleep(1)

    @property
    def trouble(self) -> str | None:
        if not self._started.is_set():
            return "The node is compiling, waiting for NATS, or taking over its partitions"
        if self._members.own.leaving:
            return "The node is stopping"
        return "NATS has no quorum" if time.monotonic() > self._quorum_at + QUORUM_SECONDS else None

    @property
    def track_count(self) -> int:
        return self._partitions.track_count

    def status(self) -> dict[str, Any]:
        status, others = super().status(), self._members.others
        counts = map(
            sum, zip(self.metrics.counts, *(beat.counts for beat in others if beat.counts), strict=True)
        )
        return status | {
            "tracks": self.track_count + sum(beat.tracks for beat in others),
            "subscribers": self.metrics.held["subscribers"] + sum(beat.subscribers for beat in others),
            "measurements": dict(zip(STATUSES, counts, strict=True)),
            "nodes": 1 + sum(not beat.leaving for beat in others),
        }

    async def _at_owner(
        self, partition: int, here: Callable[[Service], Awaitable[T]], there: Callable[[str], Awaitable[T]]
    ) -> T:
        """Have a partition's owner do something, waiting through a takeover."""
        deadline, subject = time.monotonic() + WAIT_SECONDS, partitions.subject(self._connection, partition)
        while True:
            service = self._partitions.service(partition)
            with contextlib.suppress(UnansweredError):
                return await (here(service) if service else there(subject))
            if time.monotonic() > deadline or (
                self.trouble and time.monotonic() > deadline - WAIT_SECONDS / 2
            ):
                cause = (
                    "No node can serve these tracks just now, and some of the request may have been stored"
                )
                raise Problem(f"{cause}; send it again", "unavailable", 503)
            await asyncio.sleep(0.05)

    async def _ask(self, partition: int, payload: bytes) -> bytes:
        here, there = partial(self._answer, payload=payload), partial(self._caller.call, payload=payload)
        return await self._at_owner(partition, here, there)

    async def _answer(self, service: Service, payload: bytes) -> bytes:
        verb, body = payload[:1], payload[1:]
        if verb == _MEASURE:
            return _encode(await dispatch.commit(service, dispatch.decode(body)))
        if verb == _HTTP:
            reply = self.answer_http and await self.answer_http(service, body)
            if not reply:
                raise UnansweredError
            return reply
        if verb == _LIST:
            return _encode(await service.track_ids(*_decode(body)))
        return _encode(await service.documents(_decode(body)))

    async def _answer_node(self, payload: bytes) -> bytes:
        if payload[:1] == _FRAME:
            return await self._stand_ins.frame(_decode(payload[1:], type=updates.Request))
        with contextlib.suppress(*FAILURES):
            await self._profiles.refresh()
        return b""

    def submit(self, batch: Batch) -> asyncio.Future[list[bytes]]:
        if time.monotonic() > self._quorum_at + TTL_SECONDS:
            raise Problem(
                "NATS has no quorum, so nothing can be stored; try again shortly", "unavailable", 503
            )
        return self._dispatcher.submit(batch)

    async def _measure(self, partition: int, batches: list[Batch]) -> dispatch.Results:
        async def there(subject: str) -> dispatch.Results:
            return dispatch.decode_results(
                await self._caller.call(subject, _MEASURE + dispatch.encode(batches))
            )

        return await self._at_owner(partition, partial(dispatch.commit, batches=batches), there)

    async def forward(self, track_id: str, request: bytes) -> bytes:
        """An HTTP request about one track, answered by its owner."""
        return await self._ask(partition_of(track_id), _HTTP + request)

    async def track_ids(self, prefix: str, after: str | None, count: int) -> list[tuple[str, int]]:
        request = _LIST + _encode((prefix, after, count))
        replies = await asyncio.gather(*(self._ask(partition, request) for partition in range(PARTITIONS)))
        lists = (_decode(reply, type=list[tuple[str, int]]) for reply in replies)
        return list(itertools.islice(heapq.merge(*lists), count))

    async def documents(self, ids: list[str]) -> dict[str, bytes]:
        groups = itertools.groupby(sorted(ids, key=partition_of), partition_of)
        replies = await asyncio.gather(
            *(self._ask(number, _DOCUMENTS + _encode(list(own))) for number, own in groups)
        )
        return {key: text for reply in replies for key, text in _decode(reply).items()}

    def subscribe(
        self, ids: Iterable[str], prefix: str | None, max_rate: float | None
    ) -> AbstractContextManager[Source]:
        async def ask(node: str, request: updates.Request) -> bytes:
            return await self._caller.call(self._address(node), _FRAME + _encode(request))

        return updates.subscribe(self.hub, self._members, ask, (ids, prefix, max_rate))

    async def put_profile(self, name: str, body: bytes) -> bool:
        values.check_name(name, "name")
        profile = await asyncio.to_thread(lambda: Profile(self._parse(Config, body), self.limits))
        new = name not in self.registry.profiles
        self.limits.check("profiles", "name", new * (len(self.registry.profiles) + 1))
        await self._change_profiles(lambda texts: texts.update({name: profile.config.text()}))
        return new

    async def delete_profile(self, name: str) -> None:
        self._check_deletable(name, self.registry.profile(name))
        await self._change_profiles(lambda texts: texts.pop(name, None))

    async def _change_profiles(self, edit: Callable[[profiles.Texts], object]) -> None:
        """It has reached every node that answers by the time this returns, and the rest within seconds."""
        await profiles.change(self._profiles.bucket, edit)
        await persist(self._profiles.refresh, "read the profiles")
        told = (self._caller.call(self._address(beat.node), _PROFILES) for beat in self._members.others)
        await asyncio.gather(*told, return_exceptions=True)
