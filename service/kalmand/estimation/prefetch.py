"""Asking the processor for memory before it is needed. It changes no result, and cannot fail."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kalmand.estimation.native import Matrix, kernel

_LINE = 64
"""The bytes of a line of the cache."""
_MOST = 8192
"""Of one matrix. A longer run is found by the processor's own prefetcher."""


def _fetch(_context: Any, _address: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        word, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # To be read, to be kept in the second-level cache, and data rather than code.
        builder.call(function, [builder.inttoptr(args[0], pointer), word(0), word(2), word(1)])
        return context.get_dummy_value()

    return types.none(types.int64), generate


def _address(_context: Any, m: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.ptrtoint(builder.extract_value(args[0], 0), ir.IntType(64))

    return types.int64(m), generate


_fetch_line = cast(Callable[[int], None], intrinsic(_fetch))
_address_of = cast(Callable[[Matrix], int], intrinsic(_address))


@kernel
def prefetch_at(address: int, count: int) -> None:
    """That many numbers."""
    for at in range(address, address + min(8 * count, _MOST) + _LINE, _LINE):
        _fetch_line(at)


@kernel
def prefetch(m: Matrix, first: int, rows: int) -> None:
    prefetch_at(_address_of(m) + 8 * first * m.cols, rows * m.cols)
