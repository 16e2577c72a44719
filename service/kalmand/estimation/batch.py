"""The call that takes readings in: many tracks at once, each given by the address of its buffer."""

import math
from typing import Annotated

from kalmand.estimation import window
from kalmand.estimation.algebra import copy
from kalmand.estimation.layout import Track, as_clock, as_innovation, innovation_size, track_at, width_for
from kalmand.estimation.native import Array, Matrix, entry_point, kernel, matrix_of, part, row, view, zeros
from kalmand.estimation.native.compiler import Integers
from kalmand.estimation.prefetch import prefetch, prefetch_at
from kalmand.estimation.readings import FLAGS
from kalmand.estimation.reports import ACK, FULL, report_size, write_estimates, write_innovation
from kalmand.estimation.status import ANSWERED, DEFERRED, HELD, RAISED, REFUSED, REJECTED

# Why `ingest` stopped, and where in `progress` it keeps its place.
DONE, NEEDS_ROWS, NEEDS_COLUMNS, NEEDS_REPORTS, NEEDS_ARCHIVE = range(5)
ITEM, REPORTED, ARCHIVED = range(3)

HEAD_SIZE = Track.SIZE
ABANDON = -1
"""In place of an item's detail: it raised an exception, so only put its track right."""

Counts = Annotated[Integers, "writable"]
OUTCOMES = 5
"""Numbers an item: its report's shape and end, and the end, width and keyframe's size of what it archived."""


@kernel
def fetch_early(track: Track, detail: int) -> None:
    """What its reading will touch. Among many tracks that is seldom in the processor's nearer caches."""
    recent = min(track.count, 1 + track.spec.lag * (detail == FULL))
    prefetch(track.state, 0, 1)
    prefetch(track.clocks, 0, track.clocks.rows)
    prefetch(track.entries, track.count - recent, recent + 1)
    if detail == FULL:
        prefetch(track.backward_kernels, 0, track.backward_kernels.rows)


@kernel
def admit(track: Track, reading: Matrix, step_limit: int, now: float, call: int, innovation: Matrix) -> int:
    """A track's readings are taken in order, so after one is held the rest of the call's are."""
    flags = int(reading[FLAGS])
    if flags & (REFUSED | ANSWERED):
        return REJECTED if flags & REFUSED else int(reading[1])
    outcome = HELD if track.held == call else window.take(track, reading, step_limit, now, innovation)
    track.held = call if outcome == HELD else track.held
    return outcome


@kernel
def answer(
    track: Track, reading: Matrix, step_limit: int, now: float, call: int, detail: int, out: Matrix, at: int
) -> tuple[int, int]:
    """Take a reading and report on it. A rejected one has no report; an empty one only reports."""
    innovation, outcome = zeros(1, innovation_size(track.spec)), 0
    if detail == ABANDON:
        track.counts[REJECTED] += track.taking != 0
        window.withdraw(track, innovation)
        return at, RAISED
    if reading.cols > 0:
        track.taking = -1
        outcome = admit(track, reading, step_limit, now, call, innovation)
        track.counts[min(outcome, REJECTED)] += outcome < DEFERRED
        track.taking = 0
        if outcome >= REJECTED:
            return at, outcome
        plain = math.isnan(now) or int(reading[FLAGS]) & ANSWERED
        out[at] = (reading[0] + (0.0 if plain else as_clock(row(track.clocks, int(reading[1]))).offset)) / 1e6
        at += 1
    at, shape = write_estimates(track, detail, out, at)
    if detail != ACK and as_innovation(innovation).size > 0:
        at, bits = write_innovation(innovation, out, at)
        shape |= bits
    return at, shape | outcome


@entry_point
def ingest(
    addresses: Array,
    starts: Integers,
    values: Array,
    details: Integers,
    step_limit: int,
    now: float,
    call: int,
    progress: Counts,
    reports: Array,
    outcomes: Counts,
    archive: Array,
) -> int:
    """Give each track its reading, `values[starts[i]:starts[i + 1]]`, until one lacks room.

    The entries that a reading pushes out go into `archive`, now and then with a keyframe: the whole state
    after them. `call` is a number that no other call has.
    """
    while progress[ITEM] < len(addresses):
        i = progress[ITEM]
        track, reading = track_at(addresses[i]), part(matrix_of(values), starts[i], starts[i + 1] - starts[i])
        if i + 2 < len(addresses) and addresses[i + 1] != addresses[i]:
            prefetch_at(int(addresses[i + 2]), HEAD_SIZE)
            fetch_early(track_at(addresses[i + 1]), details[i + 1])
        width, keyframe = track.entries.cols, 0
        taking = reading.cols > 0 and details[i] != ABANDON and not int(reading[FLAGS]) & ANSWERED
        taking &= track.held != call
        if progress[REPORTED] + report_size(track) > len(reports):
            return NEEDS_REPORTS
        if taking and width < width_for(track.spec, int(reading[FLAGS])):
            return NEEDS_COLUMNS
        if taking and track.count == track.entries.rows:
            count = window.settled(track)
            if count == 0:
                return NEEDS_ROWS
            keyframe = track.state.cols * (
                track.archived % track.spec.keyframes + count >= track.spec.keyframes
            )
            if progress[ARCHIVED] + count * width + keyframe > len(archive):
                return NEEDS_ARCHIVE
            window.archive(track, view(matrix_of(archive), progress[ARCHIVED], count, width))
            progress[ARCHIVED] += count * width + keyframe
            copy(
                part(track.saved, 0, keyframe),
                part(matrix_of(archive), progress[ARCHIVED] - keyframe, keyframe),
            )
        progress[REPORTED], shape = answer(
            track, reading, step_limit, now, call, details[i], matrix_of(reports), progress[REPORTED]
        )
        for k, value in enumerate((shape, progress[REPORTED], progress[ARCHIVED], width, keyframe)):
            outcomes[OUTCOMES * i + k] = value
        progress[ITEM] += 1
    return DONE


@entry_point
def drop_newest(address: float, count: int) -> None:
    """Remove the last entries, and undo what they did."""
    track = track_at(address)
    track.count -= count
    track.latest = min(track.latest, track.archived + track.count - 1)
    window.run(track, track.count, True, zeros(1, innovation_size(track.spec)))
    for k in range(track.clocks.rows):
        clock = as_clock(row(track.clocks, k))
        clock.latest = min(clock.latest, track.entries[track.count - 1, 0])
