import numpy as np
import pytest
from scipy.stats import chi2

from support import api
from support.cases import shuffled
from support.compare import assert_estimates, assert_histories, assert_innovation
from support.oracle import Oracle

GATED = api.plane(gate=0.9999, lag=3)


def moved(measurements, by):
    return [item | {"z": (np.array(item["z"]) + by).tolist()} for item in measurements]


def blanked(measurements):
    return [item | {"z": None} for item in measurements]


def scattered(times, seed=1):
    rng = np.random.default_rng(seed)
    return [{"t": t, "z": rng.uniform(-1e6, 1e6, size=2).tolist()} for t in times]


def miss(result):
    estimate = result["filtered"]
    return np.hypot(*np.subtract(estimate["mean"][:2], api.line([estimate["t"]])[0]["z"]))


def test_an_outlier_makes_a_step_without_a_reading(http, track_id):
    before, wild, after = api.line(range(8)), moved(api.line([8]), 500), api.line(range(9, 13))
    result = api.run(http, track_id, GATED, before + wild)[-1]
    assert result["status"] == "outlier"
    assert_estimates(result, Oracle(GATED, before + blanked(wild)))
    assert_innovation(result["innovation"], Oracle(GATED, before + wild).innovation(8), wild[0]["z"])
    assert api.track(http, track_id)["status"] == "coasting"

    api.send(http, track_id, after)
    oracle, track = Oracle(GATED, before + blanked(wild) + after), api.track(http, track_id)
    assert_histories(http, track_id, oracle)
    assert track["counts"] == api.counts(accepted=12, outlier=1)
    assert track["log_likelihood"] == pytest.approx(oracle.log_likelihood(), rel=1e-8)


@pytest.mark.parametrize(("factor", "status"), [(0.999, "accepted"), (1.001, "outlier")])
@pytest.mark.parametrize("present", [1, 2, 3])
def test_the_gate_is_the_chi_square_quantile_for_the_components_present(
    http, track_id, present, factor, status
):
    config = api.plane(
        model={"type": "random_walk", "dims": 3, "q": 1}, initial={"mean": [0, 0, 0], "cov": 5}, gate=0.99
    )
    nis = chi2.ppf(0.99, present) * factor
    z = [float(np.sqrt(9 * nis / present))] * present + [None] * (3 - present)
    result = api.run(http, track_id, config, {"t": 0, "z": z})
    assert result["status"] == status
    assert result["innovation"]["nis"] == pytest.approx(nis)


def test_without_a_gate_nothing_is_an_outlier(http, track_id):
    results = api.run(http, track_id, api.plane(), api.line(range(8)) + scattered([8]))
    assert set(api.statuses(results)) == {"accepted"}


def test_readings_that_fix_a_diffuse_start_are_not_gated(http, track_id):
    results = api.run(http, track_id, GATED, [{"t": t, "z": [1e9 + 1e6 * t, -1e9]} for t in range(5)])
    assert set(api.statuses(results)) == {"accepted"}


def test_outliers_between_good_readings_never_capture_the_track(http, track_id):
    measurements = api.line(range(40))
    measurements[10::2] = moved(measurements[10::2], 500)
    results = api.run(http, track_id, GATED, measurements)
    assert api.statuses(results[10:]) == ["outlier", "accepted"] * 15
    assert max(map(miss, results)) < 6


@pytest.mark.parametrize("jump", [300, 1e7])
def test_a_track_that_really_moved_is_reacquired_on_the_fourth_reading(http, track_id, jump):
    before, after = moved(api.line(range(10)), jump), api.line(range(10, 25))
    results = api.run(http, track_id, GATED, before + after)
    assert api.statuses(results[10:]) == ["outlier"] * 3 + ["accepted"] * 12
    assert max(map(miss, results[13:])) < 4
    np.testing.assert_allclose(results[-1]["filtered"]["mean"][2:], [3, -1], atol=1)

    # Smoothing across the jump would drag the old path towards the new one.
    old = Oracle(GATED, before)
    for step, row in enumerate(api.history(http, track_id, kind="smoothed")[:10]):
        np.testing.assert_allclose(row["mean"], old.smoothed(step).mean, rtol=1e-8, atol=1e-8)


def test_a_sudden_change_of_speed_is_reacquired(http, track_id):
    dash = [{"t": t, "z": [27 + 400 * (t - 9), 1]} for t in range(10, 20)]
    results = api.run(http, track_id, GATED, api.line(range(10)) + dash)
    assert set(api.statuses(results[14:])) == {"accepted"}
    assert results[-1]["filtered"]["mean"][2] == pytest.approx(400, abs=1)


@pytest.mark.parametrize("length", [3, 4, 5, 6, 7, 20])
def test_a_run_of_scattered_false_readings_leaves_the_track_alone(http, track_id, length):
    end = 10 + length
    measurements = api.line(range(10)) + scattered(range(10, end)) + api.line(range(end, end + 5))
    results = api.run(http, track_id, GATED, measurements)
    assert api.statuses(results[10:]) == ["outlier"] * length + ["accepted"] * 5
    assert miss(results[-1]) < 4


@pytest.mark.parametrize("length", [1, 2, 3, 4, 5, 9])
@pytest.mark.parametrize("kind", ["scattered", "consistent"])
def test_a_move_is_reacquired_within_five_readings_after_false_ones(http, track_id, kind, length):
    times = range(10, 10 + length)
    false = scattered(times) if kind == "scattered" else moved(api.line(times), -7000)
    true = api.line(range(10 + length, 20 + length))
    results = api.run(http, track_id, GATED, moved(api.line(range(10)), 5000) + false + true)
    assert set(api.statuses(results[-6:])) == {"accepted"}
    assert max(map(miss, results[-6:])) < 4


