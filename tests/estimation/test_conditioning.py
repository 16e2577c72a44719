"""Cases that break a textbook covariance filter."""

import numpy as np
import pytest

from support import api
from support.compare import assert_covariance, assert_estimates, assert_histories, assert_results
from support.oracle import Oracle

MONTH = 30 * 86400.0
SECONDS = [float(t) for t in range(10)]
MICROSECONDS = [t / 1e6 for t in range(10)]
MONTHS = [0, 1, 2, MONTH, MONTH + 1, MONTH + 2, 2 * MONTH, 2 * MONTH + 1, 2 * MONTH + 2, 2 * MONTH + 3]
MIXED = [0, 1e-6, 2e-6, 1, MONTH, MONTH + 1e-6, MONTH + 1, MONTH + 2, MONTH + 3, MONTH + 4]


def kinematic(kind, q, R, prior=None, noise="continuous"):
    config = {
        "model": {"type": f"constant_{kind}", "dims": 1, "q": q, "noise": noise},
        "sensors": {"x": {"type": "position", "R": R}},
        "lag": 3,
    }
    size = {"velocity": 2, "acceleration": 3}[kind]
    return config if prior is None else config | {"initial": {"mean": [0] * size, "cov": prior}}


def linear(model, H, R, prior=None):
    config = {
        "model": {"type": "linear"} | model,
        "sensors": {"x": {"type": "linear", "H": H, "R": R}},
        "lag": 3,
    }
    return config if prior is None else config | {"initial": {"mean": [1] * len(H[0]), "cov": prior}}


CASES = {
    "vague_prior_sharp_sensor": (kinematic("velocity", 1e-3, 1e-10, 1e10), SECONDS),
    "vague_prior_sharp_sensor_no_noise": (kinematic("velocity", 0, 1e-10, 1e10), SECONDS),
    "vague_prior_sharp_sensor_third_order": (kinematic("acceleration", 1e-6, 1e-10, 1e10), SECONDS),
    "exact_sensor": (kinematic("velocity", 1, 0, 10), SECONDS),
    "exact_sensor_diffuse": (kinematic("acceleration", 1, 0), SECONDS),
    "exact_sensor_rank_one_noise": (kinematic("velocity", 1, 0, 10, "discrete"), SECONDS),
    "known_start": (kinematic("acceleration", 1, 1, 0, "discrete"), SECONDS),
    "nothing_uncertain": (kinematic("velocity", 0, 1, 0), SECONDS),
    "singular_prior_no_noise": (kinematic("velocity", 0, 1, [[1, 2], [2, 4]]), SECONDS),
    "microseconds": (kinematic("acceleration", 1, 1, 100), MICROSECONDS),
    "microseconds_diffuse": (kinematic("velocity", 1, 1), MICROSECONDS),
    "months": (kinematic("velocity", 1, 1, 100), MONTHS),
    "months_diffuse": (kinematic("velocity", 1, 1), MONTHS),
    "microseconds_and_months": (kinematic("velocity", 1, 1, 100), MIXED),
    "fast_decay_over_months": (linear({"A": [[-5, 1], [0, -0.01]], "Qc": 1}, [[1, 0]], 1, 1), MONTHS),
    "oscillator_over_months": (linear({"A": [[0, 1], [-1, -0.1]], "Qc": [0, 1]}, [[1, 0]], 1, 1), MIXED),
    "singular_transition": (linear({"F": [[0, 1], [0, 0]], "Q": [0, 1], "step": 1}, [[1, 0]], 1, 1), SECONDS),
    "singular_transition_diffuse": (linear({"F": [[0, 1], [0, 0]], "Q": 1, "step": 1}, [[1, 0]], 1), SECONDS),
    "arma": (linear({"F": [[0.5, 1], [0, 0]], "Q": [[4, 2], [2, 1]], "step": 1}, [[1, 0]], 0), SECONDS),
    "exact_sum_of_states": (linear({"A": [[0, 0], [0, -1]], "Qc": [1, 2]}, [[1, 1]], 0, 4), SECONDS),
}


def readings(config, times, seed=5):
    noise = np.random.default_rng(seed).normal(size=len(times)) * np.sqrt(config["sensors"]["x"]["R"])
    return [{"t": t, "z": 1 + float(np.sin(t) * 1e-3 + error)} for t, error in zip(times, noise, strict=True)]


@pytest.mark.parametrize("name", CASES)
def test_an_ill_conditioned_track_is_exact(http, track_id, name):
    config, times = CASES[name]
    measurements = readings(config, times)
    smallest_sd = 1e-3 * (np.sqrt(config["sensors"]["x"]["R"]) or 1)
    results = api.run(http, track_id, config, measurements)
    assert set(api.statuses(results)) == {"accepted"}
    for count, result in enumerate(results, 1):
        oracle = Oracle(config, measurements[:count])
        assert_estimates(result, oracle, smallest_sd)
    assert_histories(http, track_id, oracle, smallest_sd)


