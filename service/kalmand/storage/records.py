"""What is stored: log records, snapshots and history, as MessagePack and little-endian numbers.

Each of the last two says which format it has, and names and sizes its sections. So one store can hold several
formats, and each is upgraded as it is read. Any change to what is written needs a new `FORMAT_VERSION`.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import msgspec
import numpy as np

from kalmand.config.compiled import CompiledConfig, compile_stored
from kalmand.estimation import saving
from kalmand.estimation.readings import Readings
from kalmand.estimation.saving import DamageError, NewerError, Sizes
from kalmand.estimation.views import Block, Entries
from kalmand.storage import format1
from kalmand.storage.base import FORMAT_VERSION, Chunk, StoreError
from kalmand.tracks.track import Track

T = TypeVar("T", bound="Versioned")

CATALOGUE_KEY = 0
CHUNK_BYTES = 1 << 18
SPARSE_BYTES = 1 << 13
"""Half of a kinematic entry is zeros. Finding them does not pay in a shorter chunk than this."""


class Create(msgspec.Struct, tag=True):
    key: int
    id: str
    config: bytes


class Delete(msgspec.Struct, tag=True):
    key: int


class SetProfile(msgspec.Struct, tag=True):
    name: str
    config: bytes | None


class Replace(msgspec.Struct, tag=True):
    """A track as a whole, with its history from a position on."""

    key: int
    snapshot: bytes
    position: int
    history: list[bytes]


Change = Create | Delete | SetProfile | Replace | format1.Rewrite


class Record(msgspec.Struct):
    """One commit. Reading i is `values[starts[i]:starts[i + 1]]`, for the track with `keys[i]`."""

    now: float
    changes: list[Change]
    keys: list[int]
    starts: bytes
    values: bytes
    step_readings: int
    """The limit that was in force, so that a replay rejects just what was rejected."""

    def readings(self) -> Readings:
        return Readings(np.frombuffer(self.starts, "<i8"), np.frombuffer(self.values, "<f8"))


class Versioned(msgspec.Struct, array_like=True):
    format: int


class Catalogue(Versioned):
    next_key: int
    profiles: dict[str, bytes]


class _Table(msgspec.Struct, array_like=True):
    sections: msgspec.Raw
    """`Sizes`. All tracks of a config have the same, so they are encoded and decoded once."""
    rows: int
    kept: bytes
    """For each column, whether `data` has it, since the others are all zero. Empty if it has them all."""
    data: bytes


class _Snapshot(Versioned):
    id: str
    config: bytes
    heard: float
    sequence: int
    versions: dict[str, int]
    counters: dict[str, float]
    tables: dict[str, _Table]


class _History(Versioned):
    versions: dict[str, int]
    entries: _Table


class Restored(NamedTuple):
    track: Track
    id: str
    heard: float
    sequence: int
    format: int


encode = msgspec.msgpack.Encoder().encode


@contextlib.contextmanager
def reading(what: str) -> Iterator[None]:
    try:
        yield
    except NewerError as error:
        raise StoreError(f"A later kalmand wrote {what}: {error}. Upgrade kalmand.") from None
    except (DamageError, msgspec.DecodeError) as error:
        raise StoreError(f"The store is damaged, in {what}: {error}. Restore it from a backup.") from None


def decode(data: bytes, kind: type[T]) -> T:
    if (format := msgspec.msgpack.decode(data, type=Versioned).format) > FORMAT_VERSION:
        raise NewerError(f"its format version is {format}, and this kalmand reads up to {FORMAT_VERSION}")
    return msgspec.msgpack.decode(data, type=kind)


@functools.lru_cache(1024)
def _encoded(sections: Sizes) -> msgspec.Raw:
    return msgspec.Raw(encode(sections))


@functools.lru_cache(1024)
def _decoded(sections: bytes) -> tuple[Sizes, int]:
    """With their width, which is zero unless each has columns."""
    sizes: Sizes = msgspec.msgpack.decode(sections, type=Sizes)
    return sizes, sum(size for _, size in sizes) if all(size > 0 for _, size in sizes) else 0


def _packed(table: saving.Table, sparse: bool = False) -> _Table:
    values, kept = table.values.astype("<f8", copy=False), b""
    if sparse and values.nbytes >= SPARSE_BYTES:
        used = np.bitwise_or.reduce(values.view("<u8")) != 0
        values, kept = np.compress(used, values, axis=1), used.tobytes()
    return _Table(_encoded(table.sections), len(values), kept, values.tobytes())


def _unpacked(table: _Table, what: str) -> saving.Table:
    sections, width = _decoded(bytes(table.sections))
    if not width or len(table.kept) not in (0, width):
        raise DamageError(f"the sections of `{what}` do not match its columns")
    columns = width - table.kept.count(0)
    if len(table.data) != 8 * table.rows * columns or not columns:
        raise DamageError(f"`{what}` has {len(table.data) / 8:g} numbers, not {table.rows * columns}")
    values = np.frombuffer(table.data, "<f8").reshape(table.rows, columns)
    if table.kept:
        kept, values = values, np.zeros((table.rows, width))
        values[:, np.frombuffer(table.kept, np.bool_)] = kept
    return saving.Table(sections, values)


def record_of(sequence: int, data: bytes) -> Record:
    with reading(f"log record {sequence}"):
        record = msgspec.msgpack.decode(data, type=Record)
        whole = len(record.starts) == 8 * (len(record.keys) + 1) and len(record.values) % 8 == 0
        if not whole or record.readings().starts[-1] > len(record.values) // 8:
            raise DamageError(f"it does not hold its {len(record.keys)} readings")
        return record


def catalogue(next_key: int, profiles: dict[str, bytes]) -> bytes:
    return encode(Catalogue(FORMAT_VERSION, next_key, profiles))


def catalogue_of(data: bytes) -> Catalogue:
    with reading("the catalogue"):
        if not format1.is_record(data):
            return decode(data, Catalogue)
        old = msgspec.msgpack.decode(data, type=format1.Catalogue)
        return Catalogue(1, old.next_key, old.profiles)


def snapshot(track: Track, id: str, heard: float, sequence: int) -> bytes:
    """`sequence` is the last log record that the track has taken in."""
    versions, counters, tables = saving.save(track.buffer)
    packed = {name: _packed(table) for name, table in tables.items()}
    return encode(
        _Snapshot(FORMAT_VERSION, id, track.compiled.text, heard, sequence, versions, counters, packed)
    )


def restore(key: int, data: bytes) -> Restored:
    old = format1.is_record(data)
    with reading(f"the snapshot of key {key}"):
        found = msgspec.msgpack.decode(data, type=format1.Snapshot) if old else decode(data, _Snapshot)
    with reading(f"the snapshot of track {found.id!r}"):
        try:
            compiled = compile_stored(found.config)
        except ValueError as error:
            raise DamageError(f"its config cannot be used ({error})") from None
        if isinstance(found, format1.Snapshot):
            saved, format = format1.saved(compiled, found.buffer), 1
        else:
            tables = {name: _unpacked(table, name) for name, table in found.tables.items()}
            saved, format = saving.Saved(found.versions, found.counters, tables), found.format
        track = Track(compiled, saving.load(compiled.estimator, saved))
    return Restored(track, found.id, found.heard, found.sequence, format)


def replacement(key: int, track: Track, id: str, heard: float) -> Replace:
    history = [chunk.data for chunk, _ in chunks(key, track.compiled, track.stored, track.pending)]
    return Replace(key, snapshot(track, id, heard, 0), track.stored, history)


def replaced(change: Replace | format1.Rewrite) -> Restored:
    restored = restore(change.key, change.snapshot)
    track, compiled = restored.track, restored.track.compiled
    if isinstance(change, Replace):
        history = [entries(compiled, restored.id, data) for data in change.history]
    else:
        with reading(f"the history of track {restored.id!r}"):
            tables = [format1.entries(compiled, *block, of_earlier_config=True) for block in change.history]
            history = [saving.entries_of(compiled.estimator, format1.versions(compiled), it) for it in tables]
    track.stored, track.pending = change.position, [it.block() for it in history]
    return restored


def chunks(
    key: int, compiled: CompiledConfig, position: int, blocks: Sequence[Block]
) -> Iterator[tuple[Chunk, int]]:
    """Join blocks of entries into chunks. Each comes with the position that follows it."""
    if any(len(block.data) > CHUNK_BYTES for block in blocks):
        blocks = [piece for block in blocks for piece in block.split(CHUNK_BYTES)]
    group: list[Block] = []
    size = 0
    for index, block in enumerate(blocks):
        group.append(block)
        size += len(block.data)
        if size >= CHUNK_BYTES or index + 1 == len(blocks) or blocks[index + 1].width != block.width:
            entries = Entries.of(compiled.layout, *group)
            table, t = _packed(saving.table_of(entries), sparse=True), entries.t
            data = encode(_History(FORMAT_VERSION, compiled.estimator.versions, table))
            yield Chunk(key, position, int(t[0]), int(t[-1]), data), position + len(t)
            position += len(t)
            group, size = [], 0


def entries(compiled: CompiledConfig, id: str, data: bytes) -> Entries:
    """Those of a chunk."""
    with reading(f"the history of track {id!r}"):
        if format1.is_chunk(data):
            return saving.entries_of(
                compiled.estimator, format1.versions(compiled), format1.chunk(compiled, data)
            )
        found = decode(data, _History)
        return saving.entries_of(compiled.estimator, found.versions, _unpacked(found.entries, "entries"))
