"""One replay, from choosing where its tracks are to the last byte of output."""

import asyncio
import contextlib
import dataclasses
import itertools
import sys
from collections.abc import AsyncIterator, Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from kalmand.cli.failure import say
from kalmand.cli.reading import counted
from kalmand.cli.replaying import feed
from kalmand.cli.replaying.job import Described, Filters, Job, ReplayError
from kalmand.cli.replaying.output import Output, Progress
from kalmand.cli.replaying.own_table import OwnTable
from kalmand.cli.replaying.summary import Summary
from kalmand.config.values import check_name
from kalmand.export import Layout, Readings, Steps, Writer
from kalmand.export.steps import measured_states
from kalmand.export.writers import WRITERS
from kalmand.problems import Problem
from kalmand_client.devices.fix import MOTION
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
    asyncio.run(replay.run())
    if replay.tally.counts["rejected"] == len(recording):
        raise ReplayError("every reading was rejected; see that the columns suit the profile or config.")


def _filters(job: Job, recording: Recording) -> contextlib.AbstractAsyncContextManager[Filters]:
    """Each way has heavy imports that the other does not need."""
    if job.url is not None:
        from kalmand.cli.replaying.remote import connect

        return connect(job.url, job, recording)
    from kalmand.cli.replaying.local import Local

    return contextlib.aclosing(Local(job, recording))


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
        self._table: OwnTable | None = None
        self._measured: list[int] = []
        self.tally = feed.Tally()

    async def run(self) -> None:
        job, recording = self._job, self._recording
        try:
            async with _filters(job, recording) as filters:
                self._announce(*filters.chosen)
                self._take_in_full(filters.chosen[1])
                await filters.prepare(self._recording)
                streaming = self._on_screen and job.format == "jsonl"
                with contextlib.closing(Progress(not streaming)) as progress:
                    await self._replay(filters, progress)
            self._summary.report()
            if self._plot and job.plot:
                with contextlib.closing(Output(job.plot)) as picture:
                    await picture.write(map(self._plot.render, [job.plot.suffix[1:].lower()]))
        except BrokenPipeError:
            self.tally.counts.clear()
            raise
        finally:
            self._output.close()
            if self.tally.counts:
                self.tally.report(recording.unusable)

    def _announce(self, what: str, config: dict[str, Any]) -> None:
        format, geographic = self._job.format, config.get("frame") == "wgs84"
        if format in WRITERS and WRITERS[format].needs_geography and not geographic:
            cure = "name the columns with --lat and --lon, use --profile gps, or choose csv or jsonl"
            raise ReplayError(f"--format {format} needs the wgs84 frame, which {what} does not have; {cure}.")
        say(f"Filtering {counted(len(self._recording.track_ids), 'track')} with {what}.")
        if self._recording.geographic and not geographic:
            say('Its frame is not "wgs84", so degrees are treated as plain numbers.')

    def _take_in_full(self, config: dict[str, Any]) -> None:
        """With as much of each fix as the config can take."""
        geographic = config.get("frame") == "wgs84"
        self._summary = Summary(self._recording, geographic)
        if self._recording.geographic and geographic:
            sensors = config.get("sensors")
            self._recording = self._recording.in_full(motion=isinstance(sensors, dict) and MOTION in sensors)

    async def _replay(self, filters: Filters, progress: Progress) -> None:
        job, recording, lines = self._job, self._recording, self._job.format == "jsonl"
        filtering, smoothing = (progress.bar(it, len(recording)) for it in ("Filtering", "Smoothing"))
        for part in [recording] if job.url or job.speed or lines else feed.groups(recording):
            codes = np.full(len(part), feed.CODES["rejected"], np.int8)
            async with contextlib.aclosing(filters.send(part, lines)) as stream:
                async for whole in stream:
                    sent = whole.of_file(part)
                    codes[sent.rows] = sent.codes
                    self.tally.add(sent, part)
                    if sent.results:
                        await self._output.write([b"\n".join(sent.results), b"\n"])
                    filtering(len(whole.rows))
            async for steps in self._steps(filters, part, codes, smoothing):
                if self._writer and self._on_screen:
                    progress.close()
                await self._export(steps)
        if self._writer:
            await self._output.write([self._writer.tail()])
        if self._table:
            progress.close()
            await self._output.write(self._table.text())

    async def _steps(
        self, filters: Filters, part: Recording, codes: NDArray[np.int8], advance: Callable[[float], None]
    ) -> AsyncIterator[Steps]:
        """Each track's history, with what was read beside it."""
        order = np.argsort(part.track, kind="stable")
        numbers, starts = np.unique(part.track[order], return_index=True)
        ids = [part.track_ids[number] for number in numbers]
        tracks = await filters.describe(ids)
        if tracks and not self._layout:
            self._begin([tracks[id] for id in ids if id in tracks])
        for id, rows in zip(ids, np.split(order, starts[1:]), strict=True):
            used = rows[codes[rows] != feed.CODES["rejected"]]
            if id not in tracks:
                if len(used):
                    say(f"Track {id!r} expired or was deleted before its history could be fetched.")
                continue
            times, filtered, smoothed, outliers, noise = await filters.history(id, len(rows), advance)
            # Retention may have let the start go.
            slack = (tracks[id].config["model"].get("step") or 0) / 2 + 1e-6
            used = used[part.t[used] >= (times[0] - slack if len(times) else np.inf)]
            if outliers:
                self.tally.revise(codes, used, np.concatenate(outliers))
            left_out = codes[used] == feed.CODES["outlier"]
            readings = Readings.by_step(times, part.t[used], part.z[used], codes[used])
            steps = Steps(id, tracks[id].states, times, filtered, smoothed, readings)
            if self._table and part.cell is not None:
                self._table.add(steps, part.cell[used], part.t[used], left_out)
            self._summary.add(steps, self._measured, int(left_out.sum()), noise)
            yield steps

    async def _export(self, steps: Steps) -> None:
        if self._writer:
            await self._output.write(itertools.chain([self._head], self._writer.track(steps)))
            self._head = b""
        if self._plot:
            self._plot.add(steps)

    def _begin(self, tracks: list[Described]) -> None:
        job, recording, first = self._job, self._recording, tracks[0]
        states = list(dict.fromkeys(state for track in tracks for state in track.states))
        geographic = first.config["frame"] == "wgs84"
        self._layout = Layout(states, geographic, recording.absolute_time, True, recording.names)
        self._measured = measured_states(first.config, first.states, len(recording.names))
        if job.format == "table":
            self._table = OwnTable(recording, first.states, self._measured, geographic)
        if job.format in WRITERS:
            self._writer = WRITERS[job.format](self._layout)
            self._head = self._writer.head()
        if job.plot:
            from kalmand.export.plot import Plot

            self._plot = Plot(self._layout, job.title, len(recording.track_ids), self._measured)
