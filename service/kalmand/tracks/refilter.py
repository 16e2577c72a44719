"""Running a track's readings again: to put a backlog in its place, or to change to another config."""

import logging
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from kalmand.config.compiled import CompiledConfig
from kalmand.config.limits import Limits
from kalmand.estimation.buffer import Buffer
from kalmand.estimation.readings import Readings
from kalmand.estimation.status import REJECTED
from kalmand.estimation.views import Entries, Pins, State
from kalmand.problems import Problem
from kalmand.tracks import pins
from kalmand.tracks.history import EARLIEST, LATEST, History, Piece
from kalmand.tracks.track import Track
from kalmand.tracks.waiting import Waiting

log = logging.getLogger(__name__)

REFILTERED = 20_000
"""How many readings are filtered again, at least, where the filter's whole state is not to be had."""
LIGHT_RUN, HEAVY_RUN = 2000, 100
"""Readings between two chances to give way."""


class Origin(NamedTuple):
    """Where a new run starts: at an entry, from a state or else from the config's prior."""

    position: int
    t: float
    state: State | None = None
    kept: Entries | None = None
    """The entry there, if it only gives the state and stays as it is."""


def _origin_at(piece: Piece | None, compiled: CompiledConfig, backlog: float) -> Origin:
    """The entry that begins a piece gives the state, unless it is the first or the backlog is older."""
    if piece is None or piece.position == 0 or piece.entries.t[0] > backlog:
        return Origin(piece.position if piece else 0, EARLIEST)
    first = piece.entries.first()
    return Origin(piece.position, first.t[0], compiled.estimator.state_after(first), first)


def _origin_before(past: History, compiled: CompiledConfig, t: float, backlog: float, least: int) -> Origin:
    """One with that many entries between it and a time, and then at a keyframe if the config allows."""
    exact, later, passed = compiled.filters_as(past.compiled), None, 0
    for piece in past.pieces(EARLIEST, int(t), backward=True):
        if later and exact and piece.keyframe and passed >= least:
            return Origin(piece.stop, later.entries.t[0], State.of(compiled.layout, piece.keyframe))
        if passed >= least + REFILTERED * exact:
            break
        later, passed = piece, passed + int((piece.entries.t < t).sum())
    return _origin_at(later or next(past.pieces(EARLIEST, LATEST), None), compiled, backlog)


def _origin(past: History, compiled: CompiledConfig, backlog: float, limits: Limits) -> Origin:
    """`backlog` is the time of its oldest reading."""
    if not compiled.reads_history_of(past.compiled):
        first = next(past.pieces(EARLIEST, LATEST), None)
        position = first.position if first else 0
        limits.check("refiltered_bytes", "body", (past.count - position) * compiled.layout.entry_bytes)
        return Origin(position, EARLIEST)
    spec = compiled.estimator.spec
    if compiled.filters_as(past.compiled):
        steps = max(spec.window, spec.lag, past.reach) + 2
        t = min(backlog, past.start_of_last(steps, EARLIEST, LATEST))
        return _origin_before(past, compiled, t, backlog, spec.lookahead + 1)
    # Entries that are not stored yet have the old config's sections, so none of them can stay.
    unstored = past.pending[0].time(0) if past.pending else LATEST
    latest = past.start_of_last(REFILTERED, EARLIEST, LATEST)
    return _origin_before(past, compiled, min(unstored, latest, backlog), backlog, 1)


class Refiltering:
    """A track as if its backlog had come on time, and its latest readings under a config that may be new.

    Making one does the bulk of the work, while the track goes on. It calls `pause` between short runs.
    """

    def __init__(
        self,
        past: History,
        compiled: CompiledConfig,
        limits: Limits,
        pause: Callable[[], None] = lambda: None,
    ) -> None:
        self._strict, self._pause = not compiled.filters_as(past.compiled), pause
        self._taken = Waiting(dict(past.backlog()))
        self._times, self._backlog = self._taken.in_order()
        self._skip_what_was_let_go(past)
        origin = _origin(past, compiled, self._times.min(initial=math.inf), limits)
        buffer = Buffer(compiled.estimator, origin.state)
        buffer.anchor, buffer.reach = past.anchor, past.reach
        buffer.archived = self._position = origin.position + bool(origin.kept)
        if len(past.pins):
            buffer = buffer.with_pins(self._pins(past, compiled, origin))
        self.track = Track(compiled, buffer)
        self.track.stored, self.track.pending = past.before(origin.position)
        if origin.kept:
            self.track.pending.append(origin.kept.under(compiled.layout).block())
        self.since = self._t = float(origin.t)
        """The time from which readings are filtered again."""
        # Entries in the window may still change.
        self._run(it for it in past.pieces(int(origin.t), LATEST) if it.stop <= past.archived)

    def _skip_what_was_let_go(self, past: History) -> None:
        """With nothing stored before them, such readings would start the filter afresh."""
        if (self._times < past.oldest).any():
            first = next(past.pieces(EARLIEST, LATEST))
            if first.position:
                count = int(np.searchsorted(self._times, min(past.oldest, first.entries.t[0])))
                self._times, self._backlog = self._times[count:], self._backlog.span(count, len(self._times))

    def _pins(self, past: History, compiled: CompiledConfig, origin: Origin) -> Pins:
        piece = next(
            it
            for it in past.pieces(int(origin.t), LATEST)
            if it.stop > self._position or it.stop == past.count
        )
        first = piece.entries.t[min(max(self._position - piece.position, 0), len(piece.entries) - 1)]
        return pins.under(compiled, pins.tied_to(past, first))

    def _run(self, pieces: Iterable[Piece]) -> None:
        for piece in pieces:
            if piece.stop > self._position:
                entries = piece.entries.at(slice(max(self._position - piece.position, 0), None))
                self._position, self._t = piece.stop, entries.t[-1]
                # The last step may go on in the next piece, and the backlog came after all of it.
                count = int(np.searchsorted(self._times, self._t))
                both = Readings.joined(Readings.of_entries(entries, whole=True), self._backlog.span(0, count))
                order = np.argsort(np.append(entries.t, self._times[:count]), kind="stable")
                self._times, self._backlog = self._times[count:], self._backlog.span(count, len(self._times))
                self._feed(both.only(order))

    def _feed(self, readings: Readings) -> None:
        size = HEAVY_RUN if self.track.compiled.heavy else LIGHT_RUN
        for start in range(0, readings.size, size):
            self._pause()
            failed = int((self.track.feed(readings.span(start, start + size)).codes >= REJECTED).sum())
            if failed and self._strict:
                cause = "the new config cannot take every stored reading"
                raise Problem(f"config: {cause}; keep the old one", "numerical")
            if failed:
                log.warning(
                    "%d readings were left out of a track, as its filter fails on them in time order.", failed
                )

    def finish(self, now: History) -> Track:
        """Run the rest, while the track takes no reading."""
        self._pause = lambda: None
        self._run(now.pieces(int(self._t), LATEST))
        self._feed(self._backlog)
        self.track.buffer.go_on_from(now.arrivals)
        self.track.kept = now.track.kept
        if waiting := now.track.waiting:
            left = {key: t for key, t in now.backlog() if key not in self._taken.backlog}
            if left or waiting.ahead:
                self.track.waiting = Waiting(left, waiting.depth if left else 0, waiting.ahead)
        return self.track
