"""What the API asks of a process, which is a single service or a node of a cluster."""

import asyncio
from collections.abc import Callable, Coroutine, Iterable
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from typing import Any, Protocol

from kalmand.engine.commit import Batch
from kalmand.engine.holder import Holder
from kalmand.engine.listing import Index
from kalmand.engine.metrics import Metrics
from kalmand.engine.profiles import Profiles
from kalmand.engine.startup import Startup
from kalmand.engine.subscriptions import Hub, Source
from kalmand.wire.results import Results


class Service(Protocol):
    metrics: Metrics
    startup: Startup
    hub: Hub
    profiles: Profiles
    """For reading. They change through `put_profile` and `delete_profile`."""

    def running(self, stop: asyncio.Event) -> AbstractAsyncContextManager[None]:
        """Enter it to start. A service that cannot go on sets `stop`, and raises the reason on exit."""

    @property
    def trouble(self) -> str | None:
        """Why it cannot take measurements, if it cannot."""

    @property
    def track_count(self) -> int:
        """Of this process alone."""

    @property
    def index(self) -> Index:
        """Every track, wherever it is."""

    def status(self) -> dict[str, Any]: ...

    async def holder(self, track_id: str) -> Holder:
        """What has this track, or would have it. A node can tell only if it is the track's owner."""

    def submit(self, batch: Batch) -> asyncio.Future[Results]:
        """One Result for each item, once they are durable. A rejected item's is a `Rejection`."""

    def subscribe(
        self, ids: Iterable[str], prefix: str | None, max_rate: float | None
    ) -> AbstractContextManager[Source]: ...

    async def alone(self, name: str, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Do endless work until cancelled. Of the nodes that ask under one name, one does at a time."""

    async def put_profile(self, name: str, body: bytes) -> bool:
        """Returns whether the profile is new."""

    async def delete_profile(self, name: str) -> None: ...
