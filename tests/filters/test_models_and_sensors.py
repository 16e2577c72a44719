import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from support import api
from support.motion import arc, flow, jacobian, pendulum, radar, turning, wrap
from support.oracle import Gaussian
from support.variants import (
    FILTERS,
    NONLINEAR,
    PARTICLE,
    assert_close,
    example,
    gaussian,
    measurements_of,
    plane,
)

on_any_radar = pytest.mark.parametrize("name", [*NONLINEAR, "imm"])


def coast(http, track_id, config, t):
    return api.run(http, track_id, config, {"t": t, "z": None})["filtered"]


@pytest.mark.parametrize("rate", [0, 1e-12, -1e-7, 1e-4, 0.02, -0.3, 4])
def test_a_turn_follows_its_differential_equation(http, track_id, rate):
    mean, cov = np.array([5, -3, 20, 8, rate]), [4, 3, 2, 1, 0.01]
    config = api.plane(
        model={"type": "coordinated_turn", "q": 0.5, "q_turn": 0.002},
        initial={"t": 0, "mean": mean.tolist(), "cov": cov},
    )
    expected = flow(turning, mean, np.diag(cov), np.diag([0, 0, 0.5, 0.5, 0.002]), 0, 5)
    assert_close(coast(http, track_id, config, 5), Gaussian(5, *expected), 1e-7)
    track = api.track(http, track_id)
    assert (track["states"], track["config"]["filter"]["type"]) == (
        ["x", "y", "vx", "vy", "turn_rate"],
        "ekf",
    )


@pytest.mark.parametrize("name", ["ekf", "unscented", "particle"])
@pytest.mark.parametrize("rate", [0, -0.15])
def test_a_turn_rate_is_found_without_a_prior(http, track_id, name, rate):
    config = api.plane(model={"type": "coordinated_turn", "q": 0.1, "q_turn": 1e-4}, filter=FILTERS[name])
    path = [arc(np.array([4000, -900, 10, 15, rate]), t) for t in range(30)]
    results = api.run(http, track_id, config, measurements_of(range(30), [x[:2] for x in path]))
    assert results[0]["filtered"]["cov"][4][4] == pytest.approx(0.04)
    last = gaussian(results[-1]["filtered"])
    assert (np.abs(last.mean - path[-1]) < np.sqrt(np.diag(last.cov))).all()
    assert last.cov[4, 4] < 0.03**2


@pytest.mark.parametrize("gap", [1e-6, 0.013, 0.7, 9, 40])
def test_a_differential_equation_is_integrated_accurately(http, track_id, gap):
    config = example("pendulum", initial={"t": 0, "mean": [2.8, 0.5], "cov": [1e-4, 1e-3]})
    expected = flow(pendulum, [2.8, 0.5], np.diag([1e-4, 1e-3]), np.diag([0, 0.01]), 0, gap)
    assert_close(coast(http, track_id, config, gap), Gaussian(gap, *expected), 1e-5)


@pytest.mark.parametrize("name", ["ekf", "unscented"])
def test_after_an_hour_the_pendulum_has_its_stationary_covariance(http, track_id, name):
    estimate = coast(http, track_id, example("pendulum", filter=FILTERS[name]), 3600)
    assert_close(estimate, Gaussian(3600, np.zeros(2), np.diag([0.001, 0.01])), 1e-5)


def ode(dxdt, mean, name="ekf", Qc=0, **fields):
    states = ["x", "y"][: len(mean)]
    return {
        "model": {"type": "expression", "states": states, "dxdt": dxdt, "Qc": Qc} | fields,
        "sensors": {"s": {"type": "expression", "h": ["x"], "R": 1}},
        "initial": {"t": 0, "mean": mean, "cov": 0},
        "filter": FILTERS[name],
    }


@pytest.mark.parametrize("name", ["ekf", "nominal", "cubature", "particle"])
def test_an_undamped_swing_keeps_its_phase(http, track_id, name):
    swing = solve_ivp(
        lambda _, x: [x[1], -10 * np.sin(x[0])], (0, 30), [2, 0], "DOP853", rtol=1e-11, atol=1e-12
    )
    config = ode(["y", "-10*sin(x)"], [2, 0], name)
    if name in PARTICLE:
        config["filter"] = {"type": "particle", "particles": 50}
    assert_allclose(
        coast(http, track_id, config, 30)["mean"], swing.y[:, -1], atol=1e-3 if name in PARTICLE else 1e-5
    )


