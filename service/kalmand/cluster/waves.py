"""Group commit across partitions: batches that span several leave together, in waves.

A commit costs about the same whatever it holds. If each partition went on as soon as it was free, a
sender's unanswered frames would stay spread over two or three commits in every one.
"""

import asyncio
import contextlib
from collections.abc import Callable, Collection

PATIENCE_SECONDS = 0.2
"""The longest that a wave holds up the next, as when one of its partitions has lost its owner."""
LINGER = 0.25
"""How long senders then get to replace what was answered, as a share of the time that the wave took."""


class Waves:
    def __init__(self, launch: Callable[[], Collection[asyncio.Future[None]]]) -> None:
        """`launch` sends all that waits, and returns the calls that this began."""
        self._launch, self._refilled = launch, asyncio.Event()
        self._waiting = self._expected = 0
        self.running: asyncio.Task[None] | None = None

    def add(self, readings: int) -> None:
        self._waiting += readings
        if self._waiting >= self._expected:
            self._refilled.set()
        self.running = self.running or asyncio.create_task(self._run())

    async def _run(self) -> None:
        clock = asyncio.get_running_loop().time
        while self._waiting:
            sent, self._waiting, start = self._waiting, 0, clock()
            if calls := self._launch():
                await asyncio.wait(calls, timeout=PATIENCE_SECONDS)
            self._expected = self._waiting + sent
            self._refilled.clear()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._refilled.wait(), LINGER * (clock() - start))
        self.running = None
