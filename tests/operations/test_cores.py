"""A commit that runs on other cores leaves what it would on the loop, and is never seen half done."""

import asyncio
import threading
from contextlib import ExitStack, closing

import orjson
import pytest

from kalmand.engine import applying, cores, stepping, subscriptions
from kalmand.engine.track import LiveTrack, summarise
from kalmand.storage import records
from kalmand.storage.memory import MemoryStore
from scripts.fault_simulation import Host
from support import api, columnar, engines


@pytest.fixture
def threads(monkeypatch):
    """Those that kernels have run on. Each commit is shared that has a hundred readings."""
    names = set()

    def feeding(work, record):
        feed = stepping.feeding(work, record)
        return lambda: (names.add(threading.current_thread().name), feed())[1]

    monkeypatch.setattr(applying, "feeding", feeding)
    monkeypatch.setattr(cores, "FEWEST_READINGS", 100)
    monkeypatch.setattr(cores.Cores, "_behind", True)
    return names


@pytest.fixture
def http():
    with closing(Host()) as host:
        host.start(MemoryStore(), 10_000)
        yield host.http


def test_halves_give_what_short_lists_do(http, threads):
    columnar.assert_same_as_short_lists(http, "full")
    assert "kalmand-step-1_0" in threads


def test_one_track_is_never_divided(http, threads):
    assert set(api.statuses(api.run(http, "alone", api.plane(), api.line(range(200))))) == {"accepted"}
    assert threads == {"kalmand-step-0_0"}


IDS = [f"track-{it}" for it in range(cores.FEWEST_READINGS)]


async def by_document(holder):
    return orjson.loads(await holder.get_track(IDS[7]))["filtered"]["t"]


async def by_list(holder):
    return orjson.loads((await holder.documents(IDS))[IDS[7]])["filtered"]["t"]


async def by_state(holder):
    return orjson.loads(await holder.state(IDS[7], None, "covariance"))["t"]


async def by_subscription(holder):
    with holder._engine.hub.subscribe([IDS[7]], None, None) as subscriber:
        return orjson.loads(await subscriber.frame())[0]["filtered"]["t"]


async def by_snapshot(holder):
    await holder._engine.checkpoints.settle()
    key = holder.registry.tracks[IDS[7]].key
    return records.restore(key, (await holder._store.fetch([key]))[key]).track.buffer.newest / 1e6


@pytest.mark.parametrize("look", [by_document, by_list, by_state, by_subscription, by_snapshot])
def test_whatever_looks_at_a_track_waits_for_its_kernel(look, monkeypatch):
    """The kernel starts only once it is waited for, so a look that does not wait sees the earlier step."""
    awaited = threading.Event()

    def releasing(wait):
        return lambda *arguments: (awaited.set(), wait(*arguments))[1]

    def feeding(work, record):
        feed = stepping.feeding(work, record)
        return lambda: awaited.wait(60) and feed()

    async def run():
        async with engines.serving(MemoryStore()) as holder:
            await engines.send(holder, IDS)
            monkeypatch.setattr(applying, "feeding", feeding)
            monkeypatch.setattr(cores.Underway, "settle", releasing(cores.Underway.settle))
            monkeypatch.setattr(LiveTrack, "run_later", releasing(LiveTrack.run_later))
            sending = asyncio.create_task(engines.send(holder, IDS, 5.0))
            await engines.until(lambda: holder.registry.tracks[IDS[7]].underway)
            seen = await look(holder)
            awaited.set()
            await sending
            return seen

    assert asyncio.run(run()) == 5


def test_subscribers_that_ask_together_share_one_summary_of_a_track(monkeypatch):
    made = []
    monkeypatch.setattr(subscriptions, "summarise", lambda tracks: (made.extend(tracks), summarise(tracks)))

    async def run():
        async with engines.serving(MemoryStore()) as holder:
            await engines.send(holder, IDS)
            with ExitStack() as stack:
                everyone = [
                    stack.enter_context(holder._engine.hub.subscribe(IDS, None, None)) for _ in range(30)
                ]
                frames = asyncio.gather(*(it.frame() for it in everyone))
                await engines.until(lambda: made)
                await engines.send(holder, IDS, 1.0)
                first, latest = await frames, await everyone[-1].frame()
                return [{it["filtered"]["t"] for it in orjson.loads(frame)} for frame in (*first, latest)]

    assert asyncio.run(run()) == [{0}] * 30 + [{1}]
    assert len(made) == 2 * len(IDS)
