"""`kalmand replay` on large GPS logs: its peak memory, and whether its time is linear in the rows."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rich.table import Table

from benchmarks.harness.options import Options

SIZES = (100_000, 1_000_000)
CASES = {"1-track": 1, "1000-tracks": 1000}
WRITE_ROWS = 10_000


class Run(NamedTuple):
    seconds: float
    peak_bytes: int


def write_log(path: Path, rows: int, tracks: int) -> None:
    """Vehicles that circle at 10 m/s, each with a fix a second that is 3 m off in each direction."""
    random = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("timestamp,vehicle_id,latitude,longitude\n")
        for start in range(0, rows, WRITE_ROWS):
            second, vehicle = np.divmod(np.arange(start, min(start + WRITE_ROWS, rows)), tracks)
            angle, noise = second / 200 + vehicle, random.normal(0, 3, (2, len(second)))
            lat = 50 + (2000 * np.sin(angle) + noise[0]) / 111_200
            lon = 8 + (2000 * np.cos(angle) + noise[1]) / 71_700
            times = np.datetime_as_string(np.datetime64("2024-01-01T00:00:00") + second)
            file.writelines(map("{}Z,v{},{:.7f},{:.7f}\n".format, times, vehicle, lat, lon))


def measure(folder: Path, rows: int, tracks: int) -> Run:
    """The whole command, as a user runs it. It must write a row for each that it read."""
    log, estimates, messages = folder / "log.csv", folder / "estimates.csv", folder / "messages.txt"
    write_log(log, rows, tracks)
    command = [sys.executable, "-m", "kalmand", "replay", str(log), "--output", str(estimates)]
    began = time.perf_counter()
    with messages.open("wb") as sink, subprocess.Popen(command, stderr=sink) as process:
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - began
    if status:
        raise RuntimeError(f"The replay failed:\n{messages.read_text()}")
    with estimates.open("rb") as file:
        if (written := sum(1 for _ in file) - 1) != rows:
            raise RuntimeError(f"The replay wrote {written} rows for {rows}.")
    return Run(seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))


def run(options: Options) -> Table:
    table = Table("case", "rows", "seconds", "µs a row", "against the smallest", "peak MiB", title="replay")
    cases = {name: tracks for name, tracks in CASES.items() if options.match in name}
    if cases:
        measure(options.scratch, 10, 1)  # Compiles, if need be.
    for name, tracks in cases.items():
        # Two rows a track show the cost of starting, which would otherwise flatter the larger run.
        fixed, first = measure(options.scratch, 2 * tracks, tracks), None
        table.add_row(
            name, f"{2 * tracks:,}", f"{fixed.seconds:.1f}", "", "", f"{fixed.peak_bytes / 2**20:.0f}"
        )
        for rows in SIZES:
            seconds, peak = measure(options.scratch, rows, tracks)
            each = (seconds - fixed.seconds) / (rows - 2 * tracks)
            first = first or each
            figures = f"{seconds:.1f}", f"{each * 1e6:.1f}", f"{each / first:.2f}", f"{peak / 2**20:.0f}"
            table.add_row(name, f"{rows:,}", *figures)
    return table
