"""Sending a recording, and keeping account of what became of each reading."""

import asyncio
import dataclasses
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand.cli.failure import say
from kalmand.cli.reading import counted
from kalmand_client.files import Recording

BATCH = 1000
GROUP = 250_000
"""The readings that a private service holds at once, unless one track has more."""
EXAMPLES = 5
STATUSES = ("accepted", "reordered", "outlier", "duplicate", "rejected")
"""Where a step has several readings, its row shows the one whose status comes first here."""
CODES = {status: code for code, status in enumerate(STATUSES)}


class Tally:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._rejections: list[str] = []

    def add(self, results: list[dict[str, Any]], lines: NDArray[np.int64]) -> list[int]:
        """Returns the code of each status."""
        statuses = [result["status"] for result in results]
        self.counts.update(statuses)
        if len(self._rejections) < min(EXAMPLES, self.counts["rejected"]):
            self._rejections += [
                f"  line {line}: {result['reason']['message']} [{result['reason']['code']}]"
                for result, line in zip(results, lines, strict=True)
                if result["status"] == "rejected"
            ]
        return [CODES[status] for status in statuses]

    def report(self, unusable: int) -> None:
        parts = ", ".join(f"{self.counts[it]:,} {it}" for it in STATUSES if self.counts[it])
        left_out = f"; {counted(unusable, 'unusable row')}" if unusable else ""
        say(f"{counted(self.counts.total(), 'reading')}: {parts}{left_out}.")
        for rejection in self._rejections[:EXAMPLES]:
            say(rejection)
        if self.counts["outlier"] > max(5, self.counts.total() / 20):
            say("So many outliers suggest that the model does not suit the data; --config gives another.")


def measurements(recording: Recording, start: int, stop: int) -> list[dict[str, Any]]:
    batch = recording.measurements(start, stop)
    if recording.whole is None and recording.sensor is None and not recording.geographic:
        # A track takes its dimensions from its first reading, which may be an empty cell.
        for row in np.flatnonzero(np.isnan(recording.z[start:stop]).all(axis=1)).tolist():
            batch[row]["z"] = [None] * len(recording.names)
    return batch


async def batches(recording: Recording, speed: float | None) -> AsyncIterator[list[dict[str, Any]]]:
    """Each as soon as it is due. A slow service is caught up with, so delays do not add up."""
    start, began, t = 0, time.monotonic(), recording.t
    while start < len(recording):
        stop = min(start + BATCH, len(recording))
        if speed:
            await asyncio.sleep((t[start] - t[0]) / speed - (time.monotonic() - began))
            now = max(t[start], t[0] + (time.monotonic() - began) * speed)
            stop = min(stop, int(np.searchsorted(t, now, "right")))
        yield measurements(recording, start, stop)
        start = stop


def groups(recording: Recording) -> Iterator[Recording]:
    """The recording in parts of whole tracks, so that the service need not hold every history at once."""
    sizes = np.bincount(recording.track, minlength=len(recording.track_ids))
    numbers = (np.cumsum(sizes) - sizes) // GROUP
    # Ready-made measurements may differ in their states, which must all be known for the header.
    if recording.whole is not None or not numbers[-1]:
        yield recording
        return
    for number in np.unique(numbers):
        rows = (numbers == number)[recording.track]
        columns: dict[str, Any] = {
            name: value[rows] for name, value in vars(recording).items() if isinstance(value, np.ndarray)
        }
        if rows.any():
            yield dataclasses.replace(recording, **columns)
