"""Random linear tracks, in order and shuffled, against the joint Gaussian."""

from itertools import pairwise

import numpy as np
import pytest

from support import api
from support.cases import MODELS, STARTS, random_case, shuffled
from support.compare import (
    TOLERANCE,
    assert_estimates,
    assert_gaussian,
    assert_histories,
    assert_results,
)
from support.dynamics import ORDERS
from support.oracle import Oracle


def assert_track(http, track_id, oracle):
    track = api.track(http, track_id)
    assert_estimates(track, oracle)
    assert track["log_likelihood"] == pytest.approx(oracle.log_likelihood(), rel=TOLERANCE)
    assert_histories(http, track_id, oracle, limit=5)
    steps = [step / 1e6 for step in oracle.steps]
    between = [round(0.3 * early + 0.7 * late, 6) for early, late in pairwise(steps)]
    for t in [steps[0], steps[2], steps[-1], steps[-1] + 2.6, between[0], between[2], between[-1]]:
        assert_gaussian(api.state_at(http, track_id, t), oracle.at(t), "state")


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("order", ["in_order", "shuffled"])
@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("model", MODELS)
def test_every_estimate_is_the_conditioned_joint_gaussian(http, track_id, model, start, order, seed):
    config, measurements = random_case(model, start, seed)
    if order == "shuffled":
        measurements = shuffled(measurements, seed)
    assert_results(api.run(http, track_id, config, measurements), config, measurements)
    assert_track(http, track_id, Oracle(config, measurements))


@pytest.mark.parametrize("start", ["diffuse", "timed_prior"])
@pytest.mark.parametrize("model", MODELS)
def test_a_track_that_outgrows_its_window_stays_exact(http, track_id, model, start):
    config, measurements = random_case(model, start, seed=7, length=22)
    config |= {"lag": 2, "window": 4}
    measurements = shuffled(measurements, seed=7, reach=4)
    results = api.run(http, track_id, config, measurements)
    assert set(api.statuses(results)) == {"accepted", "reordered"}
    oracle = Oracle(config, measurements)
    assert_estimates(results[-1], oracle)
    assert_track(http, track_id, oracle)


@pytest.mark.parametrize("offset", [0, 6.4e6])
@pytest.mark.parametrize("kind", ORDERS)
def test_a_diffuse_start_is_exact_wherever_the_origin_lies(http, track_id, kind, offset):
    rng = np.random.default_rng(3)
    config = api.plane(model={"type": kind, "dims": 2, "q": 0.5}, lag=2)
    measurements = [{"t": 1.5 * k, "z": (offset + rng.normal(size=2)).tolist()} for k in range(7)]
    assert_results(api.run(http, track_id, config, measurements), config, measurements)


@pytest.mark.parametrize("model", [name for name in MODELS if name.endswith("continuous")])
@pytest.mark.parametrize("start", ["diffuse", "timed_prior"])
def test_the_state_before_the_first_step_is_smoothed_too(http, track_id, model, start):
    config, measurements = random_case(model, start, seed=11)
    first = measurements[0]["t"]
    if start == "timed_prior":
        config["initial"]["t"] = first - 2
    api.run(http, track_id, config, measurements)
    oracle = Oracle(config, measurements)
    for t in (first - 0.75, first - 2):
        assert_gaussian(api.state_at(http, track_id, t), oracle.at(t))


def test_a_late_control_input_steers_every_later_step(http, track_id):
    config = {
        "model": {"type": "linear", "A": [[0, 1], [0, 0]], "Qc": 0, "B": [[0], [1]]},
        "sensors": {"x": {"type": "linear", "H": [[1, 0]], "R": 1}},
        "initial": {"mean": [0, 0], "cov": 0, "t": 0},
    }
    measurements = [{"t": 5, "z": None}, {"t": 1, "z": None, "u": [2]}, {"t": 3, "z": None, "u": [0]}]
    means = [result["filtered"]["mean"] for result in api.run(http, track_id, config, measurements)]
    np.testing.assert_allclose(means, [[0, 0], [16, 8], [12, 4]], atol=1e-12)


@pytest.mark.parametrize(("initial", "grid"), [({}, [0.3, 2.3, 2.3, 8.3]), ({"t": 0}, [0, 2, 4, 8])])
def test_a_discrete_model_snaps_times_to_its_grid(http, track_id, initial, grid):
    config = {
        "model": {"type": "linear", "F": [[0.9]], "Q": 1, "step": 2},
        "sensors": {"x": {"type": "linear", "H": [[1]], "R": 1}},
        "initial": {"mean": [1], "cov": 2} | initial,
        "horizon": 2,
    }
    measurements = [{"t": t, "z": k} for k, t in enumerate([0.3, 1.6, 3.2, 8.9])]
    results = api.run(http, track_id, config, measurements)
    assert [result["filtered"]["t"] for result in results] == grid
    assert_results(results, config, measurements)
