"""The service that kalmand is measured against: FastAPI and FilterPy, as a careful user would write it.

It filters, predicts and smooths two-dimensional constant-velocity tracks, and answers in kalmand's format.
It does less than kalmand: it keeps no history, writes nothing to disk and takes no late data.
"""

import json
import math
from collections import deque
from typing import Any, Literal

import numpy as np
from fastapi import FastAPI, WebSocket
from fastapi.responses import JSONResponse
from filterpy.kalman import KalmanFilter
from numpy.typing import NDArray
from pydantic import BaseModel, TypeAdapter

from benchmarks.harness.fleet import HORIZON, LAG, PRIOR_VARIANCE, PROCESS_NOISE, SENSOR_VARIANCE

Array = NDArray[np.float64]
Json = dict[str, Any]
Reply = Literal["full", "filtered", "ack"]


class Measurement(BaseModel):
    track: str
    t: float
    z: tuple[float, float]


def motion(dt: float) -> tuple[Array, Array]:
    """F and Q for the state [x, y, vx, vy], written out because FilterPy's helpers are slower."""
    a, b, c = PROCESS_NOISE * dt**3 / 3, PROCESS_NOISE * dt**2 / 2, PROCESS_NOISE * dt
    F = np.array([[1, 0, dt, 0], [0, 1, 0, dt], [0, 0, 1, 0], [0, 0, 0, 1]], dtype=float)
    Q = np.array([[a, 0, b, 0], [0, a, 0, b], [b, 0, c, 0], [0, b, 0, c]])
    return F, Q


F_AHEAD, Q_AHEAD = motion(HORIZON)


def gaussian(t: float, mean: Array, cov: Array) -> Json:
    return {"t": t, "mean": mean.tolist(), "cov": cov.tolist()}


class Track:
    def __init__(self, t: float) -> None:
        self.t = t
        self.filter = KalmanFilter(dim_x=4, dim_z=2)
        self.filter.x = np.zeros(4)
        self.filter.P = PRIOR_VARIANCE * np.eye(4)
        self.filter.H = np.eye(2, 4)
        self.filter.R = SENSOR_VARIANCE * np.eye(2)
        self.steps: deque[tuple[float, Array, Array, Array, Array]] = deque(maxlen=LAG + 1)

    def update(self, t: float, z: tuple[float, float]) -> None:
        F, Q = motion(t - self.t)
        self.filter.predict(F=F, Q=Q)
        self.filter.update(np.array(z))
        self.t = t
        self.steps.append((t, self.filter.x, self.filter.P, F, Q))

    def filtered(self) -> Json:
        return gaussian(self.t, self.filter.x, self.filter.P)

    def predicted(self) -> Json:
        x, P = self.filter.x, self.filter.P
        return gaussian(self.t + HORIZON, F_AHEAD @ x, F_AHEAD @ P @ F_AHEAD.T + Q_AHEAD)

    def smoothed(self) -> Json | None:
        if len(self.steps) <= LAG:
            return None
        times, means, covs, Fs, Qs = zip(*self.steps, strict=True)
        # The method reads Fs[k] as the transition into step k. FilterPy's function of that name does not.
        x, P, _, _ = self.filter.rts_smoother(np.array(means), np.array(covs), Fs, Qs)
        return gaussian(times[0], x[0], P[0])

    def innovation(self) -> Json:
        y, S = self.filter.y, self.filter.S
        nis = float(y @ self.filter.SI @ y)
        # FilterPy's own `log_likelihood` goes through scipy.stats, which is far slower.
        log_likelihood = -0.5 * (nis + math.log(np.linalg.det(S))) - math.log(math.tau)
        return {"residual": y.tolist(), "cov": S.tolist(), "nis": nis, "log_likelihood": log_likelihood}


app = FastAPI()
tracks: dict[str, Track] = {}
frames: TypeAdapter[Measurement | list[Measurement]] = TypeAdapter(Measurement | list[Measurement])


def step(measurement: Measurement, reply: Reply) -> Json:
    result: Json = {"track": measurement.track, "t": measurement.t, "status": "accepted"}
    track = tracks.get(measurement.track)
    if track is None:
        track = tracks[measurement.track] = Track(measurement.t)
    elif measurement.t <= track.t:
        return result | {"status": "rejected"}
    track.update(measurement.t, measurement.z)
    if reply != "ack":
        result |= {"filtered": track.filtered(), "innovation": track.innovation()}
    if reply == "full":
        result |= {"predicted": track.predicted(), "smoothed": track.smoothed()}
    return result


def answer(body: Measurement | list[Measurement], reply: Reply) -> Json | list[Json]:
    return [step(item, reply) for item in body] if isinstance(body, list) else step(body, reply)


@app.get("/readyz")
async def ready() -> Json:
    return {"status": "ready"}


@app.post("/v1/measurements")
async def post(body: Measurement | list[Measurement], reply: Reply = "full") -> JSONResponse:
    return JSONResponse(answer(body, reply))


@app.websocket("/v1/ingest")
async def ingest(socket: WebSocket, reply: Reply = "full") -> None:
    await socket.accept()
    async for text in socket.iter_text():
        await socket.send_text(json.dumps(answer(frames.validate_json(text), reply), separators=(",", ":")))
