"""Changes that replace a track as a whole: pins, and another config.

The long part of each runs beside ingest. Commits wait only while it catches up with what came meanwhile.
"""

from collections.abc import Callable

from kalmand.config.compiled import CompiledConfig
from kalmand.engine import queries
from kalmand.engine.commit import Commit
from kalmand.engine.engine import Engine
from kalmand.engine.track import LiveTrack
from kalmand.estimation.views import Pins
from kalmand.problems import Problem
from kalmand.tracks import pins
from kalmand.tracks.history import History
from kalmand.tracks.refilter import Refiltering
from kalmand.tracks.track import Track


async def _replace(engine: Engine, track: LiveTrack, make: Callable[[History], Track]) -> None:
    async def prepare(commit: Commit) -> None:
        if commit.track(track.id) is not track:
            raise Problem("id: the track was changed or deleted meanwhile; try again", "conflict", 409)
        commit.replace(track, await queries.ask(make, await queries.past(track, engine.store), urgent=True))

    await engine.alone(prepare)


async def reconfigure(engine: Engine, track: LiveTrack, compiled: CompiledConfig) -> None:
    """Change to a config with the same sensors and states."""
    refiltering = await queries.ask(Refiltering, await queries.past(track, engine.store), compiled)
    await _replace(engine, track, lambda now: refiltering.finish(now, track.buffer.counts))


def _with_pins(now: History, pinned: Pins) -> Track:
    other = Track(now.compiled, now.track.buffer.with_pins(pinned))
    other.stored, other.pending = now.stored, now.pending
    return other


async def pin(engine: Engine, track: LiveTrack, at: int) -> tuple[bool, int]:
    """Returns whether the pin is new, and its time."""
    t, new = await queries.ask(pins.new, await queries.past(track, engine.store), at, engine.limits)
    if new:
        await _replace(engine, track, lambda now: _with_pins(now, pins.added(now, new)))
    return new is not None, t


async def unpin(engine: Engine, track: LiveTrack, at: int) -> None:
    await _replace(engine, track, lambda now: _with_pins(now, pins.removed(now, at)))
