"""As much of a long history as a chart can show.

Time is cut into buckets, and each keeps its first and last step and those with the least and the greatest
mean of each state (M4: Jugel, Jerzak, Hackenbroich and Markl 2014). It also keeps its greatest NIS, and its
worst outlier. Buckets are a power of two microseconds long and start at its multiples. So each is two of
the size below, and thinning what is already thinned gives just what thinning the whole would.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kalmand.estimation import Integers, Mask
from kalmand.estimation.reports import Gaussians
from kalmand.estimation.status import OUTLIER
from kalmand.estimation.views import Entries
from kalmand.tracks.history import EARLIEST, History

WIDEST = 2000
"""The most buckets that can be asked for. An outline has more, unless its steps are very large."""
OUTLINE_WIDTH, OUTLINE_BYTES = 4096, 32 << 20
LONG = 20_000
"""Entries that are read sooner than an outline is made or extended: some tens of milliseconds."""


class Steps(NamedTuple):
    entries: Entries
    estimates: Gaussians
    """One for each step."""

    @classmethod
    def joined(cls, parts: Sequence["Steps"]) -> "Steps":
        entries, estimates = zip(*parts, strict=True)
        return cls(Entries.joined(entries), Gaussians.joined(estimates))

    @property
    def t(self) -> Integers:
        return self.entries.t[self.entries.step_ends()].astype(np.int64)

    def only(self, chosen: Mask) -> "Steps":
        if chosen.all():
            return self
        ends = self.entries.step_ends()
        return Steps(self.entries.at(chosen[np.cumsum(ends) - ends]), self.estimates.at(chosen))


class Thinned(NamedTuple):
    steps: Steps
    bucket: float | None
    """In seconds, if any step was left out."""


class Outline(NamedTuple):
    """The filtered steps before a time, thinned once for all later questions. They can no longer change."""

    steps: Steps
    level: int
    stop: int
    """Where a bucket begins."""
    entries: int
    """How many the track had."""


def steps_a_bucket(past: History) -> int:
    """At most."""
    return 2 * past.estimator.shown + 4


def _starts(keys: Integers) -> Integers:
    """Where each run of equal keys begins."""
    return np.flatnonzero(np.diff(keys, prepend=keys[:1] - 1))


def _extremes(steps: Steps, level: int) -> Mask:
    entries, mean = steps.entries, steps.estimates.mean
    nis, outlier = np.nan_to_num(entries["nis"], nan=-1.0), entries["status"] == OUTLIER
    by_entry = np.stack([np.where(outlier, -1.0, nis), np.where(outlier, nis, -1.0)])
    by_step = np.maximum.reduceat(by_entry, _starts(entries.t.astype(np.int64)), axis=1)
    index, starts = np.arange(len(mean)), _starts(steps.t >> level)
    scores = np.vstack([mean.T, -mean.T, by_step, index, -index])
    greatest = np.repeat(np.maximum.reduceat(scores, starts, axis=1), np.diff(starts, append=len(mean)), 1)
    chosen = np.zeros(len(mean), np.bool_)
    chosen[np.minimum.reduceat(np.where(scores == greatest, index, index[-1]), starts, axis=1)] = True
    return chosen


class _Thinning:
    """Takes steps in time order, into the shortest buckets of which `width` or fewer hold any."""

    def __init__(self, past: History, width: int, smooth: bool = False, level: int = 0) -> None:
        self._past, self._width, self._smooth, self.level = past, width, smooth, level
        nothing = Entries.blank(past.compiled.layout)
        self._parts = [Steps(nothing, past.estimates(nothing, False))]
        self._buckets, self.taken = np.empty(0, np.int64), 0

    def read(self, start: int, end: int) -> None:
        for entries in self._past.steps(start, end) if start <= end else ():
            self.add(Steps(entries, self._past.estimates(entries, self._smooth)))

    def add(self, steps: Steps) -> None:
        if not len(steps.entries):
            return
        self.taken += len(steps.estimates)
        self._parts.append(steps)
        buckets, level = np.append(self._buckets, steps.t >> self.level), self.level
        while len(buckets := buckets[_starts(buckets)]) > self._width:
            buckets, self.level = buckets >> 1, self.level + 1
        self._buckets = buckets
        if self.level > level:
            self._parts = [self.result()]
        else:
            self._parts[-1] = steps.only(_extremes(steps, level))

    def result(self) -> Steps:
        steps = Steps.joined(self._parts)
        return steps.only(_extremes(steps, self.level)) if len(steps.entries) else steps


def _outline(past: History, whole: bool) -> Outline | None:
    """A first one is made only for a question that would read the `whole` history anyway."""
    known: Outline | None = past.memo.get(Outline)
    if past.count - (known.entries if known else 0) < LONG or not (known or whole):
        return known
    size = steps_a_bucket(past) * 16 * past.entry_size
    width = min(max(OUTLINE_BYTES // size, 2), OUTLINE_WIDTH)
    thinning = _Thinning(past, width, level=known.level if known else 0)
    if known:
        thinning.add(known.steps.only(known.steps.t >= past.oldest))
    thinning.read(known.stop if known else EARLIEST, int(past.window_start) - 1)
    steps, level = thinning.result(), thinning.level
    if not len(steps.entries):
        return None
    stop = int(steps.t[-1]) >> level << level
    past.memo[Outline] = outline = Outline(steps.only(steps.t < stop), level, stop, past.count)
    return outline


def thinned(past: History, start: int, end: int, width: int, smooth: bool) -> Thinned:
    """The steps from one time to another, in `width` buckets at most, which must be 2 or more."""
    thinning, start, outlined = _Thinning(past, width, smooth), max(start, past.oldest), False
    if outline := None if smooth else _outline(past, start == past.oldest and end >= past.newest):
        level, t = outline.level, outline.steps.t
        first, stop = -(-start >> level) << level, min((end + 1) >> level << level, outline.stop)
        inside = (first <= t) & (t < stop)
        if outlined := len(_starts(t[inside] >> level)) > width:
            thinning.read(start, first - 1)
            thinning.add(outline.steps.only(inside))
            start = stop
    thinning.read(start, end)
    steps = thinning.result()
    whole = len(steps.estimates) == thinning.taken and not outlined
    return Thinned(steps, None if whole else 2**thinning.level / 1e6)
