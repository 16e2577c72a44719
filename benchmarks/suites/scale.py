"""What grows with the number of tracks, the length of history and the number of subscribers."""

import sqlite3
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

from rich.table import Table

from benchmarks.harness.audience import audience
from benchmarks.harness.fleet import Fleet
from benchmarks.harness.loads import (
    FRAME_SIZE,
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
from benchmarks.harness.servers import PROFILE, Server
from benchmarks.harness.verdicts import Figure, share, tabulate

TRACKS = 1000
FLAT = 1.1
NO_SLOWER = 1.25
CHECKPOINT_CYCLE = 32
"""Steps between the checkpoints of a large fleet. Timing fewer could leave the checkpoint out."""
SHORT_LOG = 100_000
"""A checkpoint interval that keeps the log's length at a given moment from deciding a figure."""
MIB = 2**20
RAW_BYTES = 24
"""A time and two components."""
IN_WINDOW = 37
"""The mean number of steps that a track has not yet passed to its history."""


def _sized(full: int, size: float, unit: int = 1) -> int:
    return max(1, round(full * size / unit)) * unit


def _resident(server: Server) -> int:
    return int(server.process.memory_info().rss)


def many_tracks(folder: Path, size: float) -> Iterator[Figure]:
    def measure(name: str, tracks: int, steps: int) -> tuple[float, int]:
        fleet = Fleet(tracks)
        with on_store(folder / name) as server:
            pour(server, lone_track(Fleet(1), "first", FULL_WINDOW), profile="default")
            empty = _resident(server)
            pour(server, steps_of(fleet, tracks, FULL_WINDOW), profile="default")
            filled = _resident(server)
            rate = pour(server, steps_of(fleet, tracks, steps), profile="default")
            return rate, max(filled, _resident(server)) - empty

    tracks = _sized(100_000, size, FRAME_SIZE)
    few, _ = measure("few", TRACKS, _sized(550, size))
    many, grown = measure("many", tracks, CHECKPOINT_CYCLE)
    each = grown / tracks / 1024
    yield Figure(f"memory for each of {tracks:,} tracks", f"{grown / MIB:,.0f} MiB", each, 20, unit=" KiB")
    rates = f"{many:,.0f} / {few:,.0f} a second"
    yield Figure(f"throughput, to {TRACKS:,} tracks", rates, many / few, at_least=0.5)


def million(folder: Path, size: float) -> Iterator[Figure]:
    active, quiet = _sized(20_000, size, FRAME_SIZE), _sized(49, size)
    fleet, peak = Fleet(active), 0

    def rate() -> float:
        return pour(server, steps_of(fleet, active, 2 * CHECKPOINT_CYCLE), profile="default")

    with on_store(folder) as server:
        pour(server, steps_of(fleet, active, FULL_WINDOW), profile="default")
        alone = rate()
        for group in range(quiet):
            pour(server, steps_of(Fleet(active, group, prefix=f"quiet{group}"), active, 1), profile="default")
            peak = max(peak, _resident(server))
        first, tracks = (
            call(server, "GET", "/v1/tracks/quiet0-0/state"),
            call(server, "GET", "/v1/status")["tracks"],
        )
        rate()  # The active ones come back, and the last of the others leave.
        among = rate()
        peak = max(peak, _resident(server))
    yield Figure(f"peak memory with {tracks:,} tracks", f"{active:,} active", peak / 2**30, 2, unit=" GiB")
    rates = f"{among:,.0f} / {alone:,.0f} a second"
    yield Figure("throughput of the active ones, to theirs alone", rates, among / alone, at_least=0.7)
    start = time.perf_counter()
    with on_store(folder) as server:
        seconds = time.perf_counter() - start
        if (
            call(server, "GET", "/v1/status")["tracks"] != tracks
            or call(server, "GET", "/v1/tracks/quiet0-0/state") != first
        ):
            raise RuntimeError("The tracks after the restart are not those from before it.")
        yield Figure("restart, for each track", f"{seconds:.1f} s", 1e6 * seconds / tracks, unit=" µs")


def history_bytes(folder: Path, size: float) -> Iterator[Figure]:
    steps = _sized(1000, size)
    for profile in (PROFILE, "gps"):
        fleet = Fleet(TRACKS, geographic=profile == "gps")
        with on_store(folder / profile) as server:
            define_fleet(server)
            pour(server, steps_of(fleet, TRACKS, steps), profile=profile)
            server.process.terminate()
            server.process.wait(120)
        with closing(sqlite3.connect(folder / profile / "kalmand.db")) as store:
            (stored,) = store.execute("SELECT sum(pgsize) FROM dbstat WHERE name LIKE 'chunks%'").fetchone()
        each = (stored or 0) / (TRACKS * max(steps - IN_WINDOW, 1))
        yield Figure(
            f"history on {profile}, to the raw reading", f"{each:.0f} / {RAW_BYTES} bytes", each / RAW_BYTES
        )


def _growth(server: Server, what: str, steps: int, probe: Callable[[], int]) -> Figure:
    """The peak of a size over the last fifth of a load, against its peak over the second fifth."""
    fleet, samples = Fleet(TRACKS), 50
    sizes = []
    for _ in range(samples):
        pour(server, steps_of(fleet, TRACKS, steps // samples))
        sizes.append(probe())
    fifth = samples // 5
    early, late = max(sizes[fifth : 2 * fifth]), max(sizes[-fifth:])
    what = f"{what} at {steps * TRACKS:,} measurements, to {steps * TRACKS * 2 // 5:,}"
    return Figure(what, f"{late / MIB:,.0f} / {early / MIB:,.0f} MiB", late / early, FLAT)


def memory(folder: Path, size: float) -> Iterator[Figure]:
    with on_store(folder) as server:
        define_fleet(server)
        yield _growth(server, "memory", _sized(10_000, size, 50), lambda: _resident(server))


def disk(folder: Path, size: float) -> Iterator[Figure]:
    def stored() -> int:
        return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())

    with on_store(folder) as server:
        define_fleet(server, retention=100)
        yield _growth(server, "disk with retention", _sized(3000, size, 50), stored)


def restart(folder: Path, size: float) -> Iterator[Figure]:
    def measure(name: str, tracks: int, steps: int) -> float:
        last = f"/v1/tracks/track-{tracks - 1}/state"
        with on_store(folder / name, SHORT_LOG) as server:
            define_fleet(server)
            pour(server, steps_of(Fleet(tracks), tracks, steps))
            state = call(server, "GET", last)
        start = time.perf_counter()
        with on_store(folder / name, SHORT_LOG) as server:
            seconds = time.perf_counter() - start
            if call(server, "GET", "/v1/status")["tracks"] != tracks or call(server, "GET", last) != state:
                raise RuntimeError("The tracks after the restart are not those from before it.")
        return seconds

    steps = _sized(150, size)
    base = measure("base", TRACKS, steps)
    long = measure("long", TRACKS, 10 * steps)
    what = f"restart with {10 * steps:,} steps a track, to {steps:,}"
    yield Figure(what, f"{long:.2f} / {base:.2f} s", long / base, NO_SLOWER)
    wide = measure("wide", 10 * TRACKS, steps)
    what = f"restart with {10 * TRACKS:,} tracks, to {TRACKS:,}"
    yield Figure(what, f"{wide:.2f} / {base:.2f} s", wide / base, 10)


def history(folder: Path, size: float) -> Iterator[Figure]:
    pieces, piece, steps = 10, 500, _sized(10, size)
    path = f"/v1/tracks/read/history?limit={pieces * piece}"

    def read() -> float:
        if len(call(server, "GET", path)["items"]) != pieces * piece:
            raise RuntimeError("The history lacks some of the steps that were sent.")
        times = []
        for _ in range(_sized(50, size)):
            start = time.perf_counter()
            fetch(server, "GET", path)
            times.append(time.perf_counter() - start)
        return 1000 * statistics.median(times)

    one, others = Fleet(1), Fleet(TRACKS)
    with on_store(folder, SHORT_LOG) as server:
        define_fleet(server)
        for _ in range(pieces):
            pour(server, lone_track(one, "read", piece))
            pour(server, steps_of(others, TRACKS, steps))
        # A checkpoint falls in here, so both reads come from the store.
        pour(server, steps_of(others, TRACKS, pieces * steps))
        before = read()
        pour(server, steps_of(others, TRACKS, 18 * pieces * steps))
        after = read()
    what = f"reading {pieces * piece:,} steps, as other tracks grow tenfold"
    yield Figure(what, f"{after:.1f} / {before:.1f} ms", after / before, NO_SLOWER)


def subscribers(folder: Path, size: float) -> Iterator[Figure]:
    readers, watched, rounds = 100, 100, 5
    queries = [
        "max_rate=10" + "".join(f"&track=track-{(10 * reader + k) % TRACKS}" for k in range(watched))
        for reader in range(readers)
    ]
    fleet, steps = Fleet(TRACKS), _sized(400, size)
    alone, attended, at_full, at_half = (list[float]() for _ in range(4))

    def watched_by_all(often: list[float], pause: float = 0) -> float:
        """Notes the rounds a second of the subscriber that got fewest."""
        frames = steps_of(fleet, TRACKS, steps)
        with audience(server.port, queries, stalled="") as received:
            time.sleep(0.5)
            first, start = received[:], time.perf_counter()
            result = pour(server, frames, seconds=15, pause=pause)
            seconds = time.perf_counter() - start
            if call(server, "GET", "/v1/status")["subscribers"] != readers + 1:
                raise RuntimeError("A subscriber was dropped while ingest was timed.")
            # Each was first sent one whole round.
            often.append(min(now / then - 1 for now, then in zip(received, first, strict=True)) / seconds)
        return result

    with on_store(folder) as server:
        define_fleet(server)
        pour(server, steps_of(fleet, TRACKS, FULL_WINDOW))
        for _ in range(rounds):
            alone.append(pour(server, steps_of(fleet, TRACKS, steps)))
            attended.append(watched_by_all(at_full))
            watched_by_all(at_half, pause=2 * FRAME_SIZE / statistics.harmonic_mean(alone))
    without, beside = statistics.harmonic_mean(alone), statistics.harmonic_mean(attended)
    rates = f"{beside:,.0f} / {without:,.0f} a second"
    yield Figure(f"ingest with {readers} + 1 subscribers, to none", rates, beside / without, at_least=0.7)
    yield Figure("their rounds at full load", "", statistics.mean(at_full), at_least=5, unit=" a second")
    yield Figure("their rounds at half of that", "", statistics.mean(at_half), at_least=9.5, unit=" a second")


CASES: dict[str, Callable[[Path, float], Iterator[Figure]]] = {
    "tracks": many_tracks,
    "million": million,
    "bytes": history_bytes,
    "memory": memory,
    "disk": disk,
    "restart": restart,
    "history": history,
    "subscribers": subscribers,
}


def run(options: Options) -> Table:
    rows: list[tuple[str, Figure]] = []
    for name, case in CASES.items():
        if options.match in name:
            print(f"Measuring {name}", file=sys.stderr)
            with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
                rows += [(name, figure) for figure in case(Path(folder), share(options))]
    return tabulate("Scale: one process on SQLite with fsync on", rows, CASES, options)
