"""An engine in the test's own loop, on a store that the test controls."""

import asyncio
import contextlib
import time

import orjson

from kalmand.config.limits import Limits
from kalmand.engine.commit import Batch
from kalmand.engine.engine import Engine
from kalmand.engine.holder import Holder
from kalmand.engine.metrics import Metrics
from kalmand.estimation.reports import ACK
from kalmand.tracks.measurements import Measurement


@contextlib.asynccontextmanager
async def serving(store, **limits):
    engine = Engine(store, Metrics(Limits(**limits)), 10**9, None)
    engine.registry.profiles.load_built_in()
    async with (holder := Holder(engine)).serving():
        yield holder


async def send(holder, ids, t=0.0):
    items = [Measurement(1.0, it, t) for it in ids]
    results = await holder.submit(Batch(items, None, None, ACK, time.time_ns() // 1000))
    assert {orjson.loads(bytes(it))["status"] for it in results} == {"accepted"}


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)
