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
from typing import Any

from kalmand.estimation import pins
from kalmand.estimation.expressions import evaluator
from kalmand.estimation.filters import alpha_beta, imm, nominal, particle, sigma
from kalmand.estimation.models import flow, linear, recurrence, turn
from kalmand.estimation.native import cache, compiler
from kalmand.tracks import profiles

PATIENCE_SECONDS = 20
"""How long after a first start the service waits for the other filters, before it goes on without them."""

_OTHERS: tuple[Callable[..., Any], ...] = (
    *(linear.linearise, evaluator.run, turn.linearise, turn.carry),
    *(recurrence.linearise, recurrence.carry, flow.linearise, flow.carry),
    *(sigma.transition, sigma.fuse, particle.predict, particle.update),
    *(alpha_beta.predict, alpha_beta.update, alpha_beta.retreat, alpha_beta.conclude),
    *(imm.advance, imm.fuse, imm.transition, nominal.advance, nominal.transition),
    *(pins.fold, pins.refine),
)


def essentials() -> None:
    profiles.built_in()
    for function in compiler.ENTRY_POINTS:
        compiler.compiled(function)
    _mark("essentials")


def everything() -> None:
    for function in _OTHERS:
        compiler.address_of(function)
    essentials()
    _mark("everything")


def _mark(stage: str) -> None:
    with contextlib.suppress(OSError):
        (cache.folder() / stage).touch()


def is_cached(stage: str) -> bool:
    with contextlib.suppress(OSError):
        return (cache.folder() / stage).exists()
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
