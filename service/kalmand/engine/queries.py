"""Putting questions to a track's history. They block while they read the store, so they run on threads."""

import asyncio
import concurrent.futures
import contextlib
import functools
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any, TypeVar

from kalmand.engine.track import LiveTrack
from kalmand.storage import records
from kalmand.storage.base import Chunk, Store, StoreError
from kalmand.tracks.history import Archive, History, Memo, Piece, Waypoints

T = TypeVar("T")

MOST_CHUNKS = 64
"""Fetched at once. A query begins with one and doubles that, so it reads at most twice what it needs."""

_THREADS = concurrent.futures.ThreadPoolExecutor(16, "kalmand-query")
_URGENT_THREADS = concurrent.futures.ThreadPoolExecutor(32, "kalmand-urgent")
"""For a question that commits wait for, and that therefore must not queue behind long reads."""


async def ask(question: Callable[..., T], *arguments: Any, urgent: bool = False) -> T:
    threads = _URGENT_THREADS if urgent else _THREADS
    return await asyncio.get_running_loop().run_in_executor(threads, question, *arguments)


@functools.lru_cache(maxsize=8)
def _waypoints(track: LiveTrack, sequence: int) -> Waypoints:
    return {}


@functools.lru_cache(maxsize=4)
def _memo(track: LiveTrack) -> Memo:
    """A change to entries that have left the window makes another `LiveTrack`."""
    return {}


def archive_of(track: LiveTrack, store: Store, lenient: bool = False) -> Archive:
    """A `lenient` one does without the chunks that it cannot read, for readings that are already logged."""
    loop = asyncio.get_running_loop()

    def archive(start: int, end: int, backward: bool) -> Iterator[Piece]:
        with contextlib.suppress(*[StoreError] * lenient):
            for chunk in _blocking(store.chunks(track.key, start, end, newest_first=backward), loop):
                yield records.piece(track.compiled, track.id, chunk.position, chunk.data)

    return archive


def history_of(track: LiveTrack, store: Store, lenient: bool = False) -> Callable[[], History]:
    """A function to call in the track's turn. What it gives is for `ask`."""
    archive = archive_of(track, store, lenient)
    return lambda: History(track, archive, _waypoints(track, track.sequence), functools.partial(_memo, track))


async def past(track: LiveTrack, store: Store) -> History:
    return await track.run(history_of(track, store))


def _blocking(chunks: AsyncIterator[Chunk], loop: asyncio.AbstractEventLoop) -> Iterator[Chunk]:
    async def take(count: int) -> list[Chunk]:
        found: list[Chunk] = []
        while len(found) < count and (chunk := await anext(chunks, None)):
            found.append(chunk)
        return found

    count = 1
    while True:
        fetching = asyncio.run_coroutine_threadsafe(take(count), loop)
        while not concurrent.futures.wait([fetching], timeout=1).done:
            if not loop.is_running():
                raise StoreError("The service has stopped.")
        yield from fetching.result()
        if len(fetching.result()) < count:
            return
        count = min(2 * count, MOST_CHUNKS)
