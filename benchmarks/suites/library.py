"""`kalmand.smooth` on whole series, against statsmodels on a long one and simdkalman on many."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from rich import box
from rich.table import Table

import kalmand
from benchmarks.harness.options import Options
from benchmarks.harness.series import Array
from benchmarks.harness.targets import verdict
from benchmarks.suites.steps import require_same

Q, R, PRIOR = 0.5, 4.0, 100.0
Work = Callable[[], tuple[Array, Array]]
"""Gives the smoothed means and covariances, a row for each step of each series."""


class Model(NamedTuple):
    """A random walk or constant velocity."""

    order: int
    dims: int

    def config(self) -> dict[str, Any]:
        kind = ("random_walk", "constant_velocity")[self.order - 1]
        return {
            "model": {"type": kind, "dims": self.dims, "q": Q},
            "sensors": {"s": {"type": "position", "R": R}},
            "initial": {"mean": [0.0] * self.order * self.dims, "cov": PRIOR},
        }

    def matrices(self, dt: Array) -> tuple[Array, Array, Array]:
        """F and Q for each gap, and H."""
        one = np.ones_like(dt)
        F = [[one]] if self.order == 1 else [[one, dt], [0 * one, one]]
        noise = [[dt]] if self.order == 1 else [[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]
        motion, unit = (np.kron(np.moveaxis(np.array(it), 2, 0), np.eye(self.dims)) for it in (F, noise))
        return motion, Q * unit, np.eye(self.dims, self.order * self.dims)


def ours(model: Model, z: Array, t: Array | None) -> Work:
    count, steps, _ = z.shape
    by = np.repeat(np.arange(count), steps) if count > 1 else None

    def work() -> tuple[Array, Array]:
        found = kalmand.smooth(z.reshape(count * steps, -1), t, by=by, config=model.config())
        return found.mean, found.cov

    return work


def statsmodels(model: Model, z: Array, t: Array | None) -> Work:
    """Its smoother class, asked for the states and their covariances alone."""
    from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV, KalmanSmoother

    F, noise, H = model.matrices(np.ones(1) if t is None else np.diff(t, append=t[-1] + 1))
    n = H.shape[1]

    def work() -> tuple[Array, Array]:
        smoother = KalmanSmoother(
            model.dims, n, obs_cov=R * np.eye(model.dims), selection=np.eye(n), design=H
        )
        smoother.bind(z[0])
        smoother["transition"], smoother["state_cov"] = np.moveaxis(F, 0, 2), np.moveaxis(noise, 0, 2)
        smoother.initialize_known(np.zeros(n), PRIOR * np.eye(n))
        found = smoother.smooth(smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV)
        return found.smoothed_state.T, found.smoothed_state_cov.transpose(2, 0, 1)

    return work


def simdkalman(model: Model, z: Array, t: Array | None) -> Work:
    from simdkalman import KalmanFilter

    F, noise, H = model.matrices(np.ones(1) if t is None else np.diff(t, append=t[-1] + 1))
    n = H.shape[1]

    def work() -> tuple[Array, Array]:
        smoother = KalmanFilter(F[0], noise[0], H, R * np.eye(model.dims))
        found = smoother.smooth(z, np.zeros(n), PRIOR * np.eye(n), observations=False).states
        return found.mean.reshape(-1, n), found.cov.reshape(-1, n, n)

    return work


class Case(NamedTuple):
    model: Model
    series: int
    steps: int
    peer: Callable[[Model, Array, Array | None], Work]
    uneven: bool = False
    required: float | None = None


_MODELS = {"level": Model(1, 1), "trend": Model(2, 1), "plane": Model(2, 2)}
CASES = {
    **{
        f"{name}-uneven-statsmodels": Case(it, 1, 100_000, statsmodels, True, 2)
        for name, it in _MODELS.items()
    },
    **{f"{name}-even-statsmodels": Case(it, 1, 100_000, statsmodels) for name, it in _MODELS.items()},
    "trend-simdkalman": Case(Model(2, 1), 1000, 1000, simdkalman),
    "plane-simdkalman": Case(Model(2, 2), 1000, 1000, simdkalman),
    "short-simdkalman": Case(Model(2, 1), 1000, 100, simdkalman),
}


def compare(case: Case, seconds: float) -> tuple[float, float]:
    """The median seconds of kalmand and of its peer, over passes taken in turn."""
    random, shape = np.random.default_rng(0), (case.series, case.steps, case.model.dims)
    z = np.cumsum(random.normal(0, Q**0.5, shape), axis=1) + random.normal(0, R**0.5, shape)
    t = np.cumsum(random.uniform(0.5, 1.5, case.steps).round(3)) if case.uneven else None
    sides = ours(case.model, z, t), case.peer(case.model, z, t)
    for found, expected in zip(sides[0](), sides[1](), strict=True):
        require_same(found, expected)
    times: tuple[list[float], list[float]] = [], []
    deadline = time.perf_counter() + seconds
    while not times[0] or time.perf_counter() < deadline:
        for work, own in zip(sides, times, strict=True):
            start = time.perf_counter()
            work()
            own.append(time.perf_counter() - start)
    return statistics.median(times[0]), statistics.median(times[1])


def run(options: Options) -> Table:
    figures = ("series", "steps", "kalmand ms", "peer ms", "ratio", "required", "result")
    table = Table("case", *figures, box=box.MARKDOWN, title="The library: smoothing whole series")
    for name, case in CASES.items():
        if options.match in name:
            own, peer = compare(case, options.seconds)
            target = (f"{case.required:g}×", verdict(peer / own, case.required)) if case.required else ()
            times = f"{1e3 * own:.0f}", f"{1e3 * peer:.0f}", f"{peer / own:.2f}×"
            table.add_row(name, f"{case.series:,}", f"{case.steps:,}", *times, *target)
    return table
