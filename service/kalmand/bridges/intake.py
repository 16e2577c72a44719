"""From a device or a source into the service, by the path that every measurement takes."""

import asyncio
import time
from collections.abc import Iterable, Sequence

import orjson

from kalmand.bridges.backoff import Backoff
from kalmand.engine.commit import Batch
from kalmand.engine.service import Service
from kalmand.engine.tallies import Tally
from kalmand.engine.track import was_stored
from kalmand.estimation.reports import ACK
from kalmand.problems import Problem
from kalmand.tracks.measurements import Item, Measurement, Unreadable
from kalmand.wire.measurements import Rejection
from kalmand_client.devices.fix import MOTION, Decoded, Fix, UnusableError

FORGET_SECONDS = 3600
"""After this long, a track that lacked the motion sensor is offered it again."""


class Intake:
    def __init__(self, service: Service, tally: Tally, marks: Sequence[bytes]) -> None:
        self._service, self.tally, self._marks = service, tally, marks
        self._motionless: set[str | int | None] = set()
        self._forget_at = 0.0

    def is_echo(self, message: bytes) -> bool:
        """Whether one of this service's sinks sent it."""
        return any(mark in message for mark in self._marks)

    def items(self, decoded: Iterable[Decoded], profile: str) -> list[Item]:
        found: list[Item] = []
        moves = MOTION in self._service.profiles.named(profile).config.sensors
        if time.monotonic() > self._forget_at:
            self._motionless, self._forget_at = set(), time.monotonic() + FORGET_SECONDS
        for it in decoded:
            if isinstance(it, Fix):
                it.t = time.time() if it.t is None else it.t
                it.speed = it.speed if moves and it.track not in self._motionless else None
                found += [Measurement(**fields) for fields in it.measurements()]
            else:
                found.append(unreadable(it))
        return found

    async def store(self, items: list[Item], profile: str | None) -> None:
        """Return once they are durable or rejected. A `Problem` means that they should be sent again."""
        if not items:
            return
        try:
            results = await self._service.submit(Batch(items, None, profile, ACK, time.time_ns() // 1000))
        except Problem as problem:
            self.tally.fault("failures", problem.detail)
            if was_stored(problem):
                return
            raise
        assert isinstance(results, Sequence)
        rejected = [pair for pair in zip(items, results, strict=True) if isinstance(pair[1], Rejection)]
        self.tally.counts["stored"] += len(items) - len(rejected)
        for item, text in rejected:
            result = orjson.loads(bytes(text))
            if result["reason"]["code"] == "unknown_sensor" and getattr(item, "sensor", None) == MOTION:
                self._motionless.add(item.track)
            fault = self.tally.fault("rejected", result["reason"]["message"], result["track"])
            self._service.metrics.rejections.append(fault)

    async def insist(self, items: list[Item], profile: str | None) -> None:
        """Store them, however long that takes. They have their times, so a repeat counts once."""
        backoff = Backoff()
        while True:
            await self._service.metrics.room()
            try:
                # Without it they would be rejected for good, though it may only be waiting to be made.
                self._service.profiles.named(profile or "default")
                return await self.store(items, profile)
            except Problem as problem:
                if problem.status == 404:
                    self.tally.fault("failures", problem.detail)
            await asyncio.sleep(backoff.next())


def unreadable(error: UnusableError | Problem) -> Unreadable:
    return Unreadable(getattr(error, "track", None), None, Problem(str(error)))
