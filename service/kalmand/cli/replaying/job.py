"""What the user asked for, and what it takes to do it."""

from collections.abc import AsyncGenerator, Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from kalmand.cli.replaying.feed import Sent
from kalmand.export import Estimates
from kalmand.export.steps import Array
from kalmand_client.files import Recording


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

    def profile_among(self, names: Collection[str], recording: Recording) -> str:
        name = self.profile or ("gps" if recording.geographic else "default")
        if name not in names:
            raise ReplayError(f"--profile is {name!r}; use one of {', '.join(names)}, or --config.")
        return name


class Described(NamedTuple):
    config: dict[str, Any]
    states: list[str]


class Past(NamedTuple):
    t: Array
    filtered: Estimates
    smoothed: Estimates
    outliers: list[NDArray[np.bool_]]
    """In pieces, the final verdict on each stored reading but those of motion. Empty if none can change."""
    noise: list[Array]
    """In pieces, the variances that each step has learned of the first sensor."""


class Filters(Protocol):
    """Where a replay's tracks are: in this process, or in a service."""

    @property
    def chosen(self) -> tuple[str, dict[str, Any]]:
        """The profile or config in words, and the config."""

    async def prepare(self, recording: Recording) -> None:
        """Make room for the recording's tracks."""

    def send(self, part: Recording, results: bool) -> AsyncGenerator[Sent, None]:
        """With `results`, the rows come in order and have their Results."""

    async def describe(self, ids: list[str]) -> dict[str, Described]:
        """Those of the tracks that have an estimate."""

    async def history(self, id: str, readings: int, advance: Callable[[float], None]) -> Past:
        """Of each described track, in that order. `advance` is told of progress, in readings."""
