"""One commit in the making: requests are checked against it, and nothing changes until it is logged."""

import bisect
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np

from kalmand.config import values
from kalmand.config.compiled import CompiledConfig
from kalmand.config.limits import Limits
from kalmand.config.profiles import Profile
from kalmand.engine.registry import Registry
from kalmand.engine.track import Listed, LiveTrack
from kalmand.estimation import Integers
from kalmand.estimation.readings import REFUSAL, Readings
from kalmand.estimation.status import REJECTED
from kalmand.problems import Problem, quote
from kalmand.storage import records
from kalmand.tracks import columns, measurements
from kalmand.tracks.measurements import Item, Measurement
from kalmand.tracks.track import Track
from kalmand.wire.measurements import rejection

DAY = 86_400_000_000
IN_BULK = 40
"""From this many measurements on, arrays are quicker than a loop."""


class Stream:
    """Batches whose order matters. After one could not be stored, none behind it is."""

    broken = False

    @staticmethod
    def refusal() -> Problem:
        return Problem("An earlier frame was not stored; send both again", "unavailable", 503)


@dataclass(slots=True)
class Batch:
    """The measurements of one request or frame."""

    items: Sequence[Item]
    """If they are `Rows`, their Results are `Arrays`."""
    track: str | None
    profile: str | None
    """As it was named, if it was."""
    detail: int
    arrival: int
    stream: Stream | None = None
    found: columns.Columns | None = None
    """The items of a long one."""

    def arrange(self) -> None:
        """Do this while the items are in the processor's cache."""
        self.found = columns.of_items(self.items) if len(self.items) >= IN_BULK else None

    @property
    def ids(self) -> Sequence[str | None]:
        return [self.track] if self.track else self.found.ids if self.found else columns.ids_of(self.items)


class Stamps:
    """Times of arrival that never repeat, so that equal readings in one batch are not duplicates."""

    def __init__(self) -> None:
        self._last = 0

    def next(self, arrival: int) -> int:
        self._last = max(arrival, self._last + 1)
        return self._last


