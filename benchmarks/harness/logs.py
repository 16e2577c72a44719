"""One-step prediction on the public logs: a built-in profile against three baselines."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pymap3d  # type: ignore[import-untyped]
from scipy.stats import chi2

from benchmarks.harness.signals import Array, readings
from kalmand_client import Client
from kalmand_client.files import ReadOptions, read

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
SHORTEST = 20
UNSCORED = 10


@dataclass(frozen=True)
class Log:
    path: str
    profile: str = "gps"
    track_column: str | None = None
    only: str | None = None
    """The one track to keep, where each has units of its own."""


LOGS = {
    "ships": Log("ais_solent/solent.csv"),
    "buses": Log("bus_liverpool/route14_outbound.csv", track_column="trip_id"),
    "car, 10 Hz": Log("comma2k19/gnss_ublox.csv"),
    "car, phone": Log("comma2k19/gnss_qcom.csv"),
    "car, GPX": Log("gpx/around-visnjan-with-car.gpx"),
    "hike": Log("gpx/korita-zbevnica.gpx"),
    "receiver at rest": Log("nmea/signalk_gps.log"),
    "wheel speed": Log("comma2k19/can_speed.csv", "default"),
    "Nile": Log("classic/nile.csv", "default"),
    "Mauna Loa CO2": Log("classic/co2.csv", "default"),
    **{
        f"room {name}": Log("room/datatest.txt", "default", only=name)
        for name in ("Temperature", "Light", "CO2")
    },
}


@dataclass(frozen=True)
class Score:
    """Typical errors, and the share of next fixes inside kalmand's 95% region."""

    hold: float
    extrapolate: float
    fixed: float
    kalmand: float
    coverage: float

    @property
    def ratio(self) -> float:
        return self.kalmand / min(self.hold, self.extrapolate, self.fixed)


def score(client: Client, name: str) -> Score:
    log = LOGS[name]
    errors: list[list[Array]] = []
    inside: list[bool] = []
    for number, (t, z) in enumerate(_tracks(log)):
        results = client.send_batch(readings(t, z, track=f"{name}-{number}"), profile=log.profile)
        innovations = [result.raw["innovation"] for result in results[UNSCORED:]]
        limit = chi2.ppf(0.95, z.shape[1])
        inside += [_squared_distance(innovation) <= limit for innovation in innovations]
        ours = np.array([innovation["residual"] for innovation in innovations])
        flat = _metres(z) if log.profile == "gps" else z
        step, gap = np.diff(flat, axis=0), np.diff(t)[:, None]
        misses = step, step[1:] - step[:-1] * gap[1:] / gap[:-1], _fixed_filters(t, flat), ours
        errors.append([np.linalg.norm(miss[UNSCORED - len(t) :], axis=-1) for miss in misses])
    hold, extrapolate, fixed, kalmand = (_least_typical(each) for each in zip(*errors, strict=True))
    return Score(hold, extrapolate, fixed, kalmand, float(np.mean(inside)))


def _tracks(log: Log) -> list[tuple[Array, Array]]:
    """Times and readings, without altitude, empty readings or repeats of a time."""
    fixes: dict[str, dict[float, list[float]]] = defaultdict(dict)
    for item in read(DATA / log.path, ReadOptions(track=log.track_column)).measurements():
        z = np.atleast_1d(np.array(item["z"], dtype=float))[:2]
        if np.isfinite(z).all() and log.only in (None, item["track"]):
            fixes[item["track"]].setdefault(item["t"], z.tolist())
    return [
        (np.array(sorted(track)), np.array([track[t] for t in sorted(track)]))
        for track in fixes.values()
        if len(track) >= SHORTEST
    ]


def _metres(fixes: Array) -> Array:
    latitude, longitude = np.median(fixes, axis=0)
    return np.transpose(pymap3d.geodetic2enu(fixes[:, 0], fixes[:, 1], 0, latitude, longitude, 0)[:2])


def _squared_distance(innovation: dict[str, Any]) -> float:
    return float(innovation["residual"] @ np.linalg.solve(innovation["cov"], innovation["residual"]))


def _fixed_filters(t: Array, z: Array) -> Array:
    """Residuals of constant-velocity filters from the third reading on, as (step, filter, axis).

    The predictions depend only on q/R. Its grid is wide enough for gaps from milliseconds to weeks.
    """
    q = np.logspace(-24, 10, 137)[:, None]
    gap = t[1] - t[0]
    position, velocity = z[1] + 0 * q, (z[1] - z[0]) / gap + 0 * q
    pp, pv, vv = 1 + 0 * q, 1 / gap + 0 * q, 2 / gap**2 + q * gap / 3
    residuals = []
    for dt, reading in zip(np.diff(t)[1:], z[2:], strict=True):
        pp, pv, vv = pp + 2 * dt * pv + dt**2 * vv + q * dt**3 / 3, pv + dt * vv + q * dt**2 / 2, vv + q * dt
        residual, spread = reading - position - dt * velocity, pp + 1
        position, velocity = reading - residual / spread, velocity + residual * pv / spread
        pp, pv, vv = pp / spread, pv / spread, vv - pv**2 / spread
        residuals.append(residual)
    return np.array(residuals)


def _least_typical(errors: Iterable[Array]) -> float:
    """exp(mean(log(1 + e))) - 1 over all tracks, for the best filter where there are several."""
    return float(np.expm1(np.log1p(np.concatenate(list(errors))).mean(axis=0)).min())
