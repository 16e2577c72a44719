"""Filling a kalmand process with tracks and history, as fast as it takes them."""

import asyncio
import http.client
import time
from contextlib import AbstractContextManager, closing
from pathlib import Path
from typing import Any

import httpx
import orjson

from benchmarks.harness import clients, servers
from benchmarks.harness.fleet import CONFIG, Fleet, Lanes
from benchmarks.harness.servers import Server

FRAME_SIZE = 500
FULL_WINDOW = 45
"""Steps after which a track has filled its window and has begun to make history."""
_UNTIL_DONE = 3600


def on_store(data: Path, checkpoint_every: int | None = None) -> AbstractContextManager[Server]:
    """kalmand on a store that outlives it. The end of the block is a kill -9."""
    command = ("serve", "--data", str(data))
    if checkpoint_every is None:
        return servers.serve("kalmand", *command)
    setting = ("KALMAND_CHECKPOINT_EVERY", str(checkpoint_every))
    return servers.serve("benchmarks.harness.configured", *setting, *command)


def call(server: Server, method: str, path: str, body: object = None) -> Any:
    reply = httpx.request(method, server.url + path, json=body, trust_env=False, timeout=300)
    if not reply.is_success:
        raise RuntimeError(f"{method} {path} gave {reply.status_code}: {reply.text[:500]}")
    return reply.json()


def fetch(server: Server, method: str, path: str, body: object = None) -> bytes:
    """A reply's first 64 KiB. The rest is read and dropped, at next to no cost to other threads."""
    with closing(http.client.HTTPConnection(servers.HOST, server.port, timeout=300)) as connection:
        connection.request(method, path, None if body is None else orjson.dumps(body))
        reply = connection.getresponse()
        start, rest = reply.read(2**16), bytearray(2**20)
        if reply.status != http.client.OK:
            raise RuntimeError(f"{method} {path} gave {reply.status}: {start[:500]!r}")
        while reply.readinto(rest):
            pass
    return start


def define_fleet(server: Server, **changes: object) -> None:
    call(server, "PUT", f"/v1/profiles/{servers.PROFILE}", CONFIG | changes)


def pour(
    server: Server,
    lanes: Lanes,
    *,
    profile: str = servers.PROFILE,
    reply: str = "ack",
    seconds: float = _UNTIL_DONE,
    in_flight: int = 8,
    pause: float = 0,
) -> float:
    """Send frames until they or the seconds run out, and give the measurements taken a second."""
    taken = 0

    def count(frame: bytes) -> None:
        nonlocal taken
        # A profile with a gate turns a few true readings away, after doing the work.
        used = frame.count(b'"accepted"') + frame.count(b'"outlier"')
        if not used or used != frame.count(b'"track"'):
            raise RuntimeError(f"Not every measurement was taken. The reply begins {frame[:500]!r}.")
        taken += used

    query, start = f"profile={profile}&reply={reply}", time.perf_counter()
    asyncio.run(
        clients.over_websocket(server.port, query, lanes, seconds, count, in_flight=in_flight, pause=pause)
    )
    return taken / (time.perf_counter() - start)


def steps_of(fleet: Fleet, tracks: int, steps: int) -> Lanes:
    """Frames that leave no reading out, which needs `tracks` to be a multiple of the frame or below it."""
    return fleet.frames(steps, min(FRAME_SIZE, tracks))


def lone_track(fleet: Fleet, name: str, steps: int) -> Lanes:
    """More steps of a fleet of one, under a name that no other fleet has."""
    frames = fleet.frames(steps, min(FRAME_SIZE, steps))[0]
    return [[frame.replace(b'"track-0"', orjson.dumps(name)) for frame in frames]]
