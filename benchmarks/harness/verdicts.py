"""A table of figures, each beside its requirement."""

from collections.abc import Iterable
from dataclasses import dataclass

from rich import box
from rich.table import Column, Table

from benchmarks.harness.options import Options

_FULL_SECONDS = 10


@dataclass(frozen=True)
class Figure:
    what: str
    measured: str
    """The raw numbers behind the value."""
    value: float
    at_most: float | None = None
    at_least: float | None = None
    unit: str = "×"

    def cells(self) -> tuple[str, ...]:
        required, verdict = "", ""
        if self.at_most is not None:
            required, verdict = f"≤ {self.at_most:g}{self.unit}", _verdict(self.value <= self.at_most)
        elif self.at_least is not None:
            required, verdict = f"≥ {self.at_least:g}{self.unit}", _verdict(self.value >= self.at_least)
        return self.what, self.measured, f"{self.value:.2f}{self.unit}", required, verdict


def _verdict(met: bool) -> str:
    return "met" if met else "missed"


def share(options: Options) -> float:
    """How much of its full size a case has: fewer seconds than the default make a trial run."""
    return min(1.0, options.seconds / _FULL_SECONDS)


def tabulate(title: str, rows: Iterable[tuple[str, Figure]], cases: Iterable[str], options: Options) -> Table:
    table = Table(
        Column("case", no_wrap=True),
        "figure",
        "measured",
        *(Column(name, justify="right", no_wrap=True) for name in ("result", "required")),
        Column("verdict", no_wrap=True),
        box=box.MARKDOWN,
        title=title,
    )
    for case, figure in rows:
        table.add_row(case, *figure.cells())
    if not table.rows:
        table.caption = f"No case matches. There are: {', '.join(cases)}."
    elif share(options) < 1:
        table.caption = f"A trial at {share(options):.0%} of the full size, so the verdicts do not count."
    return table
