"""Running a track's stored readings again: to judge another config, to change to it, or to pin a time."""

import asyncio
import math
from typing import NamedTuple

import numpy as np

from kalmand.estimation import batch, buffer, pins, window
from kalmand.estimation.buffer import Buffer, Outcome
from kalmand.estimation.layout import (
    ENTRY_HEAD,
    OWN_H,
    OWN_ORIGIN,
    OWN_R,
    OWN_U,
    REJECTED,
    STATE_HEAD,
    Entry,
    State,
)
from kalmand.estimation.native import Array
from kalmand.estimation.native.compiler import Integers
from kalmand.tracks.commit import Commit
from kalmand.tracks.config import AlphaBetaFilter
from kalmand.tracks.design import Design
from kalmand.tracks.engine import Engine
from kalmand.tracks.entries import estimate_at
from kalmand.tracks.history import EARLIEST, LATEST, History
from kalmand.tracks.problems import Problem
from kalmand.tracks.track import Track

REFILTERED = 20_000
"""How many of the latest readings a change of config filters again, at least."""

_SENT, _SENSOR, _FLAGS = (Entry.OFFSETS[name] for name in ("sent", "sensor", "flags"))


class Recorded(NamedTuple):
    """Readings in time order, as `buffer.feed` takes them, for any design with these sensors and states."""

    starts: Integers
    values: Array
    anchor: float
    before: Array | None
    """The entry that they follow, unless they are the track's first."""

    @classmethod
    def of(cls, past: History, entries: Array, before: Array | None = None) -> "Recorded":
        spec, sizes = past.design.spec, np.array([sensor.size for sensor in past.design.readers])
        m, flags = sizes[entries[:, _SENSOR].astype(int), None], entries[:, _FLAGS, None].astype(int)
        origin, width = ENTRY_HEAD + spec.widest, entries.shape[1]
        u, H = origin + spec.origins, spec.entry_size + spec.widest**2
        parts = [(np.array([_SENT, _SENSOR, _FLAGS]), np.full_like(m, 3))] + [
            (np.arange(start, min(stop, width)), np.where(flags & flag == flag, used, 0))
            for flag, start, stop, used in (
                (0, ENTRY_HEAD, origin, m),
                (OWN_R, spec.entry_size, H, m * m),
                (OWN_ORIGIN, origin, u, spec.origins),
                (OWN_U, u, u + spec.inputs, spec.inputs),
                (OWN_H, H, width, m * spec.n),
            )
        ]
        given = np.hstack([np.arange(len(columns)) < used for columns, used in parts])
        values = entries[:, np.concatenate([columns for columns, _ in parts])][given]
        return cls(np.append(0, np.cumsum(given.sum(axis=1))), values, past.anchor, before)

    def start(self, design: Design) -> Buffer:
        """A buffer that is ready for these readings."""
        spec, state = design.spec, design.first_state.copy()
        if self.before is not None:
            at = estimate_at(spec)
            state[State.OFFSETS["t"]] = self.before[0]
            state[STATE_HEAD:][: spec.inputs] = self.before[at - spec.inputs : at]
            size = spec.gaussian_size + (spec.figures if spec.method.nominal else 0)
            state[-spec.belief_size :][:size] = self.before[at : at + size]
        fresh = Buffer(spec, state)
        fresh["anchor"] = self.anchor
        return fresh

    def feed(self, numbers: Buffer, detail: int = batch.ACK) -> Outcome:
        count = len(self.starts) - 1
        return buffer.feed([numbers] * count, self.starts, self.values, np.full(count, detail), 1 << 30)


async def latest(past: History, count: int) -> tuple[Array, Recorded]:
    """A track's latest entries, that many at most, and their readings."""
    position, entries = await past.tail(count + 1)
    whole = position == 0 and len(entries) <= count
    entries = entries[-count - 1 :]
    kept = entries if whole else entries[1:]
    return kept, Recorded.of(past, kept, None if whole else entries[0])


def _check_current(commit: Commit, track: Track) -> None:
    if commit.track(track.id) is not track:
        raise Problem("id: the track was changed or deleted meanwhile; try again", "conflict", 409)


