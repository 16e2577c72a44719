"""`kalmand demo`."""

from typing import Annotated

import typer

from kalmand.cli.failure import fail
from kalmand.cli.simulate import feed


def demo(
    port: Annotated[
        int, typer.Option(min=0, max=65535, envvar="KALMAND_PORT", help="The port; 0 picks a free one.")
    ] = 8000,
    url: Annotated[
        str | None,
        typer.Option(help="Feed this service instead of starting one. Tracks of the same ids are replaced."),
    ] = None,
) -> None:
    """Run the service in memory, with simulated ships, aircraft and instruments on its dashboard."""
    from kalmand import server
    from kalmand_client import KalmandError

    if url is not None:
        _feed_only(url)
        return
    try:
        server.run(_run(port))
    except server.ServerError as error:
        fail(str(error))
    except KalmandError as error:
        fail(f"the simulator stopped: {error.detail}")


def _feed_only(url: str) -> None:
    from kalmand_client import AsyncClient
    from kalmand_client.simulator import Mix

    try:
        client = AsyncClient(url)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None
    mix = Mix()
    typer.echo(f"Feeding {url} with {len(mix.track_ids)} simulated tracks until Ctrl-C.", err=True)
    feed(mix, client)


async def _run(port: int) -> None:
    import asyncio

    from kalmand.server import running
    from kalmand.settings import Settings
    from kalmand_client import AsyncClient
    from kalmand_client.simulator import Mix

    settings = Settings(host="127.0.0.1", port=port, memory=True)
    async with running(settings) as server, AsyncClient(server.url) as client:
        mix = Mix()
        typer.echo(
            f"kalmand is following {len(mix.track_ids)} simulated tracks. Ctrl-C stops it.\n"
            f"  Dashboard:  {server.url}/\n"
            f"  API docs:   {server.url}/docs"
        )
        feeding = asyncio.create_task(mix.run(client))
        stopped = asyncio.create_task(server.stopped())
        await asyncio.wait([feeding, stopped], return_when=asyncio.FIRST_COMPLETED)
        feeding.cancel()
        stopped.cancel()
        await asyncio.wait([feeding, stopped])
        if not feeding.cancelled():
            feeding.result()
