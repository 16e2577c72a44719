"""A track's past: its entries from an archive and from memory, and the estimates that follow from them."""

import bisect
import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from kalmand.estimation import Array, review
from kalmand.estimation.reports import Gaussians
from kalmand.estimation.review import BackwardPass
from kalmand.estimation.views import Block, Entries
from kalmand.problems import Problem
from kalmand.tracks.track import EARLIEST as EARLIEST
from kalmand.tracks.track import LATEST as LATEST
from kalmand.tracks.track import Track

BLOCK_ROWS = 4096
PARTING_STEPS = 100
"""Over which the copies of a particle smoother's paths go their own ways."""


class Piece(NamedTuple):
    """Consecutive entries as they were stored or left the window, or else the window itself."""

    position: int
    """How many entries come before."""
    entries: Entries
    keyframe: bytes = b""
    """The whole state after them, if it was kept."""

    @property
    def stop(self) -> int:
        return self.position + len(self.entries)


Archive = Callable[[int, int, bool], Iterator[Piece]]
"""(start, end, backward): the stored pieces that reach into a span."""
Waypoints = dict[int, BackwardPass]
"""The smoother as it passed some steps, by time, so that a page need not start from the end."""
Memo = dict[type, Any]
"""What questions have worked out from the entries that can no longer change, by its type."""


class Page(NamedTuple):
    entries: Entries
    """Every entry of the page's steps."""
    next: int | None
    """The time of the step that follows."""


