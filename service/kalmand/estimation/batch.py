"""The calls that Python makes: many tracks at once, each given by the address of its buffer.

Reports are written one after another into a flat array. A Gaussian there is its time in seconds,
its mean, and the lower triangle of its covariance. Each report has a shape, whose bits say which
parts it has: see `Shape`.
"""

import math
from typing import Annotated, NamedTuple

from kalmand.estimation import smoothing, window
from kalmand.estimation.algebra import bounded, copy
from kalmand.estimation.layout import (
    REFUSED,
    REJECTED,
    SOUND,
    Spec,
    Track,
    as_innovation,
    as_state,
    belief_of,
    estimate_of,
    held_input,
    innovation_size,
    mean_of,
    residual_of,
    root_of,
    spec_at,
    spread_of,
    track_at,
    width_for,
)
from kalmand.estimation.native import Array, Matrix, entry_point, kernel, matrix_of, part, row, view, zeros
from kalmand.estimation.native.compiler import Integers, Table
from kalmand.estimation.roots import square

ACK, FILTERED, FULL = range(3)

# Why `ingest` stopped, and where in `progress` it keeps its place.
DONE, NEEDS_ROWS, NEEDS_COLUMNS, NEEDS_REPORTS, NEEDS_ARCHIVE = range(5)
ITEM, REPORTED, ARCHIVED = range(3)

OUTCOME = 15
_FILTERED, _PREDICTED, _SMOOTHED, _DETAIL, _INNOVATION, _PINS = 1 << 4, 1 << 5, 1 << 6, 7, 9, 17

Counts = Annotated[Integers, "writable"]


class Shape(NamedTuple):
    outcome: int
    detail: int
    filtered: bool
    predicted: bool
    smoothed: bool
    innovation: int
    pins: int

    @classmethod
    def of(cls, bits: int) -> "Shape":
        filtered, predicted, smoothed = (bool(bits & bit) for bit in (_FILTERED, _PREDICTED, _SMOOTHED))
        sizes = bits >> _INNOVATION & 255, bits >> _PINS
        return cls(bits & OUTCOME, bits >> _DETAIL & 3, filtered, predicted, smoothed, *sizes)


@kernel
def write_triangle(P: Matrix, out: Matrix, at: int) -> int:
    for i in range(P.rows):
        for j in range(i + 1):
            out[at] = P[i, j]
            at += 1
    return at


@kernel
def write_gaussian(spec: Spec, t: float, gaussian: Matrix, out: Matrix, at: int) -> int:
    n, P = spec.n, zeros(spec.n, spec.n)
    out[at] = t / 1e6
    copy(mean_of(gaussian, n), part(out, at + 1, n))
    square(root_of(gaussian, n), int(gaussian[0]), P)
    return write_triangle(P, out, at + 1 + n)


@kernel
def report_size(track: Track) -> int:
    spec = track.spec
    return (3 + track.pins.rows) * spec.gaussian_size + spec.shown + innovation_size(spec)


@kernel
def forecast(track: Track, t: float) -> int:
    """Predict to a time, into the track's spare belief. Returns the fault, if any."""
    spec, now = track.spec, as_state(track.state).t
    copy(part(belief_of(spec, track.state), 0, track.spare.cols), track.spare)
    if t <= now:
        return SOUND
    return spec.predict(spec, track.spare, held_input(spec, track.state), now / 1e6, (t - now) / 1e6)


@kernel
def write_estimates(track: Track, detail: int, out: Matrix, at: int) -> tuple[int, int]:
    """The filtered Gaussian, the filter's figures, and in full detail the predicted and smoothed ones."""
    spec, t, shape = track.spec, as_state(track.state).t, detail << _DETAIL
    if detail == ACK or math.isnan(t):
        return at, shape
    belief = belief_of(spec, track.state)
    at, shape = write_gaussian(spec, t, belief, out, at), shape | _FILTERED
    copy(part(belief, spec.gaussian_size, spec.shown), part(out, at, spec.shown))
    at += spec.shown
    if detail == FULL:
        t = window.snap(spec, track.anchor, t + spec.horizon)
        if not forecast(track, t):
            at, shape = write_gaussian(spec, t, track.spare, out, at), shape | _PREDICTED
        smoothed = part(track.spare, 0, spec.gaussian_size)
        t = smoothing.fixed_lag(track, smoothed)
        if not math.isnan(t) and bounded(smoothed):
            at, shape = write_gaussian(spec, t, smoothed, out, at), shape | _SMOOTHED
        pinned = zeros(1, spec.gaussian_size)
        for p in range(track.pins.rows):
            track.pinner.refine(track, row(track.pins, p), pinned)
            if bounded(pinned):
                at, shape = write_gaussian(spec, track.pins[p, 0], pinned, out, at), shape + (1 << _PINS)
    return at, shape


