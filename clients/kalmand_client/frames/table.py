"""Readings in rows, whatever they came as."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmand_client.frames.fields import row_value
from kalmand_client.frames.form import Form
from kalmand_client.frames.values import Array


@dataclass(frozen=True, eq=False)
class Table:
    """The rows are in the order given. No array shares memory with the input."""

    #: (rows, components), with NaN for what is missing.
    z: Array
    #: Microseconds, which for datetimes are Unix time.
    t: NDArray[np.int64]
    #: The components' names, if the input had any.
    names: list[str] | None
    #: Each row's index into `track_ids`; all 0 without `by`.
    track: NDArray[np.int64]
    #: In order of first appearance; None without `by`.
    track_ids: list[Any] | None
    #: Those given, with one element a row: floats, or objects for `sensor` and for rows of unlike shapes.
    fields: dict[str, NDArray[Any]]
    form: Form

    def extras(self, row: int, size: int | None = None) -> dict[str, Any]:
        """A row's fields as a measurement has them, without those that are NaN or None.

        NaN at the end of `R`, `H` or `origin` is padding, and is cut. Give the `size` of the row's sensor to
        tell that from the entries of a last component that is missing.
        """
        if size is None and "sensor" not in self.fields:
            size = self.z.shape[1]
        values = {name: row_value(name, field[row], self.z[row], size) for name, field in self.fields.items()}
        return {name: value for name, value in values.items() if value is not None}
