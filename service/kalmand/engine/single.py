"""The service as one process, which holds every track and keeps the profiles in its own store."""

import asyncio
from collections.abc import Callable, Coroutine, Iterable
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from typing import Any

from kalmand.engine import status
from kalmand.engine.commit import Batch, Commit
from kalmand.engine.engine import Engine
from kalmand.engine.holder import Holder
from kalmand.engine.listing import Index
from kalmand.engine.metrics import Metrics
from kalmand.engine.profiles import checked_profile
from kalmand.engine.startup import Startup
from kalmand.engine.subscriptions import Source
from kalmand.storage.base import Store
from kalmand.wire.results import Results


class SingleService:
    """A `Service`."""

    def __init__(self, store: Store, metrics: Metrics, checkpoint_every: int) -> None:
        self.metrics, self.startup = metrics, Startup()
        self._engine = Engine(store, metrics, checkpoint_every, None)
        self._holder = Holder(self._engine)
        self.hub, self.profiles = self._engine.hub, self._engine.registry.profiles
        metrics.gauge(
            "tracks_in_memory", "All but the quiet ones.", lambda: len(self._engine.registry.tracks)
        )

    def running(self, stop: asyncio.Event) -> AbstractAsyncContextManager[None]:
        return self.startup.running(self._serving)

    def _serving(self) -> AbstractAsyncContextManager[None]:
        self.profiles.load_built_in()
        return self._holder.serving()

    @property
    def trouble(self) -> str | None:
        return self._engine.trouble if self.startup.done else "The service is compiling or recovering"

    @property
    def track_count(self) -> int:
        return self._engine.registry.count

    @property
    def index(self) -> Index:
        return self._holder

    def status(self) -> dict[str, Any]:
        return status.report(self.startup.uptime, 1, [status.Load.of(self.metrics, self.track_count)])

    async def holder(self, track_id: str) -> Holder:
        await self.startup.wait()
        return self._holder

    def submit(self, batch: Batch) -> asyncio.Future[Results]:
        return self._engine.measure(batch)

    def subscribe(
        self, ids: Iterable[str], prefix: str | None, max_rate: float | None
    ) -> AbstractContextManager[Source]:
        return self.hub.subscribe(ids, prefix, max_rate)

    async def alone(self, name: str, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        await work()

    async def put_profile(self, name: str, body: bytes) -> bool:
        profile = await checked_profile(name, body, self.metrics.limits)

        def put(commit: Commit) -> bool:
            new = commit.profile(name) is None
            commit.set_profile(name, profile)
            return new

        return await self._engine.change(put)

    async def delete_profile(self, name: str) -> None:
        def delete(commit: Commit) -> None:
            self.profiles.check_deletable(name, commit.profile(name) or self.profiles.named(name))
            commit.set_profile(name, None)

        await self._engine.change(delete)
