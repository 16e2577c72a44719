"""Turning reports into JSON without making a Python object for each number.

All the numbers of a batch are formatted in one call, and a kernel sets them into templates. The
mirror half of a covariance repeats text that is already formatted.
"""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import orjson
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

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
END = b"\x05"
_LONGEST = 32
"""No number has more characters."""
_ROOM = b"," + bytes(_LONGEST)


@intrinsic
def _copy_number(typing: Any, text: Any, start: Any, out: Any, at: Any) -> Any:
    """`_LONGEST` bytes, whatever its length: a loop of varying length would be mispredicted each time."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source, target = (
            builder.gep(
                context.make_array(signature.args[i])(context, builder, values[i]).data, [values[i + 1]]
            )
            for i in (0, 2)
        )
        cgutils.raw_memcpy(builder, target, source, context.get_constant(types.intp, _LONGEST), 1)
        return context.get_dummy_value()

    return types.none(text, start, out, at), generate


@entry_point
def _set(
    template: Bytes,
    text: Bytes,
    starts: Annotated[Integers, "writable"],
    out: Annotated[Bytes, "writable"],
    ends: Annotated[Integers, "writable"],
) -> None:
    """`text` is a list of numbers, with a comma in place of its last bracket and room after that."""
    count = 1
    starts[0] = 1
    for j in range(len(text) - _LONGEST):
        starts[np.uint64(count)] = j + 1
        count += text[j] == 44
    i = size = following = done = 0
    while i < len(template):
        byte = template[np.uint64(i)]
        i += 1
        if byte > 5:
            out[np.uint64(size)] = byte
            size += 1
        elif byte == 5:
            done += 1
            ends[done] = size
        elif byte == 4:
            size -= 2
        else:
            index = following
            if byte == 1:
                following += 1
            else:
                index += template[np.uint64(i)] + 256 * template[np.uint64(i + 1)]
                i += 2
            if byte == 3:
                following = index
            else:
                start = starts[np.uint64(index)]
                _copy_number(text, start, out, size)  # type: ignore[call-arg]
                size += starts[np.uint64(index + 1)] - 1 - start


def fill(templates: Sequence[bytes], numbers: Array) -> list[bytes]:
    """Fill in templates, each of which closes with `END`, and return their texts."""
    template, text = b"".join(templates), bytearray(orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY))
    text[-1:] = _ROOM
    out = np.empty(len(template) + 2 * len(text), np.uint8)
    starts, ends = np.empty(numbers.size + 3, np.int64), np.zeros(len(templates) + 1, np.int64)
    _set(np.frombuffer(template, np.uint8), np.frombuffer(text, np.uint8), starts, out, ends)
    whole, edges = out[: ends[-1]].tobytes(), ends.tolist()
    return [whole[start:stop] for start, stop in itertools.pairwise(edges)]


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
