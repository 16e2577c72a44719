"""`Matrix`: a view of doubles, row by row. A vector is a matrix of one row."""

import operator
from collections.abc import Callable
from typing import Any, Protocol, cast

import numpy as np
import numpy.typing as npt
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)

from kalmand.estimation.native import checks

Array = npt.NDArray[np.float64]
DOUBLE = ir.DoubleType()
INTEGER = ir.IntType(64)
_BYTES = ir.IntType(8).as_pointer()


class Matrix(Protocol):
    """`m[i, j]` is an element; `v[j]` is `v[0, j]`. NUMBA_BOUNDSCHECK=1 has indices and views checked."""

    rows: int
    cols: int

    def __getitem__(self, index: int | tuple[int, int]) -> float: ...
    def __setitem__(self, index: int | tuple[int, int], value: float) -> None: ...


class MatrixType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Matrix")


MATRIX = MatrixType()


@register_model(MatrixType)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        sizes = [(name, types.int64) for name in ("rows", "cols", "stride")]
        super().__init__(manager, kind, [("data", types.CPointer(types.float64)), *sizes])  # type: ignore[no-untyped-call]


make_attribute_wrapper(MatrixType, "rows", "rows")
make_attribute_wrapper(MatrixType, "cols", "cols")


def assemble(context: Any, builder: Any, *members: Any) -> Any:
    """Emit a matrix from its data pointer, rows, columns and stride."""
    return cgutils.make_anonymous_struct(builder, members, context.get_value_type(MATRIX))


def _locate(builder: Any, matrix: Any, i: Any, j: Any) -> Any:
    data, stride = builder.extract_value(matrix, 0), builder.extract_value(matrix, 3)
    offset = builder.add(builder.mul(i, stride, flags=["nsw"]), j, flags=["nsw"])
    return builder.gep(data, [offset], inbounds=True)


def _element(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    matrix, index = args[:2]
    paired = isinstance(signature.args[1], types.BaseTuple)
    i, j = cgutils.unpack_tuple(builder, index) if paired else (INTEGER(0), index)
    checks.index(context, builder, matrix, i, j)
    return _locate(builder, matrix, i, j)


def _index_type(index: Any) -> Any:
    return types.UniTuple(types.int64, 2) if isinstance(index, types.BaseTuple) else types.int64


@type_callable(operator.getitem)
def _type_get(_context: Any) -> Callable[..., Any]:
    return lambda m, index: types.float64(m, _index_type(index)) if m is MATRIX else None


@type_callable(operator.setitem)
def _type_set(_context: Any) -> Callable[..., Any]:
    return lambda m, index, _: types.none(m, _index_type(index), types.float64) if m is MATRIX else None


@lower_builtin(operator.getitem, MatrixType, types.Any)  # type: ignore[untyped-decorator]
def _get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_element(context, builder, signature, args))


