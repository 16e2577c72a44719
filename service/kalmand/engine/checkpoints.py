"""Moving history to the store, and snapshotting tracks so that the log can be trimmed.

Work goes in small slices between commits. Each snapshot names the last record that it includes, so
tracks need not all be saved at the same moment.
"""

import asyncio
import bisect
import contextlib
import logging
import time
from collections.abc import Iterator
from functools import partial

from kalmand.engine.registry import Registry
from kalmand.engine.track import Listed, LiveTrack
from kalmand.estimation.views import Block
from kalmand.storage import compression, records
from kalmand.storage.base import FORMAT_VERSION, Checkpoint, Chunk, DeposedError, FullError, Store, StoreError
from kalmand.tracks.history import EARLIEST, LATEST

log = logging.getLogger(__name__)

SLICE_BYTES, SLICE_SECONDS = 1 << 20, 0.001
"""What is written at a time, and how long the loop may be held meanwhile."""
HISTORY_BYTES = 64 << 20
"""Pending history is stored once there is this much.

With a thousand tracks it gives chunks of some 300 entries, which fill SQLite's pages well.
"""
BEHIND = 1.25
"""Writes wait while there is this many times as much. Each slice that is stored makes room for them."""
REWRITTEN_BYTES = 256 << 20
"""Rewrites wait while this much of what earlier ones made is yet to be stored."""
READINGS_A_SNAPSHOT = 32
"""A snapshot costs about as much as this many readings, so many tracks make checkpoints rarer."""
READINGS_A_RECORD = 20
"""What one record adds to recovery, counted in readings."""
IDLE_SECONDS, RETRY_SECONDS = 300, 1


