"""Subscriptions that span nodes.

A subscriber has a stand-in on every other node, and asks each for its next frame only when it can
send one. So a slow reader is still just a set of changed ids, wherever the tracks are. A stand-in
that is lost is replaced by a new one, which starts with the current state.
"""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator

import msgspec

from kalmand.cluster.calls import UnansweredError
from kalmand.cluster.membership import Membership
from kalmand.engine.subscriptions import Hub, Source, Subscriber

POLL_SECONDS = 5.0


class Request(msgspec.Struct):
    name: str
    ids: list[str]
    prefix: str | None
    max_rate: float | None


class StandIns:
    def __init__(self, hub: Hub, stall: float) -> None:
        self._hub, self._stall = hub, stall + POLL_SECONDS
        self._open: dict[str, _StandIn] = {}

    async def frame(self, request: Request) -> bytes:
        """The next frame, or nothing if there is none for a while."""
        if request.name not in self._open:
            stack = contextlib.ExitStack()
            subscriber = stack.enter_context(
                self._hub.subscribe(request.ids, request.prefix, request.max_rate)
            )
            self._open[request.name] = _StandIn(stack, subscriber)
        stand_in = self._open[request.name]
        stand_in.asked = time.monotonic()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(POLL_SECONDS):
                return await stand_in.subscriber.frame()
        return b""

    def sweep(self) -> None:
        for name, stand_in in list(self._open.items()):
            if time.monotonic() > stand_in.asked + self._stall:
                self._open.pop(name).stack.close()


class _StandIn:
    def __init__(self, stack: contextlib.ExitStack, subscriber: Subscriber) -> None:
        self.stack, self.subscriber, self.asked = stack, subscriber, 0.0


class _Merged:
    def __init__(self) -> None:
        self.frames: asyncio.Queue[bytes] = asyncio.Queue(1)

    async def frame(self) -> bytes:
        return await self.frames.get()


@contextlib.contextmanager
def subscribe(
    hub: Hub,
    members: Membership,
    ask: Callable[[str, Request], Awaitable[bytes]],
    wanted: tuple[Iterable[str], str | None, float | None],
) -> Iterator[Source]:
    merged, ids = _Merged(), list(wanted[0])
    remote: dict[str, asyncio.Task[None]] = {}

    async def from_here() -> None:
        while True:
            await merged.frames.put(await local.frame())

    async def from_node(node: str) -> None:
        request = Request(secrets.token_hex(8), ids, *wanted[1:])
        with contextlib.suppress(UnansweredError):
            while True:
                if frame := await ask(node, request):
                    await merged.frames.put(frame)

    async def follow_nodes() -> None:
        while True:
            for node in [node for node, task in remote.items() if task.done()]:
                del remote[node]
            for beat in members.others:
                if beat.node not in remote:
                    remote[beat.node] = asyncio.create_task(from_node(beat.node))
            await asyncio.sleep(0.25)

    with hub.subscribe(ids, *wanted[1:]) as local:
        tasks = [asyncio.create_task(from_here()), asyncio.create_task(follow_nodes())]
        try:
            yield merged
        finally:
            for task in (*tasks, *remote.values()):
                task.cancel()
