"""What long-lived connections share."""

import asyncio
from collections.abc import Coroutine
from typing import Any

from fastapi import WebSocketDisconnect

# Sending on a socket that the other end has just closed is a RuntimeError, and a stalled send times out.
_ENDINGS = (WebSocketDisconnect, RuntimeError, TimeoutError)


async def until_closed(*sides: Coroutine[Any, Any, None]) -> None:
    """Run a connection's reader and writers until one ends."""
    tasks = [asyncio.create_task(side) for side in sides]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
    for outcome in await asyncio.gather(*tasks, return_exceptions=True):
        if isinstance(outcome, Exception) and not isinstance(outcome, _ENDINGS):
            raise outcome
