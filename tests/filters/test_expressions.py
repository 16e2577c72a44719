import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from support import api
from support.motion import jacobian
from support.variants import FILTERS, refusal

X, Y = 0.6, 1.7
UNARY = {
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh, "exp": np.exp, "log": np.log, "log10": np.log10,
    "sqrt": np.sqrt, "abs": np.abs, "sign": np.sign, "floor": np.floor,
}  # fmt: skip
BINARY = {"atan2": np.arctan2, "hypot": np.hypot, "min": min, "max": max, "pow": np.power}
MEANINGS = (
    {f"{name}(x/y)": lambda x, y, f=f: f(x / y) for name, f in UNARY.items()}
    | {f"{name}(x - y)": lambda x, y, f=UNARY[name]: f(x - y) for name in ("abs", "sign", "floor")}
    | {f"{name}(x, y)": f for name, f in BINARY.items()}
    | {f"{name}(y, -x)": lambda x, y, f=f: f(y, -x) for name, f in BINARY.items()}
    | {
        "-x**2": lambda x, y: -(x**2),
        "(x - y)**3": lambda x, y: (x - y) ** 3,
        "y**x**2": lambda x, y: y ** (x**2),
        "2**-x": lambda x, y: 2**-x,
        "x - y - 1": lambda x, y: x - y - 1,
        "x/y/2*3": lambda x, y: x / y / 2 * 3,
        "1/2*x + +y*-1.5e-1": lambda x, y: x / 2 - 0.15 * y,
        " pi * (x + .5) ": lambda x, y: np.pi * (x + 0.5),
        "(x - 0.6)**2 + y": lambda x, y: (x - 0.6) ** 2 + y,
        "7": lambda x, y: 7,
    }
)


def config_of(f=("x", "y"), h=("x",), name="ekf", **model):
    return {
        "model": {"type": "expression", "states": ["x", "y"], "f": list(f), "Q": 0, "step": 1} | model,
        "sensors": {"s": {"type": "expression", "h": list(h), "R": 1}},
        "initial": {"t": 0, "mean": [X, Y], "cov": 1},
        "filter": FILTERS[name],
    }


@pytest.mark.parametrize("text", MEANINGS)
def test_the_value_and_the_gradient(http, track_id, text):
    """With a prior of unit covariance, an output's covariance with the states is its gradient."""
    result = api.run(http, track_id, config_of(h=[text, "x", "y"]), {"t": 0, "z": [0, 0, 0]})
    gradient = jacobian(lambda state: np.array([MEANINGS[text](*state)]), np.array([X, Y]))[0]
    assert -result["innovation"]["residual"][0] == pytest.approx(MEANINGS[text](X, Y), rel=1e-13)
    assert_allclose(result["innovation"]["cov"][0][1:], gradient, rtol=1e-8, atol=1e-10)


def test_a_sensor_sees_time_inputs_and_both_sets_of_params(http, track_id):
    config = config_of(h=["x + k*push + c*t"], params={"k": 10}, inputs=["push"], u=[3])
    config["sensors"]["s"]["params"] = {"c": 100}
    result = api.run(http, track_id, config, {"t": 2, "z": 0})
    assert result["innovation"]["residual"] == pytest.approx([-230.6])


@pytest.mark.parametrize(
    "text",
    [
        "__import__('math')", "x.real", "x[0]", "[x]", "(x, y)", "lambda: x", "x if y else 1", "x < y",
        "x and y", "not x", "'x'", "f'{x}'", "(z := 1)", "x @ y", "x // y", "1j", "True", "None",
        "print(x)", "sin", "sin(x=1)", "sin(*x)", "sin()", "sin(x, y)", "atan2(x)", "x(1)",
        "x; y", "x y", "(x", "", "1e999", "x\0",
    ],
)  # fmt: skip
def test_all_but_arithmetic_is_refused_with_its_field(http, track_id, text):
    assert re.search(r"model\.f\W1", refusal(http, track_id, config_of(f=["x", text])))


