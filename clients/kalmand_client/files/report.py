"""What a reader chose and what it could not use."""

from bisect import insort
from collections.abc import Iterable
from dataclasses import dataclass, field

SHOWN = 5


@dataclass
class Report:
    choices: list[str] = field(default_factory=list)
    unusable: int = 0
    _first: list[tuple[int, str]] = field(default_factory=list)

    def say(self, sentence: str) -> None:
        if sentence not in self.choices:
            self.choices.append(sentence)

    def refuse(self, line: int, reason: str) -> None:
        self.unusable += 1
        insort(self._first, (line, reason))
        del self._first[SHOWN:]

    @property
    def examples(self) -> list[str]:
        return [f"line {line}: {reason}" for line, reason in self._first]


def quote(text: str) -> str:
    """Text from a file, made short and safe to print on a terminal."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Iterable[str]) -> str:
    every = list(names)
    return ", ".join(map(quote, every[:24])) + (f" and {len(every) - 24} more" if len(every) > 24 else "")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
