"""Getting the machine code of one function into this process: from the cache, or by compiling it."""

import contextlib
import copy
import ctypes
import gc
import logging
import os
import pickle
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core import compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.environment import Environment
from numba.core.registry import cpu_target
from numba.core.runtime import _nrt_python  # type: ignore[attr-defined]

from kalmand.estimation.native import dependencies
from kalmand.estimation.native.assembler import Beside, Loops, Source, assemble
from kalmand.estimation.native.cache import KernelCache

log = logging.getLogger(__name__)

# The wrapper that Python calls frees an exception with this. All of Numba's runtime would take long to load.
llvm.add_symbol("NRT_Free", _nrt_python.c_helpers["Free"])


class Code:
    """One function, from when it is asked for. It can be called once it is finished."""

    def __init__(self, function: Callable[..., Any], signature: Any, loops: Loops, wrapped: bool) -> None:
        self._function, self._signature = function, signature
        self.cell = ctypes.c_void_p()
        """Comes to hold its address, to be called by Numba's convention."""
        self._assembling: Future[bytes | None] | None = None
        self._file: KernelCache | None = None
        with global_compiler_lock:
            self._descriptor, self._contents = self._obtain(loops, wrapped)
        if isinstance(self._contents, Source) and (beside := _together.beside()):
            self._assembling = beside.submit(self._contents)
            self._assembling.add_done_callback(lambda it: it.cancelled() or self._save(it.result()))
        _KEPT.append(self)

    def _save(self, machine_code: bytes | None) -> bytes | None:
        if self._file and machine_code:
            self._file.save(pickle.dumps((self._descriptor, machine_code)))
        return machine_code

    def _obtain(self, loops: Loops, wrapped: bool) -> tuple[Any, bytes | Source]:
        function, signature = self._function, self._signature
        name = f"{function.__module__}.{function.__qualname__}"
        details = signature.args, signature.return_type, loops, wrapped
        try:
            digest = dependencies.digest(function, *details)
            file = KernelCache(name, digest)
            if contents := file.load():
                descriptor, machine_code = pickle.loads(contents)  # noqa: S301 (as trusted as its code)
                return descriptor, machine_code
            dependencies.confirm(function, *details)
            self._file = file
        except dependencies.UntraceableError as error:
            _warn_uncached(name, str(error))
            digest = uuid.uuid4().hex
        log.debug("Compiling %s", name)
        with _seldom_collected():
            from kalmand.estimation.native import pipeline

            modules, descriptor = pipeline.translate(function, signature, digest, wrapped)
        if Environment.from_fndesc(descriptor).consts or any("numba.dynamic.globals" in it for it in modules):
            _warn_uncached(name, "it holds an address in this process, such as that of a very large array")
            self._file = None
        exports = [descriptor.llvm_func_name, descriptor.llvm_cpython_wrapper_name, descriptor.env_name]
        return _bare(descriptor), Source(modules, exports, loops, _machine())

    def finish(self) -> None:
        with global_compiler_lock:
            if self.cell.value:
                return
            if isinstance(source := self._contents, Source):
                begun = self._assembling if self._assembling and not self._assembling.cancel() else None
                self._contents = (begun and begun.result()) or self._save(assemble(source)) or b""
            assert isinstance(self._contents, bytes)
            engine = self.codegen._engine._ee
            engine.add_object_file(llvm.ObjectFileRef.from_data(self._contents))
            engine.finalize_object()
            self.cell.value = self.get_pointer_to_function(self._descriptor.llvm_func_name)

    # With these two it serves Numba as a library.
    @property
    def codegen(self) -> Any:
        return cpu_target.target_context.codegen()

    def get_pointer_to_function(self, name: str) -> int:
        return int(self.codegen._engine.get_function_address(name))

    def dispatcher(self) -> Any:
        """What Python calls. It checks the types of the arguments, and compiles nothing more."""
        with global_compiler_lock:
            self.finish()
            environment = Environment.from_fndesc(self._descriptor)
            wrapper = cpu_target.target_context.get_executable(self, self._descriptor, environment)
            dispatcher: Any = numba.njit(self._function)
            dispatcher.add_overload(
                compiler.compile_result(signature=self._signature, entry_point=wrapper, objectmode=False)
            )
            dispatcher.disable_compile()
            return dispatcher


_KEPT: list[Code] = []
"""Structs point to their cells."""


class _Together(threading.local):
    def __init__(self) -> None:
        self.open = False
        self.unfinished: list[Code] = []
        self._beside: Beside | None = None

    def beside(self) -> Beside | None:
        if self.open and not self._beside and (os.cpu_count() or 1) > 1:
            self._beside = Beside()
        return self._beside

    def close(self) -> None:
        self.open, beside, self._beside = False, self._beside, None
        if beside:
            beside.close()


_together = _Together()


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Have the kernels that this thread asks for assembled on another core, while it goes on to the next.

    They are finished at the end, or when it calls an entry point. Until then no other thread may run them.
    """
    if _together.open:
        yield
        return
    _together.open = True
    try:
        yield
        settle()
    finally:
        _together.close()


def need(code: Code) -> Code:
    if not code.cell.value:
        _together.unfinished.append(code)
        if not _together.open:
            settle()
    return code


def settle() -> None:
    """The last first, so as to take over what the other process has not begun."""
    while unfinished := _together.unfinished:
        unfinished[-1].finish()
        unfinished.pop()


@contextlib.contextmanager
def _seldom_collected() -> Iterator[None]:
    """Numba makes millions of objects, and the collector would go through the living again and again."""
    usual = gc.get_threshold()
    gc.set_threshold(usual[0] and max(usual[0], 100_000), *usual[1:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _warn_uncached(name: str, reason: str) -> None:
    log.warning("Cannot cache the kernel %s, so each start compiles it again: %s.", name, reason)


def _machine() -> dict[str, Any]:
    options = {"opt": int(numba.config.OPT)}  # type: ignore[attr-defined]
    cpu_target.target_context.codegen()._customize_tm_options(options)
    return options


def _bare(descriptor: Any) -> Any:
    """Without types or globals, so that loading imports nothing and makes no copy of a struct's class."""
    descriptor = copy.copy(descriptor)
    for field in ("typemap", "calltypes", "argtypes", "restype", "global_dict"):
        setattr(descriptor, field, None)
    return descriptor
