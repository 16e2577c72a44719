"""Python and NumPy values to JSON."""

import math
import threading
import time
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any

import numpy as np
import orjson

from kalmand_client.frames.columns import is_frame

Measurement = Mapping[str, Any]
Time = float | str | datetime | np.datetime64


class _Clock:
    """Wall-clock time in whole microseconds that never repeats or runs backwards."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._last = 0

    def now(self) -> float:
        with self._lock:
            self._last = max(time.time_ns() // 1000, self._last + 1)
            return self._last / 1e6


_clock = _Clock()


def stamped(measurement: Measurement) -> Measurement:
    """The measurement with a time, without which the service could not recognise it when it is resent."""
    try:
        t = measurement.get("t")
    except AttributeError:
        raise TypeError(
            f"a measurement is a dict such as {{'track': 'a', 'z': 1.5}}, not {measurement!r}; "
            "for one reading a row, use send_frame"
        ) from None
    if t is None:
        return {**measurement, "t": _clock.now()}
    if t != t:
        # As null, an unknown time would pass for "now". As text, the service rejects it.
        return {**measurement, "t": "NaN"}
    return measurement


def encode_batch(batch: Iterable[Measurement]) -> bytes:
    if isinstance(batch, Mapping):
        raise TypeError("a batch is a list of measurements; put a single measurement in a list")
    if is_frame(batch):
        raise TypeError("a batch is a list of dicts; for a frame, use send_frame(frame, by=..., t=...)")
    return encode([stamped(measurement) for measurement in batch])


def encode(value: Any) -> bytes:
    """JSON in which NaN is null."""
    try:
        body = orjson.dumps(value, default=plain, option=orjson.OPT_SERIALIZE_NUMPY)
        if b"null" not in body:
            return body
    except orjson.JSONEncodeError:
        pass
    # orjson writes infinity as null too, and refuses some arrays, so those cases take the slow way.
    return orjson.dumps(plain(value))


def plain(value: Any) -> Any:
    """The value in JSON's own types. Infinity becomes text, which the service rejects by field name."""
    if isinstance(value, float | np.floating):
        return str(value) if math.isinf(value) else float(value)
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, np.datetime64):
        return str(value.astype("datetime64[us]"))
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if hasattr(value, "to_list"):
        return plain(value.to_list())
    raise TypeError(f"cannot send a {type(value).__name__}; use numbers, text, lists, dicts or arrays")
