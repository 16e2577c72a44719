"""Noticing that `send` was handed many readings as one."""

import re
from typing import Any

from kalmand_client._lookup import configs_of, sensor_size
from kalmand_client._transport import Transport
from kalmand_client.errors import KalmandError
from kalmand_client.frames.columns import is_scalar
from kalmand_client.frames.mistakes import SHORT, many_readings

CURE = "if it is a column with one reading a row, use send_frame(z, track=..., t=...)"
_TOO_LONG = re.compile(
    r"z: expected a length of (?P<size>\d+)|the limit is \d+ (components|states)|a measurement has over"
)


async def check_one_reading(
    transport: Transport, track: str | int, z: Any, t: Any, sensor: str | None, profile: str | None
) -> None:
    if not (found := many_readings(z, t)):
        return
    if found.unless_size:
        config = (await configs_of(transport, [str(track)], profile))[str(track)]
        if sensor_size(config, sensor) == found.unless_size:
            return
    cure = "use send_frame(z, track=..., t=...) for one reading a row, or give one reading as a flat list"
    raise TypeError(f"{found.cause}, but send takes one reading; {cure}")


def add_cure(error: KalmandError, z: Any) -> None:
    """Say so in the error, if `z` was refused for a length that suggests a column."""
    if (found := _TOO_LONG.search(error.detail)) and not is_scalar(z):
        size = int(found["size"] or SHORT)
        if len(z) > (1 if size == 1 else max(size, SHORT)):
            error.detail += f"; {CURE}"
            error.args = error.code, error.detail
