"""Measurements as they arrive, and as the rows of numbers that are logged and filtered."""

import math
import re
from typing import Any

import msgspec
import orjson

from kalmand.estimation import layout
from kalmand.estimation.algebra import LARGEST
from kalmand.tracks import values
from kalmand.tracks.config import RegressionModel
from kalmand.tracks.design import Design, sensors
from kalmand.tracks.limits import Limits
from kalmand.tracks.problems import Problem, choices, quote

MOST_VALUES = 100_000
"""In one measurement: several times what the largest z, R and H come to."""
DAY = 86_400_000_000
REFUSAL: list[float | None] = [0, 0, layout.REFUSED]
"""A row that only adds one to the track's count of rejections."""


class Measurement(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    z: float | list[float | None] | None
    track: str | int | None = None
    t: float | str | None = None
    sensor: str | None = None
    R: float | list[float | list[float]] | None = None
    H: list[list[float]] | None = None
    origin: list[float] | None = None
    u: float | list[float] | None = None
    regressors: float | list[float] | dict[str, float] | None = None


class Unreadable(msgspec.Struct):
    """An item of a batch that is not a measurement."""

    track: str | int | None
    t: float | str | None
    problem: Problem


Item = Measurement | Unreadable

_DECODER = msgspec.json.Decoder(list[Measurement] | Measurement)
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
}


def decode(body: bytes | str, limits: Limits) -> tuple[list[Item], bool]:
    """The items of a body, and whether it was a list. A bad item spoils only itself."""
    if len(body) > 2 * min(limits.batch, MOST_VALUES):
        # Decoded, a value takes many times the bytes of its text.
        sizes = values.item_sizes(body, limits)
        limits.check("batch", "body", len(sizes), 413)
        if sizes.max() > MOST_VALUES:
            raise Problem(
                f"body: a measurement has over {MOST_VALUES} values; check the shapes of z, R and H"
            )
    try:
        data: Any = _DECODER.decode(body)
        items = data if isinstance(data, list) else [data]
        limits.check("batch", "body", len(items), 413)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        data = values.parse_json(body, limits, "body_bytes")
        if not isinstance(data, list | dict):
            raise Problem(f"body: expected a measurement or a list of them, but got {quote(data)}") from None
        limits.check("batch", "body", len(data) if isinstance(data, list) else 1, 413)
        items = [convert(item) for item in (data if isinstance(data, list) else [data])]
    return items, isinstance(data, list)


def convert(item: Any) -> Item:
    if not isinstance(item, dict):
        return Unreadable(
            None, None, Problem(f'expected a measurement such as {{"z": 1.5}} but got {quote(item)}')
        )
    try:
        for name in item:
            if name not in _EXPECTED:
                raise Problem(f"{name[:60]}: unknown field; {choices(name, _EXPECTED)}")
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


def pack(item: Measurement, design: Design, t: int) -> list[float | None]:
    """The row that `window.unpack` reads. None becomes NaN there."""
    z = item.z
    try:
        index, size = design.sensors[item.sensor]
    except KeyError:
        if z is not None or item.sensor is not None:
            raise _unknown_sensor(item.sensor, design) from None
        index, size = 0, next(iter(design.sensors.values()))[1]
    if not isinstance(z, list):
        z = [None] * size if z is None else [z]
    if len(z) != size:
        raise Problem(
            f"z: expected a length of {size} but got {len(z)}; send every component, null if missing"
        )
    row: list[float | None] = [t, index, 0, *z]
    if item.regressors is not None or index in design.regressed:
        item = _with_regressors(item, design, index, z)
    if not (item.R is None and item.H is None and item.origin is None and item.u is None):
        row[2] = _pack_overrides(item, design, design.readers[index], row)
    return row


def _with_regressors(item: Measurement, design: Design, index: int, z: list[float | None]) -> Measurement:
    """The measurement with its regressors as H."""
    model, given = design.config.model, item.regressors
    if index not in design.regressed or not isinstance(model, RegressionModel):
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


