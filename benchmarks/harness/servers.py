"""Server processes on loopback, stopped when their block ends."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx
import psutil

from benchmarks.harness.fleet import CONFIG

HOST = "127.0.0.1"
PROFILE = "fleet"
_READY_WITHIN = 180


@dataclass(frozen=True)
class Server:
    port: int
    process: psutil.Process

    @property
    def url(self) -> str:
        return f"http://{HOST}:{self.port}"

    def cpu_seconds(self) -> float:
        """Over all threads, the kernel's share included."""
        times = self.process.cpu_times()
        return times.user + times.system


@contextmanager
def kalmand(scratch: Path) -> Iterator[Server]:
    """kalmand at its defaults on a new SQLite store, with the fleet's config as the profile `PROFILE`."""
    with (
        tempfile.TemporaryDirectory(dir=scratch) as data,
        serve("kalmand", "serve", "--data", data) as server,
    ):
        httpx.put(f"{server.url}/v1/profiles/{PROFILE}", json=CONFIG, trust_env=False).raise_for_status()
        yield server


def filterpy() -> AbstractContextManager[Server]:
    """The FilterPy service, on the same uvicorn, event loop and HTTP parser as kalmand."""
    return serve("uvicorn", "benchmarks.filterpy_service:app", "--no-access-log")


@contextmanager
def floor(scratch: Path, reply: bytes) -> Iterator[Server]:
    """The floor service on a new SQLite store, answering every frame with `reply`."""
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        canned = Path(folder, "reply.json")
        canned.write_bytes(reply)
        with serve("benchmarks.floor_service", "--data", f"{folder}/data", "--reply", str(canned)) as server:
            yield server


@contextmanager
def serve(module: str, *arguments: str) -> Iterator[Server]:
    """Run a module that takes `--host` and `--port`, and wait for its `/readyz`."""
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", module, *arguments, "--host", HOST, "--port", str(port)]
    # Settings from the caller's shell must not change what is measured.
    env = {k: v for k, v in os.environ.items() if k == "KALMAND_CACHE" or not k.startswith("KALMAND_")}
    checkout = Path(__file__).resolve().parents[2]
    with (
        tempfile.TemporaryFile("w+", errors="replace") as log,
        subprocess.Popen(command, cwd=checkout, env=env, stdout=log, stderr=log) as process,
    ):
        try:
            server = Server(port, psutil.Process(process.pid))
            _wait_until_ready(server, process)
            yield server
        except Exception as error:
            log.seek(0)
            error.add_note(f"{module} printed:\n{log.read()[-4000:]}")
            raise
        finally:
            process.kill()


def _wait_until_ready(server: Server, process: subprocess.Popen[bytes]) -> None:
    deadline = time.monotonic() + _READY_WITHIN
    with httpx.Client(trust_env=False) as client:
        while process.poll() is None and time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                if client.get(f"{server.url}/readyz").is_success:
                    return
            time.sleep(0.05)
    raise RuntimeError("The server did not become ready.")
