"""Pages of history. Text is written in pieces, so that other requests can be served between."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import orjson

from kalmand import export
from kalmand.config.compiled import CompiledConfig
from kalmand.estimation.reports import Gaussians
from kalmand.estimation.views import Entries
from kalmand.export.writers import WRITERS
from kalmand.problems import Problem, quote
from kalmand.tracks import readings, thinning
from kalmand.tracks.history import LATEST, History
from kalmand.wire.render import templates_of
from kalmand_client.packing import pack

PIECE_NUMBERS = 8000


class Query(NamedTuple):
    smooth: bool
    start: int
    end: int
    limit: int
    cursor: str | None = None
    last: int | None = None
    width: int | None = None
    """Thins the whole span into one page."""


def listing(items: list[bytes], following: str | None) -> bytes:
    return b'{"items":[%b],"next":%b}' % (b",".join(items), orjson.dumps(following))


def bad_cursor() -> Problem:
    return Problem("cursor: not one that this route gave; pass the `next` of the page before")


def _load(past: History, query: Query) -> tuple[Entries, Gaussians, dict[str, Any]]:
    """A page's entries, an estimate for each of its steps, and its members beside `items`."""
    start = query.start
    if query.cursor is not None:
        try:
            start = max(start, min(int(query.cursor), LATEST))
        except ValueError:
            raise bad_cursor() from None
    elif query.last is not None:
        start = past.start_of_last(query.last, start, query.end)
    if query.width:
        width = max(min(query.width, query.limit // thinning.steps_a_bucket(past)), 2)
        steps, bucket = thinning.thinned(past, start, query.end, width, query.smooth)
        return *steps, {"next": None, "bucket": bucket}
    page = past.page(start, query.end, query.limit)
    following = None if page.next is None else str(page.next)
    return page.entries, past.estimates(page.entries, query.smooth), {"next": following}


def as_json(past: History, query: Query, with_readings: bool) -> Iterator[bytes]:
    """It reads the history at once, and makes each piece when that is asked for."""
    entries, estimates, rest = _load(past, query)
    templates, bounds = templates_of(past.compiled), np.append(0, np.flatnonzero(entries.step_ends()) + 1)
    size = max(1, PIECE_NUMBERS // (past.compiled.layout.gaussian.size * 3 // 4 + 100 * with_readings))

    def pieces() -> Iterator[bytes]:
        yield b'{"items":['
        for start in range(0, len(estimates), size):
            items = templates.gaussians(estimates.at(slice(start, start + size)))
            if with_readings:
                edges = bounds[start : start + size + 1].tolist()
                steps = [entries.at(slice(*span)) for span in itertools.pairwise(edges)]
                items = [_with_readings(past.compiled, *pair) for pair in zip(items, steps, strict=True)]
            yield b"," * (start > 0) + b",".join(items)
        yield b"]," + orjson.dumps(rest)[1:]

    return pieces()


def _with_readings(compiled: CompiledConfig, item: bytes, step: Entries) -> bytes:
    attached = compiled.layout.belief.attached.shapes
    more = {name: it for name, it in step.figures(-1).items() if name not in attached}
    more |= {"readings": [readings.describe(compiled, it) for it in step.readings()]}
    return b"%b,%b" % (item[:-1], orjson.dumps(more, option=orjson.OPT_SERIALIZE_NUMPY)[1:])


def as_arrays(past: History, query: Query) -> bytes:
    """In MessagePack."""
    _, found, rest = _load(past, query)
    return pack(
        {"t": found.t, "mean": found.mean, "cov": found.cov} | found.attached(past.compiled.layout) | rest
    )


def as_file(past: History, query: Query, track_id: str, format: str) -> tuple[Iterator[bytes], str | None]:
    """The pieces of a file, and the next page's cursor."""
    kind, states, geographic = WRITERS[format], past.compiled.states, past.compiled.geographic
    if kind.needs_geography and not geographic:
        cause = f"{format} needs latitude and longitude, but the frame of {quote(track_id)} is not wgs84"
        raise Problem(f"format: {cause}; ask for csv or json")
    _, found, rest = _load(past, query)
    steps = export.Steps(
        track_id, states, found.t, export.Estimates.from_variances(found.mean, found.variances)
    )
    writer = kind(export.Layout(states, geographic))

    def pieces() -> Iterator[bytes]:
        yield writer.head()
        yield from writer.track(steps)
        yield writer.tail()

    return pieces(), rest["next"]
