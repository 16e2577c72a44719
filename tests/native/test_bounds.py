"""Numba reads NUMBA_BOUNDSCHECK once, so the cases run in a process of their own, behind a function field."""

import json
from pathlib import Path

import pytest

# Parents, as the top left of a 3 × 4 table.
WHOLE, VECTOR, GAPPED, SHORT, EMPTY = (3, 4), (1, 3), (3, 2), (1, 2), (0, 4)
HUGE = 2**63 - 1

INDEX = "IndexError: matrix index out of range"
BLOCK, ROW, VIEW, PART, OVERLAY, ELEMENT = (
    f"IndexError: {name} out of range"
    for name in ("block", "row", "view", "part", "overlay of Triple", "element")
)
LEFT_OUT = "RuntimeError: use of a Triple that was left out"

CASES = {
    (WHOLE, "get", (2, 3)): None,
    (WHOLE, "get", (3, 0)): INDEX,
    (WHOLE, "get", (0, 4)): INDEX,
    (WHOLE, "get", (1, -1)): INDEX,
    (GAPPED, "set", (2, 1)): None,
    (GAPPED, "set", (0, 2)): INDEX,
    (WHOLE, "at", (3,)): None,
    (WHOLE, "at", (4,)): INDEX,
    (EMPTY, "at", (0,)): INDEX,
    (WHOLE, "block", (0, 0, 3, 4)): None,
    (WHOLE, "block", (2, 3, 1, 1)): None,
    (WHOLE, "block", (1, 0, 3, 4)): BLOCK,
    (WHOLE, "block", (0, 1, 1, 4)): BLOCK,
    (GAPPED, "block", (0, 0, 1, 3)): BLOCK,
    (WHOLE, "block", (-1, 0, 1, 1)): BLOCK,
    (WHOLE, "block", (1, -1, 1, 1)): BLOCK,
    (WHOLE, "block", (1, 1, -1, 1)): BLOCK,
    (WHOLE, "block", (1, 1, 0, -1)): BLOCK,
    (WHOLE, "block", (1, 1, HUGE, 1)): BLOCK,
    (WHOLE, "block", (9, 9, 0, 9)): None,
    (WHOLE, "block", (0, 0, 9, 0)): None,
    (WHOLE, "move", (2, 6)): None,
    (WHOLE, "move", (1, 13)): "IndexError: move out of range",
    (GAPPED, "move", (3, 2)): "IndexError: move out of range",
    (WHOLE, "row", (2,)): None,
    (WHOLE, "row", (3,)): ROW,
    (WHOLE, "row", (-1,)): ROW,
    (EMPTY, "row", (0,)): ROW,
    (WHOLE, "view", (2, 5, 2)): None,
    (WHOLE, "view", (3, 5, 2)): VIEW,
    (WHOLE, "view", (-1, 1, 1)): VIEW,
    (WHOLE, "view", (0, -1, -1)): VIEW,
    (WHOLE, "view", (0, 2**32, 2**32)): VIEW,
    (GAPPED, "view", (0, 2, 2)): VIEW,
    (GAPPED, "view", (99, 0, 2)): None,
    (WHOLE, "part", (0, 12)): None,
    (WHOLE, "part", (1, 12)): PART,
    (VECTOR, "part", (1, 2)): None,
    (VECTOR, "part", (1, 3)): PART,
    (VECTOR, "part", (1, -1)): PART,
    (VECTOR, "part", (HUGE, 2)): PART,
    (VECTOR, "part", (99, 0)): None,
    (GAPPED, "part", (0, 3)): PART,
    (EMPTY, "part", (0, 1)): PART,
    (VECTOR, "overlay", ()): None,
    (SHORT, "overlay", ()): OVERLAY,
    (EMPTY, "overlay", ()): OVERLAY,
    (GAPPED, "overlay", ()): OVERLAY,
    (WHOLE, "zeros", (0, 2)): None,
    (WHOLE, "zeros", (-1, 2)): "ValueError: zeros of negative size",
    (WHOLE, "zeros", (-1, -1)): "ValueError: zeros of negative size",
    (WHOLE, "borrow", (2, 2)): None,
    (WHOLE, "borrow", (2, -1)): "ValueError: borrow of negative size",
    (WHOLE, "element", (1,)): None,
    (WHOLE, "element", (2,)): ELEMENT,
    (WHOLE, "element", (-1,)): ELEMENT,
    (WHOLE, "only", (0,)): None,
    (WHOLE, "only", (1,)): ELEMENT,
    (WHOLE, "missing", ()): LEFT_OUT,
    (WHOLE, "unset", ()): LEFT_OUT,
}


@pytest.fixture(scope="module")
def outcomes(start_python):
    script = Path(__file__).with_name("bounds_probe.py")
    output = start_python(script, json.dumps(list(CASES)), NUMBA_BOUNDSCHECK="1").finish()
    return dict(zip(CASES, json.loads(output), strict=True))


@pytest.mark.parametrize("case", CASES, ids=str)
def test_only_what_reaches_outside_its_parent_is_refused(outcomes, case):
    assert outcomes[case] == (CASES[case] and f"{CASES[case]} in attempt")
