"""Follows a page of the manual as a reader would: block by block, in one folder, each in a new terminal."""

import fcntl
import math
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx

from support import processes, relay
from support.nats import free_ports

DOCUMENTED_PORTS = ("8000", "8001", "8002", "4222")
"""Each is replaced by a free one. The first is the service's."""

_SERVES = re.compile(r"\bkalmand (serve|demo(?! --url))\b")
_NEEDS_A_SERVICE = re.compile(r":8000\b|Client\(|\bkalmand (simulate|backup)\b")
_ADDRESS = re.compile(r"(?<=://)[^/\s'\"]+|\b(?:localhost|\d+\.\d+\.\d+\.\d+):\d+")
_NUMBER = r"(?<![\d.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"

# Simulations of many tracks are cut short: at their full size they would take most of the time.
_KALMAND = """#!/bin/sh
case "$* " in
    simulate*"--tracks 1 "*) ;;
    simulate*--endless*) set -- "$@" --tracks 2 ;;
    simulate*) set -- "$@" --tracks 2 --steps 20 ;;
esac
exec {relay} kalmand "$@"
"""
_RELAY = shlex.join([sys.executable, "-I", "-S", relay.__file__])


@contextmanager
def terminals():
    """The variables of a shell whose `kalmand` starts at once, and whose curl fails on an error status."""
    # A socket's path must be short.
    with tempfile.TemporaryDirectory() as name, socket.socket(socket.AF_UNIX) as listener:
        folder = Path(name)
        listener.bind(str(folder / "socket"))
        listener.listen()
        (folder / "kalmand").write_text(_KALMAND.format(relay=_RELAY))
        (folder / "kalmand").chmod(0o755)
        (folder / ".curlrc").write_text("fail-with-body\nsilent\nshow-error\n")
        inherited = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith("KALMAND_") and not name.lower().endswith("_proxy")
        }
        path = os.pathsep.join([name, sysconfig.get_path("scripts"), os.environ["PATH"]])
        process = processes.fork(relay.serve, listener)
        try:
            yield inherited | {"PATH": path, "CURL_HOME": name, relay.SOCKET: str(folder / "socket")}
        finally:
            process.kill()
            process.join()


