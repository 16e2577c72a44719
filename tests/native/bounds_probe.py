"""Tries each case of a JSON list and prints the outcomes. Only safe with bounds checks on."""

import json
import sys
from collections.abc import Callable

import numpy as np

from kalmand.estimation.native import (
    Matrix,
    Struct,
    block,
    borrow,
    element,
    entry_point,
    kernel,
    move,
    overlay,
    part,
    reference,
    release,
    row,
    view,
    zeros,
)

OPERATIONS = (
    *("get", "set", "at", "block", "row", "view", "part", "overlay"),
    *("zeros", "borrow", "move", "element", "only", "missing", "unset"),
)
GET, SET, AT, BLOCK, ROW, VIEW, PART, OVERLAY, ZEROS, BORROW, MOVE, ELEMENT, ONLY, MISSING, UNSET = range(15)


class Triple(Struct):
    a: float
    b: float
    c: float


class Probe(Struct):
    attempt: Callable[[Matrix, Triple, int, int, int, int, int], None]
    table: Matrix
    several: Triple
    one: Triple
    none: Triple


as_triple, probe_at = overlay(Triple), reference(Probe)


@kernel
def attempt(m: Matrix, triple: Triple, operation: int, a: int, b: int, c: int, d: int) -> None:
    if operation == GET:
        triple.a = m[a, b]
    elif operation == SET:
        m[a, b] = 1.0
    elif operation == AT:
        triple.a = m[a]
    elif operation == BLOCK:
        block(m, a, b, c, d)
    elif operation == ROW:
        row(m, a)
    elif operation == VIEW:
        view(m, a, b, c)
    elif operation == PART:
        part(m, a, b)
    elif operation == OVERLAY:
        as_triple(m)
    elif operation == ZEROS:
        zeros(a, b)
    elif operation == BORROW:
        release(borrow(a, b))
    elif operation == MOVE:
        move(zeros(a, b), m)
    elif operation in (ELEMENT, ONLY):
        element(triple, a)
    elif operation == MISSING:
        m[0] = triple.a
    else:
        triple.a = 1.0


@entry_point
def run(address: float, rows: int, cols: int, operation: int, a: int, b: int, c: int, d: int) -> None:
    probe = probe_at(address)
    triple = probe.none if operation >= MISSING else probe.one if operation == ONLY else probe.several
    probe.attempt(block(probe.table, 0, 0, rows, cols), triple, operation, a, b, c, d)


def outcome(probe, parent, operation, numbers):
    try:
        run(probe.address, *parent, OPERATIONS.index(operation), *[*numbers, 0, 0, 0, 0][:4])
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return None


if __name__ == "__main__":
    probe = Probe(attempt=attempt, table=np.zeros((3, 4)), several=[Triple(), Triple()], one=Triple())
    print(json.dumps([outcome(probe, *case) for case in json.loads(sys.argv[1])]))
