"""Copying a SQLite store into a cluster that has no tracks.

The source is recovered in memory and never written. Each track then goes to its partition as history
and a snapshot, under a key of that partition.
"""

import asyncio
import contextlib
import time
from collections import defaultdict
from collections.abc import AsyncIterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from kalmand.cluster import profiles, unfinished
from kalmand.cluster.leases import TTL_SECONDS, Lease
from kalmand.cluster.membership import BEAT_SECONDS, Membership, partition_of
from kalmand.engine.checkpoints import SLICE_BYTES
from kalmand.engine.engine import Engine
from kalmand.engine.metrics import Metrics
from kalmand.engine.registry import Registry
from kalmand.engine.track import LiveTrack
from kalmand.storage import records
from kalmand.storage.base import Checkpoint, Chunk, Store, StoreError
from kalmand.storage.nats.connection import PARTITIONS, Access, Connection, persist, piece_bytes
from kalmand.storage.nats.store import NatsStore
from kalmand.storage.nats.stream import FencedStream
from kalmand.storage.sqlite import SqliteStore
from kalmand.storage.sqlite_file import FILE_NAME
from kalmand.tracks.history import EARLIEST, LATEST

CONNECT_SECONDS = 30


class Moved(NamedTuple):
    tracks: int
    profiles: int


class _Partition(NamedTuple):
    stream: FencedStream
    store: NatsStore
    next_key: int
    leftovers: list[int]
    """The keys of the tracks that an interrupted run wrote."""


async def migrate(folder: Path, access: Access, metrics: Metrics) -> Moved:
    """Every refusal is a `StoreError`."""
    if not (folder / FILE_NAME).exists():
        raise StoreError(f"There is no store in {folder}. Name the service's data folder with --data.")
    async with contextlib.AsyncExitStack() as stack:
        source = SqliteStore(folder)
        stack.push_async_callback(source.close)
        registry = await _recover(source, metrics)
        connection = await _connect(access)
        stack.push_async_callback(connection.close)
        await stack.enter_async_context(_alone(connection))

        settings = connection.settings
        expected = registry.tracks if await unfinished.is_marked(connection) else {}
        partitions = [await _inspect(connection, number, expected, metrics) for number in range(PARTITIONS)]
        texts = registry.own_profiles()
        # A trial, since a refusal must leave the cluster open to the release that it had.
        add = partial(_add_profiles, texts, piece_bytes(connection.client))
        add((await persist(partial(profiles.read, settings), "read the profiles"))[1])
        await persist(connection.raise_format, "raise the format version")
        await profiles.change(connection, add)

        shares: defaultdict[int, list[LiveTrack]] = defaultdict(list)
        for track in registry.tracks.values():
            shares[partition_of(track.id)].append(track)
        try:
            await persist(partial(settings.put, unfinished.KEY, b"begun"), "begin the migration")
            for number, partition in enumerate(partitions):
                await _fill(partition, shares[number], source)
            await persist(partial(settings.delete, unfinished.KEY), "end the migration")
        except StoreError as error:
            cure = "Mend that and run this command again, before you start a node"
            raise StoreError(f"{error} The cluster has only some of the tracks. {cure}.") from error
        return Moved(len(registry.tracks), len(texts))


async def _recover(store: Store, metrics: Metrics) -> Registry:
    """The engine is never run, so it makes no checkpoint and expires nothing. No track is left quiet."""
    engine = Engine(store, Metrics(metrics.limits.model_copy(update={"resident_bytes": 1 << 62})), 1, None)
    engine.registry.profiles.load_built_in()
    await engine.recover()
    return engine.registry


async def _connect(access: Access) -> Connection:
    try:
        return await asyncio.wait_for(Connection.open(access), CONNECT_SECONDS)
    except TimeoutError:
        cure = "Check --nats, and that the servers are up with JetStream enabled"
        raise StoreError(f"NATS did not answer in {CONNECT_SECONDS} s. {cure}.") from None


