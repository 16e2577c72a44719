"""Putting a model, its sensors and a filter together."""

import math
import weakref
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import orjson
from scipy.special import chdtri

from kalmand.estimation import buffer, smoothing
from kalmand.estimation.layout import Sensor, Spec
from kalmand.estimation.native import Array
from kalmand.tracks import values
from kalmand.tracks.config import (
    Config,
    ExpressionModel,
    ExtendedFilter,
    KalmanFilter,
    KinematicModel,
    ModelConfig,
    MultipleModelFilter,
    parse,
)
from kalmand.tracks.design import filters, models, sensors, tuning
from kalmand.tracks.limits import Limits
from kalmand.tracks.problems import Problem
from kalmand.tracks.templates import Templates

HEAVY = 2e5
"""Rough arithmetic operations a measurement, from which a track runs off the event loop."""
ALONE = 1e6
"""From here on it has a thread to itself. Below, it shares one with other tracks of its config."""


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
    readers: list[Sensor]
    readable: int
    """How many leading states a per-reading H may read."""
    heavy: bool
    alone: bool
    templates: Templates
    text: bytes = field(init=False)
    size: int = field(init=False)
    """About how many bytes a track takes with its window full."""
    reply_sizes: tuple[int, int, int] = field(init=False)
    """About how many bytes a Result takes, by its detail."""
    traits: bytes = field(init=False)
    """JSON members that tell a subscriber how to read the estimates."""
    regressed: frozenset[int] = field(init=False)
    """The sensors that have no H of their own, since each reading brings its regressors."""

    def __post_init__(self) -> None:
        kinds = self.config.sensors.values() if self.config.model.type == "regression" else ()
        self.regressed = frozenset(index for index, sensor in enumerate(kinds) if sensor.type == "value")
        self.text, spec = self.config.text(), self.spec
        entries = max(spec.window, spec.lag) * 5 // 4 + 1
        states = (spec.saved_states + 1) * self.first_state.size + spec.forecast_size
        self.size = 8 * (states + entries * spec.entry_size + 2 * spec.lag * spec.gaussian_size)
        one, innovation = 20 * spec.gaussian_size, 20 * (spec.widest + 1) ** 2 + 200
        self.reply_sizes = 0, one + innovation, 3 * one + innovation
        kind, frame = self.config.filter and self.config.filter.type, self.config.frame
        traits = {"filter": kind, "frame": frame, "states": self.states, "dims": self.spec.model.dims}
        self.traits = b"," + orjson.dumps(traits)[1:-1]

    def same_as(self, other: "Design") -> bool:
        """Whether the configs are equal, however their covariances and vectors are written."""
        return _spelt_out(orjson.loads(self.text), orjson.loads(other.text))


def _spelt_out(a: Any, b: Any, name: str = "") -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_spelt_out(a[key], b[key], key) for key in a)
    if name in ("R", "Q", "Qc", "cov", "drift") and not isinstance(a, str) and not isinstance(b, str):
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
    design = _assemble(_with_dims(with_work(config, limits), dims), limits)
    return _DESIGNS.setdefault(design.text, design)


def load_design(text: bytes) -> Design:
    """The design of a stored config, which limits lowered since do not bind."""
    return _DESIGNS.get(text) or design_of(parse(Config, orjson.loads(text)))


def with_work(config: Config, limits: Limits | None) -> Config:
    """A limit on work that is not the default goes into the config, so that a replay is held to the same."""

    def bound(model: ModelConfig) -> ModelConfig:
        if (
            isinstance(model, ExpressionModel)
            and model.work is None
            and limits
            and limits.work != Limits().work
        ):
            return model.model_copy(update={"work": limits.work})
        return model

    kind = config.filter
    if isinstance(kind, MultipleModelFilter):
        kind = kind.model_copy(update={"models": [bound(model) for model in kind.models]})
    return config.changed(model=bound(config.model), filter=kind)


def _with_dims(config: Config, dims: int | None) -> Config:
    model = config.model
    if not isinstance(model, KinematicModel) or model.dims is not None:
        return config
    if config.initial and isinstance(config.initial.mean, list):
        dims = len(config.initial.mean) // models.ORDERS[model.type]
    for sensor in config.sensors.values():
        if sensor.type in ("range_bearing", "range", "bearing") and not config.initial:
            dims = 2
        if sensor.type in ("position", "velocity", "acceleration") and isinstance(sensor.R, list):
            dims = len(sensor.R)
    dims = dims or (2 if config.frame == "wgs84" else 1)
    return config.changed(model=model.model_copy(update={"dims": dims}))


