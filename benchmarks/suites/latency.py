"""Delays at half of capacity, and how much other work on the same server adds to them."""

import itertools
import math
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import orjson
from rich.table import Table

from benchmarks.harness import paced
from benchmarks.harness.fleet import Fleet
from benchmarks.harness.loads import (
    FULL_WINDOW,
    call,
    define_fleet,
    fetch,
    lone_track,
    on_store,
    pour,
    steps_of,
)
from benchmarks.harness.options import Options
from benchmarks.harness.servers import Server
from benchmarks.harness.verdicts import Figure, share, tabulate

TRACKS = 1000
FRAME_SIZE = 100
LONG_STEPS = 100_000
PARTICLES = 100_000
MOST_RAISED = 5
NEVER = 10**12
SETTLE_SECONDS = 1

Work = Callable[[], object]


def fit(server: Server) -> Work:
    return partial(fetch, server, "POST", "/v1/tracks/long/fit", {"seconds": 5})


def later_fit(server: Server) -> Work:
    """A process's first fit also imports the optimisers."""
    work = fit(server)
    work()
    return work


def export(server: Server) -> Work:
    return partial(fetch, server, "GET", f"/v1/tracks/long/history?kind=smoothed&limit={LONG_STEPS}")


def particles(server: Server) -> Work:
    config = orjson.loads((Path(__file__).resolve().parents[2] / "examples/growth.json").read_bytes())
    config["filter"]["particles"] = PARTICLES
    call(server, "PUT", "/v1/tracks/heavy", config)
    times, rng, state = itertools.count(1), np.random.default_rng(0), 0.0

    def step() -> None:
        nonlocal state
        t = next(times)
        state = state / 2 + 25 * state / (1 + state**2) + 8 * math.cos(1.2 * t) + rng.normal(0, 10**0.5)
        reading = {"t": t, "z": state**2 / 20 + rng.normal()}
        fetch(server, "POST", "/v1/tracks/heavy/measurements", reading)

    step()
    return step


NEIGHBOURS: dict[str, Callable[[Server], Work]] = {
    "first-fit": fit,
    "later-fit": later_fit,
    "export": export,
    "particles": particles,
}
CASES = ["quiet", "checkpoints", *NEIGHBOURS]


@contextmanager
def _warmed(data: Path, checkpoint_every: int) -> Iterator[tuple[Server, Fleet]]:
    fleet = Fleet(TRACKS)
    with on_store(data, checkpoint_every) as server:
        define_fleet(server)
        pour(server, steps_of(fleet, TRACKS, FULL_WINDOW), reply="full")
        yield server, fleet


def _play_beside(server: Server, plan: paced.Timetable, work: Work) -> tuple[paced.Delays, int]:
    """Do the work again and again for as long as the timetable lasts, and count the times."""
    done = threading.Event()

    def repeat() -> int:
        count = 0
        while not done.is_set():
            work()
            count += 1
        return count

    with ThreadPoolExecutor(1) as pool:
        repeating = pool.submit(repeat)
        try:
            delays = paced.play(server.port, plan)
        finally:
            done.set()
        return delays, repeating.result()


def _figures(delays: paced.Delays, quiet: paced.Delays, note: str = "") -> Iterator[Figure]:
    for what, ours, base in (
        ("the reply", delays.reply, quiet.reply),
        ("a subscriber", delays.subscriber, quiet.subscriber),
    ):
        p50, p99 = (1000 * float(np.percentile(ours, rank)) for rank in (50, 99))
        measured = f"p50 {p50:.1f} ms, p99 {p99:.1f} ms{note}"
        if delays is quiet:
            yield Figure(f"p99 to {what}, to its p50", measured, p99 / p50)
        else:
            raised = p99 / (1000 * float(np.percentile(base, 99)))
            yield Figure(f"p99 to {what}, to quiet", measured, raised, MOST_RAISED)


def run(options: Options) -> Table:
    chosen = [name for name in CASES if options.match in name]
    if not chosen:
        return tabulate("Latency", [], CASES, options)

    def plan(fleet: Fleet, seconds: float = options.seconds / 2) -> paced.Timetable:
        frames = fleet.frames(math.ceil(rate * seconds / TRACKS), FRAME_SIZE)[0]
        return paced.timetable(frames, FRAME_SIZE, rate)

    with _warmed(options.scratch / "quiet", NEVER) as (server, fleet):
        print("Timing capacity and quiet", file=sys.stderr)
        lanes = fleet.frames(math.ceil(750 * share(options)), FRAME_SIZE)
        rate = pour(server, lanes, reply="full", seconds=3 * share(options), in_flight=40) / 2
        pour(server, lone_track(Fleet(1), "long", math.ceil(LONG_STEPS * share(options))))
        # Work left over from filling would raise the quiet p99, and so flatter every ratio.
        paced.play(server.port, plan(fleet, SETTLE_SECONDS))
        quiet = paced.play(server.port, plan(fleet))
        rows = [("quiet", figure) for figure in _figures(quiet, quiet)]
        for name in filter(NEIGHBOURS.__contains__, chosen):
            print(f"Timing {name}", file=sys.stderr)
            delays, count = _play_beside(server, plan(fleet), NEIGHBOURS[name](server))
            rows += [(name, figure) for figure in _figures(delays, quiet, f"; {count} done")]
    if "checkpoints" in chosen:
        print("Timing checkpoints", file=sys.stderr)
        with _warmed(options.scratch / "checkpoints", math.ceil(rate)) as (server, fleet):
            paced.play(server.port, plan(fleet, SETTLE_SECONDS))
            delays = paced.play(server.port, plan(fleet))
        rows += [("checkpoints", figure) for figure in _figures(delays, quiet)]
    title = f"Latency at {rate:,.0f} measurements a second, half of capacity, in frames of {FRAME_SIZE}"
    return tabulate(title, rows, CASES, options)
