"""Decorators that compile annotated functions."""

import ctypes
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, ParamSpec, TypeVar, cast, get_args, get_origin, get_type_hints

import numpy as np
import numpy.typing as npt
from numba import types

from kalmand.estimation.native import dependencies, loader
from kalmand.estimation.native.matrix import MATRIX, Array, Matrix

P = ParamSpec("P")
R = TypeVar("R")

Table = Annotated[Array, 2]
Bytes = npt.NDArray[np.uint8]
Integers = npt.NDArray[np.int64]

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
    return function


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
    signature = _signature(function)
    if not isinstance(kernel, Sized):
        return loader.Code(function, signature, "long" if function in _LONG_LOOPS else "short", wrapped=False)
    first, *others = signature.args
    signature = signature.return_type(first.fixing(kernel.constants), *others)
    return loader.Code(function, signature, "fixed", wrapped=False)


def address_of(kernel: Callable[..., Any] | Sized) -> int:
    """Compile a kernel by itself, so that a struct can point to it. This is where its address is kept."""
    return ctypes.addressof(loader.need(_callback(kernel)).cell)


@functools.cache
def _entry(function: Callable[..., Any]) -> loader.Code:
    return loader.Code(function, _signature(function), "short", wrapped=True)


def prepare(entry: Callable[..., Any]) -> None:
    """Compile an entry point before its first use."""
    loader.need(_entry(inspect.unwrap(entry)))


@functools.cache
def compiled(function: Callable[..., Any]) -> Any:
    return _entry(function).dispatcher()


ENTRY_POINTS: list[Callable[..., Any]] = []


def entry_point(function: Callable[P, R]) -> Callable[P, R]:
    """A function for Python to call. It is compiled on first use, and releases the interpreter lock."""
    ENTRY_POINTS.append(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        loader.settle()
        return compiled(function)(*args)

    return cast(Callable[P, R], call)
