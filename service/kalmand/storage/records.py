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
from kalmand.config.limits import Limits
from kalmand.estimation import saving
from kalmand.estimation.readings import Readings
from kalmand.estimation.saving import DamageError, NewerError, Sizes
from kalmand.estimation.views import Block, Entries
from kalmand.storage import compression, format1
from kalmand.storage.base import FORMAT_VERSION, Chunk, StoreError
from kalmand.tracks.history import EARLIEST, Piece
from kalmand.tracks.track import Track
from kalmand.tracks.waiting import Waiting

T = TypeVar("T", bound="Versioned")

CATALOGUE_KEY = 0
CHUNK_BYTES = 1 << 18
FIRST_PACKED = 5
"""The format from which the tables of history are as `compression.pack` gives them."""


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
    staged: int = 0
    """How many chunks come before these. They are the last that were staged for the key."""


class Stage(msgspec.Struct, tag=True):
    """A chunk of history for a `Replace` that may follow."""

    key: int
    chunk: bytes


class Keep(msgspec.Struct, tag=True):
    """A track lets go of its history before a time. A new config differs only in its `retention`."""

    key: int
    since: int
    config: bytes | None = None


class Staged(NamedTuple):
    """How many of a track's pending blocks were staged, and as how many chunks."""

    blocks: int = 0
    chunks: int = 0


Change = Create | Delete | SetProfile | Replace | Stage | Keep | format1.Rewrite


@functools.lru_cache(8)
def _limits(step_readings: int, backlog: int, refiltered_bytes: int) -> Limits:
    return Limits(step_readings=step_readings, backlog=backlog, refiltered_bytes=refiltered_bytes)


class Record(msgspec.Struct):
    """One commit. Reading i is `values[starts[i]:starts[i + 1]]`, for the track with `keys[i]`."""

    now: float
    changes: list[Change]
    keys: list[int]
    starts: bytes
    values: bytes
    step_readings: int
    backlog: int = 0
    refiltered_bytes: int = 0
    """The limits that were in force, so that a replay rejects just what was rejected.

    Before format 4 the last two are zero, and times were taken as they came.
    """

    @property
    def freeing(self) -> bool:
        """Whether all that it does is to make room."""
        return not self.values and all(isinstance(change, Delete | Keep) for change in self.changes)

    def limits(self) -> Limits:
        return _limits(self.step_readings, self.backlog, self.refiltered_bytes)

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
    """For each column, whether `data` has it, since the others are all zero. Empty if it has them all.

    In a packed table, how each column is stored.
    """
    data: bytes


class _Waiting(msgspec.Struct, array_like=True):
    backlog: dict[bytes, float]
    depth: int
    ahead: list[bytes]


class _Snapshot(Versioned):
    id: str
    config: bytes
    heard: float
    sequence: int
    versions: dict[str, int]
    counters: dict[str, float]
    tables: dict[str, _Table]
    waiting: _Waiting | None = None


class _CutSnapshot(_Snapshot):
    """Of a track that has let history go. Any snapshot can be read as one."""

    kept: int = EARLIEST


class Extent(NamedTuple):
    """The times at which a track's history begins, its window begins, and both end."""

    oldest: float
    window: float
    newest: float


class Head(Versioned):
    """What lists, timeouts and the limits on history need of a snapshot."""

    id: str
    heard: float
    sequence: int
    timeout: float
    expire: float | None
    size: int
    reply_size: int
    extent: Extent | None


class _History(Versioned):
    versions: dict[str, int]
    entries: _Table
    keyframe: _Table | None = None


class Restored(NamedTuple):
    track: Track
    id: str
    heard: float
    sequence: int
    format: int


encode = msgspec.msgpack.Encoder().encode
_decode_head = msgspec.msgpack.Decoder(Head).decode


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


def _plain(table: saving.Table) -> _Table:
    values = table.values.astype("<f8", copy=False)
    return _Table(_encoded(table.sections), len(values), b"", values.tobytes())


def _packed(table: saving.Table) -> _Table:
    return _Table(_encoded(table.sections), len(table.values), *compression.pack(table.values))


