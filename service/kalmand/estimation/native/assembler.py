"""From LLVM's text to machine code, in this process or beside it.

LLVM takes about as long over a kernel as Numba does, and llvmlite lets only one thread in at a time. So this
file is also a program, which imports nothing else of kalmand's and starts in a tenth of a second.
`multiprocessing` would run the user's script again, or fork a process that has threads.
"""

import contextlib
import pickle
import subprocess
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO, Any, Literal, NamedTuple

from llvmlite import binding as llvm

Loops = Literal["short", "fixed", "long"]
"""Loops over a handful of states are slower to run, and far slower to compile, when unrolled.

Those of a kernel whose sizes are constants are unrolled, and those over many points vectorised.
"""


class Source(NamedTuple):
    """A kernel and all that it calls."""

    modules: list[str]
    exports: list[str]
    loops: Loops
    machine: dict[str, Any]


def assemble(source: Source) -> bytes:
    """An object file."""
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(**source.machine)
    context = llvm.create_context()
    whole, *parts = (llvm.parse_assembly(text, context) for text in source.modules)
    for part in parts:
        whole.link_in(part)
    # Numba names a function by a counter, so another process may give the same name to other code.
    # Were the linked copies visible, the first to be loaded would stand in for the rest.
    for value in (*whole.functions, *whole.global_variables):
        if not (value.is_declaration or value.name in source.exports):
            value.linkage = llvm.Linkage.internal
            if source.loops == "fixed" and value.is_function:
                value.add_function_attribute("alwaysinline")
    whole.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.loop_interleaving = source.loops == "long"
    options.loop_unrolling = source.loops == "fixed"
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(whole, builder)
    with whole:
        return bytes(machine.emit_object(whole))


class Beside:
    """A second process that assembles in the order asked. A result is None if that process has failed."""

    def __init__(self) -> None:
        self._thread, self._process = ThreadPoolExecutor(1), None
        with contextlib.suppress(OSError):
            if sys.executable and not getattr(sys, "frozen", False):
                command, pipe = (sys.executable, "-P", __file__), subprocess.PIPE
                self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)

    def submit(self, source: Source) -> Future[bytes | None]:
        return self._thread.submit(self._ask, source)

    def _ask(self, source: Source) -> Any:
        if self._process and self._process.stdin and self._process.stdout:
            with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
                _send(tuple(source), self._process.stdin)
                return pickle.load(self._process.stdout)  # noqa: S301 (from this program)
        return None

    def close(self) -> None:
        if self._process:
            self._process.kill()
        self._thread.shutdown(cancel_futures=True)
        with contextlib.suppress(OSError), self._process or contextlib.nullcontext():
            pass


def _send(value: object, pipe: IO[bytes]) -> None:
    pipe.write(pickle.dumps(value))
    pipe.flush()


if __name__ == "__main__":
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    with contextlib.suppress(EOFError):
        while True:
            _send(assemble(Source(*pickle.load(sys.stdin.buffer))), sys.stdout.buffer)  # noqa: S301