@lower_builtin(operator.setitem, MatrixType, types.Any, types.Any)  # type: ignore[untyped-decorator]
def _set(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    builder.store(args[2], _element(context, builder, signature, args))
    return context.get_dummy_value()


def _constructor(emit: Callable[..., Any], *arguments: Any) -> tuple[Any, Callable[..., Any]]:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return assemble(context, builder, *emit(context, builder, *args))

    return MATRIX(*(types.int64 if kind is int else kind for kind in arguments)), generate


def _block(_context: Any, m: Any, top: Any, left: Any, rows: Any, cols: Any) -> Any:
    def emit(context: Any, builder: Any, m: Any, top: Any, left: Any, rows: Any, cols: Any) -> Any:
        checks.rectangle(context, builder, "block", m, (top, left), (rows, cols))
        return _locate(builder, m, top, left), rows, cols, builder.extract_value(m, 3)

    return _constructor(emit, MATRIX, int, int, int, int)


def _row(_context: Any, m: Any, i: Any) -> Any:
    def emit(context: Any, builder: Any, m: Any, i: Any) -> Any:
        cols = builder.extract_value(m, 2)
        checks.rectangle(context, builder, "row", m, (i, INTEGER(0)), (INTEGER(1), cols))
        return _locate(builder, m, i, INTEGER(0)), INTEGER(1), cols, cols

    return _constructor(emit, MATRIX, int)


def _view(_context: Any, v: Any, start: Any, rows: Any, cols: Any) -> Any:
    def emit(context: Any, builder: Any, v: Any, start: Any, rows: Any, cols: Any) -> Any:
        checks.stretch(context, builder, "view", v, start, (rows, cols))
        return _locate(builder, v, INTEGER(0), start), rows, cols, cols

    return _constructor(emit, MATRIX, int, int, int)


def _part(_context: Any, v: Any, start: Any, size: Any) -> Any:
    def emit(context: Any, builder: Any, v: Any, start: Any, size: Any) -> Any:
        checks.stretch(context, builder, "part", v, start, (INTEGER(1), size))
        return _locate(builder, v, INTEGER(0), start), INTEGER(1), size, size

    return _constructor(emit, MATRIX, int, int)


def _zeros(_context: Any, rows: Any, cols: Any) -> Any:
    def emit(context: Any, builder: Any, rows: Any, cols: Any) -> Any:
        checks.sizes(context, builder, "zeros", rows, cols)
        size = builder.mul(rows, cols)
        data = builder.alloca(DOUBLE, size=size)
        cgutils.memset(builder, data, builder.mul(size, INTEGER(8)), 0)
        return data, rows, cols, cols

    return _constructor(emit, int, int)


def _borrow(_context: Any, rows: Any, cols: Any) -> Any:
    def emit(context: Any, builder: Any, rows: Any, cols: Any) -> Any:
        checks.sizes(context, builder, "borrow", rows, cols)
        calloc = _libc(builder, "calloc", _BYTES, INTEGER, INTEGER)
        data = builder.call(calloc, [builder.mul(rows, cols), INTEGER(8)])
        rows = builder.select(cgutils.is_null(builder, data), INTEGER(0), rows)
        return builder.bitcast(data, DOUBLE.as_pointer()), rows, cols, cols

    return _constructor(emit, int, int)


def _release(_context: Any, m: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        data = builder.bitcast(builder.extract_value(args[0], 0), _BYTES)
        builder.call(_libc(builder, "free", ir.VoidType(), _BYTES), [data])
        return context.get_dummy_value()

    return types.none(MATRIX), generate


def _move(_context: Any, source: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        count = builder.mul(*cgutils.unpack_tuple(builder, args[0])[1:3])
        for matrix in args:
            checks.stretch(context, builder, "move", matrix, INTEGER(0), (INTEGER(1), count))
        start, target = (builder.extract_value(it, 0) for it in args)
        cgutils.raw_memmove(builder, target, start, count, 8)
        return context.get_dummy_value()

    return types.none(MATRIX, MATRIX), generate


def _libc(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    return cgutils.get_or_insert_function(builder.module, ir.FunctionType(result, arguments), name)


def _matrix_of(_context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        source = context.make_array(array)(context, builder, args[0])
        rows, cols = [INTEGER(1), *cgutils.unpack_tuple(builder, source.shape)][-2:]
        return assemble(context, builder, source.data, rows, cols, cols)

    return MATRIX(array), generate


block = cast(Callable[[Matrix, int, int, int, int], Matrix], intrinsic(_block))
"""`block(m, top, left, rows, cols)`: a rectangle of a matrix."""
row = cast(Callable[[Matrix, int], Matrix], intrinsic(_row))
"""`row(m, i)`: one row, as a vector."""
view = cast(Callable[[Matrix, int, int, int], Matrix], intrinsic(_view))
"""`view(v, start, rows, cols)`: consecutive numbers from `start` on, as a matrix."""
part = cast(Callable[[Matrix, int, int], Matrix], intrinsic(_part))
"""`part(v, start, size)`: consecutive numbers from `start` on, as a vector."""
zeros = cast(Callable[[int, int], Matrix], intrinsic(_zeros))
"""`zeros(rows, cols)`, on the stack until the kernel returns: never return one, or make one in a loop."""
borrow = cast(Callable[[int, int], Matrix], intrinsic(_borrow))
"""`borrow(rows, cols)`: zeros on the heap, for what is too large for the stack. No rows if memory is out."""
release = cast(Callable[[Matrix], None], intrinsic(_release))
"""`release(m)`: give back what was borrowed. An exception that passes it by leaks the memory."""
move = cast(Callable[[Matrix, Matrix], None], intrinsic(_move))
"""`move(source, out)`: copy many numbers at once. Neither has gaps between its rows, and they may overlap."""
matrix_of = cast(Callable[[Array], Matrix], intrinsic(_matrix_of))
"""`matrix_of(array)`: a view of a contiguous NumPy array of one or two dimensions."""
