"""`kalmand migrate`."""

import asyncio
import threading
from pathlib import Path
from typing import Annotated, Any

import typer

from kalmand.cli.failure import fail, fail_on_settings


def migrate(
    data: Annotated[
        Path | None, typer.Option(help="Folder of the store.", show_default="your data folder")
    ] = None,
    nats: Annotated[
        str | None, typer.Option(metavar="URLS", help="The cluster's NATS servers, separated by commas.")
    ] = None,
) -> None:
    """Copy a stopped service's store into a cluster that has no tracks and no running nodes.

    The store is left whole. If the command is interrupted, run it again before you start a node.
    """
    from pydantic import ValidationError

    from kalmand import logs, server
    from kalmand.engine.metrics import Metrics
    from kalmand.settings import Settings
    from kalmand.storage.base import StoreError

    given: dict[str, Any] = {"data": data, "nats": nats}
    try:
        settings = Settings(**{name: value for name, value in given.items() if value is not None})
    except ValidationError as error:
        fail_on_settings(error)
    if not settings.nats:
        fail("Name the cluster's NATS servers with --nats or KALMAND_NATS.")
    logs.configure("text")
    threading.stack_size(server.STACK_BYTES)
    try:
        access = server.nats_access(settings)
        from kalmand.cluster import migration

        moved = asyncio.run(migration.migrate(settings.data, access, Metrics(settings.limits)))
    except (server.ServerError, StoreError) as error:
        fail(str(error))
    except KeyboardInterrupt:
        fail("The migration was interrupted. Run it again before you start a node.")
    typer.echo(
        f"Copied {settings.data} into the cluster (tracks: {moved.tracks:,}, profiles: {moved.profiles:,}). "
        "Start the nodes now."
    )