class Commit:
    def __init__(self, registry: Registry, limits: Limits, stamps: Stamps) -> None:
        self.registry, self.limits, self._stamps = registry, limits, stamps
        self.now = time.time()
        self.changes: list[records.Change] = []
        self.made: dict[int, LiveTrack | Profile | None] = {}
        """What each change makes, by its position, so that it need not be built again."""
        self._tracks: dict[str, LiveTrack | None] = {}
        self._profiles: dict[str, Profile | None] = {}
        self._count, self._size = registry.count, registry.size
        self.tracks: list[LiveTrack] = []
        """That of each reading."""
        self._details: list[tuple[int, int]] = []
        """How many readings in turn have each."""
        self._sources: list[tuple[int, Sequence[Item], int]] = []
        """From a position on, the readings are those of a batch from an index on."""
        self.columnar: list[range] = []
        self.refused: dict[int, bytes] = {}
        """The Results of readings that are only there to be counted, by position."""
        self.warnings: dict[int, str] = {}
        """By position."""
        self._packed: list[Readings] = []
        # The readings that follow those:
        self._starts: list[int] = [0]
        self._values: list[float | None] = []

    def track(self, track_id: str) -> LiveTrack | None:
        return self._tracks[track_id] if track_id in self._tracks else self.registry.tracks.get(track_id)

    def listed(self, track_id: str) -> Listed | None:
        """The same, whether or not it is in memory."""
        return self._tracks[track_id] if track_id in self._tracks else self.registry.named(track_id)

    def create(self, track_id: str, compiled: CompiledConfig, replacing: Listed | None = None) -> LiveTrack:
        freed = replacing.size if replacing else 0
        self.limits.check("tracks", "track", self._count + (replacing is None))
        self.limits.check("track_bytes", "track", self._size + compiled.size - freed)
        if replacing:
            self.delete(replacing)
        self._count, self._size = self._count + 1, self._size + compiled.size
        track = self._tracks[track_id] = LiveTrack(
            self.registry.next_key, track_id, Track(compiled), self.now
        )
        self.registry.next_key += 1
        self.made[len(self.changes)] = track
        self.changes.append(records.Create(track.key, track_id, compiled.text))
        return track

    def delete(self, track: Listed) -> None:
        self._count, self._size = self._count - 1, self._size - track.size
        self._tracks[track.id] = None
        self.changes.append(records.Delete(track.key))

    def keep(self, track: LiveTrack, since: int, compiled: CompiledConfig | None = None) -> None:
        self.changes.append(records.Keep(track.key, since, compiled.text if compiled else None))

    def pad(self) -> None:
        """Make the commit as large as a busy one, with nothing in it: a test of the store."""
        self._values += [0.0] * 10_000

    def stage(self, key: int, chunk: bytes) -> None:
        self.changes.append(records.Stage(key, chunk))

    def replace(self, old: LiveTrack, new: Track, staged: records.Staged | None) -> None:
        """Put a track in place of another, under its key. The commit must hold nothing else."""
        if new.compiled.size > old.compiled.size:
            self.limits.check("track_bytes", "body", self._size + new.compiled.size - old.compiled.size)
        self.made[len(self.changes)] = LiveTrack(old.key, old.id, new, old.heard)
        self.changes.append(records.replacement(old.key, new, old.id, old.heard, staged))

    def profile(self, name: str) -> Profile | None:
        if name in self._profiles:
            return self._profiles[name] or self.registry.profiles.built_in.get(name)
        return self.registry.profiles.by_name.get(name)

    def set_profile(self, name: str, profile: Profile | None) -> None:
        if profile and self.profile(name) is None:
            names = self.registry.profiles.by_name.keys() | self._profiles.keys()
            self.limits.check("profiles", "name", 1 + sum(self.profile(it) is not None for it in names))
        self._profiles[name] = self.made[len(self.changes)] = profile
        self.changes.append(records.SetProfile(name, profile.config.text() if profile else None))

    def item(self, position: int) -> Item:
        first, items, index = self._sources[bisect.bisect(self._sources, position, key=itemgetter(0)) - 1]
        return items[index + position - first]

    def measure(self, batch: Batch) -> dict[int, bytes]:
        """Add a batch's readings. Returns the Results of items that have no track, by their index."""
        first, done, trackless = len(self.tracks), 0, dict[int, bytes]()
        named = self.profile(batch.profile) if batch.profile else None
        frame, room = named.config.frame if named else None, self.limits.reply_bytes
        for run, tracks, readings, size in self._runs(batch, frame):
            room = self._measure_each(batch, range(done, run.start), frame, room, trackless)
            if size > room:
                done = run.start
                break
            self._pack()
            self._sources.append((len(self.tracks), batch.items, run.start))
            self._packed.append(readings)
            self.tracks += tracks
            done, room = run.stop, room - size
        self._measure_each(batch, range(done, len(batch.items)), frame, room, trackless)
        self._details.append((batch.detail, len(self.tracks) - first))
        if isinstance(batch.items, columns.Rows):
            self.columnar.append(range(first, len(self.tracks)))
        return trackless

    def _runs(
        self, batch: Batch, frame: str | None
    ) -> Iterator[tuple[range, list[LiveTrack], Readings, int]]:
        """The stretches of a batch that can be taken whole, with their tracks, readings and reply's size."""
        found = batch.found
        if found is None or (batch.track and not set(found.ids) <= {None, batch.track}):
            return
        lookup: Any = self.track if self._tracks else self.registry.tracks.get
        tracks = [lookup(batch.track)] * len(found.ids) if batch.track else [*map(lookup, found.ids)]
        kinds, kind = columns.numbered([None if it is None else it.compiled for it in tracks])
        kinds = [it if it and frame in (None, it.config.frame) else None for it in kinds]
        taken, readings = found.packed(kinds, kind, batch.arrival + DAY)
        sizes = np.array([it.reply_sizes[batch.detail] if it else 0 for it in kinds])[kind]
        edges, before = (
            [0, len(taken)] if taken.all() else np.flatnonzero(np.diff(taken, prepend=0, append=0)).tolist(),
            0,
        )
        for start, stop in zip(edges[::2], edges[1::2], strict=True):
            own, before = readings.span(before, before + stop - start), before + stop - start
            yield range(start, stop), tracks[start:stop], own, int(sizes[start:stop].sum())

    def _measure_each(
        self, batch: Batch, indices: range, frame: str | None, room: int, trackless: dict[int, bytes]
    ) -> int:
        """Returns the room that is left in the reply."""
        changed, known, latest, detail = self._tracks, self.registry.tracks, batch.arrival + DAY, batch.detail
        self._sources.append((len(self.tracks), batch.items, indices.start))
        for index in indices:
            item = batch.items[index]
            track_id = batch.track or (item.track if item.track is None else str(item.track))
            track = changed[track_id] if track_id in changed else known.get(track_id)  # type: ignore[arg-type]
            try:
                if not isinstance(item, Measurement):
                    raise item.problem
                if batch.track and item.track is not None and str(item.track) != track_id:
                    raise Problem(f"track: {quote(item.track)} is not the track in the path; leave it out")
                t = self._stamps.next(batch.arrival) if item.t is None else values.microseconds(item.t)
                if t > latest:
                    raise _future(t, batch.arrival)
                track = track or self._start(track_id, item, t, batch.profile or "default", detail, room)
                room -= track.compiled.reply_sizes[detail]
                if room < 0:
                    raise self.limits.exceeded("reply_bytes", "reply")
                self._values += measurements.pack(item, track.compiled, t)
                if frame and frame != track.compiled.config.frame:
                    self.warnings[len(self.tracks)] = _other_frame(track, batch.profile, frame)
            except Problem as problem:
                result = rejection(item, track_id, problem)
                if track is None:
                    trackless[index] = result
                    self._sources.append((len(self.tracks), batch.items, index + 1))
                    continue
                self.refused[len(self.tracks)] = result
                self._values += REFUSAL
            self.tracks.append(track)
            self._starts.append(len(self._values))
        return room

    def _start(
        self, track_id: str | None, item: Measurement, t: int, profile_name: str, detail: int, room: int
    ) -> LiveTrack:
        """Create a track from a profile, once a trial has shown that its first reading will be taken."""
        if track_id is None:
            raise Problem("track: this field is required here; name the track")
        values.check_name(track_id, "track")
        if not (profile := self.profile(profile_name)):
            raise Problem(
                f"profile: there is no profile {quote(profile_name)} now; create it, or use another"
            )
        compiled = profile.compiled(item.components, self.limits)
        if compiled.reply_sizes[detail] > room:
            raise self.limits.exceeded("reply_bytes", "reply")
        if (outcome := measurements.trial(item, compiled, t)) >= REJECTED:
            raise measurements.fault(outcome, compiled, self.limits)
        return self.create(track_id, compiled)

    def _pack(self) -> None:
        if self._values:
            self._packed.append(Readings(np.array(self._starts, np.int64), np.array(self._values, float)))
            self._starts, self._values = [0], []

    def details(self) -> Integers:
        """That of each reading."""
        return np.repeat(*np.array(self._details, np.int64).reshape(-1, 2).T)

    def record(self) -> records.Record | None:
        whole = not self._packed
        self._pack()
        if not self.changes and not self._packed:
            return None
        readings = (
            self._packed[0] if whole and self._packed else Readings.joined(Readings.empty(0), *self._packed)
        )
        starts, numbers = readings.starts.astype("<i8", copy=False), readings.values.astype("<f8", copy=False)
        keys = [it.key for it in self.tracks]
        limits = self.limits.step_readings, self.limits.backlog, self.limits.refiltered_bytes
        return records.Record(self.now, self.changes, keys, starts.tobytes(), numbers.tobytes(), *limits)


def _future(t: int, now: int) -> Problem:
    ahead = f"{(t - now) / 3.6e9:.0f} h ahead of the server's clock, and the limit is 24 h"
    return Problem(f"t: {t / 1e6:.0f} is {ahead}; check the sender's clock and units", "future")


def _other_frame(track: LiveTrack, profile: str | None, frame: str) -> str:
    cause = f"{profile} is for the {frame} frame, but the track exists in {track.compiled.config.frame}"
    return f"profile: {cause}, and the reading was taken in that; delete the track, or use another id"
