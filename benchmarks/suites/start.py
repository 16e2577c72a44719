"""How soon a small file gives its result, on a first run and on later ones, against an earlier commit."""

import compileall
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from rich.table import Table

from benchmarks.harness.options import Options
from benchmarks.suites.replay import write_log

BASELINE = "66763f4"
"""Its replay ran a whole service, and it had no `kalmand.smooth`."""
ROWS = 100
ROUNDS = {"first": 3, "later": 9}
CHECKOUT = Path(__file__).parents[2]
PACKAGES = ("service", "clients")

REPLAY = ("-m", "kalmand", "replay", "log.csv", "--output", "estimates.csv")
SCRIPT = """
import numpy, kalmand
z = numpy.loadtxt("log.csv", delimiter=",", skiprows=1, usecols=(2, 3))
numpy.savetxt("estimates.csv", kalmand.smooth(z, config="gps").mean, header="states")
"""
SMOOTH = ("-c", SCRIPT)


class Contender(NamedTuple):
    name: str
    tree: Path
    arguments: tuple[str, ...]

    def seconds(self, folder: Path, cache: str) -> float:
        """A new process, which must write an estimate for each reading."""
        estimates, paths = folder / "estimates.csv", [str(self.tree / it) for it in PACKAGES]
        estimates.unlink(missing_ok=True)
        env = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "KALMAND_CACHE": str(folder / cache)}
        command, began = [sys.executable, *self.arguments], time.perf_counter()
        done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, check=False)
        seconds = time.perf_counter() - began
        if done.returncode or len(estimates.read_bytes().splitlines()) != 1 + ROWS:
            raise RuntimeError(f"{self.name} did not give {ROWS} estimates:\n{done.stderr}")
        return seconds


def check_out(folder: Path) -> Path:
    folder.mkdir()
    archive = subprocess.run(["git", "archive", BASELINE], cwd=CHECKOUT, capture_output=True, check=False)
    if archive.returncode:
        raise RuntimeError(f"This needs a clone that has commit {BASELINE}: {archive.stderr.decode()}")
    subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
    return folder


def run(options: Options) -> Table:
    folder, earlier = options.scratch, check_out(options.scratch / BASELINE)
    write_log(folder / "log.csv", ROWS, 1)
    for tree in (earlier, CHECKOUT):
        for package in PACKAGES:
            compileall.compile_dir(tree / package, quiet=1)  # As an install does.
    baseline = Contender(BASELINE, earlier, REPLAY)
    contenders = [Contender("replay", CHECKOUT, REPLAY), Contender("smooth", CHECKOUT, SMOOTH)]
    table = Table("case", "seconds", f"{BASELINE}'s replay", "ratio", "least", "most", title="start")
    for kind, rounds in ROUNDS.items():
        if not (chosen := [it for it in contenders if options.match in f"{kind} {it.name}"]):
            continue
        times: dict[Contender, list[float]] = {it: [] for it in (baseline, *chosen)}
        for it in times if kind == "later" else ():
            it.seconds(folder, f"cache-{it.name}-0")  # Fills it, if need be.
        # In turns, since a machine's speed drifts.
        for number in range(rounds):
            for it, own in times.items():
                own.append(it.seconds(folder, f"cache-{it.name}-{number if kind == 'first' else 0}"))
        for it in chosen:
            ratios = [own / other for own, other in zip(times[it], times[baseline], strict=True)]
            medians = map(statistics.median, (times[it], times[baseline], ratios))
            table.add_row(f"{kind} {it.name}", *map("{:.2f}".format, (*medians, min(ratios), max(ratios))))
    return table
