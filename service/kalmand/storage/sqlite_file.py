"""The SQLite file of a data folder: its layout, and how it is locked, made, recognised and opened."""

import os
import sqlite3
import struct
import sys
from contextlib import closing
from pathlib import Path

from kalmand.storage import sqlite_checks
from kalmand.storage.base import FORMAT_VERSION, StoreError

FILE_NAME = "kalmand.db"
_APPLICATION_ID = int.from_bytes(b"KLMD")

# The magic string, user version and application id, at offsets 0, 60 and 68 of every SQLite file.
_HEADER = struct.Struct(">16s44xi4xi")

_HEADS = "CREATE TABLE IF NOT EXISTS heads (key INTEGER PRIMARY KEY, crc INTEGER, data BLOB)"
"""A row for each snapshot. It is a table by itself, so that a start reads none of the snapshots' pages."""
_FIRST_WITH_HEADS = 5

# Blobs stand last in rowid tables, so that searching and deleting never read through them.
# `trimmed` stands in for AUTOINCREMENT, which would write one more page in every append.
_SCHEMA = f"""
PRAGMA page_size = 8192;
PRAGMA auto_vacuum = NONE;
BEGIN;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE trimmed (sequence INTEGER NOT NULL);
INSERT INTO trimmed VALUES (0);
CREATE TABLE log (sequence INTEGER PRIMARY KEY, crc INTEGER NOT NULL, data BLOB NOT NULL);
CREATE TABLE snapshots (key INTEGER PRIMARY KEY, crc INTEGER NOT NULL, data BLOB NOT NULL);
{_HEADS};
CREATE TABLE chunks (
    id INTEGER PRIMARY KEY, key INTEGER NOT NULL, position INTEGER NOT NULL,
    first INTEGER NOT NULL, last INTEGER NOT NULL, crc INTEGER NOT NULL, data BLOB NOT NULL
);
CREATE UNIQUE INDEX chunks_by_position ON chunks (key, position);
CREATE INDEX chunks_by_time ON chunks (key, last, position);
CREATE TRIGGER chunks_replace BEFORE INSERT ON chunks BEGIN
    DELETE FROM chunks WHERE key = NEW.key AND position >= NEW.position;
END;
COMMIT;
PRAGMA journal_mode = WAL;
"""

# Some builds zero freed pages by default, which would write every trimmed record once more.
_SETTINGS = """
PRAGMA synchronous = FULL;
PRAGMA fullfsync = ON;
PRAGMA secure_delete = OFF;
PRAGMA temp_store = MEMORY;
PRAGMA journal_size_limit = 67108864;
"""
_STATEMENTS = 8
"""A cached statement keeps a copy of its last values, which for a slice of a checkpoint is a mebibyte."""


def lock(folder: Path) -> int:
    """Make the folder if need be, and hold it until the returned descriptor closes or the process dies."""
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for path in missing:
        _sync_folder(path.parent)
    if sys.platform == "win32":
        descriptor = os.open(folder / "kalmand.lock", os.O_RDWR | os.O_CREAT)
    else:
        descriptor = os.open(folder, os.O_RDONLY)
    try:
        _lock_descriptor(descriptor)
    except OSError as error:
        os.close(descriptor)
        if isinstance(error, BlockingIOError | PermissionError):
            raise StoreError(
                f"{folder} is in use by another kalmand process. Stop it, or choose another data folder."
            ) from None
        raise
    return descriptor


def prepare(folder: Path) -> Path:
    """The path of the locked folder's store, made if there is none. A refusal leaves the folder as it was."""
    path = folder / FILE_NAME
    companions = (folder / f"{FILE_NAME}-wal", folder / sqlite_checks.MARK_NAME)
    for needed in (folder, path, *companions):
        if needed.exists() and not os.access(needed, os.W_OK):
            raise StoreError(f"{needed} is not writable. Allow writing to it, or choose another data folder.")
    if path.exists():
        recognise(path)
        mark = sqlite_checks.acknowledged(folder)
        with closing(connect(path, read_only=has_frames(path))) as connection:
            sqlite_checks.require_records(connection, path, mark)
    elif left := next(filter(Path.exists, companions), None):
        raise StoreError(f"{path} is missing, though {left.name} is there. Restore the folder from a backup.")
    else:
        _create(path)
    return path


