"""Measurements, checked against a config and made into the rows of numbers that are logged and filtered."""

import math
import re
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from kalmand.config import sensors, values
from kalmand.config.compiled import CompiledConfig
from kalmand.config.limits import Limits
from kalmand.config.schema import RegressionModel
from kalmand.estimation import Array, Integers, Mask, readings, status
from kalmand.estimation.algebra import LARGEST
from kalmand.estimation.buffer import Buffer
from kalmand.estimation.sensors import check_readable
from kalmand.estimation.spec import Sensor
from kalmand.problems import Problem, choices, quote
from kalmand.tracks.suggestions import suggestion


class Measurement(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True, gc=False):
    z: float | list[float | None] | None
    track: str | int | None = None
    t: float | str | None = None
    sensor: str | None = None
    R: float | list[float | list[float]] | None = None
    H: list[list[float]] | None = None
    origin: list[float] | None = None
    u: float | list[float] | None = None
    regressors: float | list[float] | dict[str, float] | None = None
    correlated: bool = False

    @property
    def components(self) -> int | None:
        return len(self.z) if isinstance(self.z, list) else None if self.z is None else 1


class Unreadable(msgspec.Struct):
    """An item of a batch that is not a measurement."""

    track: str | int | None
    t: float | str | None
    problem: Problem


Item = Measurement | Unreadable

_EXPECTED = {
    "z": "a number, a list of numbers and nulls, or null",
    "track": "a string or an integer",
    "t": "seconds or an RFC 3339 string",
    "sensor": "a sensor's name",
    "R": "a variance, a list of variances or a covariance matrix",
    "H": "a list of rows",
    "origin": "a list of numbers",
    "u": "a number or a list of numbers",
    "regressors": "a number, a list of numbers, or an object with a number for each name",
    "correlated": "true or false",
}


def convert(item: Any) -> Item:
    if not isinstance(item, dict):
        return Unreadable(
            None, None, Problem(f'expected a measurement such as {{"z": 1.5}} but got {quote(item)}')
        )
    try:
        for name in item:
            if name not in _EXPECTED:
                raise Problem(
                    f"{name[:60]}: unknown field; {suggestion(item, _EXPECTED) or choices(name, _EXPECTED)}"
                )
        if "z" not in item:
            raise Problem("z: this field is required; give the reading, or null for a step without one")
        try:
            measurement = msgspec.convert(item, Measurement)
        except (msgspec.ValidationError, UnicodeError) as error:
            name = found[1] if (found := re.search(r"`\$\.(\w+)", str(error))) else "z"
            raise Problem(f"{name}: expected {_EXPECTED[name]} but got {quote(item[name])}") from None
        for value in measurement.z if isinstance(measurement.z, list) else [measurement.z]:
            if value is not None and not math.isfinite(value):
                cause = "NaN" if math.isnan(value) else "Infinity"
                raise Problem(f"z: {cause} is not a finite number; send null for a missing component")
    except Problem as problem:
        track, t = item.get("track"), item.get("t")
        return Unreadable(
            track if type(track) in (str, int) else None, t if type(t) in (str, int, float) else None, problem
        )
    return measurement


def pack(item: Measurement, compiled: CompiledConfig, t: int) -> readings.Row:
    z = item.z
    try:
        index, size = compiled.sensors[item.sensor]
    except KeyError:
        if z is not None or item.sensor is not None:
            raise _unknown_sensor(item.sensor, compiled) from None
        index, size = 0, next(iter(compiled.sensors.values()))[1]
    if not isinstance(z, list):
        z = [None] * size if z is None else [z]
    if len(z) != size and compiled.geographic and compiled.sensor_models[index].locates and len(z) in (2, 3):
        item, z = _with_R_for(item, size), [*z, None][:size]
    if len(z) != size:
        raise Problem(
            f"z: expected a length of {size} but got {len(z)}; send every component, null if missing"
        )
    if item.regressors is not None or index in compiled.regressed:
        item = _with_regressors(item, compiled, index, z)
    if item.R is None and item.H is None and item.origin is None and item.u is None:
        return readings.row(t, index, z)
    flags = status.CORRELATED if item.correlated and item.R is not None else 0
    return readings.row(t, index, z, _overrides(item, compiled, compiled.sensor_models[index]), flags)


