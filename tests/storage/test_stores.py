"""What every store must do."""

import asyncio
import random
import uuid
from contextlib import AsyncExitStack

import pytest

from kalmand.storage.base import Checkpoint, Chunk, StoreError
from kalmand.storage.memory import MemoryStore
from kalmand.storage.nats.connection import Access, Connection
from kalmand.storage.nats.store import NatsStore
from kalmand.storage.sqlite import SqliteStore
from support.nats import Nats

pytestmark = pytest.mark.anyio

EVER = (-(2**63), 2**63 - 1)


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture(scope="session")
def nats_urls(tmp_path_factory):
    servers = Nats(tmp_path_factory.mktemp("nats"))
    yield servers.urls
    servers.close()


@pytest.fixture(params=["memory", "sqlite", "nats"])
async def store(request, tmp_path):
    async with AsyncExitStack() as stack:
        if request.param == "nats":
            access = Access(request.getfixturevalue("nats_urls"), name=f"test{uuid.uuid4().hex}")
            connection = await Connection.open(access)
            stack.push_async_callback(connection.close)
            store = await NatsStore.take_over(connection, 0)
        else:
            store = MemoryStore() if request.param == "memory" else SqliteStore(tmp_path / "new" / "data")
        yield store
        await store.close()


async def listed(items):
    return [item async for item in items]


async def test_a_new_store_is_empty(store):
    assert await listed(store.records()) == []
    assert await listed(store.snapshots()) == []
    assert await listed(store.chunks(1, *EVER)) == []


async def test_records_of_any_size_come_back_in_order(store):
    records = [random.Random(size).randbytes(size) for size in (0, 1, 5_000_000, 100, 40_000, 7)]
    numbers = [await store.append(record) for record in records]
    assert numbers[0] > 0
    assert numbers == sorted(set(numbers))
    assert await listed(store.records()) == list(zip(numbers, records, strict=True))


async def test_trimming_is_inclusive_and_frees_no_number(store):
    first, second = await store.append(b"a"), await store.append(b"b")
    await store.save(Checkpoint(trim=first))
    assert await listed(store.records()) == [(second, b"b")]
    await store.save(Checkpoint(trim=second + 100))
    third = await store.append(b"c")
    await store.save(Checkpoint(trim=first))
    assert third > second
    assert await listed(store.records()) == [(third, b"c")]


async def test_snapshots_are_replaced_and_come_by_key(store):
    keys = random.Random(1).sample(range(-50, 2000), 700)
    await store.save(Checkpoint(snapshots=[(key, b"old" * 100) for key in keys]))
    await store.save(Checkpoint(snapshots=[(key, b"new") for key in keys[:300]]))
    expected = dict.fromkeys(keys, b"old" * 100) | dict.fromkeys(keys[:300], b"new")
    assert await listed(store.snapshots()) == sorted(expected.items())


async def test_a_chunk_replaces_those_from_its_index_on(store):
    old = [Chunk(key, index, index, index + 9, b"old") for key in (1, 2) for index in (0, 10, 20)]
    new = Chunk(1, 10, 10, 14, b"new")
    await store.save(Checkpoint(chunks=[*old, new]))
    assert await listed(store.chunks(1, *EVER)) == [old[0], new]
    assert await listed(store.chunks(2, *EVER)) == old[3:]


async def test_one_time_may_span_chunks(store):
    spans = [(0, 4), (4, 5), (5, 5), (5, 5), (5, 9), (9, 12)]
    chunks = [Chunk(1, index, *span, b"x") for index, span in enumerate(spans)]
    await store.save(Checkpoint(chunks=chunks))
    assert await listed(store.chunks(1, 5, 5)) == chunks[1:5]
    assert await listed(store.chunks(1, 5, 5, newest_first=True)) == chunks[4:0:-1]
    assert await listed(store.chunks(1, -(10**30), 10**30)) == chunks


async def test_a_checkpoint_applies_in_the_order_of_its_fields(store):
    chunks = [Chunk(1, 0, 0, 4, b"a"), Chunk(1, 5, 5, 5, b"b"), Chunk(2, 0, 0, 9, b"c")]
    await store.save(Checkpoint(chunks, [(1, b"s"), (2, b"t")], expired=[(1, 5), (7, 5)], dropped=[2, 8]))
    assert await listed(store.chunks(1, *EVER)) == [chunks[1]]
    assert await listed(store.chunks(2, *EVER)) == []
    assert await listed(store.snapshots()) == [(1, b"s")]


@pytest.mark.parametrize("seed", range(3))
async def test_random_histories_follow_the_definition(store, seed):
    rng, model = random.Random(seed), []
    for _ in range(40):
        checkpoint = Checkpoint(chunks=[])
        for key in rng.choices(range(3), k=8):
            index = max((c.position for c in model if c.key == key), default=5) + rng.randint(-1, 4)
            model = [c for c in model if c.key != key or c.position < index]
            first = max((c.last for c in model if c.key == key), default=-60) + rng.randint(0, 2)
            model.append(Chunk(key, index, first, first + rng.randint(0, 3), rng.randbytes(9000)))
            checkpoint.chunks.append(model[-1])
        key, time = rng.randrange(3), rng.randint(-80, -20)
        checkpoint.expired = [(key, time)]
        checkpoint.dropped = [rng.randrange(40)]
        model = [c for c in model if (c.key != key or c.last >= time) and c.key not in checkpoint.dropped]
        await store.save(checkpoint)
        for key in range(3):
            start, end = sorted(rng.randint(-70, 150) for _ in range(2))
            expected = [c for c in model if c.key == key and c.last >= start and c.first <= end]
            assert await listed(store.chunks(key, start, end)) == expected
            assert await listed(store.chunks(key, start, end, newest_first=True)) == expected[::-1]


async def test_reads_may_overlap_an_append_and_a_save(store):
    chunks = [Chunk(1, index, index, index, bytes(20_000)) for index in range(30)]
    await store.save(Checkpoint(chunks=chunks))
    seen = []
    async for chunk in store.chunks(1, *EVER):
        await asyncio.gather(store.append(b"r"), store.save(Checkpoint(chunks=[chunk._replace(key=2)])))
        seen.append(chunk)
    assert seen == chunks
    assert len(await listed(store.records())) == len(await listed(store.chunks(2, *EVER))) == 30


async def test_a_trim_may_overtake_a_reader(store):
    numbers = [await store.append(bytes(50_000)) for _ in range(6)]
    records = store.records()
    await anext(records)
    await store.save(Checkpoint(trim=numbers[3]))
    assert [number for number, _ in await listed(records)][-2:] == numbers[4:]


async def test_a_closed_store_refuses_work(store):
    await store.close()
    reads = (store.records(), store.snapshots(), store.chunks(1, *EVER))
    for work in (store.append(b"a"), store.save(Checkpoint()), *map(listed, reads)):
        with pytest.raises(StoreError, match="closed"):
            await work
