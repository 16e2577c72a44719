"""HTTP requests and WebSocket connections to one service, and the rules for trying again."""

import asyncio
import logging
import os
import random
import re
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

import httpx
import orjson
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, InvalidHandshake, InvalidStatus
from websockets.frames import CloseCode

from kalmand_client._encoding import plain
from kalmand_client.errors import KalmandError, NotFoundError, UnavailableError, from_response
from kalmand_client.packing import MEDIA_TYPE, is_packed, unpack

logger = logging.getLogger("kalmand_client")

Query = Mapping[str, Any]

FIRST_PAUSE = 0.05
LONGEST_PAUSE = 2.0
LARGEST_REPLY = 2**30
# Connecting again would only be refused again.
_FINAL_CLOSES = {CloseCode.POLICY_VIOLATION: "refused", CloseCode.MESSAGE_TOO_BIG: "limit"}


class Backoff:
    """Pauses between attempts, and gives up `patience` seconds after the first of a run of failures."""

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self.reset()

    def reset(self) -> None:
        self._deadline: float | None = None
        self._pause = FIRST_PAUSE

    async def wait(self, error: UnavailableError, at_least: float = 0.0) -> None:
        now = time.monotonic()
        if self._deadline is None:
            self._deadline = now + self._patience
            if at_least < self._patience:
                logger.warning("%s; retrying for up to %g s", error.detail, self._patience)
        if now + at_least >= self._deadline:
            raise error
        # The random factor keeps a fleet of clients from returning all at once.
        pause = max(at_least, self._pause * random.uniform(0.5, 1.0))
        await asyncio.sleep(min(pause, self._deadline - now))
        self._pause = min(2 * self._pause, LONGEST_PAUSE)


class Transport:
    def __init__(self, url: str, key: str | None, timeout: float, retry_for: float) -> None:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
            raise ValueError(f"url must look like http://127.0.0.1:8000, not {url!r}")
        self.url = parts.geturl().rstrip("/")
        key = (os.environ.get("KALMAND_KEY", "") if key is None else key).strip()
        # Left to the HTTP libraries, the error would quote the key.
        if not re.fullmatch(r"[!-~]*", key):
            raise ValueError("key (or KALMAND_KEY) must be printable ASCII without spaces")
        self._key = key
        self._credentials = {"Authorization": f"Bearer {key}"} if key else {}
        self.timeout = timeout
        self.retry_for = retry_for
        self.takes_arrays = True
        """Until the service turns out to be of a release before them."""
        # A proxy named in the environment cannot reach this machine's loopback.
        self._direct = parts.hostname in ("localhost", "127.0.0.1", "::1")
        mounts = {f"all://{parts.netloc.rpartition('@')[2]}": None} if self._direct else None
        self._http = httpx.AsyncClient(timeout=timeout, mounts=mounts, headers=self._credentials)

    def without_retries(self) -> "Transport":
        """Another connection to the same service."""
        return Transport(self.url, self._key, self.timeout, 0)

    async def close(self) -> None:
        await self._http.aclose()

    async def answers(self, path: str) -> bool:
        """Whether one GET succeeds."""
        try:
            return (await self._http.get(self.url + path)).is_success
        except httpx.TransportError:
            return False

    async def request(
        self, method: str, path: str, query: Query | None = None, body: bytes | None = None, work: float = 0
    ) -> Any:
        """The decoded reply. Every request of the API is safe to repeat, so every one is retried.

        `work` is the seconds that the service may compute for, on top of the timeout.
        """
        timeout = httpx.Timeout(self.timeout, read=self.timeout + work)
        backoff = Backoff(self.retry_for)
        headers = {"Content-Type": MEDIA_TYPE if is_packed(body) else "application/json"} if body else None
        address = self._address(path, query or {})
        maybe_done = False
        while True:
            try:
                response = await self._http.request(
                    method, address, content=body, headers=headers, timeout=timeout
                )
            except httpx.TransportError as cause:
                maybe_done |= not isinstance(cause, httpx.ConnectError | httpx.ConnectTimeout)
                await backoff.wait(self._unreachable(cause))
                continue
            if response.is_success:
                return self.decode(response.content) if response.content else None
            error = from_response(response.status_code, response.content)
            if method == "DELETE" and maybe_done and isinstance(error, NotFoundError):
                return None
            if not isinstance(error, UnavailableError):
                raise error
            await backoff.wait(error, _seconds(response.headers.get("Retry-After", "")))

    async def pages(self, path: str, query: Query) -> AsyncIterator[Any]:
        """The items of each page, or all of a page of arrays."""
        cursor = None
        while True:
            page = await self.request("GET", path, {**query, "cursor": cursor})
            yield page.get("items", page)
            if (cursor := page["next"]) is None:
                return

    @asynccontextmanager
    async def socket(self, path: str, query: Query) -> AsyncIterator[ClientConnection]:
        """One connection. A failure is a KalmandError: an UnavailableError if another try may work."""
        try:
            socket = await connect(
                "ws" + self._address(path, query).removeprefix("http"),
                additional_headers=self._credentials,
                compression=None,
                max_size=LARGEST_REPLY,
                max_queue=4,
                open_timeout=self.timeout,
                close_timeout=1,
                proxy=None if self._direct else True,
            )
            try:
                yield socket
            finally:
                try:
                    async with asyncio.timeout(1):
                        await socket.close()
                except TimeoutError:
                    pass
                finally:
                    socket.transport.abort()
        except InvalidStatus as cause:
            raise from_response(cause.response.status_code, bytes(cause.response.body)) from None
        except ConnectionClosed as cause:
            close = cause.rcvd or cause.sent
            for number, code in _FINAL_CLOSES.items():
                if close is not None and close.code == number:
                    raise KalmandError(code, f"the socket was closed with {close}") from None
            raise self._unreachable(cause) from cause
        except (OSError, InvalidHandshake) as cause:
            raise self._unreachable(cause) from cause

    def decode(self, body: bytes) -> Any:
        try:
            return unpack(body) if is_packed(body) else orjson.loads(body)
        except (ValueError, KeyError):
            raise KalmandError("bad_reply", f"{self.url} did not answer in JSON; is it kalmand?") from None

    def _address(self, path: str, query: Query) -> str:
        given = {name: plain(value) for name, value in query.items() if value is not None}
        return self.url + path + ("?" + urlencode(given, doseq=True) if given else "")

    def _unreachable(self, cause: Exception) -> UnavailableError:
        return UnavailableError(
            "unreachable", f"cannot reach {self.url} ({str(cause) or type(cause).__name__})"
        )


def path_of(collection: str, name: str | int) -> str:
    text = str(name)
    if not text or "/" in text:
        raise ValueError(f"a name must have at least one character and no '/', not {text!r}")
    # Unescaped, "." and ".." would be resolved as path segments.
    return f"/v1/{collection}/{quote(text, safe='').replace('.', '%2E')}"


def _seconds(retry_after: str) -> float:
    """Retry-After, which RFC 9110 lets be a number of seconds or a date."""
    with suppress(ValueError):
        return float(retry_after)
    with suppress(ValueError):
        return parsedate_to_datetime(retry_after).timestamp() - time.time()
    return 0.0
