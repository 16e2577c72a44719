"""A track's recent innovations, sensor by sensor, from filtering its stored readings again."""

from typing import NamedTuple

import numpy as np

from kalmand.estimation import batch
from kalmand.estimation.layout import ENTRY_HEAD, LATE, OUTLIER, OWN_R, RESTARTED, Entry
from kalmand.estimation.native import Array
from kalmand.tracks.design import Design, design_of
from kalmand.tracks.design.tuning import automatic
from kalmand.tracks.entries import estimate_at
from kalmand.tracks.rework import Recorded

LEAD_IN = 50
"""Readings run before the span, for learned noise, particles and modes to settle again."""
LEARNING = 10
LOCKED_OUT = 1 / 3
"""A gate that refuses this share of a sensor's readings hides their errors, so they are judged without it."""


class Series(NamedTuple):
    """One sensor's readings. Rows are those with an innovation, and a missing component is NaN."""

    readings: int
    outliers: int
    late: int
    t: Array
    nis: Array
    residual: Array
    sd: Array
    stated: Array
    """The sd that R gives the reading."""
    gated: Array


def _unpack(design: Design, entries: Array, recorded: Recorded) -> tuple[Array, Array, Array, Array]:
    """Each entry's NIS, residual, its sd, and whether the gate refused it."""
    outcome, widest = recorded.feed(recorded.start(design), batch.FILTERED), design.spec.widest
    present = ~np.isnan(entries[:, ENTRY_HEAD:][:, :widest])
    nis, (residual, sd) = np.full(len(entries), np.nan), np.full((2, *present.shape), np.nan)
    for i, (bits, end) in enumerate(zip(outcome.shapes.tolist(), outcome.ends.tolist(), strict=True)):
        if m := batch.Shape.of(bits).innovation:
            triangle, k = end - 2 - m * (m + 1) // 2, np.arange(m)
            nis[i], residual[i, present[i]] = (
                outcome.reports[end - 2],
                outcome.reports[triangle - m : triangle],
            )
            sd[i, present[i]] = np.sqrt(outcome.reports[triangle + k * (k + 3) // 2])
    sd[sd == 0] = np.nan
    return nis, residual, sd, (outcome.shapes & batch.OUTCOME == OUTLIER).astype(float)


def series_of(design: Design, entries: Array, recorded: Recorded, last: int) -> dict[str, Series]:
    spec = design.spec
    sensor, flags, status = (
        entries[:, Entry.OFFSETS[it]].astype(int) for it in ("sensor", "flags", "status")
    )
    read = ~np.isnan(entries[:, ENTRY_HEAD:][:, : spec.widest]).all(axis=1)
    read &= np.arange(len(entries)) >= len(entries) - last
    owned = [read & (sensor == index) for index in range(len(design.readers))]
    locked = any((status[own] == OUTLIER).sum() > LOCKED_OUT * own.sum() for own in owned)
    run = design_of(design.config.changed(gate=None)) if locked else design
    nis, residual, sd, gated = _unpack(run, entries, recorded)

    # A reading that fixes a diffuse direction, or starts the track again, tests nothing.
    at = estimate_at(spec)
    first = spec.fields["prior"][0] if recorded.before is None else recorded.before[at]
    telling = (np.diff(entries[:, at], prepend=first) >= 0) & ((status != RESTARTED) | locked)
    telling &= ~np.isnan(nis) & ~np.isnan(sd).all(axis=1)
    telling[: LEARNING if automatic(design.config) else 0] = False

    found = {}
    for name, reader, own in zip(design.config.sensors, design.readers, owned, strict=True):
        rows, m = own & telling, reader.size
        # Entries have no room for R until a reading states one.
        own_R = entries[rows].take(spec.entry_size + np.arange(m) * (m + 1), axis=1, mode="clip")
        stated = np.sqrt(np.where(flags[rows, None] & OWN_R, own_R, np.diag(reader.fields["R"])))
        total, outliers, late = (int(it.sum()) for it in (own, status[own] == OUTLIER, flags[own] & LATE > 0))
        columns = entries[rows, 0] / 1e6, nis[rows], residual[rows, :m], sd[rows, :m], stated, gated[rows]
        found[name] = Series(total, outliers, late, *columns)
    return found
