"""A pin is the whole-interval smoother at its time, long after that has left the window."""

import numpy as np
import pytest

from support import api
from support.cases import MODELS, random_case, shuffled
from support.compare import assert_gaussian
from support.oracle import Gaussian, Oracle

SHORT = {"lag": 1, "window": 3}
TIMES = [0, 2, 2.25, 2.5, 7.5]


def pin(http, track_id, t, status=201):
    return api.body(http.post(api.path(track_id, "/pins"), json={"t": t}), status)


def assert_pins(pinned, oracle, times):
    for actual, t in zip(pinned, times, strict=True):
        assert_gaussian(actual, oracle.at(t), "pin")


def assert_states(http, track_id, pinned, times):
    for actual, t in zip(pinned, times, strict=True):
        state = api.state_at(http, track_id, t)
        assert_gaussian(actual, Gaussian(t, np.array(state["mean"]), np.array(state["cov"])), "pin")


def pinned_run(http, track_id, config, measurements, made_after, times=TIMES):
    """The Results of the readings that follow the making of the pins."""
    api.run(http, track_id, config, measurements[:made_after])
    for t in reversed(times):
        pin(http, track_id, t)
    return api.send(http, track_id, measurements[made_after:])


@pytest.mark.parametrize("made_after", [1, 3, 12])
@pytest.mark.parametrize("noise", ["continuous", "discrete"])
def test_pins_on_and_between_steps_equal_the_oracle_at_every_step(http, track_id, made_after, noise):
    config, sent = api.plane(**SHORT), api.line(range(15))
    config["model"]["noise"] = noise
    results = pinned_run(http, track_id, config, sent, made_after)
    for count, result in enumerate(results, made_after + 1):
        assert_pins(result["pinned"], Oracle(config, sent[:count]), TIMES)


@pytest.mark.parametrize("start", ["diffuse", "singular_prior"])
@pytest.mark.parametrize("model", MODELS)
def test_any_linear_model_with_late_readings(http, track_id, model, start):
    config, sent = random_case(model, start, 0, length=16)
    config |= SHORT
    times = [sent[0]["t"] + offset for offset in (0, 1.5, 3)]
    sent = [sent[0], *shuffled(sent[1:], 0, reach=3)]
    assert_pins(pinned_run(http, track_id, config, sent, 1, times)[-1]["pinned"], Oracle(config, sent), times)


def test_late_readings_on_either_side_of_a_pin(http, track_id):
    config, sent = api.plane(lag=1, window=6), api.line([0, 1, 3, 4, 2.3, 2.25, 2.1, 2, *range(5, 16)])
    results = pinned_run(http, track_id, config, sent, 4)
    assert api.statuses(results[:4]) == ["reordered"] * 4
    for count in (5, 6, 7, 8, len(sent)):
        assert_pins(results[count - 5]["pinned"], Oracle(config, sent[:count]), TIMES)


@pytest.mark.parametrize("made_after", [1, 30])
def test_a_gate_takeover(http, track_id, made_after):
    sent, times = api.line(range(60)), [2, 9.5, 10, 11.5, 13, 14, 20]
    for item in sent[10:]:
        item["z"][0] += 1e4
    results = pinned_run(http, track_id, api.plane(gate=0.999, window=10), sent, made_after, times)
    assert results[-1]["filtered"]["mean"][0] > 1e4
    assert_states(http, track_id, results[-1]["pinned"], times)


def test_a_pin_outlives_retention(start_server, tmp_path):
    config, sent = api.plane(retention=5, **SHORT), api.line(range(1000))
    config["model"]["q"] = 1e-6
    server = start_server(tmp_path)
    api.run(server.http, "kept", {key: config[key] for key in ("model", "sensors")}, sent)
    pinned_run(server.http, "short", config, sent[:600], 1)
    api.problem(server.http.get(api.path("short", "/state"), params={"at": 2}), 422)
    pin(server.http, "short", 598.5)
    pin(server.http, "short", 700)
    api.body(server.http.post(api.path("short", "/pins"), json={"t": 2}))
    assert server.http.delete(api.path("short", "/pins"), params={"t": 0}).status_code == 204
    server.kill()
    http = start_server(tmp_path).http
    assert_states(http, "kept", api.send(http, "short", sent[600:])[-1]["pinned"], [*TIMES[1:], 598.5, 700])


TURNING = {"type": "coordinated_turn", "q": 0.5, "q_turn": 1e-3}
OTHERS = {
    "ekf": api.plane(model=TURNING),
    "ukf": api.plane(model=TURNING, filter={"type": "ukf"}),
    "imm": api.plane(filter={"type": "imm", "models": [{"type": "constant_velocity", "dims": 2, "q": 20}]}),
    "particle": api.plane(filter={"type": "particle"}),
    "wgs84": api.plane(frame="wgs84"),
    "auto": api.plane(model={"type": "constant_velocity", "dims": 2, "q": "auto"}),
}


@pytest.mark.parametrize("made_after", [1, 20])
@pytest.mark.parametrize("name", OTHERS)
def test_other_filters_and_frames_agree_with_the_state_at_that_time(http, track_id, name, made_after):
    sent = api.line(range(40))
    if name == "wgs84":
        sent = [item | {"z": (np.array(item["z"]) * 1e-5 + [60, 10]).tolist()} for item in sent]
    results = pinned_run(http, track_id, OTHERS[name] | SHORT, sent, made_after)
    assert_states(http, track_id, results[-1]["pinned"], TIMES)


def test_pinning_twice_and_removal_change_nothing_else(http, track_id):
    sent, route = api.line(range(12)), api.path(track_id, "/pins")
    api.run(http, track_id, api.plane(), sent[:9])
    before = api.beliefs(http, track_id)
    assert_gaussian(pin(http, track_id, 2.5), Oracle(api.plane(), sent[:9]).at(2.5))
    assert pin(http, track_id, 4) == pin(http, track_id, "1970-01-01T00:00:04Z", 200)
    assert api.beliefs(http, track_id) == before
    assert "pinned" not in api.send(http, track_id, sent[9], reply="ack")
    assert http.delete(route, params={"t": 2.5}).status_code == 204
    assert_pins(api.send(http, track_id, sent[10])["pinned"], Oracle(api.plane(), sent[:11]), [4])
    assert http.delete(route, params={"t": 4}).status_code == 204
    api.problem(http.delete(route, params={"t": 4}), 404)
    assert "pinned" not in api.send(http, track_id, sent[11])


@pytest.mark.parametrize(
    "body", [{}, {"t": "soon"}, {"t": None}, {"t": 1e12}, {"t": -1}, {"t": 1, "at": 1}, [1]]
)
def test_a_bad_pin_is_refused(http, track_id, body):
    api.run(http, track_id, api.plane(), api.line(range(3)))
    api.problem(http.post(api.path(track_id, "/pins"), json=body), 422)
    assert "pinned" not in api.send(http, track_id, api.line([3]))[0]


def test_a_pin_needs_a_track_with_an_estimate(http, track_id):
    api.problem(http.post(api.path(track_id, "/pins"), json={"t": 1}), 404)
    api.create(http, track_id, api.plane())
    api.problem(http.post(api.path(track_id, "/pins"), json={"t": 1}), 409)
