"""The closing summary of a run, for a terminal."""

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from kalmand_client.simulator.simulation import Simulation


def report(simulation: Simulation) -> Group:
    scenario, options, score = simulation.scenario, simulation.options, simulation.score
    table = Table("", box=box.SIMPLE_HEAD)
    for heading in (f"RMSE ({scenario.unit})", "NEES", "ideal NEES", "samples"):
        table.add_column(heading, justify="right")
    for name, errors in (("raw", score.raw), ("filtered", score.filtered), ("smoothed", score.smoothed)):
        figures = (
            [f"{errors.rmse:.3f}", f"{errors.nees:.2f}", str(errors.dims)] if errors.count else ["-"] * 3
        )
        table.add_row(name, *figures, f"{errors.count:,}")

    heading = (
        f"{scenario.name}, seed {options.seed}: {score.statuses.total():,} readings of "
        f"{options.tracks:,} track{'s' * (options.tracks > 1)} in {simulation.seconds:.1f} s"
    )
    counts = ", ".join(f"{count:,} {status}" for status, count in score.statuses.most_common())
    if score.reasons:
        counts += " (" + ", ".join(f"{count:,} {code}" for code, count in score.reasons.most_common()) + ")"
    return Group(Text(heading, style="bold"), table, Text(counts))
