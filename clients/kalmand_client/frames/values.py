"""Python and NumPy values to arrays of numbers, with NaN for what is missing."""

import reprlib
from collections.abc import Callable, Sequence
from decimal import Decimal
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

NUMBER_KINDS = "fiub"
# By name, since pandas is not imported.
_MISSING_TYPES = {"NoneType", "NAType", "NaTType", "MaskedConstant"}
_NUMBERS_CURE = "give numbers, with NaN or None for what is missing"


def is_missing(value: Any) -> bool:
    if type(value).__name__ in _MISSING_TYPES:
        return True
    return isinstance(value, float | np.generic | Decimal) and bool(value != value)


def is_number_type(kind: type) -> bool:
    # NumPy counts a timedelta as an integer.
    return issubclass(kind, Real | Decimal | np.bool_) and not issubclass(kind, np.timedelta64)


def listed(value: Any) -> Any:
    """An array or a series as a list. Anything else stays as it is."""
    if isinstance(value, np.generic) or value is np.ma.masked:
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "mM":
        # `tolist` would turn nanoseconds into integers.
        return list(value) if value.ndim else value[()]
    convert = getattr(value, "tolist", None) or getattr(value, "to_list", None)
    return convert() if convert else list(value) if isinstance(value, tuple | range) else value


def objects(items: Sequence[Any]) -> NDArray[Any]:
    """One element for each item. `np.array` would look inside them, and make text of mixed ones."""
    return np.fromiter(items, dtype=object, count=len(items))


def shown(value: Any) -> str:
    return reprlib.repr(value.item() if isinstance(value, np.str_ | np.bytes_) else value)


def scalars(items: list[Any], label: str, row_of: Callable[[int], int] = int) -> Array:
    """The items as numbers. `row_of` says in which row an item is, for the error."""
    others = {kind for kind in set(map(type, items)) if not is_number_type(kind)}
    if wrong := {kind for kind in others if kind.__name__ not in _MISSING_TYPES}:
        index = next(index for index, item in enumerate(items) if type(item) in wrong)
        item, at = items[index], f"{label}: row {row_of(index)}"
        if isinstance(listed(item), list):
            raise ValueError(f"{at} is nested, which makes more than two dimensions; give flat rows")
        what = "the text" if isinstance(item, str | bytes) else f"the {type(item).__name__}"
        raise TypeError(f"{at} has {what} {shown(item)}, which is not a real number; {_NUMBERS_CURE}")
    if others - {type(None)}:
        items = [None if type(item) in others else item for item in items]
    try:
        return np.array(items, dtype=np.float64)
    except OverflowError:
        index = next(i for i, item in enumerate(items) if isinstance(item, int) and abs(item) > 1e308)
        raise ValueError(f"{label}: row {row_of(index)} is too large for a float; rescale it") from None


def numbers(values: NDArray[Any], label: str) -> Array:
    """A new array of the same shape, except that rows which are lists add an axis and are padded with NaN."""
    if values.dtype.kind in NUMBER_KINDS:
        return values.astype(np.float64, order="C")
    flat = listed(values.ravel())
    if values.ndim > 1:
        return scalars(flat, label, lambda index: index // values[0].size).reshape(values.shape)
    kinds = set(map(type, flat))
    if all(is_number_type(kind) or kind.__name__ in _MISSING_TYPES for kind in kinds):
        return scalars(flat, label)
    return _padded(flat if kinds <= {list, tuple} else list(map(_components, flat)), label)


def _components(row: Any) -> list[Any]:
    row = listed(row)
    return row if isinstance(row, list) else [] if is_missing(row) else [row]


def _padded(rows: list[Any], label: str) -> Array:
    lengths = np.fromiter(map(len, rows), np.int64, len(rows))
    flat = scalars(
        list(chain.from_iterable(rows)),
        label,
        lambda index: int(np.searchsorted(lengths.cumsum(), index, side="right")),
    )
    table = np.full((len(rows), lengths.max()), np.nan)
    table[np.arange(table.shape[1]) < lengths[:, None]] = flat
    return table


def check_finite(values: Array, label: str) -> None:
    if (infinite := np.isinf(values)).any():
        row = np.argwhere(infinite)[0, 0]
        raise ValueError(f"{label}: row {row} has infinity; give a finite number, or NaN if it is missing")
