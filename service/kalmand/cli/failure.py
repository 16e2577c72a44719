"""Messages on standard error, and ending a command with one."""

import sys
from typing import NoReturn

import typer


def say(message: str) -> None:
    """Messages quote files, whose control characters must not reach a terminal."""
    shown = "".join(it if it.isprintable() or it == "\n" else repr(it)[1:-1] for it in message)
    print(shown, file=sys.stderr, flush=True)


def fail(message: str) -> NoReturn:
    say(f"kalmand: {message}")
    raise typer.Exit(1)
