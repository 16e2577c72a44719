"""Subscribers that leave the processor to the server: they count bytes, and parse nothing."""

import socket
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

from websockets.client import ClientProtocol
from websockets.uri import parse_uri

from benchmarks.harness.servers import HOST

_SWEEP_SECONDS = 0.05
# On Linux this drops TCP data without copying it: see tcp(7).
_DISCARD = socket.MSG_TRUNC if sys.platform == "linux" else 0


@contextmanager
def audience(port: int, queries: Sequence[str], stalled: str) -> Iterator[list[int]]:
    """A reader for each query, and one that never reads. Gives the running count of each reader's bytes."""
    received, done, room = [0] * len(queries), threading.Event(), bytearray(2**22)

    def sweep() -> None:
        while not done.wait(_SWEEP_SECONDS):
            for number, reader in enumerate(readers):
                with suppress(BlockingIOError):
                    received[number] += reader.recv_into(room, 0, _DISCARD)

    with ExitStack() as stack:
        *readers, _ = (stack.enter_context(_subscribed(port, query)) for query in [*queries, stalled])
        sweeping = stack.enter_context(ThreadPoolExecutor(1)).submit(sweep)
        try:
            yield received
        finally:
            done.set()
        sweeping.result()


@contextmanager
def _subscribed(port: int, query: str) -> Iterator[socket.socket]:
    protocol = ClientProtocol(parse_uri(f"ws://{HOST}:{port}/v1/subscribe?{query}"))
    protocol.send_request(protocol.connect())
    with socket.create_connection((HOST, port), timeout=60) as connection:
        connection.sendall(b"".join(protocol.data_to_send()))
        if not (head := connection.recv(12, socket.MSG_WAITALL)).endswith(b" 101"):
            raise RuntimeError(f"Expected a WebSocket, and got {head!r}.")
        connection.setblocking(False)
        yield connection
