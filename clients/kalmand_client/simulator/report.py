"""The closing summary of a run, for a terminal."""

from collections import Counter
from collections.abc import Iterator

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from kalmand_client.simulator.comparison import Comparison
from kalmand_client.simulator.readings import WARM_UP
from kalmand_client.simulator.score import Errors
from kalmand_client.simulator.simulation import Simulation

#: The service's, for a config that gives none.
DEFAULT_LAG = 10


def report(simulation: Simulation) -> Group:
    score = simulation.score
    table = _table("", f"RMSE ({simulation.scenario.unit})", "NEES", "ideal NEES", "samples")
    for name, errors in (("raw", score.raw), ("filtered", score.filtered), ("smoothed", score.smoothed)):
        ideal = str(errors.dims) if errors.count else "-"
        table.add_row(name, _rmse(errors), _nees(errors), ideal, f"{errors.count:,}")

    heading = Text(f"{_heading(simulation)} in {simulation.seconds:.1f} s", style="bold")
    notes = [_outcomes(simulation), *_why_blank(simulation)]
    if not score.readings_imply_position:
        notes.append("No raw figures: one reading of this sensor does not give a position.")
    return Group(heading, table, *map(Text, notes))


def comparison_report(comparison: Comparison) -> Group:
    unit, first = comparison.scenario.unit, comparison.simulations[0]
    kinds = ("filtered", "smoothed")
    table = _table(
        "filter",
        *(f"{kind}\nRMSE ({unit})" for kind in kinds),
        *(f"{kind}\nNEES" for kind in kinds),
        "seconds",
    )
    if first.score.raw.count:
        table.add_row("raw readings", _rmse(first.score.raw), style="dim")
    notes = []
    if first.score.filtered.count:
        notes.append(f"The ideal NEES is {first.score.filtered.dims}; above it, a filter claims too much.")
    for name, simulation in zip(comparison.filters, comparison.simulations, strict=True):
        both = simulation.score.filtered, simulation.score.smoothed
        table.add_row(name, *map(_rmse, both), *map(_nees, both), f"{simulation.seconds:.1f}")
        if set(simulation.score.statuses) != {"accepted"}:
            notes.append(f"{name}: {_outcomes(simulation) or 'stopped before its turn'}")

    reasons = (why for run in comparison.simulations if run.score.statuses for why in _why_blank(run))
    notes += dict.fromkeys(reasons)
    if len({run.score.statuses.total() for run in comparison.simulations}) > 1:
        notes.append(
            "The filters were stopped at different readings, so their figures cover different spans."
        )
    return Group(Text(_heading(first), style="bold"), table, *map(Text, notes))


def _table(label: str, *headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, collapse_padding=True)
    table.add_column(label, no_wrap=True)
    for heading in headings:
        table.add_column(heading, justify="right")
    return table


def _heading(simulation: Simulation) -> str:
    options = simulation.options
    return (
        f"{simulation.scenario.name}, seed {options.seed}: {simulation.score.statuses.total():,} readings of "
        f"{options.tracks:,} track{'s' * (options.tracks > 1)}"
    )


def _rmse(errors: Errors) -> str:
    return _figure(errors.rmse, 3) if errors.count else "-"


def _nees(errors: Errors) -> str:
    return _figure(errors.nees, 2) if errors.count else "-"


def _figure(value: float, decimals: int) -> str:
    return f"{value:.{decimals}f}" if value < 1e5 else f"{value:.1e}"


def _outcomes(simulation: Simulation) -> str:
    def listed(counts: Counter[str]) -> str:
        return ", ".join(f"{count:,} {name}" for name, count in counts.most_common())

    score = simulation.score
    return listed(score.statuses) + (f" ({listed(score.reasons)})" if score.reasons else "")


def _why_blank(simulation: Simulation) -> Iterator[str]:
    score, steps = simulation.score, simulation.options.steps
    if score.filtered.count and score.smoothed.count:
        return
    lag = simulation.config.get("lag", DEFAULT_LAG)
    yield (
        f"A dash means nothing to score: the first {WARM_UP} steps of a track are left out while it settles, "
        f"and a smoothed estimate comes {lag} steps later."
    )
    if steps is not None and steps <= WARM_UP + lag:
        yield f"Use --steps {WARM_UP + lag + 1} or more."
    else:
        yield "The run was stopped early, or too many readings were lost, late or rejected."
