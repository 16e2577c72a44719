"""Numbers as people write them."""

import math
import re
from collections.abc import Sequence

import numpy as np

from kalmand_client.files.options import FileError, ReadOptions
from kalmand_client.files.recording import Floats
from kalmand_client.files.report import Report, quote
from kalmand_client.files.table import GAPS, Column, Table

BAD = math.inf
"""Stands for a cell that is not a number. NaN stands for an empty one."""

_TIDY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
# The full-width forms of East Asian keyboards.
_TIDY |= {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
_EITHER = r"[-+−(]?[1-9]\d{0,2}[.,]\d{3} ?[-%°)]?$"
_OTHER = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(\d+|[1-9]\d{{0,2}}([{other} ']\d{{2,3}})*[{other} ']\d{{3}}|)([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in _OTHER.items()
}
_PROOF = {
    mark: re.compile(
        rf"^(?!{_EITHER})[-+−(]?([\d{other} '\xa0\u202f]*[{mark}]\d+([eE][-+]?\d+)?"
        rf"|\d+([{other}]\d{{3}}){{2,}}) ?[-%°)]?$",
        re.MULTILINE,
    )
    for mark, other in _OTHER.items()
}
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([-+NSEW]?) ?{_PART}(?:[°º :] ?{_PART}(?:['′ :] ?{_PART})?)? ?(?:[°º'′\"″]|'')? ?([NSEW]?)",
    re.IGNORECASE,
)


def number(cell: str, mark: str) -> float:
    if cell.lower() in GAPS:
        return math.nan
    cell = cell.translate(_TIDY).removeprefix("'").rstrip("%° ")
    if cell.endswith("-") or (cell.startswith("(") and cell.endswith(")")):
        cell = "-" + (cell[:-1] if cell.endswith("-") else cell[1:-1])
    if not _NUMBER[mark].fullmatch(cell):
        return BAD
    try:
        return float(cell.replace(_OTHER[mark], "").replace(" ", "").replace("'", "").replace(",", "."))
    except ValueError:
        return BAD


def is_number(cell: str) -> bool:
    return math.isfinite(number(cell, ".")) or math.isfinite(number(cell, ","))


def angle(cell: str) -> float:
    """Degrees from `52.5`, `52,5`, `52.5 S` or `52°30'00"N`."""
    if cell.lower() in GAPS:
        return math.nan
    found = _ANGLE.fullmatch(cell.translate(_TIDY))
    if not found:
        return number(cell, "," if "," in cell else ".")
    degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in found.group(2, 3, 4))
    if minutes >= 60 or seconds >= 60:
        return BAD
    sign = -1 if set((found[1] + found[5]).upper()) & set("-SW") else 1
    return sign * (degrees + minutes / 60 + seconds / 3600)


class Numbers:
    """Converts the columns of one table, each by the decimal mark that it, or else the table, proves."""

    def __init__(self, table: Table, options: ReadOptions, report: Report) -> None:
        self._table, self._given, self._report = table, options.decimal, report
        self._codes = [it.strip() for it in options.missing or () if it.lower() != "none"]
        self.commas = False
        """Whether a column has had decimal commas."""

    def finite(self, column: Column) -> Floats:
        """With NaN for whatever is not a number of a usable size."""
        values = self.values(column)
        return (
            np.where(np.abs(values) < 1e100, values, np.nan) if not (np.abs(values) < 1e100).all() else values
        )

    def _blanked(self, column: Column, values: Floats) -> Floats:
        if self._codes:
            values[
                np.isin(values, [it for code in self._codes if math.isfinite(it := number(code, "."))])
            ] = np.nan
            values[np.fromiter((cell in self._codes for cell in column), np.bool_)] = np.nan
        return values

    def values(self, column: Column) -> Floats:
        mark = self._given or _proven([column]) or self._unproven(column)
        if mark == "," and any("," in chunk for chunk in column.chunks):
            self._report.say("Numbers have decimal commas.")
            self.commas = True
        parts = []
        for chunk in column.chunks:
            quick = None if _OTHER[mark] in chunk else _plain(chunk)
            parts.append([number(cell, mark) for cell in chunk.split("\n")] if quick is None else quick)
        return self._blanked(column, np.concatenate(parts))

    def angles(self, column: Column) -> Floats:
        """An angle has no thousands, so either mark is a decimal one."""
        parts = []
        for chunk in column.chunks:
            quick, self.commas = _plain(chunk), self.commas or "," in chunk
            parts.append(np.array([angle(cell) for cell in chunk.split("\n")]) if quick is None else quick)
        return self._blanked(column, np.concatenate(parts))

    def _unproven(self, column: Column) -> str:
        # Semicolons come from places where a point groups thousands.
        marks = ".," if self._table.delimiter == ";" else ","
        if not any(mark in chunk for chunk in column.chunks for mark in marks):
            return "."
        for line, cell in zip(self._table.line, column, strict=True):
            if re.match(_EITHER, cell) and any(mark in cell for mark in marks):
                if proven := _proven(self._table.columns):
                    return proven
                raise FileError(
                    f"Line {line}: {quote(cell)} in {column.label} may have a decimal mark or a thousands "
                    "separator. Give the decimal mark: --decimal , or --decimal ."
                )
        return "."


def _plain(chunk: str) -> Floats | None:
    if "_" in chunk:
        return None
    try:
        cells = chunk.replace(",", ".").split("\n")
        filled = [cell or "nan" for cell in cells] if "" in cells else cells
        return np.fromiter(map(float, filled), np.float64, len(cells))
    except ValueError:
        return None


def _proven(columns: Sequence[Column]) -> str | None:
    votes = dict.fromkeys(_PROOF, 0)
    for column in columns:
        for chunk in column.chunks:
            found = {mark: len(proof.findall(chunk)) for mark, proof in _PROOF.items()}
            votes = {mark: votes[mark] + found[mark] for mark in votes}
            if sum(found.values()) > 100:
                break
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None