@pytest.mark.parametrize("false_at", [0, 1])
def test_a_false_reading_at_the_start_cannot_lock_the_track_out(http, track_id, false_at):
    measurements = api.line(range(12))
    measurements[false_at]["z"] = [1e5, 1e5]
    results = api.run(http, track_id, GATED, measurements)
    assert max(map(miss, results[6:])) < 4


def test_a_confident_and_wrong_prior_cannot_lock_the_track_out(http, track_id):
    config = GATED | {"initial": {"mean": [1e4, 1e4, 0, 0], "cov": 0.01}}
    assert max(map(miss, api.run(http, track_id, config, api.line(range(10)))[4:])) < 4


def two_sensors(second):
    return GATED | {"sensors": {"default": {"type": "position", "R": 4}, "second": second}}


def test_a_broken_sensor_does_not_capture_a_track_that_another_confirms(http, track_id):
    broken = [item | {"sensor": "second"} for item in moved(api.line(np.arange(8.5, 30).tolist()), 900)]
    measurements = sorted(api.line(range(30)) + broken, key=lambda item: item["t"])
    results = api.run(http, track_id, two_sensors({"type": "position", "R": 4}), measurements)
    assert api.statuses(results) == ["outlier" if "sensor" in item else "accepted" for item in measurements]


@pytest.mark.parametrize("delay", [0, 0.5])
def test_a_healthy_velocity_sensor_does_not_lock_the_position_out(http, track_id, delay):
    positions = moved(api.line(range(10)), 5000) + api.line(range(10, 20))
    velocities = [{"t": t + delay, "z": [3, -1], "sensor": "second"} for t in range(20)]
    measurements = [item for pair in zip(positions, velocities, strict=True) for item in pair]
    results = api.run(http, track_id, two_sensors({"type": "velocity", "R": 0.1}), measurements)
    assert set(api.statuses(results[28:])) == {"accepted"}
    assert max(map(miss, results[28:])) < 4


def test_steps_without_a_reading_do_not_hold_up_reacquisition(http, track_id):
    after = [item for t in range(10, 16) for item in (*api.line([t]), {"t": t + 0.5, "z": None})]
    results = api.run(http, track_id, GATED, moved(api.line(range(10)), 5000) + after)
    assert max(map(miss, results[18:])) < 4


def test_a_late_outlier_is_gated_at_its_own_time(http, track_id):
    good, wild = api.line(range(10)), moved(api.line([6.5]), 500)
    result = api.run(http, track_id, GATED, good + wild)[-1]
    assert result["status"] == "outlier"
    assert_estimates(result, Oracle(GATED, good + blanked(wild)))


@pytest.mark.parametrize("late", [8, 11, 13, 15])
def test_a_late_reading_near_a_jump_leaves_the_track_as_if_in_order(http, track_id, late):
    measurements = moved(api.line(range(10)), 5000) + api.line(range(10, 18))
    api.run(http, f"{track_id}-a", GATED, measurements)
    api.run(
        http, f"{track_id}-b", GATED, [*measurements[:late], *measurements[late + 1 :], measurements[late]]
    )
    assert api.beliefs(http, f"{track_id}-b") == api.beliefs(http, f"{track_id}-a")


def test_retries_of_an_outlier_do_not_add_up_to_a_move(http, track_id):
    results = api.run(http, track_id, GATED, api.line(range(10)) + moved(api.line([10]), 500) * 6)
    assert api.statuses(results[10:]) == ["outlier"] + ["duplicate"] * 5
    assert miss(results[-1]) < 6


@pytest.mark.parametrize("seed", range(8))
def test_outliers_and_jumps_are_judged_alike_in_any_order_of_arrival(http, track_id, seed):
    rng = np.random.default_rng(seed)
    jump = int(rng.integers(5, 25))
    measurements = moved(api.line(range(jump)), 800) + api.line(range(jump, 30))
    for false in scattered(rng.choice(30, size=4).tolist(), seed):
        measurements[false["t"]] = false
    api.run(http, f"{track_id}-a", GATED, measurements)
    api.run(http, f"{track_id}-b", GATED, shuffled(measurements, seed, reach=6))
    assert api.beliefs(http, f"{track_id}-b") == api.beliefs(http, f"{track_id}-a")


@pytest.mark.parametrize("jump", [200, 4e6])
@pytest.mark.parametrize(
    "model",
    [
        {"type": "random_walk", "dims": 2, "q": 10},
        {"type": "constant_acceleration", "dims": 2, "q": 0.1},
        {"type": "linear", "A": np.eye(4, k=2).tolist(), "Qc": [0, 0, 0.5, 0.5]},
        {"type": "linear", "F": (np.eye(4) + np.eye(4, k=2)).tolist(), "Q": 0.1, "step": 1},
    ],
    ids=["random_walk", "constant_acceleration", "linear_continuous", "linear_discrete"],
)
def test_every_model_is_reacquired_within_five_readings(http, track_id, model, jump):
    config = GATED | {"model": model}
    if model["type"] == "linear":
        config["sensors"] = {"gps": {"type": "linear", "H": np.eye(2, 4).tolist(), "R": 4}}
    results = api.run(http, track_id, config, moved(api.line(range(15)), jump) + api.line(range(15, 25)))
    assert results[15]["status"] == "outlier"
    assert set(api.statuses(results[19:])) == {"accepted"}
    assert max(map(miss, results[19:])) < 4
