"""A store that lasts as long as the process."""

from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import AsyncIterator, Sequence
from itertools import chain
from operator import attrgetter, itemgetter

from kalmand.storage.base import Checkpoint, Chunk, StoreError

_POSITION, _FIRST, _LAST = attrgetter("position"), attrgetter("first"), attrgetter("last")


class MemoryStore:
    """A `Store` without a disk. A key's chunks rise in index and time alike, so bisection finds them."""

    reserve = 0

    def __init__(self) -> None:
        self._size: int | None = 0
        self._sequence = 0
        self._log: deque[tuple[int, bytes]] = deque()
        self._snapshots: dict[int, bytes] = {}
        self._heads: dict[int, bytes | None] = {}
        self._chunks: dict[int, list[Chunk]] = {}
        self._closed = False

    async def append(self, record: bytes, freeing: bool = False) -> int:
        self._require_open()
        if self._size is not None:
            self._size += len(record)
        self._sequence += 1
        self._log.append((self._sequence, record))
        return self._sequence

    async def save(self, checkpoint: Checkpoint) -> None:
        self._require_open()
        self._size = None
        for chunk in checkpoint.chunks:
            chunks = self._chunks.setdefault(chunk.key, [])
            chunks[bisect_left(chunks, chunk.position, key=_POSITION) :] = [chunk]
        self._snapshots.update(checkpoint.snapshots)
        self._heads.update((key, checkpoint.heads.get(key)) for key, _ in checkpoint.snapshots)
        for key, time in checkpoint.expired:
            chunks = self._chunks.get(key, [])
            del chunks[: bisect_left(chunks, time, key=_LAST)]
        for key in checkpoint.dropped:
            self._snapshots.pop(key, None)
            self._heads.pop(key, None)
            self._chunks.pop(key, None)
        while checkpoint.trim is not None and self._log and self._log[0][0] <= checkpoint.trim:
            self._log.popleft()

    async def records(self) -> AsyncIterator[tuple[int, bytes]]:
        self._require_open()
        for entry in list(self._log):
            yield entry

    async def snapshots(self) -> AsyncIterator[tuple[int, bytes]]:
        self._require_open()
        for entry in sorted(self._snapshots.items()):
            yield entry

    async def heads(self) -> AsyncIterator[tuple[int, bytes | None]]:
        self._require_open()
        for entry in sorted(self._heads.items()):
            yield entry

    async def fetch(self, keys: Sequence[int]) -> dict[int, bytes]:
        self._require_open()
        try:
            return {key: self._snapshots[key] for key in keys}
        except KeyError as error:
            raise StoreError(f"The snapshot of key {error} is missing.") from None

    async def chunks(
        self, key: int, start: int, end: int, *, newest_first: bool = False
    ) -> AsyncIterator[Chunk]:
        self._require_open()
        chunks = self._chunks.get(key, [])
        found = chunks[bisect_left(chunks, start, key=_LAST) : bisect_right(chunks, end, key=_FIRST)]
        for chunk in reversed(found) if newest_first else found:
            yield chunk

    async def inventory(self) -> AsyncIterator[tuple[int, int, int]]:
        for chunk in [*chain(*self._chunks.values())]:
            yield chunk.key, chunk.last, len(chunk.data)

    async def size(self) -> int:
        if self._size is None:
            chunks = (chunk.data for own in self._chunks.values() for chunk in own)
            self._size = sum(map(len, chain(chunks, self._snapshots.values(), map(itemgetter(1), self._log))))
        return self._size

    async def close(self) -> None:
        self._closed = True

    def _require_open(self) -> None:
        if self._closed:
            raise StoreError("The store is closed.")
