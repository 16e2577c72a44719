"""Measurements a second through the network: kalmand with fsync on, against FastAPI and FilterPy."""

import functools
import math
import sys
import time
from dataclasses import dataclass, replace
from typing import Literal

from rich import box
from rich.table import Column, Table

from benchmarks.harness import clients, servers
from benchmarks.harness.fleet import LAG, Fleet, Lanes
from benchmarks.harness.options import Options
from benchmarks.harness.replies import Replies
from benchmarks.harness.targets import verdict

if sys.platform == "win32":
    from asyncio import run as run_loop
else:
    from uvloop import run as run_loop

TRACKS = 1000
HTTP_CONNECTIONS = 32


@dataclass(frozen=True)
class Case:
    transport: Literal["websocket", "http"]
    frame_size: int
    reply: Literal["full", "filtered", "ack"]
    columnar: bool = False
    gps: bool = False
    """On that profile, which learns its noise, and not on the fleet's own config."""

    @property
    def name(self) -> str:
        return f"{self.transport}-{self.frame_size}-{self.reply}" + "-columnar" * self.columnar

    @property
    def plain(self) -> "Case":
        """The same load as the peers take it."""
        return replace(self, columnar=False, gps=False)

    @property
    def connections(self) -> int:
        return HTTP_CONNECTIONS if self.transport == "http" else 1

    @property
    def in_flight(self) -> int:
        """Frames that a WebSocket sender keeps unanswered."""
        return max(8, 256 // self.frame_size)

    @property
    def ceiling(self) -> int:
        """Measurements prepared for each second of timing. A faster service just finishes early."""
        return min(150_000 if self.gps else 600_000 if self.columnar else 500_000, 100_000 * self.frame_size)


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


@dataclass(frozen=True)
class Timing:
    replies: Replies
    seconds: float
    server_cpu: float
    client_cpu: float

    @property
    def rate(self) -> float:
        return self.replies.accepted / self.seconds


async def send(server: servers.Server, case: Case, lanes: Lanes, seconds: float) -> Timing:
    replies, profile = Replies(case.frame_size, lanes[0], case.gps), "gps" if case.gps else servers.PROFILE
    job = (server.port, f"profile={profile}&reply={case.reply}", lanes, seconds, replies.add)
    server_cpu, client_cpu, start = server.cpu_seconds(), time.process_time(), time.perf_counter()
    if case.transport == "http":
        await clients.over_http(*job)
    else:
        await clients.over_websocket(*job, in_flight=case.in_flight)
    elapsed = time.perf_counter() - start
    return Timing(replies, elapsed, server.cpu_seconds() - server_cpu, time.process_time() - client_cpu)


class Load:
    """A case's frames, encoded beforehand."""

    def __init__(self, case: Case, seconds: float, tracks: int = TRACKS, share: float = 1) -> None:
        self._case, self._seconds, self._tracks = case, seconds, tracks
        fleet = Fleet(tracks, geographic=case.gps)
        self._warm_up = fleet.frames(LAG + 1, tracks)
        steps = math.ceil(share * case.ceiling * seconds / tracks)
        self._lanes = (
            fleet.packed_frames(steps, case.frame_size)
            if case.columnar
            else fleet.frames(steps, case.frame_size, case.connections)
        )

    def warm(self, server: servers.Server) -> None:
        """Make the tracks and fill their lag, so that each timed step has all of its work to do."""
        run_loop(send(server, Case("websocket", self._tracks, "ack", gps=self._case.gps), self._warm_up, 600))

    def time(self, server: servers.Server) -> Timing:
        return run_loop(send(server, self._case, self._lanes, self._seconds))


def timed(case: Case, options: Options, tracks: int = TRACKS, *, peer: bool = False) -> Timing:
    """On a new process, of kalmand or of the FilterPy service."""
    # The peer gets through a small part of what kalmand does.
    load = Load(case.plain if peer else case, options.seconds, tracks, 0.2 if peer else 1)
    with servers.filterpy() if peer else servers.kalmand(options.scratch) as server:
        load.warm(server)
        return load.time(server)


def compare(case: Case, options: Options, tracks: int = TRACKS) -> tuple[Timing, Timing]:
    """Time kalmand and its peer, one after the other, on the same readings."""
    ours, peer = timed(case, options, tracks), timed(case, options, tracks, peer=True)
    ours.replies.require_agreement(peer.replies)
    return ours, peer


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
    peer_timing = functools.cache(lambda case: timed(case, options, peer=True))
    for case in CASES:
        if options.match not in case.name:
            continue
        print(f"Timing {case.name}", file=sys.stderr)
        ours, peer, gps = (
            timed(case, options),
            peer_timing(case.plain),
            timed(replace(case, gps=True), options),
        )
        ours.replies.require_agreement(peer.replies)
        full = replace(case, reply="full")
        full_rate = peer_timing(full.plain).rate
        ratio, (required, aim) = ours.rate / full_rate, TARGETS[case]
        table.add_row(
            case.name,
            f"{ours.rate:,.0f}",
            f"{full_rate:,.0f}",
            f"{ratio:.1f}×",
            f"{required:g}×",
            f"{aim:g}×",
            verdict(ratio, required, aim),
            f"{ours.rate / peer.rate:.1f}×" if case != full else "",
            f"{gps.rate:,.0f}",
            f"{gps.rate / full_rate:.1f}×",
            f"{1e6 * ours.server_cpu / ours.replies.accepted:.1f}",
            f"{ours.client_cpu / ours.seconds:.0%}",
        )
    if not table.rows:
        table.caption = f"No case matches. There are: {', '.join(case.name for case in CASES)}."
    return table
