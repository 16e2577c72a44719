"""Which nodes are alive, and so which should run each partition."""

import contextlib
import hashlib
import secrets
import time
import zlib

import msgspec
from nats.aio.msg import Msg

from kalmand.storage.nats.connection import FAILURES, PARTITIONS, Connection

BEAT_SECONDS, SILENT_SECONDS = 0.5, 5.0


def partition_of(track_id: str) -> int:
    """Part of the stored format: a track must be looked for where it was put."""
    return zlib.crc32(track_id.encode(errors="replace")) % PARTITIONS


class Beat(msgspec.Struct):
    node: str
    leaving: bool = False
    partitions: list[int] = []
    tracks: int = 0
    subscribers: int = 0
    counts: list[int] = []


class Membership:
    def __init__(self, connection: Connection) -> None:
        self._client, self._subject = connection.client, f"{connection.name}.nodes"
        self.own = Beat(secrets.token_hex(6))
        self._others: dict[str, tuple[float, Beat]] = {}
        self._preferred: tuple[list[str], list[str]] = [], []

    async def listen(self) -> None:
        async def hear(message: Msg) -> None:
            beat = msgspec.msgpack.decode(message.data, type=Beat)
            if beat.node != self.own.node:
                self._others[beat.node] = time.monotonic(), beat

        await self._client.subscribe(self._subject, cb=hear)

    async def announce(self) -> None:
        with contextlib.suppress(*FAILURES):
            await self._client.publish(self._subject, msgspec.msgpack.encode(self.own))

    @property
    def others(self) -> list[Beat]:
        since = time.monotonic() - SILENT_SECONDS
        self._others = {node: heard for node, heard in self._others.items() if heard[0] > since}
        return [beat for _, beat in self._others.values()]

    def wants(self, partition: int) -> bool:
        """Rendezvous hashing, with no node taking more than its share, so that few partitions move."""
        nodes = sorted(beat.node for beat in (self.own, *self.others) if not beat.leaving)
        if nodes != self._preferred[0]:
            self._preferred = nodes, _share_out(nodes)
        return not self.own.leaving and self._preferred[1][partition] == self.own.node


def _share_out(nodes: list[str]) -> list[str]:
    pairs = [(node, partition) for node in nodes for partition in range(PARTITIONS)]
    owners, room = [""] * PARTITIONS, {node: -(-PARTITIONS // len(nodes)) for node in nodes}
    for node, partition in sorted(pairs, key=lambda pair: hashlib.sha256(repr(pair).encode()).digest()):
        if room[node] and not owners[partition]:
            owners[partition], room[node] = node, room[node] - 1
    return owners
