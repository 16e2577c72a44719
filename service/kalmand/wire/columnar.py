"""Batches of measurements as arrays in MessagePack."""

from typing import Any

import msgspec
import numpy as np
import numpy.typing as npt

from kalmand.config.limits import Limits
from kalmand.problems import Problem, choices, quote
from kalmand.tracks.columns import Rows
from kalmand_client.packing import Packed, pack

MOST_VALUES = 100_000
"""In one measurement: several times what the largest z, R and H come to."""

_AXES = {
    "z": (1, 2),
    "t": (1,),
    "size": (1,),
    "R": (1, 2, 3),
    "H": (3,),
    "origin": (2,),
    "u": (1, 2),
    "regressors": (1, 2),
}
_FIELDS = [*_AXES, "track", "sensor", "correlated"]
_NAMES = "a name, a list of names, or a map of `values` and an `index` into them"
_ARRAY = "an array, which is a map of `typestr`, `shape` and `data`"

Name = str | int | None


class _Dictionary(msgspec.Struct, forbid_unknown_fields=True):
    values: msgspec.Raw
    index: Packed


def _length(raw: bytes | msgspec.Raw) -> int:
    """Of a list or a map, from its head. Decoded, a long one would take many times its bytes."""
    first, *rest = memoryview(raw)[:5].tolist()
    if first >> 5 == 4:
        return first & 15
    return int.from_bytes(rest[: 2 + 2 * (first & 1)]) if 0xDC <= first <= 0xDF else 0


def _decoded(raw: bytes | msgspec.Raw, kind: Any, field: str, expected: str) -> Any:
    try:
        return msgspec.msgpack.decode(raw, type=kind)
    except msgspec.ValidationError:
        raise Problem(f"{field}: it has another type than is expected; give {expected}") from None
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Problem(f"{field}: not valid MessagePack ({error}); send one map", "invalid", 400) from None


def _array(packed: Packed, field: str, count: int | None, axes: tuple[int, ...]) -> npt.NDArray[Any]:
    try:
        array = packed.array()
    except ValueError as error:
        raise Problem(f"{field}: {error}") from None
    if array.ndim not in axes:
        raise Problem(f"{field}: it has {array.ndim} axes; give {' or '.join(map(str, axes))}")
    if count is not None and len(array) != count:
        raise Problem(f"{field}: it has {len(array)} rows, and z has {count}; give one for each measurement")
    if np.prod([max(it, 1) for it in array.shape[1:]]) > MOST_VALUES:
        raise Problem(f"{field}: a measurement has over {MOST_VALUES} values; check its shape")
    return array


def _indices(array: npt.NDArray[Any], field: str, most: int) -> npt.NDArray[np.int64]:
    if array.dtype.kind == "f" or (len(array) and not 0 <= array.min() <= array.max() <= most):
        raise Problem(f"{field}: a value is out of range; give integers from 0 to {most}")
    return array.astype(np.int64)


def _names(raw: msgspec.Raw | None, field: str, count: int, limits: Limits) -> list[str | None]:
    if raw is None:
        return [None] * count
    limits.check("batch", field, _length(raw), 413)
    found, index = _decoded(raw, Name | list[Name] | _Dictionary, field, _NAMES), None
    if isinstance(found, _Dictionary):
        limits.check("batch", field, _length(found.values), 413)
        index, found = (
            _array(found.index, field, count, (1,)),
            _decoded(found.values, list[Name], field, _NAMES),
        )
    elif not isinstance(found, list):
        return [found if found is None else str(found)] * count
    names: list[str | None] = (
        [it if it is None else str(it) for it in found] if int in set(map(type, found)) else found
    )
    if index is not None:
        names = np.array(names, object)[_indices(index, field, len(names) - 1)].tolist()
    if len(names) != count:
        raise Problem(f"{field}: it has {len(names)} names, and z has {count} rows; give one for each")
    return names


def decode(body: bytes, limits: Limits) -> Rows:
    """What is wrong with one row is left for its Result. Only a fault in the whole is a Problem."""
    if _length(body) > 10 * len(_FIELDS):
        raise Problem(f"body: it has too many fields; use {', '.join(_FIELDS)}")
    fields = _decoded(body, dict[str, msgspec.Raw], "body", "a map with names for keys")
    for name in fields.keys() - _FIELDS:
        raise Problem(f"{quote(name)}: unknown field; {choices(name, _FIELDS)}")
    if "z" not in fields:
        raise Problem("z: this field is required; give an array with a row for each measurement")
    z = _array(_decoded(fields["z"], Packed, "z", _ARRAY), "z", None, _AXES["z"])
    limits.check("batch", "body", count := len(z), 413)
    arrays = {"z": z[:, None] if z.ndim == 1 else z}
    for name in (fields.keys() & _AXES.keys()) - {"z"}:
        arrays[name] = _array(_decoded(fields[name], Packed, name, _ARRAY), name, count, _AXES[name])
    width = arrays["z"].shape[1]
    size = _indices(arrays.pop("size"), "size", width) if "size" in arrays else np.full(count, width)
    arrays = {"t": np.full(count, np.nan)} | {name: it.astype(float) for name, it in arrays.items()}
    ids, sensors = (_names(fields.get(name), name, count, limits) for name in ("track", "sensor"))
    correlated = "correlated" in fields and _decoded(
        fields["correlated"], bool, "correlated", "true or false"
    )
    return Rows(ids, sensors, arrays | {"size": size}, correlated)


def encode(rows: Rows) -> bytes:
    return pack({"track": rows.ids, "sensor": rows.sensors, "correlated": rows.correlated} | rows.arrays)
