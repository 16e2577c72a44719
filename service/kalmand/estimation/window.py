"""A track's recent readings: putting one in its place, and running the filter from there."""

import math

from kalmand.estimation import altitude, arrival, gaps, sensors, smoothing
from kalmand.estimation.algebra import LARGEST, copy, fill
from kalmand.estimation.layout import (
    Track,
    as_entry,
    as_innovation,
    as_pin,
    as_state,
    belief_of,
    copy_of_belief,
    estimate_of,
    held_input,
    innovation_size,
    input_of,
    room_size,
    tentative_of,
    z_of,
)
from kalmand.estimation.native import Matrix, block, kernel, move, part, row, zeros
from kalmand.estimation.readings import FLAGS, Z
from kalmand.estimation.spec import Spec
from kalmand.estimation.status import (
    ACCEPTED,
    BACKFILLED,
    BEFORE_START,
    CROWDED,
    DEFERRED,
    DOUBTED,
    DUPLICATE,
    EXAMINED,
    HELD,
    LATE,
    LATITUDE,
    LEVELLED,
    LONGITUDE,
    MARKED,
    OF_ENTRIES,
    OK,
    OPEN,
    OUTLIER,
    OWN_U,
    REORDERED,
    RESTARTED,
    TOO_LARGE,
    TOO_LATE,
)

SAVED_STATES = 6
"""Earlier states that a track keeps, unless its filter revises verdicts."""
PIN_TRAIL = 100
"""Entries that refine a pin that becomes final, at least. Its own stays in the window for them."""


@kernel
def snap(spec: Spec, anchor: float, t: float) -> float:
    """The nearest time on a discrete model's grid."""
    step = spec.model.step * 1e6
    if step == 0.0 or math.isnan(anchor):
        return t
    return anchor + math.floor(math.floor((t - anchor) / step + 0.5) * step + 0.5)


@kernel
def unpack(spec: Spec, reading: Matrix, entry: Matrix) -> int:
    """Fill a blank entry from a row of `readings`."""
    head = as_entry(entry)
    entry[spec.at.sent], head.sensor, head.flags = (
        reading[0],
        int(reading[1]),
        int(reading[FLAGS]) & ~EXAMINED,
    )
    m, z = sensors.sensor_of(spec, entry).size, z_of(spec, entry)
    for i in range(z.cols):
        z[i] = reading[Z + i] if i < m else math.nan
        if (
            i == altitude.UP
            and spec.at.altitude
            and sensors.locates(spec, entry)
            and abs(z[i]) > altitude.HIGHEST
        ):
            z[i] = math.nan
        if abs(z[i]) > LARGEST:
            return TOO_LARGE
    if spec.geographic and sensors.locates(spec, entry):
        if abs(z[0]) > 90.0:
            return LATITUDE
        if abs(z[1]) > 180.0:
            return LONGITUDE
    at, overrides = Z + m, row(spec.at.overrides, head.sensor)
    for k in range(0, overrides.cols, 3):
        if head.flags & int(overrides[k]):
            start, size = int(overrides[k + 1]), int(overrides[k + 2])
            copy(part(reading, at, size), part(entry, start, size))
            at += size
    return ACCEPTED


@kernel
def equal(a: Matrix, b: Matrix) -> bool:
    alike = True
    for j in range(a.cols):
        alike &= a[j] == b[j] or (math.isnan(a[j]) and math.isnan(b[j]))
    return alike


@kernel
def same(spec: Spec, a: Matrix, b: Matrix) -> bool:
    """Whether an entry holds the same measurement as a new one."""
    one, other = as_entry(a), as_entry(b)
    if (
        a[spec.at.sent] != b[spec.at.sent]
        or one.sensor != other.sensor
        or (one.flags ^ other.flags) & ~(LATE | OF_ENTRIES)
    ):
        return False
    whole = zeros(1, a.cols)
    copy(a, whole)
    altitude.restore(spec, whole)
    alike, overrides = equal(z_of(spec, whole), z_of(spec, b)), row(spec.at.overrides, one.sensor)
    for k in range(0, overrides.cols, 3):
        if one.flags & int(overrides[k]):
            start, size = int(overrides[k + 1]), int(overrides[k + 2])
            alike &= equal(part(a, start, size), part(b, start, size))
    return alike


