"""Running the `kalmand` command as a process of its own.

Most are forked from one that has imported the service and loaded the kernels, which saves seconds each.
"""

import multiprocessing
import os
import subprocess
import sys

_FORKS = multiprocessing.get_context("forkserver" if sys.platform == "linux" else "spawn")
_FORKS.set_forkserver_preload(["scripts.preloaded"])


def start(arguments, env, log):
    """Something like a `Popen`. It has none of this process's KALMAND_* variables but those in `env`."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("KALMAND_")}
    whole = {**inherited, "PYTHONUNBUFFERED": "1", **env}
    with log.open("wb") as sink:
        if all(name.startswith("KALMAND_") and name != "KALMAND_CACHE" for name in env):
            return _Forked(arguments, whole, log)
        command = [sys.executable, "-m", "kalmand", *arguments]
        return subprocess.Popen(command, env=whole, stdin=subprocess.DEVNULL, stdout=sink, stderr=sink)


def fork(function, *arguments):
    """A started `multiprocessing.Process` that has the service imported and the kernels loaded."""
    process = _FORKS.Process(target=function, args=arguments, daemon=True)
    process.start()
    return process


def _run(arguments, env, log):
    from kalmand.cli import app

    os.environ.clear()
    os.environ.update(env)
    sink = os.open(log, os.O_WRONLY | os.O_APPEND)
    for stream in (1, 2):
        os.dup2(sink, stream)
    app(arguments, prog_name="kalmand")


class _Forked:
    def __init__(self, *arguments):
        self._process = fork(_run, *arguments)
        self.pid, self.kill, self.terminate = self._process.pid, self._process.kill, self._process.terminate

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("kalmand", timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)
