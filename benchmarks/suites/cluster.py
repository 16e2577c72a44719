"""What a cluster costs for each measurement beside SQLite mode, and what a second node adds."""

import math
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import orjson
from rich.table import Table

from benchmarks.harness import cluster, series, servers
from benchmarks.harness.fleet import Lanes
from benchmarks.harness.loads import FRAME_SIZE, FULL_WINDOW, call, define_fleet, pour
from benchmarks.harness.options import Options
from benchmarks.harness.servers import Server
from benchmarks.harness.verdicts import Figure, tabulate
from kalmand.storage.nats.connection import PARTITIONS

TRACKS = 1000
STEPS_A_TURN, TURNS_A_SECOND = 40, 2.5
"""Each track's readings in a turn of a CPU case, and the turns for each of the seconds asked for."""
MOST_CPU, LEAST_GAIN = 4, 1.5
PARTICLES = 100_000
"""Enough that a step costs far more than its commit, so that the load is bound by computing."""
PARTICLE_STEPS_A_SECOND = 100
"""More than two cores can take. Faster ones just finish early."""
REPLIES = ("full", "ack")
CASES = [*(f"cpu-{reply}" for reply in REPLIES), "particles"]


class Load:
    """The standard fleet on some partitions. Each use goes on where the last one ended."""

    def __init__(
        self, server: Server, partitions: Sequence[int], prefix: str, *clocks: Callable[[], float]
    ) -> None:
        self._server, self._clocks = server, clocks
        self._fleet = cluster.PlacedFleet(cluster.names_in(partitions, prefix, TRACKS))
        define_fleet(server)
        pour(server, self._fleet.frames(FULL_WINDOW, FRAME_SIZE))

    def take_turn(self, reply: str) -> list[float]:
        """Microseconds for each measurement: by the wall, and on each clock."""
        lanes, clocks = self._fleet.frames(STEPS_A_TURN, FRAME_SIZE), (time.perf_counter, *self._clocks)
        starts = np.array([clock() for clock in clocks])
        pour(self._server, lanes, reply=reply)
        return [*([clock() for clock in clocks] - starts) * 1e6 / (STEPS_A_TURN * TRACKS)]


def cpu(
    nats: cluster.Nats, receiver: Server, other: Server, replies: Sequence[str], options: Options
) -> Iterator[tuple[str, Figure]]:
    """The receiver owns half of a spread load, so the split comes from a load of which it owns nothing."""
    clocks = receiver.cpu_seconds, other.cpu_seconds, nats.cpu_seconds
    with servers.kalmand(options.scratch) as alone:
        loads = (
            Load(alone, range(PARTITIONS), "spread", alone.cpu_seconds),
            Load(receiver, cluster.partitions_of(other), "remote", *clocks),
            Load(receiver, range(PARTITIONS), "spread", *clocks),
        )
        for reply in replies:
            turns = range(math.ceil(TURNS_A_SECOND * options.seconds))
            taken = zip(*([load.take_turn(reply) for load in loads] for _ in turns), strict=True)
            (wall, base), forwarded, spread = (np.mean(it, axis=0) for it in taken)
            yield f"cpu-{reply}", Figure("SQLite mode", f"{1e6 / wall:,.0f} /s", base, unit=" µs")
            for what, (wall, *costs), roles in (
                ("all forwarded, 16 partitions", forwarded, ("receiver", "owner", "NATS")),
                ("half forwarded, 32 partitions", spread, ("receiver and owner", "owner", "NATS")),
            ):
                parts = " + ".join(f"{it} {cost:.1f}" for it, cost in zip(roles, costs, strict=True))
                measured = f"{parts} = {sum(costs):.1f} µs, {1e6 / wall:,.0f} /s"
                yield f"cpu-{reply}", Figure(what, measured, sum(costs) / base, at_most=MOST_CPU)


def _particle_frames(prefix: str, steps: int) -> Lanes:
    """One track in every partition."""
    names, data = cluster.names_in(range(PARTITIONS), prefix, PARTITIONS), series.growth(steps, PARTITIONS)
    frames = [
        orjson.dumps([{"track": name, "t": t, "z": z} for name, t, z in zip(names, *step, strict=True)])
        for step in zip(data.t.tolist(), data.z.tolist(), strict=True)
    ]
    return [frames]


def _particle_rate(prefix: str, nodes: Sequence[Server], options: Options) -> tuple[float, str]:
    """Measurements a second through the first node, and that with how busy each node was."""
    (frames,) = _particle_frames(prefix, 4 + round(PARTICLE_STEPS_A_SECOND * options.seconds))
    pour(nodes[0], [frames[:3]], profile="particles")
    before, start = [node.cpu_seconds() for node in nodes], time.perf_counter()
    rate = pour(nodes[0], [frames[3:]], profile="particles", seconds=options.seconds)
    elapsed = time.perf_counter() - start
    busy = (f"{(node.cpu_seconds() - used) / elapsed:.0%}" for node, used in zip(nodes, before, strict=True))
    return rate, f"{rate:,.0f} /s ({' and '.join(busy)} busy)"


def particles(first: Server, second: Server, options: Options) -> Figure:
    """It ends with the second node stopped."""
    what = f"two nodes to one, {PARTICLES:,} particles"
    if not hasattr(os, "sched_getaffinity") or len(cores := sorted(os.sched_getaffinity(0))) < 2:
        return Figure(what, "not run: it needs Linux and two cores", float("nan"))
    config = series.GROWTH | {"filter": series.GROWTH["filter"] | {"particles": PARTICLES}}
    call(first, "PUT", "/v1/profiles/particles", config)
    cluster.hold_to_core(first, cores[0])
    cluster.hold_to_core(second, cores[-1])
    two, two_told = _particle_rate("two", [first, second], options)
    second.process.terminate()
    second.process.wait(60)
    one, one_told = _particle_rate("one", [first], options)
    return Figure(what, f"{two_told} against {one_told}", two / one, at_least=LEAST_GAIN)


def run(options: Options) -> Table:
    rows: list[tuple[str, Figure]] = []
    if any(options.match in case for case in CASES):
        print("Starting three NATS servers and two nodes", file=sys.stderr)
        with cluster.nats(options.scratch) as nats, nats.node() as first, nats.node() as second:
            if replies := [reply for reply in REPLIES if options.match in f"cpu-{reply}"]:
                rows += cpu(nats, first, second, replies, options)
            if options.match in "particles":
                rows.append(("particles", particles(first, second, options)))
    title = f"Two nodes, three NATS servers with fsync on: CPU time a measurement in frames of {FRAME_SIZE}"
    table = tabulate(title, rows, CASES, options)
    if rows:
        # The seconds set only how long a case is timed, so the default is no mere trial.
        table.caption = None
    return table
