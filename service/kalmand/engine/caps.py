"""Measuring a store, and letting old history go to keep within the service's limits of age and size.

What goes is logged for each track, so that queries and late readings meet the same edge after a restart.
"""

import asyncio
import contextlib
import heapq
import logging
import time
from functools import partial

from kalmand import logs
from kalmand.engine.commit import Commit
from kalmand.engine.engine import COMMIT_READINGS, Engine
from kalmand.engine.track import Listed, LiveTrack
from kalmand.problems import Problem
from kalmand.storage.base import StoreError

log = logging.getLogger(__name__)

MEASURE_SECONDS, LONGEST_PAUSE = 2, 3600
LOW_WATER = 0.9
"""The share of `store_bytes` that a store above it is cut to."""

_warnings = logs.Sparing(log)


class Caps:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._metrics, self._limits = engine, engine.metrics, engine.limits
        self._age_at = 0.0

    async def run(self) -> None:
        own = asyncio.current_task()
        assert own
        try:
            # The NATS client can swallow a cancellation.
            while not own.cancelling():
                with contextlib.suppress(StoreError, Problem):
                    await self._by_age()
                    await self._by_size()
                if not own.cancelling():
                    await asyncio.sleep(MEASURE_SECONDS)
        finally:
            self._metrics.stored.pop(self, None)

    async def _excess(self) -> int:
        """This store's part of what all have above the low water, if they are above the limit."""
        own = self._metrics.stored[self] = await self._engine.store.size()
        total, limit = self._metrics.stored_here + self._metrics.stored_elsewhere, self._limits.store_bytes
        return int(own * (1 - LOW_WATER * limit / total)) if 0 < limit < total else 0

    async def _by_size(self) -> None:
        if not await self._excess():
            return
        await self._engine.checkpoints.settle()
        if (excess := await self._excess()) <= 0:
            return
        if edges := await self._oldest(excess):
            await self._keep(edges)
            await self._engine.checkpoints.settle()
            await self._excess()
        elif len(self._metrics.stored) == 1:
            _warnings.warn(
                "The tracks alone take more than KALMAND_LIMITS__STORE_BYTES, so no history is kept."
            )

    async def _oldest(self, excess: int) -> dict[int, int]:
        """By key, the time after the oldest chunks that have that many bytes together."""
        chosen: list[tuple[float, int, int, int]] = []
        async for key, last, size in self._engine.store.inventory():
            if track := self._engine.registry.keyed(key):
                newest = track.buffer.newest if isinstance(track, LiveTrack) else (track.extent or [last])[-1]
                heapq.heappush(chosen, (_now(track, newest) - last, key, last, size))
                excess -= size
                while excess + chosen[0][3] <= 0:
                    excess += heapq.heappop(chosen)[3]
        return {key: last + 1 for _, key, last, _ in sorted(chosen, key=lambda it: it[2])}

    async def _by_age(self) -> None:
        age = self._limits.history_seconds
        if not age or time.monotonic() < self._age_at:
            return
        edges: dict[int, int] = {}
        for count, track in enumerate(self._engine.registry.every(), 1):
            look = partial(_edge, track, age)
            if (edge := await track.run(look) if isinstance(track, LiveTrack) else look()) is not None:
                edges[track.key] = edge
            if count % 1000 == 0:
                await self._metrics.lull()
        if edges:
            await self._keep(edges)
            self._engine.checkpoints.hurry()
        self._age_at = time.monotonic() + min(age / 10, LONGEST_PAUSE)

    async def _keep(self, edges: dict[int, int]) -> None:
        def keep(part: list[tuple[int, int]], commit: Commit) -> None:
            for key, since in part:
                if track := commit.registry.by_key.get(key):
                    commit.keep(track, since)

        every = [*edges.items()]
        for start in range(0, len(every), COMMIT_READINGS):
            part = every[start : start + COMMIT_READINGS]
            ids = [track.id for key, _ in part if (track := self._engine.registry.keyed(key))]
            await self._engine.change(partial(keep, part), ids)


def _now(track: Listed, newest: float) -> float:
    """By the track's own clock, so that a recording with any dates ages as a live track does."""
    return newest + (time.time() - track.heard) * 1e6


def _edge(track: Listed, age: float) -> int | None:
    """Where its history must begin, if that is later than it does. The window always stays."""
    if (extent := track.extent) is None:
        return None
    edge = int(min(_now(track, extent.newest) - age * 1e6, extent.window))
    return edge if edge > extent.oldest else None
