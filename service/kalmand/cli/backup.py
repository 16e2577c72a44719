"""`kalmand backup`."""

from pathlib import Path
from typing import Annotated

import typer

from kalmand.cli.failure import fail


def backup(
    destination: Annotated[Path, typer.Argument(help="A new or empty folder for the copy.")],
    data: Annotated[
        Path | None,
        typer.Option(help="Folder of the store.", envvar="KALMAND_DATA", show_default="your data folder"),
    ] = None,
) -> None:
    """Copy the store and verify the copy, whether or not the service is running.

    The copy is a data folder. To restore it, give it to `kalmand serve --data`.
    """
    from kalmand.settings import Settings
    from kalmand.storage.backup import back_up
    from kalmand.storage.base import StoreError

    # The default alone, as the server's other settings have no bearing on a backup.
    folder = data or Settings.model_fields["data"].get_default(call_default_factory=True)
    try:
        path = back_up(folder, destination)
    except StoreError as error:
        fail(str(error))
    typer.echo(f"Copied {folder} to {destination}, and verified it ({path.stat().st_size:,} bytes).")
