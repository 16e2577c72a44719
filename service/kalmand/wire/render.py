"""Turning reports into JSON without making a Python object for each number.

All the numbers of a batch are formatted in one call, and a kernel sets them into templates. The
mirror half of a covariance repeats text that is already formatted.
"""

import weakref
from collections.abc import Iterable
from typing import Annotated

import numpy as np
import orjson

from kalmand.config.compiled import CompiledConfig
from kalmand.estimation import Array, reports
from kalmand.estimation.native import entry_point
from kalmand.estimation.native.compiler import Bytes, Integers
from kalmand.estimation.reports import Description, Gaussians, Numbers, Shape, Symmetric

# JSON holds no raw control characters, so these cannot be mistaken for text.
NUMBER = b"\x01"
"""Stands for the next number."""
_ANY = 2
"""With the two bytes after it, stands for a number further on; a second kind, 3, skips numbers."""
_WHOLE = b"\x04"
"""Takes back the ".0" of the number before it."""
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
            size += 1 if byte > 4 else -2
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


def fill(templates: Iterable[bytes], numbers: Array) -> list[bytes]:
    """Fill in templates, each of which closes with `END`, and return their texts."""
    template, text = b"".join(templates), orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)
    out = np.empty(len(template) + 2 * len(text), np.uint8)
    starts = np.empty(numbers.size + 3, np.int64)
    size = _set(np.frombuffer(template, np.uint8), np.frombuffer(text, np.uint8), starts, out)
    return out[:size].tobytes().split(END)[:-1]


def _symmetric(size: int) -> bytes:
    """A full matrix from its lower triangle."""

    def marker(kind: int, offset: int) -> bytes:
        return bytes([kind]) + offset.to_bytes(2, "little")

    rows = (
        b",".join(marker(_ANY, max(i, j) * (max(i, j) + 1) // 2 + min(i, j)) for j in range(size))
        for i in range(size)
    )
    return b"[[" + b"],[".join(rows) + b"]]" + marker(_ANY + 1, size * (size + 1) // 2)


def _template(part: Description) -> bytes:
    match part:
        case Numbers((), whole):
            return NUMBER + _WHOLE * whole
        case Numbers((length, *rest)):
            return b"[%b]" % b",".join([_template(Numbers(tuple(rest)))] * length)
        case Symmetric(size):
            return _symmetric(size)
        case dict():
            return b"{%b}" % _members(part)[1:]
        case list():
            return b"[%b]" % b",".join(map(_template, part))
    return orjson.dumps(part)


def _members(parts: dict[str, Description]) -> bytes:
    """Each with a comma before it."""
    return b"".join(b",%b:%b" % (orjson.dumps(name), _template(part)) for name, part in parts.items())


def opening(track_id: str) -> bytes:
    """How a track's Results and updates begin."""
    return b'{"track":' + orjson.dumps(track_id)


class Templates(dict[int, bytes]):
    """One config's Results by the bits of their shapes, each without its `opening`."""

    def __init__(self, compiled: CompiledConfig) -> None:
        self._layout, config = compiled.layout, compiled.config
        self._gaussian = _template(reports.describe_gaussian(compiled.layout)) + END
        self._estimates: dict[int, bytes] = {}
        kind, dims = compiled.estimator.filter.type, compiled.model.dims
        traits = {"filter": kind, "frame": config.frame, "states": compiled.states, "dims": dims}
        traits |= {"labels": config.document()["labels"]} if config.labels else {}
        self.traits = b"," + orjson.dumps(traits)[1:-1]
        """Members that tell a subscriber how to read the estimates."""

    def gaussians(self, gaussians: Gaussians) -> list[bytes]:
        return fill([self._gaussian] * len(gaussians), gaussians.numbers.ravel())

    def estimates(self, bits: int) -> bytes:
        """Only the members that hold the estimates."""
        if bits not in self._estimates:
            self._estimates[bits] = _members(reports.describe_estimates(self._layout, Shape.of(bits))) + END
        return self._estimates[bits]

    def __missing__(self, bits: int) -> bytes:
        self[bits] = _members(reports.describe(self._layout, Shape.of(bits))) + b"}" + END
        return self[bits]


_TEMPLATES: weakref.WeakKeyDictionary[CompiledConfig, Templates] = weakref.WeakKeyDictionary()


def templates_of(compiled: CompiledConfig) -> Templates:
    if compiled not in _TEMPLATES:
        _TEMPLATES[compiled] = Templates(compiled)
    return _TEMPLATES[compiled]
