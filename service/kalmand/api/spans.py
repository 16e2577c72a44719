"""The parameters that choose a span of a track's history."""

from typing import Annotated, Literal

from fastapi import Query

from kalmand.api.requests import time_of
from kalmand.config.limits import Limits
from kalmand.tracks.history import EARLIEST, LATEST, History

TIME = "Seconds, or an RFC 3339 string."
TEXT_BYTES = 20
"""Of one number in a reply."""

Kind = Literal["filtered", "smoothed"]
Start = Annotated[str | None, Query(alias="from", description=TIME)]
End = Annotated[str | None, Query(alias="to", description=TIME)]
Last = Annotated[int | None, Query(ge=1, le=100_000, description="Only this many newest steps.")]


def span_of(start: str | None, end: str | None) -> tuple[int, int]:
    return (
        EARLIEST if start is None else time_of(start, "from"),
        LATEST if end is None else time_of(end, "to"),
    )


def steps_allowed(past: History, limits: Limits) -> int:
    """In one reply."""
    return max(1, limits.reply_bytes // (TEXT_BYTES * past.entry_size))
