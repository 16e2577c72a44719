"""A track's past: its entries from the store and from memory, and the estimates that follow from them."""

import asyncio
import functools
import math
from collections.abc import AsyncIterator, Callable
from typing import NamedTuple, Self, TypeVar

import numpy as np

from kalmand.estimation import batch, smoothing, window
from kalmand.estimation.layout import EXHAUSTED, Entry
from kalmand.estimation.native import Array
from kalmand.storage.base import Store
from kalmand.tracks import records
from kalmand.tracks.problems import Problem
from kalmand.tracks.track import Track

T = TypeVar("T")

BLOCK_ROWS = 4096
EARLIEST, LATEST = -(10**18), 10**18


class Page(NamedTuple):
    entries: Array
    """Every entry of the page's steps."""
    next: int | None
    """The time of the step that follows."""


@functools.lru_cache(maxsize=8)
def _waypoints(track: Track, sequence: int) -> dict[int, tuple[Array, Array]]:
    """Some steps' first entries with their hindsight, by time, so that a page need not start from the end."""
    return {}


class History:
    """A track as it was at one moment. Readings that arrive afterwards do not change it."""

    def __init__(self, track: Track, store: Store) -> None:
        self._store, self._key, self._stored = store, track.key, track.stored
        self.track, self._sequence = track, track.sequence
        self.design, self.width = track.design, track.buffer.width
        self.unsaved = track.stored, track.pending[:]
        self.pins = track.buffer.matrix("pins").copy()
        self.archived = int(track.buffer["archived"])
        self.count = self.archived + int(track.buffer["count"])
        pending = [np.frombuffer(data, "<f8").reshape(-1, width) for width, data in track.pending]
        self._recent = [*pending, track.buffer.entries.copy()]
        self.newest, self.anchor = track.buffer.state("t"), track.buffer["anchor"]
        retention = self.design.config.retention
        self.oldest = int(self.newest - retention * 1e6) if retention and track.buffer["count"] else EARLIEST

    @classmethod
    async def of(cls, track: Track, store: Store) -> Self:
        return await track.run(lambda: cls(track, store))

    async def _pieces(self, start: int, end: int, backward: bool) -> AsyncIterator[Array]:
        for piece in reversed(self._recent) if backward else ():
            yield piece
        if self._stored and not (len(self._recent[0]) and self._recent[0][0, 0] < start):
            async for chunk in self._store.chunks(self._key, start, end, newest_first=backward):
                if chunk.position < self._stored:
                    yield records.entries(chunk)
        for piece in () if backward else self._recent:
            yield piece

    def _fitted(self, piece: Array) -> Array:
        """Entries from before a per-reading H, or from under another config, may have another width."""
        missing = self.width - piece.shape[1]
        return np.pad(piece, ((0, 0), (0, missing))) if missing > 0 else piece[:, : self.width]

    @property
    def window_start(self) -> float:
        return float(self._recent[-1][0, 0])

    async def tail(self, count: int) -> tuple[int, Array]:
        """At least that many of the latest entries, if there are, and the position of the first.

        It includes all that is not yet stored, and begins where a chunk does.
        """
        pieces, found = [], 0
        async for piece in self._pieces(EARLIEST, LATEST, backward=True):
            pieces.append(self._fitted(piece))
            found += len(piece)
            if found >= max(count, self.count - self._stored):
                break
        return self.count - found, np.concatenate(pieces[::-1])

    async def blocks(self, start: int, end: int, backward: bool = False) -> AsyncIterator[Array]:
        """The entries from one time to another, in blocks that are each in time order."""
        start = max(start, self.oldest)
        group: list[Array] = []
        count = 0
        async for piece in self._pieces(start, end, backward):
            if not len(piece) or piece[-1, 0] < start or piece[0, 0] > end:
                continue
            if piece[0, 0] < start or piece[-1, 0] > end:
                piece = piece[(start <= piece[:, 0]) & (piece[:, 0] <= end)]  # noqa: PLW2901
            group.append(self._fitted(piece))
            count += len(piece)
            if count >= BLOCK_ROWS:
                yield np.concatenate(group[::-1] if backward else group)
                group, count = [], 0
        if count:
            yield np.concatenate(group[::-1] if backward else group)

    async def page(self, start: int, end: int, steps: int) -> Page:
        found, count, previous = [np.empty((0, self.width))], 0, math.nan
        async for block in self.blocks(start, end):
            firsts = np.flatnonzero(np.diff(block[:, 0], prepend=previous))
            if count + len(firsts) > steps:
                cut = firsts[steps - count]
                return Page(np.concatenate([*found, block[:cut]]), int(block[cut, 0]))
            found.append(block)
            count, previous = count + len(firsts), block[-1, 0]
        return Page(np.concatenate(found), None)

    async def start_of_last(self, steps: int, start: int, end: int) -> int:
        """The time of the earliest of a span's last steps."""
        earliest = math.inf
        async for block in self.blocks(start, end, backward=True):
            times = np.unique(block[block[:, 0] < earliest, 0])
            if len(times) >= steps:
                return int(times[-steps])
            steps, earliest = steps - len(times), block[0, 0]
        return start

    async def _hindsight(self, start: int) -> tuple[Array, Array]:
        """Smooth back to the first entry from a time on. Returns that entry, if any, and its hindsight."""
        spec = self.design.spec
        hindsight, first = np.full(spec.gaussian_size, smoothing.NOTHING), np.empty((0, self.width))
        waypoints, end = _waypoints(self.track, self._sequence), LATEST
        if later := [t for t in waypoints if t >= start]:
            first, hindsight = (array.copy() for array in waypoints[min(later)])
            end = min(later) - 1
        async for block in self.blocks(start, end, backward=True):
            if len(first) and block[-1, 0] < first[0, 0]:
                waypoints[int(first[0, 0])] = first, hindsight.copy()
            rows = np.concatenate([block, first])
            await self._compute(
                len(rows), batch.review, spec.address, rows, True, hindsight, np.empty((0, 0))
            )
            first = block[:1].copy()
        return first, hindsight

    async def _compute(self, rows: int, kernel: Callable[..., T], *arguments: object) -> T:
        quick = rows < 200 and not self.design.heavy
        return kernel(*arguments) if quick else await asyncio.to_thread(kernel, *arguments)

    async def estimates(self, entries: Array, smooth: bool) -> Array:
        """The report of a Gaussian for each step of a page."""
        spec, rows = self.design.spec, entries
        out, hindsight = np.empty((len(entries), _report_size(spec.n))), np.empty(0)
        if not len(entries):
            return out
        if smooth:
            following, hindsight = await self._hindsight(int(entries[-1, 0]) + 1)
            rows = np.concatenate([entries, following])
        await self._compute(len(rows), batch.review, spec.address, rows, smooth, hindsight, out)
        return out[np.diff(entries[:, 0], append=math.inf) > 0]

    async def smoothed_at(self, t: int) -> Array:
        """The report of the Gaussian at a time before the newest step."""
        if t < self.oldest:
            raise _out_of_range("the track's retention has let it go", self.oldest)
        later, hindsight = await self._hindsight(t + 1)
        async for block in self.blocks(EARLIEST, t, backward=True):
            earlier = block[-1:]
            break
        else:
            earlier = self._before_first(t, later)
        spec, out = self.design.spec, np.empty(_report_size(self.design.spec.n))
        rows = np.concatenate([earlier, later])
        if not await self._compute(2, batch.interpolate, spec.address, rows, t, hindsight, out):
            raise unreachable()
        return out

    def _before_first(self, t: int, first: Array) -> Array:
        """An entry that stands for what was known before any reading: the prior, or nothing."""
        spec = self.design.spec
        if not len(first):
            raise _out_of_range("the track has no reading yet", self.newest)
        if self.oldest != EARLIEST and first[0, 0] > self.anchor and self.oldest > self.anchor:
            raise _out_of_range("the track's retention has let the step before it go", first[0, 0])
        entry = np.zeros((1, self.width))
        estimate = entry[0, : spec.entry_size][-spec.gaussian_size - spec.figures :]
        estimate[:] = first[0, : spec.entry_size][-len(estimate) :]
        entry[0, : spec.entry_size - len(estimate)][spec.entry_size - len(estimate) - spec.inputs :] = (
            self.design.u
        )
        if t >= spec.start:
            entry[0, Entry.OFFSETS["t"]] = spec.start
            estimate[:] = self.design.first_state[-spec.belief_size :][: len(estimate)]
        elif not spec.model.curved and not spec.method.nominal:
            entry[0, Entry.OFFSETS["t"]], estimate[0] = t, spec.n
            estimate[1 + spec.n : spec.gaussian_size] = np.eye(spec.n).ravel()
            if self.design.config.initial is None and not spec.geographic:
                estimate[: spec.gaussian_size] = spec.fields["prior"]
            if spec.method.respawns:
                estimate[-1] = 0
        else:
            raise _out_of_range("only a linear model can be run back from its start", first[0, 0])
        return entry


