"""Batches over the ingest socket: several in flight, each kept until it is answered."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed

from kalmand_client._encoding import Measurement, encode_batch
from kalmand_client._transport import Backoff, Query, Transport
from kalmand_client.errors import UnavailableError, from_problem
from kalmand_client.replies import Result


@dataclass
class _Frame:
    body: bytes
    reply: asyncio.Future[Any] = field(default_factory=asyncio.Future)


class Pipeline:
    """One task draws batches from the source and one keeps the connection, while the caller reads replies."""

    def __init__(self, transport: Transport, query: Query, in_flight: int) -> None:
        self._transport = transport
        self._query = query
        self._backoff = Backoff(transport.retry_for)
        # A slot is held until the caller takes the reply, so a slow caller slows the source.
        self._slots = asyncio.Semaphore(in_flight)
        self._undelivered: asyncio.Queue[_Frame | None] = asyncio.Queue()
        self._unanswered: dict[int, _Frame] = {}
        self._drawn = asyncio.Event()
        self._refusal: UnavailableError | None = None
        self._one_at_a_time = False

    async def run(self, batches: AsyncIterable[Iterable[Measurement]]) -> AsyncGenerator[list[Result], None]:
        source = asyncio.create_task(self._draw(batches))
        link = asyncio.create_task(self._stay_connected())
        try:
            while (frame := await self._undelivered.get()) is not None:
                await asyncio.wait([frame.reply, link], return_when=asyncio.FIRST_COMPLETED)
                if not frame.reply.done():
                    link.result()
                if isinstance(reply := frame.reply.result(), dict):
                    raise from_problem(reply)
                self._slots.release()
                yield list(map(Result, reply))
            source.result()
        finally:
            source.cancel()
            link.cancel()
            await asyncio.gather(source, link, return_exceptions=True)

    async def _draw(self, batches: AsyncIterable[Iterable[Measurement]]) -> None:
        try:
            await self._slots.acquire()
            number = 0
            async for batch in batches:
                frame = self._unanswered[number] = _Frame(encode_batch(batch))
                number += 1
                self._undelivered.put_nowait(frame)
                self._drawn.set()
                await self._slots.acquire()
        finally:
            self._undelivered.put_nowait(None)

    async def _next_unanswered(self, after: int = -1) -> int:
        while (number := next((n for n in self._unanswered if n > after), None)) is None:
            self._drawn.clear()
            await self._drawn.wait()
        return number

    async def _stay_connected(self) -> None:
        while True:
            await self._next_unanswered()
            try:
                async with self._transport.socket("/v1/ingest", self._query) as socket:
                    self._refusal = None
                    sent: asyncio.Queue[int] = asyncio.Queue()
                    sender = asyncio.create_task(self._send(socket, sent))
                    try:
                        await self._receive(socket, sent)
                    finally:
                        sender.cancel()
            except UnavailableError as error:
                await self._backoff.wait(error)

    async def _send(self, socket: ClientConnection, sent: asyncio.Queue[int]) -> None:
        number = -1
        # The receiver reports a closed socket, after reading the replies that arrived before it closed.
        with suppress(ConnectionClosed):
            while True:
                number = await self._next_unanswered(number)
                if self._refusal is not None:
                    return
                sent.put_nowait(number)
                await socket.send(self._unanswered[number].body, text=True)
                if self._one_at_a_time:
                    await sent.join()

    async def _receive(self, socket: ClientConnection, sent: asyncio.Queue[int]) -> None:
        # Frames behind a refused one may have been stored, so their replies are read before starting over.
        while self._refusal is None or not sent.empty():
            number = await sent.get()
            async with asyncio.timeout(self._transport.timeout):
                reply = self._transport.decode(await socket.recv(decode=False))
            if isinstance(reply, dict) and isinstance(error := from_problem(reply), UnavailableError):
                self._refusal = error
            else:
                self._unanswered.pop(number).reply.set_result(reply)
                self._backoff.reset()
            # Until the refused frame is through, no other may overtake it.
            self._one_at_a_time = self._refusal is not None
            sent.task_done()
        raise self._refusal
