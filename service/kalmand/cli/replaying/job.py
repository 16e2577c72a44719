"""What the user asked for."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


class ReplayError(Exception):
    """The message names the cause and the cure."""


@dataclass(frozen=True)
class Job:
    title: str
    profile: str | None
    config: dict[str, Any] | None
    format: str
    output: Path | None
    plot: Path | None
    url: str | None
    speed: float | None
    prefix: str
    replace: bool
    key: str | None = field(default=None, repr=False)
