"""Commands for a shell that start at once: each is forked from a process that has loaded everything.

Run as a script, this file stands in for the command. It hands its arguments, variables, folder and streams
to that process, and ends with the exit code that comes back.
"""

import json
import os
import signal
import socket
import sys

SOCKET = "RELAY_SOCKET"
"""The variable that names the socket."""


def serve(listener):
    """Runs `kalmand ARGUMENTS` or `python FILE` for each connection, until it is killed."""
    import gc
    import importlib
    from contextlib import suppress

    for name in ("pandas", "matplotlib.pyplot", "kalmand.export.plot", "kalmand_client.files"):
        importlib.import_module(name)
    gc.freeze()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        connection, _ = listener.accept()
        with connection:
            if os.fork() == 0:
                try:
                    listener.close()
                    code = _run(connection)
                    with suppress(OSError):
                        connection.sendall(bytes([code]))
                finally:
                    os._exit(0)


def _run(connection):
    import runpy
    import traceback

    from kalmand.cli import app
    from kalmand_client import AsyncClient, Client

    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    _, streams, _, _ = socket.recv_fds(connection, 1, 3)
    (program, *arguments), env, folder, group = json.loads(connection.makefile().readline())
    # Signals for the shell's job then reach this process too.
    os.setpgid(0, group)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(env)
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
    sys.stdin = os.fdopen(0, encoding="utf-8", closefd=False)
    sys.stdout, sys.stderr = (os.fdopen(it, "w", 1, encoding="utf-8", closefd=False) for it in (1, 2))
    # A client without an address must not go to the usual port, where someone's own service may be.
    for client in (Client, AsyncClient):
        client.__init__.__defaults__ = (env["KALMAND_URL"],)
    try:
        if program == "python":
            runpy.run_path(arguments[0], run_name="__main__")
        else:
            app(arguments, prog_name="kalmand")
    except SystemExit as ending:
        return ending.code or 0
    except BaseException:
        traceback.print_exc()
        return 1
    finally:
        sys.stdout.flush()
    return 0


def _ask():
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(os.environ[SOCKET])
        socket.send_fds(connection, [b"."], [0, 1, 2])
        request = [sys.argv[1:], dict(os.environ), os.getcwd(), os.getpgrp()]  # noqa: PTH109 (a slow import)
        connection.sendall(json.dumps(request).encode() + b"\n")
        return (connection.recv(1) or b"\xff")[0]


if __name__ == "__main__":
    sys.exit(_ask())
