"""What is stored: log records, snapshots and history chunks, as MessagePack and little-endian numbers.

A change to any of these, or to the layout of entries and states, needs a new format version.
"""

import struct
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from kalmand.estimation.buffer import Buffer
from kalmand.estimation.native import Array
from kalmand.storage.base import Chunk
from kalmand.tracks.design import load_design
from kalmand.tracks.track import Track

CATALOGUE_KEY = 0
CHUNK_BYTES = 1 << 18
SPARSE_BYTES = 1 << 13

_time = struct.Struct("<d").unpack_from


class Create(msgspec.Struct, tag=True):
    key: int
    id: str
    config: bytes


class Delete(msgspec.Struct, tag=True):
    key: int


class SetProfile(msgspec.Struct, tag=True):
    name: str
    config: bytes | None


class Rewrite(msgspec.Struct, tag=True):
    """A track as a whole, with its history from a position on as (width, entries)."""

    key: int
    snapshot: bytes
    position: int
    history: list[tuple[int, bytes]]


Change = Create | Delete | SetProfile | Rewrite


class Record(msgspec.Struct):
    """One commit. Reading i is `values[starts[i]:starts[i + 1]]`, for the track with `keys[i]`."""

    now: float
    changes: list[Change]
    keys: list[int]
    starts: bytes
    values: bytes
    step_readings: int
    """The limit that was in force, so that a replay rejects just what was rejected."""


class Catalogue(msgspec.Struct):
    next_key: int
    profiles: dict[str, bytes]


class Snapshot(msgspec.Struct):
    id: str
    config: bytes
    heard: float
    sequence: int
    buffer: dict[str, Any]


encode = msgspec.msgpack.Encoder().encode
decode_record = msgspec.msgpack.Decoder(Record).decode
decode_catalogue = msgspec.msgpack.Decoder(Catalogue).decode
_decode_snapshot = msgspec.msgpack.Decoder(Snapshot).decode


def snapshot(track: Track) -> bytes:
    return encode(Snapshot(track.id, track.design.text, track.heard, track.sequence, track.buffer.export()))


def restore(key: int, data: bytes) -> Track:
    saved = _decode_snapshot(data)
    design = load_design(saved.config)
    track = Track(key, saved.id, design, saved.heard, Buffer.restore(design.spec, saved.buffer))
    track.sequence = saved.sequence
    return track


def chunks(key: int, index: int, blocks: list[tuple[int, bytes]]) -> Iterator[tuple[Chunk, int]]:
    """Join blocks of entries into chunks. Each comes with the index that follows it."""
    group: list[bytes] = []
    size = 0
    for position, (width, data) in enumerate(blocks):
        group.append(data)
        size += len(data)
        if size >= CHUNK_BYTES or position + 1 == len(blocks) or blocks[position + 1][0] != width:
            first, last = int(_time(group[0], 0)[0]), int(_time(data, len(data) - 8 * width)[0])
            following = index + size // (8 * width)
            yield Chunk(key, index, first, last, _packed(width, b"".join(group))), following
            group, size, index = [], 0, following


def _packed(width: int, data: bytes) -> bytes:
    """The width, a byte for each column that says whether it is kept, and the kept ones row by row.

    Half of a kinematic entry is zeros. Finding them does not pay in a short chunk.
    """
    kept = b"\x01" * width
    if len(data) >= SPARSE_BYTES:
        rows = np.frombuffer(data, "<u8").reshape(-1, width)
        used = np.bitwise_or.reduce(rows) != 0
        used[0] = True
        kept, data = used.tobytes(), np.compress(used, rows, axis=1).tobytes()
    return b"".join((width.to_bytes(8, "little"), kept, data))


def entries(chunk: Chunk) -> Array:
    width = int.from_bytes(chunk.data[:8], "little")
    used = np.frombuffer(chunk.data, np.bool_, width, 8)
    kept = np.frombuffer(chunk.data, "<f8", offset=8 + width).reshape(-1, np.count_nonzero(used))
    rows = np.zeros((len(kept), width))
    rows[:, used] = kept
    return rows