class History:
    """A track as it was at one moment. Readings that arrive afterwards do not change it.

    A track with stored entries needs their `archive`, and the methods block while they read it.
    """

    def __init__(
        self,
        track: Track,
        archive: Archive | None = None,
        waypoints: Waypoints | None = None,
        memo: Callable[[], Memo] = dict,
    ) -> None:
        buffer, self._memo = track.buffer, memo
        self._archive, self._waypoints = archive, {} if waypoints is None else waypoints
        self.track, self.compiled, self.estimator = track, track.compiled, track.compiled.estimator
        self.stored, self.pending = track.stored, track.pending[:]
        self.pins, self._window = buffer.pins.copy(), buffer.entries.copy()
        self.archived, self.count = buffer.archived, buffer.archived + buffer.count
        self.newest, self.anchor = buffer.newest, buffer.anchor
        self.arrivals = buffer.arrivals()
        self.reach, self.clocks = int(buffer.reach), self.arrivals.clocks
        self._backlog = track.waiting.backlog if track.waiting else {}
        self._queued = len(self._backlog)
        self.oldest = track.oldest

    @functools.cached_property
    def memo(self) -> Memo:
        return self._memo()

    @property
    def entry_size(self) -> int:
        return self._window.sections.size

    @property
    def window_start(self) -> float:
        return float(self._window.t[0])

    def backlog(self) -> list[tuple[bytes, float]]:
        """The readings that are not in it yet, as `Waiting` has them. The track's own only grows."""
        return [*self._backlog.copy().items()][: self._queued]

    @functools.cached_property
    def _positions(self) -> list[int]:
        """That of each pending block, and of the window."""
        return [*itertools.accumulate((block.length for block in self.pending), initial=self.stored)]

    def before(self, position: int) -> tuple[int, list[Block]]:
        """A track's `stored` and `pending`, if it ended where a piece begins."""
        return min(self.stored, position), self.pending[: bisect.bisect_left(self._positions, position)]

    def _stored(self, start: int, end: int, backward: bool) -> Iterator[Piece]:
        first = self.pending[0].time(0) if self.pending else self._window.t.min(initial=math.inf)
        if self._archive and self.stored and start <= first:
            yield from (it for it in self._archive(start, end, backward) if it.position < self.stored)

    def pieces(self, start: int, end: int, backward: bool = False) -> Iterator[Piece]:
        """Those that reach into a span, whole, and whether or not retention has let them go."""
        first = bisect.bisect_left(self.pending, float(start), key=lambda it: it.time(it.length - 1))
        chosen = range(first, bisect.bisect_right(self.pending, float(end), key=lambda it: it.time(0)))
        pending = (
            Piece(
                self._positions[i],
                Entries.of(self.compiled.layout, self.pending[i]),
                self.pending[i].keyframe,
            )
            for i in (chosen[::-1] if backward else chosen)
        )
        t = self._window.t
        window = [Piece(self.archived, self._window)] if len(t) and t[-1] >= start and t[0] <= end else []
        groups = self._stored(start, end, backward), pending, iter(window)
        return itertools.chain(*(groups[::-1] if backward else groups))

    def tail(self, count: int) -> tuple[int, Entries]:
        """At least that many of the latest entries, if there are, and the position of the first."""
        pieces, position = [self._window.first(0)], self.count
        for position, entries, _ in self.pieces(EARLIEST, LATEST, backward=True):
            pieces.append(entries)
            if self.count - position >= count:
                break
        return position, Entries.joined(pieces[::-1])

    def blocks(self, start: int, end: int, backward: bool = False) -> Iterator[Entries]:
        """The entries from one time to another, in blocks that are each in time order."""
        start = max(start, self.oldest)
        group: list[Entries] = []
        count = 0
        for _, piece, _ in self.pieces(start, end, backward):
            t = piece.t
            group.append(piece.at((start <= t) & (t <= end)) if t[0] < start or t[-1] > end else piece)
            count += len(group[-1])
            if count >= BLOCK_ROWS:
                yield Entries.joined(group[::-1] if backward else group)
                group, count = [], 0
        if count:
            yield Entries.joined(group[::-1] if backward else group)

    def steps(self, start: int, end: int) -> Iterator[Entries]:
        """The same forward, with no step in two blocks."""
        rest = self._window.first(0)
        for block in self.blocks(start, end):
            entries = Entries.joined([rest, block])
            cut = int(np.searchsorted(entries.t, entries.t[-1]))
            rest = entries.at(slice(cut, None))
            if cut:
                yield entries.first(cut)
        if len(rest):
            yield rest

    def whole(self) -> Entries:
        """All that retention has kept."""
        entries = Entries.joined([it.entries for it in self.pieces(self.oldest, LATEST)] or [self._window])
        return entries if self.oldest == EARLIEST else entries.at(entries.t >= self.oldest)

    def entry_at(self, t: int) -> Entries | None:
        """The last one up to a time."""
        return next((block.last() for block in self.blocks(EARLIEST, t, backward=True)), None)

    def first_entry(self) -> Entries:
        return self.page(EARLIEST, LATEST, 1).entries.first()

    def page(self, start: int, end: int, steps: int) -> Page:
        found, count, previous = [self._window.first(0)], 0, math.nan
        for block in self.blocks(start, end):
            firsts = np.flatnonzero(np.diff(block.t, prepend=previous))
            if count + len(firsts) > steps:
                cut = firsts[steps - count]
                return Page(Entries.joined([*found, block.first(cut)]), int(block.t[cut]))
            found.append(block)
            count, previous = count + len(firsts), block.t[-1]
        return Page(Entries.joined(found), None)

    def start_of_last(self, steps: int, start: int, end: int) -> int:
        """The time of the earliest of a span's last steps."""
        earliest = math.inf
        for block in self.blocks(start, end, backward=True):
            times = np.unique(block.t[block.t < earliest])
            if len(times) >= steps:
                return int(times[-steps])
            steps, earliest = steps - len(times), block.t[0]
        return start

    def _smooth_back(self, start: int) -> BackwardPass:
        """To the first entry from a time on."""
        smoother, end = BackwardPass.begin(self.estimator), LATEST
        if start > self.newest:
            return smoother
        if later := [t for t in list(self._waypoints) if t >= start]:
            smoother, end = self._waypoints[min(later)], min(later) - 1
        for block in self.blocks(start, end, backward=True):
            if len(smoother.reached) and block.t[-1] < smoother.reached.t[0]:
                self._waypoints[int(smoother.reached.t[0])] = smoother
            smoother = smoother.through(block)
        return smoother

    def estimates(self, entries: Entries, smooth: bool) -> Gaussians:
        """One for each step of a page."""
        if smooth and len(entries):
            return self._smooth_back(int(entries.t[-1]) + 1).smoothed(entries)
        return review.filtered(self.estimator, entries)

    def _check_kept(self, t: int) -> None:
        if t < self.oldest:
            raise _out_of_range("the track's retention has let it go", self.oldest)

    def _earlier(self, t: int, smoother: BackwardPass) -> Entries:
        return self.entry_at(t) or self._before_first(t, smoother.reached)

    def smoothed_at(self, t: int) -> Gaussians:
        """The estimate at a time before the newest step."""
        self._check_kept(t)
        smoother = self._smooth_back(t + 1)
        if (found := smoother.between(self._earlier(t, smoother), t)) is None:
            raise unreachable()
        return found

    def paths_at(self, t: int, count: int) -> Array:
        """The same as at least that many draws, or none if it is diffuse."""
        self._check_kept(t)
        near = self.page(t + 1, LATEST, PARTING_STEPS)
        smoother = self._smooth_back(LATEST if near.next is None else near.next).with_paths(count)
        smoother = smoother.through(near.entries)
        if (found := smoother.paths(self._earlier(t, smoother), t, count)) is None:
            raise unreachable()
        return found

    def with_biases(self) -> "History":
        """The same, whose estimates have the biases as states too."""
        other = copy.copy(self)
        if self.compiled.layout.biases:
            other.estimator, other._waypoints = self.estimator.whole(), {}
        return other

    def _before_first(self, t: int, first: Entries) -> Entries:
        if not len(first):
            raise _out_of_range("the track has no reading yet", self.newest)
        if self.oldest != EARLIEST and first.t[0] > self.anchor and self.oldest > self.anchor:
            raise _out_of_range("the track's retention has let the step before it go", first.t[0])
        if (entry := review.before_first(self.estimator, first, t)) is None:
            raise _out_of_range("only a linear model can be run back from its start", first.t[0])
        return entry


def unreachable() -> Problem:
    return Problem(
        "at: the model overflows or is undefined on the way there; ask for a nearer time", "numerical"
    )


def _out_of_range(cause: str, earliest: float) -> Problem:
    return Problem(
        f"at: there is no estimate so early, as {cause}; ask from {earliest / 1e6} on", "out_of_range"
    )