class Checkpoints:
    def __init__(
        self, store: Store, registry: Registry, every: int, history_bytes: int, reserve: asyncio.Lock
    ) -> None:
        self._history_bytes, self._reserve = history_bytes, reserve
        self._store, self._registry, self._every = store, registry, every
        self.dirty: set[LiveTrack] = set()
        self._archiving: dict[LiveTrack, int] = {}
        """The tracks with pending history, and the bytes of it that count."""
        self._dropped: list[int] = []
        self._expired: dict[int, int] = {}
        self._failure: StoreError | None = None
        self.log_bytes = self._sequence = self._logged = self._pending_bytes = 0
        self._wanted, self._saved, self._closed = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._eased = asyncio.Event()
        """Set when the store is no longer far behind, and at the end of each attempt."""
        self._hurried = self._marked = self._upgrading = False
        self._marking, self._saving = asyncio.Lock(), asyncio.Lock()
        """The second is held for each write, with the capture of what it holds."""
        self._kept: list[int] = []
        """The log is not trimmed beyond these."""
        self._rewritten = 0
        """Bytes of pending history from long rewrites. Writes do not wait for those."""

    def recovered(self, format: int | None, outdated: set[LiveTrack]) -> None:
        """Note the format of the catalogue, if there is one, and the tracks whose snapshots are older.

        Saving them is an ordinary checkpoint, so an upgrade that is cut short goes on at the next start.
        History keeps its format, and is upgraded as it is read.
        """
        self._marked = format == FORMAT_VERSION
        if outdated or format not in (None, FORMAT_VERSION):
            self.dirty |= outdated
            self._upgrading = True
            self._wanted.set()

    async def mark(self) -> None:
        """Make the first write a catalogue in today's format.

        Every release reads that first, so an earlier one stops there and never misreads what follows.
        """
        if not self._marked:
            async with self._marking:
                if not self._marked:
                    await self._store.save(Checkpoint(snapshots=self._catalogue(), freeing=True))
                    self._marked = True

    def _catalogue(self) -> list[tuple[int, bytes]]:
        return [
            (records.CATALOGUE_KEY, records.catalogue(self._registry.next_key, self._registry.own_profiles()))
        ]

    @property
    def obstacle(self) -> StoreError | None:
        """Why writes must be refused, if history has no room in the store or is piling up in memory."""
        stuck = isinstance(self._failure, FullError) or self._piled_up
        return self._failure if stuck else None

    def applied(self, sequence: int, tracks: set[LiveTrack], count: int) -> None:
        self._sequence = sequence
        self._logged += count + READINGS_A_RECORD
        self.dirty |= tracks
        if self._due():
            self._wanted.set()

    def archived(self, sizes: dict[LiveTrack, int]) -> None:
        for track, size in sizes.items():
            self._archiving[track] = self._archiving.get(track, 0) + size
        self._pending_bytes += sum(sizes.values())
        if self._pending_bytes >= self._history_bytes:
            self._wanted.set()

    def rewritten(self, track: LiveTrack) -> None:
        size = sum(len(block.data) for block in track.pending)
        self.archived({track: size if size < SLICE_BYTES else 0})
        if size >= SLICE_BYTES:
            self._rewritten += size
            self._wanted.set()

    async def room_for_rewrite(self) -> None:
        while self._rewritten >= REWRITTEN_BYTES and not (self._failure or self._closed.is_set()):
            self._saved.clear()
            await self._saved.wait()

    @contextlib.contextmanager
    def keeping_log(self) -> Iterator[None]:
        """Until the end, keep the records that follow, as a later one may need them."""
        self._kept.append(sequence := self._sequence)
        try:
            yield
        finally:
            self._kept.remove(sequence)

    def forget(self, track: Listed) -> None:
        """It is deleted, or has been put away."""
        self.dirty.discard(track)
        self._pending_bytes -= self._archiving.pop(track, 0)  # type: ignore[arg-type]

    async def put_away(self, tracks: list[LiveTrack]) -> None:
        """Save all of these tracks now."""
        await self.mark()
        queue = tracks[::-1]
        while queue:
            await self._save_slice(queue, True, False, False)

    def drop(self, key: int) -> None:
        self._dropped.append(key)
        self._wanted.set()

    def expire(self, track: LiveTrack, since: int) -> None:
        self.dirty.add(track)
        self._expired[track.key] = max(since, self._expired.get(track.key, since))
        self._wanted.set()

    def hurry(self) -> None:
        """Make the next checkpoint a whole one, which trims the log, and begin it now."""
        self._hurried = True
        self._wanted.set()

    async def settle(self) -> None:
        """Until all that is in the log now has been saved, or an attempt has failed."""
        self.hurry()
        while True:
            self._saved.clear()
            await self._saved.wait()
            if not (self._hurried or self._expired) or self._failure:
                return

    @property
    def _piled_up(self) -> bool:
        return self._pending_bytes >= BEHIND * self._history_bytes

    @property
    def behind(self) -> bool:
        return self._piled_up and not self._failure

    async def room(self) -> None:
        """Wait while the store is far behind, but not for longer than one attempt to catch up."""
        if self.behind:
            self._eased.clear()
            self._wanted.set()
            await self._eased.wait()

    def _due(self) -> bool:
        return self._logged >= max(self._every, READINGS_A_SNAPSHOT * len(self.dirty))

    async def run(self) -> None:
        """Save what is due until `close` is called, and then everything."""
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._wanted.wait(), IDLE_SECONDS)
            idle, last = not self._wanted.is_set(), self._closed.is_set()
            self._wanted.clear()
            urged, self._hurried = self._hurried or isinstance(self._failure, FullError), False
            try:
                await self._save(
                    self._upgrading or (self._logged > 0 and (last or idle or urged or self._due()))
                )
                if self._upgrading:
                    log.info("The store is upgraded to format %d.", FORMAT_VERSION)
                self._failure, self._upgrading = None, False
            except StoreError as error:
                if not (self._failure or isinstance(error, DeposedError | FullError)):
                    log.error("A checkpoint failed, so the log is kept: %s", error)
                self._failure = error
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._closed.wait(), RETRY_SECONDS)
                self._wanted.set()
            self._saved.set()
            self._eased.set()
            if last:
                return

    def close(self) -> None:
        self._closed.set()
        self._wanted.set()

    async def _save(self, whole: bool) -> None:
        """What makes room comes first."""
        sequence, logged, log_bytes = min([self._sequence, *self._kept]), self._logged, self.log_bytes
        dropped, expired = self._dropped[:], [*self._expired.items()]
        tracks, rewritten = set[LiveTrack](), self._rewritten
        if whole or rewritten or self._pending_bytes >= self._history_bytes:
            tracks = set(self._archiving)
        if whole:
            tracks, self.dirty = tracks | self.dirty, set()
        try:
            if whole or tracks or dropped or expired:
                await self.mark()
            if dropped or expired:
                await self._write(Checkpoint(expired=expired, dropped=dropped, freeing=True))
                del self._dropped[: len(dropped)]
                self._expired = dict(self._expired.items() - expired)
            full = whole and isinstance(self._failure, FullError)
            freeing = full and await _fits(tracks, min(log_bytes, self._store.reserve // 4))
            async with self._reserve if freeing else contextlib.nullcontext():
                queue = sorted(tracks, key=lambda track: -track.key)
                while queue:
                    tracks -= await self._save_slice(queue, whole, full, freeing)
                if whole:
                    await self._write(Checkpoint(snapshots=self._catalogue(), trim=sequence, freeing=True))
        except StoreError:
            self.dirty |= tracks
            raise
        self._rewritten -= rewritten
        if whole:
            self._logged, self.log_bytes = self._logged - logged, self.log_bytes - log_bytes

    async def _write(self, checkpoint: Checkpoint) -> None:
        async with self._saving:
            await self._store.save(checkpoint)

    async def _save_slice(self, queue: list[LiveTrack], *how: bool) -> set[LiveTrack]:
        async with self._saving:
            return await self._save_some(queue, *how)

    async def _save_some(
        self, queue: list[LiveTrack], whole: bool, full: bool, freeing: bool
    ) -> set[LiveTrack]:
        """Returns the tracks that it saved. A `full` store is spared the history that is no longer kept."""
        chunks: list[Chunk] = []
        snapshots: list[tuple[int, bytes]] = []
        heads: dict[int, bytes] = {}
        expired: list[tuple[int, int]] = []
        done: list[tuple[LiveTrack, int, int, int]] = []
        size = 0
        pause = time.monotonic() + SLICE_SECONDS
        while queue and size < SLICE_BYTES:
            if time.monotonic() > pause:
                await asyncio.sleep(0)
                pause = time.monotonic() + SLICE_SECONDS
            counted = self._archiving.get(track := queue.pop(), 0)
            waits = track.underway is not None
            blocks, snapshot, head, oldest = await track.run_later(partial(_capture, track, whole))
            if waits:
                pause = time.monotonic() + SLICE_SECONDS
            if self._registry.by_key.get(track.key) is not track:
                self.forget(track)
                continue
            gone = _outdated(blocks, oldest) if full else 0
            if gone:
                await self._store.save(Checkpoint(expired=[(track.key, LATEST)], freeing=True))
            stored = start = track.stored + sum(block.length for block in blocks[:gone])
            for chunk, stored in records.chunks(track.key, track.compiled, start, blocks[gone:]):  # noqa: B007
                chunks.append(chunk)
                size += len(chunk.data)
                if size >= 2 * SLICE_BYTES:
                    # Until the track's snapshot is saved, the log can make the rest again.
                    await self._store.save(Checkpoint(chunks, freeing=freeing))
                    chunks, size = [], 0
            if whole:
                snapshots.append((track.key, snapshot))
                heads |= {track.key: head} if head else {}
                size += len(snapshot)
            if blocks and oldest > EARLIEST:
                expired.append((track.key, oldest))
            done.append((track, len(blocks), stored, counted))
        await self._store.save(Checkpoint(chunks, snapshots, expired, freeing=freeing, heads=heads))
        for track, count, stored, counted in done:
            await track.run_later(partial(_release, track, count, stored))
            self._discount(track, counted)
        if not self._piled_up:
            self._eased.set()
        return {track for track, *_ in done}

    def _discount(self, track: LiveTrack, size: int) -> None:
        """That much of its history has been stored. More may have come meanwhile."""
        if track in self._archiving:
            self._pending_bytes -= size
            self._archiving[track] -= size
            if not (self._archiving[track] or track.pending):
                del self._archiving[track]


def _outdated(blocks: list[Block], oldest: int) -> int:
    """How many can go. The last one before the time stays, as the start for a reading that comes late."""
    return max(bisect.bisect_left(blocks, float(oldest), key=lambda it: it.time(it.length - 1)) - 1, 0)


async def _fits(tracks: set[LiveTrack], room: int) -> bool:
    """Whether their snapshots and the pending history that they keep take no more."""
    for track in tracks:
        blocks, snapshot, _, oldest = await track.run(partial(_capture, track, True))
        room -= len(snapshot) + sum(len(block.data) for block in blocks[_outdated(blocks, oldest) :])
        if room < 0:
            return False
    return True


def _capture(track: LiveTrack, whole: bool) -> tuple[list[Block], bytes, bytes, int]:
    """A track whose readings wait has no head, so that a start takes them up."""
    snapshot = compression.compress(track.snapshot()) if whole else b""
    head = records.encode(track.head()) if whole and not track.waiting else b""
    return track.pending[:], snapshot, head, track.oldest


def _release(track: LiveTrack, count: int, stored: int) -> None:
    del track.pending[:count]
    track.stored = stored
