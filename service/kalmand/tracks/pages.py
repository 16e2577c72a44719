"""Pages of history as JSON or as files, written in pieces so that other requests can be served between."""

import asyncio
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import orjson

from kalmand import export
from kalmand.estimation.native import Array
from kalmand.tracks import entries, templates
from kalmand.tracks.design import Design
from kalmand.tracks.history import LATEST, History
from kalmand.tracks.problems import Problem, quote

PIECE_NUMBERS = 8000


class Query(NamedTuple):
    smooth: bool
    start: int
    end: int
    limit: int
    cursor: str | None = None
    last: int | None = None


def listing(items: list[bytes], following: str | None) -> bytes:
    return b'{"items":[%b],"next":%b}' % (b",".join(items), orjson.dumps(following))


def bad_cursor() -> Problem:
    return Problem("cursor: not one that this route gave; pass the `next` of the page before")


async def _load(past: History, query: Query) -> tuple[Array, Array, str | None]:
    """A page's entries, a report for each of its steps, and the next page's cursor."""
    start = query.start
    if query.cursor is not None:
        try:
            start = max(start, min(int(query.cursor), LATEST))
        except ValueError:
            raise bad_cursor() from None
    elif query.last is not None:
        start = await past.start_of_last(query.last, start, query.end)
    page = await past.page(start, query.end, query.limit)
    following = None if page.next is None else str(page.next)
    return page.entries, await past.estimates(page.entries, query.smooth), following


async def as_json(past: History, query: Query, with_readings: bool) -> Iterator[bytes]:
    rows, reports, following = await _load(past, query)
    template = past.design.templates.gaussian + templates.END
    bounds = np.append(np.flatnonzero(np.diff(rows[:, 0], prepend=np.nan)), len(rows))
    size = max(1, PIECE_NUMBERS // (reports.shape[1] + 100 * with_readings))

    def pieces() -> Iterator[bytes]:
        yield b'{"items":['
        for start in range(0, len(reports), size):
            chosen = reports[start : start + size]
            items = templates.render([template] * len(chosen), chosen.ravel())
            if with_readings:
                items = _with_readings(past.design, items, rows, bounds[start : start + size + 1])
            yield b"," * (start > 0) + b",".join(items)
        yield b'],"next":%b}' % orjson.dumps(following)

    return pieces()


def _with_readings(design: Design, items: list[bytes], rows: Array, bounds: Array) -> list[bytes]:
    """Step i has the entries from bounds[i] to bounds[i + 1]."""
    spec = design.spec
    figures = rows[bounds[1:].astype(int) - 1, spec.entry_size - spec.figures :][:, : spec.shown]
    shown = templates.render([design.templates.figures + templates.END] * len(items), figures.ravel())
    return [
        b'%b%b,"readings":%b}'
        % (item[:-1], text, orjson.dumps([entries.reading(design, row) for row in rows[start:stop].tolist()]))
        for item, text, start, stop in zip(items, shown, bounds[:-1], bounds[1:], strict=True)
    ]


async def as_file(
    past: History, query: Query, track_id: str, format: str
) -> tuple[Iterator[bytes], str | None]:
    """The pieces of a file, and the next page's cursor."""
    kind, states, geographic = export.WRITERS[format], past.design.states, past.design.spec.geographic
    if kind.needs_geography and not geographic:
        cause = f"{format} needs latitude and longitude, but the frame of {quote(track_id)} is not wgs84"
        raise Problem(f"format: {cause}; ask for csv or json")
    _, reports, following = await _load(past, query)
    steps, writer = (
        await asyncio.to_thread(_steps, track_id, states, reports),
        kind(export.Layout(states, geographic)),
    )

    def pieces() -> Iterator[bytes]:
        yield writer.head()
        yield from writer.track(steps)
        yield writer.tail()

    return pieces(), following


def _steps(track_id: str, states: list[str], reports: Array) -> export.Steps:
    """A report is the time, the mean, and the covariance's lower triangle row by row."""
    n = len(states)
    diagonal = [1 + n + i * (i + 3) // 2 for i in range(n)]
    estimates = export.Estimates.from_variances(reports[:, 1 : 1 + n], reports[:, diagonal])
    return export.Steps(track_id, states, reports[:, 0], estimates)