@pytest.mark.parametrize("name", ["ekf", "unscented", "particle"])
def test_noise_that_enters_during_a_long_gap_decays_with_the_state(http, track_id, name):
    config = ode(["-2*x"], [5], name, Qc=3)
    assert_close(
        coast(http, track_id, config, 10),
        Gaussian(10, np.zeros(1), np.array([[0.75]])),
        0.15 if name in PARTICLE else 1e-6,
    )


@pytest.mark.parametrize(
    ("dxdt", "start", "gap", "end"),
    [
        ("-1000*(x - cos(t))", 0, 5, (1e6 * np.cos(5) + 1e3 * np.sin(5)) / (1e6 + 1)),
        ("sin(2*pi*t)**2", 0, 90, 45),
        ("exp(-(t - 37)**2)", 0, 100, np.sqrt(np.pi)),
        ("sign(3.3 - t)", 0, 5, 1.6),
        ("x*(1 - x)", 1e-12, 28, 1 / (1 + (1e12 - 1) * np.exp(-28))),
        ("-x/1e6", 1, 3e6, np.exp(-3)),
    ],
    ids=["stiff", "periodic", "pulse", "switch", "tiny_start", "a_month"],
)
@pytest.mark.parametrize("name", ["ekf", "cubature"])
def test_awkward_equations_reach_their_closed_forms(http, track_id, name, dxdt, start, gap, end):
    assert coast(http, track_id, ode([dxdt], [start], name), gap)["mean"] == pytest.approx([end], rel=1e-5)


def test_time_and_inputs_drive_a_differential_equation(http, track_id):
    config = ode(["push + cos(t)"], [0], inputs=["push"], u=[2])
    results = api.run(http, track_id, config, [{"t": 3, "z": None, "u": [-1]}, {"t": 10, "z": None}])
    assert_allclose(
        [result["filtered"]["mean"][0] for result in results], np.sin([3, 10]) + np.array([6, -1]), atol=1e-7
    )


def test_a_discrete_model_takes_every_step_of_a_gap_at_its_own_time(http, track_id):
    x, variance = 0.0, 5.0
    for t in range(4):
        variance = (0.5 + 25 * (1 - x**2) / (1 + x**2) ** 2) ** 2 * variance + 10
        x = 0.5 * x + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t)
    estimate = coast(http, track_id, example("growth", filter={"type": "ekf"}), 4.2)
    assert_close(estimate, Gaussian(4, np.array([x]), np.array([[variance]])), 1e-10)


@pytest.mark.parametrize(("kind", "component"), [("range", 0), ("bearing", 1)])
@pytest.mark.parametrize("moved", [{}, {"origin": [7, -20]}], ids=["fixed", "moving"])
def test_range_or_bearing_alone(http, track_id, kind, component, moved):
    config = plane("ekf", sensors={"s": {"type": kind, "origin": [-5, 4], "R": 0.01}})
    innovation = api.run(http, track_id, config, {"t": 0, "z": 1} | moved)["innovation"]
    x, origin = np.array([0.0, 10, 3, -1]), moved.get("origin", [-5, 4])
    H = jacobian(lambda x: radar(x, origin), x)[component]
    assert_allclose(innovation["residual"], [1 - radar(x, origin)[component]])
    assert_allclose(innovation["cov"], [[H**2 @ [4, 4, 1, 1] + 0.01]])


@on_any_radar
@pytest.mark.parametrize(
    "sensor",
    [{"type": "range_bearing"}, {"type": "expression", "h": ["hypot(x, y)", "atan2(y, x)"], "angles": [1]}],
    ids=["radar", "expression"],
)
def test_crossing_pi_is_the_mirror_image_of_crossing_zero(http, track_id, name, sensor):
    times = np.arange(10)
    exact = [radar([50, 2 * t - 8, 0, 2])[:2] for t in times]
    z = np.random.default_rng(0).normal(exact, [1, 0.05])
    outcomes = []
    for sign, turned in [(1, 0), (-1, np.pi)]:
        initial = {"mean": [50 * sign, -8 * sign, 0, 2 * sign], "cov": [4, 9, 1, 1]}
        config = plane(name, sensors={"s": sensor | {"R": [1, 0.0025]}}, initial=initial, gate=0.9999)
        readings = np.column_stack([z[:, 0], wrap(z[:, 1] + turned)])
        outcomes.append(api.run(http, f"{track_id}-{sign}", config, measurements_of(times, readings)))
    tolerance = 0.5 if name in PARTICLE else 1e-8
    for east, west in zip(*outcomes, strict=True):
        assert west["status"] == "accepted"
        assert_allclose(
            west["innovation"]["residual"][1], east["innovation"]["residual"][1], atol=tolerance / 20
        )
        for field in filter(east.get, api.ESTIMATES):
            expected = gaussian(east[field])
            assert_close(west[field], expected._replace(mean=-expected.mean), tolerance, field)