@pytest.mark.parametrize(
    ("text", "column", "hint"),
    [("x + speed", 5, "speed"), ("2*x + sine(y)", 7, "sine"), ("x + * y", 5, ""), ("  x + 2*zz", 9, "zz")],
)
def test_an_error_points_to_its_column(http, track_id, text, column, hint):
    detail = refusal(http, track_id, config_of(h=[text]))
    assert re.search(r"sensors\.s\.h\W0", detail)
    assert re.search(rf"column {column}\b", detail)
    assert hint in detail


def test_a_caret_is_answered_with_the_power_operator(http, track_id):
    assert "**" in refusal(http, track_id, config_of(h=["x^2"]))


@pytest.mark.parametrize(
    "text",
    ["x+" * 50000 + "x", "(" * 5000 + "x" + ")" * 5000, "-" * 5000 + "x", "sin(" * 400 + "x" + ")" * 400],
    ids=["long", "brackets", "signs", "calls"],
)
def test_the_size_of_an_expression_is_bounded(http, track_id, text):
    detail = refusal(http, track_id, config_of(h=[text]))
    assert "sensors.s.h" in detail
    assert len(detail) < 1000


def assert_rejected_without_trace(http, track_id, config, before, bad, after, code):
    api.run(http, f"{track_id}-spared", config, [before, after])
    api.run(http, track_id, config, before)
    held = api.beliefs(http, track_id)
    [result] = api.send(http, track_id, [bad])
    assert (result["status"], result.get("reason", {}).get("code")) == ("rejected", code)
    assert api.beliefs(http, track_id) == held
    api.send(http, track_id, after)
    assert api.beliefs(http, track_id) == api.beliefs(http, f"{track_id}-spared")


@pytest.mark.parametrize("name", ["ekf", "iterated", "nominal", "unscented", "particle", "rejection"])
@pytest.mark.parametrize("where", ["sensor", "late_sensor", "model"])
def test_a_domain_error_leaves_the_track_as_it_was(http, track_id, name, where):
    config = config_of(f=["x + log(6 - t)", "y"], h=["x + sqrt(abs(t - 3) - 0.5) + 1/(t - 1)"], name=name)
    bad = {"t": {"sensor": 3, "late_sensor": 1, "model": 9}[where], "z": 5}
    assert_rejected_without_trace(
        http, track_id, config, {"t": 2, "z": 5}, bad, {"t": 4, "z": 7}, "numerical"
    )


@pytest.mark.parametrize("text", ["9**9**9**9*x", "exp(1e4*y)", "(-y)**0.5", "asin(y)", "min(x, log(-y))"])
def test_what_has_no_finite_value_is_numerical(http, track_id, text):
    [result] = api.run(http, track_id, config_of(h=[text]), [{"t": 0, "z": 1}])
    assert result["reason"]["code"] == "numerical"


@pytest.mark.parametrize("name", ["ekf", "unscented", "particle"])
@pytest.mark.parametrize("continuous", [False, True], ids=["discrete", "continuous"])
def test_a_gap_that_needs_too_much_work_is_rejected(http, track_id, name, continuous):
    config = config_of(f=["y", "-sin(x)"], name=name)
    if continuous:
        config["model"] = {"type": "expression", "states": ["x", "y"], "dxdt": ["y", "-sin(x)"], "Qc": 0}
    bad = {"t": 1e9, "z": 1}
    assert_rejected_without_trace(http, track_id, config, {"t": 1, "z": 1}, bad, {"t": 2, "z": 1}, "limit")
    assert http.get(api.path(track_id, "/state"), params={"at": 1e9}).status_code == 422


def test_a_solution_that_escapes_to_infinity_is_rejected(http, track_id):
    config = config_of() | {
        "model": {"type": "expression", "states": ["x", "y"], "dxdt": ["x**2", "0"], "Qc": 0}
    }
    [result] = api.run(http, track_id, config, [{"t": 5, "z": 1}])
    assert result["reason"]["code"] in {"numerical", "limit"}
