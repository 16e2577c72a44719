"""Ending a command with a message."""

from typing import NoReturn

import typer


def fail(message: str) -> NoReturn:
    typer.echo(f"kalmand: {message}", err=True)
    raise typer.Exit(1)