async def reconfigure(engine: Engine, track: Track, design: Design) -> None:
    """Change to a config with the same sensors and states, as if the latest readings had come under it.

    Older history stays as it was filtered. Only what arrives meanwhile is run while commits wait.
    """
    past = await History.of(track, engine.store)
    position, entries = await past.tail(REFILTERED)
    first = int(position > 0)
    settled = max(past.archived - position, first)
    recorded = Recorded.of(past, entries[first:settled], entries[0] if first else None)
    numbers, blocks = recorded.start(design), []
    numbers["archived"] = position + first
    if first:
        blocks.append((entries.shape[1], entries[0].tobytes()))
    if len(past.pins):
        until = entries[min(first, len(entries) - 1), 0]
        numbers.set_pins(np.array([await _pin_again(past, old, until) for old in past.pins]))

    def run(readings: Recorded) -> None:
        outcome = readings.feed(numbers)
        if (outcome.shapes & batch.OUTCOME >= REJECTED).any():
            raise Problem(
                "apply: the new config cannot take every stored reading; keep the old one", "numerical"
            )
        blocks.extend((width, data) for _, width, data in outcome.archived)

    async def finish(commit: Commit) -> None:
        _check_current(commit, track)
        now = await History.of(track, engine.store)
        start, newer = await now.tail(now.count - position - settled)
        await asyncio.to_thread(run, Recorded.of(now, newer[position + settled - start :]))
        numbers.matrix("counts")[:] = track.buffer.counts
        commit.rewrite(Track(track.key, track.id, design, track.heard, numbers), position, blocks)

    await asyncio.to_thread(run, recorded)
    await engine.alone(finish)


def _loose_pin(past: History, t: float) -> Array:
    return np.concatenate([[t, math.nan], np.zeros(past.pins.shape[1] - pins.LINK)])


async def _pin_again(past: History, old: Array, until: float) -> Array:
    row = await _link_pin(past, _loose_pin(past, old[pins.TIME]), until)
    if row[pins.TIME] < until and math.isnan(row[pins.UNTIL]):
        # Retention has let its steps go, so it keeps the estimate that it has: its gain becomes zero.
        row, n = old.copy(), past.design.spec.n
        row[pins.UNTIL], row[pins.LINK + n :][: n * n] = until, 0
    return row


async def _link_pin(past: History, row: Array, until: float) -> Array:
    """Extend a pin's link through the history, to the step at `until`."""
    pinner, previous = await asyncio.to_thread(pins.pinner), np.empty((0, past.width))
    reached = row[pins.TIME] if math.isnan(row[pins.UNTIL]) else row[pins.UNTIL]
    if reached < until:
        async for block in past.blocks(EARLIEST, int(reached), backward=True):
            previous = block[-1:]
            break
        async for block in past.blocks(int(reached) + 1, int(until)):
            rows, previous = np.concatenate([previous, block]), block[-1:]
            await asyncio.to_thread(
                pins.fold_history, pinner.address, past.design.spec.address, row[None], rows, until
            )
    return row


def _set_pins(commit: Commit, track: Track, now: History, rows: Array) -> None:
    numbers = Buffer.restore(track.design.spec, track.buffer.export())
    numbers.set_pins(rows)
    commit.rewrite(Track(track.key, track.id, track.design, track.heard, numbers), *now.unsaved)


async def pin(engine: Engine, track: Track, at: int) -> tuple[bool, int]:
    """Returns whether the pin is new, and its time."""
    if isinstance(track.design.config.filter, AlphaBetaFilter):
        raise Problem(
            "filter: fixed gains have no fixed-point smoother; use kalman, or ask for state?at=",
            "conflict",
            409,
        )
    past = await History.of(track, engine.store)
    if not past.count:
        raise Problem("The track has no step yet; send it a measurement first", "no_estimate", 409)
    t = int(window.snap(track.design.spec, past.anchor, at))
    if t in past.pins[:, pins.TIME]:
        return False, t
    engine.limits.check("pins", "t", len(past.pins) + 1)
    first = (await past.page(EARLIEST, LATEST, 1)).entries[0, 0]
    if t < first:
        raise Problem(
            f"t: a pin cannot be before the first step; give {first / 1e6} or later", "out_of_range"
        )
    row = await _link_pin(past, _loose_pin(past, t), past.window_start)

    async def finish(commit: Commit) -> None:
        _check_current(commit, track)
        now = await History.of(track, engine.store)
        _set_pins(commit, track, now, np.vstack([now.pins, await _link_pin(now, row, now.window_start)]))

    await engine.alone(finish)
    return True, t


async def unpin(engine: Engine, track: Track, at: int) -> None:
    async def remove(commit: Commit) -> None:
        _check_current(commit, track)
        now = await History.of(track, engine.store)
        t = window.snap(track.design.spec, now.anchor, at)
        if t not in now.pins[:, pins.TIME]:
            raise Problem(f"t: the track has no pin at {t / 1e6}; its `pinned` lists them", "not_found", 404)
        _set_pins(commit, track, now, now.pins[now.pins[:, pins.TIME] != t])

    await engine.alone(remove)