@kernel
def answer(track: Track, reading: Matrix, crowd: int, detail: int, out: Matrix, at: int) -> tuple[int, int]:
    """Take a reading and report on it. A rejected one has no report; an empty one only reports."""
    innovation, outcome = zeros(1, innovation_size(track.spec)), 0
    if reading.cols > 0:
        outcome = REJECTED if int(reading[2]) & REFUSED else window.take(track, reading, crowd, innovation)
        track.counts[min(outcome, REJECTED)] += 1
        if outcome >= REJECTED:
            return at, outcome
        out[at] = reading[0] / 1e6
        at += 1
    at, shape = write_estimates(track, detail, out, at)
    summary = as_innovation(innovation)
    if detail != ACK and summary.size > 0:
        copy(residual_of(innovation), part(out, at, summary.size))
        at = write_triangle(spread_of(innovation), out, at + summary.size)
        out[at], out[at + 1] = summary.nis, summary.log_likelihood
        at, shape = at + 2, shape | summary.size << _INNOVATION
    return at, shape | outcome


@entry_point
def ingest(
    addresses: Array,
    starts: Integers,
    values: Array,
    details: Integers,
    crowd: int,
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
        width = track.entries.cols
        if progress[REPORTED] + report_size(track) > len(reports):
            return NEEDS_REPORTS
        if reading.cols > 0 and width < width_for(track.spec, int(reading[2])):
            return NEEDS_COLUMNS
        if reading.cols > 0 and track.count == track.entries.rows:
            count = window.settled(track)
            if count == 0:
                return NEEDS_ROWS
            if progress[ARCHIVED] + count * width > len(archive):
                return NEEDS_ARCHIVE
            window.archive(track, view(matrix_of(archive), progress[ARCHIVED], count, width))
            progress[ARCHIVED] += count * width
        progress[REPORTED], shape = answer(
            track, reading, crowd, details[i], matrix_of(reports), progress[REPORTED]
        )
        outcomes[4 * i], outcomes[4 * i + 1] = shape, progress[REPORTED]
        outcomes[4 * i + 2], outcomes[4 * i + 3] = progress[ARCHIVED], width
        progress[ITEM] += 1
    return DONE


@entry_point
def predict_to(address: float, t: float, out: Array) -> int:
    track = track_at(address)
    fault = forecast(track, t)
    write_gaussian(track.spec, t, track.spare, matrix_of(out), 0)
    return fault


@entry_point
def review(address: float, entries: Table, smooth: bool, hindsight: Array, out: Table) -> None:
    """Write the Gaussians at the first entries, one to each row of `out`, filtered or smoothed.

    Hindsight is taken at the last entry, and left at the first.
    """
    spec, rows, ahead = spec_at(address), matrix_of(entries), matrix_of(hindsight)
    gaussian, link = zeros(1, spec.gaussian_size), zeros(1, smoothing.link_size(spec))
    for i in range(rows.rows - 1, -1, -1):
        entry = row(rows, i)
        if smooth and i + 1 < rows.rows:
            smoothing.step_back(spec, entry, row(rows, i + 1), ahead, link, False)
        if i < len(out):
            if smooth:
                spec.conclude(spec, entry, ahead, gaussian)
            write_gaussian(
                spec, entry[0], gaussian if smooth else estimate_of(spec, entry), row(matrix_of(out), i), 0
            )


@entry_point
def interpolate(address: float, entries: Table, t: float, hindsight: Array, out: Array) -> bool:
    """The smoothed Gaussian at a time between two entries, given hindsight at the second."""
    spec, rows = spec_at(address), matrix_of(entries)
    gaussian = zeros(1, spec.gaussian_size)
    sound = smoothing.between(spec, row(rows, 0), row(rows, 1), t, matrix_of(hindsight), gaussian)
    write_gaussian(spec, t, gaussian, matrix_of(out), 0)
    return sound and bounded(gaussian)
