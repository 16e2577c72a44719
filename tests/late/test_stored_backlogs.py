"""Backlogs and the store: restarts, crashes at every write, limits, and what a trickle costs."""

import asyncio
import copy
import time

import orjson
import pytest

from kalmand.config.limits import Limits
from kalmand.engine import backlogs, rewrites
from kalmand.engine.commit import Batch
from kalmand.engine.engine import Engine
from kalmand.engine.holder import Holder
from kalmand.engine.metrics import Metrics
from kalmand.estimation.reports import ACK
from kalmand.storage.base import StoreError
from kalmand.storage.memory import MemoryStore
from kalmand.tracks.measurements import convert
from support import api

COUNT = 9000
SENT = api.line(range(COUNT))
LIVE, LATE = SENT[:2000] + SENT[2500:], SENT[2000:2500]


class Watched(MemoryStore):
    """It can keep a copy of itself after each write, as a crash would leave it, or refuse writes."""

    copies, full = None, False

    def _written(self):
        if self.copies is not None:
            twin = MemoryStore()
            vars(twin).update(copy.deepcopy({name: vars(self)[name] for name in vars(twin)}))
            self.copies.append(twin)

    async def append(self, record, freeing=False):
        if self.full:
            raise StoreError("The disk is full.")
        sequence = await super().append(record)
        self._written()
        return sequence

    async def save(self, checkpoint):
        await super().save(checkpoint)
        self._written()


def holding(store, every=1000, **limits):
    return Holder(Engine(store, Metrics(Limits(**limits)), every, None))


async def send(holder, measurements, track="bus"):
    batch = Batch(list(map(convert, measurements)), track, None, ACK, time.time_ns() // 1000)
    return [orjson.loads(bytes(it)) for it in await holder.submit(batch)]


async def filled(store, measurements):
    async with (holder := holding(store)).serving():
        await holder.put_track("bus", orjson.dumps(api.plane()), False)
        await send(holder, measurements)
    return store


async def means(holder):
    return await holder.ask("bus", lambda past: past.whole()["mean"].tolist())


async def on_time():
    async with (holder := holding(await filled(MemoryStore(), SENT))).serving():
        return await means(holder)


@pytest.fixture(autouse=True)
def never_by_itself(monkeypatch):
    monkeypatch.setattr(backlogs, "QUIET_SECONDS", 1e6)


def test_a_crash_after_any_write_of_a_long_rewrite_loses_nothing():
    async def run():
        store, expected = await filled(Watched(), LIVE), await on_time()
        async with (holder := holding(store, every=1)).serving():
            store.copies = []
            await send(holder, LATE)
            assert await means(holder) == expected
        assert len(store.copies) > 10
        for crashed in store.copies:
            async with (holder := holding(crashed)).serving():
                assert await means(holder) == expected
                assert set(api.statuses(await send(holder, LATE))) == {"duplicate"}

    asyncio.run(run())


def test_a_trickle_among_live_readings_costs_one_pass_from_a_keyframe(monkeypatch):
    runs = []

    class Counted(rewrites.Refiltering):
        def _feed(self, readings):
            runs.append(readings.size)
            super()._feed(readings)

    monkeypatch.setattr(rewrites, "Refiltering", Counted)

    async def run():
        store = await filled(MemoryStore(), SENT[:6000] + SENT[6200:-200])
        async with (holder := holding(store)).serving():
            for late, live in zip(SENT[6000:6200], SENT[-200:], strict=True):
                assert api.statuses(await send(holder, [late, live])) == ["backfilled", "accepted"]
        async with (holder := holding(store)).serving():
            assert orjson.loads(await holder.get_track("bus"))["backlog"] == 200
            assert await means(holder) == await on_time()

    asyncio.run(run())
    assert 3000 <= sum(runs) < 4000


def test_readings_that_come_during_a_rewrite_are_kept():
    async def run():
        async with (holder := holding(await filled(MemoryStore(), LIVE[:-500]))).serving():
            await send(holder, LATE[:250])
            reading = asyncio.create_task(means(holder))
            for late, *live in zip(LATE[250:], SENT[-500::2], SENT[-499::2], strict=True):
                await send(holder, [late, *live])
            await reading
            assert await means(holder) == await on_time()

    asyncio.run(run())


def test_a_read_includes_the_backlog_while_the_store_takes_no_writes():
    async def run():
        store = await filled(Watched(), LIVE)
        async with (holder := holding(store)).serving():
            await send(holder, LATE)
            store.full = True
            assert await means(holder) == await on_time()

    asyncio.run(run())


@pytest.mark.parametrize(
    ("limits", "taken"),
    [({"backlog": 3}, 3), ({"refiltered_bytes": 8 * 28 * 6499}, 0)],
    ids=["queue", "work"],
)
def test_a_limit_refuses_the_same_readings_after_a_restart_without_it(limits, taken):
    async def run():
        store = await filled(Watched(), LIVE)
        async with (holder := holding(store, **limits)).serving():
            store.copies = []
            results = await send(holder, LATE[:5])
            crashed = store.copies[0]
        assert api.statuses(results) == ["backfilled"] * taken + ["rejected"] * (5 - taken)
        assert f"KALMAND_LIMITS__{next(iter(limits)).upper()}" in results[-1]["reason"]["message"]
        async with (holder := holding(crashed)).serving():
            assert len(await means(holder)) == len(LIVE) + taken

    asyncio.run(run())
