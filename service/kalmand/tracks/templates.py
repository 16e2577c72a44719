"""Turning reports into JSON without making a Python object for each number.

All the numbers of a batch are formatted in one call, and a kernel sets them into templates. The
mirror half of a covariance repeats text that is already formatted.
"""

from collections.abc import Iterable
from typing import Annotated

import numpy as np
import orjson

from kalmand.estimation.batch import ACK, FULL, Shape
from kalmand.estimation.layout import REJECTED
from kalmand.estimation.native import Array, entry_point
from kalmand.estimation.native.compiler import Bytes, Integers

STATUSES = ("accepted", "reordered", "duplicate", "outlier", "rejected")

# JSON holds no raw control characters, so these cannot be mistaken for text.
NUMBER = b"\x01"
"""Stands for the next number."""
_ANY = 2
"""With the two bytes after it, stands for a number further on; a second kind, 3, skips numbers."""
END = b"\n"


@entry_point
def _set(
    template: Bytes, text: Bytes, starts: Annotated[Integers, "writable"], out: Annotated[Bytes, "writable"]
) -> int:
    count = 0
    for j in range(len(text)):
        starts[count] = j + 1
        count += text[j] == 44 or j == 0 or j == len(text) - 1
    i = size = following = 0
    while i < len(template):
        byte = template[i]
        i += 1
        if byte > 3:
            out[size] = byte
            size += 1
            continue
        index = following
        if byte == 1:
            following += 1
        else:
            index += template[i] + 256 * template[i + 1]
            i += 2
            if byte == 3:
                following = index
                continue
        for j in range(starts[index], starts[index + 1] - 1):
            out[size] = text[j]
            size += 1
    return size


def render(templates: Iterable[bytes], numbers: Array) -> list[bytes]:
    """Fill in templates, each of which closes with `END`, and return their texts."""
    template, text = b"".join(templates), orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)
    out = np.empty(len(template) + 2 * len(text), np.uint8)
    starts = np.empty(numbers.size + 3, np.int64)
    size = _set(np.frombuffer(template, np.uint8), np.frombuffer(text, np.uint8), starts, out)
    return out[:size].tobytes().split(END)[:-1]


def vector(size: int) -> bytes:
    return b"[" + b",".join([NUMBER] * size) + b"]"


def symmetric(size: int) -> bytes:
    """A full matrix from its lower triangle."""

    def marker(kind: int, offset: int) -> bytes:
        return bytes([kind]) + offset.to_bytes(2, "little")

    rows = (
        b",".join(marker(_ANY, max(i, j) * (max(i, j) + 1) // 2 + min(i, j)) for j in range(size))
        for i in range(size)
    )
    return b"[[" + b"],[".join(rows) + b"]]" + marker(_ANY + 1, size * (size + 1) // 2)


def gaussian(n: int) -> bytes:
    return b'{"t":%b,"mean":%b,"cov":%b}' % (NUMBER, vector(n), symmetric(n))


class Templates(dict[int, bytes]):
    """One design's Results by the bits of their shapes, each without the part up to the track's id."""

    def __init__(self, n: int, figures: bytes = b"") -> None:
        self.gaussian, self.figures = gaussian(n), figures
        self._estimates: dict[int, bytes] = {}

    def estimates(self, bits: int) -> bytes:
        """The members that hold the estimates, each with a comma before it."""
        if bits not in self._estimates:
            shape = Shape.of(bits)
            text = b',"filtered":' + (self.gaussian + self.figures if shape.filtered else b"null")
            if shape.detail == FULL:
                text += b',"predicted":' + (self.gaussian if shape.predicted else b"null")
                text += b',"smoothed":' + (self.gaussian if shape.smoothed else b"null")
            if shape.pins:
                text += b',"pinned":[%b]' % b",".join([self.gaussian] * shape.pins)
            self._estimates[bits] = text
        return self._estimates[bits]

    def __missing__(self, bits: int) -> bytes:
        shape, text = Shape.of(bits), b""
        if shape.outcome < REJECTED:
            text = b',"t":%b,"status":"%b"' % (NUMBER, STATUSES[shape.outcome].encode())
            if shape.detail != ACK:
                m = shape.innovation
                innovation = b'{"residual":%b,"cov":%b,"nis":\x01,"log_likelihood":\x01}' % (
                    vector(m),
                    symmetric(m),
                )
                text += self.estimates(bits) + b',"innovation":' + (innovation if m else b"null")
        self[bits] = text + b"}" + END
        return self[bits]
