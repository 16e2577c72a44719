"""What routes share in reading a request and answering it."""

import asyncio
import contextlib
from typing import Literal, cast

from fastapi import Request, Response
from starlette.requests import ClientDisconnect, HTTPConnection

from kalmand.api.keys import EVERYTHING, Grant
from kalmand.config import values
from kalmand.config.limits import Limits
from kalmand.engine.holder import Holder
from kalmand.engine.metrics import Metrics
from kalmand.engine.service import Service
from kalmand.estimation import reports
from kalmand_client.devices.leap import with_plus

Reply = Literal["full", "filtered", "ack"]
DETAILS = {"full": reports.FULL, "filtered": reports.FILTERED, "ack": reports.ACK}
ARRIVED, _AT_ONCE = "kalmand.arrived", contextlib.nullcontext()
"""The server sets this key of the scope once it has the whole body, which then needs no timer."""


async def service_of(connection: HTTPConnection) -> Service:
    service = cast(Service, connection.app.state.service)
    await service.startup.wait()
    return service


def grant_of(connection: HTTPConnection) -> Grant:
    """What the caller's key allows. The guard has checked its role, and any track in the path."""
    return cast(Grant, connection.scope.get("grant", EVERYTHING))


async def holder_of(request: Request, track_id: str) -> Holder:
    """For the routes below `/v1/tracks/{id}`, which a cluster runs on the node that has the track."""
    return await cast(Service, request.app.state.service).holder(track_id)


async def body_of(request: Request, metrics: Metrics) -> bytes:
    """The body, whatever its stated type: `curl -d` calls JSON a form."""
    limits = metrics.limits
    limits.check("body_bytes", "body", int(request.headers.get("content-length", 0)), 413)
    pieces, size, weight, more = [], 0, 0, True
    try:
        while more:
            piece, more = await _next_piece(request, limits)
            size += len(piece)
            limits.check("body_bytes", "body", size, 413)
            if piece:
                metrics.admit(weight)
            metrics.queued, weight = metrics.queued + (size >> 10) - weight, size >> 10
            pieces.append(piece)
    finally:
        metrics.release(weight)
    return b"".join(pieces)


async def _next_piece(request: Request, limits: Limits) -> tuple[bytes, bool]:
    """With whether more follow. A sender that has gone silent must not keep its place in the queue."""
    try:
        async with _AT_ONCE if ARRIVED in request.scope else asyncio.timeout(limits.stall):
            message = await request.receive()
    except TimeoutError:
        raise limits.exceeded("stall", "body", 408) from None
    if message["type"] == "http.disconnect":
        raise ClientDisconnect
    return message.get("body", b""), message.get("more_body", False)


def time_of(text: str, field: str) -> int:
    try:
        t: float | str = float(text)
    except ValueError:
        t = with_plus(text)
    return values.microseconds(t, field)


def json(text: bytes, status: int = 200) -> Response:
    return Response(text, status, media_type="application/json")
