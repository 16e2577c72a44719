"""Keeping room on the disk for the writes that empty a full store.

SQLite is told how many pages it may have, which keeps its own growth out of the reserve. A nameless file of
the reserve's size, the ballast, keeps other programs out of it, and is given up when the disk is full.
"""

import os
import shutil
import sqlite3
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, TypeVar

T = TypeVar("T")

RESERVE_BYTES = 32 << 20
_ANY_PAGES, _WAL_PAGES = 2**32 - 2, 1000


def is_full(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_FULL


class Room:
    """For the thread of the connection that writes."""

    def __init__(self, path: Path, connection: sqlite3.Connection) -> None:
        self._path, self._connection = path, connection
        self._ballast: IO[bytes] | None = None
        self._page, self._pages = self._pragma("page_size"), _ANY_PAGES
        self.reserve = min(RESERVE_BYTES, shutil.disk_usage(path.parent).total // 4 or RESERVE_BYTES)
        if self.reserve < RESERVE_BYTES:
            # What the write-ahead log holds must fit into the reserve twice: there, and in the file.
            self._pragma(f"wal_autocheckpoint = {min(_WAL_PAGES, self.reserve // 4 // self._page)}")
            self._pragma(f"journal_size_limit = {self.reserve // 2}")

    def _pragma(self, text: str) -> int:
        return int(self._connection.execute(f"PRAGMA {text}").fetchall()[0][0])

    def measure(self) -> int:
        """Set the limit from the room that the disk has now, and return the bytes in use."""
        total, _, free = shutil.disk_usage(self._path.parent)
        if total:  # Some file systems do not say.
            usable = self._path.stat().st_size + free - (0 if self._ballast else self.reserve)
            self._pages = min(max(usable // self._page, 1), _ANY_PAGES)
            self._pragma(f"max_page_count = {self._pages}")
        if not self._ballast and free >= 2 * self.reserve:
            self._take()
        return (self._pragma("page_count") - self._pragma("freelist_count")) * self._page

    @property
    def tight(self) -> bool:
        total, _, free = shutil.disk_usage(self._path.parent)
        return bool(total) and free < 2 * self.reserve

    def _take(self) -> None:
        if hasattr(os, "posix_fallocate"):
            try:
                self._ballast = tempfile.TemporaryFile(dir=self._path.parent)  # noqa: SIM115
                os.posix_fallocate(self._ballast.fileno(), 0, self.reserve)
            except OSError:
                self.give_up()

    def give_up(self) -> None:
        if self._ballast:
            self._ballast.close()
            self._ballast = None

    def write(self, work: Callable[[sqlite3.Connection], T], freeing: bool) -> T:
        try:
            return work(self._connection)
        except sqlite3.Error as error:
            if not is_full(error):
                raise
        self.give_up()
        # Once it is folded into the file, the write-ahead log starts again from its beginning.
        with suppress(sqlite3.Error):
            self._pragma("wal_checkpoint(PASSIVE)")
        self.measure()
        if not freeing:
            return work(self._connection)
        self._pragma(f"max_page_count = {_ANY_PAGES}")
        try:
            return work(self._connection)
        finally:
            self._pragma(f"max_page_count = {self._pages}")
