"""Random expressions, through configs: garbage is refused, and arithmetic agrees with Python's."""

import math

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from kalmand.estimation.expressions.parser import FUNCTIONS
from robustness.harness import campaign
from support import api

NUMBERS = ["0", "1", "2", "0.5", "3", "1e300", "1e-300", "1e9", "64"]
TOKENS = [*FUNCTIONS, *NUMBERS, *"xyt()(),.+-*/ _ej\n\0\uff58\u00b2\u0663", "**", "//", "...", "pi", "None"]
SMOOTH = {name: getattr(math, name) for name in ("sin", "cos", "atan", "tanh", "hypot")}


def trees(leaves, unary, binary, operators):
    def grow(inner):
        return (
            st.builds("{}({})".format, st.sampled_from(unary), inner)
            | st.builds("{}({}, {})".format, st.sampled_from(binary), inner, inner)
            | st.builds("({} {} {})".format, inner, st.sampled_from(operators), inner)
        )

    return st.recursive(st.sampled_from(leaves), grow, max_leaves=10)


BINARY = ["atan2", "pow", "hypot", "min", "max"]
WILD = trees(
    [*NUMBERS, *"xxyyt"], ["-", *sorted({*FUNCTIONS} - {*BINARY})], BINARY, ["+", "-", "*", "/", "**"]
)
TAME = trees(["x", "y", "0.5", "2"], ["-", "sin", "cos", "atan", "tanh"], ["hypot", "min", "max"], [*"+-*"])
SOUP = st.lists(st.sampled_from(TOKENS), max_size=12).map("".join)


def config_of(text, place, kind="ekf"):
    model = {"type": "expression", "states": ["x", "y"], "work": 10**5}
    if place == "dxdt":
        model |= {"dxdt": [text, "-y"], "Qc": 0.1}
    else:
        model |= {"f": [text if place == "f" else "x", "y"], "Q": 0.1, "step": 1}
    return {
        "model": model,
        "sensors": {"only": {"type": "expression", "h": [text if place == "h" else "x"], "R": 1}},
        "filter": {"type": kind} | ({"particles": 20} if kind == "particle" else {}),
        "initial": {"t": 0, "mean": [0.3, -1.2], "cov": 1},
        "lag": 1,
    }


@campaign(60)
@given(
    WILD | SOUP | st.text(max_size=20) | st.builds("{}{}".format, WILD, SOUP),
    st.sampled_from(["f", "dxdt", "h"]),
    st.sampled_from(["ekf", "ukf", "particle"]),
)
@example("(" * 4000 + "x" + ")" * 4000, "f", "ekf")
@example("-" * 9000 + "x", "f", "ekf")
@example("x" + "**x" * 3000, "f", "ekf")
@example("x" + "+x" * 4900, "f", "ekf")
@example("x" + ".x" * 4900, "f", "ekf")
@example("hypot(" + "x,y," * 2000 + "x)", "h", "ekf")
@example("9" * 5000, "h", "ekf")
@example("9**9**9**9", "h", "ekf")
def test_any_text_is_evaluated_or_refused_by_field(call, text, place, kind):
    status, reply = call("PUT", api.path("fuzzed"), config_of(text, place, kind), replace=True)
    if status != 201:
        assert status == 422
        assert reply["detail"].startswith(("model.", "sensors.only.h")), reply
        return
    batch = [{"t": t, "z": 0.5} for t in (0, 1, 3, 2)]
    assert call("POST", api.path("fuzzed", "/measurements"), batch)[0] == 200
    call.look("fuzzed", [5])


@campaign(30)
@given(TAME)
def test_a_step_agrees_with_python(call, text):
    assert call("PUT", api.path("fuzzed"), config_of(text, "f"), replace=True)[0] == 201
    result = call("POST", api.path("fuzzed", "/measurements"), {"t": 1, "z": None})[1]
    expected = eval(text, SMOOTH | {"x": 0.3, "y": -1.2})  # noqa: S307 (text of our own making)
    assert result["filtered"]["mean"][0] == pytest.approx(expected, rel=1e-12, abs=1e-12)