@kernel
def process(spec: Spec, vector: Matrix, entries: Matrix, innovation: Matrix) -> int:
    """Take the state through the first entry, and note the outcome there. A failure leaves it spoilt."""
    entry = row(entries, 0)
    state, head, gated = as_state(vector), as_entry(entry), spec.at.tentative > 0
    belief, u = belief_of(spec, vector), held_input(spec, vector)
    dt = (head.t - state.t) / 1e6
    if dt > 0.0:
        t, state.gap = state.t / 1e6, gaps.follow(state.gap, dt)
        fault = spec.predict(spec, belief, u, t, dt)
        if fault:
            return fault
        if gated and state.support > 0 and spec.gaussian_predict(spec, tentative_of(spec, vector), u, t, dt):
            state.streak = state.support = 0
    if state.steps == 0 or head.t > state.t:
        state.t, state.steps, state.read = head.t, state.steps + 1, False
    if head.flags & OWN_U:
        copy(input_of(spec, entry), u)
    copy(u, input_of(spec, entry))

    if spec.restrains:
        spec.restrain(spec, belief, 0.0)
    restarted = spec.at.altitude > 0 and spec.screen(spec, vector, entry)
    summary, status = as_innovation(innovation), ACCEPTED
    summary.size, summary.nis = sensors.present(spec, entry), math.nan
    if summary.size > 0 and (
        sensors.directionless(spec, entry, belief)
        or (spec.at.ranges > 0 and spec.gather(spec, vector, entry))
    ):
        summary.size, summary.nis, state.read, head.flags = 0, 0.0, True, head.flags & ~OPEN
    elif summary.size > 0:
        status = spec.update(spec, belief, entries, innovation, 1.0)
        if status > RESTARTED:
            return status
        if gated and (status == OUTLIER or state.support > 0):
            status = spec.reacquire(spec, vector, entry, innovation, status)
        if status != OUTLIER:
            restarted |= spec.restrains and spec.restrain(
                spec, belief, min(state.gap, dt) if dt > 0.0 else state.gap
            )
            status = RESTARTED if restarted else status
            state.read = True
            state.log_likelihood += summary.log_likelihood
    else:
        status, head.flags = OUTLIER if head.flags & LEVELLED else ACCEPTED, head.flags & ~OPEN
    head.status, head.nis = status, summary.nis
    if spec.at.mark:
        head.flags = head.flags & ~MARKED | (MARKED if belief[spec.at.mark] else 0)
    if spec.condenses:
        spec.condense(spec, belief)
    estimate = estimate_of(spec, entry)
    copy(part(belief, 0, estimate.cols), estimate)
    return status


@kernel
def stride(track: Track) -> int:
    """Entries that leave together, which is also how many lie between saved states."""
    return (track.entries.rows - 1) // (SAVED_STATES - 1)


@kernel
def first_flagged(track: Track, place: int, flag: int) -> int:
    """The first entry with this flag among those whose verdicts can depend on a place, or that place."""
    for i in range(max(place - track.spec.lookahead, 0), place):
        if as_entry(row(track.entries, i)).flags & flag:
            return i
    return place


