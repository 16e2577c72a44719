"""Running the service: its store, its socket, and a clean stop."""

import asyncio
import contextlib
import ctypes
import functools
import gc
import ipaddress
import logging
import signal
import socket
import sys
import threading
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import uvicorn
from uvicorn.loops.auto import auto_loop_factory

from kalmand import connections, logs
from kalmand.api.app import create_app
from kalmand.bridges.supervisor import Supervisor
from kalmand.engine.metrics import Metrics
from kalmand.engine.service import Service
from kalmand.engine.single import SingleService
from kalmand.settings import Settings
from kalmand.storage.base import Store
from kalmand.storage.memory import MemoryStore
from kalmand.storage.sqlite import SqliteStore

if TYPE_CHECKING:
    from kalmand.storage.nats.connection import Access

log = logging.getLogger(__name__)

PING_SECONDS = 20
STACK_BYTES = 16 << 20
"""Kernels keep their matrices on the stack, and some platforms give a thread far less."""
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class ServerError(Exception):
    """The server cannot start. The message names the cause and the cure."""


@dataclass
class Running:
    url: str
    stop: asyncio.Event

    async def stopped(self) -> None:
        """Wait for SIGINT or SIGTERM."""
        await self.stop.wait()


class _Uvicorn(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals are left to `running`, which has a store to close after the sockets."""
        yield


def tune_interpreter() -> None:
    # Tracks are many and long-lived, and measurements make no cycles, so full collections are only pauses.
    gc.freeze()
    gc.set_threshold(20_000, 20, 100)
    # A thread that is busy in Python otherwise keeps each commit waiting for 5 ms, several times over.
    sys.setswitchinterval(0.0005)
    # By default glibc returns the arrays of each commit to the system, and faults them in again for the next.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 16 << 20)
        mallopt(_M_TRIM_THRESHOLD, 32 << 20)


def _check_exposure(settings: Settings) -> None:
    if settings.grants:
        return
    try:
        found = socket.getaddrinfo(settings.host or "0.0.0.0", None)
    except (OSError, UnicodeError):
        raise ServerError(
            f"Cannot listen on {settings.host}: it is no address. Choose another host."
        ) from None
    if all(ipaddress.ip_address(address[0]).is_loopback for *_, address in found):
        return
    risk = f"Without keys, anyone who can reach {settings.host} can read, write and delete tracks"
    if not settings.insecure:
        cure = "Set KALMAND_KEYS or KALMAND_KEYS_FILE, or accept that with --insecure (KALMAND_INSECURE=1)"
        raise ServerError(f"{risk}. {cure}.")
    log.warning(risk)


def _listen(settings: Settings) -> socket.socket:
    try:
        return connections.listen(settings.host, settings.port, settings.limits.stall)
    except OSError as error:
        cause = f"Cannot listen on {settings.host}:{settings.port}: {error.strerror}"
        raise ServerError(f"{cause}. Choose another port or host.") from None


@contextlib.contextmanager
def _signals(on_signal: Callable[[], None]) -> Iterator[None]:
    loop = asyncio.get_running_loop()
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {
        number: signal.signal(number, lambda *_: loop.call_soon_threadsafe(on_signal)) for number in numbers
    }
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def nats_access(settings: Settings) -> "Access":
    try:
        from kalmand.storage.nats.connection import Access
    except ModuleNotFoundError:
        raise ServerError("A cluster needs the cluster extra. In a clone: pip install '.[cluster]'") from None
    password = settings.nats_password.get_secret_value() if settings.nats_password else None
    files = settings.nats_credentials, settings.nats_ca, settings.nats_cert, settings.nats_key
    return Access(
        settings.nats or "", settings.nats_user, password, *files, settings.nats_replicas, settings.nats_name
    )


def _service(settings: Settings, stack: contextlib.AsyncExitStack) -> Service:
    metrics = Metrics(settings.limits)
    if settings.nats and not settings.memory:
        access = nats_access(settings)
        from kalmand.cluster.node import Node

        return Node(access, metrics, settings.checkpoint_every)
    store: Store = MemoryStore() if settings.memory else SqliteStore(settings.data)
    stack.push_async_callback(store.close)
    return SingleService(store, metrics, settings.checkpoint_every)


@contextlib.asynccontextmanager
async def running(settings: Settings) -> AsyncIterator[Running]:
    """Serve on the current loop. The socket answers at once, and the body runs when the service is ready."""
    _check_exposure(settings)
    threading.stack_size(STACK_BYTES)
    stop, task, ready = asyncio.Event(), asyncio.current_task(), False

    def on_signal() -> None:
        stop.set()
        if task and not ready:
            task.cancel()

    async with contextlib.AsyncExitStack() as stack:
        stack.enter_context(_signals(on_signal))
        service = _service(settings, stack)
        bridges = Supervisor(settings.bridged, service)
        listener = stack.enter_context(_listen(settings))
        service.metrics.gauge("tracks", "Tracks that this process holds.", lambda: service.track_count)
        service.metrics.gauge(
            "ready",
            "1 while measurements can be taken.",
            lambda: not (service.trouble or service.metrics.full),
        )
        door = connections.Door(connections.raise_file_limit())
        config = uvicorn.Config(
            create_app(service, settings, settings.bridged.marks),
            http=functools.partial(connections.Http, door),  # type: ignore[arg-type]
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            ws_per_message_deflate=False,
            # A pong cannot be read while a sender is held back. TCP gives up a peer that takes no pings.
            ws_ping_interval=min(PING_SECONDS, settings.limits.stall),
            ws_ping_timeout=None,
            ws_max_size=settings.limits.body_bytes,
            timeout_graceful_shutdown=5,
        )
        server = _Uvicorn(config)
        serving = asyncio.create_task(server.serve([listener]))

        async def close_sockets() -> None:
            service.hub.closing.set()
            server.should_exit = True
            await serving

        stack.push_async_callback(close_sockets)
        await stack.enter_async_context(service.running(stop))
        stack.push_async_callback(close_sockets)
        await stack.enter_async_context(bridges.running())
        ready = True
        tune_interpreter()
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        yield Running(f"http://{host}:{listener.getsockname()[1]}", stop)


def run(main: Coroutine[Any, Any, None]) -> None:
    """Run a coroutine that serves, on the fastest loop that is installed."""
    logs.configure("text")
    with (
        asyncio.Runner(loop_factory=auto_loop_factory()) as runner,
        contextlib.suppress(asyncio.CancelledError),
    ):
        runner.run(main)