def _unpacked(table: _Table, what: str, packed: bool = False) -> saving.Table:
    sections, width = _decoded(bytes(table.sections))
    if not width or len(table.kept) not in (width * packed, width):
        raise DamageError(f"the sections of `{what}` do not match its columns")
    if packed:
        return saving.Table(sections, compression.unpack(table.kept, table.data, table.rows))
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
    packed = {name: _plain(table) for name, table in tables.items()}
    waiting = _Waiting(own.backlog, own.depth, own.ahead) if (own := track.waiting) else None
    fields = FORMAT_VERSION, id, track.compiled.text, heard, sequence, versions, counters, packed, waiting
    return encode(_CutSnapshot(*fields, track.kept) if track.kept > EARLIEST else _Snapshot(*fields))


def head_of(key: int, data: bytes) -> Head:
    """Read the catalogue first, which refuses a later format."""
    try:
        return _decode_head(data)
    except msgspec.DecodeError:
        with reading(f"the head of key {key}"):
            raise


def restore(key: int, data: bytes) -> Restored:
    """The snapshot may be compressed."""
    with reading(f"the snapshot of key {key}"):
        old = format1.is_record(data := compression.decompress(data))
        found = msgspec.msgpack.decode(data, type=format1.Snapshot) if old else decode(data, _CutSnapshot)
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
    if isinstance(found, _CutSnapshot):
        track.kept = found.kept
        if waiting := found.waiting:
            track.waiting = Waiting(waiting.backlog, waiting.depth, waiting.ahead)
    return Restored(track, found.id, found.heard, found.sequence, format)


def replacement(key: int, track: Track, id: str, heard: float, staged: Staged | None = None) -> Replace:
    blocks, count = staged or Staged()
    history = [chunk.data for chunk, _ in chunks(key, track.compiled, track.stored, track.pending[blocks:])]
    return Replace(key, snapshot(track, id, heard, 0), track.stored, history, count)


def replaced(change: Replace | format1.Rewrite, staged: Sequence[bytes] = ()) -> Restored:
    """`staged` has the chunks that the log has staged for the key so far."""
    restored = restore(change.key, change.snapshot)
    track, compiled = restored.track, restored.track.compiled
    with reading(f"the history of track {restored.id!r}"):
        if isinstance(change, Replace):
            if len(staged) < change.staged:
                raise DamageError(f"the log has {len(staged)} of its chunks, not {change.staged}")
            whole = [*staged[len(staged) - change.staged :], *change.history]
            history = [piece(compiled, restored.id, 0, data) for data in whole]
        else:
            tables = [format1.entries(compiled, *block, of_earlier_config=True) for block in change.history]
            history = [
                Piece(0, saving.entries_of(compiled.estimator, format1.versions(compiled), it))
                for it in tables
            ]
    track.stored, track.pending = (
        change.position,
        [it.entries.block()._replace(keyframe=it.keyframe) for it in history],
    )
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
        last = index + 1 == len(blocks) or blocks[index + 1].width != block.width
        if last or size >= CHUNK_BYTES or block.keyframe:
            entries = Entries.of(compiled.layout, *group)
            table, t = _packed(saving.table_of(entries)), entries.t
            keyframe = (
                _packed(saving.keyframe_table(compiled.estimator, block.keyframe)) if block.keyframe else None
            )
            data = encode(_History(FORMAT_VERSION, compiled.estimator.versions, table, keyframe))
            yield Chunk(key, position, int(t[0]), int(t[-1]), data), position + len(t)
            position += len(t)
            group, size = [], 0


def piece(compiled: CompiledConfig, id: str, position: int, data: bytes) -> Piece:
    """What a chunk holds."""
    estimator = compiled.estimator
    with reading(f"the history of track {id!r}"):
        if format1.is_chunk(data):
            return Piece(
                position,
                saving.entries_of(estimator, format1.versions(compiled), format1.chunk(compiled, data)),
            )
        found = decode(data, _History)
        packed = found.format >= FIRST_PACKED
        entries = saving.entries_of(estimator, found.versions, _unpacked(found.entries, "entries", packed))
        if found.keyframe is None:
            return Piece(position, entries)
        return Piece(
            position,
            entries,
            saving.keyframe_of(estimator, found.versions, _unpacked(found.keyframe, "keyframe", packed)),
        )
