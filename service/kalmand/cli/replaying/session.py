"""One replay, from finding a service to the last byte of output."""

import asyncio
import contextlib
import dataclasses
import gc
import itertools
import os.path
import sys
import uuid
from collections.abc import AsyncIterator, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import orjson
from numpy.typing import NDArray
from rich.progress import Progress

from kalmand import server
from kalmand.cli.connecting import PATIENCE_SECONDS, privately
from kalmand.cli.failure import say
from kalmand.cli.reading import counted
from kalmand.cli.replaying import feed, results
from kalmand.cli.replaying.job import Job, ReplayError
from kalmand.cli.replaying.output import Output, progress_bar
from kalmand.config.models import ORDERS
from kalmand.config.values import check_name
from kalmand.export import WRITERS, Layout, Writer
from kalmand.problems import Problem
from kalmand_client import AccessError, AsyncClient, KalmandError, NotFoundError, Track
from kalmand_client.files import Recording

if TYPE_CHECKING:
    from kalmand.export.plot import Plot


def run(job: Job, recording: Recording) -> None:
    """Raises `ReplayError`, `BrokenPipeError` or `KeyboardInterrupt` if it does not finish."""
    recording = dataclasses.replace(recording, track_ids=[job.prefix + id for id in recording.track_ids])
    try:
        for id in recording.track_ids if job.prefix else ():
            check_name(id, "--prefix")
    except Problem as problem:
        raise ReplayError(problem.detail) from None
    replay = _Replay(job, recording)
    try:
        with _rare_collections():
            server.run(_at(job.url, job.key, replay) if job.url is not None else privately(replay.run))
    except server.ServerError as error:
        raise ReplayError(str(error)) from None
    except KalmandError as error:
        raise ReplayError(error.detail) from None
    if not replay.finished:
        raise KeyboardInterrupt
    if replay.tally.counts["rejected"] == len(recording):
        raise ReplayError("every reading was rejected; see that the columns suit the profile or config.")


@contextlib.contextmanager
def _rare_collections() -> Iterator[None]:
    """A page of history is many small lists without cycles, which would keep the collector busy."""
    before = gc.get_threshold()
    gc.set_threshold(200_000)
    try:
        yield
    finally:
        gc.set_threshold(*before)


async def _at(url: str, key: str | None, replay: "_Replay") -> None:
    try:
        client = AsyncClient(url, key=key, timeout=PATIENCE_SECONDS)
    except ValueError as error:
        raise ReplayError(str(error) if str(error).startswith("key") else f"--url: {error}") from None
    async with client:
        with contextlib.suppress(TimeoutError):
            if await asyncio.wait_for(client.healthy(), 10):
                return await replay.run(client)
        raise ReplayError(f"no service answers at {url}; start one with `kalmand serve`, or leave out --url.")


