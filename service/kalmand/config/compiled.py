"""Putting a model, its sensors and a filter together, and refusing what does not fit."""

import json
import math
import weakref
from collections.abc import Iterable
from typing import Any, cast

import numpy as np
from pydantic import TypeAdapter

from kalmand.config import models, sensors, values
from kalmand.config.limits import Limits
from kalmand.config.parts import parse
from kalmand.config.schema import Config, ExpressionModel, FilterConfig, Initial, KinematicModel, ModelConfig
from kalmand.estimation import Array, information, kernels
from kalmand.estimation.estimator import Estimator
from kalmand.estimation.models import Motion, biased
from kalmand.estimation.plan import Ability, ModelSettings, Setup
from kalmand.estimation.sections import Gaussian
from kalmand.estimation.spec import Sensor
from kalmand.problems import Problem, choices, quote

HEAVY = 2e5
"""Rough arithmetic operations a measurement, from which a track runs off the event loop."""
ALONE = 1e6
"""From here on it has a thread to itself. Below, it shares one with other tracks of its config."""

WEEK = 7 * 86400.0
_BESIDE_THE_FILTER = (
    *("labels", "default_sensor", "lag", "horizon", "window", "backfill"),
    *("timeout", "timeout_gaps", "expire", "retention"),
)

_FILTERS = TypeAdapter[FilterConfig](FilterConfig)
_DEFAULT_FILTERS = {kind: _FILTERS.validate_python({"type": kind}) for kind in ("kalman", "ekf", "grid")}


class CompiledConfig:
    """What all tracks with one config share."""

    def __init__(self, config: Config, estimator: Estimator) -> None:
        self.config, self.text = config, config.text()
        """With every default filled in."""
        self.estimator, self.layout, setup, plan = (
            estimator,
            estimator.layout,
            estimator.setup,
            estimator.plan,
        )
        self.model, self.states, self.geographic = (
            setup.motion.struct,
            setup.motion.shown.states,
            setup.geographic,
        )
        self.sensor_names, self.sensor_models = list(setup.sensors), list(setup.sensors.values())
        self.sensors: dict[str | None, tuple[int, int]] = {
            name: (self.sensor_names.index(name), setup.sensors[name].size) for name in config.sensors
        }
        """Name to (index, components). None names the sensor of a measurement that names none."""
        if unnamed := config.unnamed_sensor():
            self.sensors[None] = self.sensors[unnamed]
        kinds = config.every_sensor().values() if config.model.type == "regression" else ()
        self.regressed = frozenset(index for index, sensor in enumerate(kinds) if sensor.type == "value")
        """The sensors that have no H of their own, since each reading brings its regressors."""
        self.nonlinear = bool(self.model.nonlinear or any(it.nonlinear for it in self.sensor_models))
        self.readable = len(self.states) if plan.readable is None else plan.readable
        """How many leading states a reading's own H may read."""

        motions = plan.modes or (setup.motion,)
        cost = 4 * (setup.n + setup.max_dim_z) ** 3 * (config.lag + 5) * len(motions) + plan.cost
        self.heavy, self.alone = cost > HEAVY or any(it.unbounded for it in motions), cost > ALONE
        self.size = estimator.track_bytes
        one, innovation = (
            20 * (self.layout.gaussian.size + 2 * estimator.spec.attached),
            20 * (setup.max_dim_z + 1) ** 2 + 200,
        )
        self.reply_sizes = 0, one + innovation, 3 * one + innovation
        """About how many bytes a Result takes, by its detail."""

    def can(self, ability: Ability) -> bool:
        return ability in self.estimator.abilities

    def same_as(self, other: "CompiledConfig", but: Iterable[str] = ()) -> bool:
        """Whether the configs are equal but for some fields, however their numbers are written."""
        ours, theirs = (it.config.changed(**dict.fromkeys(but)).document() for it in (self, other))
        return _spelt_out(ours, theirs)

    def filters_as(self, other: "CompiledConfig") -> bool:
        """Whether the same readings give the same entries under both."""
        return self is other or (
            self.sensor_names == other.sensor_names and self.same_as(other, _BESIDE_THE_FILTER)
        )

    def reads_history_of(self, other: "CompiledConfig") -> bool:
        """Whether entries from under another config have every section that this one needs."""
        alike = (
            self.estimator.filter.type == other.estimator.filter.type
            and self.layout.biases == other.layout.biases
        )
        return alike and set(self.layout.widest_entry.sizes) <= set(other.layout.widest_entry.sizes)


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


