"""What the API can ask for. Replies are JSON that is ready to send."""

import asyncio
import contextlib
import itertools
import logging
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterable
from concurrent.futures import Future
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, TypeVar

import orjson
from pydantic import BaseModel

from kalmand.config import values
from kalmand.config.compiled import CompiledConfig, compile_config
from kalmand.config.parts import parse
from kalmand.config.profiles import Profile
from kalmand.config.schema import Config, Pin
from kalmand.engine import queries, rewrites, warmup
from kalmand.engine.commit import Batch, Commit, Stream
from kalmand.engine.engine import Engine, Shared
from kalmand.engine.metrics import Metrics
from kalmand.engine.subscriptions import Source
from kalmand.engine.timeouts import has_expired
from kalmand.engine.track import LiveTrack, document, documents
from kalmand.estimation.status import STATUSES
from kalmand.problems import Problem, quote, unknown_track
from kalmand.storage.base import Store
from kalmand.tracks import clouds, forecasts, states
from kalmand.tracks.history import History
from kalmand.tracks.measurements import Measurement
from kalmand.wire import bodies, measurements
from kalmand.wire.pages import bad_cursor, listing

log = logging.getLogger(__name__)
T = TypeVar("T", bound=BaseModel)

PAGE_BYTES = 16 << 20
"""A page of tracks is written in one go, so it ends early rather than hold up commits."""
SWEEP_SECONDS = 0.1
START_SECONDS = 60
"""How long a request waits for a service that is starting."""