def has_frames(path: Path) -> bool:
    """Whether the write-ahead log holds anything, as it does while the store is in use and after a crash."""
    try:
        return Path(f"{path}-wal").stat().st_size > 0
    except FileNotFoundError:
        return False


def connect(path: Path, *, read_only: bool = False) -> sqlite3.Connection:
    """A connection in autocommit mode whose commits reach the disk, for one thread at a time.

    The last one to close folds the write-ahead log into the file and deletes it, unless it is read-only.
    """
    address = f"{path.absolute().as_uri()}?mode={'ro' if read_only else 'rw'}"
    connection = sqlite3.connect(
        address, uri=True, isolation_level=None, check_same_thread=False, cached_statements=_STATEMENTS
    )
    try:
        connection.executescript(_SETTINGS)
        # After a crash the newest header may still lie in the write-ahead log.
        _require_version(path, connection.execute("PRAGMA user_version").fetchone()[0])
    except BaseException:
        connection.close()
        raise
    return connection


def recognise(path: Path) -> None:
    # Read as plain bytes, because SQLite may recover or checkpoint any database that it opens.
    with path.open("rb") as file:
        magic, version, application = _HEADER.unpack(file.read(_HEADER.size).ljust(_HEADER.size))
    if magic != b"SQLite format 3\0" or application != _APPLICATION_ID:
        raise StoreError(
            f"{path} is not a kalmand store, or its header is damaged. "
            "Choose another data folder, or restore this one from a backup."
        )
    _require_version(path, version)


def _require_version(path: Path, version: int) -> None:
    if not 1 <= version <= FORMAT_VERSION:
        cure = "Upgrade kalmand" if version > FORMAT_VERSION else "Use the kalmand that wrote it"
        raise StoreError(
            f"{path} has format version {version}, and this kalmand reads up to {FORMAT_VERSION}. "
            f"{cure}, or choose another data folder."
        )


def raise_version(connection: sqlite3.Connection) -> None:
    """Keep earlier releases out of a store that is about to get bytes which they cannot read."""
    if connection.execute("PRAGMA user_version").fetchone()[0] < FORMAT_VERSION:
        with connection:
            connection.execute("BEGIN IMMEDIATE")
            connection.execute(_HEADS)
            connection.execute("INSERT OR REPLACE INTO heads SELECT key, NULL, NULL FROM snapshots")
            connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


def has_heads(connection: sqlite3.Connection) -> bool:
    return bool(connection.execute("PRAGMA user_version").fetchone()[0] >= _FIRST_WITH_HEADS)


def _create(path: Path) -> None:
    # Built under another name, so that a crash leaves either a whole store or none.
    draft = path.with_name(f"{path.name}.new")
    remove(draft)
    with closing(sqlite3.connect(draft, isolation_level=None)) as connection:
        connection.executescript("PRAGMA fullfsync = ON;" + _SCHEMA)
    publish(draft, path)


def remove(draft: Path) -> None:
    for suffix in ("", "-journal", "-wal", "-shm"):
        Path(f"{draft}{suffix}").unlink(missing_ok=True)


def publish(draft: Path, path: Path) -> None:
    draft.replace(path)
    _sync_folder(path.parent)


if sys.platform == "win32":
    import msvcrt

    def _lock_descriptor(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

    def _sync_folder(folder: Path) -> None:
        """Windows cannot open a folder as a file."""

else:
    import fcntl

    def _lock_descriptor(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _sync_folder(folder: Path) -> None:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