_COMPILED: weakref.WeakValueDictionary[bytes, CompiledConfig] = weakref.WeakValueDictionary()


def compile_config(config: Config, limits: Limits | None = None, dims: int | None = None) -> CompiledConfig:
    """Check and compile a config. `dims` stands in where a kinematic model gives none.

    The first use of a kind of model or filter compiles it, so call this off the event loop.
    """
    with kernels.of_a_config():
        compiled = _assemble(_with_dims(with_work(config, limits), dims), limits)
    return _COMPILED.setdefault(compiled.text, compiled)


def compile_stored(text: bytes) -> CompiledConfig:
    """Limits that were lowered since do not bind a stored config."""
    # An earlier release wrote fewer defaults, so its text is not that of what it compiles to.
    return _COMPILED.get(text) or _COMPILED.setdefault(text, compile_config(parse(Config, json.loads(text))))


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
    if kind and (others := list(config.models().values())[1:]):
        kind = kind.model_copy(update={"models": [bound(model) for model in others]})
    return config.changed(model=bound(config.model), filter=kind)


def _with_dims(config: Config, dims: int | None) -> Config:
    model = config.model
    if not isinstance(model, KinematicModel) or model.dims is not None:
        return config
    given = config.initial
    vector = given.mean if isinstance(given, Initial) else given and given.information_mean
    if isinstance(vector, list):
        dims = len(vector) // models.ORDERS[model.type]
    for sensor in config.every_sensor().values():
        if sensor.type in ("range_bearing", "range", "bearing") and not config.initial:
            dims = 3 if len(getattr(sensor, "origin", None) or ()) == 3 else 2
        if sensor.type == "speed_course" and not config.initial:
            dims = max(dims or 0, 2)
        if sensor.type in ("position", "velocity", "acceleration") and isinstance(sensor.R, list):
            dims = len(sensor.R)
    dims = dims or (2 if config.frame == "wgs84" else 1)
    return config.changed(model=model.model_copy(update={"dims": dims}))


def _initial(config: Config, n: int) -> Gaussian | None:
    if config.initial is None:
        return None
    if not isinstance(config.initial, Initial):
        information.check_frame(config.frame, "initial.information")
        matrix = values.covariance(config.initial.information, n, "initial.information")[0]
        vector = values.vector(config.initial.information_mean, n, "initial.information_mean")
        return information.gaussian_of(matrix, vector, "initial.information_mean")
    mean = values.vector(config.initial.mean, n, "initial.mean")
    if config.frame == "wgs84" and (abs(mean[0]) > 90 or abs(mean[1]) > 180):
        raise Problem("initial.mean: the latitude must be within ±90 and the longitude ±180; give degrees")
    return Gaussian(mean, values.covariance(config.initial.cov, n, "initial.cov")[1])


def _check_states(named: Iterable[str], states: list[str], field: str) -> None:
    for name in named:
        if name not in states:
            raise Problem(f"{field}: there is no state {quote(name)}; {choices(name, states)}")


def _bounds(config: Config, states: list[str]) -> Array:
    if not config.bounds:
        return np.zeros((0, 0))
    _check_states(config.bounds, states, "bounds")
    bounds = np.tile([[-math.inf], [math.inf]], len(states))
    for name, pair in config.bounds.items():
        if name in {"wgs84": ("lat", "lon"), "angle": ("heading",)}.get(config.frame, ()):
            raise Problem(f"bounds.{name}: an angle has no bounds; leave it out")
        column = bounds[:, states.index(name)]
        column[:] = [
            own if given is None else values.vector(given, 1, f"bounds.{name}")[0]
            for own, given in zip(column, pair, strict=True)
        ]
        if column[0] > column[1]:
            raise Problem(f"bounds.{name}: the least is above the greatest; give [least, greatest]")
    return bounds


