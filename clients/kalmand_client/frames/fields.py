"""The optional fields of a measurement: from columns to arrays, and from there to one row's values."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand_client.frames.values import (
    NUMBER_KINDS,
    Array,
    check_finite,
    is_missing,
    listed,
    numbers,
    objects,
    scalars,
    shown,
)

#: How many axes one row's value may have.
AXES = {"sensor": 0, "R": 2, "H": 2, "origin": 1, "u": 1, "regressors": 1}


def field_of(name: str, values: NDArray[Any]) -> NDArray[Any]:
    """Numbers, with NaN for what is missing. Names, and rows that differ in shape, are objects."""
    if name == "sensor":
        return _sensors(values)
    if values.dtype.kind == "O" and values.ndim == 1:
        if (regular := _regular(values)) is None:
            return _of_rows(name, values)
        values = regular
    array = numbers(values, name)
    _check_axes(name, array.ndim - 1, 0)
    check_finite(array, name)
    return array


def _regular(values: NDArray[Any]) -> NDArray[Any] | None:
    """The quick way, for rows of plain numbers that have one shape."""
    kinds = set(map(type, values))
    if kinds <= {float, int, type(None)}:
        return values
    if kinds <= {list, tuple, np.ndarray, np.float64}:
        with suppress(ValueError):
            if (array := np.array(values.tolist())).dtype.kind in NUMBER_KINDS:
                return array
    return None


def _sensors(values: NDArray[Any]) -> NDArray[Any]:
    names = listed(values)
    if set(map(type, names)) == {str}:
        return objects(names)
    for row, name in enumerate(names):
        if not (isinstance(name, str | int | np.integer) or is_missing(name)):
            raise TypeError(f"sensor: row {row} has {shown(name)}; give a sensor's name, or None")
    return objects([None if is_missing(name) else str(name) for name in names])


def _of_rows(name: str, values: NDArray[Any]) -> NDArray[Any]:
    rows = [None if is_missing(value) else _of_row(name, value, row) for row, value in enumerate(values)]
    shapes = {getattr(value, "shape", None) for value in rows if value is not None} or {()}
    if len(shapes) > 1 or (shape := shapes.pop()) is None:
        return objects(rows)
    return np.array([np.full(shape, np.nan) if value is None else value for value in rows])


def _of_row(name: str, value: Any, row: int) -> Array | dict[str, float]:
    if name == "regressors" and isinstance(value, Mapping):
        return dict(zip(value, _of_row(name, list(value.values()), row), strict=True))
    value = listed(value)
    nested = np.array(list(map(listed, value)) if isinstance(value, list) else value, dtype=object)
    _check_axes(name, nested.ndim, row)
    items = nested.ravel().tolist()
    if any(isinstance(item, list) for item in items):
        raise ValueError(f"{name}: row {row} has lists that differ in length; give them one length")
    array = scalars(items, name, lambda _: row).reshape(nested.shape)
    if np.isinf(array).any():
        raise ValueError(f"{name}: row {row} has infinity; give a finite number, or NaN if it is missing")
    return array


def _check_axes(name: str, axes: int, row: int) -> None:
    if axes > AXES[name]:
        most = "a matrix" if AXES[name] == 2 else "a list"
        raise ValueError(f"{name}: row {row} has {axes} dimensions; give at most {most} for each row")


def row_value(name: str, value: Any, z: Array, size: int | None) -> Any:
    """A row's field in plain Python, or None to leave it out. `size` is that of its sensor, if known."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, dict):
        return None if any(map(is_missing, value.values())) else {k: float(v) for k, v in value.items()}
    if isinstance(value, float) and name not in ("H", "origin"):
        return None if value != value else float(value)
    array = np.array(value, ndmin={"H": 2, "origin": 1}.get(name, 0))
    if (missing := np.isnan(array)).any():
        if missing.all() or name == "regressors":
            return None
        if name != "u":
            array = _unpadded(name, array, z, size)
    return array.tolist()


def _unpadded(name: str, array: Array, z: Array, size: int | None) -> Array:
    """Without the NaN at its end. Any other NaN stays, so that the measurement is rejected for it."""
    given = ~np.isnan(array).reshape(len(array), -1).all(axis=1)
    length = int(np.flatnonzero(given)[-1]) + 1
    if name == "origin":
        return array[:length]
    length = max(length, size or 0)
    square = name == "R" and array.ndim == 2
    array = array[:length, :length] if square else array[:length]
    if len(array) > len(z) or (square and len(array) != array.shape[1]):
        return array
    # What R and H say of a component that is missing is never used, but it must be valid.
    unused = np.isnan(z[: len(array)])
    if square:
        return np.where(np.isnan(array) & (unused[:, None] | unused), np.eye(len(array)), array)
    if name == "H":
        return np.where(np.isnan(array) & unused[:, None], 0.0, array)
    return np.where(np.isnan(array) & unused, 1.0, array)
