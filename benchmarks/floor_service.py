"""The floor: a server that only decodes each frame, commits it to kalmand's store, and sends a canned reply.

It is bare ASGI on the same uvicorn as kalmand, so the web framework counts as part of kalmand's cost.
"""

import argparse
import asyncio
from pathlib import Path

import msgspec
import uvicorn
from starlette.types import Receive, Scope, Send

from kalmand import server
from kalmand.server import tune_interpreter
from kalmand.storage.base import Store
from kalmand.storage.sqlite import SqliteStore


class Measurement(msgspec.Struct, gc=False):
    track: str
    t: float
    z: list[float]


_decode = msgspec.json.Decoder(Measurement | list[Measurement]).decode


class Floor:
    def __init__(self, store: Store, reply: bytes) -> None:
        self._store, self._reply, self._text = store, reply, reply.decode()
        self._frames: list[bytes] = []
        self._arrived, self._durable = asyncio.Event(), asyncio.Event()

    async def commit_forever(self) -> None:
        """All that arrives during one commit goes into the next."""
        while await self._arrived.wait():
            self._arrived.clear()
            frames, durable = self._frames, self._durable
            self._frames, self._durable = [], asyncio.Event()
            await self._store.append(b"\n".join(frames))
            durable.set()

    def _take(self, frame: bytes) -> asyncio.Event:
        _decode(frame)
        self._frames.append(frame)
        self._arrived.set()
        return self._durable

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "websocket":
            await self._socket(receive, send)
            return
        if scope["method"] == "POST":
            body, more = b"", True
            while more:
                message = await receive()
                body, more = body + message.get("body", b""), message.get("more_body", False)
            await self._take(body).wait()
        headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(self._reply))]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": self._reply})

    async def _socket(self, receive: Receive, send: Send) -> None:
        unanswered: asyncio.Queue[asyncio.Event] = asyncio.Queue()

        async def write() -> None:
            while True:
                await (await unanswered.get()).wait()
                await send({"type": "websocket.send", "text": self._text})

        await receive()
        await send({"type": "websocket.accept"})
        async with asyncio.TaskGroup() as tasks:
            writing = tasks.create_task(write())
            while (message := await receive())["type"] == "websocket.receive":
                unanswered.put_nowait(self._take(message["text"].encode()))
            writing.cancel()


async def serve(data: Path, reply: bytes, host: str, port: int) -> None:
    store = SqliteStore(data)
    floor = Floor(store, reply)
    config = uvicorn.Config(
        floor,
        host,
        port,
        lifespan="off",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        ws_per_message_deflate=False,
    )
    # As in kalmand: no pauses for the collector, and no long wait for the store's thread.
    tune_interpreter()
    try:
        async with asyncio.TaskGroup() as tasks:
            committing = tasks.create_task(floor.commit_forever())
            await uvicorn.Server(config).serve()
            committing.cancel()
    finally:
        await store.close()


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.floor_service", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the store")
    parser.add_argument("--reply", type=Path, required=True, help="a file with the reply to every frame")
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, required=True)
    arguments = parser.parse_args()
    server.run(serve(arguments.data, arguments.reply.read_bytes(), arguments.host, arguments.port))


if __name__ == "__main__":
    main()
