"""Noticing that one reading is really many, which would make a track with a dimension for each row."""

from typing import Any, NamedTuple

from kalmand_client.frames.columns import is_frame, is_scalar, native

#: No service can be set to take more.
_MOST_COMPONENTS = 80
#: Up to a position in space, a series is taken for a vector.
SHORT = 3
#: Without a column's name to go by, so is one up to a position, an attitude and their rates.
_SHORT_UNNAMED = 12


class ManyReadings(NamedTuple):
    cause: str
    #: It is one reading after all if its sensor has this many components.
    unless_size: int | None = None


def many_readings(z: Any, t: Any) -> ManyReadings | None:
    if t is not None and not isinstance(t, float | int | str) and not is_scalar(t):
        return ManyReadings("t: it holds many times")
    if isinstance(z, list | tuple):
        nested = z and (isinstance(z[0], list | tuple) or getattr(z[0], "ndim", 0) > 0)
        return ManyReadings("z: it is a list of rows") if nested else None
    if is_frame(z):
        return ManyReadings("z: it is a frame")
    if getattr(z, "ndim", 0) > 1:
        return ManyReadings(f"z: it has the shape {z.shape}")
    if (series := native(z)) is None:
        return None
    labels = getattr(getattr(z, "index", None), "inferred_type", "integer")
    # A pandas row has the columns' names as its index, and its own label, often a number, as its name.
    if labels in ("string", "categorical", "mixed-integer") or len(series) < 2:
        return None
    cause = f"z: it is a column of {len(series)} readings"
    if labels in ("datetime64", "timedelta64", "period") or len(series) > _MOST_COMPONENTS:
        return ManyReadings(cause)
    long = isinstance(series.name, str | None) and len(series) > (SHORT if series.name else _SHORT_UNNAMED)
    return ManyReadings(cause, len(series)) if long else None
