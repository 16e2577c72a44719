"""Compiling kernels, or loading them from the cache, before they are needed.

Run as a module, this compiles them all. A first start does that in a second process, while its own
compiles only what the built-in profiles need.
"""

import asyncio
import contextlib
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path

from kalmand.config import profiles
from kalmand.estimation import kernels
from kalmand.estimation.native import cache
from kalmand.storage import compression  # noqa: F401 (for its entry point)
from kalmand.wire import typesetting  # noqa: F401 (for its entry point)

PATIENCE_SECONDS = 20
"""How long after a first start the service waits for the other filters, before it goes on without them."""


REPORT_SECONDS = 3
Report = Callable[[str], object]


def _run(steps: list[kernels.Step], report: Report) -> None:
    began = said = time.monotonic()
    for done, step in enumerate(steps, 1):
        step()
        if (now := time.monotonic()) > said + REPORT_SECONDS:
            report(f"Compiled {done} of {len(steps)} parts, in {now - began:.0f} s.")
            said = now


def essentials(report: Report = str) -> None:
    _run([*kernels.entry_points(), profiles.built_in], report)
    _mark("essentials")


def everything(report: Report = str) -> None:
    _run([*kernels.of_every_filter(), *kernels.entry_points()], report)
    essentials()
    _mark("everything")


def _marker(stage: str) -> Path:
    return cache.folder() / f"{stage}-{cache.stamp()}"


def _mark(stage: str) -> None:
    with contextlib.suppress(OSError):
        _marker(stage).touch()


def is_cached(stage: str) -> bool:
    with contextlib.suppress(OSError):
        return _marker(stage).exists()
    return False


@contextlib.asynccontextmanager
async def in_background() -> AsyncIterator[Callable[[], Awaitable[None]]]:
    """Fill the cache from a second process. Yields a function that waits for it, on a first start."""
    deadline, helper = time.monotonic() + PATIENCE_SECONDS * (not is_cached("essentials")), None
    if not is_cached("everything") and cache.writable():
        silent = subprocess.DEVNULL
        command = (sys.executable, "-P", "-m", __name__)
        helper = await asyncio.create_subprocess_exec(*command, stdin=silent, stdout=silent, stderr=silent)

    async def wait() -> None:
        if helper:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(helper.wait(), deadline - time.monotonic())

    try:
        yield wait
    finally:
        if helper and helper.returncode is None:
            helper.kill()
            await helper.wait()


if __name__ == "__main__":
    everything()
