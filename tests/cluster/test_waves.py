"""Which batches share a call, with partitions that answer when they are told to."""

import asyncio
import itertools

import pytest

from kalmand.cluster import waves
from kalmand.cluster.dispatch import Dispatcher
from kalmand.cluster.membership import partition_of
from kalmand.config.limits import Limits
from kalmand.engine.commit import Batch
from kalmand.engine.metrics import Metrics
from kalmand.tracks.measurements import Measurement

pytestmark = pytest.mark.anyio

IDS = [next(f"t{n}" for n in itertools.count() if partition_of(f"t{n}") == it) for it in range(3)]


class Owners:
    def __init__(self):
        self.dispatcher = Dispatcher(Metrics(Limits()), self._send)
        self.calls = [[] for _ in IDS]
        """By partition, the times that each call brought."""
        self.open = [asyncio.Event() for _ in IDS]

    async def _send(self, partition, batches):
        self.calls[partition].append([item.t for batch in batches for item in batch.items])
        await self.open[partition].wait()
        return [[b"%d" % item.t for item in batch.items] for batch in batches]

    async def submit(self, t, *partitions):
        items = [Measurement(0.0, IDS[it], t) for it in partitions]
        future = self.dispatcher.submit(Batch(items, None, None, 0, 0))
        await settle()
        return future


async def settle():
    for _ in range(20):
        await asyncio.sleep(0)


@pytest.fixture
def patient(monkeypatch):
    monkeypatch.setattr(waves, "PATIENCE_SECONDS", 1e6)
    monkeypatch.setattr(waves, "LINGER", 1e9)


async def test_what_came_during_a_wave_leaves_with_what_replaces_it(patient):
    owners = Owners()
    first, second = await owners.submit(1, 0, 1), await owners.submit(2, 0, 1)
    owners.open[0].set()
    await settle()
    assert owners.calls[0] == [[1]]
    owners.open[1].set()
    assert await first == [b"1", b"1"]
    await settle()
    third = await owners.submit(3, 0, 1)
    assert [await second, await third] == [[b"2", b"2"], [b"3", b"3"]]
    assert owners.calls[:2] == [[[1], [2, 3]]] * 2


async def test_a_batch_for_one_partition_waits_for_no_wave_and_overtakes_nothing(patient):
    owners = Owners()
    owners.open[0].set()
    await owners.submit(1, 0, 1)
    await owners.submit(2, 0, 1)
    assert await (await owners.submit(3, 0)) == [b"3"]
    assert owners.calls[:2] == [[[1], [2, 3]], [[1]]]


async def test_a_partition_that_does_not_answer_holds_up_no_others():
    owners = Owners()
    owners.open[0].set()
    owners.open[2].set()
    stuck = await owners.submit(1, 0, 1)
    assert await (await owners.submit(2, 0, 2)) == [b"2", b"2"]
    last = await owners.submit(3, 0, 1)
    assert not stuck.done()
    owners.open[1].set()
    await owners.dispatcher.finish()
    assert (stuck.result(), last.result()) == ([b"1", b"1"], [b"3", b"3"])