def _with_R_for(fix: Measurement, size: int) -> Measurement:
    """For a track that has an altitude where the fix has none, or the reverse."""
    if not isinstance(fix.R, list):
        return fix
    R = np.eye(3)
    own = values.covariance(fix.R, 5 - size, "R")[0]
    R[: len(own), : len(own)] = own
    return msgspec.structs.replace(fix, R=R[:size, :size].tolist())


def _with_regressors(
    item: Measurement, compiled: CompiledConfig, index: int, z: list[float | None]
) -> Measurement:
    """The measurement with its regressors as H."""
    model, given = compiled.config.model, item.regressors
    if index not in compiled.regressed or not isinstance(model, RegressionModel):
        raise Problem("regressors: only a regression model's value sensor takes them; leave them out")
    names = model.regressors
    if given is None:
        if item.H is None and z[0] is not None:
            raise Problem(f"regressors: a regression needs them with each reading; give {', '.join(names)}")
        return item
    if item.H is not None:
        raise Problem("H: it says the same as regressors; give only one of them")
    if isinstance(given, dict):
        if unknown := [name for name in given if name not in names]:
            raise Problem(f"regressors: unknown name {quote(unknown[0])}; {choices(unknown[0], names)}")
        if missing := [name for name in names if name not in given]:
            raise Problem(f"regressors: {quote(missing[0])} is missing; give a number for each")
        given = [given[name] for name in names]
    row = [1.0] * model.intercept + values.vector(given, len(names), "regressors").tolist()
    return msgspec.structs.replace(item, H=[row])


