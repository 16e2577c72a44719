"""The embedded store: one SQLite file, written on one thread and read on another.

The `sqlite3` module gives up the interpreter lock around each statement, and getting it back from a busy
event loop takes milliseconds. So the writing thread runs as few statements as it can, and checksums are
taken before the work is handed to it.
"""

import asyncio
import logging
import os
import sqlite3
import threading
import zlib
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from queue import SimpleQueue
from typing import Any, TypeVar

from kalmand.storage import sqlite_checks, sqlite_file
from kalmand.storage.base import Checkpoint, Chunk, StoreError
from kalmand.storage.sqlite_checks import DamagedError, checksum, explain, log_bounds
from kalmand.storage.sqlite_room import Room

log = logging.getLogger(__name__)
T = TypeVar("T")
_Row = tuple[Any, ...]
_Statement = tuple[str, Sequence[object]]
_Job = tuple[Callable[[sqlite3.Connection], Any], asyncio.Future[Any]]

_LOWEST, _HIGHEST = -(2**63), 2**63 - 1
_ROWS_PER_STATEMENT = 128  # Within the 999 parameters that every SQLite build allows.
_FIRST_PAGE_BYTES, _LARGEST_PAGE_BYTES = 2**15, 2**22

_PUT_CHUNKS = "INSERT INTO chunks (key, position, first, last, crc, data) VALUES {}"
_PUT_SNAPSHOTS = "INSERT OR REPLACE INTO snapshots VALUES {}"
_PUT_HEADS = "INSERT OR REPLACE INTO heads VALUES {}"
_EXPIRE_CHUNKS = """
DELETE FROM chunks WHERE id IN (
    SELECT id FROM (VALUES {}) CROSS JOIN chunks INDEXED BY chunks_by_time ON key = column1 AND last < column2
)"""
_EXPIRE_SOME = """
DELETE FROM chunks WHERE id IN (SELECT id FROM chunks WHERE key = ? AND last < ? ORDER BY last LIMIT 16)"""
_DROP_CHUNKS = "DELETE FROM chunks WHERE key IN (VALUES {})"
_DROP_SNAPSHOTS = "DELETE FROM snapshots WHERE key IN (VALUES {})"
_DROP_HEADS = "DELETE FROM heads WHERE key IN (VALUES {})"

_FIRST_ENDING_FROM = "SELECT position FROM chunks WHERE key = ? AND last >= ? ORDER BY last, position LIMIT 1"
_FIRST_ENDING_AFTER = "SELECT position FROM chunks WHERE key = ? AND last > ? ORDER BY last, position LIMIT 1"
_GET_RECORDS = "SELECT sequence, crc, data FROM log WHERE sequence BETWEEN ? AND ? ORDER BY sequence"
_GET_SNAPSHOTS = "SELECT key, crc, data FROM snapshots WHERE key BETWEEN ? AND ? ORDER BY key"
_GET_HEADS = "SELECT key, crc, data FROM heads WHERE key BETWEEN ? AND ? ORDER BY key"
_GET_KEYS = "SELECT key, NULL, NULL FROM snapshots WHERE key BETWEEN ? AND ? ORDER BY key"
_FETCH = "SELECT key, crc, data FROM snapshots WHERE key IN ({}) ORDER BY key"
_GET_SIZES = "SELECT id, key, last, length(data) FROM chunks WHERE id BETWEEN ? AND ? ORDER BY id"
_GET_CHUNKS = """
SELECT position, first, last, crc, data FROM chunks INDEXED BY chunks_by_position
WHERE position BETWEEN ? AND ? AND key = ? AND first <= ? AND last >= ? ORDER BY position"""


