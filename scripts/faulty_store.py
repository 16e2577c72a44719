"""A store that fails, fills up and loses its power, by a seed, at every point where a real one can."""

import asyncio
import random
from collections import Counter
from collections.abc import AsyncIterator, Iterator, Sequence

from kalmand.storage.base import Checkpoint, Chunk, FullError, StoreError
from kalmand.storage.memory import MemoryStore


class Faults:
    """When they strike, and how many have, by kind and place."""

    def __init__(self, seed: int, rate: float) -> None:
        self.chance, self.rate, self.struck = random.Random(seed), rate, Counter[str]()

    def draw(self, place: str, kinds: tuple[str, ...]) -> str | None:
        if self.chance.random() >= self.rate:
            return None
        kind = self.chance.choice(kinds)
        self.struck[f"{kind} {place}"] += 1
        return kind


def _steps(checkpoint: Checkpoint) -> Iterator[tuple[str, Checkpoint]]:
    """The parts that a store without transactions makes durable one by one."""
    yield from (("a chunk", Checkpoint(chunks=[it])) for it in checkpoint.chunks)
    yield from (
        ("a snapshot", Checkpoint(snapshots=[it], heads=checkpoint.heads)) for it in checkpoint.snapshots
    )
    yield from (("an expiry", Checkpoint(expired=[it])) for it in checkpoint.expired)
    yield from (("a drop", Checkpoint(dropped=[it])) for it in checkpoint.dropped)
    if checkpoint.trim is not None:
        yield "a trim", Checkpoint(trim=checkpoint.trim)


class FaultyStore:
    """One process's view of a `disk`, which holds only what has been synced.

    A write lies unsynced for some turns of the loop. A cut loses it, as it does a torn one, whose checksum
    fails. It tears a checkpoint between any two of its parts.
    """

    reserve = 1 << 20

    def __init__(self, disk: MemoryStore, faults: Faults) -> None:
        self.disk, self._faults, self.cut = disk, faults, False

    def _strike(self, place: str, kinds: tuple[str, ...]) -> None:
        kind = "cut" if self.cut else self._faults.draw(place, kinds)
        self.cut = kind == "cut"
        if kind == "full":
            raise FullError("it is simulated", "wait")
        if kind:
            raise StoreError(f"A simulated fault: {kind} {place}.")

    async def _sync(self, what: str) -> None:
        for _ in range(self._faults.chance.choice((1, 1, 3, 30))):
            await asyncio.sleep(0)
        self._strike(f"before the sync of {what}", ("cut", "failure", "full"))

    async def append(self, record: bytes, freeing: bool = False) -> int:
        await self._sync("a record")
        sequence = await self.disk.append(record)
        self._strike("after the sync of a record", ("cut",))
        return sequence

    async def save(self, checkpoint: Checkpoint) -> None:
        for what, step in _steps(checkpoint):
            await self._sync(what)
            await self.disk.save(step)
        self._strike("after the sync of a checkpoint", ("cut", "failure"))

    def records(self) -> AsyncIterator[tuple[int, bytes]]:
        return self.disk.records()

    def snapshots(self) -> AsyncIterator[tuple[int, bytes]]:
        return self.disk.snapshots()

    def heads(self) -> AsyncIterator[tuple[int, bytes | None]]:
        return self.disk.heads()

    async def fetch(self, keys: Sequence[int]) -> dict[int, bytes]:
        for _ in range(self._faults.chance.choice((0, 1, 30))):
            await asyncio.sleep(0)
        return await self.disk.fetch(keys)

    def chunks(self, key: int, start: int, end: int, *, newest_first: bool = False) -> AsyncIterator[Chunk]:
        return self.disk.chunks(key, start, end, newest_first=newest_first)

    def inventory(self) -> AsyncIterator[tuple[int, int, int]]:
        return self.disk.inventory()

    async def size(self) -> int:
        return await self.disk.size()

    async def close(self) -> None:
        self.cut = True
