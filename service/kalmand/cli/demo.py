"""`kalmand demo`."""

import os
from typing import TYPE_CHECKING, Annotated

import typer

from kalmand.cli.connecting import Key, privately
from kalmand.cli.failure import fail, fail_on_settings
from kalmand.cli.simulate import feed

if TYPE_CHECKING:
    from kalmand_client import AsyncClient

_FOR_THE_PAGE = ("tiles", "tiles_attribution", "allowed_hosts", "allowed_origins")
"""The only settings that the demo takes from variables."""


def demo(
    port: Annotated[
        int, typer.Option(min=0, max=65535, envvar="KALMAND_PORT", help="The port; 0 picks a free one.")
    ] = 8000,
    url: Annotated[
        str | None,
        typer.Option(help="Feed this service instead of starting one. Tracks of the same ids are replaced."),
    ] = None,
    key: Key = None,
) -> None:
    """Run the service in memory, with simulated ships, aircraft and instruments on its dashboard."""
    from pydantic import ValidationError

    from kalmand import server
    from kalmand.api.options import Options
    from kalmand_client import KalmandError

    if url is not None:
        _feed_only(url, key)
        return
    given = {name: value for name in _FOR_THE_PAGE if (value := os.environ.get(f"KALMAND_{name.upper()}"))}
    try:
        settings = Options.model_validate(given).model_dump(include=set(given))
        server.run(privately(_run, port=port, **settings))
    except ValidationError as error:
        fail_on_settings(error)
    except server.ServerError as error:
        fail(str(error))
    except KalmandError as error:
        fail(f"the simulator stopped: {error.detail}")


def _feed_only(url: str, key: str | None) -> None:
    from kalmand_client import AsyncClient
    from kalmand_client.simulator import Mix

    try:
        client = AsyncClient(url, key=key)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None
    mix = Mix()
    typer.echo(f"Feeding {url} with {len(mix.track_ids)} simulated tracks until Ctrl-C.", err=True)
    feed(mix, client)


async def _run(client: "AsyncClient") -> None:
    from kalmand_client.simulator import Mix

    mix = Mix()
    typer.echo(
        f"kalmand is following {len(mix.track_ids)} simulated tracks. Ctrl-C stops it.\n"
        f"  Dashboard:  {client.url}/\n"
        f"  API docs:   {client.url}/docs"
    )
    await mix.run(client)
