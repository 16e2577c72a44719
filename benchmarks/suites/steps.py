"""The cost of one measurement in process: kalmand's filters against other libraries'."""

import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from rich import box
from rich.table import Column, Table

from benchmarks.harness import peers, series
from benchmarks.harness.options import Options
from benchmarks.harness.replies import TOLERANCE
from benchmarks.harness.series import Array, Series
from benchmarks.harness.targets import verdict
from kalmand.config.compiled import compile_config
from kalmand.config.parts import parse
from kalmand.config.schema import Config
from kalmand.estimation import buffer, reports
from kalmand.estimation.readings import Readings
from kalmand.estimation.status import ACCEPTED

STEPS = 2000
SAMPLING_TOLERANCE = 0.15
"""The median gap between two particle filters' means, or deviations, in standard deviations."""


def require_same(ours: Array, theirs: Array) -> None:
    if not np.allclose(ours, theirs, rtol=TOLERANCE, atol=TOLERANCE):
        raise RuntimeError(f"The filters disagree, by up to {np.abs(ours - theirs).max():.3g}.")


def require_alike(ours: Array, theirs: Array) -> None:
    """For estimates of one state that differ by their random draws."""
    deviation = np.sqrt(theirs[:, 1])
    gaps = np.abs([ours[:, 0] - theirs[:, 0], np.sqrt(ours[:, 1]) - deviation]) / deviation
    if not (gap := np.median(gaps, axis=1).max()) <= SAMPLING_TOLERANCE:
        raise RuntimeError(f"The filters disagree, typically by {gap:.3g} standard deviations.")


@dataclass(frozen=True)
class Load:
    config: dict[str, Any]
    simulate: Callable[[int, int], Series]
    tracks: int = 250
    detail: int = reports.FILTERED
    check: Callable[[Array, Array], None] = require_same


@dataclass(frozen=True)
class Case:
    name: str
    load: Load
    peer: peers.Peer
    required: float | None = None
    reference: peers.Peer | None = None
    """What the estimates are checked against, if not the peer as it is timed."""


_KALMAN = Load(series.KALMAN, series.positions)
_SMOOTHING = Load(series.KALMAN, series.positions, detail=reports.FULL)
_EKF, _UKF = (Load(config, series.ranges_and_bearings) for config in (series.EKF, series.UKF))
_PARTICLES = Load(series.GROWTH, series.growth, tracks=8, check=require_alike)

CASES = [
    Case("smoothing-filterpy", _SMOOTHING, peers.filterpy_smoother, 40),
    Case("kalman-statsmodels", _KALMAN, peers.statsmodels, 1),
    Case("kalman-opencv", _KALMAN, peers.opencv),
    Case("kalman-stonesoup", _KALMAN, peers.stone_soup),
    Case("ekf-filterpy", _EKF, peers.filterpy_ekf, 15),
    Case("ukf-filterpy", _UKF, peers.filterpy_ukf, 15, partial(peers.filterpy_ukf, redraw=True)),
    Case("particles-numpy", _PARTICLES, peers.numpy_bootstrap, 2),
]


def run_kalmand(load: Load, data: Series) -> tuple[float, Array]:
    """Seconds a measurement, and the first track's estimates: the mean, then the covariance's triangle."""
    compiled = compile_config(parse(Config, load.config))
    n, (steps, tracks, _) = len(compiled.states), data.z.shape
    buffers = [buffer.Buffer(compiled.estimator) for _ in range(tracks)]
    # A reading is its time in microseconds, its sensor, its flags and z.
    readings = np.dstack([np.round(1e6 * data.t), np.zeros((steps, tracks, 2)), data.z])
    starts, details = np.arange(tracks + 1) * readings.shape[2], np.full(tracks, load.detail)
    seconds, estimates = 0.0, np.empty((steps, n + n * (n + 1) // 2))
    positions, lower = cache(partial(reports.positions, compiled.layout)), np.tril_indices(n)
    for values, estimate in zip(readings.reshape(steps, -1), estimates, strict=True):
        start = time.perf_counter()
        outcome = buffer.feed(buffers, Readings(starts, values), details, 1)
        seconds += time.perf_counter() - start
        if np.any(outcome.codes != ACCEPTED):
            raise RuntimeError("Not every measurement was accepted.")
        shape, report = outcome.report(0)
        gaussian = reports.read(positions(shape)["smoothed" if shape.smoothed else "filtered"], report)
        estimate[:] = [*gaussian["mean"], *gaussian["cov"][lower]]
    return seconds / (steps * tracks), estimates


def run_peer(peer: peers.Peer, data: Series) -> tuple[float, Array]:
    """The same as `run_kalmand`, from the first track alone."""
    work = peer(*data.first_track())
    start = time.perf_counter()
    estimates = work()
    seconds = time.perf_counter() - start
    means, covs = map(np.array, estimates)
    return seconds / len(means), np.hstack([means, covs[:, *np.tril_indices(means.shape[1])]])


def compare(case: Case, seconds: float, steps: int = STEPS) -> tuple[float, float]:
    """The median seconds a measurement of kalmand and of its peer, over passes taken in turn."""
    data = case.load.simulate(steps, case.load.tracks)
    # The check also does the compiling and importing, before anything is timed.
    first = Series(data.t[:, :1], data.z[:, :1])
    case.load.check(run_kalmand(case.load, first)[1], run_peer(case.reference or case.peer, first)[1])
    ours: list[float] = []
    theirs: list[float] = []
    deadline = time.perf_counter() + seconds
    while not ours or time.perf_counter() < deadline:
        ours.append(run_kalmand(case.load, data)[0])
        theirs.append(run_peer(case.peer, data)[0])
    return statistics.median(ours), statistics.median(theirs)


def run(options: Options) -> Table:
    figures = ("kalmand µs", "peer µs", "ratio", "required", "result")
    table = Table(
        Column("case", no_wrap=True),
        *(Column(figure, justify="right") for figure in figures),
        box=box.MARKDOWN,
        title="In process, for each measurement",
        caption="A case is work-peer. Both sides give a mean and a covariance at every step, and they agree.",
    )
    for case in CASES:
        if options.match not in case.name:
            continue
        print(f"Timing {case.name}", file=sys.stderr)
        ours, theirs = compare(case, options.seconds)
        ratio = theirs / ours
        target = (f"{case.required:g}×", verdict(ratio, case.required)) if case.required else ()
        table.add_row(case.name, f"{1e6 * ours:.2f}", f"{1e6 * theirs:.2f}", f"{ratio:.2f}×", *target)
    if not table.rows:
        table.caption = f"No case matches. There are: {', '.join(case.name for case in CASES)}."
    return table
