"""How far kalmand is from a server that only decodes, commits and sends canned replies of the same size."""

import sys
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

from rich import box
from rich.table import Column, Table

from benchmarks.harness import servers
from benchmarks.harness.options import Options
from benchmarks.harness.races import TRACKS, Case, Entrant, Load, race
from benchmarks.suites.network import CASES


class Field(NamedTuple):
    trial: Entrant
    """A short run of kalmand, which gives the floor its reply."""
    ours: Entrant
    gps: Entrant
    floor: Entrant


def compare(case: Case, options: Options, tracks: int = TRACKS) -> Field:
    load = Load(case, options.seconds, tracks)
    with servers.kalmand(options.scratch) as server:
        trial = Entrant(server, load)
        trial.take_turn(options.seconds / 5)
    with ExitStack() as stack:
        ours, gps = (
            Entrant(stack.enter_context(servers.kalmand(options.scratch)), it)
            for it in (load, Load(replace(case, gps=True), options.seconds, tracks))
        )
        canned = stack.enter_context(servers.floor(options.scratch, trial.replies.typical()))
        race(options.seconds, gps, ours, floor := Entrant(canned, load, endless=True))
    return Field(trial, ours, gps, floor)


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
        _, ours, gps, floor = compare(case, options)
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
