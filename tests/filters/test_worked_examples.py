"""Each nonlinear config in examples/ gives its known figures."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from support import api
from support.motion import pendulum
from support.oracle import Oracle
from support.variants import (
    NONLINEAR,
    PARTICLE,
    assert_all_close,
    cloud,
    example,
    field_of,
    measurements_of,
    run_many,
)


def rmse(http, track_id, config, kind, truth, readings):
    config = config if kind == config["filter"]["type"] else config | {"filter": {"type": kind}}
    runs = run_many(http, f"{track_id}-{kind}", config, np.arange(1, truth.shape[1] + 1), readings)
    return np.sqrt(np.mean((field_of(runs) - truth) ** 2))


def test_growth_model(http, track_id):
    rng = np.random.default_rng(0)
    x, states = rng.normal(0, np.sqrt(5), size=(200, 1)), []
    for t in range(50):
        x = rng.normal(0.5 * x + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t), np.sqrt(10))
        states.append(x)
    truth = np.stack(states, axis=1)
    readings = rng.normal(truth**2 / 20, 1)
    assert rmse(http, track_id, example("growth"), "particle", truth, readings) == pytest.approx(
        4.7, abs=0.25
    )
    assert rmse(http, track_id, example("growth"), "ekf", truth, readings) == pytest.approx(21, abs=3)


def test_rotating_observer(http, track_id):
    rng, times = np.random.default_rng(0), np.arange(1, 31)
    x, states = rng.normal(size=(40, 2)), []
    for _ in times:
        x = x * [0.5, 1] + rng.multivariate_normal([0, 0], [[0.1, 0.05], [0.05, 0.1]], len(x))
        states.append(x)
    truth = np.stack(states, axis=1)
    angles = np.arctan((truth[..., 1] - np.sin(times)) / (truth[..., 0] - np.cos(times)))
    readings, config = rng.normal(angles, np.sqrt(0.1)), example("rotating_observer")
    particle, ekf = (rmse(http, track_id, config, kind, truth, readings) for kind in ("particle", "ekf"))
    assert particle < 0.8 * ekf


def autoregression(length):
    rng, x = np.random.default_rng(0), [0]
    for _ in range(length):
        x.append(rng.normal(0.8 * x[-1]))
    return rng.normal(x[1:], 0.5)


@pytest.mark.parametrize("name", ["ekf", "unscented", "particle", "rejection"])
def test_unknown_coefficient(http, track_id, name):
    """A cloud's variance drifts by about √(readings / particles), so the cloud is large for its run."""
    z, options = autoregression(150), NONLINEAR[name] | ({"particles": 10000} if name in PARTICLE else {})

    # Given a the model is linear, so a bank of scalar Kalman filters gives a's exact posterior.
    a = np.linspace(0.4, 1.1, 701)
    mean, variance, log_density = 0, 1, -((a - 0.5) ** 2) / 0.18
    for reading in z:
        mean, variance = a * mean, a**2 * variance + 1
        S, residual = variance + 0.25, reading - mean
        log_density -= (residual**2 / S + np.log(S)) / 2
        mean, variance = mean + variance / S * residual, variance * 0.25 / S
    weights = np.exp(log_density - log_density.max())
    best = np.average(a, weights=weights)
    sd = np.sqrt(np.average((a - best) ** 2, weights=weights))

    api.create(http, track_id, example("unknown_coefficient", filter=options))
    api.send(http, track_id, measurements_of(range(1, 151), z), reply="ack")
    found = api.track(http, track_id)["filtered"]
    assert found["mean"][1] == pytest.approx(best, abs=sd)
    assert 0.7 * sd < np.sqrt(found["cov"][1][1]) < 1.4 * sd


@pytest.mark.parametrize("name", PARTICLE)
def test_the_cloud_of_an_unknown_coefficient_does_not_collapse(http, track_id, name):
    api.create(http, track_id, example("unknown_coefficient", filter=PARTICLE[name]))
    api.send(http, track_id, measurements_of(range(1, 401), autoregression(400)), reply="ack")
    coefficients = np.array(cloud(http, track_id)["particles"])[:, 1]
    assert coefficients.mean() == pytest.approx(0.8, abs=0.1)
    assert len(np.unique(coefficients)) == 1000
    assert coefficients.std() > 1e-3


@pytest.mark.parametrize("name", ["ekf", "nominal", "unscented"])
def test_a_small_swing_of_the_pendulum_matches_the_linear_model(http, track_id, name):
    rng, config = np.random.default_rng(0), example("pendulum", filter=NONLINEAR[name])
    config["model"]["Qc"], config["sensors"]["angle"]["R"] = [0, 1e-8], 1e-8
    config["initial"] |= {"mean": [1e-3, 0], "cov": 1e-7}
    times = np.cumsum(rng.integers(20, 600, size=12)) / 1000
    swing = solve_ivp(pendulum, (0, times[-1]), [1.2e-3, 0], t_eval=times, rtol=1e-9, atol=1e-14).y[0]
    measurements = measurements_of(times, rng.normal(swing, 1e-4))
    api.run(http, track_id, config, measurements)
    linear = {"type": "linear", "A": [[0, 1], [-10, -0.5]], "Qc": [0, 1e-8]}
    oracle = Oracle(config | {"model": linear}, measurements)
    assert_all_close(api.history(http, track_id), map(oracle.filtered, range(12)), 1e-4)
    assert_all_close(api.history(http, track_id, kind="smoothed"), map(oracle.smoothed, range(12)), 1e-4)


def lidar_radar_rmse(http, track_id, config, folder):
    measurements, truth = [], []
    for line in (folder / "udacity_lidar_radar" / "lidar_radar.txt").read_text().splitlines():
        kind, *fields = line.split()
        sensor, width = {"L": ("lidar", 2), "R": ("radar", 3)}[kind]
        values = list(map(float, fields))
        measurements.append({"t": values[width] / 1e6, "sensor": sensor, "z": values[:width]})
        truth.append(values[width + 1 : width + 5])
    # The first row is the prior, and must not count again as a reading.
    assert config["initial"]["mean"][:2] == measurements[0]["z"]
    measurements[0]["z"] = None
    results = api.run(http, track_id, config, measurements)
    return np.sqrt(np.mean((field_of([results])[0, :, :4] - truth) ** 2, axis=0))


def test_lidar_and_radar(http, track_id, shared_data):
    errors = lidar_radar_rmse(http, track_id, example("lidar_radar"), shared_data)
    assert errors == pytest.approx([0.0972, 0.0854, 0.4509, 0.4396], abs=5e-5)


def test_lidar_and_radar_with_a_turning_model(http, track_id, shared_data):
    errors = lidar_radar_rmse(http, track_id, example("lidar_radar_turn"), shared_data)
    assert (errors < [0.09, 0.10, 0.40, 0.30]).all(), errors
