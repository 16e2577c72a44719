"""Reaching NATS, and what every node of a cluster must agree on."""

import asyncio
import contextlib
import logging
import re
import ssl
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import nats
import nats.errors
from nats.aio.client import Client
from nats.js import JetStreamContext, api
from nats.js.errors import APIError, BucketNotFoundError, KeyNotFoundError, KeyWrongLastSequenceError
from nats.js.kv import KeyValue

from kalmand.storage.base import FORMAT_VERSION, StoreError

log = logging.getLogger(__name__)
T = TypeVar("T")

PARTITIONS = 32
PIECE_BYTES = 900_000
"""The most in one message. The server's 1 MiB includes headers, and going over closes the client for good."""
ATTEMPT_SECONDS = 2.0
PATIENCE_SECONDS = 15.0
"""How long an operation is tried. Writes stall for up to 8 s after a stream's leader dies."""

FAILURES = (nats.errors.Error, TimeoutError, OSError)


@dataclass(frozen=True)
class Access:
    urls: str
    user: str | None = None
    password: str | None = None
    credentials: Path | None = None
    ca: Path | None = None
    cert: Path | None = None
    key: Path | None = None
    replicas: int | None = None
    name: str = "kalmand"


async def persist(attempt: Callable[[], Awaitable[T]], what: str, seconds: float = PATIENCE_SECONDS) -> T:
    """Try something that is safe to repeat until it works, or the server says that it is wrong."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            return await attempt()
        except FAILURES as error:
            if isinstance(error, APIError) and error.code in (400, 404) and error.err_code not in _PASSING:
                raise
            if time.monotonic() > deadline:
                raise StoreError(
                    f"Cannot {what}: NATS has no quorum or cannot be reached ({error!r})."
                ) from error
            await asyncio.sleep(0.1)


_PASSING = (10005,)
"""Too few servers are up to place a stream."""


class Connection:
    settings: KeyValue

    def __init__(self, client: Client, access: Access) -> None:
        self.client, self.name = client, access.name
        self.js: JetStreamContext = client.jetstream(timeout=ATTEMPT_SECONDS)
        self.replicas = access.replicas or (3 if client._server_info.get("cluster") else 1)
        self.format = 0
        """The cluster's, as last read. No node writes a later one."""

    @classmethod
    async def open(cls, access: Access) -> "Connection":
        """Waits for NATS for as long as it takes, and checks the format of what is stored there."""
        refused, said = asyncio.get_running_loop().create_future(), set()

        async def on_error(error: Exception) -> None:
            if re.search("authorization|certificate", str(error), re.IGNORECASE) and not refused.done():
                refused.set_result(str(error))
            elif (kind := type(error)) not in said:
                said.add(kind)
                log.warning("Waiting for NATS: %s", kind.__name__)

        options: dict[str, Any] = {"user": access.user, "password": access.password, "tls": _tls(access)}
        connecting = asyncio.ensure_future(
            nats.connect(
                [url.strip() for url in access.urls.split(",")],
                user_credentials=str(access.credentials) if access.credentials else None,
                error_cb=on_error,
                max_reconnect_attempts=-1,
                reconnect_time_wait=0.3,
                ping_interval=2,
                max_outstanding_pings=3,
                pending_size=64 << 20,
                name="kalmand",
                **options,
            )
        )
        try:
            await asyncio.wait([connecting, refused], return_when=asyncio.FIRST_COMPLETED)
            if not connecting.done():
                raise StoreError(
                    f"NATS refused the connection: {refused.result()}. Check KALMAND_NATS_* settings."
                )
            connection = cls(connecting.result(), access)
        except FAILURES as error:
            raise StoreError(
                f"Cannot use NATS: {error}. Check --nats and the KALMAND_NATS_* settings."
            ) from None
        finally:
            connecting.cancel()
        try:
            connection.settings = await connection.bucket("settings")
            await persist(connection.read_format, "read the format version")
        except BaseException:
            await connection.close()
            raise
        return connection

    async def bucket(self, purpose: str, ttl: float | None = None) -> KeyValue:
        async def attempt() -> KeyValue:
            name = f"{self.name}_{purpose}"
            with contextlib.suppress(BucketNotFoundError):
                return await self.js.key_value(name)
            # Reads are not direct, so that they come from the leader and are never stale.
            config = api.KeyValueConfig(bucket=name, ttl=ttl, replicas=self.replicas, direct=False)
            return await self.js.create_key_value(config)

        while True:
            try:
                return await persist(attempt, "open a bucket", 10)
            except StoreError as error:
                log.warning("Waiting for JetStream, which must be enabled. %s", error)

    async def read_format(self) -> int:
        """Bring `format` up to date and return its revision. One that is too new is a `StoreError`."""
        try:
            entry = await self.settings.get("format")
        except KeyNotFoundError:
            with contextlib.suppress(KeyWrongLastSequenceError):
                await self.settings.create("format", b"%d" % FORMAT_VERSION)
            entry = await self.settings.get("format")
        found = (entry.value or b"").decode(errors="replace")
        if found not in map(str, range(1, FORMAT_VERSION + 1)):
            cause = f"The cluster's format version is {found}, and this kalmand reads up to {FORMAT_VERSION}"
            raise StoreError(f"{cause}. Upgrade kalmand, or use another KALMAND_NATS_NAME.")
        self.format = max(self.format, int(found))  # Reads can overtake each other.
        return entry.revision or 0

    async def raise_format(self) -> None:
        """Keep earlier releases from starting. It never undoes what a later release has set meanwhile."""
        revision = await self.read_format()
        while self.format < FORMAT_VERSION:
            with contextlib.suppress(KeyWrongLastSequenceError):
                await self.settings.update("format", b"%d" % FORMAT_VERSION, revision)
            revision = await self.read_format()

    async def close(self) -> None:
        with contextlib.suppress(*FAILURES):
            await self.client.close()


def _tls(access: Access) -> ssl.SSLContext | None:
    if not (access.ca or access.cert):
        return None
    try:
        context = ssl.create_default_context(cafile=access.ca)
        if access.cert:
            context.load_cert_chain(access.cert, access.key)
    except OSError as error:
        raise StoreError(
            f"Cannot read the TLS files for NATS: {error}. Check KALMAND_NATS_CA, _CERT and _KEY."
        ) from None
    return context
