"""Applying a record of the log to the tracks, live or in recovery."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import NamedTuple

from kalmand.config.profiles import Profile
from kalmand.engine import queries
from kalmand.engine.backlogs import Backlogs
from kalmand.engine.checkpoints import HISTORY_BYTES, Checkpoints
from kalmand.engine.cores import Cores, Underway
from kalmand.engine.metrics import Metrics
from kalmand.engine.profiles import Profiles
from kalmand.engine.registry import Registry
from kalmand.engine.residence import Residence
from kalmand.engine.stepping import Stepped, Unfinished, Work, conclude, feeding, step
from kalmand.engine.subscriptions import Hub
from kalmand.engine.timeouts import Timeouts
from kalmand.engine.track import LiveTrack, run_in_lanes, summarise
from kalmand.estimation.buffer import Outcome
from kalmand.storage import records
from kalmand.storage.base import Shelf, Store


class Shared(NamedTuple):
    """What the partitions on one node of a cluster have in common."""

    hub: Hub
    profiles: Profiles
    history_bytes: int
    """Each one's part of the memory for pending history."""
    reserve: asyncio.Lock
    """Held by the one whose checkpoint is using it."""


class Applied(NamedTuple):
    """What is left to wait for of a record's readings."""

    underway: Underway | None
    jobs: dict[int, Awaitable[None]]
    """Those in lanes, by position. More may come until the others are settled."""


class Applier:
    """A store's tracks, and all that has to hear of a change to one."""

    def __init__(self, store: Store, metrics: Metrics, checkpoint_every: int, shared: Shared | None) -> None:
        self.store, self._cores = store, Cores()
        self.limits = limits = metrics.limits
        self.registry = registry = Registry(shared.profiles if shared else None)
        self.timeouts, self.backlogs = Timeouts(registry), Backlogs(registry, limits.backlog)
        # If the log filled a small disk before any history was stored, no deletion would make room.
        own = min(HISTORY_BYTES, 2 * store.reserve or HISTORY_BYTES)
        history_bytes = shared.history_bytes if shared else own
        reserve = shared.reserve if shared else asyncio.Lock()
        self.checkpoints = Checkpoints(store, registry, checkpoint_every, history_bytes, reserve)
        shelf = store if isinstance(store, Shelf) else None
        self.residence = Residence(shelf, registry, limits, self.checkpoints, self.timeouts)
        self.hub = shared.hub if shared else Hub(self.residence, metrics)

    def add(self, track: LiveTrack) -> None:
        self.registry.add(track)
        self.timeouts.watch(track)
        self.residence.enter(track)

    def apply_changes(
        self, sequence: int, record: records.Record, made: Mapping[int, LiveTrack | Profile | None]
    ) -> None:
        for position, change in enumerate(record.changes):
            thing = made.get(position)
            if isinstance(change, records.SetProfile):
                self.registry.profiles.set(change.name, thing if isinstance(thing, Profile) else None)
            elif isinstance(thing, LiveTrack):
                if not isinstance(change, records.Create):
                    thing.sequence = sequence
                    self.checkpoints.rewritten(thing)
                    self.backlogs.renew(thing)
                self.add(thing)
                self.checkpoints.dirty.add(thing)
                self.hub.flagged({thing.id})
            elif isinstance(change, records.Delete):
                # There is none if a crash came between the removal of its snapshot and of its history.
                if listed := self.registry.keyed(change.key):
                    self.registry.remove(listed)
                    self.checkpoints.forget(listed)
                    self.hub.deleted(listed.id)
                self.checkpoints.drop(change.key)
            elif isinstance(change, records.Keep) and (track := self.registry.by_key.get(change.key)):
                if track.sequence < sequence:
                    track.run(partial(track.keep, change))
                self.checkpoints.expire(track, change.since)

    def apply_readings(
        self, sequence: int, record: records.Record, work: Work, collect: Callable[[Stepped], None]
    ) -> Applied:
        """Step tracks, in their lanes if they are or become busy. The last record must be settled."""
        jobs: dict[int, Awaitable[None]] = {}

        def finish(stepped: Stepped) -> None:
            collect(stepped)
            self.checkpoints.archived(stepped.archived)
            self.timeouts.heard(stepped.moved)
            self.hub.moved(stepped.moved)

        async def finish_later(tracks: set[LiveTrack], job: Awaitable[list[Stepped]]) -> None:
            for stepped in await job:
                finish(stepped)
            self.backlogs.grew(tracks)

        def in_lanes(own: Work, left: Unfinished | None) -> None:
            tracks = set(own.tracks)
            histories = {track: queries.history_of(track, self.store, lenient=True) for track in tracks}

            def run() -> list[Stepped]:
                first, unfinished = (
                    (None, [left]) if left else step(own, feeding(own, record)(), tracks, sequence, record)
                )
                found = [first] if first else []
                for it in unfinished:
                    found += conclude(it, record, histories[it.work.tracks[0]])
                summarise([*tracks])
                return found

            job = asyncio.create_task(finish_later(tracks, run_in_lanes(tracks, run)))
            jobs.update(dict.fromkeys(own.positions, job))

        def at_once(whole: Work, reached: set[LiveTrack]) -> Underway | None:
            def after(own: Work, outcome: Outcome) -> None:
                tracks = reached if own is whole else set(own.tracks)
                stepped, unfinished = step(own, outcome, tracks, sequence, record)
                summarise([it.work.tracks[0] for it in unfinished])
                finish(stepped)
                for it in unfinished:
                    in_lanes(it.work, it)

            for track in reached:
                track.summary = None
            if underway := self._cores.run(whole, partial(feeding, record=record), after):
                for track in reached:
                    track.underway = underway
            return underway

        reached = set(work.tracks)
        self.checkpoints.applied(sequence, reached, len(work.tracks) + len(record.changes))
        if not [it for it in reached if it.lane or it.compiled.heavy]:
            return Applied(at_once(work, reached) if reached else None, jobs)
        lanes: defaultdict[object, list[int]] = defaultdict(list)
        for i, track in enumerate(work.tracks):
            compiled = track.compiled
            lanes[
                None if not track.busy else compiled if compiled.heavy and not compiled.alone else track
            ].append(i)
        underway = None
        for lane, chosen in lanes.items():
            own = work.only(chosen)
            if lane is None:
                underway = at_once(own, set(own.tracks))
            else:
                in_lanes(own, None)
        return Applied(underway, jobs)
