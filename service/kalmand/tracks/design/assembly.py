"""Putting a model, its sensors and a filter together."""

import math
import weakref
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import orjson
from scipy.special import chdtri

from kalmand.estimation import buffer, gate, smoothing
from kalmand.estimation.filters import kalman
from kalmand.estimation.layout import Spec
from kalmand.estimation.native import Array
from kalmand.tracks import values
from kalmand.tracks.config import Config, KalmanFilter, KinematicModel, parse
from kalmand.tracks.design import models, sensors
from kalmand.tracks.limits import Limits
from kalmand.tracks.problems import Problem
from kalmand.tracks.templates import Templates

HEAVY = 2e5
"""Rough arithmetic operations a measurement, from which a track runs off the event loop."""


@dataclass(eq=False)
class Design:
    """What all tracks with one config share."""

    config: Config
    """With every default filled in."""
    spec: Spec
    states: list[str]
    u: Array
    first_state: Array
    sensors: dict[str | None, tuple[int, int]]
    """Name to (index, components). None names the sensor of a measurement that names none."""
    linear: bool
    heavy: bool
    templates: Templates
    text: bytes = field(init=False)

    def __post_init__(self) -> None:
        self.text = self.config.text()

    def same_as(self, other: "Design") -> bool:
        """Whether the configs are equal, however their covariances and vectors are written."""
        return _spelt_out(orjson.loads(self.text), orjson.loads(other.text))


def _spelt_out(a: Any, b: Any, name: str = "") -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_spelt_out(a[key], b[key], key) for key in a)
    if name in ("R", "Q", "Qc", "cov") and not isinstance(a, str) and not isinstance(b, str):
        sizes = {len(value) for value in (a, b) if isinstance(value, list)} or {1}
        full = [
            values.covariance(value, size, name)[0] for value in (a, b) for size in sizes if len(sizes) == 1
        ]
        return bool(full) and np.array_equal(full[0], full[1])
    return bool(a == b or [a] == b or a == [b])


_DESIGNS: weakref.WeakValueDictionary[bytes, Design] = weakref.WeakValueDictionary()


def design_of(config: Config, limits: Limits | None = None, dims: int | None = None) -> Design:
    """Check and compile a config. `dims` stands in where a kinematic model gives none.

    The first use of a kind of model or filter compiles it, so call this off the event loop.
    """
    design = _assemble(_with_dims(config, dims), limits)
    return _DESIGNS.setdefault(design.text, design)


def load_design(text: bytes) -> Design:
    """The design of a stored config, which limits lowered since do not bind."""
    return _DESIGNS.get(text) or design_of(parse(Config, orjson.loads(text)))


def _with_dims(config: Config, dims: int | None) -> Config:
    model = config.model
    if not isinstance(model, KinematicModel) or model.dims is not None:
        return config
    if config.initial and isinstance(config.initial.mean, list):
        dims = len(config.initial.mean) // models.ORDERS[model.type]
    for sensor in config.sensors.values():
        if sensor.type in ("position", "velocity", "acceleration") and isinstance(sensor.R, list):
            dims = len(sensor.R)
    dims = dims or (2 if config.frame == "wgs84" else 1)
    return config.changed(model=model.model_copy(update={"dims": dims}))


def _prior(config: Config, n: int) -> Array:
    if config.initial is None:
        return np.concatenate([[n], np.zeros(n), np.eye(n).ravel()])
    mean = values.vector(config.initial.mean, n, "initial.mean")
    if config.frame == "wgs84" and (abs(mean[0]) > 90 or abs(mean[1]) > 180):
        raise Problem(
            "initial.mean: the latitude must be within ±90 and the longitude within ±180; give degrees"
        )
    return np.concatenate([[0], mean, values.covariance(config.initial.cov, n, "initial.cov")[1].ravel()])


def _assemble(config: Config, limits: Limits | None) -> Design:
    window = max(32, config.lag) if config.window is None else config.window
    if limits:
        limits.check("window", "lag", config.lag)
        limits.check("window", "window", window)
        limits.check("sensors", "sensors", len(config.sensors))
    geographic = config.frame == "wgs84"
    motion = models.build(config.model, geographic, limits)
    readers = [
        sensors.build(name, sensor, motion, geographic, limits) for name, sensor in config.sensors.items()
    ]
    config = config.changed(window=window, filter=config.filter or KalmanFilter(type="kalman"))

    n, widest = len(motion.states), max(sensor.size for sensor in readers)
    prior, start = _prior(config, n), config.initial.t if config.initial else None
    thresholds = np.full(widest + 1, math.inf)
    if config.gate is not None:
        thresholds[:] = chdtri(np.arange(widest + 1).clip(1), 1 - config.gate)
    spec = Spec(
        **buffer.sizes(n, widest, origins=0, inputs=len(motion.u), figures=0, private=0),
        model=motion.struct,
        sensors=readers,
        geographic=geographic,
        lag=config.lag,
        window=window,
        horizon=round(config.horizon * 1e6),
        start=math.nan if start is None else values.microseconds(start, "initial.t"),
        thresholds=thresholds,
        inflation=10.0,
        prior=prior,
        predict=kalman.advance,
        update=kalman.fuse,
        transition=kalman.transition,
        advance=kalman.advance,
        fuse=kalman.fuse,
        challenge=gate.challenge,
        retreat=smoothing.retreat,
        conclude=smoothing.conclude,
    )
    names: dict[str | None, tuple[int, int]] = {
        name: (index, readers[index].size) for index, name in enumerate(config.sensors)
    }
    if len(names) == 1 or "default" in names:
        names[None] = names.get("default") or (0, readers[0].size)
    return Design(
        config,
        spec,
        motion.states,
        motion.u,
        buffer.first_state(spec, motion.u, prior),
        names,
        linear=motion.linear,
        heavy=4 * (n + widest) ** 3 * (config.lag + 5) > HEAVY,
        templates=Templates(n),
    )
