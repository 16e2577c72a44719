"""Where the data and the progress bar go."""

import asyncio
import contextlib
import sys
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import BinaryIO

from kalmand.cli.replaying.job import ReplayError


class Output:
    """A file is opened at the first write, so a run that fails before then leaves an older one alone."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._stream: BinaryIO | None = None if path else sys.stdout.buffer

    async def write(self, pieces: Iterable[bytes]) -> None:
        """On a thread, since a pager may stop reading for longer than a connection survives unattended."""
        await asyncio.to_thread(self._write, pieces)

    def _write(self, pieces: Iterable[bytes]) -> None:
        try:
            if self._stream is None:
                assert self._path
                self._stream = self._path.open("wb")
            self._stream.writelines(pieces)
            self._stream.flush()
        except BrokenPipeError:
            raise
        except OSError as error:
            raise ReplayError(f"cannot write {self._path or 'standard output'}: {error.strerror}") from None

    def close(self) -> None:
        if self._path and self._stream:
            # Every write was flushed, so a failure here has been reported already.
            with contextlib.suppress(OSError):
                self._stream.close()


class Progress:
    """Bars on standard error, if that is a terminal."""

    def __init__(self, wanted: bool) -> None:
        self._bars = None
        if wanted and sys.stderr.isatty():
            from rich import console, progress

            self._bars = progress.Progress(
                console=console.Console(stderr=True), transient=True, redirect_stdout=False
            )
            self._bars.start()

    def bar(self, title: str, total: int) -> Callable[[float], None]:
        """What moves a new one on."""
        if not self._bars:
            return lambda _: None
        return partial(self._bars.advance, self._bars.add_task(title, total=total))

    def close(self) -> None:
        if self._bars and self._bars.live.is_started:
            self._bars.stop()
