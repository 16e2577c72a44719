"""The service as a node of a cluster: it takes any request, and has the right partition answer it."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from functools import partial
from typing import Any

import msgspec

from kalmand.cluster import dispatch, leases, partitions, profiles, updates, upgrade
from kalmand.cluster.calls import Answerer, Caller
from kalmand.cluster.leases import TTL_SECONDS
from kalmand.cluster.membership import BEAT_SECONDS, Membership, partition_of
from kalmand.cluster.routing import WAIT_SECONDS, AnswerHttp, Router
from kalmand.engine import status
from kalmand.engine.applying import Shared
from kalmand.engine.commit import Batch
from kalmand.engine.engine import Engine
from kalmand.engine.holder import Holder
from kalmand.engine.listing import Index
from kalmand.engine.metrics import Metrics
from kalmand.engine.profiles import Profiles, checked_profile
from kalmand.engine.startup import Startup
from kalmand.engine.subscriptions import Source
from kalmand.problems import Problem
from kalmand.storage.base import FORMAT_VERSION, Store, StoreError
from kalmand.storage.nats.connection import FAILURES, PARTITIONS, Access, Connection, persist
from kalmand.storage.nats.reserve import Reserve
from kalmand.wire.results import Results

log = logging.getLogger(__name__)

QUORUM_SECONDS = 4.0
HISTORY_BYTES = 6 << 20
"""For each partition. Every chunk is a replicated write, so small ones are costly."""

_FRAME, _PROFILES = b"f", b"p"
_encode, _decode = msgspec.msgpack.encode, msgspec.msgpack.decode


class Node:
    """A `Service`."""

    def __init__(self, access: Access, metrics: Metrics, checkpoint_every: int) -> None:
        self.metrics, self.startup, self.profiles = metrics, Startup(), Profiles()
        self._access, self._checkpoint_every = access, max(1, checkpoint_every // (PARTITIONS // 2))
        self._partitions = partitions.Partitions(metrics)
        self.hub = self._partitions.hub
        self._stand_ins = updates.StandIns(self.hub, metrics.limits.stall)
        self._quorum_at, self._stopped, self._spent = 0.0, False, False
        self._superseded: StoreError | None = None
        """Set when this node cannot go on, as after a later release has raised the cluster's format."""
        self._borrowing = asyncio.Lock()
        self.answer_http: AnswerHttp | None = None
        """Set by the API: runs a forwarded request on this node."""
        metrics.gauge("partitions", "Partitions that this node runs.", lambda: len(self._partitions.numbers))

    def running(self, stop: asyncio.Event) -> AbstractAsyncContextManager[None]:
        return self.startup.running(partial(self._serving, stop))

    @contextlib.asynccontextmanager
    async def _serving(self, stop: asyncio.Event) -> AsyncIterator[None]:
        self.profiles.load_built_in()
        connection = self._connection = await Connection.open(self._access)
        try:
            self._caller, self._members = Caller(connection.client), Membership(connection)
            self._router = Router(connection, self._partitions, self.answer_http, lambda: bool(self.trouble))
            self._dispatcher = dispatch.Dispatcher(self.metrics, self._router.measure)
            self._reserve = Reserve(connection)
            await self._reserve.listen()
            await self._members.listen()
            self._leases = await connection.bucket("leases", TTL_SECONDS)
            self._copy = profiles.Copy(connection.settings, self.profiles)
            await persist(self._copy.refresh, "read the profiles")
            # Hear who else is there before claiming anything.
            await asyncio.sleep(1.2 * BEAT_SECONDS)
            own = Answerer(self._answer_node).listening(
                connection.client, self._address(self._members.own.node)
            )
            async with own, asyncio.TaskGroup() as tasks:
                chores = [
                    tasks.create_task(self._beat()),
                    tasks.create_task(self._watch(stop)),
                    tasks.create_task(self._tend()),
                    tasks.create_task(upgrade.join_when_possible(connection, self._members, self._leases)),
                ]
                keeping = tasks.create_task(
                    self._partitions.keep(
                        connection,
                        self._reserve,
                        self._leases,
                        self._members,
                        self._build,
                        self._router.answer,
                    )
                )
                try:
                    await self._settled()
                    if not self._superseded:
                        yield
                finally:
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(self._dispatcher.finish(), 5)
                    self._members.leave()
                    await self._members.announce()
                    await asyncio.wait([keeping], timeout=WAIT_SECONDS)
                    self._stopped = True  # The NATS client can swallow a cancellation.
                    for task in (*chores, keeping):
                        task.cancel()
        finally:
            await connection.close()
        if self._superseded:
            raise self._superseded

    async def _settled(self) -> None:
        """Until this node runs its share and every partition has an owner, or it has to stop."""
        while not self._superseded:
            self._superseded = self._partitions.refusal
            own, members = self._partitions.numbers, self._members
            served = {*own, *(number for beat in members.others for number in beat.partitions)}
            # An older node that was away when the format was raised may keep some that are still in its own.
            kept = {number for beat in members.older for number in beat.partitions}
            share = {number for number in range(PARTITIONS) if members.wants(number)}
            if self._quorum_at and len(served) == PARTITIONS and share - kept <= set(own) <= share:
                return
            await asyncio.sleep(0.05)

    def _build(self, store: Store) -> Holder:
        shared = Shared(self.hub, self.profiles, HISTORY_BYTES, self._borrowing)
        return Holder(Engine(store, self.metrics, self._checkpoint_every, shared))

    def _address(self, node: str) -> str:
        return f"{self._connection.name}.node.{node}"

    async def _beat(self) -> None:
        own = self._members.own
        while not self._stopped:
            own.partitions = self._partitions.numbers
            for name, value in status.Load.of(self.metrics, self.track_count)._asdict().items():
                setattr(own, name, value)
            self.metrics.stored_elsewhere = sum(beat.stored for beat in self._members.others)
            await self._members.announce()
            self._stand_ins.sweep()
            await asyncio.sleep(BEAT_SECONDS)

    async def _watch(self, stop: asyncio.Event) -> None:
        """Follow the quorum, the format and the profiles."""
        while not self._stopped:
            with contextlib.suppress(StoreError, *FAILURES):
                # Leases need room too, and this write finds out for them.
                write = partial(self._leases.put, f"node-{self._members.own.node}", b"")
                await self._reserve.spending(partial(persist, write, "write", 0))
                self._quorum_at = time.monotonic()
                try:
                    await self._connection.read_format()
                except StoreError as error:
                    self._superseded = StoreError(f"This node has given up its partitions. {error}")
                    self._members.leave()
                    stop.set()
                    return
                await self._copy.refresh()
            await asyncio.sleep(1)

    async def _tend(self) -> None:
        """The owner of the first partition keeps the reserve."""
        while not self._stopped:
            with contextlib.suppress(StoreError, *FAILURES):
                stored = self.metrics.stored_here + self.metrics.stored_elsewhere
                await self._reserve.tend(
                    stored, 1 + len(self._members.others), keeper=bool(self._partitions.holder(0))
                )
            if self._reserve.refusal and not self.metrics.full:
                log.error("Writes are refused until the store works again: %s", self._reserve.refusal)
            was_full, self._spent = self.metrics.full, self._reserve.spent
            self.metrics.note_room(self, self._reserve.refusal)
            if was_full and not self.metrics.full:
                log.info("The store works again.")
            await asyncio.sleep(1)

    @property
    def trouble(self) -> str | None:
        if not self.startup.done:
            if unopened := self._partitions.unopened:
                return f"Partition {min(unopened)} cannot be opened, and the node's log says why"
            if self._spent:
                return self._silence
            return "The node is compiling, waiting for NATS, or taking over its partitions"
        if self._members.own.stopping:
            return "The node is stopping"
        if time.monotonic() > self._quorum_at + QUORUM_SECONDS:
            return self._silence
        return None

    @property
    def _silence(self) -> str:
        """Why leases cannot be written."""
        if self._spent:
            return "NATS is full and its reserve is used up: raise max_file_store, or the account's max_file"
        return "NATS has no quorum"

    @property
    def track_count(self) -> int:
        return self._partitions.track_count

    @property
    def index(self) -> Index:
        return self._router

    def status(self) -> dict[str, Any]:
        others = self._members.others
        loads = [status.Load(*(getattr(beat, name) for name in status.Load._fields)) for beat in others]
        own, nodes = status.Load.of(self.metrics, self.track_count), 1 + sum(not it.stopping for it in others)
        return status.report(self.startup.uptime, nodes, [own, *loads])

    async def holder(self, track_id: str) -> Holder:
        """It does not wait for the start to be over, since a starting node runs partitions already."""
        if holder := self._partitions.holder(partition_of(track_id)):
            return holder
        raise Problem("The track has moved to another node; try again", "unavailable", 503)

    async def _answer_node(self, payload: bytes) -> bytes:
        if payload[:1] == _FRAME:
            return await self._stand_ins.frame(_decode(payload[1:], type=updates.Request))
        with contextlib.suppress(*FAILURES):
            await self._copy.refresh()
        return b""

    def submit(self, batch: Batch) -> asyncio.Future[Results]:
        if time.monotonic() > self._quorum_at + TTL_SECONDS:
            raise Problem(f"{self._silence}, so nothing can be stored; try again shortly", "unavailable", 503)
        if self._connection.format < FORMAT_VERSION:
            batch.items = [*batch.items]  # The partitions' owners may not know arrays.
        return self._dispatcher.submit(batch)

    async def forward(self, track_id: str, request: bytes) -> bytes:
        return await self._router.forward(track_id, request)

    def subscribe(
        self, ids: Iterable[str], prefix: str | None, max_rate: float | None
    ) -> AbstractContextManager[Source]:
        async def ask(node: str, request: updates.Request) -> bytes:
            return await self._caller.call(self._address(node), _FRAME + _encode(request))

        return updates.subscribe(self.hub, self._members, ask, (ids, prefix, max_rate))

    async def alone(self, name: str, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        await leases.while_holding(leases.Lease(self._leases, name, self._members.own.node), work)

    async def put_profile(self, name: str, body: bytes) -> bool:
        limits, known = self.metrics.limits, self.profiles.by_name
        profile = await checked_profile(name, body, limits)
        new = name not in known
        if self._members.own.waiting:
            # Every node compiles every profile, and an older one stops at a config that it does not know.
            if self.profiles.texts().get(name) == profile.config.text():
                return False
            cure = "send this to one of them, or again once they have stopped"
            raise Problem(
                f"Nodes of an earlier release may not read this profile; {cure}", "unavailable", 503
            )
        limits.check("profiles", "name", new * (len(known) + 1))
        await self._change_profiles(lambda texts: texts.update({name: profile.config.text()}))
        return new

    async def delete_profile(self, name: str) -> None:
        self.profiles.check_deletable(name, self.profiles.named(name))
        await self._change_profiles(lambda texts: texts.pop(name, None))

    async def _change_profiles(self, edit: Callable[[profiles.Texts], object]) -> None:
        """It has reached every node that answers by the time this returns, and the rest within seconds."""
        await profiles.change(self._connection, edit)
        await persist(self._copy.refresh, "read the profiles")
        told = (self._caller.call(self._address(beat.node), _PROFILES) for beat in self._members.others)
        await asyncio.gather(*told, return_exceptions=True)