@contextlib.asynccontextmanager
async def _alone(connection: Connection) -> AsyncIterator[None]:
    """Hold every lease, so that a node that starts meanwhile waits."""
    members = Membership(connection)
    await members.listen()
    await asyncio.sleep(2 * BEAT_SECONDS)
    if members.others:
        raise StoreError("Nodes of this cluster are running, so nothing was moved. Stop them all first.")
    bucket = await connection.bucket("leases", TTL_SECONDS)
    leases = [Lease(bucket, str(number), members.own.node) for number in range(PARTITIONS)]
    done = asyncio.Event()

    # It is not cancelled, since the NATS client can swallow a cancellation.
    async def renew() -> None:
        while not done.is_set():
            await asyncio.sleep(0.25)
            await asyncio.gather(*(lease.claim() for lease in leases if lease.due and lease.held))

    renewing = asyncio.create_task(renew())
    try:
        # Those of a killed node, or of a killed migration, run out meanwhile.
        deadline = time.monotonic() + TTL_SECONDS + 3
        while not all(await asyncio.gather(*(lease.claim() for lease in leases if not lease.held))):
            if time.monotonic() > deadline:
                raise StoreError(
                    "A node or another migration holds a partition, so nothing was moved. Stop it first."
                )
            await asyncio.sleep(0.25)
        yield
    finally:
        done.set()
        await renewing
        await asyncio.gather(*(lease.release() for lease in leases))


async def _inspect(
    connection: Connection, number: int, expected: dict[str, LiveTrack], metrics: Metrics
) -> _Partition:
    """Refuse a partition with any track but a copy of an expected one that has taken nothing since."""
    stream = FencedStream(connection, number)
    await stream.fence()
    store = NatsStore(stream)
    found = await _recover(store, metrics)
    for track in found.tracks.values():
        if track.sequence or track.id not in expected or track.heard != expected[track.id].heard:
            raise StoreError(
                f"The cluster already holds tracks, such as {track.id}, so nothing was moved. "
                "Delete them, or choose another KALMAND_NATS_NAME."
            )
    return _Partition(stream, store, found.next_key, list(found.by_key))


def _add_profiles(ours: profiles.Texts, most: int, theirs: profiles.Texts) -> None:
    if differing := sorted(name for name, text in ours.items() if theirs.get(name, text) != text):
        raise StoreError(
            f"The cluster has another profile called {differing[0]}, so nothing was moved. "
            "Delete it there, or choose another KALMAND_NATS_NAME."
        )
    theirs.update(ours)
    if len(records.encode(theirs)) > most:
        raise StoreError(
            f"A cluster's profiles may take {most} bytes in all, so nothing was moved. Delete some."
        )


async def _fill(partition: _Partition, tracks: list[LiveTrack], source: Store) -> None:
    stream, store, first_key, leftovers = partition
    await store.save(Checkpoint(dropped=leftovers))
    # An interrupted run may also have left history that no snapshot names.
    await stream.purge("chunks.*")
    # The keys are reserved first, so that no later track can inherit such history.
    catalogue = records.catalogue(first_key + len(tracks), {})
    await store.save(Checkpoint(snapshots=[(records.CATALOGUE_KEY, catalogue)]))
    snapshots: list[tuple[int, bytes]] = []
    size = 0
    for key, track in enumerate(tracks, first_key):
        async for chunk in _history(track, source):
            await store.save(Checkpoint(chunks=[chunk._replace(key=key)]))
        # The number is of the source's log. Kept, it would make recovery skip the partition's records.
        track.sequence = 0
        snapshots.append((key, track.snapshot()))
        size += len(snapshots[-1][1])
        if size >= SLICE_BYTES:
            await store.save(Checkpoint(snapshots=snapshots))
            snapshots, size = [], 0
    await store.save(Checkpoint(snapshots=snapshots))


async def _history(track: LiveTrack, source: Store) -> AsyncIterator[Chunk]:
    """What is stored, and then what the log's tail added, which replaces any overlap as a checkpoint does."""
    async for chunk in source.chunks(track.key, EARLIEST, LATEST):
        yield chunk
    for chunk, _ in records.chunks(track.key, track.compiled, track.stored, track.pending):
        yield chunk
