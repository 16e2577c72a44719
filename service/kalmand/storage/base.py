"""What the service asks of a store. Records, snapshots and chunks are opaque bytes here."""

from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, runtime_checkable

FORMAT_VERSION = 5
"""Covers the store's own layout and the bytes that the service puts in it. All earlier ones can be read."""


class StoreError(Exception):
    """The store cannot be opened, read or written. The message names the cause and the cure."""


class DeposedError(StoreError):
    """The store belongs to another writer now, which is no fault."""


class FullError(StoreError):
    """There is no room for a write. The store still works."""

    def __init__(self, cause: str, enlarge: str) -> None:
        cure = f"Delete tracks, shorten their retention, set KALMAND_LIMITS__STORE_BYTES, or {enlarge}"
        super().__init__(f"The store is full: {cause}. {cure}. Writes resume by themselves.")


class Chunk(NamedTuple):
    """Consecutive history rows of one track. Times are microseconds; one time may span chunks."""

    key: int
    position: int
    """How many rows of the track come before this chunk."""
    first: int
    last: int
    data: bytes


@dataclass
class Checkpoint:
    """One slice of a checkpoint, applied atomically and in the order of these fields."""

    chunks: Sequence[Chunk] = field(default_factory=list)
    """Each replaces every stored chunk of its key whose position is the same or greater."""
    snapshots: Sequence[tuple[int, bytes]] = field(default_factory=list)
    """(key, data), replacing the key's snapshot."""
    expired: Sequence[tuple[int, int]] = field(default_factory=list)
    """(key, time): the key's chunks that end before the time are removed."""
    dropped: Sequence[int] = field(default_factory=list)
    """Keys whose snapshot and chunks are removed."""
    trim: int | None = None
    """Log records up to and including this sequence number are removed."""
    freeing: bool = False
    """As for `append`. What it expires and drops may then be removed in several steps."""
    heads: Mapping[int, bytes] = field(default_factory=dict)
    """For a `Shelf`, by key: what some of the snapshots say in brief. Each lasts as long as its snapshot."""


class Store(Protocol):
    """One writer's log and checkpoints. Every failure is a `StoreError`.

    The writer keeps one `append` and one `save` in flight at most; reads may overlap both.
    """

    @property
    def reserve(self) -> int:
        """The bytes that are kept for `freeing` writes, so that a full store can be emptied."""

    async def append(self, record: bytes, freeing: bool = False) -> int:
        """Make a record durable and return its sequence number: positive, rising, never reused."""

    async def save(self, checkpoint: Checkpoint) -> None:
        """Make a checkpoint slice durable."""

    def records(self) -> AsyncIterator[tuple[int, bytes]]:
        """The untrimmed log as (sequence number, record), oldest first."""

    def snapshots(self) -> AsyncIterator[tuple[int, bytes]]:
        """Every (key, snapshot), by rising key."""

    def chunks(self, key: int, start: int, end: int, *, newest_first: bool = False) -> AsyncIterator[Chunk]:
        """The key's chunks with `last >= start` and `first <= end`, in order, fetched as needed."""

    def inventory(self) -> AsyncIterator[tuple[int, int, int]]:
        """Every chunk's (key, last time, bytes), in any order."""

    async def size(self) -> int:
        """The bytes in use. The writer asks every few seconds, which is when the store looks to its room."""

    async def close(self) -> None:
        """Finish the work in flight and release the store."""


@runtime_checkable
class Shelf(Protocol):
    """A store that can read any one snapshot cheaply, so that its tracks need not all be in memory."""

    def heads(self) -> AsyncIterator[tuple[int, bytes | None]]:
        """The key of every snapshot, rising, with its head if it has one."""

    async def fetch(self, keys: Sequence[int]) -> dict[int, bytes]:
        """The snapshots of up to 900 keys. One that is missing is a `StoreError`."""
