"""Making stored bytes smaller, to the last bit the same.

A table is stored by column. Each number becomes an integer: its digits if the whole column is of short
decimals, as times and most readings are (ALP: Afroozeh, Kuffó and Boncz 2023), or else its bits. Neighbours
differ little, so their differences are kept, and the bytes of like weight are put together for Zstandard.
"""

import math
import sys
import threading
from typing import Annotated

import numpy as np

from kalmand.estimation import Array
from kalmand.estimation.native import Matrix, entry_point, kernel, matrix_of
from kalmand.estimation.native.compiler import Bytes, Integers, Table
from kalmand.estimation.saving import DamageError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_MAGIC = b"\x28\xb5\x2f\xfd"
_LEVEL = -1
"""Level 1 saves a further hundredth of a history's bytes, in half as much time again."""

# How a column is stored. From `_DECIMAL` on, the code also gives the number of places.
_ZERO, _BITS, _DECIMAL = range(3)
_SCALES = (1.0, 1.0, *(10.0**places for places in range(10)))
_EXACT = 2.0**51
_SAMPLED, _FEWEST_DECIMALS = 4, 32
"""The rows that decimals are sought in, and how many a table needs for the search to pay."""

_own = threading.local()


def compress(data: bytes | memoryview) -> bytes:
    if not hasattr(_own, "compressor"):
        _own.compressor = zstd.ZstdCompressor(_LEVEL)
    frame: bytes = _own.compressor.compress(data, zstd.ZstdCompressor.FLUSH_FRAME)
    return frame


def decompress(data: bytes) -> bytes:
    """Bytes that are not compressed are left as they are. No stored record begins as a frame does."""
    try:
        return zstd.decompress(data) if data.startswith(_MAGIC) else data
    except zstd.ZstdError as error:
        raise DamageError(f"it cannot be decompressed ({error})") from None


@kernel
def _digits(value: float, code: int) -> float:
    """The value as a whole number, or NaN unless dividing that gives it back."""
    digits = float(np.rint(value * _SCALES[code]))
    exact = digits / _SCALES[code] == value and abs(digits) < _EXACT
    # An integer has no negative zero.
    return digits if exact and (value != 0.0 or math.copysign(1.0, value) > 0.0) else math.nan


@kernel
def _are_decimal(table: Matrix, column: int, first: int, code: int) -> bool:
    while first < table.rows and not math.isnan(_digits(table[first, column], code)):
        first += 1
    return first == table.rows


@kernel
def _code_of(table: Matrix, column: int) -> int:
    """The fewest places that its last rows need, if all the others have no more."""
    for code in range(_DECIMAL, len(_SCALES) if table.rows >= _FEWEST_DECIMALS else 0):
        if _are_decimal(table, column, table.rows - _SAMPLED, code):
            return code if _are_decimal(table, column, 0, code) else _BITS
    return _BITS


@entry_point
def _planes(
    values: Table, bits: Integers, codes: Annotated[Bytes, "writable"], out: Annotated[Bytes, "writable"]
) -> int:
    """`bits` is the same memory as `values`. Returns how many bytes of `out` it has filled."""
    table, count = matrix_of(values), 0
    for j in range(table.cols):
        i = 0
        while i < table.rows and bits[np.uint64(i * table.cols + j)] == 0:
            i += 1
        codes[j] = _ZERO if i == table.rows else _code_of(table, j)
        count += table.rows * (i < table.rows)
    at = 0
    for j in range(table.cols):
        code, previous = int(codes[j]), 0
        for i in range(table.rows * (code != _ZERO)):
            number = (
                bits[np.uint64(i * table.cols + j)]
                if code == _BITS
                else int(np.rint(table[i, j] * _SCALES[code]))
            )
            change = np.int64(np.uint64(number) - np.uint64(previous))
            zigzag, previous = change << 1 ^ change >> 63, number
            out[np.uint64(at)], out[np.uint64(at + count)] = zigzag, zigzag >> 8
            out[np.uint64(at + 2 * count)], out[np.uint64(at + 3 * count)] = zigzag >> 16, zigzag >> 24
            out[np.uint64(at + 4 * count)], out[np.uint64(at + 5 * count)] = zigzag >> 32, zigzag >> 40
            out[np.uint64(at + 6 * count)], out[np.uint64(at + 7 * count)] = zigzag >> 48, zigzag >> 56
            at += 1
    return 8 * count


def pack(table: Array) -> tuple[bytes, bytes]:
    """A code for each column, and the data."""
    table = np.ascontiguousarray(table)
    codes, out = np.empty(table.shape[1], np.uint8), np.empty(table.nbytes, np.uint8)
    size = _planes(table, table.ravel().view(np.int64), codes, out)
    return codes.tobytes(), compress(out.data[:size])


def unpack(codes: bytes, data: bytes, rows: int) -> Array:
    code, planes = np.frombuffer(codes, np.uint8), np.frombuffer(decompress(data), np.uint8)
    used = np.flatnonzero(code != _ZERO)
    if len(planes) != 8 * rows * len(used) or code.max() >= len(_SCALES):
        raise DamageError(f"it has {len(planes) / 8:g} numbers, not {rows * len(used)}")
    zigzag = np.ascontiguousarray(planes.reshape(8, -1).T).view("<u8").reshape(len(used), rows)
    numbers = np.cumsum((zigzag >> 1).view(np.int64) ^ -(zigzag & 1).view(np.int64), axis=1)
    values, decimal = numbers.view(float), np.flatnonzero(code[used] >= _DECIMAL)
    values[decimal] = numbers[decimal] / np.array(_SCALES)[code[used[decimal]], None]
    table = np.zeros((rows, len(code)))
    table[:, used] = values.T
    return table
