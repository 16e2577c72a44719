"""Reading format 1, whose snapshots and history were bare rows of doubles.

This module names their columns as they lay then, so it must not follow later changes to any layout.
"""

from collections.abc import Mapping
from typing import Any, TypedDict

import msgspec
import numpy as np

from kalmand.config.compiled import CompiledConfig
from kalmand.estimation import Array
from kalmand.estimation.saving import DamageError, Saved, Table

_Sizes = list[tuple[str, int]]

_OWN_R, _OWN_H = 1, 8


class Rewrite(msgspec.Struct, tag=True):
    """In the log: a track as a whole, with its history from a position on as (width, rows)."""

    key: int
    snapshot: bytes
    position: int
    history: list[tuple[int, bytes]]


class Catalogue(msgspec.Struct):
    next_key: int
    profiles: dict[str, bytes]


class _Buffer(TypedDict):
    capacity: int
    width: int
    pinned: int
    count: float
    archived: float
    latest: float
    anchor: float
    counts: bytes
    state: bytes
    saved: bytes
    entries: bytes
    pins: bytes


class Snapshot(msgspec.Struct):
    id: str
    config: bytes
    heard: float
    sequence: int
    buffer: _Buffer


def is_record(data: bytes) -> bool:
    """Whether a snapshot or a catalogue is a MessagePack map. Later ones are arrays."""
    return data[:1] != b"" and data[0] >> 4 == 8


def is_chunk(data: bytes) -> bool:
    """It begins with its width in eight bytes. A later one has text there."""
    return data[3:8] == bytes(5)


def versions(compiled: CompiledConfig) -> dict[str, int]:
    parts = ["track", compiled.estimator.filter.type, *["learned_noise"] * bool(compiled.config.learned())]
    return dict.fromkeys(parts, 1)


def _ones(names: str) -> _Sizes:
    return [(name, 1) for name in names.split()]


def _gaussian(n: int) -> _Sizes:
    return [("diffuse", 1), ("mean", n), ("root", n * n)]


def _learned(compiled: CompiledConfig) -> _Sizes:
    config, ranks = compiled.config, {"position": 0, "velocity": 1, "acceleration": 2}
    sensors = dict(zip(config.sensors, compiled.sensor_models, strict=True))
    lead = min(
        sensors, key=lambda name: ranks.get(config.sensors[name].type, 0.5 if sensors[name].locates else 9)
    )
    noise = [("learned.q", compiled.model.dims), ("learned.fading", 1)] * ("model.q" in config.learned())
    for name in sorted(sensors, key=lambda name: name != lead):
        noise += [(f"learned.R.{name}", sensors[name].size)] * (config.sensors[name].R == "auto")
    return [*noise, ("started", 1)]


def _own(compiled: CompiledConfig, rest: int = 0) -> tuple[_Sizes, _Sizes]:
    """A filter's `aux` and memory. The learner's memory is the `rest` of a state."""
    settings, n = compiled.config.document()["filter"], compiled.layout.n
    if compiled.config.learned():
        return _learned(compiled), [("banks", rest)]
    match settings:
        case {"type": "alpha_beta" | "alpha_beta_gamma"}:
            return [], [("elapsed", compiled.model.dims)]
        case {"type": "ekf", "linearize": "nominal"}:
            return [("nominal", n)], []
        case {"type": "particle", "particles": count}:
            cloud = [("streams", 1), ("log_weights", count), ("weights", count), ("offsets", n * count)]
            return _ones("ess started"), cloud
        case {"type": "imm"}:
            sizes = [_width(_gaussian(len(mode.states))) for mode in compiled.estimator.plan.modes]
            return [("probabilities", len(sizes)), ("gaussians", sum(sizes)), ("started", 1)], []
    return [], []


def _width(sizes: _Sizes) -> int:
    return sum(size for _, size in sizes)


def _table(sizes: _Sizes, values: Array) -> Table:
    return Table(tuple(it for it in sizes if it[1]), values)


def _rows(data: bytes, width: int, what: str) -> Array:
    if width < 1 or len(data) % (8 * width):
        raise DamageError(f"`{what}` has {len(data) / 8:g} numbers, which are not rows of {width}")
    return np.frombuffer(data, "<f8").reshape(-1, width)


def saved(compiled: CompiledConfig, buffer: Mapping[str, Any]) -> Saved:
    n, estimate = compiled.layout.n, _gaussian(compiled.layout.n) + _own(compiled)[0]
    state = [*_ones("t steps read log_likelihood suspect streak support"), ("u", compiled.layout.dim_u)]
    state += [(f"tentative.{name}", size) for name, size in estimate] + estimate
    state += _own(compiled, max(len(buffer["state"]) // 8 - _width(state), 0))[1]
    kinds = {
        "counts": _ones("accepted reordered duplicate outlier rejected"),
        "state": state,
        "saved": state,
        "pins": [*_ones("t until"), ("predicted", n), ("gain", n * n), *_gaussian(n)],
    }
    tables = {name: _table(sizes, _rows(buffer[name], _width(sizes), name)) for name, sizes in kinds.items()}
    if len(tables["pins"].values) != buffer["pinned"]:
        raise DamageError(f"it has {len(tables['pins'].values)} pins, not {buffer['pinned']}")
    tables["entries"] = entries(compiled, buffer["width"], buffer["entries"])
    counters = {name: buffer[name] for name in ("count", "archived", "latest", "anchor", "capacity")}
    return Saved(versions(compiled), counters, tables)


def _entries(compiled: CompiledConfig, rows: Array, of_earlier_config: bool) -> Table:
    layout, m = compiled.layout, compiled.layout.max_dim_z
    sizes = [
        *_ones("t sent sensor flags status nis"),
        ("z", m),
        ("origin", layout.dim_origin),
        ("u", layout.dim_u),
    ]
    sizes += _gaussian(layout.n) + _own(compiled)[0]
    own, more = [("R", m * m), ("H", m * layout.n)], rows.shape[1] - _width(sizes)
    for count in range(3):
        if more == _width(own[:count]):
            return _table(sizes + own[:count], rows)
    if of_earlier_config and more > 0:
        # A fit has since fixed noise that was learned, which lies before any R and H.
        flags = np.bitwise_or.reduce(rows[:, 3].astype(int))
        own = own[: 2 if flags & _OWN_H else 1 if flags & _OWN_R else 0]
        if more > _width(own):
            return _table([*sizes, ("earlier", more - _width(own)), *own], rows)
    raise DamageError(f"its entries have {rows.shape[1]} numbers, not {_width(sizes)}")


def entries(compiled: CompiledConfig, width: int, data: bytes, of_earlier_config: bool = False) -> Table:
    return _entries(compiled, _rows(data, width, "entries"), of_earlier_config)


def chunk(compiled: CompiledConfig, data: bytes) -> Table:
    """The width, a byte for each column that says whether it is kept, and the kept ones row by row."""
    width = int.from_bytes(data[:8], "little")
    if len(data) < 8 + width:
        raise DamageError("it is cut short")
    used = np.frombuffer(data, np.bool_, width, 8)
    kept = _rows(data[8 + width :], int(np.count_nonzero(used)), "entries")
    rows = np.zeros((len(kept), width))
    rows[:, used] = kept
    return _entries(compiled, rows, of_earlier_config=True)
