"""The columns of a frame, a series or a dict, as NumPy arrays."""

from collections.abc import Hashable, Iterable, Mapping, Set
from dataclasses import dataclass
from datetime import date, timedelta, tzinfo
from difflib import get_close_matches
from typing import Any, Literal

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.exceptions import DuplicateError
from numpy.typing import NDArray

from kalmand_client.frames.values import (
    NUMBER_KINDS,
    is_missing,
    is_number_type,
    listed,
    objects,
    shown,
)

Kind = Literal["number", "datetime", "timedelta", "text"]
_NAMES_SHOWN = 12


@dataclass(frozen=True)
class Column:
    """Values with one element a row along axis 0. They may be the caller's own, so nothing writes to them."""

    values: NDArray[Any]
    name: Hashable = None
    #: That of datetime64 values, which are themselves in UTC.
    zone: tzinfo | str | None = None
    backend: str | None = None


def native(value: Any) -> Any:
    """The narwhals frame or series for a value, or None if it is neither."""
    if value is None or isinstance(value, np.ndarray | list | tuple | dict | str | int | float):
        return None
    if nw.dependencies.is_pandas_index(value):
        value = value.to_series()
    try:
        wrapped = nw.from_native(value, allow_series=True, pass_through=True)
    except DuplicateError:
        twice = next(name for name in value.columns if list(value.columns).count(name) > 1)
        raise ValueError(f"the frame has two columns called {twice!r}; rename or drop one") from None
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.LazyFrame | nw.Series) else None


def is_frame(value: Any) -> bool:
    return isinstance(native(value), nw.DataFrame | nw.LazyFrame)


def is_scalar(value: Any) -> bool:
    return isinstance(value, str | bytes) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0


def column_of(value: Any, label: str) -> Column:
    """From an array, a list, a series, an index, or a frame, whose columns become the second axis."""
    if isinstance(wrapped := native(value), nw.Series):
        return _of_series(wrapped)
    if wrapped is not None:
        frame = Columns(wrapped)
        parts = [frame.get(name, label).values for name in frame.names]
        if not parts:
            raise ValueError(f"{label}: the frame has no columns; select at least one")
        alike = all(part.dtype.kind in NUMBER_KINDS for part in parts)
        return Column(np.column_stack(parts if alike else [objects(listed(part)) for part in parts]))
    if is_scalar(value) or isinstance(value, Mapping | Set):
        cure = "give an array, a list or a series, with one element a row"
        raise TypeError(f"{label}: {shown(value)} is not a column; {cure}")
    if isinstance(value, np.ma.MaskedArray):
        return Column(_unmasked(value))
    if not hasattr(value, "__array__"):
        return Column(objects(value if isinstance(value, list | tuple) else list(value)))
    return Column(np.asarray(value))


def _unmasked(values: Any) -> NDArray[Any]:
    kind = values.dtype.kind
    if not np.ma.is_masked(values) or values.dtype.names:
        return np.asarray(values)
    if kind in NUMBER_KINDS + "mM":
        return np.where(values.mask, np.array("NaT", values.dtype) if kind in "mM" else np.nan, values.data)
    filled = np.array(values.data, dtype=object)
    filled[values.mask] = None
    return filled


def _of_series(series: Any) -> Column:
    name, backend = None if series.name == "" else series.name, str(series.implementation)
    if series.implementation.is_pandas_like():
        own = series.to_native()
        if hasattr(own.dtype, "freq"):
            return Column(own.dt.to_timestamp().to_numpy(), name, None, backend)
        # narwhals knows a zone only by its name, which those of dateutil lack.
        if (zone := getattr(own.dtype, "tz", None)) is not None:
            return Column(own.dt.tz_convert(None).to_numpy(), name, zone, backend)
    if series.dtype in (nw.Int128, nw.UInt128):
        return Column(objects(series.to_list()), name, None, backend)
    return Column(series.to_numpy(), name, getattr(series.dtype, "time_zone", None), backend)


class Columns:
    """Columns by name, converted only when they are asked for. The levels of a pandas index count too."""

    def __init__(self, source: Any) -> None:
        """From a dict, or from a narwhals frame or series."""
        source = source.collect() if isinstance(source, nw.LazyFrame) else source
        self._columns: dict[Any, Any]
        if isinstance(source, Mapping):
            self._columns = dict(source)
        elif isinstance(source, nw.Series):
            self._columns = {None if source.name == "" else source.name: source}
        else:
            self._columns = {name: source.get_column(name) for name in source.columns}
        self.names = list(self._columns)
        self.index: Any = None if isinstance(source, Mapping) else nw.maybe_get_index(source)
        #: The place of each level that has a name.
        self.levels: dict[Any, int] = {
            name: place for place, name in enumerate(getattr(self.index, "names", ())) if name is not None
        }

    def __contains__(self, name: Any) -> bool:
        try:
            return name in self._columns or name in self.levels
        except TypeError:
            return False

    def get(self, name: Any, label: str) -> Column:
        """The column or level that the argument `label` names."""
        self.check(name, label)
        column = column_of(self._source(name), f"{label} (column {name!r})")
        return Column(column.values, name, column.zone, column.backend)

    def kind(self, name: Any) -> Kind:
        source = self._source(name)
        # The type says it for most columns, which spares converting long ones of text.
        if isinstance(source, nw.Series) and source.dtype in (nw.String, nw.Categorical, nw.Enum):
            return "text"
        return kind_of(self.get(name, "z").values)

    def _source(self, name: Any) -> Any:
        if name in self._columns:
            return self._columns[name]
        return self.index.get_level_values(self.levels[name])

    def check(self, name: Any, label: str) -> None:
        if name in self:
            return
        known = [known for known in (*self.names, *self.levels) if known is not None]
        by_text = {str(known).casefold(): known for known in known}
        if close := get_close_matches(str(name).casefold(), by_text, n=1):
            cure = f"did you mean {by_text[close[0]]!r}?"
        else:
            cure = f"use one of {some(known)}" if known else "give the values themselves"
        raise ValueError(f"{label}: there is no column {shown(name)}; {cure}")


def kind_of(values: NDArray[Any]) -> Kind:
    """What a column holds, going by its first value. Whatever is neither number nor time counts as text."""
    if values.dtype.kind in "fiu":
        return "number"
    first = next((value for value in values.flat if not is_missing(value)), np.nan)
    if isinstance(first, date | np.datetime64) or hasattr(first, "to_timestamp") or values.dtype.kind == "M":
        return "datetime"
    if isinstance(first, timedelta | np.timedelta64) or values.dtype.kind == "m":
        return "timedelta"
    # True and False are more often a flag than a reading.
    number = is_number_type(type(first)) and not isinstance(first, bool | np.bool_)
    return "number" if number or isinstance(listed(first), list) else "text"


def some(names: list[Any]) -> str:
    return ", ".join(map(repr, names[:_NAMES_SHOWN])) + ", …" * (len(names) > _NAMES_SHOWN)