class SqliteStore:
    """A `Store` and a `Shelf` in a folder, which it holds against other processes until it is closed."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / sqlite_file.FILE_NAME
        try:
            with ExitStack() as undo:
                self._lock = sqlite_file.lock(folder)
                undo.callback(os.close, self._lock)
                sqlite_file.prepare(folder)
                reading = undo.enter_context(closing(sqlite_file.connect(self._path, read_only=True)))
                writing = undo.enter_context(closing(sqlite_file.connect(self._path)))
                self._sequence = log_bounds(writing)[1]
                self._room = Room(self._path, writing)
                self.reserve = self._room.reserve
                self._mark = sqlite_checks.Mark(folder)
                undo.pop_all()
        except (OSError, sqlite3.Error) as error:
            raise explain(error, "open", self._path) from error
        self._writer = _Worker(writing, "write", self._path)
        self._reader = _Worker(reading, "read", self._path)
        self._closing: asyncio.Future[None] | None = None
        self._written = self._current = self._damage_logged = False

    async def append(self, record: bytes, freeing: bool = False) -> int:
        crc = zlib.crc32(record)

        def insert(connection: sqlite3.Connection) -> int:
            # A write that was reported as failed may have reached the file all the same.
            connection.execute(
                "INSERT OR REPLACE INTO log VALUES (?, ?, ?)", (self._sequence + 1, crc, record)
            )
            self._sequence += 1
            return self._sequence

        sequence = await self._write(insert, freeing)
        if self._closing is None:
            self._mark.note(sequence)
        return sequence

    async def save(self, checkpoint: Checkpoint) -> None:
        statements = list(_statements(checkpoint))

        def apply(connection: sqlite3.Connection) -> None:
            with connection:
                connection.execute("BEGIN IMMEDIATE")
                for sql, parameters in statements:
                    connection.execute(sql, parameters)
                if checkpoint.trim is not None:
                    trim = (min(checkpoint.trim, self._sequence),)
                    connection.execute("DELETE FROM log WHERE sequence <= ?", trim)
                    connection.execute("UPDATE trimmed SET sequence = max(sequence, ?)", trim)

        def nibble_and_apply(connection: sqlite3.Connection) -> None:
            # A deletion passes through the write-ahead log. One that did not fit would still take the
            # disk's last room, which the file needs before that log can be emptied.
            if checkpoint.freeing and self._room.tight:
                for key, time in (*checkpoint.expired, *((key, _HIGHEST) for key in checkpoint.dropped)):
                    while connection.execute(_EXPIRE_SOME, (key, time)).rowcount:
                        pass
            apply(connection)

        await self._write(nibble_and_apply, checkpoint.freeing)

    def _write(self, work: Callable[[sqlite3.Connection], T], freeing: bool) -> asyncio.Future[T]:
        """A store of an earlier format stays so until its first write."""

        def marked(connection: sqlite3.Connection) -> T:
            if not self._current:
                sqlite_file.raise_version(connection)
                self._current = True
            return work(connection)

        self._written = True
        return self._writer.run(lambda _: self._room.write(marked, freeing))

    async def size(self) -> int:
        return await self._writer.run(lambda _: self._room.measure())

    async def inventory(self) -> AsyncIterator[tuple[int, int, int]]:
        async for _, key, last, size in self._scan(_GET_SIZES, _LOWEST, _HIGHEST):
            yield key, last, size

    async def records(self) -> AsyncIterator[tuple[int, bytes]]:
        previous, newest = await self._reader.run(log_bounds)
        async for sequence, crc, data in self._scan(_GET_RECORDS, previous + 1, newest):
            # A gap is damage, unless a trim has overtaken this reader.
            if sequence != previous + 1 and (await self._reader.run(log_bounds))[0] < sequence - 1:
                raise DamagedError(self._path, f"log record {previous + 1} is missing")
            sqlite_checks.verify_record(self._path, sequence, crc, data)
            previous = sequence
            yield sequence, data

    async def snapshots(self) -> AsyncIterator[tuple[int, bytes]]:
        async for key, crc, data in self._scan(_GET_SNAPSHOTS, _LOWEST, _HIGHEST):
            sqlite_checks.verify_snapshot(self._path, key, crc, data)
            yield key, data

    async def heads(self) -> AsyncIterator[tuple[int, bytes | None]]:
        sql = _GET_HEADS if await self._reader.run(sqlite_file.has_heads) else _GET_KEYS
        async for key, crc, data in self._scan(sql, _LOWEST, _HIGHEST):
            # The snapshot says all that a damaged head did.
            yield key, data if isinstance(data, bytes) and crc == checksum(data, key) else None

    async def fetch(self, keys: Sequence[int]) -> dict[int, bytes]:
        sql = _FETCH.format(",".join("?" * len(keys)))
        rows = await self._reader.run(lambda connection: connection.execute(sql, keys).fetchall())
        for row in rows:
            sqlite_checks.verify_snapshot(self._path, *row)
        found = {key: data for key, _, data in rows}
        if missing := set(keys) - found.keys():
            raise DamagedError(self._path, f"the snapshot of key {min(missing)} is missing")
        return found

    async def chunks(
        self, key: int, start: int, end: int, *, newest_first: bool = False
    ) -> AsyncIterator[Chunk]:
        def bounds(connection: sqlite3.Connection) -> tuple[int, int]:
            # Times rise with position, so no chunk after the first that ends beyond `end` can match.
            low = connection.execute(_FIRST_ENDING_FROM, (key, start)).fetchall()
            high = connection.execute(_FIRST_ENDING_AFTER, (key, end)).fetchall()
            return low[0][0] if low else _HIGHEST, high[0][0] if high else _HIGHEST

        start, end = (max(_LOWEST, min(time, _HIGHEST)) for time in (start, end))
        try:
            low, high = await self._reader.run(bounds)
            rows = self._scan(_GET_CHUNKS, low, high, key, end, start, descending=newest_first)
            async for index, first, last, crc, data in rows:
                sqlite_checks.verify_chunk(self._path, key, index, first, last, crc, data)
                yield Chunk(key, index, first, last, data)
        except DamagedError as error:
            # History is read on request, so otherwise only the caller would hear of it.
            if not self._damage_logged:
                log.error("%s", error)
            self._damage_logged = True
            raise

    async def close(self) -> None:
        if self._closing is None:
            self._reader.stop()
            self._writer.stop()
            self._closing = asyncio.get_running_loop().run_in_executor(None, self._release)
        await asyncio.shield(self._closing)

    def _release(self) -> None:
        # Closed last, the writer folds the write-ahead log into the file. A start that failed before it
        # wrote anything may have met damage, so it leaves the files as it found them.
        fold = self._written or not sqlite_file.has_frames(self._path)
        for worker in (self._reader, self._writer) if fold else (self._writer, self._reader):
            worker.close()
        self._mark.close(keep=sqlite_file.has_frames(self._path))
        self._room.give_up()
        os.close(self._lock)

    async def _scan(
        self, sql: str, low: int, high: int, *parameters: int, descending: bool = False
    ) -> AsyncIterator[_Row]:
        """Rows whose first column lies between `low` and `high`, in pages of growing size.

        Each page is a transaction of its own: a slow reader must not keep the write-ahead log from reuse.
        """
        size = _FIRST_PAGE_BYTES

        def fetch(connection: sqlite3.Connection) -> tuple[list[_Row], bool]:
            rows, total = [], 0
            query = f"{sql} DESC" if descending else sql
            with closing(connection.execute(query, (low, high, *parameters))) as cursor:
                for row in cursor:
                    rows.append(row)
                    total += 64 + (len(row[-1]) if isinstance(row[-1], bytes) else 0)
                    if total >= size:
                        return rows, True
            return rows, False

        while low <= high:
            rows, more = await self._reader.run(fetch)
            for row in rows:
                yield row
            if not more:
                return
            low, high = (low, rows[-1][0] - 1) if descending else (rows[-1][0] + 1, high)
            size = min(4 * size, _LARGEST_PAGE_BYTES)


class _Worker:
    """A connection and the one thread that uses it. Work runs in order, even if its caller is cancelled."""

    def __init__(self, connection: sqlite3.Connection, verb: str, path: Path) -> None:
        self._connection, self._verb, self._path = connection, verb, path
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._stopped = False
        # A daemon, so that a store left open cannot keep the interpreter from ending.
        self._thread = threading.Thread(target=self._serve, name=f"kalmand-store-{verb}", daemon=True)
        self._thread.start()

    def run(self, work: Callable[[sqlite3.Connection], T]) -> asyncio.Future[T]:
        if self._stopped:
            raise StoreError("The store is closed.")
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._jobs.put((work, future))
        return future

    def stop(self) -> None:
        self._stopped = True
        self._jobs.put(None)

    def close(self) -> None:
        self._thread.join()
        self._connection.close()

    def _serve(self) -> None:
        for work, future in iter(self._jobs.get, None):
            result, failure = None, None
            try:
                result = work(self._connection)
            except Exception as error:
                failure = explain(error, self._verb, self._path)
                failure.__cause__ = error
            with suppress(RuntimeError):  # The caller's loop has closed.
                future.get_loop().call_soon_threadsafe(_settle, future, result, failure)


def _settle(future: asyncio.Future[Any], result: object, failure: StoreError | None) -> None:
    if future.cancelled():
        return
    if failure is None:
        future.set_result(result)
    else:
        future.set_exception(failure)


def _statements(checkpoint: Checkpoint) -> Iterator[_Statement]:
    chunks = [(*chunk[:4], checksum(chunk.data, *chunk[:4]), chunk.data) for chunk in checkpoint.chunks]
    snapshots = [(key, checksum(data, key), data) for key, data in checkpoint.snapshots]
    given = ((key, checkpoint.heads.get(key)) for key, _ in checkpoint.snapshots)
    heads = [(key, data and checksum(data, key), data) for key, data in given]
    dropped = [(key,) for key in checkpoint.dropped]
    yield from _in_groups(_PUT_CHUNKS, chunks)
    yield from _in_groups(_PUT_SNAPSHOTS, snapshots)
    yield from _in_groups(_PUT_HEADS, heads)
    yield from _in_groups(_EXPIRE_CHUNKS, checkpoint.expired)
    yield from _in_groups(_DROP_CHUNKS, dropped)
    yield from _in_groups(_DROP_SNAPSHOTS, dropped)
    yield from _in_groups(_DROP_HEADS, dropped)


def _in_groups(sql: str, rows: Sequence[_Row]) -> Iterator[_Statement]:
    for offset in range(0, len(rows), _ROWS_PER_STATEMENT):
        group = rows[offset : offset + _ROWS_PER_STATEMENT]
        places = f"({','.join('?' * len(group[0]))})"
        yield sql.format(",".join([places] * len(group))), [value for row in group for value in row]
