"""Replaying into a running service."""

import asyncio
import contextlib
import gc
import os.path
import uuid
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator
from typing import Any, Literal

import numpy as np
import orjson

from kalmand.cli.connecting import PATIENCE_SECONDS
from kalmand.cli.reading import counted
from kalmand.cli.replaying import feed
from kalmand.cli.replaying.feed import Sent
from kalmand.cli.replaying.job import Described, Job, Past, ReplayError
from kalmand.cli.replaying.labels import labels_of
from kalmand.config.models import ORDERS
from kalmand.export import Estimates
from kalmand.export.steps import Array
from kalmand_client import AccessError, AsyncClient, KalmandError, NotFoundError, Track
from kalmand_client.devices.fix import MOTION
from kalmand_client.files import Recording

AT_ONCE = 16
"""Tracks that are created together, so that they share a commit."""


@contextlib.asynccontextmanager
async def connect(url: str, job: Job, recording: Recording) -> AsyncIterator["Remote"]:
    try:
        client = AsyncClient(url, key=job.key, timeout=PATIENCE_SECONDS)
    except ValueError as error:
        raise ReplayError(str(error) if str(error).startswith("key") else f"--url: {error}") from None
    async with client:
        healthy = False
        with contextlib.suppress(TimeoutError):
            healthy = await asyncio.wait_for(client.healthy(), 10)
        if not healthy:
            raise ReplayError(
                f"no service answers at {url}; start one with `kalmand serve`, or leave out --url."
            )
        try:
            async with _profile(client, job, recording) as (profile, chosen):
                with _rare_collections():
                    yield Remote(client, job, profile, chosen)
        except KalmandError as error:
            raise ReplayError(error.detail) from None


@contextlib.contextmanager
def _rare_collections() -> Iterator[None]:
    """A page of history is many small lists without cycles, which would keep the collector busy."""
    before = gc.get_threshold()
    gc.set_threshold(200_000)
    try:
        yield
    finally:
        gc.set_threshold(*before)


@contextlib.asynccontextmanager
async def _profile(
    client: AsyncClient, job: Job, recording: Recording
) -> AsyncIterator[tuple[str | None, tuple[str, dict[str, Any]]]]:
    """A config becomes a profile for the run, so that it takes its dimensions from the readings.

    The name is None if the key may not change profiles.
    """
    if job.config is None:
        profiles = await client.profiles()
        name = job.profile_among(profiles, recording)
        yield name, (f"the profile {name}", profiles[name])
        return
    temporary: str | None = None
    try:
        await client.set_profile(name := f"replay-{uuid.uuid4().hex}", job.config)
        temporary = name
    except AccessError as error:
        if error.status == 401:
            raise
    except KalmandError as error:
        raise ReplayError(f"--config: {error.detail}") from None
    try:
        yield temporary, ("the given config", job.config)
    finally:
        if temporary:
            with contextlib.suppress(KalmandError, TimeoutError):
                await asyncio.wait_for(client.delete_profile(temporary), 5)


