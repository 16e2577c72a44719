"""An open loop: frames leave on a timetable, and are timed from when they were due.

A client that waited for replies would send less during a stall, and so hide most of it.
"""

import asyncio
import selectors
import time
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import orjson
from websockets.asyncio.client import ClientConnection, connect

from benchmarks.harness.replies import Replies
from benchmarks.harness.servers import HOST, PROFILE

_PATIENCE = 120


@dataclass(frozen=True)
class Timetable:
    frames: Sequence[bytes]
    frame_size: int
    interval: float
    watched: dict[str, deque[tuple[float, int]]]
    """For each track that the subscriber follows, the time and the frame of its readings."""


@dataclass(frozen=True)
class Delays:
    """In seconds."""

    reply: list[float] = field(default_factory=list)
    subscriber: list[float] = field(default_factory=list)


def timetable(frames: Sequence[bytes], frame_size: int, rate: float) -> Timetable:
    """Frames at `rate` measurements a second. The subscriber follows the track that opens each."""
    watched: dict[str, deque[tuple[float, int]]] = defaultdict(deque)
    for number, frame in enumerate(frames):
        first = orjson.loads(frame[1 : frame.index(b"}") + 1])
        watched[first["track"]].append((first["t"], number))
    return Timetable(frames, frame_size, frame_size / rate, dict(watched))


def play(port: int, plan: Timetable) -> Delays:
    # select() waits to the microsecond, whereas epoll and uvloop round up to a millisecond.
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selectors.SelectSelector())) as runner:
        return runner.run(_play(port, plan))


async def _play(port: int, plan: Timetable) -> Delays:
    delays = Delays()

    def overdue(frame: int) -> float:
        return time.perf_counter() - start - frame * plan.interval

    def opened(path: str) -> connect:
        address = f"ws://{HOST}:{port}/v1/{path}"
        return connect(address, compression=None, proxy=None, max_size=None, ping_interval=None)

    async def send(socket: ClientConnection) -> None:
        for number, frame in enumerate(plan.frames):
            await asyncio.sleep(-overdue(number))
            await socket.send(frame, text=True)

    async def read_replies(socket: ClientConnection) -> None:
        replies = Replies(plan.frame_size)
        for number in range(len(plan.frames)):
            reply = await socket.recv(decode=False)
            delays.reply.append(overdue(number))
            replies.add(reply)

    async def read_updates(socket: ClientConnection) -> None:
        while len(delays.subscriber) < len(plan.frames):
            for update in orjson.loads(await socket.recv(decode=False)):
                # An update may skip states, and then answers for every reading up to its own.
                waiting = plan.watched[update["track"]]
                while waiting and waiting[0][0] <= update["filtered"]["t"] + 1e-6:
                    delays.subscriber.append(overdue(waiting.popleft()[1]))

    async with (
        opened(f"ingest?profile={PROFILE}") as ingest,
        opened("subscribe?" + "&".join(f"track={name}" for name in plan.watched)) as updates,
        asyncio.timeout(len(plan.frames) * plan.interval + _PATIENCE),
    ):
        start = time.perf_counter() + 0.05
        await asyncio.gather(send(ingest), read_replies(ingest), read_updates(updates))
    return delays
