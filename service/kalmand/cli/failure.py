"""Messages on standard error, and ending a command with one."""

import sys
from typing import TYPE_CHECKING, NoReturn

import typer

from kalmand.logs import printable

if TYPE_CHECKING:
    from pydantic import ValidationError


def say(message: str) -> None:
    """Messages quote files, whose control characters must not reach a terminal."""
    shown = "\n".join(map(printable, message.split("\n")))
    print(shown, file=sys.stderr, flush=True)


def fail(message: str) -> NoReturn:
    say(f"kalmand: {message}")
    raise typer.Exit(1)


def fail_on_settings(error: "ValidationError") -> NoReturn:
    """Name each variable, but not its value, which may be a key."""
    faults = []
    for fault in error.errors():
        variable = f"KALMAND_{'__'.join(map(str, fault['loc'])).upper()}: " if fault["loc"] else ""
        faults.append(variable + fault["msg"].removeprefix("Value error, "))
    fail("; ".join(faults))
