"""Writes wait for a store that is far behind with history, but only as long as they must."""

import asyncio

import pytest

from kalmand.engine import applying, checkpoints
from kalmand.storage.memory import MemoryStore
from support.engines import send, serving, until

IDS = [*map(str, range(100))]


class Metered(MemoryStore):
    """Each save of history waits for a permit."""

    def __init__(self):
        super().__init__()
        self.permits, self.asked, self.saved = asyncio.Semaphore(0), 0, set()

    async def save(self, checkpoint):
        if checkpoint.chunks:
            self.asked += 1
            await self.permits.acquire()
        await super().save(checkpoint)
        self.saved |= {chunk.key for chunk in checkpoint.chunks}


@pytest.mark.anyio
async def test_writes_go_on_once_part_of_the_history_is_stored(monkeypatch):
    monkeypatch.setattr(applying, "HISTORY_BYTES", 500_000)
    monkeypatch.setattr(checkpoints, "SLICE_BYTES", 5000)
    async with serving(store := Metered()) as holder:
        pile, t = holder._engine.checkpoints, 0.0
        try:
            while not pile.behind:
                await send(holder, IDS, t := t + 1)
            waiting = asyncio.create_task(send(holder, ["other"]))
            await until(lambda: store.asked)
            assert not waiting.done()
            while pile.behind:
                asked = store.asked
                store.permits.release()
                await until(lambda: store.asked > asked)  # noqa: B023
            await waiting
            assert 0 < len(store.saved) < len(IDS) / 2
        finally:
            for _ in range(10_000):
                store.permits.release()
        await until(lambda: len(store.saved) == len(IDS))
