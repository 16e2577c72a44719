"""Noticing that `send` was handed many readings as one."""

import re
from typing import Any

from kalmand_client._lookup import configs_of, sensor_size
from kalmand_client._transport import Transport
from kalmand_client.errors import KalmandError
from kalmand_client.frames.columns import is_frame, is_scalar, native

CURE = "if it is a column with one reading a row, use send_frame(z, track=..., t=...)"
#: No service can be set to take more.
_MOST_COMPONENTS = 80
#: Up to a position in space, a series is taken for a vector.
_SHORT = 3
#: Without a column's name to go by, so is one up to a position, an attitude and their rates.
_SHORT_UNNAMED = 12
_TOO_LONG = re.compile(
    r"z: expected a length of (?P<size>\d+)|the limit is \d+ (components|states)|a measurement has over"
)


async def check_one_reading(
    transport: Transport, track: str | int, z: Any, t: Any, sensor: str | None, profile: str | None
) -> None:
    """Left to the service, a column would make a new track with a dimension for each row."""
    if t is not None and not isinstance(t, float | int | str) and not is_scalar(t):
        raise _error("t: it holds many times")
    if isinstance(z, list | tuple):
        if z and (isinstance(z[0], list | tuple) or getattr(z[0], "ndim", 0) > 0):
            raise _error("z: it is a list of rows")
    elif is_frame(z):
        raise _error("z: it is a frame")
    elif getattr(z, "ndim", 0) > 1:
        raise _error(f"z: it has the shape {z.shape}")
    elif (series := native(z)) is not None:
        labels = getattr(getattr(z, "index", None), "inferred_type", "integer")
        # A pandas row has the columns' names as its index, and its own label, often a number, as its name.
        if labels in ("string", "categorical", "mixed-integer") or len(series) < 2:
            return
        column = _error(f"z: it is a column of {len(series)} readings")
        if labels in ("datetime64", "timedelta64", "period") or len(series) > _MOST_COMPONENTS:
            raise column
        short = _SHORT if series.name else _SHORT_UNNAMED
        if isinstance(series.name, str | None) and len(series) > short:
            config = (await configs_of(transport, [str(track)], profile))[str(track)]
            if sensor_size(config, sensor) != len(series):
                raise column


def _error(cause: str) -> TypeError:
    cure = "use send_frame(z, track=..., t=...) for one reading a row, or give one reading as a flat list"
    return TypeError(f"{cause}, but send takes one reading; {cure}")


def add_cure(error: KalmandError, z: Any) -> None:
    """Say so in the error, if `z` was refused for a length that suggests a column."""
    if (found := _TOO_LONG.search(error.detail)) and not is_scalar(z):
        size = int(found["size"] or _SHORT)
        if len(z) > (1 if size == 1 else max(size, _SHORT)):
            error.detail += f"; {CURE}"
            error.args = error.code, error.detail
