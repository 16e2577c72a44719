"""Getting the machine code of one function into this process: from the cache, or by compiling it."""

import copy
import logging
import pickle
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
from numba.core import compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.environment import Environment
from numba.core.registry import cpu_target

from kalmand.estimation.native import dependencies
from kalmand.estimation.native.cache import KernelCache
from kalmand.estimation.native.pipeline import tagged

log = logging.getLogger(__name__)


class Code(NamedTuple):
    library: Any
    descriptor: Any
    """Numba's record of the function, which has the names of its symbols."""
    address: int
    """Of the function itself, to be called by Numba's convention."""

    @classmethod
    def of(cls, library: Any, descriptor: Any) -> "Code":
        return cls(library, descriptor, library.get_pointer_to_function(descriptor.llvm_func_name))

    def dispatcher(self, function: Callable[..., Any], signature: Any) -> Any:
        """What Python calls. It checks the types of the arguments, and compiles nothing more."""
        with global_compiler_lock:
            environment = Environment.from_fndesc(self.descriptor)
            wrapper = cpu_target.target_context.get_executable(self.library, self.descriptor, environment)
            dispatcher: Any = numba.njit(function)
            dispatcher.add_overload(
                compiler.compile_result(signature=signature, entry_point=wrapper, objectmode=False)
            )
            dispatcher.disable_compile()
            return dispatcher


def load(function: Callable[..., Any], signature: Any, pipeline: Any, options: dict[str, Any]) -> Code:
    name = f"{function.__module__}.{function.__qualname__}"
    details = signature.args, signature.return_type, pipeline.__name__, options
    with global_compiler_lock:
        # This also installs the symbols of Numba's runtime, which cached code may call.
        cpu_target.target_context.refresh()
        try:
            digest = dependencies.digest(function, *details)
            file = KernelCache(name, digest)
            if contents := file.load():
                return _unpack(contents)
            dependencies.confirm(function, *details)
        except dependencies.UntraceableError as error:
            _warn_uncached(name, str(error))
            digest, file = uuid.uuid4().hex, None
        log.debug("Compiling %s", name)
        result = _compile(function, signature, tagged(pipeline, digest), options)
        if result.library.has_dynamic_globals or result.environment.consts:
            _warn_uncached(name, "it holds an address in this process, such as that of a very large array")
        elif file:
            file.save(_pack(result))
        return Code.of(result.library, result.fndesc)


def _warn_uncached(name: str, reason: str) -> None:
    log.warning("Cannot cache the kernel %s, so each start compiles it again: %s.", name, reason)


def _compile(function: Callable[..., Any], signature: Any, pipeline: Any, options: dict[str, Any]) -> Any:
    flags = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, options | {"nopython": True, "boundscheck": None})
    contexts = cpu_target.typing_context, cpu_target.target_context
    return compiler.compile_extra(
        *contexts, function, signature.args, signature.return_type, flags, {}, pipeline_class=pipeline
    )


def _pack(result: Any) -> bytes:
    """Without types or globals, so that loading imports nothing and makes no copy of a struct's class."""
    descriptor = copy.copy(result.fndesc)
    for field in ("typemap", "calltypes", "argtypes", "restype", "global_dict"):
        setattr(descriptor, field, None)
    return pickle.dumps((result.library.serialize_using_object_code(), descriptor))


def _unpack(contents: bytes) -> Code:
    library, descriptor = pickle.loads(contents)  # noqa: S301 (the cache is trusted: it holds machine code)
    return Code.of(cpu_target.target_context.codegen().unserialize_library(library), descriptor)
