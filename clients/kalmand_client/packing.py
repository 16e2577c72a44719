"""Arrays in MessagePack: a map of `typestr`, `shape` and `data`, as in NumPy's array interface."""

import math
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

MEDIA_TYPE = "application/vnd.msgpack"
TYPES = ("<f8", "<f4", "<i8", "<i4", "<i2", "|i1", "<u4", "<u2", "|u1")


class Packed(msgspec.Struct, forbid_unknown_fields=True):
    """The numbers lie in row-major order."""

    typestr: str
    shape: tuple[int, ...]
    data: memoryview

    def array(self) -> NDArray[Any]:
        """A view of the data. A ValueError says what is wrong, and the cure."""
        if self.typestr not in TYPES:
            raise ValueError(f"its typestr is not known; use one of {', '.join(TYPES)}")
        if not 0 < len(self.shape) <= 4 or not all(0 <= it < 2**31 for it in self.shape):
            raise ValueError("its shape is not that of an array; give one to four lengths")
        if (due := math.prod(self.shape) * np.dtype(self.typestr).itemsize) != len(self.data):
            raise ValueError(f"its data has {len(self.data)} bytes; give {due}, as its shape and type say")
        return np.frombuffer(self.data, self.typestr).reshape(self.shape)


def _packed(array: Any) -> Packed:
    own = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    return Packed(own.dtype.str, own.shape, own.reshape(-1).view(np.uint8).data)


def is_packed(body: bytes | str) -> bool:
    """Whether it begins as a MessagePack map does, which no JSON can."""
    return isinstance(body, bytes) and body != b"" and (body[0] >> 4 == 8 or body[0] in b"\xde\xdf")


def pack(value: Any) -> bytes:
    """Plain values, and NumPy's arrays among them."""
    return msgspec.msgpack.encode(value, enc_hook=_packed)


def _with_arrays(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_with_arrays, value))
    if not isinstance(value, dict):
        return value
    if isinstance(value.get("data"), bytes):
        return Packed(value["typestr"], value["shape"], memoryview(value["data"])).array()
    return {name: _with_arrays(it) for name, it in value.items()}


def unpack(body: bytes) -> Any:
    """The reverse, for a body that is trusted."""
    return _with_arrays(msgspec.msgpack.decode(body))
