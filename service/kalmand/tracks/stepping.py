"""Running logged readings through their tracks, live or in recovery."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from kalmand.estimation import buffer
from kalmand.estimation.batch import OUTCOME
from kalmand.estimation.layout import DUPLICATE, REJECTED
from kalmand.estimation.native import Array
from kalmand.estimation.native.compiler import Integers
from kalmand.tracks import records, templates
from kalmand.tracks.track import Track, summarise


class Readings(NamedTuple):
    tracks: list[Track]
    starts: Integers
    values: Array
    details: Integers

    @classmethod
    def of(cls, record: records.Record, tracks: list[Track], details: Sequence[int]) -> Self:
        starts, values = np.frombuffer(record.starts, "<i8"), np.frombuffer(record.values, "<f8")
        return cls(tracks, starts, values, np.array(details, np.int64))

    def only(self, positions: list[int]) -> "Readings":
        if len(positions) == len(self.tracks):
            return self
        chosen = np.array(positions, np.int64)
        lengths = self.starts[chosen + 1] - self.starts[chosen]
        starts = np.concatenate([[0], np.cumsum(lengths)])
        values = self.values[np.repeat(self.starts[chosen] - starts[:-1], lengths) + np.arange(starts[-1])]
        return Readings([self.tracks[i] for i in positions], starts, values, self.details[chosen])


class Stepped(NamedTuple):
    results: list[bytes]
    rejected: list[tuple[int, int]]
    """(position, outcome) of the readings whose Results are still to be written."""
    moved: set[Track]
    """Those that took a reading in."""
    counts: list[int]
    """By Result status."""
    archived: dict[Track, int]
    """Bytes that tracks added to their pending history."""


def step(readings: Readings, sequence: int, record: records.Record) -> Stepped:
    """The tracks are all heavy, or all light."""
    tracks = readings.tracks
    outcome = buffer.feed([track.buffer for track in tracks], *readings[1:], record.step_readings)
    archived: dict[Track, int] = {}
    for position, width, entries in outcome.archived:
        track = tracks[position]
        track.pending.append((width, entries))
        archived[track] = archived.get(track, 0) + len(entries)
    shapes, codes = outcome.shapes.tolist(), outcome.shapes & OUTCOME
    counts = np.bincount(np.minimum(codes, REJECTED), minlength=REJECTED + 1).tolist()
    moved = reached = set(tracks)
    rejected = []
    if counts[REJECTED] or counts[DUPLICATE]:
        rejected = [(position, code) for position, code in enumerate(codes.tolist()) if code >= REJECTED]
        moved = set(itertools.compress(tracks, ((codes != DUPLICATE) & (codes < REJECTED)).tolist()))
    for track in moved:
        track.heard = record.now
    for track in reached:
        track.sequence = sequence
        if not track.design.heavy:
            track.summary = None
    if tracks[0].design.heavy:
        summarise(list(reached))
    texts = [
        track.opening + track.design.templates[shape] for track, shape in zip(tracks, shapes, strict=True)
    ]
    return Stepped(templates.render(texts, outcome.reports), rejected, moved, counts, archived)