@kernel
def run(track: Track, start: int, rewind: bool, innovation: Matrix) -> int:
    """Process the entries from `start` on, keeping that one's innovation. Returns the fault if one fails."""
    first, reopened, scrap = start, start, zeros(1, innovation.cols)
    every = stride(track) if track.saved.rows > 1 else track.entries.rows
    lookahead, entries = track.spec.lookahead, track.entries
    if lookahead > 0:
        reopened = first_flagged(track, start, DOUBTED if rewind else OPEN)
        rewind |= reopened < start
        for i in range(reopened, track.count):
            as_entry(row(entries, i)).flags |= OPEN
    if rewind:
        first = reopened - reopened % every
        move(row(track.saved, first // every), track.state)
        fill(0.0, block(track.backward_kernels, 0, 0, track.backward_kernels.rows, 1))
    for i in range(first, track.count):
        if i % every == 0:
            move(track.state, row(track.saved, i // every))
        shown = block(entries, i, 0, min(1 + lookahead, track.count - i), entries.cols)
        status = process(track.spec, track.state, shown, innovation if i == start else scrap)
        if status > RESTARTED:
            return status
    return OK


@kernel
def withdraw(track: Track, innovation: Matrix) -> None:
    """Remove the entry of the reading that is being taken in, and undo what it did."""
    place, track.taking = track.taking - 1, 0
    if place >= 0:
        track.count -= 1
        for i in range(place, track.count):
            copy(row(track.entries, i + 1), row(track.entries, i))
        run(track, place, True, innovation)


@kernel
def find(track: Track, t: float) -> tuple[int, int, int]:
    """Where a time's step begins and ends, and how many steps are newer, up to one more than are kept."""
    entries, place, newer = track.entries, track.count, 0
    while place > 0 and entries[place - 1, 0] > t and newer <= max(track.spec.window, track.reach):
        newer += place == track.count or entries[place - 1, 0] != entries[place, 0]
        place -= 1
    first = place
    while first > 0 and entries[first - 1, 0] == t:
        first -= 1
    return first, place, newer


@kernel
def too_deep(track: Track, t: float, first: int, newer: int) -> bool:
    """Whether a reading is beyond the window, or a jump back from all that the track has had."""
    spec, state = track.spec, as_state(track.state)
    if newer > max(spec.window, track.reach):
        return True
    if track.archived > 0:
        return newer > 0 and first <= (spec.lookahead if newer > spec.window else 0)
    jump = track.entries[0, 0] - t
    return newer > arrival.FAR and jump > max(spec.backfill or math.inf, 1e3 * state.gap * 1e6)


@kernel
def insert(track: Track, entry: Matrix, place: int, innovation: Matrix) -> int:
    """Returns the fault if the filter fails, and then the track is as it was."""
    entries, late = track.entries, place < track.count
    as_entry(entry).flags |= LATE if late else 0
    for i in range(track.count, place, -1):
        copy(row(entries, i - 1), row(entries, i))
    copy(entry, row(entries, place))
    track.count, track.taking = track.count + 1, place + 1
    fault = run(track, place, late, innovation)
    if fault:
        withdraw(track, innovation)
        return fault
    track.latest = track.archived + place
    if math.isnan(track.anchor):
        track.anchor = as_entry(entry).t
    return OK


@kernel
def take(track: Track, reading: Matrix, step_limit: int, now: float, innovation: Matrix) -> int:
    """Fold a reading into a track that has room for it, or leave its estimates as they were.

    `now` is when it arrived. If that is NaN, its time is taken as it is.
    """
    spec, entry, live = track.spec, zeros(1, track.entries.cols), not math.isnan(now)
    as_innovation(innovation).size = 0
    fault = unpack(spec, reading, entry)
    if fault != ACCEPTED:
        return fault
    entry[spec.at.sent] += arrival.clock_of(track, entry).offset if live else 0.0
    t = as_entry(entry).t = snap(spec, track.anchor, entry[spec.at.sent])
    newest, (first, place, newer) = as_state(track.state).t, find(track, t)
    doubting = live and not int(reading[FLAGS]) & EXAMINED
    if doubting and (arrival.odd(track, entry) or arrival.follows_from_afar(track, t, place, newer)):
        return HELD
    if t < spec.start:
        return BEFORE_START
    if too_deep(track, t, first, newer):
        if spec.backfill == 0.0:
            return TOO_LATE
        if live:
            arrival.reach_for(track, entry, newer, track.entries[min(place, track.count - 1), 0])
            arrival.note(track, entry, newest, newer, now)
        return DEFERRED
    for twin in range(first, place):
        if same(spec, row(track.entries, twin), entry):
            return DUPLICATE
    if place - first >= step_limit:
        return CROWDED
    fault = insert(track, entry, place, innovation)
    if fault:
        return fault
    if live:
        arrival.note(track, entry, newest, newer, now)
    if as_entry(row(track.entries, place)).status == OUTLIER:
        return OUTLIER
    return BACKFILLED if newer > spec.window else REORDERED if newer > 0 else ACCEPTED


@kernel
def settled(track: Track) -> int:
    """How many of the oldest entries neither a late reading nor the smoother can need, in whole strides."""
    entries, first, steps = track.entries, track.count, 0
    while first > 0:
        steps += first == track.count or entries[first - 1, 0] != entries[first, 0]
        if steps > max(track.spec.window, track.spec.lag, track.reach) + 1:
            break
        first -= 1
    for p in range(track.pins.rows if smoothing.switches(track.spec) else 0):
        pin = as_pin(row(track.pins, p))
        if math.isnan(pin.until) and pin.t >= entries[max(track.count - PIN_TRAIL, 0), 0]:
            while first > 0 and entries[first, 0] > pin.t:
                first -= 1
    if track.spec.lookahead > 0:
        # A late reading can overturn the verdicts just before it.
        first = min(first, first_flagged(track, min(first + 1, track.count), DOUBTED))
    return first - first % stride(track) if track.saved.rows > 1 else first


@kernel
def archive(track: Track, out: Matrix) -> None:
    """Move the oldest entries out."""
    count, entries, strides = out.rows, track.entries, out.rows // stride(track)
    move(block(entries, 0, 0, count, entries.cols), out)
    if track.pins.rows:
        track.pinner.let_go(track, entries[count, 0])
    scrap = zeros(1, innovation_size(track.spec))
    for i in range(count if track.saved.rows == 1 else 0):
        process(track.spec, track.saved, row(entries, i), scrap)
    move(block(entries, count, 0, track.count - count, entries.cols), entries)
    move(block(track.saved, strides, 0, max(track.saved.rows - strides, 0), track.saved.cols), track.saved)
    track.count -= count
    track.archived += count


@kernel
def forecast(track: Track, t: float, gaussian: Matrix) -> int:
    """Predict to a time. Returns the fault, if any."""
    spec, now, fault = track.spec, as_state(track.state).t, OK
    belief = copy_of_belief(track, zeros(1, room_size(track)))
    if t > now:
        fault = spec.predict(spec, belief, held_input(spec, track.state), now / 1e6, (t - now) / 1e6)
    copy(part(belief, 0, gaussian.cols), gaussian)
    return fault
