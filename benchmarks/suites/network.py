"""Measurements a second through the network: kalmand with fsync on, against FastAPI and FilterPy."""

import sys
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

from rich import box
from rich.table import Column, Table

from benchmarks.harness import servers
from benchmarks.harness.fleet import LAG
from benchmarks.harness.options import Options
from benchmarks.harness.races import TRACKS, Case, Entrant, Load, race
from benchmarks.harness.targets import verdict

PEER_SHARE = 0.2
"""Of kalmand's frames, which are more than the peer gets through."""

TARGETS = {
    Case("websocket", 500, "full", columnar=True): (40, 60),
    Case("websocket", 500, "ack", columnar=True): (120, 200),
    Case("websocket", 500, "full"): (15, 25),
    Case("websocket", 500, "ack"): (40, 100),
    Case("websocket", 1, "full"): (4, 10),
    Case("http", 1, "full"): (4, 7),
}
"""The required ratio and the aim, both to the FilterPy service giving full replies."""
CASES = list(TARGETS)


class Field(NamedTuple):
    ours: Entrant
    gps: Entrant
    peer: Entrant
    """With the case's own reply."""
    full_peer: Entrant


def compare(case: Case, options: Options, tracks: int = TRACKS) -> Field:
    """New processes of kalmand and of its peer, on the same motion."""
    with ExitStack() as stack:
        ours, gps = (
            Entrant(stack.enter_context(servers.kalmand(options.scratch)), Load(it, options.seconds, tracks))
            for it in (case, replace(case, gps=True))
        )
        peers = [
            Entrant(stack.enter_context(servers.filterpy()), Load(it, options.seconds, tracks, PEER_SHARE))
            for it in dict.fromkeys((case.plain, replace(case.plain, reply="full")))
        ]
        race(options.seconds, gps, ours, *peers[::-1])
    ours.replies.require_agreement(peers[0].replies)
    return Field(ours, gps, peers[0], peers[-1])


def run(options: Options) -> Table:
    figures = (
        "kalmand /s",
        "FilterPy /s",
        "ratio",
        "required",
        "aim",
        "result",
        "like for like",
        "gps /s",
        "gps ratio",
    )
    table = Table(
        Column("case", no_wrap=True),
        *(Column(figure, justify="right") for figure in (*figures, "CPU µs each", "client load")),
        box=box.MARKDOWN,
        title=f"{TRACKS:,} tracks, uneven dt, lag {LAG}: kalmand with fsync on, FilterPy in memory",
        caption="A case is transport-frame size-reply. 'ratio' is to the FilterPy service's full replies, "
        "and 'like for like' is to that service with the case's own reply. CPU time is kalmand's. "
        "'gps' is the same motion on that profile. "
        "A client load near 100% of a core means that the client set the pace.",
    )
    for case in CASES:
        if options.match not in case.name:
            continue
        print(f"Timing {case.name}", file=sys.stderr)
        ours, gps, peer, full_peer = compare(case, options)
        full_rate = full_peer.rate
        ratio, (required, aim) = ours.rate / full_rate, TARGETS[case]
        table.add_row(
            case.name,
            f"{ours.rate:,.0f}",
            f"{full_rate:,.0f}",
            f"{ratio:.1f}×",
            f"{required:g}×",
            f"{aim:g}×",
            verdict(ratio, required, aim),
            f"{ours.rate / peer.rate:.1f}×" if peer is not full_peer else "",
            f"{gps.rate:,.0f}",
            f"{gps.rate / full_rate:.1f}×",
            f"{1e6 * ours.server_cpu / ours.replies.accepted:.1f}",
            f"{ours.client_cpu / ours.seconds:.0%}",
        )
    if not table.rows:
        table.caption = f"No case matches. There are: {', '.join(case.name for case in CASES)}."
    return table
