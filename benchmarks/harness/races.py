"""Timing services against each other. They take short turns, since a shared machine's speed drifts."""

import math
import sys
import time
from dataclasses import dataclass, replace
from typing import Literal

from benchmarks.harness import clients, servers
from benchmarks.harness.fleet import LAG, Fleet, Lanes
from benchmarks.harness.replies import Replies

if sys.platform == "win32":
    from asyncio import run as run_loop
else:
    from uvloop import run as run_loop

TRACKS = 1000
HTTP_CONNECTIONS = 32
TURN_SECONDS = 0.5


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
        return min(150_000 if self.gps else 700_000 if self.columnar else 400_000, 60_000 * self.frame_size)


class Load:
    """A case's frames, encoded beforehand."""

    def __init__(self, case: Case, seconds: float, tracks: int = TRACKS, share: float = 1) -> None:
        self.case, self.tracks = case, tracks
        fleet = Fleet(tracks, geographic=case.gps)
        self.warm_up = fleet.frames(LAG + 1, tracks)
        steps = math.ceil(share * case.ceiling * seconds / tracks)
        self.lanes = (
            fleet.packed_frames(steps, case.frame_size)
            if case.columnar
            else fleet.frames(steps, case.frame_size, case.connections)
        )


class Entrant:
    """A service with its load, and its totals over the turns that it has had."""

    def __init__(self, server: servers.Server, load: Load, *, endless: bool = False) -> None:
        """An `endless` one keeps no tracks, so it needs no warming, and each turn sends the same frames."""
        self.server, self._case, self._lanes, self._endless = server, load.case, load.lanes, endless
        self.replies = Replies(load.case.frame_size, load.lanes[0], load.case.gps)
        self.seconds = self.server_cpu = self.client_cpu = 0.0
        self._cpu_at_rest: float | None = None
        if not endless:
            # With its tracks made and their lag filled, each timed step has all of its work to do.
            case = Case("websocket", load.tracks, "ack", gps=load.case.gps)
            self._send(case, load.warm_up, 600, Replies(load.tracks, gated=case.gps))

    @property
    def rate(self) -> float:
        return self.replies.accepted / self.seconds

    def _send(self, case: Case, lanes: Lanes, seconds: float, replies: Replies) -> list[int]:
        query = f"profile={'gps' if case.gps else servers.PROFILE}&reply={case.reply}"
        job = self.server.port, query, lanes, seconds, replies.add
        if case.transport == "http":
            return run_loop(clients.over_http(*job))
        return run_loop(clients.over_websocket(*job, in_flight=case.in_flight))

    def take_turn(self, seconds: float) -> None:
        """CPU time that the server uses between its turns, as for a checkpoint, counts as time taken."""
        if not any(self._lanes):
            return
        server_cpu, client_cpu, start = self.server.cpu_seconds(), time.process_time(), time.perf_counter()
        put_off = server_cpu - (self._cpu_at_rest or server_cpu)
        sent = self._send(self._case, self._lanes, seconds, self.replies)
        self.seconds += time.perf_counter() - start + put_off
        self._cpu_at_rest = self.server.cpu_seconds()
        self.server_cpu += self._cpu_at_rest - server_cpu + put_off
        self.client_cpu += time.process_time() - client_cpu
        if not self._endless:
            self._lanes = [lane[count:] for lane, count in zip(self._lanes, sent, strict=True)]


def race(seconds: float, *entrants: Entrant) -> None:
    turns = math.ceil(seconds / TURN_SECONDS)
    for entrant in entrants * turns:
        entrant.take_turn(seconds / turns)
