"""The listening socket, and what is done with a connection before the application sees its requests."""

import asyncio
import contextlib
import logging
import socket
import sys
from typing import Any

import httptools
from starlette.types import Receive, Scope, Send
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from kalmand import logs
from kalmand.api import errors
from kalmand.api.access import PROBES
from kalmand.api.requests import ARRIVED
from kalmand.problems import Problem

log = logging.getLogger(__name__)

SPARE_FILES = 128
"""For the store, the bridges, and the connections that are only there to be refused."""
SURPLUS, SURPLUS_SECONDS = 32, 2
"""How many of those are kept at once, and for how long."""


def listen(host: str, port: int, stall: float) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    both = family == socket.AF_INET6 and socket.has_dualstack_ipv6()
    listener = socket.create_server((host, port), family=family, backlog=2048, dualstack_ipv6=both)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        # Closing a connection waits for its unsent data, which a stalled reader would keep for ever.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(2000 * stall))
    return listener


def raise_file_limit() -> int:
    """As far as the system allows. Returns the limit."""
    if sys.platform == "win32":
        return sys.maxsize
    import resource

    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    # macOS reports no hard limit, and refuses any above its own.
    for wanted in (1 << 20, 10_240) if hard == resource.RLIM_INFINITY else (hard,):
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            break
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


class Door:
    """Once files run short, a new connection gets one answer: a probe's, or a refusal."""

    def __init__(self, files: int) -> None:
        self.room = max(files - SPARE_FILES, files // 4)
        self._surplus: dict[asyncio.Transport, None] = {}
        self._warnings = logs.Sparing(log)
        cause = f"{self.room} are open, which is all that the limit of {files} open files leaves room for"
        cure = "close some, or raise the service's hard limit (ulimit -Hn, LimitNOFILE, --ulimit nofile)"
        self._problem = Problem(f"connections: {cause}; {cure}", "limit", 503)

    def keep_briefly(self, transport: asyncio.Transport) -> None:
        self._warnings.warn(f"Refused a connection. {self._problem}")
        self._surplus[transport] = None
        asyncio.get_running_loop().call_later(SURPLUS_SECONDS, self._close, transport)
        if len(self._surplus) > SURPLUS:
            self._close(next(iter(self._surplus)))

    def _close(self, transport: asyncio.Transport) -> None:
        self._surplus.pop(transport, None)
        transport.close()

    async def refuse(self, scope: Scope, receive: Receive, send: Send) -> None:
        response = errors.respond(self._problem)
        response.headers["Connection"] = "close"
        await response(scope, receive, send)


class _Corked:
    """A transport that sends a response's head together with its body, which halves the system calls."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport, self._head = transport, b""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        if self._head:
            self._transport.writelines((self._head, data))
            self._head = b""
        elif data.startswith(b"HTTP/"):
            self._head = data
            asyncio.get_running_loop().call_soon(self._flush)
        else:
            self._transport.write(data)

    def _flush(self) -> None:
        if self._head and not self._transport.is_closing():
            self._transport.write(self._head)
        self._head = b""

    def close(self) -> None:
        self._flush()
        self._transport.close()


class Http(HttpToolsProtocol):
    """It declines every upgrade but to a WebSocket. The parser would drop the body of such a request."""

    def __init__(self, door: Door, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._door, self._admitted, self._declined = door, True, False

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._corked: Any = _Corked(transport)
        if len(self.connections) > self._door.room:
            self._admitted = False
            self._door.keep_briefly(transport)

    def _should_upgrade(self) -> bool:
        return self._admitted and super()._should_upgrade()

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        while data:
            try:
                self.parser.feed_data(data)
            except httptools.HttpParserError:
                self.send_400_response("Invalid HTTP request received.")
            except httptools.HttpParserUpgrade as stop:
                if self._declined:
                    data = self._begin_again() + data[stop.args[0] :]
                    continue
                if self._should_upgrade():
                    self.handle_websocket_upgrade()
            return

    def _begin_again(self) -> bytes:
        """Take a new parser, and give the request's head without the offer."""
        version = self.parser.get_http_version().encode()
        lines = [b"%b %b HTTP/%b" % (self.parser.get_method(), self.url, version)]
        lines += [b"%b: %b" % header for header in self.headers if header[0] != b"upgrade"]
        self.parser, self._declined = httptools.HttpRequestParser(self), False
        self.parser.set_dangerous_leniencies(lenient_data_after_close=True)
        return b"\r\n".join([*lines, b"", b""])

    def on_headers_complete(self) -> None:
        if self.parser.should_upgrade() and not self._should_upgrade():
            self._declined = any(name == b"upgrade" for name, _ in self.headers)
        if not self._admitted and self.url.partition(b"?")[0].decode("latin-1") not in PROBES:
            self.app = self._door.refuse
        if not self._declined:
            super().on_headers_complete()
            if self.cycle:
                self.cycle.transport = self._corked

    def on_message_complete(self) -> None:
        if not self._declined:
            self.scope[ARRIVED] = True  # type: ignore[literal-required]
            super().on_message_complete()
