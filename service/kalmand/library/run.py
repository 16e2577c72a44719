"""Taking readings through one track, in the caller's own thread."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kalmand.config import values
from kalmand.config.compiled import CompiledConfig
from kalmand.config.profiles import Profile
from kalmand.estimation import Integers
from kalmand.estimation.buffer import Buffer, Outcome, capacity_for
from kalmand.estimation.readings import Readings
from kalmand.estimation.reports import ACK
from kalmand.estimation.status import DEFERRED, REJECTED, TOO_LATE
from kalmand.library.configs import LIMITS
from kalmand.problems import Problem
from kalmand.tracks import measurements
from kalmand.tracks.history import History
from kalmand.tracks.intake import Intake
from kalmand.tracks.measurements import Item, Unreadable
from kalmand.tracks.refilter import Refiltering
from kalmand.tracks.track import Track
from kalmand_client.frames import Table

LIGHT_READINGS, HEAVY_READINGS = 20_000, 200
"""In one call of the kernels, which Ctrl-C has to wait for."""
LONG_BUFFER = 300
"""Enough entries that moving the window costs little, and few enough to undo a failed reading quickly."""


class Taken(NamedTuple):
    """What became of some readings."""

    codes: Integers
    """`REJECTED` for one that is malformed, and a later code for one that the filter could not take."""
    problems: dict[int, Problem]
    """For each of those, by position."""
    outcome: Outcome | None = None
    reached: Sequence[int] = ()
    """The positions of the readings that `outcome` is about."""


class Run:
    """A track, from before the first reading that it takes, which may give it its dimensions."""

    def __init__(self, profile: Profile, track: Track | None = None) -> None:
        self.profile, self.track = profile, track

    def take(
        self,
        items: Sequence[Item],
        times: Sequence[int] | None = None,
        detail: int = ACK,
        now: float = math.nan,
    ) -> Taken:
        """Measurements, at their own times or at these microseconds. A bad one spoils only itself.

        They must be in time order, unless it is just one, which has arrived `now`.
        """
        codes, problems, rows = np.full(len(items), REJECTED), {}, {}
        for position, item in enumerate(items):
            try:
                if isinstance(item, Unreadable):
                    raise item.problem
                t = values.microseconds(item.t or 0.0) if times is None else times[position]
                if self.track is None:
                    compiled = self.profile.compiled(item.components, LIMITS)
                    if (code := measurements.trial(item, compiled, t)) >= REJECTED:
                        codes[position] = code
                        raise measurements.fault(code, compiled, LIMITS)
                    self.track = Track(compiled)
                rows[position] = measurements.pack(item, self.track.compiled, t)
            except Problem as problem:
                problems[position] = problem
        if not rows:
            return Taken(codes, problems)
        fed, reached = self._feed(Readings.of([*rows.values()]), detail, now), [*rows]
        codes[reached] = fed.codes
        problems |= {reached[index]: problem for index, problem in fed.problems.items()}
        return Taken(codes, dict(sorted(problems.items())), fed.outcome, reached)

    def take_rows(
        self, table: Table, rows: Integers, components: int = 0, correlated: bool = False
    ) -> Iterator[tuple[Integers, Taken]]:
        """Some rows of a table, in that order. Yields them a piece at a time, with what became of them.

        `components` are those of a new track, if known. `correlated` is said of every `R`.
        """
        try:
            compiled = (
                self.track.compiled
                if self.track
                else self.profile.compiled(components or _components(table), LIMITS)
            )
        except Problem as problem:
            yield rows, Taken(np.full(len(rows), REJECTED), dict.fromkeys(range(len(rows)), problem))
            return
        size, estimator = HEAVY_READINGS if compiled.heavy else LIGHT_READINGS, compiled.estimator
        if self.track is None:
            if len(rows) > capacity_for(estimator):
                estimator = estimator.spacious()
            capacity = capacity_for(estimator, 0 if compiled.heavy else min(len(rows), LONG_BUFFER))
            self.track = Track(compiled, Buffer(estimator, capacity=capacity))
        for start in range(0, len(rows), size):
            piece = rows[start : start + size]
            own = {name: column[piece] for name, column in table.fields.items()}
            readings = None
            if own.keys() <= {"sensor", "R"}:
                sensors = own["sensor"].tolist() if "sensor" in own else None
                readings = measurements.pack_columns(
                    compiled, table.t[piece], table.z[piece], sensors, own.get("R"), correlated
                )
            if readings:
                yield piece, self._feed(readings, ACK)
            else:
                yield (
                    piece,
                    self.take(
                        [_item(table, row, compiled, correlated) for row in piece.tolist()],
                        table.t[piece].tolist(),
                    ),
                )

    def _feed(self, readings: Readings, detail: int, now: float = math.nan) -> Taken:
        track = self.track
        assert track
        outcome, known = track.take(readings, detail, LIMITS.step_readings, now).checked(), {}
        if outcome.codes[0] >= DEFERRED and not math.isnan(now):
            intake = Intake(track, lambda: History(track), LIMITS, now)
            intake.conclude(readings, np.array([detail]), outcome.codes)
            outcome, known = intake.parts[-1].outcome.checked(), intake.problems
        codes = np.where(outcome.codes == DEFERRED, TOO_LATE, outcome.codes)
        rejected = np.flatnonzero(codes >= REJECTED).tolist()
        problems = {it: measurements.fault(codes[it], track.compiled, LIMITS) for it in rejected}
        return Taken(codes, problems | known, outcome)

    def refilter(self, compiled: CompiledConfig) -> None:
        """Put any backlog in place, under a config that may be new."""
        assert self.track
        past = History(self.track)
        self.track = Refiltering(past, compiled, LIMITS).finish(past)


def _components(table: Table) -> int:
    """Those of its first reading, which among several sensors' may be padded."""
    given = np.flatnonzero(~np.isnan(table.z[0]))
    several = "sensor" in table.fields and len(set(table.fields["sensor"])) > 1
    return int(given[-1]) + 1 if several and len(given) else table.z.shape[1]


def _item(table: Table, row: int, compiled: CompiledConfig, correlated: bool) -> Item:
    z: list[float | None] = [None if math.isnan(value) else value for value in table.z[row].tolist()]
    named = "sensor" in table.fields
    _, size = compiled.sensors.get(table.fields["sensor"][row] if named else None, (0, len(z)))
    if named and z[size:].count(None) == len(z[size:]):
        z = z[:size]
    return measurements.convert(
        {
            "z": None if named and z.count(None) == len(z) else z,
            **table.extras(row, size),
            "correlated": correlated,
        }
    )