async def state_at(track: Track, store: Store, at: int | None) -> Array:
    """The report of the Gaussian at a time, given all data. The default is the newest step."""
    spec = track.design.spec

    def predict() -> Array | tuple[History, int]:
        newest = track.buffer.state("t")
        if math.isnan(newest):
            raise Problem("The track has no estimate yet; send it a measurement first", "no_estimate", 409)
        t = int(newest if at is None else window.snap(spec, track.buffer["anchor"], at))
        if t < newest:
            return History(track, store), t
        out = np.empty(_report_size(spec.n))
        fault = batch.predict_to(track.buffer.address, t, out)
        if fault == EXHAUSTED:
            raise Problem("at: getting there takes this model too many steps; ask for a nearer time", "limit")
        if fault:
            raise unreachable()
        return out

    found = await track.run(predict)
    return await found[0].smoothed_at(found[1]) if isinstance(found, tuple) else found


def _report_size(n: int) -> int:
    return 1 + n + n * (n + 1) // 2


def unreachable() -> Problem:
    return Problem(
        "at: the model overflows or is undefined on the way there; ask for a nearer time", "numerical"
    )


def _out_of_range(cause: str, earliest: float) -> Problem:
    return Problem(
        f"at: there is no estimate so early, as {cause}; ask from {earliest / 1e6} on", "out_of_range"
    )
