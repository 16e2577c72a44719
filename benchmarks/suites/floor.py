"""How far kalmand is from a server that only decodes, commits and sends canned replies of the same size."""

import sys
from dataclasses import replace

from rich import box
from rich.table import Column, Table

from benchmarks.harness import servers
from benchmarks.harness.options import Options
from benchmarks.suites.network import CASES, TRACKS, Case, Load, Timing, timed


def compare(case: Case, options: Options, tracks: int = TRACKS) -> tuple[Timing, Timing]:
    """Time kalmand, and then the floor with one of kalmand's replies, on the same frames."""
    load = Load(case, options.seconds, tracks)
    with servers.kalmand(options.scratch) as server:
        load.warm(server)
        ours = load.time(server)
    with servers.floor(options.scratch, ours.replies.typical()) as server:
        return ours, load.time(server)


def run(options: Options) -> Table:
    figures = (
        "reply bytes",
        "kalmand /s",
        "floor /s",
        "to floor",
        "gps",
        "CPU µs",
        "floor CPU µs",
        "client load",
    )
    table = Table(
        Column("case", no_wrap=True),
        *(Column(figure, justify="right") for figure in figures),
        box=box.MARKDOWN,
        title="The floor: decoding, a grouped commit with fsync, and canned replies",
        caption="'to floor' is how many times as long kalmand takes, and 'gps' the same on that profile. "
        "Bytes and CPU time are for each "
        "measurement. The client load is against the floor: near 100%, the true floor is faster.",
    )
    for case in CASES:
        if options.match not in case.name or case.columnar:
            continue
        print(f"Timing the floor of {case.name}", file=sys.stderr)
        ours, floor = compare(case, options)
        gps = timed(replace(case, gps=True), options)
        table.add_row(
            case.name,
            f"{floor.replies.size / floor.replies.accepted:,.0f}",
            f"{ours.rate:,.0f}",
            f"{floor.rate:,.0f}",
            f"{floor.rate / ours.rate:.1f}×",
            f"{floor.rate / gps.rate:.1f}×",
            *(f"{1e6 * timing.server_cpu / timing.replies.accepted:.1f}" for timing in (ours, floor)),
            f"{floor.client_cpu / floor.seconds:.0%}",
        )
    if not table.rows:
        table.caption = f"No case matches. There are: {', '.join(case.name for case in CASES)}."
    return table
