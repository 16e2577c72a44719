"""Working on the next few tracks while this one is dealt with. Kernels release the interpreter lock."""

import os
import threading
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from queue import SimpleQueue
from typing import TypeVar

T = TypeVar("T")

MOST_THREADS = 4
"""Between kernels each needs the lock, so more would only wait."""
LONG = 500
"""Readings in a track, below which its kernels are too brief to pay for passing the lock around."""


def of_tracks(parts: Iterable[Iterator[T]], readings: float) -> Generator[T, None, None]:
    """The items of each in turn. `readings` is the mean length of the tracks."""
    yield from chained(parts) if readings >= LONG else chain.from_iterable(parts)


def chained(parts: Iterable[Iterator[T]]) -> Generator[T, None, None]:
    """As `chain.from_iterable`, but the parts run on threads. Closed, it stops each at its next item."""
    count, closed, waiting = min(os.cpu_count() or 1, MOST_THREADS), threading.Event(), iter(parts)
    begun: deque[tuple[Future[None], SimpleQueue[list[T]]]] = deque()

    def drain(part: Iterator[T], queue: SimpleQueue[list[T]]) -> None:
        try:
            while not closed.is_set() and (item := list(islice(part, 1))):
                queue.put(item)
        finally:
            queue.put([])

    with ThreadPoolExecutor(count) as pool:
        try:
            while True:
                for part in islice(waiting, 2 * count - len(begun)):
                    queue: SimpleQueue[list[T]] = SimpleQueue()
                    begun.append((pool.submit(drain, part, queue), queue))
                if not begun:
                    return
                future, queue = begun.popleft()
                while item := queue.get():
                    yield item.pop()
                future.result()
        finally:
            closed.set()
