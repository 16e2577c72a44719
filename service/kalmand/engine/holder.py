"""What holds tracks, and all that can be asked about one. Replies are JSON that is ready to send."""

import asyncio
import contextlib
import itertools
import time
from collections.abc import AsyncIterator, Callable
from functools import partial
from typing import TypeVar

import orjson
from pydantic import BaseModel

from kalmand.config import patches, values
from kalmand.config.compiled import CompiledConfig, compile_config
from kalmand.config.parts import parse
from kalmand.config.schema import Config, Pin
from kalmand.engine import queries
from kalmand.engine.caps import Caps
from kalmand.engine.commit import Batch, Commit
from kalmand.engine.engine import COMMIT_READINGS, Engine
from kalmand.engine.rewrites import Rewrites
from kalmand.engine.timeouts import has_expired
from kalmand.engine.track import LiveTrack, document, documents
from kalmand.problems import Problem, quote, unknown_track
from kalmand.tracks import clouds, forecasts, states
from kalmand.tracks.history import History
from kalmand.tracks.measurements import Measurement
from kalmand.wire import bodies
from kalmand.wire.results import Results

T = TypeVar("T", bound=BaseModel)
R = TypeVar("R")

SWEEP_SECONDS = 0.1


class Holder:
    """The tracks of one store: all those of a single service, or one partition of a cluster."""

    def __init__(self, engine: Engine) -> None:
        self.metrics, self.limits, self.registry = engine.metrics, engine.limits, engine.registry
        self._engine, self._store, self._rewrites = engine, engine.store, Rewrites(engine)

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        """Recover; on the way out, finish what was submitted and checkpoint."""
        engine = self._engine
        await engine.recover()
        async with asyncio.TaskGroup() as tasks:
            committing = tasks.create_task(engine.run())
            sweeping = tasks.create_task(self._sweep())
            capping = tasks.create_task(Caps(engine).run())
            tasks.create_task(engine.checkpoints.run())
            try:
                yield
            finally:
                sweeping.cancel()
                capping.cancel()
                await self._rewrites.close()
                engine.drain()
                await asyncio.wait([committing])
                engine.checkpoints.close()

    async def _sweep(self) -> None:
        def expire(keys: list[int], commit: Commit) -> None:
            spoken = set(commit.tracks)
            for track in filter(None, map(self.registry.keyed, keys)):
                if (
                    commit.listed(track.id) is track
                    and track not in spoken
                    and has_expired(track, commit.now)
                ):
                    commit.delete(track)

        while True:
            await asyncio.sleep(SWEEP_SECONDS)
            self._rewrites.merge_due()
            await self._engine.probe()
            lost, expired = self._engine.timeouts.sweep(time.time())
            self._engine.hub.flagged(lost)
            if keys := [track.key for track in expired]:
                with contextlib.suppress(Problem):
                    await self._engine.change(partial(expire, keys))
                for track in filter(None, map(self.registry.keyed, keys)):
                    self._engine.timeouts.watch(track)

    async def _track(self, track_id: str) -> LiveTrack:
        """It stays in memory until the caller next awaits, and then for as long as `Rewrites` has it."""
        await self._engine.residence.wake([track_id])
        if (track := self.registry.tracks.get(track_id)) is None:
            raise unknown_track(track_id)
        track.asked = time.time()
        return track

    def submit(self, batch: Batch) -> asyncio.Future[Results]:
        return self._engine.measure(batch)

    def _parse(self, schema: type[T], body: bytes) -> T:
        return parse(schema, bodies.parse_json(body, self.limits))

    async def track_ids(self, prefix: str, after: str | None, count: int) -> list[tuple[str, int]]:
        ids = itertools.islice(self.registry.matching(prefix, after), count)
        return [(track.id, track.reply_size) for track in map(self.registry.named, ids) if track]

    async def documents(self, ids: list[str]) -> dict[str, bytes]:
        tracks = await self._engine.residence.view(ids)
        return {track.id: text for track, text in zip(tracks, documents(tracks), strict=True)}

    async def put_track(
        self, track_id: str, body: bytes, replace: bool
    ) -> tuple[bool, bytes, CompiledConfig]:
        """Returns whether the track is new, its document and its compiled config."""
        values.check_name(track_id, "id")
        config = await asyncio.to_thread(self._parse, Config, body)
        compiled = await asyncio.to_thread(compile_config, config, self.limits)
        # Its default follows from whether `window` is given, which a track's config always has.
        unstated = ["backfill"] * (config.backfill is None)

        def put(commit: Commit) -> tuple[bool, LiveTrack]:
            existing = commit.track(track_id)
            if existing is None or replace:
                return True, commit.create(track_id, compiled, commit.listed(track_id))
            if existing.compiled is compiled or existing.compiled.same_as(compiled, unstated):
                return False, existing
            cure = "change it with PATCH, add ?replace=true to start it afresh, or use another id"
            raise Problem(f"id: track {quote(track_id)} exists with another config; {cure}", "conflict", 409)

        created, track = await self._engine.change(put, [] if replace else [track_id])
        return created, document(track), compiled

    async def patch_track(self, track_id: str, body: bytes) -> tuple[bytes, CompiledConfig]:
        """Returns the track's document and its compiled config."""
        await self._rewrites.reconfigure(await self._track(track_id), partial(self._patched, body))
        track = await self._track(track_id)
        return document(track), track.compiled

    def _patched(self, body: bytes, old: CompiledConfig) -> CompiledConfig:
        return patches.patched(old, bodies.parse_json(body, self.limits), self.limits)

    async def preview(self, track_id: str, body: bytes, question: Callable[[History, float], R]) -> R:
        """As `ask`, of the history that a patch would leave, and the time from which that would change."""
        async with self._rewrites.reading(await self._track(track_id)) as track:
            compiled = await asyncio.to_thread(self._patched, body, track.compiled)
            copy, since = await self._rewrites.copy(track, compiled)
            return await queries.ask(question, History(copy, queries.archive_of(copy, self._store)), since)

    async def get_track(self, track_id: str) -> bytes:
        return document(await self._track(track_id))

    async def delete_track(self, track_id: str) -> None:
        def delete(commit: Commit) -> None:
            if not (track := commit.listed(track_id)):
                raise unknown_track(track_id)
            commit.delete(track)

        await self._engine.change(delete)

    async def delete_tracks(self, prefix: str) -> int:
        def delete(ids: list[str], commit: Commit) -> int:
            found = [*filter(None, map(commit.listed, ids))]
            for track in found:
                commit.delete(track)
            return len(found)

        count, after = 0, None
        while ids := [it for it, _ in await self.track_ids(prefix, after, COMMIT_READINGS)]:
            count, after = count + await self._engine.change(partial(delete, ids)), ids[-1]
        return count

    async def state(self, track_id: str, at: int | None, form: states.StateForm) -> bytes:
        async with self._rewrites.reading(await self._track(track_id)) as track:
            found = await track.run(
                partial(states.state_at, track, at, queries.history_of(track, self._store))
            )
            gaussians = await queries.ask(found) if callable(found) else found
        if form == "information":
            return orjson.dumps(
                states.in_information_form(track.compiled, gaussians), option=orjson.OPT_SERIALIZE_NUMPY
            )
        return track.templates.gaussians(gaussians)[0]

    async def forecast(self, track_id: str, at: int | None, like: Measurement) -> bytes:
        async with self._rewrites.reading(await self._track(track_id)) as track:
            history = queries.history_of(track, self._store)
            past, present = await track.run(lambda: (history(), track.buffer.state.copy()))
            return orjson.dumps(await queries.ask(forecasts.forecast, past, present, at, like))

    async def ask(self, track_id: str, question: Callable[[History], R]) -> R:
        """It runs on a thread, and must have read all that it needs of the history when it returns."""
        async with self._rewrites.reading(await self._track(track_id)) as track:
            return await queries.ask(question, await queries.past(track, self._store))

    async def pin(self, track_id: str, body: bytes) -> tuple[bool, bytes]:
        """Returns whether the pin is new, and its Gaussian."""
        at = values.microseconds(self._parse(Pin, body).t)
        created, t = await self._rewrites.pin(await self._track(track_id), at)
        pinned = orjson.loads(await self.get_track(track_id)).get("pinned", [])
        return created, orjson.dumps(
            next((gaussian for gaussian in pinned if gaussian["t"] == t / 1e6), None)
        )

    async def unpin(self, track_id: str, at: int) -> None:
        await self._rewrites.unpin(await self._track(track_id), at)

    async def reconfigure(self, past: History, compiled: CompiledConfig) -> None:
        """Change a track's config, unless it has changed since `past`."""

        def change(old: CompiledConfig) -> CompiledConfig:
            if old.text != past.compiled.text:
                raise Problem("id: the track's config was changed meanwhile; try again", "conflict", 409)
            return compiled

        assert isinstance(past.track, LiveTrack)
        if (track := await self._track(past.track.id)).key != past.track.key:
            raise unknown_track(track.id)
        await self._rewrites.reconfigure(track, change)

    async def particles(self, track_id: str, at: int | None, limit: int, quantiles: list[float]) -> bytes:
        async with self._rewrites.reading(await self._track(track_id)) as track:
            history = queries.history_of(track, self._store)
            found = await track.run(partial(clouds.cloud_at, track, at, limit, quantiles, history))
            cloud = await queries.ask(found) if callable(found) else found
        return orjson.dumps(cloud, option=orjson.OPT_SERIALIZE_NUMPY)
