"""The call that takes readings in: many tracks at once, each given by the address of its buffer."""

from typing import Annotated

from kalmand.estimation import window
from kalmand.estimation.layout import Track, as_innovation, innovation_size, track_at, width_for
from kalmand.estimation.native import Array, Matrix, entry_point, kernel, matrix_of, part, view, zeros
from kalmand.estimation.native.compiler import Integers
from kalmand.estimation.readings import FLAGS
from kalmand.estimation.reports import ACK, report_size, write_estimates, write_innovation
from kalmand.estimation.status import RAISED, REFUSED, REJECTED

# Why `ingest` stopped, and where in `progress` it keeps its place.
DONE, NEEDS_ROWS, NEEDS_COLUMNS, NEEDS_REPORTS, NEEDS_ARCHIVE = range(5)
ITEM, REPORTED, ARCHIVED = range(3)

ABANDON = -1
"""In place of an item's detail: it raised an exception, so only put its track right."""

Counts = Annotated[Integers, "writable"]


@kernel
def answer(
    track: Track, reading: Matrix, step_limit: int, detail: int, out: Matrix, at: int
) -> tuple[int, int]:
    """Take a reading and report on it. A rejected one has no report; an empty one only reports."""
    innovation, outcome = zeros(1, innovation_size(track.spec)), 0
    if detail == ABANDON:
        track.counts[REJECTED] += track.taking != 0
        window.withdraw(track, innovation)
        return at, RAISED
    if reading.cols > 0:
        refused, track.taking = int(reading[FLAGS]) & REFUSED, -1
        outcome = REJECTED if refused else window.take(track, reading, step_limit, innovation)
        track.counts[min(outcome, REJECTED)] += 1
        track.taking = 0
        if outcome >= REJECTED:
            return at, outcome
        out[at] = reading[0] / 1e6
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
    progress: Counts,
    reports: Array,
    outcomes: Counts,
    archive: Array,
) -> int:
    """Give each track its reading, `values[starts[i]:starts[i + 1]]`, until one lacks room.

    `outcomes` gets four numbers an item: its report's shape and end, and the end and width of the
    entries that it pushed out into `archive`.
    """
    while progress[ITEM] < len(addresses):
        i = progress[ITEM]
        track, reading = track_at(addresses[i]), part(matrix_of(values), starts[i], starts[i + 1] - starts[i])
        width, taking = track.entries.cols, reading.cols > 0 and details[i] != ABANDON
        if progress[REPORTED] + report_size(track) > len(reports):
            return NEEDS_REPORTS
        if taking and width < width_for(track.spec, int(reading[FLAGS])):
            return NEEDS_COLUMNS
        if taking and track.count == track.entries.rows:
            count = window.settled(track)
            if count == 0:
                return NEEDS_ROWS
            if progress[ARCHIVED] + count * width > len(archive):
                return NEEDS_ARCHIVE
            window.archive(track, view(matrix_of(archive), progress[ARCHIVED], count, width))
            progress[ARCHIVED] += count * width
        progress[REPORTED], shape = answer(
            track, reading, step_limit, details[i], matrix_of(reports), progress[REPORTED]
        )
        outcomes[4 * i], outcomes[4 * i + 1] = shape, progress[REPORTED]
        outcomes[4 * i + 2], outcomes[4 * i + 3] = progress[ARCHIVED], width
        progress[ITEM] += 1
    return DONE
