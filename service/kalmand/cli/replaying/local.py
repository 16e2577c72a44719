"""Replaying in this process, on the library."""

import asyncio
import contextlib
import dataclasses
from collections import defaultdict
from collections.abc import AsyncGenerator, Callable, Generator, Iterator
from typing import Any

import numpy as np

from kalmand.cli.replaying import ahead, feed
from kalmand.cli.replaying.feed import Sent
from kalmand.cli.replaying.job import Described, Job, Past, ReplayError
from kalmand.config.profiles import BUILT_IN, Profile
from kalmand.estimation import Integers, reports, review
from kalmand.estimation.status import OUTLIER, REJECTED, STATUSES
from kalmand.export import Estimates
from kalmand.library.configs import ConfigLike, profile_of
from kalmand.library.run import Run, Taken
from kalmand.library.series import rows_by_track
from kalmand.problems import Problem
from kalmand.tracks import measurements
from kalmand.tracks.history import EARLIEST, LATEST, History
from kalmand.tracks.track import Track
from kalmand.wire import render, typesetting
from kalmand.wire.measurements import rejection
from kalmand_client.devices.fix import MOTION
from kalmand_client.files import Recording
from kalmand_client.frames import Form, Table

_CODES = np.array([feed.CODES[status] for status in STATUSES])


def compiled_profile(config: ConfigLike) -> Profile:
    try:
        return profile_of(config)
    except Problem as problem:
        raise ReplayError(f"--config: {problem.detail}") from None


class Runs(defaultdict[str, Run]):
    """The tracks of a recording, by id."""

    def __init__(self, profile: Profile) -> None:
        super().__init__(lambda: Run(profile))

    def take_all(self, recording: Recording) -> Generator[Sent, None, None]:
        """Track by track, which is quicker than in time order."""
        if (table := _table(recording)) is None:
            for start in range(0, len(recording), feed.BATCH):
                yield self.take(feed.measurements(recording, start, start + feed.BATCH), start, results=False)
            return
        tracks = rows_by_track(table)
        parts = (
            _take_track(self[recording.track_ids[table.track[rows[0]]]], recording, table, rows)
            for rows in tracks
        )
        yield from ahead.of_tracks(parts, len(recording) / len(tracks))

    def take(self, batch: list[dict[str, Any]], start: int, results: bool) -> Sent:
        """The measurements of the rows from `start` on."""
        by_track: defaultdict[str, list[int]] = defaultdict(list)
        for position, measurement in enumerate(batch):
            by_track[measurement["track"]].append(position)
        codes, problems, texts = (
            np.empty(len(batch), np.int64),
            dict[int, Problem](),
            [b""] * (len(batch) * results),
        )
        for id, positions in by_track.items():
            items = [measurements.convert(batch[position]) for position in positions]
            taken = self[id].take(items, detail=reports.FULL if results else reports.ACK)
            codes[positions] = taken.codes
            problems |= {positions[index]: problem for index, problem in taken.problems.items()}
            if results:
                own = self._results(id, taken) | {
                    i: rejection(items[i], id, it) for i, it in taken.problems.items()
                }
                for index, text in own.items():
                    texts[positions[index]] = text
        return _sent(start + np.arange(len(batch)), codes, dict(sorted(problems.items())), texts)

    def _results(self, id: str, taken: Taken) -> dict[int, bytes]:
        if not (taken.outcome and (track := self[id].track)):
            return {}
        opening, templates = render.opening(id), render.templates_of(track.compiled)
        shapes = taken.outcome.shapes.tolist()
        texts = typesetting.fill(
            [templates[it] for it in shapes], taken.outcome.reports, [opening] * len(shapes)
        )
        return dict(zip(taken.reached, texts, strict=True))


def _take_track(run: Run, recording: Recording, table: Table, rows: Integers) -> Iterator[Sent]:
    if recording.geographic and np.isnan(table.z[rows[0], -1]):
        # As in a service, a track whose first fix has no altitude keeps none.
        table = dataclasses.replace(table, z=table.z[:, :2])
    size = table.z.shape[1] * recording.geographic
    for piece, taken in run.take_rows(table, rows, size, recording.correlated):
        yield _sent(piece, taken.codes, taken.problems, [])