def _overrides(item: Measurement, compiled: CompiledConfig, sensor: Sensor) -> dict[str, list[float]]:
    layout, size, own = compiled.layout, sensor.size, {}
    variances: list[Any] = item.R if isinstance(item.R, list) else [item.R] * size
    if len(variances) == size and all(isinstance(it, float) and 0 < it <= LARGEST for it in variances):
        own["R"] = [0.0] * size**2
        own["R"][:: size + 1] = variances
    elif item.R is not None:
        R, root = values.covariance(item.R, size, "R")
        compiled.estimator.check_noise(root, "R")
        own["R"] = R.ravel().tolist()
    if item.origin is not None:
        if not (length := sensor.fields["origin"].size):
            raise Problem("origin: only range and bearing sensors have an origin; leave it out")
        own["origin"] = sensors.origin(item.origin, length // 2, "origin").tolist()
        own["origin"] += [0.0] * (layout.dim_origin - length)
    if item.u is not None:
        if not layout.dim_u:
            raise Problem("u: the model has no control input; leave it out, or give the model one")
        own["u"] = values.vector(item.u, layout.dim_u, "u").tolist()
    if item.H is not None:
        if sensor.nonlinear or sensor.polar or not compiled.readable:
            raise Problem("H: this sensor or filter has no matrix to replace; leave it out")
        H = values.matrix(item.H, size, layout.shown, "H")
        check_readable(H, compiled.geographic, compiled.readable, "H")
        own["H"] = H.ravel().tolist()
    return own


def pack_columns(
    compiled: CompiledConfig,
    t: Integers,
    z: Array,
    sensor: Sequence[str | None] | None,
    R: Array | None,
    correlated: bool = False,
) -> readings.Readings | None:
    """Many readings at once, with NaN for what is missing. `R` has one variance for each.

    Gives None if any of them needs `pack`, which also says what is wrong with it.
    """
    try:
        index = (
            np.full(len(t), compiled.sensors[None][0])
            if sensor is None
            else np.array([compiled.sensors[name][0] for name in sensor])
        )
    except KeyError:
        return None
    layout, (count, width) = compiled.layout, z.shape
    sizes = np.take(layout.sensors, index)
    # A smaller sensor's readings may be padded with NaN.
    fits = sizes == width if sensor is None else np.isnan(z[np.arange(width) >= sizes[:, None]])
    if compiled.regressed or sizes.max() > width or not fits.all():
        return None
    flags, own = np.zeros(count, np.int64), {}
    if R is not None:
        if R.ndim != 1 or R.dtype != float or ((R <= 0) | (R > LARGEST)).any():
            return None
        flags, own["R"] = own_noise(R, sizes, layout.max_dim_z, correlated)
    return readings.Readings.of_columns(layout, t.astype(float), index, flags, z, own)


def own_noise(R: Array, sizes: Integers, width: int, correlated: Mask | bool) -> tuple[Integers, Array]:
    """The flags and the flat matrices, from a variance for each reading or for each component, or NaN."""
    variances = R[:, None] if R.ndim == 1 else R
    diagonal, off = np.divmod(np.arange(width**2), sizes[:, None] + 1)
    flags = np.where(np.isnan(variances[:, 0]), 0, status.OWN_R | status.CORRELATED * np.asarray(correlated))
    return flags, np.where(
        off, 0.0, np.take_along_axis(variances, np.minimum(diagonal, variances.shape[1] - 1), 1)
    )


def trial(item: Measurement, compiled: CompiledConfig, t: int) -> int:
    """What would become of a track's first reading. One that raises an exception will do so again."""
    code = int(Buffer(compiled.estimator).feed(readings.Readings.of([pack(item, compiled, t)])).codes[0])
    return status.ACCEPTED if code == status.RAISED else code


def sensor_of(name: str | None, compiled: CompiledConfig) -> tuple[int, int]:
    """A sensor's index and its number of components."""
    if name not in compiled.sensors:
        raise _unknown_sensor(name, compiled)
    return compiled.sensors[name]


def _unknown_sensor(name: str | None, compiled: CompiledConfig) -> Problem:
    cause = (
        "the track has several sensors and none is called default"
        if name is None
        else f"no sensor {quote(name)}"
    )
    return Problem(f"sensor: {cause}; {choices(name or '', compiled.config.sensors)}", "unknown_sensor")


def fault(outcome: int, compiled: CompiledConfig, limits: Limits) -> Problem:
    """Why the filter rejected a reading."""
    match outcome:
        case status.TOO_LATE:
            cure = "send it sooner, or give the config a backfill"
            return Problem(f"t: more than {compiled.config.window} steps are newer; {cure}", "too_late")
        case status.BEFORE_START:
            return Problem(
                "t: before the config's initial.t; send later times, or move initial.t", "too_late"
            )
        case status.CROWDED:
            return limits.exceeded("step_readings", "t")
        case status.EXHAUSTED:
            cure = 'bridge it with measurements that have "z": null, or replace the track'
            return Problem(f"t: the gap before it takes this model too many steps; {cure}", "limit")
        case status.UNPLACED:
            cure = "send a whole position-like reading first, or give the config an `initial`"
            return Problem(
                f"z: this nonlinear reading cannot be used before the track has a position; {cure}"
            )
        case status.TOO_LARGE:
            return Problem(f"z: a value is too large; keep within ±{LARGEST:g}")
        case status.LATITUDE:
            return Problem("z: the latitude is outside ±90; send [lat, lon] in degrees")
        case status.LONGITUDE:
            return Problem("z: the longitude is outside ±180; send [lat, lon] in degrees")
    cause = "the update would overflow or be undefined, or contradicts what is known exactly"
    return Problem(f"z: {cause}; check the reading, its R, and the model over the gap before t", "numerical")
