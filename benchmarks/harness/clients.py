"""Clients that cost little beside a server: they send encoded frames and hand on the replies as bytes."""

import asyncio
import re
import struct
import time
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager

from benchmarks.harness.fleet import Lanes
from benchmarks.harness.servers import HOST
from kalmand_client.packing import is_packed

OnReply = Callable[[bytes], None]

_CONTENT_LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)", re.IGNORECASE)
_TEXT, _BINARY, _PING, _PONG = 0x81, 0x82, 0x89, 0x8A
_BUFFER_BYTES = 2**22
_PATIENCE = 120
"""Seconds that the last replies may take, after which the server counts as hung."""


async def over_websocket(
    port: int,
    query: str,
    lanes: Lanes,
    seconds: float,
    on_reply: OnReply,
    *,
    in_flight: int,
    pause: float = 0,
) -> list[int]:
    """Pipeline each lane's frames until they or the seconds run out. Returns how many each had answered.

    With a `pause`, frames leave no sooner than on a timetable of that many seconds each.

    The framing (RFC 6455, section 5) is done here: for small frames, a library client costs as much
    as the server does.
    """
    deadline = (began := time.perf_counter()) + seconds
    handshake = (
        f"GET /v1/ingest?{query} HTTP/1.1\r\nHost: {HOST}:{port}\r\nConnection: Upgrade\r\n"
        f"Upgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {'A' * 22}==\r\n\r\n"
    )

    async def drive(frames: Sequence[bytes]) -> int:
        async with _connection(port) as (reader, writer):
            writer.write(handshake.encode())
            head = await reader.readuntil(b"\r\n\r\n")
            if not head.startswith(b"HTTP/1.1 101"):
                raise RuntimeError(f"Expected a WebSocket, and got {head!r}.")
            sending = _BINARY if frames and is_packed(frames[0]) else _TEXT
            sent, answered, received = 0, 0, bytearray()
            while True:
                if time.perf_counter() < deadline:
                    if pause and answered == sent:
                        await asyncio.sleep(began + sent * pause - time.perf_counter())
                    due = (
                        max(int((time.perf_counter() - began) / pause), answered) + 1
                        if pause
                        else len(frames)
                    )
                    more = frames[sent : min(answered + in_flight, due)]
                    writer.write(b"".join(_frame(sending, payload) for payload in more))
                    sent += len(more)
                if answered == sent:
                    return sent
                data = await reader.read(_BUFFER_BYTES)
                if not data:
                    raise RuntimeError("The server dropped the WebSocket.")
                received += data
                for kind, payload in _take_frames(received):
                    if kind in (_TEXT, _BINARY):
                        on_reply(payload)
                        answered += 1
                    elif kind == _PING:
                        writer.write(_frame(_PONG, payload))
                    else:
                        raise RuntimeError(f"Expected a reply, and got {kind:#x}: {payload[:200]!r}.")

    return await asyncio.wait_for(asyncio.gather(*map(drive, lanes)), seconds + _PATIENCE)


async def over_http(port: int, query: str, lanes: Lanes, seconds: float, on_reply: OnReply) -> list[int]:
    """The same, with each lane's frames posted in turn on a keep-alive connection."""
    deadline = time.perf_counter() + seconds
    start = f"POST /v1/measurements?{query} HTTP/1.1\r\nHost: {HOST}:{port}\r\n".encode()
    template = b"%bContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%b"

    async def drive(frames: Sequence[bytes]) -> int:
        async with _connection(port) as (reader, writer):
            for sent, frame in enumerate(frames, 1):
                writer.write(template % (start, len(frame), frame))
                head = await reader.readuntil(b"\r\n\r\n")
                length = _CONTENT_LENGTH.search(head)
                if length is None:
                    raise RuntimeError(f"Expected a reply with a Content-Length, and got {head!r}.")
                on_reply(await reader.readexactly(int(length[1])))
                if time.perf_counter() > deadline:
                    return sent
        return len(frames)

    return await asyncio.wait_for(asyncio.gather(*map(drive, lanes)), seconds + _PATIENCE)


@asynccontextmanager
async def _connection(port: int) -> AsyncIterator[tuple[asyncio.StreamReader, asyncio.StreamWriter]]:
    reader, writer = await asyncio.open_connection(HOST, port, limit=_BUFFER_BYTES)
    try:
        yield reader, writer
    finally:
        writer.close()
        await writer.wait_closed()


def _frame(kind: int, payload: bytes) -> bytes:
    # A mask of zeros leaves the payload as it is. The server unmasks it all the same.
    size = len(payload)
    if size < 126:
        return struct.pack(">BB4x", kind, 0x80 | size) + payload
    if size < 2**16:
        return struct.pack(">BBH4x", kind, 0x80 | 126, size) + payload
    return struct.pack(">BBQ4x", kind, 0x80 | 127, size) + payload


def _take_frames(received: bytearray) -> Iterator[tuple[int, bytes]]:
    """Remove the whole frames at the front, and give the first byte and the payload of each."""
    while len(received) >= 2:
        start = {126: 4, 127: 10}.get(received[1], 2)
        end = start + (int.from_bytes(received[2:start]) if start > 2 else received[1])
        if len(received) < end:
            return
        yield received[0], bytes(memoryview(received)[start:end])
        del received[:end]
