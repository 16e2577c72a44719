"""Running logged readings through their tracks, live or in recovery."""

import itertools
import logging
import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kalmand.engine.track import LiveTrack, report_errors
from kalmand.estimation import Integers, buffer
from kalmand.estimation.readings import Readings
from kalmand.estimation.status import DEFERRED, DUPLICATE, RAISED, REJECTED
from kalmand.problems import Problem
from kalmand.storage import records
from kalmand.tracks.history import History
from kalmand.tracks.intake import Intake

log = logging.getLogger(__name__)


class Work(NamedTuple):
    """Readings, each with its track, the detail of its Result, and its position in their commit."""

    tracks: list[LiveTrack]
    readings: Readings
    details: Integers
    positions: list[int] | range

    def only(self, chosen: list[int]) -> "Work":
        if len(chosen) == len(self.tracks):
            return self
        tracks, whole, rows = self.tracks, self.positions, np.array(chosen, np.int64)
        positions = chosen if whole == range(len(tracks)) else [whole[i] for i in chosen]
        return Work([tracks[i] for i in chosen], self.readings.only(rows), self.details[rows], positions)


class Unfinished(NamedTuple):
    """All of one track's readings in a commit, of which the kernels left some."""

    work: Work
    codes: Integers


class Stepped(NamedTuple):
    work: Work
    outcome: buffer.Outcome | None
    rejected: list[tuple[int, int | Problem]]
    """(position, why) of the readings whose Results are still to be written."""
    moved: set[LiveTrack]
    """Those that took a reading in."""
    counts: list[int]
    """By Result status."""
    archived: dict[LiveTrack, int]
    """Bytes that tracks added to their pending history."""


def _stepped(
    work: Work, outcome: buffer.Outcome, now: float, archived: dict[LiveTrack, int], reached: set[LiveTrack]
) -> Stepped:
    tracks, codes = work.tracks, outcome.codes
    report_errors(outcome.errors)
    counts = np.bincount(np.minimum(codes[codes < DEFERRED], REJECTED), minlength=REJECTED + 1).tolist()
    moved, rejected = reached, list[tuple[int, int | Problem]]()
    if counts[DUPLICATE] or sum(counts[:REJECTED]) < len(tracks):
        rejected = [
            (work.positions[i], it) for i, it in enumerate(codes.tolist()) if REJECTED <= it < DEFERRED
        ]
        moved = set(itertools.compress(tracks, ((codes != DUPLICATE) & (codes < REJECTED)).tolist()))
    for track in moved:
        track.heard = now
    return Stepped(work, outcome, rejected, moved, counts, archived)


def feeding(work: Work, record: records.Record) -> Callable[[], buffer.Outcome]:
    buffers, now = [it.buffer for it in work.tracks], record.now if record.backlog else math.nan
    return buffer.feeding(buffers, work.readings, work.details, record.step_readings, now)


def step(
    work: Work, outcome: buffer.Outcome, reached: set[LiveTrack], sequence: int, record: records.Record
) -> tuple[Stepped, list[Unfinished]]:
    """After `feeding`, all that can be done without the history. `reached` has the work's tracks."""
    tracks = work.tracks
    archived: dict[LiveTrack, int] = {}
    for position, block in outcome.archived():
        track = tracks[position]
        track.pending.append(block)
        archived[track] = archived.get(track, 0) + len(block.data)
    for track in reached:
        track.sequence, track.underway = sequence, None
    codes, left = outcome.codes, defaultdict[LiveTrack, list[int]](list)
    if late := {tracks[i] for i in np.flatnonzero(codes >= DEFERRED).tolist()}:
        for i, track in enumerate(tracks):
            if track in late:
                left[track].append(i)
    return _stepped(work, outcome, record.now, archived, reached), [
        Unfinished(work.only(it), codes[it]) for it in left.values()
    ]


def conclude(left: Unfinished, record: records.Record, history: Callable[[], History]) -> list[Stepped]:
    """It blocks while it reads the history. Where two have the same position, the later one counts."""
    track, blocks = left.work.tracks[0], len(left.work.tracks[0].pending)
    intake = Intake(track, history, record.limits(), record.now)
    try:
        intake.conclude(left.work.readings, left.work.details, left.codes)
    except Exception:
        log.exception("Late readings could not be concluded")
        failed = [
            (at, RAISED) for at, code in zip(left.work.positions, left.codes, strict=True) if code >= DEFERRED
        ]
        return [Stepped(left.work, None, [*failed], set(), [], {track: 0})]
    found = [
        _stepped(left.work.only(at.tolist()), outcome, record.now, {}, {track})
        for at, outcome in intake.parts
    ]
    problems = {left.work.positions[i]: problem for i, problem in intake.problems.items()}
    found[-1].rejected[:] = [(at, problems.get(at, why)) for at, why in found[-1].rejected]
    if size := sum(len(block.data) for block in track.pending[blocks:]):
        found[-1].archived[track] = size
    return found
