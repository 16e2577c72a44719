"""Taking a store up where it was left: its snapshots, and then what the log holds beyond them."""

import asyncio
import itertools
import time
from collections import defaultdict
from collections.abc import AsyncIterator
from typing import Any

import numpy as np

from kalmand.config import profiles
from kalmand.config.compiled import compile_stored
from kalmand.config.profiles import Profile
from kalmand.engine.applying import Applier
from kalmand.engine.residence import AT_ONCE
from kalmand.engine.stepping import Work
from kalmand.engine.track import LiveTrack, QuietTrack
from kalmand.estimation.reports import ACK
from kalmand.storage import format1, records
from kalmand.storage.base import FORMAT_VERSION, Shelf
from kalmand.tracks.track import Track


async def recover(applier: Applier) -> None:
    registry, shelf = applier.registry, applier.residence.shelf
    format, outdated = None, set[int]()
    async for key, data in _wanted(applier, shelf) if shelf else applier.store.snapshots():
        if key == records.CATALOGUE_KEY:
            catalogue = records.catalogue_of(data)
            format, registry.next_key = catalogue.format, catalogue.next_key
            for name, text in catalogue.profiles.items():
                registry.profiles.set(name, profiles.load(text))
        else:
            applier.add(track := LiveTrack.restored(key, found := records.restore(key, data)))
            applier.backlogs.grew([track])
            if found.format < FORMAT_VERSION:
                outdated.add(key)
    staged: defaultdict[int, list[bytes]] = defaultdict(list)
    async for sequence, data in applier.store.records():
        # Only in format 1 can a log come before any catalogue.
        format = format or 1
        applier.checkpoints.log_bytes += len(data)
        await _replay(applier, sequence, records.record_of(sequence, data), staged)
    applier.checkpoints.recovered(format, set(filter(None, map(registry.by_key.get, outdated))))


async def _wanted(applier: Applier, shelf: Shelf) -> AsyncIterator[tuple[int, bytes]]:
    """The snapshots without a head, and those heard last that fit in memory. The rest start out quiet."""
    keys, now = [], time.time()
    async for key, data in shelf.heads():
        if key == records.CATALOGUE_KEY:
            yield key, (await shelf.fetch([key]))[key]
        elif data is None:
            keys.append(key)
        else:
            applier.registry.add(quiet := QuietTrack.of(key, records.head_of(key, data)))
            quiet.lost = quiet.heard + quiet.timeout < now
            applier.timeouts.watch(quiet)
    latest = sorted(applier.registry.quiet_by_key.values(), key=lambda it: -it.heard)
    sizes = zip(latest, itertools.accumulate(it.size_in_memory for it in latest), strict=True)
    keys += [
        it.key for it, _ in itertools.takewhile(lambda it: it[1] <= applier.limits.resident_bytes, sizes)
    ]
    keys.sort()
    for start in range(0, len(keys), AT_ONCE):
        for item in (await shelf.fetch(keys[start : start + AT_ONCE])).items():
            yield item


async def _replay(
    applier: Applier, sequence: int, record: records.Record, staged: defaultdict[int, list[bytes]]
) -> None:
    registry, made = applier.registry, dict[int, LiveTrack | Profile | None]()
    if registry.quiet_by_key:
        kept = {it.key for it in record.changes if isinstance(it, records.Keep)}
        quiet = filter(None, map(registry.quiet_by_key.get, {*record.keys, *kept}))
        await applier.residence.bring_back([it for it in quiet if it.sequence < sequence or it.key in kept])
    for position, change in enumerate(record.changes):
        if isinstance(change, records.SetProfile):
            made[position] = profiles.load(change.config)
        elif isinstance(change, records.Stage):
            staged[change.key].append(change.chunk)
        elif isinstance(change, records.Replace | format1.Rewrite):
            chunks, known = staged.pop(change.key, ()), registry.keyed(change.key)
            if known is None or known.sequence < sequence:
                made[position] = LiveTrack.restored(change.key, records.replaced(change, chunks))
        elif isinstance(change, records.Create) and not registry.keyed(change.key):
            made[position] = LiveTrack(
                change.key, change.id, Track(compile_stored(change.config)), record.now
            )
    applier.apply_changes(sequence, record, made)
    tracks: list[Any] = list(map(registry.by_key.get, record.keys))
    behind = [i for i, track in enumerate(tracks) if track is not None and track.sequence < sequence]
    work = Work(tracks, record.readings(), np.full(len(tracks), ACK), range(len(tracks))).only(behind)
    underway, jobs = applier.apply_readings(sequence, record, work, lambda _: None)
    if underway:
        await underway.settled
    await asyncio.gather(*set(jobs.values()))
