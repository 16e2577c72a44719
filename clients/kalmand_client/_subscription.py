"""Events from the subscription socket, across reconnections."""

import asyncio
from collections.abc import AsyncGenerator
from typing import Any

from kalmand_client._transport import Backoff, Query, Transport
from kalmand_client.errors import UnavailableError, from_problem
from kalmand_client.replies import Event


async def events(transport: Transport, query: Query) -> AsyncGenerator[Event, None]:
    # A task holds the socket, because a loop that ends cancels its tasks in good order but closes its
    # generators all at once. The queue is short so that the service, not the client, skips stale events.
    frames: asyncio.Queue[list[Any] | Exception] = asyncio.Queue(1)
    listener = asyncio.create_task(_listen(transport, query, frames))
    try:
        while not isinstance(frame := await frames.get(), Exception):
            for event in frame:
                yield Event(event)
        raise frame
    finally:
        listener.cancel()
        await asyncio.wait([listener])


async def _listen(transport: Transport, query: Query, frames: asyncio.Queue[list[Any] | Exception]) -> None:
    backoff = Backoff(transport.retry_for)
    try:
        while True:
            try:
                async with transport.socket("/v1/subscribe", query) as socket:
                    backoff.reset()
                    while isinstance(frame := transport.decode(await socket.recv(decode=False)), list):
                        await frames.put(frame)
                    raise from_problem(frame)
            except UnavailableError as error:
                await backoff.wait(error)
    except Exception as error:
        await frames.put(error)
