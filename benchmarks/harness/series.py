"""Seeded readings for the benchmarks that run in process, and the configs that kalmand filters them with."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.harness import fleet

Array = NDArray[np.float64]

START = np.array([1000.0, 500.0, 0.0, 0.0])
RANGE_BEARING_VARIANCES = np.array([4.0, 1e-4])
SIGMA_POINTS = {"alpha": 1.0, "beta": 2.0, "kappa": 0.0}

KALMAN: dict[str, Any] = fleet.CONFIG | {
    "initial": {"t": 0, "mean": START.tolist(), "cov": fleet.PRIOR_VARIANCE}
}
_RADAR = KALMAN | {"sensors": {"default": {"type": "range_bearing", "R": RANGE_BEARING_VARIANCES.tolist()}}}
EKF = _RADAR | {"filter": {"type": "ekf"}}
UKF = _RADAR | {"filter": {"type": "ukf", **SIGMA_POINTS}}
GROWTH: dict[str, Any] = json.loads((Path(__file__).parents[2] / "examples/growth.json").read_bytes())


@dataclass(frozen=True)
class Series:
    """Times in seconds by step and track, and readings by step, track and component."""

    t: Array
    z: Array

    def first_track(self) -> tuple[Array, Array]:
        """Its gaps and its readings."""
        return np.diff(self.t[:, 0], prepend=0), self.z[:, 0].copy()


def _circling(rng: np.random.Generator, steps: int, tracks: int) -> tuple[Array, Array, Array]:
    """Times, x and y. The circle keeps clear of the sensor, so a long series stays as hard as a short one."""
    t = np.cumsum(rng.integers(500, 1500, (steps, tracks)), axis=0) / 1000
    angle = rng.uniform(0, 2 * np.pi, tracks) + t / 20
    return t, START[0] + 100 * np.cos(angle), START[1] + 100 * np.sin(angle)


def positions(steps: int, tracks: int) -> Series:
    rng = np.random.default_rng(0)
    t, x, y = _circling(rng, steps, tracks)
    return Series(t, rng.normal(np.dstack([x, y]), np.sqrt(fleet.SENSOR_VARIANCE)))


def ranges_and_bearings(steps: int, tracks: int) -> Series:
    rng = np.random.default_rng(0)
    t, x, y = _circling(rng, steps, tracks)
    exact = np.dstack([np.hypot(x, y), np.arctan2(y, x)])
    return Series(t, rng.normal(exact, np.sqrt(RANGE_BEARING_VARIANCES)))


def grow(x: Array, k: int) -> Array:
    """The growth model of Gordon, Salmond and Smith (1993), without its noise."""
    drift: float = 8 * np.cos(1.2 * k)
    return 0.5 * x + 25 * x / (1 + x * x) + drift


def growth(steps: int, tracks: int) -> Series:
    rng = np.random.default_rng(0)
    x, z = rng.normal(0, np.sqrt(5), tracks), np.empty((steps, tracks, 1))
    for k in range(steps):
        x = rng.normal(grow(x, k), np.sqrt(10))
        z[k, :, 0] = rng.normal(x * x / 20, 1)
    return Series(np.cumsum(np.ones((steps, tracks)), axis=0), z)