def _prior(config: Config, motion: models.Motion) -> Array:
    n = len(motion.states)
    if config.initial is None:
        return motion.ignorance
    mean = values.vector(config.initial.mean, n, "initial.mean")
    if config.frame == "wgs84" and (abs(mean[0]) > 90 or abs(mean[1]) > 180):
        raise Problem("initial.mean: the latitude must be within ±90 and the longitude ±180; give degrees")
    return np.concatenate([[0], mean, values.covariance(config.initial.cov, n, "initial.cov")[1].ravel()])


def _check_start(config: Config, motion: models.Motion, readers: list[Sensor]) -> None:
    cure = 'add "initial": {"mean": [...], "cov": ...}'
    if config.initial is None and config.model.type == "expression":
        raise Problem(f"initial: an expression model needs a state to start from; {cure}")
    if config.initial is None and any(sensor.curved for sensor in readers):
        can_start = (
            sensor.locates or (not sensor.curved and kind.type in ("linear", "value"))
            for sensor, kind in zip(readers, config.sensors.values(), strict=True)
        )
        if not any(can_start):
            raise Problem(f"initial: no sensor gives a position to start from; {cure}")


def _spec(
    config: Config, motion: models.Motion, readers: list[Sensor], plan: filters.Plan, prior: Array
) -> Spec:
    n, widest = len(motion.states), max(sensor.size for sensor in readers)
    origins = max(sensor.fields["origin"].size for sensor in readers)
    start = config.initial.t if config.initial else None
    thresholds = np.full(widest + 1, math.inf)
    if config.gate is not None:
        thresholds[:] = chdtri(np.arange(widest + 1).clip(1), 1 - config.gate)
    functions: dict[str, Any] = dict(plan.functions)
    if n == 4 and functions["retreat"] is smoothing.retreat:
        functions["retreat"] = smoothing.PLANAR_RETREAT
    return Spec(
        **buffer.sizes(n, widest, origins, len(motion.u), len(plan.figures), plan.private, plan.thrifty),
        **functions,
        shown=plan.shown,
        method=plan.method,
        model=motion.struct,
        sensors=readers,
        geographic=config.frame == "wgs84",
        lag=config.lag,
        window=config.window,
        horizon=round(config.horizon * 1e6),
        start=math.nan if start is None else values.microseconds(start, "initial.t"),
        thresholds=thresholds,
        inflation=2.0 if motion.struct.curved else 10.0,
        prior=prior,
    )


def _modes(config: Config, whole: Spec, motions: list[models.Motion], readers: list[Sensor]) -> list[Spec]:
    """Each mode is an extended Kalman filter that reads the entries of the whole."""
    layout = {name: whole.fields[name] for name in ("entry_size", "entry_states")}
    modes = []
    for motion in motions:
        own = [
            sensors.build(name, sensor, motion, config, None) if reader.curved else reader
            for (name, sensor), reader in zip(config.sensors.items(), readers, strict=True)
        ]
        modes.append(_spec(config, motion, own, filters.gaussian(), motion.ignorance).replace(**layout))
    return modes


def _assemble(config: Config, limits: Limits | None) -> Design:
    window = max(32, config.lag) if config.window is None else config.window
    if limits:
        limits.check("window", "lag", config.lag)
        limits.check("window", "window", window)
        limits.check("sensors", "sensors", len(config.sensors))
    geographic = config.frame == "wgs84"
    motion = models.build(config.model, "model", geographic, limits)
    readers = [sensors.build(name, sensor, motion, config, limits) for name, sensor in config.sensors.items()]
    linear = not motion.struct.curved and not any(sensor.curved for sensor in readers)
    default = KalmanFilter(type="kalman") if linear else ExtendedFilter(type="ekf")
    config = config.changed(window=window, filter=config.filter or default)
    prior = _prior(config, motion)
    plan = filters.build(config, motion, readers, prior, limits)
    tuning.attach(config, motion, readers, plan)
    _check_start(config, motion, readers)
    spec = _spec(config, motion, readers, plan, prior)
    if plan.modes:
        spec = spec.replace(method=plan.method.replace(modes=_modes(config, spec, plan.modes, readers)))
    names: dict[str | None, tuple[int, int]] = {
        name: (index, readers[index].size) for index, name in enumerate(config.sensors)
    }
    if len(names) == 1 or "default" in names:
        names[None] = names.get("default") or (0, readers[0].size)
    cost = 4 * (spec.n + spec.widest) ** 3 * (config.lag + 5) * max(len(plan.modes), 1) + plan.cost
    return Design(
        config,
        spec,
        motion.states,
        motion.u,
        buffer.first_state(spec, motion.u, np.concatenate([prior, plan.figures, np.zeros(plan.private)])),
        names,
        readers,
        plan.readable,
        heavy=cost > HEAVY or any(each.unbounded for each in plan.modes or [motion]),
        alone=cost > ALONE,
        templates=Templates(spec.n, plan.template),
    )
