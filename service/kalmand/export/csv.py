"""CSV as in RFC 4180, in UTF-8 and with a line feed after each row."""

import re
from collections.abc import Iterator

import numpy as np
import orjson

from kalmand.export.steps import Array, Steps, Writer

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
# Spreadsheets split at semicolons or tabs in some locales, which could start a formula mid-cell.
_SPECIAL = re.compile(r'[",;\t\r\n]')


def rows_of(numbers: Array) -> list[bytes]:
    """Each row as its shortest exact decimals between commas, with nothing for NaN."""
    text = orjson.dumps(np.ascontiguousarray(numbers), option=orjson.OPT_SERIALIZE_NUMPY)
    return (text.replace(b"null", b"") if b"n" in text else text)[2:-2].split(b"],[")


def inert(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe first, as OWASP advises."""
    return "'" + text if _FORMULA.match(text) else text


def cell(text: str) -> bytes:
    if _SPECIAL.search(text := inert(text)):
        text = '"' + text.replace('"', '""') + '"'
    return text.encode()


class CsvWriter(Writer):
    media_type = "text/csv; charset=utf-8"

    def head(self) -> bytes:
        return b",".join(map(cell, self.layout.names())) + b"\n"

    def track(self, steps: Steps) -> Iterator[bytes]:
        track = cell(steps.track)
        for part in steps.slices():
            labels = ("\n".join(map(str, it)).encode().split(b"\n") for it in self.layout.labels(part))
            rows = zip([track] * len(part), *labels, rows_of(self.layout.numbers(part)), strict=True)
            yield b"\n".join([*map(b",".join, rows), b""])
