"""GPX 1.0 and 1.1, streamed through Expat, which keeps line numbers and needs no tree in memory."""

from collections import Counter
from collections.abc import Iterator
from typing import TextIO
from xml.parsers import expat

from kalmand_client.files.options import FileError
from kalmand_client.files.report import Report, counted, quote
from kalmand_client.files.source import BLOCK
from kalmand_client.files.table import Row, Table, collect

MAX_DEPTH = 32
_HEADER = ["time", "lat", "lon", "track_id", "ele", "accuracy"]
_FIELDS = {"time": 0, "ele": 4, "accuracy": 5, "hacc": 5}
_POINTS = {"trkpt": "track point", "rtept": "route point", "wpt": "waypoint"}


class _Points:
    """The points of one kind, and a count of every kind."""

    def __init__(self, kind: str) -> None:
        self.kind = kind
        self.seen: Counter[str] = Counter()
        self._parser = expat.ParserCreate()
        self._parser.buffer_text = True
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._characters
        self._parser.StartDoctypeDeclHandler = self._doctype
        self._path: list[str] = []
        self._text = self._track = ""
        self._names: Counter[str] = Counter()
        self._point: Row | None = None
        self._ready: list[Row] = []

    def rows(self, text: TextIO) -> Iterator[Row]:
        text.seek(0)
        block = text.read(BLOCK)
        # Expat refuses blank lines before the declaration, though they change nothing.
        self._above = block[: len(block) - len(block.lstrip())].count("\n")
        block, stalled = block.lstrip(), 0
        try:
            while block:
                before = self._parser.CurrentByteIndex
                self._parser.Parse(block, False)
                stalled = stalled + 1 if self._parser.CurrentByteIndex == before else 0
                if stalled > 4:
                    raise FileError(f"Line {self._line}: an XML tag or comment is megabytes long.")
                yield from self._ready
                self._ready.clear()
                block = text.read(BLOCK)
            self._parser.Parse("", True)
        except expat.ExpatError as error:
            reason = expat.ErrorString(error.code)
            raise FileError(f"Line {error.lineno + self._above}: invalid XML ({reason}).") from error
        yield from self._ready

    @property
    def _line(self) -> int:
        return self._parser.CurrentLineNumber + self._above

    def _doctype(self, _name: str, _system: str | None, _public: str | None, has_subset: bool) -> None:
        if has_subset:
            raise FileError(f"Line {self._line}: XML entity declarations are refused. Remove the DOCTYPE.")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2].lower()
        if not self._path and tag != "gpx":
            raise FileError(f"The input is XML with the root {quote(tag)}, and only GPX is read.")
        self._path.append(tag)
        if len(self._path) > MAX_DEPTH:
            raise FileError(
                f"Line {self._line}: the XML is nested more than {MAX_DEPTH} deep, which is refused."
            )
        self._text = ""
        if tag in ("trk", "rte"):
            self._track = ""
        if tag in _POINTS:
            self.seen[tag] += 1
        if tag == self.kind:
            self._track = self._track or self._distinct("track")
            self._point = (
                self._line,
                ["", attributes.get("lat", ""), attributes.get("lon", ""), self._track, "", ""],
            )

    def _distinct(self, name: str) -> str:
        self._names[name] += 1
        return name if self._names[name] == 1 else f"{name} ({self._names[name]})"

    def _characters(self, text: str) -> None:
        self._text = (self._text + text).lstrip()[:1000]

    def _end(self, _tag: str) -> None:
        tag = self._path.pop()
        if self._point is None:
            if tag == "name" and self._path[-1] in ("trk", "rte") and self._text:
                self._track = self._distinct(self._text.strip())
        elif tag == self.kind:
            self._ready.append(self._point)
            self._point = None
        elif tag in _FIELDS and not self._point[1][_FIELDS[tag]]:
            self._point[1][_FIELDS[tag]] = self._text


def read_gpx(text: TextIO, report: Report) -> Table:
    """The track points; failing those the route points; failing those the waypoints."""
    for kind, noun in _POINTS.items():
        points = _Points(kind)
        table = collect(_HEADER, points.rows(text))
        if not len(table.line):
            continue
        report.say(f"Format: GPX, with {counted(len(table.line), noun)}.")
        for other, count in points.seen.items():
            if other != kind:
                report.say(f"Not part of a track, and left out: {counted(count, _POINTS[other])}.")
        if not table.columns[-1].sample():
            table.header, table.columns = table.header[:-1], table.columns[:-1]
        return table
    raise FileError("The GPX file holds no points.")
