"""Drive the real service over a faulty store, and compare it with one that meets no fault.

python -m scripts.fault_simulation --faults 10000
"""

import argparse
import asyncio
import itertools
import logging
import random
from collections import Counter
from contextlib import closing
from unittest.mock import patch

import httpx

from kalmand.api.app import create_app
from kalmand.api.options import Options
from kalmand.config import profiles
from kalmand.config.limits import Limits
from kalmand.engine.metrics import Metrics
from kalmand.engine.single import SingleService
from kalmand.storage.base import Store
from kalmand.storage.memory import MemoryStore
from scripts import forked, mixed_load
from scripts.faulty_store import Faults, FaultyStore

SENDER = "a"
WRITES, KINDS = 40, 2
"""In one episode, which starts from an empty store."""


class Host(httpx.BaseTransport):
    """A service in this process. Its loop turns only during a request."""

    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._app = create_app(SingleService(MemoryStore(), Metrics(Limits()), 1), Options())
        self._stop, self._serving = asyncio.Event(), self._loop.create_task(asyncio.sleep(0))
        self.http = httpx.Client(transport=self, base_url="http://localhost", trust_env=False)

    def start(self, store: Store, checkpoint_every: int, limits: Limits | None = None) -> None:
        async def serve(stop: asyncio.Event) -> None:
            async with service.running(stop):
                await stop.wait()

        self._halt()
        service = self._app.state.service = SingleService(
            store, Metrics(limits or Limits()), checkpoint_every
        )
        self._stop = asyncio.Event()
        self._serving = self._loop.create_task(serve(self._stop))
        started = self._loop.create_task(service.startup.wait())
        self._loop.run_until_complete(asyncio.wait([started, self._serving], return_when="FIRST_COMPLETED"))
        if started.cancel():
            failed, self._serving = self._serving, self._loop.create_task(asyncio.sleep(0))
            raise AssertionError(f"it does not recover: {failed.exception()!r}")

    def _halt(self) -> None:
        self._stop.set()
        self._loop.run_until_complete(self._serving)

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        async def ask() -> httpx.Response:
            response = await httpx.ASGITransport(self._app).handle_async_request(request)
            return httpx.Response(response.status_code, content=await response.aread())

        return self._loop.run_until_complete(ask())

    def close(self) -> None:
        self._halt()
        self._loop.run_until_complete(self._loop.shutdown_asyncgens())
        self._loop.close()


def _is_compared(write: mixed_load.Write) -> bool:
    """Fits are slow. Under `retention`, a patch starts to filter at what the last checkpoint has left."""
    kind = write.route.rpartition("-")[2]
    return write.kind != "fit" and not (write.kind == "patch" and "retention" in mixed_load.CONFIGS[kind])


class Episode:
    def __init__(self, seed: int, tried: Host, reference: Host, kind: type[FaultyStore]) -> None:
        chance = random.Random(seed)
        self.faults = Faults(seed, chance.choice((0.05, 0.1, 0.25)))
        self._every, self._kinds = chance.choice((1, 70, 300)), chance.sample([*mixed_load.CONFIGS], KINDS)
        self._seed, self._tried, self._reference = seed, tried, reference
        # In every other episode, each track leaves memory whenever it can.
        self._limits = Limits(resident_bytes=0, quiet_seconds=0) if seed % 2 else Limits()
        self._store = kind(MemoryStore(), self.faults)
        self._known: mixed_load.Document | None = None

    def run(self) -> None:
        self._reference.start(MemoryStore(), 10**9)
        self._tried.start(self._store, self._every, self._limits)
        try:
            writes = filter(_is_compared, mixed_load.writes(SENDER, self._kinds, self._seed))
            for write in itertools.islice(writes, WRITES):
                self._deliver(write)
            self._restart()
            assert self._state() == self._expected(), "the end differs"
        finally:
            self._store.cut = True

    def _restart(self) -> None:
        self._store.cut = True
        self._store = type(self._store)(self._store.disk, self.faults)
        self._tried.start(self._store, self._every, self._limits)

    def _expected(self) -> mixed_load.Document:
        self._known = self._known or mixed_load.state(self._reference.http, SENDER)
        return self._known

    def _refer(self, write: mixed_load.Write) -> tuple[int, object]:
        self._known = None
        return write.send(self._reference.http)

    def _state(self) -> mixed_load.Document:
        """A cut may come while the service recovers. Looking puts backlogs in place, so it meets none."""
        while self._store.cut:
            self._restart()
        with patch.object(self.faults, "rate", 0):
            # Reading a backlog while the store refuses writes would leave it where it is.
            while self._tried.http.put(
                "/v1/profiles/probe", json=mixed_load.CONFIGS["level"]
            ).is_server_error:
                pass
            return mixed_load.state(self._tried.http, SENDER)

    def _deliver(self, write: mixed_load.Write) -> None:
        for _ in range(10_000):
            reply = self._tried.http.request(write.method, write.route, json=write.body)
            if reply.status_code != 503:
                got = reply.status_code, reply.json() if write.method == "POST" else None
                assert got == self._refer(write), f"the reply to {write} differs"
                if write.kind == "read":
                    assert self._state() == self._expected(), "a backlog differs"
                return
            if self._store.cut and (found := self._state()) != self._expected():
                # It was not acknowledged, so it may have happened, if wholly.
                self._refer(write)
                assert found == self._expected(), f"a cut near {write} changed the state"
                return
        raise AssertionError(f"{write} is refused for good")


def simulate(faults: int, seed: int = 0, kind: type[FaultyStore] = FaultyStore) -> Counter[str]:
    """Run episodes until that many faults have struck, and return them. A difference is an AssertionError."""
    struck = Counter[str]()
    with (
        closing(Host()) as tried,
        closing(Host()) as reference,
        patch("kalmand.engine.checkpoints.RETRY_SECONDS", 0),
        patch("kalmand.config.profiles.built_in", return_value=profiles.built_in()),
    ):
        while struck.total() < faults:
            episode = Episode(seed, tried, reference, kind)
            try:
                episode.run()
            except AssertionError as error:
                raise AssertionError(f"With --seed {seed}, {error}") from error
            struck, seed = struck + episode.faults.struck, seed + 1
    return struck


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    logging.disable(logging.ERROR)
    forked.load_kernels()
    met = simulate(arguments.faults, arguments.seed)
    print(*(f"{count:6} {fault}" for fault, count in sorted(met.items())), sep="\n")
    print(f"{met.total()} faults lost nothing and changed no estimate.")