def _table(recording: Recording) -> Table | None:
    """None if its rows need checking one by one."""
    if recording.whole is not None or np.isinf(recording.z).any() or not (np.abs(recording.t) < 1e11).all():
        return None
    fields = {} if recording.R is None else {"R": recording.R}
    if recording.sensor is not None:
        fields["sensor"] = np.array([name or None for name in recording.sensor_ids], object)[recording.sensor]
    t = np.rint(recording.t * 1e6).astype(np.int64)
    return Table(recording.z, t, recording.names, recording.track, recording.track_ids, fields, Form())


def _sent(rows: Integers, codes: Integers, problems: dict[int, Problem], results: list[bytes]) -> Sent:
    reasons = {position: (problem.detail, problem.code) for position, problem in problems.items()}
    return Sent(rows, _CODES[np.minimum(codes, REJECTED)], reasons, results)


def _smooth(track: Track) -> Iterator[float | Past]:
    """The share of the track that each block was, from the last on, and then the whole."""
    past = History(track)
    table = np.empty((past.count, 1 + 4 * len(track.compiled.states)))
    smoother, start = review.BackwardPass.begin(past.estimator), past.count
    outliers, noise, names = [], [], np.array(track.compiled.sensor_names)
    # Whole covariances are held for a block only.
    for block in past.blocks(EARLIEST, LATEST, backward=True):
        steps = block.last_of_steps()
        # A step that goes on in the later block has its estimate there.
        count = len(steps) - int(steps.t[-1] in smoother.reached.t)
        smoother, smoothed = smoother.smoothing(block)
        filtered = review.filtered(past.estimator, steps)
        parts = [values for it in (filtered, smoothed) for values in (it.mean, np.sqrt(it.variances))]
        table[start - count : start] = np.column_stack([filtered.t, *parts])[:count]
        start -= count
        if learned := steps.first(count).figures().get("learned"):
            outliers.append((block["status"] == OUTLIER)[(names != MOTION)[block.sensor]])
            noise += [it.copy() for it in learned.get("R", {}).values()][:1]
        yield len(block) / past.count
    mean, sd, smoothed_mean, smoothed_sd = np.hsplit(table[start:, 1:], 4)
    estimates = Estimates(mean, sd), Estimates(smoothed_mean, smoothed_sd)
    yield Past(table[start:, 0], *estimates, outliers[::-1], noise[::-1])


class Local:
    def __init__(self, job: Job, recording: Recording) -> None:
        name = None if job.config is not None else job.profile_among(BUILT_IN, recording)
        profile = compiled_profile(name or job.config or {})
        self.chosen = f"the profile {name}" if name else "the given config", profile.config.document()
        self._runs, self._speed = Runs(profile), job.speed
        self._pasts: Generator[float | Past, None, None] = ahead.chained(())

    async def aclose(self) -> None:
        self._pasts.close()

    async def prepare(self, recording: Recording) -> None:
        """There are no other tracks."""

    async def send(self, part: Recording, results: bool) -> AsyncGenerator[Sent, None]:
        start = 0
        if results or self._speed:
            async for batch in feed.batches(part, self._speed):
                yield self._runs.take(batch, start, results)
                start += len(batch)
        else:
            with contextlib.closing(self._runs.take_all(part)) as stream:
                for sent in stream:
                    yield sent
                    await asyncio.sleep(0)  # Ctrl-C takes effect here.

    async def describe(self, ids: list[str]) -> dict[str, Described]:
        tracks = {id: track for id in ids if (track := self._runs[id].track) and track.buffer.count}
        described = {
            it: Described(it.config.document(), it.states)
            for it in {track.compiled for track in tracks.values()}
        }
        self._pasts.close()
        # Each track is let go once it is smoothed.
        parts = (_smooth(track) for id in [*tracks] if (track := self._runs.pop(id).track))
        readings = sum(it.buffer.archived + it.buffer.count for it in tracks.values())
        self._pasts = ahead.of_tracks(parts, readings / max(len(tracks), 1))
        return {id: described[track.compiled] for id, track in tracks.items()}

    async def history(self, id: str, readings: int, advance: Callable[[float], None]) -> Past:
        while not isinstance(found := next(self._pasts), Past):
            advance(readings * found)
            await asyncio.sleep(0)
        return found