class Job:
    """A shell, and all that it starts."""

    def __init__(self, script, folder, env, log):
        self.script, self._out, self._err = script, log.with_suffix(".out"), log.with_suffix(".err")
        with self._out.open("ab") as out, self._err.open("ab") as err:
            # Every process of the job inherits this lock, so it is free once they have all ended.
            fcntl.flock(err, fcntl.LOCK_EX)
            self.shell = subprocess.Popen(
                ["bash", "-e", "-u", "-o", "pipefail", "-c", script],
                cwd=folder,
                env=env,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                process_group=0,
            )

    @property
    def printed(self):
        return self._out.read_text(errors="replace")

    @property
    def output(self):
        return self._err.read_text(errors="replace") + self.printed

    def __str__(self):
        return (
            f"{self.script}\ngave:\n{self.printed[-1000:]}\n{self._err.read_text(errors='replace')[-3000:]}"
        )

    def run_until(self, condition):
        while not condition():
            assert self.shell.poll() is None, f"It ended by itself:\n{self}"
            time.sleep(0.02)

    def stop(self, number=signal.SIGTERM):
        with self._err.open("rb") as err:
            try:
                fcntl.flock(err, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                with suppress(ProcessLookupError):
                    os.killpg(self.shell.pid, number)
                fcntl.flock(err, fcntl.LOCK_EX)
        self.shell.wait()


class Reader:
    """A block that needs a service gets one, unless the page has started its own.

    One that ends in `kalmand serve` is left running once it is ready, and replaces the service before it. One
    that says "until Ctrl-C" is stopped once it has printed something or fed the service.
    """

    def __init__(self, folder, env):
        self.folder, self._logs = folder / "work", folder / "logs"
        self.folder.mkdir()
        self._logs.mkdir()
        self._ports = dict(zip(DOCUMENTED_PORTS, map(str, free_ports(len(DOCUMENTED_PORTS))), strict=True))
        url = f"http://127.0.0.1:{self._ports['8000']}"
        self._env = env | {"KALMAND_PORT": self._ports["8000"], "KALMAND_URL": url}
        self._env["KALMAND_DATA"] = str(folder / "data")
        self.http = httpx.Client(base_url=url, timeout=60, trust_env=False, verify=False)
        self._jobs, self._services = [], []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.http.close()
        for job in reversed(self._jobs):
            job.stop(signal.SIGKILL)

    def localised(self, text):
        """With this reader's ports, and on loopback. Any other address is refused."""
        ports = "|".join(self._ports)
        text = re.sub(rf"(?:(?<=:)|(?<=--port ))({ports})\b", lambda it: self._ports[it[1]], text)
        text = text.replace("--host 0.0.0.0", "--host 127.0.0.1").replace("localhost:", "127.0.0.1:")
        own = {f"127.0.0.1:{port}" for port in self._ports.values()}
        # Only a viewer's browser asks for tiles.
        named = set(_ADDRESS.findall(re.sub(r"KALMAND_TILES=\S+", "", text)))
        named |= {f"127.0.0.1:{port}" for port in re.findall(r"--port[ =](\d+)", text)}
        named |= set(re.findall(r"--host[ =](?!127\.0\.0\.1\b)(\S+)", text))
        assert named <= own, f"The tests have no server at {sorted(named - own)}"
        return text

    def follow(self, language, text):
        """What it printed, on both streams."""
        script, serves = self.localised(text), _SERVES.search(text)
        if language == "python":
            file = self._logs / f"snippet{len(self._jobs)}.py"
            file.write_text(script, encoding="utf-8")
            script = f"{_RELAY} python {shlex.quote(str(file))}"
        if serves or "kalmand migrate" in text:
            self.stop_services()
        elif _NEEDS_A_SERVICE.search(text):
            self.serve()

        endless = "until Ctrl-C" in text and not serves
        before = self._taken() if endless else None
        job = Job(script, self.folder, self._env, self._logs / str(len(self._jobs)))
        self._jobs.append(job)
        if serves:
            self._services.append(job)
        if _SERVES.search(text.strip().splitlines()[-1]) and not text.strip().endswith("&"):
            job.run_until(self._is_ready)
        elif endless:
            job.run_until(lambda: job.printed or self._taken() > before)
            job.stop()
        else:
            assert job.shell.wait() == 0, str(job)
        assert not re.search(r'Traceback|Warning: (?!Problem|Transient)|"status": ?"rejected"', job.output), (
            job
        )
        return job.output

    def serve(self):
        if not self._services:
            self.follow("sh", "kalmand serve")

    def stop_services(self):
        while self._services:
            self._services.pop().stop()

    def _is_ready(self):
        with suppress(httpx.TransportError):
            return self.http.get("/readyz").is_success

    def _taken(self):
        return sum(self.http.get("/v1/status").json()["measurements"].values())


def shows(output, shown):
    """Whether the output has the shown lines in order. … stands for anything, and numbers may be 1% off."""
    position = 0
    for piece in filter(str.strip, re.split(r"[\n…]", shown)):
        words = [r"\s*".join(map(re.escape, it.split())) for it in re.split(_NUMBER, piece)]
        wanted = re.findall(_NUMBER, piece)
        for found in re.compile(rf"\s*({_NUMBER})\s*".join(words)).finditer(output, position):
            if all(map(_is_near, found.groups(), wanted)):
                position = found.end()
                break
        else:
            return False
    return True


def _is_near(found, shown):
    """Or equal as far as it is shown."""
    last_digit = 10.0 ** -len(shown.partition(".")[2]) if "." in shown else 0
    return math.isclose(float(found), float(shown), rel_tol=0.01, abs_tol=last_digit)