def _check_start(config: Config, setup: Setup) -> None:
    sensor_models = setup.sensors.values()
    cure = 'add "initial": {"mean": [...], "cov": ...}'
    if config.initial is None and config.model.type == "expression":
        raise Problem(f"initial: an expression model needs a state to start from; {cure}")
    if config.initial is None and not setup.motion.own and any(sensor.nonlinear for sensor in sensor_models):
        can_start = (
            sensor.locates or (not sensor.nonlinear and kind.type in ("linear", "value"))
            for sensor, kind in zip(sensor_models, config.every_sensor().values(), strict=True)
        )
        if not (setup.ranged or any(can_start)):
            raise Problem(f"initial: no sensor gives a position to start from; {cure}")


def _setup(config: Config, limits: Limits | None) -> Setup:
    window = max(32, config.lag) if config.window is None else config.window
    if (unnamed := config.unnamed_sensor()) and unnamed not in config.sensors:
        raise Problem(
            f"default_sensor: there is no sensor {quote(unnamed)}; {choices(unnamed, config.sensors)}"
        )
    if twice := config.sensors.keys() & (config.retired or {}).keys():
        raise Problem(f"retired: {quote(min(twice))} is among the sensors too; leave it out of one")
    if limits:
        limits.check("window", "lag", config.lag)
        limits.check("window", "window", window)
        limits.check("sensors", "sensors", len(config.every_sensor()))
    shown = models.build(config.model, "model", config.frame, limits)
    built, biases = sensors.with_biases(
        config,
        {name: sensors.build(name, it, shown, config, limits) for name, it in config.every_sensor().items()},
    )
    motion, initial = biased.around(shown, biases), _initial(config, len(shown.states))
    if limits:
        limits.check("states", "sensors", len(motion.states))
    _check_states(config.labels or (), shown.states, "labels")

    def build_model(model: ModelSettings, at: str) -> Motion:
        other = models.build(cast(ModelConfig, model), at, config.frame, limits, motion.struct.dims or 1)
        if other.own:
            raise Problem(f"{at}.type: the {other.type} model cannot be mixed with others; leave it out")
        return other

    def build_sensors(other: Motion) -> dict[str, Sensor]:
        return {
            name: sensors.build(name, config.every_sensor()[name], other, config, None).replace(bias=it.bias)
            if it.nonlinear
            else it
            for name, it in built.items()
        }

    start = config.initial.t if config.initial else None
    return Setup(
        motion,
        built,
        {name: sensor.type for name, sensor in config.every_sensor().items()},
        initial and motion.with_biases(initial),
        math.nan if start is None else values.microseconds(start, "initial.t"),
        config.frame == "wgs84",
        config.frame == "angle",
        _bounds(config, shown.states),
        config.lag,
        window,
        WEEK * (config.window is None) if config.backfill is None else config.backfill,
        config.horizon,
        config.gate,
        config.learned(),
        build_model,
        build_sensors,
        limits.check if limits else lambda *_: None,
    )


def _assemble(config: Config, limits: Limits | None) -> CompiledConfig:
    setup = _setup(config, limits)
    linear = not setup.motion.struct.nonlinear and not any(it.nonlinear for it in setup.sensors.values())
    own = setup.motion.own
    settings = config.filter or _DEFAULT_FILTERS[own.filter if own else "kalman" if linear else "ekf"]
    estimator = Estimator(setup, settings.build())
    _check_start(config, setup)
    return CompiledConfig(
        config.changed(window=setup.window, backfill=setup.backfill, filter=settings), estimator
    )
