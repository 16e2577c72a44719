"""Reports as JSON, through templates. The mirror half of a covariance repeats text that is formatted once."""

import itertools
import weakref
from collections.abc import Iterable, Iterator

import orjson

from kalmand.config.compiled import CompiledConfig
from kalmand.estimation import reports
from kalmand.estimation.reports import Description, Gaussians, Numbers, Shape, Symmetric
from kalmand.wire.typesetting import Number, fill, template

Pieces = Iterator[bytes | Number]


def _list(items: Iterable[Iterable[bytes | Number]]) -> Pieces:
    yield b"["
    for index, item in enumerate(items):
        yield b"," * (index > 0)
        yield from item
    yield b"]"


def _symmetric(size: int) -> Pieces:
    """A full matrix from its lower triangle."""
    places = [max(i, j) * (max(i, j) + 1) // 2 + min(i, j) for i in range(size) for j in range(size)]
    numbers = [[Number(place - last)] for last, place in itertools.pairwise([-1, *places])]
    return _list(_list(numbers[i * size : (i + 1) * size]) for i in range(size))


def _pieces(part: Description) -> Iterable[bytes | Number]:
    match part:
        case Numbers((), whole):
            return [Number(whole=whole)]
        case Numbers((length, *rest)):
            return _list([[*_pieces(Numbers(tuple(rest)))]] * length)
        case Symmetric(size):
            return _symmetric(size)
        case dict():
            return [b"{", *itertools.islice(_members(part), 1, None), b"}"]
        case list():
            return _list(map(_pieces, part))
    return [orjson.dumps(part)]


def _members(parts: dict[str, Description]) -> Pieces:
    """Each with a comma before it."""
    for name, part in parts.items():
        yield from (b",", orjson.dumps(name), b":", *_pieces(part))


def opening(track_id: str) -> bytes:
    """How a track's Results and updates begin."""
    return b'{"track":' + orjson.dumps(track_id)


class Templates(dict[int, bytes]):
    """One config's Results by the bits of their shapes, each without its `opening`."""

    def __init__(self, compiled: CompiledConfig) -> None:
        self._layout, config = compiled.layout, compiled.config
        self._gaussian = template(_pieces(reports.describe_gaussian(compiled.layout)))
        self._estimates: dict[int, bytes] = {}
        kind, dims = compiled.estimator.filter.type, compiled.model.dims
        traits = {"filter": kind, "frame": config.frame, "states": compiled.states, "dims": dims}
        traits |= {"labels": config.document()["labels"]} if config.labels else {}
        self.traits = b"," + orjson.dumps(traits)[1:-1]
        """Members that tell a subscriber how to read the estimates."""

    def gaussians(self, gaussians: Gaussians) -> list[bytes]:
        return [*fill([self._gaussian] * len(gaussians), gaussians.numbers.ravel())]

    def estimates(self, bits: int) -> bytes:
        """Only the members that hold the estimates."""
        if bits not in self._estimates:
            self._estimates[bits] = template(
                _members(reports.describe_estimates(self._layout, Shape.of(bits)))
            )
        return self._estimates[bits]

    def __missing__(self, bits: int) -> bytes:
        self[bits] = template([*_members(reports.describe(self._layout, Shape.of(bits))), b"}"])
        return self[bits]


_TEMPLATES: weakref.WeakKeyDictionary[CompiledConfig, Templates] = weakref.WeakKeyDictionary()


def templates_of(compiled: CompiledConfig) -> Templates:
    if compiled not in _TEMPLATES:
        _TEMPLATES[compiled] = Templates(compiled)
    return _TEMPLATES[compiled]
