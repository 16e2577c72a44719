"""How a command reaches a service: a running one with a key, or a private one of its own."""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

if TYPE_CHECKING:
    from kalmand_client import AsyncClient

PATIENCE_SECONDS = 600
"""For one reply: a batch through a large particle filter is slow."""

Key = Annotated[
    str | None,
    Option("--key", metavar="KEY", help="A key for --url. KALMAND_KEY keeps it out of the process list."),
]


async def privately(work: Callable[["AsyncClient"], Awaitable[None]], **settings: Any) -> None:
    """Serve in memory on loopback until `work` ends, or until SIGINT or SIGTERM cancels it."""
    import asyncio

    from kalmand import server
    from kalmand.settings import Settings
    from kalmand_client import AsyncClient

    # Constructed, the settings ignore KALMAND_* variables, which are meant for a real server.
    private = Settings.model_construct(port=0, memory=True, checkpoint_every=50_000).model_copy(
        update=settings
    )
    async with (
        server.running(private) as running,
        AsyncClient(running.url, key="", timeout=PATIENCE_SECONDS, retry_for=0) as client,
    ):
        tasks = asyncio.ensure_future(work(client)), asyncio.ensure_future(running.stopped())
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    # Raised inside the service's task group, an error would come out wrapped in a group.
    if not tasks[0].cancelled():
        tasks[0].result()