class Remote:
    def __init__(
        self,
        client: AsyncClient,
        job: Job,
        profile: str | None,
        chosen: tuple[str, dict[str, Any]],
    ) -> None:
        self._client, self._job, self._profile = client, job, profile
        self.chosen = chosen

    async def prepare(self, recording: Recording) -> None:
        await self._make_room(recording.track_ids)
        await self._create_tracks(recording, self.chosen[1])

    async def _existing(self, ids: list[str]) -> dict[str, Track]:
        if len(ids) > 20:
            wanted, prefix = set(ids), os.path.commonprefix(ids)  # noqa: RUF071
            return {it.id: it for it in await self._client.tracks(prefix) if it.id in wanted}
        found = {}
        for id in ids:
            with contextlib.suppress(NotFoundError):
                found[id] = await self._client.track(id)
        return found

    async def _make_room(self, ids: list[str]) -> None:
        taken = list(await self._existing(ids))
        if taken and not self._job.replace:
            raise ReplayError(
                f"the service already has {counted(len(taken), 'track')} of this file, such as {taken[0]!r}; "
                "give --prefix to use other ids, or --replace to delete what it has."
            )
        for id in taken:
            with contextlib.suppress(NotFoundError):
                await self._client.delete_track(id)

    async def _create_tracks(self, recording: Recording, config: dict[str, Any]) -> None:
        """Those that the profile cannot make, or would leave without labels. Each is as it would be."""
        model, wanted = config.get("model"), list[tuple[str, dict[str, Any]]]()
        unsized = isinstance(model, dict) and str(model.get("type")) in ORDERS and model.get("dims") is None
        for number, row in zip(*np.unique(recording.track, return_index=True), strict=True):
            labels = {} if self._job.config else labels_of(recording, number, config)
            if self._profile and not labels:
                continue
            own = config | {"labels": labels} if labels else config
            if unsized:
                z = feed.measurements(recording, row, row + 1)[0].get("z")
                dims = len(z) if isinstance(z, list) else None if z is None else 1
                if config.get("frame") == "wgs84" and dims != 3:
                    dims = 2
                own = own | {"model": config["model"] | {"dims": dims}}
            wanted.append((recording.track_ids[number], own))
        try:
            for start in range(0, len(wanted), AT_ONCE):
                await asyncio.gather(
                    *(self._client.create_track(*it) for it in wanted[start : start + AT_ONCE])
                )
        except KalmandError as error:
            if isinstance(error, AccessError) or not self._job.config:
                raise
            raise ReplayError(f"--config: {error.detail}") from None

    async def send(self, part: Recording, results: bool) -> AsyncGenerator[Sent, None]:
        batches, start = feed.batches(part, self._job.speed), 0
        stream = self._client.stream(
            batches, profile=self._profile, reply="full" if results else "ack", in_flight=2
        )
        async with contextlib.aclosing(stream):
            async for replies in stream:
                codes = np.array([feed.CODES[reply["status"]] for reply in replies])
                reasons = {
                    i: (it.reason.message, it.reason.code)
                    for i, it in enumerate(replies)
                    if "reason" in it and it.reason
                }
                texts = [orjson.dumps(reply.raw) for reply in replies if results]
                yield Sent(start + np.arange(len(replies)), codes, reasons, texts)
                start += len(replies)

    async def describe(self, ids: list[str]) -> dict[str, Described]:
        tracks = await self._existing(ids)
        return {id: Described(it.config, it.states) for id, it in tracks.items() if it.filtered is not None}

    async def history(self, id: str, readings: int, advance: Callable[[float], None]) -> Past:
        outliers, noise, learns = list[Any](), list[Array](), b'"auto"' in orjson.dumps(self.chosen[1])
        shared = ReplayError(
            f"something else is writing to track {id!r}; give --prefix to keep apart from it."
        )

        async def fetch(kind: Literal["filtered", "smoothed"]) -> tuple[Array, Estimates]:
            pages, count = [], 0
            async for page in self._client.history_pages(id, kind, readings=learns and kind == "filtered"):
                # No track has more steps than readings, unless something else is writing to it too.
                if (count := count + len(page)) > readings:
                    raise shared
                pages.append((page.t, page.mean, page.sd))
                if page.learned:
                    read = (it for step in page.readings or () for it in step if it.sensor != MOTION)
                    outliers.append(np.array([it.status == "outlier" for it in read], np.bool_))
                    noise.extend(
                        np.array([it["R"][name] for it in page.learned])
                        for name in [*(page.learned[0].R or ())][:1]
                    )
                advance(len(page) / 2)
                # Each HTTP response is a cycle that holds a page's bytes, and collections are rare here.
                gc.collect(1)
            advance((readings - count) / 2)
            t, mean, sd = map(np.concatenate, zip(*pages, strict=True))
            return t, Estimates(mean, sd)

        (times, filtered), (again, smoothed) = await fetch("filtered"), await fetch("smoothed")
        if not np.array_equal(times, again):
            raise shared
        return Past(times, filtered, smoothed, outliers, noise)