@pytest.mark.parametrize("noise", ["continuous", "discrete"])
@pytest.mark.parametrize("prior", [None, 1e10])
@pytest.mark.parametrize("kind", ["velocity", "acceleration"])
def test_covariances_stay_valid_under_every_extreme_at_once(http, track_id, kind, prior, noise):
    config = kinematic(kind, 1e-3, 1e-10, prior, noise)
    gaps = np.random.default_rng(2).choice([1e-6, 1, MONTH], size=120, p=[0.4, 0.4, 0.2])
    results = api.run(http, track_id, config, readings(config, np.cumsum(gaps).round(6).tolist()))
    assert set(api.statuses(results)) == {"accepted"}
    estimates = [result[field] for result in results[3:] for field in api.ESTIMATES]
    for estimate in estimates + api.history(http, track_id, kind="smoothed"):
        assert_covariance(estimate["cov"])
    for result in results:
        assert 0 < result["filtered"]["cov"][0][0] <= 1e-10 * (1 + 1e-8)


@pytest.mark.parametrize("R", [[0, 1], [[1, 1], [1, 1]]])
@pytest.mark.parametrize("start", [{}, {"initial": {"mean": [0, 0, 0, 0], "cov": 9}}])
def test_a_singular_reading_covariance_is_exact(http, track_id, R, start):
    config = api.plane(sensors={"gps": {"type": "position", "R": R}}, lag=2) | start
    measurements = api.line([0, 1, 3, 2, 4, 5])
    assert_results(api.run(http, track_id, config, measurements), config, measurements)


def test_an_exact_reading_that_contradicts_a_known_state_is_undefined(http, track_id):
    config = kinematic("velocity", 0, 0)
    results = api.run(http, track_id, config, [{"t": 0, "z": 0}, {"t": 1, "z": 1}, {"t": 2, "z": 7}])
    assert api.statuses(results) == ["accepted", "accepted", "rejected"]
    assert results[2]["reason"]["code"] == "numerical"
    assert api.track(http, track_id)["filtered"] == results[1]["filtered"]


def test_a_step_that_would_overflow_is_rolled_back(http, track_id):
    config = linear({"A": [[1]], "Qc": 1}, [[1]], 1, 1)
    good = [{"t": t, "z": 1.0 + t} for t in range(6)]
    results = api.run(http, track_id, config, [*good[:3], {"t": MONTH, "z": 1}, *good[3:]])
    assert results.pop(3)["reason"]["code"] == "numerical"
    assert_results(results, config, good)


def test_a_state_that_no_sensor_sees_stays_undetermined(http, track_id):
    config = api.plane(sensors={"doppler": {"type": "velocity", "R": 1}}, lag=2, window=3)
    measurements = api.line(range(9))
    assert_results(api.run(http, track_id, config, measurements), config, measurements)
    assert_histories(http, track_id, Oracle(config, measurements))
    assert api.track(http, track_id)["status"] == "initializing"


def test_a_state_first_seen_long_after_the_start_is_smoothed_back_to_it(http, track_id):
    config = api.plane(lag=2, window=3)
    measurements = [{"t": t, "z": [t + t % 2, None]} for t in range(8)] + api.line(range(8, 12))
    assert_results(api.run(http, track_id, config, measurements), config, measurements)
    assert_histories(http, track_id, Oracle(config, measurements), limit=3)


def regression(xs):
    config = linear({"A": [[0, 0], [0, 0]], "Qc": 0}, [[1, 0]], 1)
    return config, [{"t": k, "z": k * k % 5, "H": [[1, x]]} for k, x in enumerate(xs)]


BADLY_SCALED = {
    "regression_on_epoch_seconds": regression([1.7e9 + 3600 * k for k in range(8)]),
    "regression_on_a_tiny_regressor": regression([1e-12 * k for k in range(8)]),
    "velocity_from_microseconds": (kinematic("velocity", 1, 1), [{"t": t, "z": 1} for t in MICROSECONDS]),
}


@pytest.mark.parametrize("name", BADLY_SCALED)
def test_a_badly_scaled_diffuse_start_is_exact_once_fixed(http, track_id, name):
    config, measurements = BADLY_SCALED[name]
    last = api.run(http, track_id, config, measurements)[-1]
    assert_estimates(last, Oracle(config, measurements), smallest_sd=0)


@pytest.mark.parametrize("name", BADLY_SCALED)
def test_undetermined_variances_are_large_at_any_scale(http, track_id, name):
    config, measurements = BADLY_SCALED[name]
    assert_results(api.run(http, track_id, config, measurements[:2]), config, measurements[:2])


def test_a_discrete_model_crosses_trillions_of_steps(http, track_id):
    config = linear({"F": [[1]], "Q": 1, "step": 1e-6}, [[1]], 1)
    last = api.run(http, track_id, config, [{"t": 0, "z": 1}, {"t": MONTH, "z": None}])[-1]
    assert last["filtered"]["cov"][0][0] == pytest.approx(1 + MONTH * 1e6, rel=1e-12)
