"""Estimates as a pandas or Polars frame."""

from collections.abc import Mapping, Sequence
from datetime import timedelta, tzinfo
from importlib import import_module
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import ArrayLike

from kalmand_client.frames.columns import is_scalar
from kalmand_client.frames.form import Form
from kalmand_client.frames.values import listed

BACKENDS = ("pandas", "polars")


def frame_of(
    form: Form,
    t: ArrayLike,
    states: Sequence[str],
    mean: ArrayLike,
    sd: ArrayLike,
    *,
    track: Any = None,
    extra: Mapping[str, Any] | None = None,
    backend: str | None = None,
) -> Any:
    """The columns `track` (each row's id), `t` (from microseconds), each state, each `<state>_sd`, `extra`.

    A name that is taken gets "_" appended. The library is that of `form`, else `backend`, else whichever is
    installed.
    """
    library = _library(form.backend, backend)
    times = form.times(t)
    columns: dict[str, Any] = {}

    def add(name: str, values: Any) -> str:
        if len(values) != len(times):
            raise ValueError(f"{name}: it has {len(values)} values for {len(times)} times; give one for each")
        while name in columns:
            name += "_"
        columns[name] = values
        return name

    if track is not None:
        add(form.track_name, _values([track] * len(times) if is_scalar(track) else track, library))
    time_name = add(form.time_name, times)
    for suffix, block in ("", mean), ("_sd", sd):
        array = np.asarray(block, dtype=np.float64) if len(times) else np.empty((0, len(states)))
        if array.shape != (len(times), len(states)):
            raise ValueError(f"states: {len(states)} names do not fit estimates of the shape {array.shape}")
        for state, values in zip(states, array.T, strict=True):
            add(f"{state}{suffix}", values.copy())
    for name, values in (extra or {}).items():
        add(name, _values(values, library))

    frame = nw.from_dict(columns, backend=library)
    if form.dated and form.zone is not None:
        zone: Any = form.zone if library.__name__ == "pandas" else _zone_name(form.zone)
        frame = frame.with_columns(frame[time_name].dt.replace_time_zone("UTC").dt.convert_time_zone(zone))
    return frame.to_native()


def _library(own: str | None, asked: str | None) -> Any:
    if asked is not None and asked not in BACKENDS:
        raise ValueError(f"backend: {asked!r} is not known; use 'pandas' or 'polars'")
    names = [name] if (name := own or asked) else BACKENDS
    for name in names:
        try:
            return import_module(name)
        except ModuleNotFoundError as error:
            if error.name != name:
                raise
    cure = " or ".join(f"`pip install {name}`" for name in names)
    raise ImportError(f"a frame needs {' or '.join(names)}, which is not installed; run {cure}")


def _values(values: Any, library: Any) -> Any:
    if isinstance(values, np.ndarray) and values.dtype.kind != "O":
        return values.copy()
    items = list(listed(values))
    # A Polars column has one type.
    if library.__name__ != "pandas" and len(kinds := set(map(type, items)) - {type(None)}) > 1:
        convert = float if kinds == {int, float} else str
        return [None if item is None else convert(item) for item in items]
    return items


def _zone_name(zone: tzinfo | str) -> str:
    """Polars takes only names from the tz database. For a zone without one, UTC keeps the instants right."""
    if isinstance(zone, str):
        return zone
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    hours = (zone.utcoffset(None) or timedelta(0)) / timedelta(hours=1)
    # The database gives these the sign that POSIX does, which is the reverse of RFC 3339's.
    return f"Etc/GMT{-int(hours):+d}" if hours and hours.is_integer() and -12 <= hours <= 14 else "UTC"
