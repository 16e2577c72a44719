"""Making stored bytes smaller, to the last bit the same.

A table is stored by column. Each number becomes an integer: its digits if the whole column is of short
decimals, as times and most readings are (ALP: Afroozeh, Kuffó and Boncz 2023), or else its bits. Neighbours
differ little, so their differences are kept, and the bytes of like weight are put together for Zstandard.
"""

import sys
import threading
from typing import Any

import numpy as np

from kalmand.estimation import Array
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
_SCALES = np.array([1, 1, *(10**places for places in range(10))], float)
_EXACT = 2.0**51
_SAMPLED, _FEWEST_DECIMALS = 4, 32
"""The rows that decimals are sought in, and how many a table needs for the search to pay."""

_own = threading.local()


def compress(data: bytes) -> bytes:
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


def _digits(values: Array, scales: Array) -> tuple[Array, Any]:
    """The values as whole numbers, and whether dividing those gives every bit back."""
    digits = np.rint(values * scales) + 0.0  # An integer has no negative zero.
    return digits, ((digits / scales).view(np.int64) == values.view(np.int64)) & (np.abs(digits) < _EXACT)


def pack(table: Array) -> tuple[bytes, bytes]:
    """A code for each column, and the data."""
    columns = np.ascontiguousarray(table.T)
    used = np.flatnonzero(np.bitwise_or.reduce(columns.view(np.int64), axis=1))
    columns, codes = columns[used], np.zeros(table.shape[1], np.uint8)
    numbers, codes[used] = columns.view(np.int64), _BITS
    if len(table) >= _FEWEST_DECIMALS:
        with np.errstate(all="ignore"):
            fits = _digits(columns[:, -_SAMPLED:].T[:, :, None], _SCALES[_DECIMAL:])[1].all(axis=0)
            likely = np.flatnonzero(fits.any(axis=1))
            code = fits[likely].argmax(axis=1) + _DECIMAL
            digits, exact = _digits(columns[likely], _SCALES[code, None])
        sure = exact.all(axis=1)
        numbers[likely[sure]], codes[used[likely[sure]]] = digits[sure], code[sure]
    numbers[:, 1:] -= numbers[:, :-1].copy()
    zigzag = ((numbers << 1) ^ (numbers >> 63)).astype("<i8", copy=False)
    return codes.tobytes(), compress(zigzag.view(np.uint8).reshape(-1, 8).T.tobytes())


def unpack(codes: bytes, data: bytes, rows: int) -> Array:
    code, planes = np.frombuffer(codes, np.uint8), np.frombuffer(decompress(data), np.uint8)
    used = np.flatnonzero(code != _ZERO)
    if len(planes) != 8 * rows * len(used) or code.max() >= len(_SCALES):
        raise DamageError(f"it has {len(planes) / 8:g} numbers, not {rows * len(used)}")
    zigzag = np.ascontiguousarray(planes.reshape(8, -1).T).view("<u8").reshape(len(used), rows)
    numbers = np.cumsum((zigzag >> 1).view(np.int64) ^ -(zigzag & 1).view(np.int64), axis=1)
    values, decimal = numbers.view(float), np.flatnonzero(code[used] >= _DECIMAL)
    values[decimal] = numbers[decimal] / _SCALES[code[used[decimal]], None]
    table = np.zeros((rows, len(code)))
    table[:, used] = values.T
    return table
