"""Cells as text, held by column, and the search for a header among rows."""

import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

import numpy as np

from kalmand_client.files import names
from kalmand_client.files.options import FileError
from kalmand_client.files.recording import Ints
from kalmand_client.files.report import Report, counted, quote

Row = tuple[int, list[str]]
"""A line number and its cells."""
Wanted = Callable[[list[str]], list[int]]
"""Given a header, the columns worth keeping."""

CHUNK = 4096
HEAD = 200
MAX_COLUMNS = 2000
MISSING = frozenset(
    {
        "",
        "na",
        "n/a",
        "n.a.",
        "#n/a",
        "#na",
        "nan",
        "nat",
        "null",
        "none",
        "nil",
        "-",
        "--",
        "–",
        "—",
        "?",
        ".",
    }
    | {"<na>", "\\n", "missing"}
)
_DATUM = re.compile(
    r"[-+−]?(\d+([.,]\d+)*\.?|[.,]\d+)([eE][-+]?\d+)?"
    r"|([A-Za-z]{3,9},? ){0,2}\d{1,4}[-/.:, ][-+/.:, \w]*\d\.?( ?[A-Za-z]{1,4})?"
)


def is_datum(cell: str) -> bool:
    """Whether a cell looks like a number, a date or a time."""
    cell = cell.strip()
    return len(cell) < 50 and _DATUM.fullmatch(cell) is not None


@dataclass(eq=False)
class Column:
    """Trimmed cells, joined by newlines in chunks: a million strings of their own would cost 60 MB."""

    name: str
    number: int
    chunks: list[str] = field(default_factory=list)

    def extend(self, cells: Sequence[str]) -> None:
        text = "\n".join(map(str.strip, cells))
        if text.count("\n") >= len(cells):
            text = "\n".join(cell.strip().replace("\n", " ") for cell in cells)
        if cells:
            self.chunks.append(text)

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(chunk.split("\n") for chunk in self.chunks)

    def sample(self) -> list[str]:
        """The first cells that hold something."""
        return list(islice((cell for cell in self if cell.lower() not in MISSING), HEAD))

    def mostly(self, test: Callable[[str], object]) -> bool:
        sample = self.sample()
        return bool(sample) and 2 * sum(bool(test(cell)) for cell in sample) >= len(sample)

    def codes(self) -> tuple[list[str], Ints]:
        """The distinct cells, and each row's index into them."""
        seen: dict[str, int] = {}
        codes = np.fromiter((seen.setdefault(cell, len(seen)) for cell in self), np.int64)
        return list(seen), codes

    @property
    def label(self) -> str:
        return quote(self.name) if self.name else f"column {self.number}"


@dataclass
class Table:
    header: list[str]
    columns: list[Column]
    """Those that were kept."""
    line: Ints
    headed: bool = True
    delimiter: str | None = None


def collect(header: list[str], rows: Iterator[Row], keep: Sequence[int] | None = None) -> Table:
    """Gather rows that are at least as wide as the header."""
    columns = [Column(header[i], i + 1) for i in (range(len(header)) if keep is None else keep)]
    line = array("q")
    while batch := list(islice(rows, min(CHUNK, 100 * CHUNK // len(header)))):
        line.extend([number for number, _ in batch])
        for column in columns:
            index = column.number - 1
            column.extend([cells[index] for _, cells in batch])
    return Table(header, columns, np.asarray(line, np.int64))


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _extent(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


def find_header(head: list[Row]) -> int | None:
    """Which of the first rows names the columns, as opposed to a title, a note, units or data."""
    data = [cells for _, cells in head if any(map(is_datum, cells))]
    usual = Counter(map(_filled, reversed(data))).most_common(1)[0][0] if data else 1
    scores = []
    for index, (_, cells) in enumerate(head):
        filled, numbers = _filled(cells), sum(map(is_datum, cells))
        known = sum(map(names.is_known, cells))
        named = any(cell.strip().lower() not in MISSING for cell in cells)
        if named and (not numbers or names.TIME.is_whole(cells[0])) and 2 * filled >= usual:
            scores.append((filled >= min(usual, 2), not numbers, min(known, 2), filled, -index))
    return -max(scores)[-1] if scores else None


def from_rows(rows: Iterator[Row], wanted: Wanted, report: Report, *, row_names: bool = False) -> Table:
    """Make a table of a sheet's rows. With `row_names`, rows may have one more cell than the header."""
    rows = (row for row in rows if "".join(row[1]).strip())
    head = list(islice(rows, HEAD))
    if not head:
        raise FileError("The input holds no rows.")
    for line, cells in head:
        if _extent(cells) > MAX_COLUMNS:
            raise FileError(f"Line {line} has more than {MAX_COLUMNS:,} columns. Put each reading on a row.")
    at = find_header(head)
    if at is None:
        header = [""] * max(_extent(cells) for _, cells in head)
    else:
        header = [" ".join(cell.replace("\ufeff", "").split()) for cell in head[at][1][:MAX_COLUMNS]]
        above = [line for line, cells in head[:at] if 2 * sum(map(is_datum, cells)) > len(header)]
        for line in above:
            report.refuse(line, "data above the header")
        if at:
            report.say(f"The header is on line {head[at][0]}; skipped {counted(at, 'line')} above it.")
        head = head[at + 1 :]
        longer = sum(len(cells) == len(header) + 1 for _, cells in head)
        used = any(_extent(cells) == len(header) + 1 for _, cells in head)
        if row_names and used and 2 * longer > len(head):
            header.insert(0, "")
            report.say(
                "The rows have one more cell than the header: the first is a row name, as R writes them."
            )
    table = collect(header, _regular(chain(head, rows), header, report), wanted(header))
    table.headed = at is not None
    return table


def _regular(rows: Iterator[Row], header: list[str], report: Report) -> Iterator[Row]:
    width, named = len(header), _extent(header)
    short = first_short = 0
    held: Row | None = None
    for line, cells in rows:
        if held:
            short, first_short = short + 1, first_short or held[0]
            yield held
            held = None
        if cells == header:
            report.refuse(line, "the header is repeated")
        elif len(cells) == width:
            yield line, cells
        elif _extent(cells) > width:
            report.refuse(line, f"{_extent(cells)} cells, where the header has {width}")
        elif len(cells) < named:
            held = line, cells + [""] * (width - len(cells))
        else:
            yield line, cells + [""] * (width - len(cells))
    # A lone short row at the end was cut off as it was written, perhaps within a number.
    if held and not short:
        report.refuse(held[0], "the last row is cut short")
    elif held:
        short += 1
        yield held
    if short:
        report.say(f"Filled out {counted(short, 'short row')} with empty cells, from line {first_short}.")
