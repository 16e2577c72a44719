"""A table's rows as one batch of arrays, and its Results back."""

from collections.abc import Iterator
from itertools import repeat
from typing import Any

import numpy as np

from kalmand_client.frames import Table
from kalmand_client.packing import pack

_AXES = {"R": (1, 2, 3), "H": (3,), "origin": (2,), "u": (1, 2), "regressors": (1, 2)}


def suits(table: Table, sizes: list[int]) -> bool:
    """Whether each row's fields are to be sent just as they stand, with no padding to cut."""
    whole = set(sizes) <= {table.z.shape[1]}
    for name, field in table.fields.items():
        if name == "sensor":
            continue
        if field.dtype.kind == "O" or field.ndim not in _AXES[name]:
            return False
        missing = np.isnan(field).reshape(len(field), -1) if field.size else np.zeros((0, 1), np.bool_)
        if field.ndim > 1 and not (whole and (missing == missing[:, :1]).all()):
            return False
    return True


def encode(table: Table, rows: list[int], ids: list[str], sizes: list[int]) -> bytes:
    chosen = np.array(rows)
    used, index = np.unique(table.track[chosen], return_inverse=True)
    batch: dict[str, Any] = {name: field[chosen] for name, field in table.fields.items()}
    if "sensor" in batch:
        batch["sensor"] = batch["sensor"].tolist()
    batch["track"] = {"values": [ids[it] for it in used.tolist()], "index": index.astype(np.int32)}
    size = np.array([*map(sizes.__getitem__, rows)], np.int32)
    return pack(batch | {"t": table.t[chosen] / 1e6, "z": table.z[chosen], "size": size})


def _by_row(part: Any) -> Iterator[Any]:
    if isinstance(part, np.ndarray):
        values: list[Any] = part.tolist()
        return iter(values)
    if isinstance(part, dict):
        return (dict(zip(part, row, strict=True)) for row in zip(*map(_by_row, part.values()), strict=False))
    if isinstance(part, list):
        return map(list, zip(*map(_by_row, part), strict=False))
    return repeat(part)


def results_of(reply: dict[str, Any], tracks: list[str]) -> list[dict[str, Any]]:
    """As JSON would have given them. `tracks` has each row's."""
    results: list[dict[str, Any]] = [{"track": track} for track in tracks]
    for group in reply["groups"]:
        for row, fields in zip(group.pop("rows").tolist(), _by_row(group), strict=False):
            results[row].update(fields)
    for single in reply["singles"]:
        results[single.pop("row")].update(single)
    return results
