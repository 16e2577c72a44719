"""Emitting the checks that make a kernel raise instead of touching memory that is not its own.

Numba can only raise constant messages from a kernel, so they name the kernel and not the numbers.
"""

import functools
from typing import Any

from llvmlite import ir
from numba.core import cgutils

_ZERO, _ONE = (ir.IntType(64)(value) for value in (0, 1))


def refuse(context: Any, builder: Any, condition: Any, error: type[Exception], problem: str) -> None:
    with cgutils.if_unlikely(builder, condition):
        context.call_conv.return_user_exc(builder, error, (f"{problem} in {context.fndesc.qualname}",))


def call(context: Any, builder: Any, callee: Any, signature: Any, args: Any) -> Any:
    """Call by Numba's own convention. An exception is left where the caller's own would be, and passed on."""
    result = cgutils.alloca_once(builder, callee.function_type.args[0].pointee)
    packed = context.get_arg_packer(signature.args).as_arguments(builder, args)
    status = builder.call(callee, [result, builder.function.args[1], *packed])
    with cgutils.if_unlikely(builder, builder.icmp_signed("!=", status, status.type(0))):
        builder.ret(status)
    return context.get_returned_value(builder, signature.return_type, builder.load(result))


def index(context: Any, builder: Any, matrix: Any, i: Any, j: Any) -> None:
    if context.enable_boundscheck:
        _, rows, cols, _ = cgutils.unpack_tuple(builder, matrix)
        outside = builder.or_(builder.icmp_unsigned(">=", i, rows), builder.icmp_unsigned(">=", j, cols))
        refuse(context, builder, outside, IndexError, "matrix index out of range")


def sizes(context: Any, builder: Any, name: str, rows: Any, cols: Any) -> None:
    if context.enable_boundscheck:
        refuse(context, builder, _negative(builder, rows, cols), ValueError, f"{name} of negative size")


def rectangle(context: Any, builder: Any, name: str, parent: Any, corner: Any, shape: Any) -> None:
    """That a rectangle with this top left corner lies within its parent."""
    if context.enable_boundscheck:
        limits = cgutils.unpack_tuple(builder, parent)[1:3]
        faults = [_overruns(builder, *axis) for axis in zip(corner, shape, limits, strict=True)]
        _refuse_view(context, builder, name, shape, faults)


def stretch(context: Any, builder: Any, name: str, parent: Any, start: Any, shape: Any) -> None:
    """That consecutive numbers from `start` on lie within a parent that has no gaps between its rows."""
    if context.enable_boundscheck:
        _, rows, cols, stride = cgutils.unpack_tuple(builder, parent)
        gaps = builder.and_(builder.icmp_signed(">", rows, _ONE), builder.icmp_signed("!=", stride, cols))
        size, overflow = cgutils.unpack_tuple(builder, builder.smul_with_overflow(*shape), 2)
        faults = [gaps, overflow, _overruns(builder, start, size, builder.mul(rows, cols))]
        _refuse_view(context, builder, name, shape, faults)


def _refuse_view(context: Any, builder: Any, name: str, shape: Any, faults: list[Any]) -> None:
    """An empty view touches no memory, so it may lie anywhere."""
    filled = builder.and_(*(builder.icmp_signed("!=", size, _ZERO) for size in shape))
    outside = builder.and_(filled, functools.reduce(builder.or_, faults))
    wrong = builder.or_(_negative(builder, *shape), outside)
    refuse(context, builder, wrong, IndexError, f"{name} out of range")


def _negative(builder: Any, one: Any, other: Any) -> Any:
    return builder.icmp_signed("<", builder.or_(one, other), _ZERO)


def _overruns(builder: Any, start: Any, size: Any, limit: Any) -> Any:
    """As unsigned, a negative start is beyond any limit. Nothing is added, so nothing overflows."""
    beyond = builder.icmp_unsigned(">", start, limit)
    return builder.or_(beyond, builder.icmp_signed(">", size, builder.sub(limit, start)))
