"""Measurements from a body, and the Results of those that are rejected."""

from collections.abc import Sequence
from typing import Any

import msgspec
import orjson

from kalmand.config import values
from kalmand.config.limits import Limits
from kalmand.problems import Problem, quote
from kalmand.tracks.measurements import Item, Measurement, convert
from kalmand.wire import bodies, columnar
from kalmand.wire.columnar import MOST_VALUES
from kalmand_client.packing import is_packed

_DECODER = msgspec.json.Decoder(list[Measurement] | Measurement)


class Rejection(bytes):
    """The text of a Result whose status is `rejected`."""


def decode(body: bytes | str, limits: Limits) -> tuple[Sequence[Item], bool]:
    """The items of a body, and whether it was a list. A bad item spoils only itself."""
    if isinstance(body, bytes) and is_packed(body):
        return columnar.decode(body, limits), True
    if len(body) > 2 * min(limits.batch, MOST_VALUES):
        # Decoded, a value takes many times the bytes of its text.
        sizes = bodies.item_sizes(body, limits)
        limits.check("batch", "body", len(sizes), 413)
        if sizes.max() > MOST_VALUES:
            raise Problem(
                f"body: a measurement has over {MOST_VALUES} values; check the shapes of z, R and H"
            )
    try:
        data: Any = _DECODER.decode(body)
        items = data if isinstance(data, list) else [data]
        limits.check("batch", "body", len(items), 413)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        data = bodies.parse_json(body, limits, "body_bytes")
        if not isinstance(data, list | dict):
            raise Problem(f"body: expected a measurement or a list of them, but got {quote(data)}") from None
        limits.check("batch", "body", len(data) if isinstance(data, list) else 1, 413)
        items = [convert(item) for item in (data if isinstance(data, list) else [data])]
    return items, isinstance(data, list)


def rejection(item: Item, track_id: str | None, problem: Problem) -> Rejection:
    """The Result of a rejected item. It repeats the track and the time only if they are valid."""
    try:
        t = None if item.t is None else values.microseconds(item.t) / 1e6
    except (Problem, OverflowError):
        t = None
    track = track_id if track_id is not None and values.is_name(track_id) else None
    reason = {"code": problem.code, "message": problem.detail}
    return Rejection(orjson.dumps({"track": track, "t": t, "status": "rejected", "reason": reason}))


def warned(result: bytes, warning: str) -> bytes:
    return type(result)(b'%b,"warnings":%b}' % (result[:-1], orjson.dumps([warning])))