class Service:
    def __init__(
        self, store: Store, metrics: Metrics, checkpoint_every: int, shared: Shared | None = None
    ) -> None:
        self.metrics, self.limits, self._store = metrics, metrics.limits, store
        self._engine = Engine(store, metrics, checkpoint_every, shared)
        self.registry, self.hub = self._engine.registry, self._engine.hub
        self._started, self._born = asyncio.Event(), time.monotonic()

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Compile, and then serve."""
        if not warmup.is_cached("essentials"):
            log.info("Compiling the filters. This takes up to half a minute, on the first start only.")
        async with warmup.in_background() as rest_compiled:
            await _abandonable(warmup.essentials)
            await rest_compiled()
            async with self.serving():
                yield

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        """Recover; on the way out, finish what was submitted and checkpoint."""
        engine = self._engine
        self.registry.load_built_in()
        await engine.recover()
        async with asyncio.TaskGroup() as tasks:
            committing = tasks.create_task(engine.run())
            sweeping = tasks.create_task(self._sweep())
            tasks.create_task(engine.checkpoints.run())
            self._started.set()
            try:
                yield
            finally:
                sweeping.cancel()
                engine.drain()
                await asyncio.wait([committing])
                engine.checkpoints.close()

    @property
    def trouble(self) -> str | None:
        """Why the service cannot take measurements, if it cannot."""
        return self._engine.trouble if self._started.is_set() else "The service is compiling or recovering"

    @property
    def track_count(self) -> int:
        return len(self.registry.tracks)

    async def started(self) -> None:
        if not self._started.is_set():
            try:
                await asyncio.wait_for(self._started.wait(), START_SECONDS)
            except TimeoutError:
                raise Problem(
                    "The service is still starting; try again shortly", "unavailable", 503
                ) from None

    async def _sweep(self) -> None:
        def expire(tracks: list[LiveTrack], commit: Commit) -> None:
            spoken = set(commit.tracks)
            for track in tracks:
                if commit.track(track.id) is track and track not in spoken and has_expired(track, commit.now):
                    commit.delete(track)

        while True:
            await asyncio.sleep(SWEEP_SECONDS)
            await self._engine.probe()
            if expired := self._engine.timeouts.sweep(time.time()):
                with contextlib.suppress(Problem):
                    await self._engine.change(partial(expire, expired))
                for track in expired:
                    if track.key in self.registry.by_key:
                        self._engine.timeouts.watch(track)

    def measure(
        self, body: bytes | str, track: str | None, profile: str, detail: int, stream: Stream | None = None
    ) -> tuple[asyncio.Future[list[bytes]], bool, int]:
        """Queue a body's measurements. Returns the Results to come, whether it is a list, and its length."""
        items, is_list = measurements.decode(body, self.limits)
        batch = Batch(items, track, profile, detail, time.time_ns() // 1000, stream)
        return self.submit(batch), is_list, len(items)

    def submit(self, batch: Batch) -> asyncio.Future[list[bytes]]:
        return self._engine.measure(batch)

    def subscribe(
        self, ids: Iterable[str], prefix: str | None, max_rate: float | None
    ) -> AbstractContextManager[Source]:
        return self.hub.subscribe(ids, prefix, max_rate)

    def _parse(self, schema: type[T], body: bytes) -> T:
        return parse(schema, bodies.parse_json(body, self.limits))

    def check_profile(self, name: str) -> None:
        self.registry.profile(name)

    async def put_track(
        self, track_id: str, body: bytes, replace: bool
    ) -> tuple[bool, bytes, CompiledConfig]:
        """Returns whether the track is new, its document and its compiled config."""
        values.check_name(track_id, "id")
        compiled = await asyncio.to_thread(lambda: compile_config(self._parse(Config, body), self.limits))

        def put(commit: Commit) -> tuple[bool, LiveTrack]:
            existing = commit.track(track_id)
            if existing is None or replace:
                return True, commit.create(track_id, compiled, existing)
            if existing.compiled is compiled or existing.compiled.same_as(compiled):
                return False, existing
            cure = "add ?replace=true to start it afresh, or use another id"
            raise Problem(f"id: track {quote(track_id)} exists with another config; {cure}", "conflict", 409)

        created, track = await self._engine.change(put)
        return created, document(track), compiled

    def get_track(self, track_id: str) -> bytes:
        return document(self.registry.track(track_id))

    async def list_tracks(self, prefix: str, limit: int, cursor: str | None) -> bytes:
        try:
            after = None if cursor is None else bytes.fromhex(cursor).decode()
        except ValueError:
            raise bad_cursor() from None
        found = await self.track_ids(prefix, after, limit + 1)
        sizes = itertools.accumulate(size for _, size in found[:limit])
        limit = max(1, sum(size <= min(PAGE_BYTES, self.limits.reply_bytes) for size in sizes))
        ids = [track_id for track_id, _ in found[:limit]]
        texts, following = await self.documents(ids), ids[-1].encode().hex() if len(found) > limit else None
        return listing([texts[track_id] for track_id in ids if track_id in texts], following)

    async def track_ids(self, prefix: str, after: str | None, count: int) -> list[tuple[str, int]]:
        """In order, each with the rough size of its document."""
        tracks = itertools.islice(self.registry.matching(prefix, after), count)
        return [(track.id, track.compiled.reply_sizes[-1]) for track in tracks]

    async def documents(self, ids: list[str]) -> dict[str, bytes]:
        tracks = [track for track in map(self.registry.find, ids) if track]
        return {track.id: text for track, text in zip(tracks, documents(tracks), strict=True)}

    async def delete_track(self, track_id: str) -> None:
        def delete(commit: Commit) -> None:
            if not (track := commit.track(track_id)):
                raise unknown_track(track_id)
            commit.delete(track)

        await self._engine.change(delete)

    async def state(self, track_id: str, at: int | None) -> bytes:
        track = self.registry.track(track_id)
        found = await track.run(partial(states.state_at, track, at, queries.history_of(track, self._store)))
        return track.templates.gaussians(await queries.ask(found) if callable(found) else found)[0]

    async def forecast(self, track_id: str, at: int | None, like: Measurement) -> bytes:
        track = self.registry.track(track_id)
        history = queries.history_of(track, self._store)
        past, present = await track.run(lambda: (history(), track.buffer.state.copy()))
        return orjson.dumps(await queries.ask(forecasts.forecast, past, present, at, like))

    async def past(self, track_id: str) -> History:
        """Its methods block, so use them through `queries.ask`."""
        return await queries.past(self.registry.track(track_id), self._store)

    async def pin(self, track_id: str, body: bytes) -> tuple[bool, bytes]:
        """Returns whether the pin is new, and its Gaussian."""
        at = values.microseconds(self._parse(Pin, body).t)
        created, t = await rewrites.pin(self._engine, self.registry.track(track_id), at)
        pinned = orjson.loads(self.get_track(track_id)).get("pinned", [])
        return created, orjson.dumps(
            next((gaussian for gaussian in pinned if gaussian["t"] == t / 1e6), None)
        )

    async def unpin(self, track_id: str, at: int) -> None:
        await rewrites.unpin(self._engine, self.registry.track(track_id), at)

    async def reconfigure(self, past: History, compiled: CompiledConfig) -> None:
        assert isinstance(past.track, LiveTrack)
        await rewrites.reconfigure(self._engine, past.track, compiled)

    def status(self) -> dict[str, Any]:
        return {
            "time": time.time(),
            "uptime": time.monotonic() - self._born,
            "nodes": 1,
            "tracks": self.track_count,
            "subscribers": self.metrics.held["subscribers"],
            "measurements": dict(zip(STATUSES, self.metrics.counts, strict=True)),
        }

    async def particles(self, track_id: str, limit: int, quantiles: list[float]) -> bytes:
        track = self.registry.track(track_id)
        cloud = await track.run(partial(clouds.describe, track, limit, quantiles))
        return orjson.dumps(cloud, option=orjson.OPT_SERIALIZE_NUMPY)

    def get_profile(self, name: str) -> bytes:
        profile = self.registry.profile(name)
        built_in = profile is self.registry.built_in.get(name)
        return orjson.dumps(
            {"name": name, "config": orjson.Fragment(profile.config.text()), "built_in": built_in}
        )

    def list_profiles(self) -> bytes:
        return listing([self.get_profile(name) for name in sorted(self.registry.profiles)], None)

    async def put_profile(self, name: str, body: bytes) -> bool:
        """Returns whether the profile is new."""
        values.check_name(name, "name")
        profile = await asyncio.to_thread(lambda: Profile(self._parse(Config, body), self.limits))

        def put(commit: Commit) -> bool:
            new = commit.profile(name) is None
            commit.set_profile(name, profile)
            return new

        return await self._engine.change(put)

    async def delete_profile(self, name: str) -> None:
        def delete(commit: Commit) -> None:
            self._check_deletable(name, commit.profile(name) or self.registry.profile(name))
            commit.set_profile(name, None)

        await self._engine.change(delete)

    def _check_deletable(self, name: str, profile: Profile) -> None:
        if profile is self.registry.built_in.get(name):
            raise Problem(
                f"name: {name} is built in and cannot be deleted; PUT can cover it", "conflict", 409
            )


async def _abandonable(work: Callable[[], object]) -> None:
    """Run on a thread that the process need not wait for when it is told to stop."""
    outcome: Future[Any] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    await asyncio.wrap_future(outcome)