class _Replay:
    def __init__(self, job: Job, recording: Recording) -> None:
        self._job, self._recording = job, recording
        self._output = Output(job.output)
        # Data on the terminal is progress enough, and a bar would cut into it.
        self._on_screen = not job.output and sys.stdout.isatty()
        self._head = b""
        self._writer: Writer | None = None
        self._plot: Plot | None = None
        self._layout: Layout | None = None
        self.tally, self.finished = feed.Tally(), False

    async def run(self, client: AsyncClient) -> None:
        job, recording = self._job, self._recording
        try:
            async with self._profile(client) as profile:
                if job.url:
                    await self._make_room(client)
                if profile is None and job.config is not None:
                    await self._create_tracks(client, job.config)
                with progress_bar(not (self._on_screen and job.format == "jsonl")) as progress:
                    await self._replay(client, profile, progress)
            if self._plot and job.plot:
                with contextlib.closing(Output(job.plot)) as picture:
                    await picture.write(map(self._plot.render, [job.plot.suffix[1:].lower()]))
            self.finished = True
        except BrokenPipeError:
            self.tally.counts.clear()
            raise
        finally:
            self._output.close()
            if self.tally.counts:
                self.tally.report(recording.unusable)

    @contextlib.asynccontextmanager
    async def _profile(self, client: AsyncClient) -> AsyncIterator[str | None]:
        """A config becomes a profile for the run, so that it takes its dimensions from the readings.

        Gives None if the key may not change profiles.
        """
        job = self._job
        if job.config is None:
            name = job.profile or ("gps" if self._recording.geographic else "default")
            profiles = await client.profiles()
            if name not in profiles:
                raise ReplayError(f"--profile is {name!r}; use one of {', '.join(profiles)}, or --config.")
            self._announce(f"the profile {name}", profiles[name])
            yield name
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
            self._announce("the given config", job.config)
            yield temporary
        finally:
            if temporary:
                with contextlib.suppress(KalmandError, TimeoutError):
                    await asyncio.wait_for(client.delete_profile(temporary), 5)

    async def _create_tracks(self, client: AsyncClient, config: dict[str, Any]) -> None:
        """Each as a profile would make it from its first reading."""
        recording, model = self._recording, config.get("model")
        unsized = isinstance(model, dict) and str(model.get("type")) in ORDERS and model.get("dims") is None
        for number, row in zip(*np.unique(recording.track, return_index=True), strict=True):
            own = config
            if unsized:
                z = feed.measurements(recording, row, row + 1)[0].get("z")
                dims = len(z) if isinstance(z, list) else None if z is None else 1
                if config.get("frame") == "wgs84" and dims != 3:
                    dims = 2
                own = config | {"model": config["model"] | {"dims": dims}}
            try:
                await client.create_track(recording.track_ids[number], own)
            except AccessError:
                raise
            except KalmandError as error:
                raise ReplayError(f"--config: {error.detail}") from None

    def _announce(self, what: str, config: dict[str, Any]) -> None:
        format, geographic = self._job.format, config.get("frame") == "wgs84"
        if format in WRITERS and WRITERS[format].needs_geography and not geographic:
            cure = "name the columns with --lat and --lon, use --profile gps, or choose csv or jsonl"
            raise ReplayError(f"--format {format} needs the wgs84 frame, which {what} does not have; {cure}.")
        say(f"Filtering {counted(len(self._recording.track_ids), 'track')} with {what}.")
        if self._recording.geographic and not geographic:
            say('Its frame is not "wgs84", so degrees are treated as plain numbers.')

    async def _existing(self, client: AsyncClient, ids: list[str]) -> dict[str, Track]:
        if len(ids) > 20:
            wanted = set(ids)
            return {it.id: it for it in await client.tracks(os.path.commonprefix(ids)) if it.id in wanted}  # noqa: RUF071
        found = {}
        for id in ids:
            with contextlib.suppress(NotFoundError):
                found[id] = await client.track(id)
        return found

    async def _make_room(self, client: AsyncClient) -> None:
        taken = list(await self._existing(client, self._recording.track_ids))
        if taken and not self._job.replace:
            raise ReplayError(
                f"the service already has {counted(len(taken), 'track')} of this file, such as {taken[0]!r}; "
                "give --prefix to use other ids, or --replace to delete what it has."
            )
        for id in taken:
            with contextlib.suppress(NotFoundError):
                await client.delete_track(id)

    async def _replay(self, client: AsyncClient, profile: str | None, progress: Progress) -> None:
        job, recording = self._job, self._recording
        tabled = job.format != "jsonl" or job.plot
        self._progress = progress
        self._filtering = progress.add_task("Filtering", total=len(recording))
        self._smoothing = progress.add_task("Smoothing", total=len(recording), visible=bool(tabled))
        in_order = job.url or job.speed or job.format == "jsonl"
        for part in [recording] if in_order else feed.groups(recording):
            codes = await self._send(client, profile, part)
            if tabled:
                await self._export(client, part, codes)
        if self._writer:
            await self._output.write([self._writer.tail()])

    async def _send(self, client: AsyncClient, profile: str | None, part: Recording) -> NDArray[np.int8]:
        codes, start, lines = np.empty(len(part), np.int8), 0, self._job.format == "jsonl"
        batches = feed.batches(part, self._job.speed)
        stream = client.stream(batches, profile=profile, reply="full" if lines else "ack", in_flight=2)
        async with contextlib.aclosing(stream):
            async for replies in stream:
                raw, stop = [reply.raw for reply in replies], start + len(replies)
                codes[start:stop] = self.tally.add(raw, part.line[start:stop])
                if lines:
                    await self._output.write([b"\n".join(map(orjson.dumps, raw)), b"\n"])
                self._progress.advance(self._filtering, len(raw))
                start = stop
        return codes

    async def _export(self, client: AsyncClient, part: Recording, codes: NDArray[np.int8]) -> None:
        order = np.argsort(part.track, kind="stable")
        numbers, starts = np.unique(part.track[order], return_index=True)
        ids = [part.track_ids[number] for number in numbers]
        tracks = {id: it for id, it in (await self._existing(client, ids)).items() if it.filtered is not None}
        if tracks and not self._layout:
            self._begin([tracks[id] for id in ids if id in tracks])
        for id, rows in zip(ids, np.split(order, starts[1:]), strict=True):
            if id not in tracks:
                if (codes[rows] != feed.CODES["rejected"]).any():
                    say(f"Track {id!r} expired or was deleted before its history could be fetched.")
                continue
            steps = await results.fetch(
                client, tracks[id], part.t[rows], part.z[rows], codes[rows], self._advance
            )
            if self._writer:
                if self._on_screen and not self._progress.disable:
                    self._progress.stop()
                await self._output.write(itertools.chain([self._head], self._writer.track(steps)))
                self._head = b""
            if self._plot:
                self._plot.add(steps)
            if part is not self._recording:
                await client.delete_track(id)

    def _advance(self, readings: float) -> None:
        self._progress.advance(self._smoothing, readings)
        # Each HTTP response is a cycle that holds a page's bytes, and collections are rare here.
        gc.collect(1)

    def _begin(self, tracks: list[Track]) -> None:
        job, recording, first = self._job, self._recording, tracks[0]
        states = list(dict.fromkeys(state for track in tracks for state in track.states))
        geographic = first.config["frame"] == "wgs84"
        self._layout = Layout(states, geographic, recording.absolute_time, True, recording.names)
        if job.format in WRITERS:
            self._writer = WRITERS[job.format](self._layout)
            self._head = self._writer.head()
        if job.plot:
            from kalmand.export.plot import Plot

            measured = results.measured_states(first.config, first.states, len(recording.names))
            self._plot = Plot(self._layout, job.title, len(recording.track_ids), measured)
