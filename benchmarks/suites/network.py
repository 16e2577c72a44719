"""Measurements a second through the network: kalmand with fsync on, against FastAPI and FilterPy."""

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

    @property
    def name(self) -> str:
        return f"{self.transport}-{self.frame_size}-{self.reply}"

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
        return min(500_000, 100_000 * self.frame_size)


TARGETS = {
    Case("websocket", 500, "full"): (15, 25),
    Case("websocket", 500, "ack"): (40, 100),
    Case("websocket", 1, "full"): (4, 10),
    Case("http", 1, "full"): (1.5, 3),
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
    replies = Replies(case.frame_size)
    job = (server.port, f"profile={servers.PROFILE}&reply={case.reply}", lanes, seconds, replies.add)
    server_cpu, client_cpu, start = server.cpu_seconds(), time.process_time(), time.perf_counter()
    if case.transport == "http":
        await clients.over_http(*job)
    else:
        await clients.over_websocket(*job, in_flight=case.in_flight)
    elapsed = time.perf_counter() - start
    return Timing(replies, elapsed, server.cpu_seconds() - server_cpu, time.process_time() - client_cpu)


class Load:
    """A case's frames, encoded beforehand."""

    def __init__(self, case: Case, seconds: float, tracks: int = TRACKS) -> None:
        self._case, self._seconds, self._tracks = case, seconds, tracks
        fleet = Fleet(tracks)
        self._warm_up = fleet.frames(LAG + 1, tracks)
        steps = math.ceil(case.ceiling * seconds / tracks)
        self._lanes = fleet.frames(steps, case.frame_size, case.connections)

    def warm(self, server: servers.Server) -> None:
        """Make the tracks and fill their lag, so that each timed step has all of its work to do."""
        run_loop(send(server, Case("websocket", self._tracks, "ack"), self._warm_up, 600))

    def time(self, server: servers.Server) -> Timing:
        return run_loop(send(server, self._case, self._lanes, self._seconds))


def peer_rate(case: Case, options: Options) -> float:
    load = Load(case, options.seconds)
    with servers.filterpy() as server:
        load.warm(server)
        return load.time(server).rate


def compare(case: Case, options: Options, tracks: int = TRACKS) -> tuple[Timing, Timing]:
    """Time new processes of kalmand and of its peer, one after the other, on the same frames."""
    load, timings = Load(case, options.seconds, tracks), []
    for starting in (servers.kalmand(options.scratch), servers.filterpy()):
        with starting as server:
            load.warm(server)
            timings.append(load.time(server))
    ours, peer = timings
    ours.replies.require_agreement(peer.replies)
    return ours, peer


def run(options: Options) -> Table:
    figures = ("kalmand /s", "FilterPy /s", "ratio", "required", "aim", "result", "like for like")
    table = Table(
        Column("case", no_wrap=True),
        *(Column(figure, justify="right") for figure in (*figures, "CPU µs each", "client load")),
        box=box.MARKDOWN,
        title=f"{TRACKS:,} tracks, uneven dt, lag {LAG}: kalmand with fsync on, FilterPy in memory",
        caption="A case is transport-frame size-reply. 'ratio' is to the FilterPy service's full replies, "
        "and 'like for like' is to that service with the case's own reply. CPU time is kalmand's. "
        "A client load near 100% of a core means that the client set the pace.",
    )
    peer_rates = {}
    for case in CASES:
        if options.match not in case.name:
            continue
        print(f"Timing {case.name}", file=sys.stderr)
        ours, peer = compare(case, options)
        peer_rates[case] = peer.rate
        full = replace(case, reply="full")
        full_rate = peer_rates.get(full) or peer_rate(full, options)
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
            f"{1e6 * ours.server_cpu / ours.replies.accepted:.1f}",
            f"{ours.client_cpu / ours.seconds:.0%}",
        )
    if not table.rows:
        table.caption = f"No case matches. There are: {', '.join(case.name for case in CASES)}."
    return table
