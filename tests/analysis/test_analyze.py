"""The analysis of configs, against worked examples and plain iteration."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from kalmand.analysis import warnings
from kalmand.api.analysis import Analysis
from kalmand.cli import app
from kalmand.config.compiled import compile_config
from kalmand.config.parts import parse
from kalmand.config.schema import Config
from support import api

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


def example(name):
    return json.loads((EXAMPLES / f"{name}.json").read_text())


def body(Q=(1, 2), R=10, H=((1, 0),), F=((1, 1), (0, 1))):
    model = example("moving_body")["model"] | {"Q": Q, "F": F}
    return json.loads(json.dumps({"model": model, "sensors": {"s": {"type": "linear", "H": H, "R": R}}}))


@pytest.fixture
def analyze(http):
    def ask(config, **more):
        found = api.body(http.post("/v1/analyze", json={"config": config, **more}))
        assert Analysis.model_validate(found).model_dump() == found
        return found

    return ask


def test_moving_body(analyze):
    found = analyze(example("moving_body"))
    steady = found["steady_state"]
    assert_allclose(steady["gain"], [[0.635968], [0.269827]], atol=1e-6)
    assert_allclose(steady["filtered_cov"], [[6.359680, 2.698266], [2.698266, 4.713901]], atol=1e-6)
    assert_allclose(steady["predicted_cov"], [[17.470113, 7.412167], [7.412167, 6.713901]], atol=3e-6)
    assert found["observability"]["observable"]
    assert found["reachability"]["noise"]["reachable"]
    assert not found["stability"]["stable"]


def test_velocity_alone_leaves_position_unseen(analyze):
    config = body(H=[[0, 1]])
    found = analyze(config)
    assert found["observability"]["unobservable_states"] == ["position"]
    assert found["steady_state"] is None
    assert "position" in found["reason"]
    assert warnings(compile_config(parse(Config, config))) == found["warnings"] != []
    assert warnings(compile_config(parse(Config, api.plane()))) == []


def test_wrong_noise(analyze):
    truth = analyze(body(0.2, 1), truth=body(1, 10))["truth"]
    sds = [truth[f"{kind}_sd"][0] for kind in ("claimed", "real", "optimal")]
    assert_allclose(sds, [0.8075, 2.4449, 2.4044], atol=5e-5)


def test_wrong_motion_agrees_with_iterating_state_and_estimate(analyze):
    F, true_F, H = np.array([[1, 1], [0, 1]]), np.array([[1, 0.9], [0, 0.7]]), np.array([[1, 0]])
    found = analyze(body(), truth=body(F=true_F.tolist()))
    K, I = np.array(found["steady_state"]["gain"]), np.eye(2)  # noqa: E741
    A = np.block([[true_F, 0 * I], [K @ H @ true_F, (I - K @ H) @ F]])
    w, v, P = np.vstack([I, K @ H]), np.vstack([0 * K, K]), np.zeros((4, 4))
    for _ in range(300):
        P = A @ P @ A.T + w @ np.diag([1, 2]) @ w.T + 10 * v @ v.T
    error = np.hstack([I, -I])
    assert_allclose(found["truth"]["real_cov"], error @ P @ error.T, rtol=1e-8)
    lost = analyze(body(F=true_F.tolist()), truth=body())["truth"]
    assert lost["real_sd"] is None
    assert "without bound" in lost["reason"]


@pytest.mark.parametrize("read", range(4))
def test_reservoirs_are_observable_only_from_the_last(analyze, read):
    config = example("reservoirs")
    config["sensors"]["outflow"]["H"] = [np.eye(4)[read].tolist()]
    found = analyze(config)
    assert found["observability"]["unobservable_states"] == found["states"][read + 1 :]
    assert found["stability"]["stable"]
    assert found["reachability"]["input"]["reachable"]
    assert found["steady_state"]
    assert warnings(compile_config(parse(Config, config))) == found["warnings"]


def test_alpha_beta_settles_where_its_track_does(analyze, http, track_id):
    config = example("alpha_beta")
    assert_allclose(analyze(config)["steady_state"]["gain"], [[0.75], [0.5]])
    config["filter"] |= {"alpha": 0.4, "beta": 0.1}
    steady = analyze(config, dt=2)["steady_state"]
    results = api.run(http, track_id, config, [{"t": 2 * k, "z": 0} for k in range(150)])
    assert_allclose(steady["gain"], [[0.4], [0.05]])
    assert_allclose(steady["filtered_cov"], results[-1]["filtered"]["cov"], rtol=1e-9)


def test_a_nonlinear_config_is_linearised_at_its_mean(analyze):
    sensors = {"radar": {"type": "range_bearing", "R": [1, 0.01]}}
    found = analyze(api.plane(sensors=sensors, initial={"mean": [3, 4, 0, 0], "cov": 1}))
    assert_allclose(found["H"], [[0.6, 0.8, 0, 0], [-0.16, 0.12, 0, 0]])
    assert found["linearized"]
    assert "initial.mean" in found["notes"][0]


@pytest.mark.parametrize(
    ("config", "why"),
    [(body(Q=0), "No process noise"), (api.plane(model={"type": "constant_velocity", "q": "auto"}), "auto")],
)
def test_no_steady_state_has_a_reason(analyze, config, why):
    found = analyze(config)
    assert found["steady_state"] is None
    assert why in found["reason"]


@pytest.mark.parametrize(
    ("asked", "field"),
    [
        ({"config": body(), "dt": 0}, "dt"),
        ({"config": body(F=[[9, 0], [0, 9]]), "dt": 1e6}, "dt"),
        ({"config": body(), "truth": api.plane()}, "truth.sensors"),
        ({"config": body(), "truth": body(R=-1)}, "truth.sensors.s.R"),
        ({"config": api.plane(sensors={"radar": {"type": "range_bearing", "R": 1}})}, "config.initial"),
    ],
)
def test_bad_requests_name_the_field(http, asked, field):
    assert api.problem(http.post("/v1/analyze", json=asked), 422)["detail"].startswith(f"{field}:")


def test_the_command():
    result = CliRunner().invoke(app, ["analyze", str(EXAMPLES / "moving_body.json")])
    assert result.exit_code == 0
    assert "0.635968" in result.output
