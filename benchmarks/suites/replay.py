"""`kalmand replay` on large GPS logs: its memory, and its time against pandas only reading and writing."""

import importlib
import json
import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rich.table import Table

from benchmarks.harness.options import Options

SIZES = (100_000, 1_000_000)
FIXED = {
    "frame": "wgs84",
    "model": {"type": "constant_velocity", "q": 0.1},
    "sensors": {"default": {"type": "position", "R": 9}},
}
CASES = {
    f"{name} {noise}": (tracks, config)
    for noise, config in (("gps", None), ("fixed", FIXED))
    for name, tracks in (("1-track", 1), ("1000-tracks", 1000))
}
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


def measure(folder: Path, rows: int, tracks: int, config: dict[str, Any] | None = None) -> Run:
    """The whole command, as a user runs it. It must write a row for each that it read."""
    log, estimates, messages = folder / "log.csv", folder / "estimates.csv", folder / "messages.txt"
    write_log(log, rows, tracks)
    command = [sys.executable, "-m", "kalmand", "replay", str(log), "--output", str(estimates)]
    if config:
        (folder / "config.json").write_text(json.dumps(config))
        command += ["--config", str(folder / "config.json")]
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


def copy_with_pandas(folder: Path) -> float:
    """Seconds to read the log and to write the estimates that `measure` left, given as a frame."""
    pandas, estimates, copy = importlib.import_module("pandas"), folder / "estimates.csv", folder / "copy.csv"
    frame = pandas.read_csv(estimates)
    began = time.perf_counter()
    pandas.read_csv(folder / "log.csv")
    frame.to_csv(copy, index=False)
    seconds = time.perf_counter() - began
    if abs(copy.stat().st_size / estimates.stat().st_size - 1) > 0.02:
        raise RuntimeError("pandas did not write as much as the replay.")
    return seconds


def peer(folder: Path) -> float:
    """In a process of its own, or its memory would count as that of each later replay."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(copy_with_pandas, folder).result()


def run(options: Options) -> Table:
    table = Table("case", "rows", "seconds", "pandas", "ratio", "peak MiB", title="replay")
    for name, (tracks, config) in CASES.items():
        sizes = [rows for rows in SIZES if options.match in f"{name} {rows} rows"]
        if sizes:
            measure(options.scratch, 10, 1, config)  # Compiles, if need be.
        for rows in sizes:
            seconds, peak = measure(options.scratch, rows, tracks, config)
            other = peer(options.scratch)
            figures = f"{seconds:.1f}", f"{other:.1f}", f"{seconds / other:.2f}", f"{peak / 2**20:.0f}"
            table.add_row(name, f"{rows:,}", *figures)
    return table