@pytest.mark.parametrize("name", [name for name in [*NONLINEAR, "imm"] if name != "nominal"])
def test_a_target_that_starts_on_the_radar_is_followed(http, track_id, name):
    sensors = {"radar": {"type": "range_bearing", "range_rate": True, "R": [0.25, 0.01, 0.25]}}
    config = plane(name, sensors=sensors, initial={"mean": [0, 0, 3, 4], "cov": 1})
    results = api.run(
        http, track_id, config, [{"t": t, "z": [5 * t, np.arctan2(4, 3), 5]} for t in range(10)]
    )
    assert set(api.statuses(results)) == {"accepted"}
    # Sigma points on all sides of the radar learn nothing from the range, so only the prior bounds this.
    assert np.hypot(*results[0]["filtered"]["mean"][:2]) < (3 if FILTERS[name]["type"] == "ukf" else 1)
    assert_allclose(results[-1]["filtered"]["mean"], [27, 36, 3, 4], atol=1)


@pytest.mark.parametrize("name", [name for name in [*NONLINEAR, "imm"] if name != "nominal"])
def test_a_radar_starts_a_track_without_a_prior(http, track_id, name):
    origin, R = [300, -200], np.diag([25, 1e-5])
    sensors = {"radar": {"type": "range_bearing", "origin": origin, "R": R.tolist()}}
    path = [np.array([-5000 + 30 * t, 100 - 60 * t, 30, -60]) for t in range(12)]
    measurements = measurements_of(range(12), [radar(x, origin)[:2] for x in path])
    results = api.run(http, track_id, plane(name, prior=False, sensors=sensors, gate=0.9999), measurements)
    assert set(api.statuses(results)) == {"accepted"}
    first, inverse = (
        gaussian(results[0]["filtered"]),
        np.linalg.inv(jacobian(lambda x: radar(x, origin), path[0])[:2, :2]),
    )
    assert_allclose(first.mean[:2], path[0][:2], atol=0.1)
    assert_allclose(first.cov[:2, :2], inverse @ R @ inverse.T, rtol=0.01)
    assert_allclose(results[-1]["filtered"]["mean"], path[-1], atol=4)


@pytest.mark.parametrize("name", ["ekf", "unscented", "particle", "imm"])
def test_a_track_on_radar_is_reacquired(http, track_id, name):
    sensors = {"radar": {"type": "range_bearing", "range_rate": True, "R": [4, 1e-5, 1]}}
    path = [[1000 + 5 * t, 200 - 3000 * (t >= 10), 5, 0] for t in range(20)]
    config = plane(name, prior=False, sensors=sensors, gate=0.9999)
    results = api.run(http, track_id, config, measurements_of(range(20), list(map(radar, path))))
    assert results[10]["status"] == "outlier"
    assert set(api.statuses(results[14:])) == {"accepted"}
    assert_allclose(results[-1]["filtered"]["mean"], path[-1], atol=4)


def test_a_bearing_before_any_position_is_rejected_with_the_reason(http, track_id):
    sensors = {"default": {"type": "position", "R": 4}, "ear": {"type": "bearing", "R": 0.01}}
    early, late = ({"t": t, "sensor": "ear", "z": 1} for t in (0, 2))
    results = api.run(http, track_id, api.plane(sensors=sensors), [early, *api.line([1, 2]), late])
    assert api.statuses(results) == ["rejected", "accepted", "accepted", "accepted"]
    assert results[0]["reason"]["code"] == "invalid"
    assert "position" in results[0]["reason"]["message"]
