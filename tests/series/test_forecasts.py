"""Forecasts against the textbook's H·P·H' + R, and against the innovations of real readings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from support import api

TURNING = {"type": "imm", "models": [{"type": "constant_velocity", "q": 5}]}
FILTERS = [{"type": kind} for kind in ("kalman", "alpha_beta", "ekf", "ukf", "particle")] + [TURNING]


def ask(http, track_id, **params):
    return http.get(api.path(track_id, "/forecast"), params=params)


@pytest.mark.parametrize("frame", ["cartesian", "wgs84"])
@pytest.mark.parametrize("kind", FILTERS, ids=lambda kind: kind["type"])
def test_a_position_is_that_of_the_state_with_R_added(http, track_id, kind, frame):
    scale, centre = (1e-5, [50, 179.9998]) if frame == "wgs84" else (1, [0, 0])
    readings = [it | {"z": (scale * np.array(it["z"]) + centre).tolist()} for it in api.line(range(15))]
    api.run(http, track_id, api.plane(filter=kind, frame=frame, gate=0.9999), readings)
    before = api.beliefs(http, track_id)
    # Particles may be resampled before a reading, which moves their moments by chance.
    chance = kind["type"] == "particle"
    for at in (-1, 3, 7.5, 14, 20):
        ours, state = api.body(ask(http, track_id, at=at)), api.state_at(http, track_id, at)
        cov = np.array(state["cov"])[:2, :2] + 4 * np.eye(2)
        share = 0.15 if chance and at >= 14 else 1e-6
        assert (ours["t"], ours["sensor"]) == (at, "gps")
        assert_allclose(ours["mean"], state["mean"][:2], rtol=0, atol=share * scale * cov.max() ** 0.5)
        assert_allclose(ours["cov"], cov, rtol=0, atol=share * cov.max())
    assert api.beliefs(http, track_id) == before


def test_learned_noise_is_included(http, track_id):
    api.send(http, track_id, api.line(range(40)))
    learned, state = api.track(http, track_id)["learned"]["R"], api.state_at(http, track_id, 42)
    cov = np.array(state["cov"])[:2, :2]
    assert_allclose(api.body(ask(http, track_id, at=42))["cov"], cov + np.diag(*learned.values()), atol=1e-9)
    assert_allclose(api.body(ask(http, track_id, at=42, R=0))["cov"], cov, atol=1e-9)
    step = api.history(http, track_id, kind="smoothed", readings=True)[20]
    then = np.array(step["cov"])[:2, :2] + np.diag(*step["learned"]["R"].values())
    assert_allclose(api.body(ask(http, track_id, at=20))["cov"], then, atol=1e-9)


def radar(http, track_id, kind):
    config = api.plane(filter=kind)
    config["sensors"]["radar"] = {"type": "range_bearing", "R": [1, 1e-4]}
    api.run(http, track_id, config, [it | {"sensor": "gps"} for it in api.line(range(15))])


@pytest.mark.parametrize("at", [6.5, 16])
def test_a_radar_elsewhere(http, track_id, at):
    radar(http, track_id, {"type": "ekf"})
    state = api.state_at(http, track_id, at)
    x, y = np.array(state["mean"][:2]) - [300, 40]
    r = np.hypot(x, y)
    H = np.array([[x / r, y / r, 0, 0], [-y / r**2, x / r**2, 0, 0]])
    ours = api.body(ask(http, track_id, at=at, sensor="radar", origin="300,40"))
    assert_allclose(ours["mean"], [r, np.arctan2(y, x)])
    assert_allclose(ours["cov"], H @ state["cov"] @ H.T + np.diag([1, 1e-4]), atol=1e-12)


@pytest.mark.parametrize("kind", FILTERS[2:], ids=lambda kind: kind["type"])
def test_a_bearing_at_the_cut_is_what_the_filter_then_expects(http, track_id, kind):
    radar(http, track_id, kind)
    origin = [300, api.state_at(http, track_id, 16)["mean"][1]]
    ours = api.body(ask(http, track_id, at=16, sensor="radar", origin=origin))
    assert np.pi - 0.01 < abs(ours["mean"][1]) <= np.pi
    reading = {"t": 16, "sensor": "radar", "origin": origin, "z": ours["mean"]}
    innovation = api.send(http, track_id, reading)["innovation"]
    assert_allclose(innovation["residual"], 0, atol=1e-9)
    assert_allclose(ours["cov"], innovation["cov"], atol=1e-9)


def test_what_is_known_exactly_has_no_spread(http, track_id):
    config = {"model": {"type": "random_walk", "q": 0}, "sensors": {"y": {"type": "position", "R": 0}}}
    api.run(http, track_id, config, [{"t": 0, "z": 7}])
    assert api.body(ask(http, track_id)) == {"t": 1, "sensor": "y", "mean": [7], "cov": [[0]]}


def test_refusals(http, track_id):
    api.problem(ask(http, track_id), 404)
    api.create(http, track_id, api.plane())
    api.problem(ask(http, track_id), 409)
    api.send(http, track_id, api.line(range(3)))
    wrong = {"at": "noon", "sensor": "sonar", "origin": "1,2", "regressors": "1", "R": "nan", "H": "[x"}
    for field, value in wrong.items():
        assert api.problem(ask(http, track_id, **{field: value}), 422)["detail"].startswith(f"{field}: ")
