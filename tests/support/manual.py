"""The pages of the manual, and their fenced blocks."""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
PAGES = [
    "README.md",
    "examples/README.md",
    *sorted(f"docs/{it.name}" for it in (ROOT / "docs").glob("*.md")),
]

_FENCED = re.compile(r"^( *)(`{3,}|~{3,})([^\n]*)\n(.*?)^\1\2 *$", re.MULTILINE | re.DOTALL)
_EXCUSE = re.compile(r"(?:#|//) Not run by the tests: (\S.+)\n")


class Block(NamedTuple):
    page: str
    line: int
    language: str
    text: str

    def __str__(self):
        return f"{self.page}:{self.line}"

    @property
    def excuse(self):
        """Why it is not run, as its first line says."""
        found = _EXCUSE.match(self.text)
        return found and found[1]


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, text=None):
    text = read(page) if text is None else text
    return [
        Block(page, text.count("\n", 0, it.start()) + 1, it[3].strip(), re.sub(f"(?m)^{it[1]}", "", it[4]))
        for it in _FENCED.finditer(text)
    ]


def prose(page):
    """The page without its blocks."""
    return _FENCED.sub("", read(page))