def _pack_overrides(item: Measurement, design: Design, sensor: layout.Sensor, row: list[float | None]) -> int:
    spec, size, flags = design.spec, sensor.size, 0
    if item.R is not None:
        flags |= layout.OWN_R
        if isinstance(item.R, float) and 0 < item.R <= LARGEST:
            row += ([item.R] + [0.0] * size) * (size - 1) + [item.R]
        else:
            R, root = values.covariance(item.R, size, "R")
            if spec.method.particles:
                sensors.check_noisy(root, "R")
            row += R.ravel().tolist()
    if item.origin is not None:
        if not (length := sensor.fields["origin"].size):
            raise Problem("origin: only range and bearing sensors have an origin; leave it out")
        flags |= layout.OWN_ORIGIN
        row += [
            *sensors.origin(item.origin, length // 2, "origin").tolist(),
            *[0.0] * (spec.origins - length),
        ]
    if item.u is not None:
        if not spec.inputs:
            raise Problem("u: the model has no control input; leave it out, or give the model one")
        flags |= layout.OWN_U
        row += values.vector(item.u, spec.inputs, "u").tolist()
    if item.H is not None:
        if sensor.curved or not design.readable:
            raise Problem("H: this sensor or filter has no matrix to replace; leave it out")
        H = values.matrix(item.H, size, spec.n, "H")
        sensors.check_readable(H, spec.geographic, design.readable, "H")
        flags |= layout.OWN_H
        row += H.ravel().tolist()
    return flags


def sensor_of(name: str | None, design: Design) -> tuple[int, int]:
    """A sensor's index and its number of components."""
    if name not in design.sensors:
        raise _unknown_sensor(name, design)
    return design.sensors[name]


def _unknown_sensor(name: str | None, design: Design) -> Problem:
    cause = (
        "the track has several sensors and none is called default"
        if name is None
        else f"no sensor {quote(name)}"
    )
    return Problem(f"sensor: {cause}; {choices(name or '', design.config.sensors)}", "unknown_sensor")


def future(t: int, now: int) -> Problem:
    ahead = f"{(t - now) / 3.6e9:.0f} h ahead of the server's clock, and the limit is 24 h"
    return Problem(f"t: {t / 1e6:.0f} is {ahead}; check the sender's clock and units", "future")


def fault(outcome: int, design: Design, limits: Limits) -> Problem:
    """Why the filter rejected a reading."""
    match outcome:
        case layout.TOO_LATE:
            cure = "send it sooner, or raise the config's window"
            return Problem(f"t: more than {design.config.window} steps are newer; {cure}", "too_late")
        case layout.BEFORE_START:
            return Problem(
                "t: before the config's initial.t; send later times, or move initial.t", "too_late"
            )
        case layout.CROWDED:
            return limits.exceeded("step_readings", "t")
        case layout.EXHAUSTED:
            cure = 'bridge it with measurements that have "z": null, or replace the track'
            return Problem(f"t: the gap before it takes this model too many steps; {cure}", "limit")
        case layout.UNPLACED:
            cure = "send a whole position-like reading first, or give the config an `initial`"
            return Problem(
                f"z: this nonlinear reading cannot be used before the track has a position; {cure}"
            )
        case layout.TOO_LARGE:
            return Problem(f"z: a value is too large; keep within ±{LARGEST:g}")
        case layout.LATITUDE:
            return Problem("z: the latitude is outside ±90; send [lat, lon] in degrees")
        case layout.LONGITUDE:
            return Problem("z: the longitude is outside ±180; send [lat, lon] in degrees")
    cause = "the update would overflow or be undefined, or contradicts what is known exactly"
    return Problem(f"z: {cause}; check the reading, its R, and the model over the gap before t", "numerical")


def rejection(item: Item, track_id: str | None, problem: Problem) -> bytes:
    """The Result of a rejected item. It repeats the track and the time only if they are valid."""
    try:
        t = None if item.t is None else values.microseconds(item.t) / 1e6
    except (Problem, OverflowError):
        t = None
    track = track_id if track_id is not None and values.is_name(track_id) else None
    reason = {"code": problem.code, "message": problem.detail}
    return orjson.dumps({"track": track, "t": t, "status": "rejected", "reason": reason})
