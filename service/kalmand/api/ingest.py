"""Measurements in, Results out, over HTTP and WebSocket."""

import asyncio
import time
from collections.abc import Awaitable, Sequence
from typing import Annotated, Any, NamedTuple

from fastapi import APIRouter, Query, Request, Response, WebSocket
from starlette.requests import HTTPConnection

from kalmand.api import errors, schemas, sockets
from kalmand.api.keys import Grant
from kalmand.api.requests import DETAILS, Reply, body_of, grant_of, service_of
from kalmand.engine.commit import Batch, Stream
from kalmand.engine.service import Service
from kalmand.problems import Problem
from kalmand.tracks import columns
from kalmand.tracks.measurements import Item
from kalmand.wire.measurements import Rejection, decode, rejection
from kalmand.wire.results import Arrays, Results, as_arrays, as_list, interleaved
from kalmand_client.packing import MEDIA_TYPE

router = APIRouter(prefix="/v1", tags=["measurements"], responses=schemas.PROBLEMS)

TRY_AGAIN_LATER = 1013
UNANSWERED = 20_000
"""Measurements that one socket may have sent without its replies having gone out. Then reading pauses."""

_ONE = schemas.reference(schemas.Measurement)
_ROUTE: dict[str, Any] = {
    "response_model": schemas.Result | list[schemas.Result],
    "responses": {422: {**schemas.PROBLEM, "model": schemas.Result, "description": "Rejected, or a problem"}},
    "openapi_extra": schemas.body({"anyOf": [_ONE, {"type": "array", "items": _ONE}]}),
}
Profile = Annotated[str, Query(description="What an unknown track is created from.")]


@router.post("/measurements", **_ROUTE)
async def measure(request: Request, reply: Reply = "full", profile: Profile = "default") -> Response:
    """A measurement gives a Result. A list gives a list, in which a bad item spoils only itself.

    A batch may also come as arrays in MessagePack, and is then answered so.
    """
    return await answer(request, None, reply, request.query_params.get("profile"))


@router.post("/tracks/{id}/measurements", **_ROUTE)
async def measure_track(
    request: Request, id: str, reply: Reply = "full", profile: Profile = "default"
) -> Response:
    """The same, for the track in the path."""
    return await answer(request, id, reply, request.query_params.get("profile"))


async def answer(request: Request, track: str | None, reply: str, profile: str | None) -> Response:
    """`profile` is None unless it was named."""
    service = await service_of(request)
    service.profiles.named("default" if profile is None else profile)
    body = await body_of(request, service.metrics)
    sent = _submit(request, body, track, profile, DETAILS[reply])
    results = await sent.results
    refused = not sent.is_list and isinstance(results, list) and isinstance(results[0], Rejection)
    return Response(
        sent.encode(results),
        422 if refused else 200,
        None,
        MEDIA_TYPE if sent.columnar else "application/json",
    )


class _Sent(NamedTuple):
    results: Awaitable[Results]
    length: int
    is_list: bool
    columnar: bool

    def encode(self, results: Results) -> bytes:
        if self.columnar or isinstance(results, Arrays):
            return as_arrays(results)
        return as_list(results) if self.is_list else results[0]


def _submit(
    connection: HTTPConnection,
    body: bytes | str,
    track: str | None,
    profile: str | None,
    detail: int,
    stream: Stream | None = None,
) -> _Sent:
    """Queue a body's measurements."""
    service: Service = connection.app.state.service
    (items, is_list), grant = decode(body, service.metrics.limits), grant_of(connection)
    refused = _refused(items, grant, is_list) if grant.prefix and track is None else {}
    taken = columns.only(items, [it for it in range(len(items)) if it not in refused]) if refused else items
    pending = service.submit(Batch(taken, track, profile, detail, time.time_ns() // 1000, stream))

    async def with_refused() -> Results:
        return interleaved(await pending, len(taken), refused)

    results = asyncio.ensure_future(with_refused()) if refused else pending
    return _Sent(results, len(items), is_list, isinstance(items, columns.Rows))


def _refused(items: Sequence[Item], grant: Grant, is_list: bool) -> dict[int, bytes]:
    """By position, the Results of items that the key does not cover. Their tracks do not count them."""
    found: dict[int, bytes] = {}
    for position, track_id in enumerate(columns.ids_of(items)):
        if track_id is not None and not grant.covers(track_id):
            if not is_list:
                raise grant.refusal(track_id)
            found[position] = rejection(items[position], track_id, grant.refusal(track_id))
    return found


@router.websocket("/ingest")
async def ingest(socket: WebSocket, reply: Reply = "full", profile: str = "default") -> None:
    service = await service_of(socket)
    service.profiles.named(profile)
    with service.metrics.holding("senders"):
        await socket.accept()
        pipeline = _Pipeline(socket, service, DETAILS[reply])
        await sockets.until_closed(pipeline.read(), pipeline.write())


class _Pipeline:
    """Frames are queued as they come, and answered in order."""

    def __init__(self, socket: WebSocket, service: Service, detail: int) -> None:
        self._socket, self._service, self._detail = socket, service, detail
        self._replies: asyncio.Queue[tuple[_Sent | Problem, int]] = asyncio.Queue()
        self._unanswered, self._room, self._stream = 0, asyncio.Event(), Stream()

    async def read(self) -> None:
        profile = self._socket.query_params.get("profile")
        while (message := await self._socket.receive())["type"] == "websocket.receive":
            frame = message.get("text") or message.get("bytes") or ""
            sent: _Sent | Problem
            await self._service.metrics.room()
            try:
                sent = _submit(self._socket, frame, None, profile, self._detail, self._stream)
                count = sent.length
            except Problem as problem:
                sent, count = problem, 1
            weight = max(count, 1, len(frame) >> 10)
            self._replies.put_nowait((sent, weight))
            self._unanswered += weight
            while self._unanswered > UNANSWERED:
                self._room.clear()
                await self._room.wait()

    async def write(self) -> None:
        while True:
            sent, weight = await self._replies.get()
            try:
                if isinstance(sent, Problem):
                    raise sent
                data, binary = sent.encode(await sent.results), sent.columnar
            except Problem as problem:
                data, binary = errors.encode(problem), False
            await (self._socket.send_bytes(data) if binary else self._socket.send_text(data.decode()))
            self._unanswered -= weight
            self._room.set()
            if self._stream.broken and self._replies.empty():
                await self._socket.close(TRY_AGAIN_LATER, "send the refused frames again on a new socket")
                return
