"""Which tracks are in memory.

While they take more than `resident_bytes`, those that have been silent for `quiet_seconds` are saved and
let go, and only a `QuietTrack` stays. One comes back from its snapshot, just as after a restart.
"""

import heapq
import logging
import time
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence

from kalmand import logs
from kalmand.config.limits import Limits
from kalmand.engine.checkpoints import RETRY_SECONDS, Checkpoints
from kalmand.engine.registry import Registry
from kalmand.engine.timeouts import Timeouts
from kalmand.engine.track import Listed, LiveTrack, QuietTrack
from kalmand.storage import records
from kalmand.storage.base import Shelf, StoreError

log = logging.getLogger(__name__)

AT_ONCE = 128
"""Tracks that are read or let go between two turns of the loop, at some 0.2 ms each."""
SOON = 30
"""A track that is back within this many times `quiet_seconds` is a slow sender, and then stays for longer."""

_warnings = logs.Sparing(log)


class Residence:
    def __init__(
        self,
        shelf: Shelf | None,
        registry: Registry,
        limits: Limits,
        checkpoints: Checkpoints,
        timeouts: Timeouts,
    ) -> None:
        """Without a shelf, every track stays."""
        self.shelf, self._registry, self._limits = shelf, registry, limits
        self._checkpoints, self._timeouts = checkpoints, timeouts
        self._leaving: list[tuple[float, int]] = []
        """A heap of when each track may leave. Each time is renewed when it comes up."""
        self._entered, self._retry_at = 0, 0.0

    def enter(self, track: LiveTrack) -> None:
        """Note a track that has come into the registry."""
        if self.shelf:
            self._entered += 1
            self._queue(track)

    def _queue(self, track: LiveTrack, earliest: float = 0) -> None:
        track.leaves = max(self._end_of_stay(track), earliest)
        heapq.heappush(self._leaving, (track.leaves, track.key))
        if len(self._leaving) > 2 * len(self._registry.by_key) + 1000:
            self._leaving = sorted((it.leaves, it.key) for it in self._registry.by_key.values())

    def _end_of_stay(self, track: LiveTrack) -> float:
        return max(track.heard, track.asked) + max(track.stay, self._limits.quiet_seconds)

    @property
    def _overfull(self) -> bool:
        return self._registry.size > self._limits.track_bytes

    @property
    def due(self) -> bool:
        """Whether a track may have to leave."""
        crowded = self._overfull or self._registry.size > self._limits.resident_bytes
        if not (crowded and self._leaving) or (now := time.time()) < self._retry_at:
            return False
        return self._overfull or self._leaving[0][0] < now

    def _is_free(self, track: LiveTrack) -> bool:
        return not (track.lane or track.waiting or track.key in self._registry.held)

    def _chosen(self, most: int) -> list[LiveTrack]:
        now, room = time.time(), min(self._limits.resident_bytes, self._limits.track_bytes)
        size, chosen, staying = self._registry.size, list[LiveTrack](), list[LiveTrack]()
        while self._leaving and size > room and len(chosen) < most and len(staying) < 20 * most:
            forced = size > self._limits.track_bytes
            if self._leaving[0][0] >= now and not forced:
                break
            leaves, key = heapq.heappop(self._leaving)
            if (track := self._registry.by_key.get(key)) is None or track.leaves != leaves:
                continue
            goes = self._is_free(track) and (self._end_of_stay(track) < now or forced)
            size, track.leaves = size - goes * track.size, 0.0
            (chosen if goes else staying).append(track)
        for track in staying:
            self._queue(track, now + RETRY_SECONDS * (not self._is_free(track)))
        if self._overfull and not chosen:
            self._retry_at = now + RETRY_SECONDS
        return chosen

    async def make_room(self) -> None:
        """To be called between commits. It lets go of more than have come, so a flood cannot outrun it."""
        most, self._entered = AT_ONCE + 2 * self._entered, 0
        if not (self.due and (tracks := self._chosen(most))):
            return
        asked = [track.asked for track in tracks]
        try:
            await self._checkpoints.put_away(tracks)
        except StoreError:
            self._retry_at, asked = time.time() + RETRY_SECONDS, [-1.0] * len(tracks)
        for track, before in zip(tracks, asked, strict=True):
            if track.asked == before and self._is_free(track):
                self._checkpoints.forget(track)
                self._exchange(track, QuietTrack.of(track.key, track.head()))
            else:
                self._queue(track)

    def _exchange(self, old: Listed, new: Listed) -> None:
        new.lost, new.due, new.asked = old.lost, old.due, old.asked
        self._registry.add(new)

    async def _load(self, group: Sequence[QuietTrack]) -> list[LiveTrack | StoreError]:
        assert self.shelf
        try:
            found = await self.shelf.fetch([it.key for it in group])
            return [LiveTrack.restored(it.key, records.restore(it.key, found[it.key])) for it in group]
        except StoreError as error:
            # One track's damage must not keep the others out.
            return [error] if len(group) == 1 else [(await self._load([it]))[0] for it in group]

    async def _loaded(
        self, quiet: Sequence[QuietTrack]
    ) -> AsyncIterator[tuple[QuietTrack, LiveTrack | StoreError]]:
        """But for those that came back or were deleted meanwhile."""
        for start in range(0, len(quiet), AT_ONCE):
            group = quiet[start : start + AT_ONCE]
            for one, found in zip(group, await self._load(group), strict=True):
                if self._registry.quiet_by_key.get(one.key) is one:
                    yield one, found

    async def bring_back(self, tracks: Sequence[QuietTrack]) -> None:
        async for quiet, track in self._loaded(tracks):
            if isinstance(track, StoreError):
                _warnings.warn(str(track))
                raise track
            self._exchange(quiet, track)
            track.asked = time.time()
            if (silence := track.asked - max(quiet.heard, quiet.asked)) < SOON * self._limits.quiet_seconds:
                track.stay = 2 * silence
            self._timeouts.watch(track)
            self.enter(track)

    async def wake(self, ids: Iterable[str | None]) -> None:
        """Those of the tracks that exist are in memory from its return until the caller next awaits."""
        ids = set(ids) if self._registry.quiet else ()
        while quiet := [*filter(None, map(self._registry.quiet.get, ids))]:  # type: ignore[arg-type]
            await self.bring_back(quiet)

    def matching(self, prefix: str) -> Iterator[str]:
        return self._registry.matching(prefix)

    async def view(self, ids: Sequence[str]) -> list[LiveTrack]:
        """Those that exist and can be read, to be looked at once. A quiet one is a copy, and stays quiet."""
        registry, copies = self._registry, dict[QuietTrack, LiveTrack | StoreError]()
        while registry.quiet and (
            wanted := [it for it in map(registry.quiet.get, ids) if it and it not in copies]
        ):
            copies |= {quiet: track async for quiet, track in self._loaded(wanted)}
        if not copies:
            return [*filter(None, map(registry.tracks.get, ids))]
        found = [copies[it] if isinstance(it, QuietTrack) else it for it in map(registry.named, ids)]
        for error in (it for it in found if isinstance(it, StoreError)):
            _warnings.warn(str(error))
        return [it for it in found if isinstance(it, LiveTrack)]
