"""Updates for dashboards."""

from typing import Annotated

from fastapi import APIRouter, Query, WebSocket

from kalmand.api import schemas, sockets
from kalmand.api.requests import service_of

router = APIRouter(prefix="/v1", tags=["updates"], responses=schemas.PROBLEMS)

Tracks = Annotated[list[str] | None, Query(description="May repeat. With no filter, every track matches.")]
MaxRate = Annotated[
    float | None, Query(ge=1e-3, le=1e6, description="Updates a second for each track, at most.")
]


@router.websocket("/subscribe")
async def subscribe(
    socket: WebSocket, track: Tracks = None, prefix: str | None = None, max_rate: MaxRate = None
) -> None:
    async def read() -> None:
        # The server closes a socket whose handler does not read.
        while (await socket.receive())["type"] == "websocket.receive":
            pass

    async def write() -> None:
        while True:
            await socket.send_text((await subscriber.frame()).decode())

    with (await service_of(socket)).hub.subscribe(track or (), prefix, max_rate) as subscriber:
        await socket.accept()
        await sockets.until_closed(read(), write())
