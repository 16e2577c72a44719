"""Setting numbers into templates of text, without a Python object for each number or each text.

All the numbers are formatted in one call. A template is a list of steps. Each has some text, after a head of
four bytes: how long that text is, what follows it, and how far that number lies from the last one set.
"""

from __future__ import annotations

import itertools
import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Any, NamedTuple, overload

import numpy as np
import orjson
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kalmand.estimation import Array
from kalmand.estimation.native import entry_point
from kalmand.estimation.native.compiler import Bytes, Integers

_HEAD = struct.Struct("<BBh")
_NOTHING, _NUMBER, _WHOLE, _END = range(4)
_STRETCH = 32
"""Bytes that are copied or searched at once. No number has more, and no step's text."""
_SLACK = bytes(_STRETCH)
_COMMA = ord(",")


class Number(NamedTuple):
    step: int = 1
    """From the number that was set before it. A template's last must be its furthest."""
    whole: bool = False
    """Whether to take back its ".0"."""


def template(pieces: Iterable[bytes | Number]) -> bytes:
    steps, text = [], b""
    for piece in (*pieces, None):
        if isinstance(piece, bytes):
            text += piece
            continue
        while len(text) > _STRETCH:
            steps.append(_HEAD.pack(_STRETCH, _NOTHING, 0) + text[:_STRETCH])
            text = text[_STRETCH:]
        kind, step = (_WHOLE if piece.whole else _NUMBER, piece.step) if piece else (_END, 0)
        steps.append(_HEAD.pack(len(text), kind, step) + text)
        text = b""
    return b"".join(steps)


class Texts(Sequence[bytes]):
    """They lie in one array, each with a comma after it."""

    def __init__(self, data: Bytes, edges: Integers) -> None:
        self._data, self._edges = data.data, edges

    def __len__(self) -> int:
        return len(self._edges) - 1

    def __iter__(self) -> Iterator[bytes]:
        whole, edges = bytes(self.joined()), (self._edges - self._edges[0]).tolist()
        return iter([whole[start : stop - 1] for start, stop in itertools.pairwise(edges)])

    @overload
    def __getitem__(self, index: int) -> bytes: ...
    @overload
    def __getitem__(self, index: slice) -> Texts: ...
    def __getitem__(self, index: int | slice) -> bytes | Texts:
        chosen = range(len(self))[index]
        if isinstance(chosen, int):
            return bytes(self._data[self._edges[chosen] : self._edges[chosen + 1] - 1])
        return Texts(self._data.obj, self._edges[chosen.start : chosen.stop + 1])  # type: ignore[arg-type]

    def joined(self) -> memoryview:
        return self._data[self._edges[0] : max(self._edges[-1] - 1, self._edges[0])]


def _at(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


@intrinsic
def _copy_stretch(typing: Any, text: Any, start: Any, out: Any, at: Any) -> Any:
    """However little of it counts: a loop of varying length would be mispredicted each time."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source, target = (_at(context, builder, signature.args[i], *values[i : i + 2]) for i in (0, 2))
        cgutils.raw_memcpy(builder, target, source, context.get_constant(types.intp, _STRETCH), 1)
        return context.get_dummy_value()

    return types.none(text, start, out, at), generate


@intrinsic
def _to_comma(typing: Any, text: Any, start: Any) -> Any:
    """The length of the number that starts there."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stretch = ir.VectorType(ir.IntType(8), _STRETCH)
        place = builder.bitcast(_at(context, builder, signature.args[0], *values), stretch.as_pointer())
        found = builder.icmp_unsigned("==", builder.load(place, align=1), stretch([_COMMA] * _STRETCH))
        first = builder.cttz(builder.bitcast(found, ir.IntType(_STRETCH)), cgutils.false_bit)
        return builder.zext(first, ir.IntType(64))

    return types.int64(text, start), generate


@entry_point
def _set(
    steps: Bytes,
    openings: Bytes,
    numbers: Bytes,
    starts: Annotated[Integers, "writable"],
    out: Annotated[Bytes, "writable"],
    edges: Annotated[Integers, "writable"],
) -> None:
    """`numbers` is a list with a comma for its last bracket. Each opening ends in a zero."""
    start = 1
    for k in range(len(starts)):
        starts[k] = start
        start += _to_comma(numbers, min(start, len(numbers) - _STRETCH)) + 1  # type: ignore[call-arg]
    i = opened = size = edges[0] = 0
    index = -1
    for k in range(1, len(edges)):
        while openings[np.uint64(opened)]:
            out[np.uint64(size)] = openings[np.uint64(opened)]
            opened, size = opened + 1, size + 1
        kind, opened = _NOTHING, opened + 1
        while kind != _END:
            length, kind = int(steps[np.uint64(i)]), int(steps[np.uint64(i + 1)])
            index += int(np.int16(steps[np.uint64(i + 2)] | steps[np.uint64(i + 3)] << 8))
            _copy_stretch(steps, i + 4, out, size)  # type: ignore[call-arg]
            i, size = i + 4 + length, size + length
            if _NOTHING < kind < _END:
                start = starts[np.uint64(index)]
                _copy_stretch(numbers, start, out, size)
                size += starts[np.uint64(index + 1)] - 1 - start - 2 * (kind == _WHOLE)
        out[size] = _COMMA
        size = edges[k] = size + 1


def fill(templates: Sequence[bytes], numbers: Array, openings: Sequence[bytes] = ()) -> Texts:
    """Set the numbers into the templates in turn. Each text begins with its opening, if they are given."""
    steps = b"".join([*templates, _SLACK])
    before = b"\0".join([*openings, b""]) or bytes(len(templates))
    listed = memoryview(orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY))
    text = b"".join((listed[:-1], b",", _SLACK))
    # No number is set more than twice.
    out = np.empty(len(steps) + len(before) + 2 * len(text), np.uint8)
    starts, edges = np.empty(numbers.size + 1, np.int64), np.empty(len(templates) + 1, np.int64)
    given = [np.frombuffer(it, np.uint8) for it in (steps, before, text)]
    _set(given[0], given[1], given[2], starts, out, edges)
    return Texts(out, edges)
