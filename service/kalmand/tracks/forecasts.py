"""What a sensor would read at a time.

A copy of the belief is shown a made-up reading, behind a gate that lets nothing pass. The
innovation then holds the filter's own prediction of that reading, whatever the filter.
"""

import asyncio
import math

import msgspec
import numpy as np
import orjson

from kalmand.estimation import batch, buffer, window
from kalmand.estimation.layout import REJECTED, STATE_HEAD, Spec, State
from kalmand.estimation.native import Array
from kalmand.tracks import measurements
from kalmand.tracks.config import MultipleModelFilter
from kalmand.tracks.design import Design
from kalmand.tracks.design.series import root_of
from kalmand.tracks.entries import estimate_at
from kalmand.tracks.history import EARLIEST, LATEST, History
from kalmand.tracks.measurements import Measurement
from kalmand.tracks.problems import Problem
from kalmand.tracks.service import Service

_T = State.OFFSETS["t"]


async def forecast(service: Service, track_id: str, at: int | None, probe: Measurement) -> bytes:
    """The Gaussian of a reading like `probe`, whose z and t are not used."""
    while True:
        past = await service.past(track_id)
        design, spec = past.design, past.design.spec
        index, size = measurements.sensor_of(probe.sensor, design)
        row = np.array(measurements.pack(msgspec.structs.replace(probe, z=[0.0] * size), design, 0), float)
        if math.isnan(past.newest):
            raise Problem("The track has no estimate yet; send it a measurement first", "no_estimate", 409)
        ahead = max(spec.horizon, spec.model.step * 1e6)
        row[0] = t = int(window.snap(spec, past.anchor, past.newest + ahead if at is None else at))
        state = await (_smoothed(past, t) if t < past.newest else _present(past))
        if t >= state[_T]:  # Otherwise a reading has overtaken it, and it now lies in the past.
            break
    mean, cov = await asyncio.to_thread(_expect, design, _closed(design, t < past.newest), state, row)
    name = list(design.config.sensors)[index]
    return orjson.dumps({"t": t / 1e6, "sensor": name, "mean": mean.tolist(), "cov": cov.tolist()})


async def _present(past: History) -> Array:
    return await past.track.run(lambda: past.track.buffer.matrix("state").flatten())


async def _smoothed(past: History, t: int) -> Array:
    """A state that holds the smoothed Gaussian, with the input and the learned noise of its time."""
    spec, state, report = past.design.spec, past.design.first_state.copy(), await past.smoothed_at(t)
    n, belief, at = spec.n, state[-spec.belief_size :], estimate_at(spec)
    async for block in past.blocks(EARLIEST, t, backward=True):
        entry = block[-1]
        state[STATE_HEAD:][: spec.inputs] = entry[at - spec.inputs : at]
        break
    else:
        entry = (await past.page(EARLIEST, LATEST, 1)).entries[0]
    mean, figures = report[1 : 1 + n], belief[spec.gaussian_size :][: spec.figures]
    figures[:] = mean if spec.method.nominal else entry[at + spec.gaussian_size : spec.entry_size]
    state[_T] = t
    belief[: spec.gaussian_size] = np.concatenate([[0], mean, root_of(_full(report[1 + n :], n)).ravel()])
    return state


def _closed(design: Design, smoothed: bool) -> Spec:
    """The spec with a gate that refuses everything. A smoothed Gaussian has no particles, modes or banks."""
    spec = design.spec
    plain = "taylor_fuse" if isinstance(design.config.filter, MultipleModelFilter) else "fuse"
    update = spec.fields[plain if smoothed else "update"]
    return spec.replace(thresholds=np.full(spec.widest + 1, -1.0), start=math.nan, lag=0, update=update)


def _full(triangle: Array, size: int) -> Array:
    lower = np.zeros((size, size))
    lower[np.tril_indices(size)] = triangle[: size * (size + 1) // 2]
    return lower + np.tril(lower, -1).T


def _show(spec: Spec, state: Array, row: Array, z: Array) -> tuple[buffer.Buffer, Array]:
    """A copy of the state after a reading of z, and the report on that."""
    numbers, row = buffer.Buffer(spec, state), np.concatenate([row[:3], z, row[3 + len(z) :]])
    outcome = buffer.feed([numbers], np.array([0, len(row)]), row, np.array([batch.FILTERED]), 1)
    if batch.Shape.of(int(outcome.shapes[0])).outcome >= REJECTED:
        cause = "the model or the sensor overflows, is undefined or takes too many steps there"
        raise Problem(f"at: {cause}; ask for a nearer time", "numerical")
    return numbers, outcome.reports


def _expect(design: Design, spec: Spec, state: Array, row: Array) -> tuple[Array, Array]:
    sensor = design.readers[int(row[1])]
    m = sensor.size
    moved, _ = _show(spec, state, row, np.full(m, math.nan))
    if sensor.curved and moved.diffuse:
        cure = "send more measurements first"
        raise Problem(f"sensor: it is nonlinear and the track is initializing; {cure}", "no_estimate", 409)
    state = moved.matrix("state")[0]

    def innovation(z: Array) -> tuple[Array, Array]:
        tail = _show(spec, state, row, z)[1][-(m + m * (m + 1) // 2 + 2) :]
        return z - tail[:m], _full(tail[m:], m)

    position = state[-spec.belief_size :][1 : 1 + m]
    direct = sensor.locates and not sensor.curved
    mean, cov = innovation(position if direct else np.zeros(m))
    if direct and spec.geographic:
        mean[:2] = position[:2]  # The residual, which is in metres, is zero at the mean.
    if sensor.wraps:
        # Modes on both sides of the cut opposite a probe look far apart, so the probe must be near.
        angles = sensor.fields["angles"].astype(bool)
        other, spread = innovation(np.where(angles, math.pi, mean))
        mean, cov = innovation(np.where(np.diag(spread) < np.diag(cov), other, mean))
        mean = np.where(angles, (mean + math.pi) % math.tau - math.pi, mean)
    return mean, cov
