"""Copying a store, live or not, into a data folder of its own."""

import os
import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path

from kalmand.storage import sqlite_checks, sqlite_file
from kalmand.storage.base import StoreError


def back_up(folder: Path, destination: Path) -> Path:
    """The file of a verified copy, in a destination that was empty or absent. A failure leaves no copy."""
    source = folder / sqlite_file.FILE_NAME
    try:
        with ExitStack() as stack:
            if not source.exists():
                raise StoreError(
                    f"There is no store in {folder}. Name the service's data folder with --data."
                )
            sqlite_file.recognise(source)
            mark = sqlite_checks.acknowledged(folder)
            # Only a connection that may write tidies up after itself, but it would also fold a crash's log.
            reading = sqlite_file.connect(source, read_only=sqlite_file.has_frames(source))
            stack.enter_context(closing(reading))
            sqlite_checks.require_records(reading, source, mark)
            return _copy(reading, source, destination)
    except (OSError, sqlite3.Error) as error:
        raise sqlite_checks.explain(error, "read", source) from error


def _copy(reading: sqlite3.Connection, source: Path, destination: Path) -> Path:
    path = destination / sqlite_file.FILE_NAME
    draft = path.with_name(f"{path.name}.partial")
    try:
        with ExitStack() as stack:
            if destination.exists() and any(destination.iterdir()):
                raise StoreError(f"{destination} is not empty, and is left as it is. Name a new folder.")
            stack.callback(os.close, sqlite_file.lock(destination))
            if path.exists():
                raise StoreError(f"{path} was made meanwhile, and is left as it is. Name a new folder.")
            stack.callback(sqlite_file.remove, draft)
            draft.touch(source.stat().st_mode & 0o777)
            with closing(sqlite3.connect(draft, isolation_level=None)) as copy:
                copy.execute("PRAGMA fullfsync = ON")
                # One step is one read transaction: a single moment, which holds up no writer.
                reading.backup(copy, pages=-1)
            with closing(sqlite_file.connect(draft)) as copy:
                sqlite_checks.verify_all(copy, source)
            sqlite_file.publish(draft, path)
    except (OSError, sqlite3.Error) as error:
        if isinstance(damage := sqlite_checks.explain(error, "read", source), sqlite_checks.DamagedError):
            raise damage from error
        raise StoreError(
            f"Cannot copy {source} to {destination}: {error}. Name a writable folder with room for the store."
        ) from error
    return path
