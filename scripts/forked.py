"""Servers on loopback, forked from a process that has loaded the kernels, so that they start at once."""

import logging
import multiprocessing
import os
import socket
import time
from contextlib import suppress
from typing import Any

import httpx

import kalmand.fitting.fit  # noqa: F401 (or else a short-lived server would spend its life importing SciPy)
from kalmand import server
from kalmand.engine import warmup
from kalmand.settings import Settings


def load_kernels() -> None:
    """Also forgets the caller's settings, which are meant for another server."""
    for name in [name for name in os.environ if name.startswith("KALMAND_") and name != "KALMAND_CACHE"]:
        del os.environ[name]
    warmup.everything()


class Server:
    def __init__(self, **settings: Any) -> None:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        self._settings = Settings(host="127.0.0.1", port=port, **settings)
        self._process = multiprocessing.get_context("fork").Process(target=self._serve)
        self._process.start()
        # Plain HTTP needs no certificates, and loading them is slow.
        self.http = httpx.Client(
            base_url=f"http://127.0.0.1:{port}", timeout=120, trust_env=False, verify=False
        )

    def _serve(self) -> None:
        async def serve() -> None:
            async with server.running(self._settings) as running:
                await running.stopped()

        logging.disable(logging.INFO)
        server.run(serve())

    def wait_until_ready(self) -> None:
        while self._process.is_alive():
            with suppress(httpx.TransportError):
                if self.http.get("/readyz").is_success:
                    return
            time.sleep(0.02)
        raise AssertionError("the server did not start")

    def kill(self) -> None:
        alive = self._process.is_alive()
        self._process.kill()
        self._process.join()
        if not alive:
            raise AssertionError("the server had ended by itself")

    def stop(self) -> None:
        self._process.terminate()
        self._process.join()

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        self.http.close()
