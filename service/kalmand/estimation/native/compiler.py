"""Decorators that compile annotated functions."""

import functools
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, ParamSpec, TypeVar, cast, get_args, get_origin, get_type_hints

import numpy as np
import numpy.typing as npt
from numba import types
from numba.extending import register_jitable

from kalmand.estimation.native import dependencies, loader
from kalmand.estimation.native.matrix import MATRIX, Array, Matrix
from kalmand.estimation.native.pipeline import LINKED, UNROLLED, VECTORISED, WHOLE

P = ParamSpec("P")
R = TypeVar("R")

Table = Annotated[Array, 2]
Bytes = npt.NDArray[np.uint8]
Integers = npt.NDArray[np.int64]

# Division follows IEEE 754 instead of raising. There is no fast-math: results must not depend on
# how the compiler orders a sum, or a track would not go on exactly after a restart elsewhere.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}

# Arrays are declared read-only because writable ones convert to that, so one version serves both.
_TYPES: dict[Any, Any] = {
    int: types.int64,
    float: types.float64,
    bool: types.boolean,
    None: types.none,
    type(None): types.none,
    Matrix: MATRIX,
    Array: types.Array(types.float64, 1, "C", readonly=True),
    Table: types.Array(types.float64, 2, "C", readonly=True),
    Bytes: types.Array(types.uint8, 1, "C", readonly=True),
    Integers: types.Array(types.int64, 1, "C", readonly=True),
}


def native_type(hint: Any) -> Any:
    if get_origin(hint) is Annotated and get_args(hint)[1] == "writable":
        return _TYPES[get_args(hint)[0]].copy(readonly=False)
    return _TYPES[hint] if hint in _TYPES else hint.native_type()


def _signature(function: Callable[..., Any]) -> Any:
    *arguments, result = map(native_type, get_type_hints(function, include_extras=True).values())
    return result(*arguments)


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """A function for other kernels to call, compiled as part of them."""
    dependencies.KERNELS.add(function)
    return register_jitable(pipeline_class=LINKED, **_OPTIONS)(function)


_LONG_LOOPS: set[Callable[..., Any]] = set()


def vectorised(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a kernel that a struct points to as looping over many points."""
    _LONG_LOOPS.add(function)
    return function


class Sized(NamedTuple):
    """A kernel to be compiled for given values of its first argument's fields. The results are the same."""

    function: Callable[..., Any]
    constants: tuple[tuple[str, int], ...]


@functools.cache
def _callback(kernel: Callable[..., Any] | Sized) -> loader.Code:
    function = kernel.function if isinstance(kernel, Sized) else kernel
    signature, pipeline = _signature(function), VECTORISED if function in _LONG_LOOPS else WHOLE
    arguments = signature.args
    if isinstance(kernel, Sized):
        arguments, pipeline = (arguments[0].fixing(kernel.constants), *arguments[1:]), UNROLLED
    options = _OPTIONS | {"no_cpython_wrapper": True}
    return loader.load(function, signature.return_type(*arguments), pipeline, options)


def address_of(kernel: Callable[..., Any] | Sized) -> int:
    """Compile a kernel by itself, so that a struct can point to it."""
    return _callback(kernel).address


@functools.cache
def compiled(function: Callable[..., Any]) -> Any:
    signature = _signature(function)
    return loader.load(function, signature, WHOLE, _OPTIONS | {"nogil": True}).dispatcher(function, signature)


ENTRY_POINTS: list[Callable[..., Any]] = []


def entry_point(function: Callable[P, R]) -> Callable[P, R]:
    """A function for Python to call. It is compiled on first use, and releases the interpreter lock."""
    ENTRY_POINTS.append(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return compiled(function)(*args)

    return cast(Callable[P, R], call)
