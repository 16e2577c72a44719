"""GeoJSON as in RFC 7946: for each track its path, and then a point for each step."""

import itertools
from collections.abc import Iterator

import numpy as np
import orjson

from kalmand.export.csv import rows_of
from kalmand.export.steps import SLICE_NUMBERS, Array, Layout, Steps, Writer


class GeoJsonWriter(Writer):
    media_type = "application/geo+json"
    needs_geography = True

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._names = layout.names()
        self._separators = itertools.chain([b"\n"], itertools.repeat(b",\n"))

    def head(self) -> bytes:
        return b'{"type":"FeatureCollection","features":['

    def tail(self) -> bytes:
        return b"\n]}\n"

    def track(self, steps: Steps) -> Iterator[bytes]:
        if len(steps) > 1:
            yield from self._path(steps)
        for part in steps.slices():
            columns = [[steps.track] * len(part), *self.layout.labels(part)]
            columns += self.layout.numbers(part).T.tolist()
            features = (
                {
                    "type": "Feature",
                    "properties": dict(zip(self._names, values, strict=True)),
                    "geometry": {"type": "Point", "coordinates": point},
                }
                for point, *values in zip(self._coordinates(part).tolist(), *columns, strict=True)
            )
            yield next(self._separators) + b",\n".join(map(orjson.dumps, features))

    def _coordinates(self, steps: Steps) -> Array:
        positions = self.layout.positions(steps)
        return positions[:, [1, 0, 2][: positions.shape[1]]]

    def _path(self, steps: Steps) -> Iterator[bytes]:
        points = self._coordinates(steps)
        several = bool(_crossings(points))
        yield b'%b{"type":"Feature","properties":%b,"geometry":{"type":"%b","coordinates":%b' % (
            next(self._separators),
            orjson.dumps({"track": steps.track}),
            *((b"MultiLineString", b"[") if several else (b"LineString", b"")),
        )
        for number, line in enumerate(_cut_at_antimeridian(points)):
            for start in range(0, len(line), SLICE_NUMBERS):
                before = b"," if start else b",[" if number else b"["
                yield before + b"[%b]" % b"],[".join(rows_of(line[start : start + SLICE_NUMBERS]))
            yield b"]"
        yield b"]}}" if several else b"}}"


def _crossings(points: Array) -> list[int]:
    """The points that come just after the antimeridian."""
    after: list[int] = (np.flatnonzero(np.abs(np.diff(points[:, 0])) > 180) + 1).tolist()
    return after


def _cut_at_antimeridian(points: Array) -> Iterator[Array]:
    """Uncut, a map would draw the crossing the long way round (RFC 7946, section 3.1.9)."""
    start, entry = 0, points[:0]
    for end in _crossings(points):
        before, after = points[end - 1], points[end]
        edge = np.copysign(180.0, before[0])
        span = after[0] + 2 * edge - before[0]
        crossing = before + (after - before) * ((edge - before[0]) / span if span else 0.0)
        crossing[0] = edge
        yield np.vstack([entry, points[start:end], crossing])
        start, entry = end, np.append(-edge, crossing[1:])
    yield np.vstack([entry, points[start:]])
