"""Running logged readings through their tracks, live or in recovery."""

import itertools
from typing import NamedTuple

import numpy as np

from kalmand.engine.track import LiveTrack, report_errors, summarise
from kalmand.estimation import Integers, buffer
from kalmand.estimation.readings import Readings
from kalmand.estimation.status import DUPLICATE, REJECTED
from kalmand.storage import records
from kalmand.wire import render


class Work(NamedTuple):
    """Readings, each with its track and the detail of its Result."""

    tracks: list[LiveTrack]
    readings: Readings
    details: Integers

    def only(self, positions: list[int]) -> "Work":
        if len(positions) == len(self.tracks):
            return self
        tracks = [self.tracks[i] for i in positions]
        return Work(tracks, self.readings.only(positions), self.details[np.array(positions, np.int64)])


class Stepped(NamedTuple):
    results: list[bytes]
    rejected: list[tuple[int, int]]
    """(position, outcome) of the readings whose Results are still to be written."""
    moved: set[LiveTrack]
    """Those that took a reading in."""
    counts: list[int]
    """By Result status."""
    archived: dict[LiveTrack, int]
    """Bytes that tracks added to their pending history."""


def step(work: Work, sequence: int, record: records.Record) -> Stepped:
    """The tracks are all heavy, or all light."""
    tracks = work.tracks
    outcome = buffer.feed(
        [track.buffer for track in tracks], work.readings, work.details, record.step_readings
    )
    report_errors(outcome.errors)
    archived: dict[LiveTrack, int] = {}
    for position, block in outcome.archived():
        track = tracks[position]
        track.pending.append(block)
        archived[track] = archived.get(track, 0) + len(block.data)
    shapes, codes = outcome.shapes.tolist(), outcome.codes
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
        if not track.compiled.heavy:
            track.summary = None
    if tracks[0].compiled.heavy:
        summarise(list(reached))
    texts = [track.opening + track.templates[shape] for track, shape in zip(tracks, shapes, strict=True)]
    return Stepped(render.fill(texts, outcome.reports), rejected, moved, counts, archived)
