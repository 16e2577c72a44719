"""Public logs that come with a reference: a built-in profile's errors beside those of the raw readings."""

from typing import NamedTuple

import numpy as np
import pymap3d  # type: ignore[import-untyped]
from scipy.stats import chi2

import kalmand
from benchmarks.harness.logs import DATA, UNSCORED
from benchmarks.harness.signals import Array, rmse

CASES = (("phone_drive", 1), ("phone_drive", 10), ("phone_drive", 30), ("uwb_tag", 1), ("city_canyon", 1))
"""Each log, and the stride at which its readings are taken."""


class Paths(NamedTuple):
    """In metres, with the covariances of the smoothed one."""

    truth: Array
    raw: Array
    filtered: Array
    smoothed: Array
    cov: Array


class Score(NamedTuple):
    """Two RMSEs over that of the readings, and two figures of the smoothed path."""

    filtered: float
    smoothed: float
    outside: float
    length: float


def paths(name: str, chosen: slice = slice(None)) -> Paths:
    rows = np.genfromtxt(DATA / "truth" / f"{name}.csv", delimiter=",", names=True)[chosen]
    geographic = "lat" in (rows.dtype.names or ())
    axes, profile = (("lat", "lon"), "gps") if geographic else (("x", "y"), "default")
    z, truth = (np.column_stack([rows[prefix + axis] for axis in axes]) for prefix in ("", "true_"))
    filtered, smoothed = (f(z, rows["t"], config=profile) for f in (kalmand.filter, kalmand.smooth))
    found = [truth, z, filtered.mean[:, :2], smoothed.mean[:, :2]]
    if geographic:
        found = [np.transpose(pymap3d.geodetic2ned(*it.T, 0, *truth[0], 0)[:2]) for it in found]
    return Paths._make([*found, smoothed.cov[:, :2, :2]])


def score(name: str, every: int) -> Score:
    """Pooled over every way of taking the readings at that stride."""
    each = [paths(name, slice(first, None, every)) for first in range(every)]
    pooled = Paths(*(np.concatenate([path[UNSCORED:] for path in kind]) for kind in zip(*each, strict=True)))
    raw, miss = rmse(pooled.raw, pooled.truth), pooled.smoothed - pooled.truth
    distances = np.einsum("ki,kij,kj->k", miss, np.linalg.inv(pooled.cov), miss)
    ours, true = (
        sum(np.linalg.norm(np.diff(getattr(it, kind), axis=0), axis=1).sum() for it in each)
        for kind in ("smoothed", "truth")
    )
    filtered, smoothed = (rmse(it, pooled.truth) / raw for it in (pooled.filtered, pooled.smoothed))
    return Score(filtered, smoothed, float(np.mean(distances > chi2.ppf(0.95, 2))), ours / true)
