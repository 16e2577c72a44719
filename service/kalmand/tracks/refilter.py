"""Running a track's readings again: to judge another config, or to change to it."""

from typing import NamedTuple

from kalmand.config.compiled import CompiledConfig
from kalmand.estimation.buffer import Buffer
from kalmand.estimation.readings import Readings
from kalmand.estimation.status import REJECTED
from kalmand.estimation.views import Entries
from kalmand.problems import Problem
from kalmand.tracks import pins
from kalmand.tracks.history import History
from kalmand.tracks.track import Track

REFILTERED = 20_000
"""How many of the latest readings a change of config filters again, at least."""


class Span(NamedTuple):
    """Consecutive entries of a track, which any config with its sensors and states can run again."""

    entries: Entries
    anchor: float
    before: Entries | None
    """The entry that they follow, unless they are the track's first."""

    def readings(self) -> Readings:
        return Readings.of_entries(self.entries)

    def start(self, compiled: CompiledConfig) -> Buffer:
        """A buffer that is ready for these readings."""
        estimator = compiled.estimator
        buffer = Buffer(estimator, estimator.state_after(self.before) if self.before else None)
        buffer.anchor = self.anchor
        return buffer


def latest(past: History, count: int) -> Span:
    """That many entries at most."""
    position, entries = past.tail(count + 1)
    if position == 0 and len(entries) <= count:
        return Span(entries, past.anchor, None)
    entries = entries.last(count + 1)
    return Span(entries.at(slice(1, None)), past.anchor, entries.first())


class Refiltering:
    """A track under another config, as if its latest readings had come under that.

    Older history stays as it was filtered. Making one does the bulk of the work, while the track goes on.
    """

    def __init__(self, past: History, compiled: CompiledConfig) -> None:
        position, entries = past.tail(REFILTERED)
        first = int(position > 0)
        # Entries in the window may still change.
        self._settled = max(past.archived, position + first)
        span = Span(
            entries.at(slice(first, self._settled - position)), past.anchor, entries.first(first) or None
        )
        buffer = span.start(compiled)
        buffer.archived = position + first
        if len(past.pins):
            buffer = buffer.with_pins(pins.tied_to(past, entries.t[min(first, len(entries) - 1)]))
        self._track = Track(compiled, buffer)
        if span.before:
            self._track.stored, self._track.pending = position, [span.before.under(compiled.layout).block()]
        self._run(span.readings())

    def _run(self, readings: Readings) -> None:
        if (self._track.feed(readings).codes >= REJECTED).any():
            cause = "the new config cannot take every stored reading"
            raise Problem(f"apply: {cause}; keep the old one", "numerical")

    def finish(self, now: History, counts: list[float]) -> Track:
        """Run the rest, while the track takes no reading."""
        position, entries = now.tail(now.count - self._settled)
        self._run(Readings.of_entries(entries.at(slice(self._settled - position, None))))
        self._track.buffer.counts = counts
        return self._track
