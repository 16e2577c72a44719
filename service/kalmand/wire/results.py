"""A batch's Results: the JSON of each, or arrays for all that are alike."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import orjson

from kalmand.config.compiled import CompiledConfig
from kalmand.estimation import Array, Integers, reports
from kalmand.wire.typesetting import Texts
from kalmand_client.packing import pack, unpack


class Group(NamedTuple):
    """Results with the same fields."""

    form: bytes
    """Which of a row's numbers each field has. It is text, so that nodes can pass it on."""
    members: Integers
    """Their rows in the batch."""
    numbers: Array


class Arrays:
    __slots__ = ("groups", "singles")

    def __init__(self, groups: Iterable[Group] = (), singles: Mapping[int, bytes] | None = None) -> None:
        self.groups, self.singles = [*groups], dict(singles or {})
        """By row, as JSON: a whole Result that is in no group, or more fields of one that is."""

    def add(self, other: "Arrays", rows: Integers) -> None:
        """Row i of the other becomes `rows[i]`."""
        self.groups += [it._replace(members=rows[it.members]) for it in other.groups]
        self.singles |= {int(rows[row]): text for row, text in other.singles.items()}

    def dumps(self) -> bytes:
        return pack([self.groups, [(row, bytes(text)) for row, text in self.singles.items()]])

    @classmethod
    def loads(cls, data: bytes) -> "Arrays":
        groups, singles = unpack(data)
        return cls([Group(*it) for it in groups], dict(singles))


Results = Sequence[bytes] | Arrays


def interleaved(results: Results, count: int, others: Mapping[int, bytes]) -> Results:
    """`count` Results, with others put among them at these positions."""
    if not isinstance(results, Arrays):
        rest = iter(results)
        return [others.get(position) or next(rest) for position in range(count + len(others))]
    whole = Arrays(singles=others)
    whole.add(results, np.delete(np.arange(count + len(others)), [*others]))
    return whole


@functools.lru_cache(1024)
def form_of(compiled: CompiledConfig, bits: int) -> bytes:
    """`bits` are those of a report's shape."""
    positions = reports.positions(compiled.layout, reports.Shape.of(bits))
    return orjson.dumps(positions, default=lambda indices: [indices.tolist(), "indices"])


@functools.lru_cache(1024)
def _positions(form: bytes) -> Any:
    def visit(part: Any) -> Any:
        if isinstance(part, dict):
            return {name: visit(each) for name, each in part.items()}
        if isinstance(part, list):
            return np.array(part[0], np.intp) if part[-1] == "indices" else list(map(visit, part))
        return part

    return visit(orjson.loads(form))


def as_list(texts: Sequence[bytes]) -> bytes:
    """In JSON."""
    return b"".join((b"[", texts.joined() if isinstance(texts, Texts) else b",".join(texts), b"]"))


def as_arrays(results: Results) -> bytes:
    """In MessagePack."""
    if not isinstance(results, Arrays):
        results = Arrays(singles=dict(enumerate(results)))
    alike, groups = defaultdict[bytes, list[Group]](list), []
    for group in results.groups:
        alike[group.form].append(group)
    for form, parts in alike.items():
        _, rows, numbers = parts[0]
        if len(parts) > 1:
            order = np.argsort(rows := np.concatenate([it.members for it in parts]))
            rows, numbers = rows[order], np.concatenate([it.numbers for it in parts])[order]
        groups.append({"rows": rows.astype(np.int32)} | reports.read(_positions(form), numbers))
    singles = [{"row": row} | orjson.loads(bytes(text)) for row, text in sorted(results.singles.items())]
    return pack({"groups": groups, "singles": singles})
