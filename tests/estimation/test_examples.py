"""Each config in examples/ gives its known figures."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import solve_discrete_lyapunov
from statsmodels.datasets import nile

from support import api
from support.compare import assert_histories
from support.oracle import Oracle

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


def example(name):
    return json.loads((EXAMPLES / f"{name}.json").read_text())


def numbered(readings):
    return [{"t": t, "z": z} for t, z in enumerate(readings)]


def assert_six_decimals(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=5e-7)


def steady_state(http, track_id, config):
    """The gain, which is how far a reading of 1 moves a state of zeros, and the filtered covariance."""
    filtered = api.run(http, track_id, config, numbered([0] * 80 + [1]))[-1]["filtered"]
    return np.array(filtered["mean"]), np.array(filtered["cov"])


def test_every_example_is_in_the_index():
    index = (EXAMPLES / "README.md").read_text()
    assert [file.name for file in EXAMPLES.glob("*.json") if file.name not in index] == []


def test_falling_body(http, track_id):
    config, measurements = example("falling_body"), numbered([10171, 10046, 10082])
    filtered = api.run(http, track_id, config, measurements)[-1]["filtered"]
    assert_six_decimals(filtered["mean"], [9980.441273, -19.609525])
    assert_six_decimals(filtered["cov"], [[6.594864, 2.598062], [2.598062, 1.999261]])
    assert_histories(http, track_id, Oracle(config, measurements))
    assert api.track(http, track_id)["states"] == ["height", "velocity"]


def test_moving_body(http, track_id):
    gain, cov = steady_state(http, track_id, example("moving_body"))
    assert_six_decimals(gain, [0.635968, 0.269827])
    assert_six_decimals(cov, [[6.359680, 2.698266], [2.698266, 4.713901]])


def test_moving_body_is_unobservable_from_its_velocity(http, track_id):
    config = example("moving_body") | {"sensors": {"speed": {"type": "linear", "H": [[0, 1]], "R": 10}}}
    api.run(http, track_id, config, numbered(range(50)))
    assert api.track(http, track_id)["status"] == "initializing"


def test_moving_body_under_the_wrong_noise(http, track_id):
    def tuned(Q, R):
        config = example("moving_body")
        config["model"]["Q"], config["sensors"]["position"]["R"] = Q, R
        return steady_state(http, f"{track_id}-{R}", config)

    (gain, claimed), (_, optimal) = tuned(0.2, 1), tuned(1, 10)
    kept = np.eye(2) - np.outer(gain, [1, 0])
    real = solve_discrete_lyapunov(kept @ [[1, 1], [0, 1]], kept @ kept.T + 10 * np.outer(gain, gain))
    sds = np.sqrt([claimed[0, 0], real[0, 0], optimal[0, 0]])
    assert_allclose(sds, [0.8075, 2.4449, 2.4044], rtol=0, atol=5e-5)


def test_running_mean(http, track_id):
    readings = np.random.default_rng(0).normal(100, 2, size=60)
    results = api.run(http, track_id, example("running_mean"), numbered(readings.tolist()))
    for k, result in enumerate(results, 1):
        assert_allclose(result["filtered"]["mean"], [readings[:k].mean()], rtol=1e-12)
        assert_allclose(result["filtered"]["cov"], [[4 / k]], rtol=1e-12)


@pytest.mark.parametrize("times", [range(50), [0] * 50], ids=["one_by_one", "all_at_one_time"])
def test_least_squares(http, track_id, times):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(50), rng.uniform(0, 10, size=50)])
    y = design @ [3, -0.7] + rng.normal(size=50)
    points = zip(times, y.tolist(), design.tolist(), strict=True)
    measurements = [{"t": t, "z": z, "H": [row]} for t, z, row in points]
    filtered = api.run(http, track_id, example("least_squares"), measurements)[-1]["filtered"]
    assert_allclose(filtered["mean"], np.linalg.lstsq(design, y)[0], rtol=1e-10)
    assert_allclose(filtered["cov"], np.linalg.inv(design.T @ design), rtol=1e-10)


@pytest.mark.parametrize("gauge", range(4))
def test_reservoirs_are_observable_from_the_last_outflow_alone(http, track_id, gauge):
    rates, days = np.array([0.2, 0.7, 0.2, 0.4]), np.arange(12.0)

    def filling(_, volumes):
        return np.r_[1, (rates * volumes)[:-1]] - rates * volumes

    volumes = solve_ivp(filling, (0, 11), [9, 2, 7, 1], t_eval=days, rtol=1e-11, atol=1e-12).y
    config = example("reservoirs")
    if gauge < 3:
        config["sensors"]["outflow"]["H"] = [np.diag(rates)[gauge].tolist()]
    api.run(http, track_id, config, numbered((rates[gauge] * volumes[gauge]).tolist()))
    track = api.track(http, track_id)
    assert track["status"] == ("tracking" if gauge == 3 else "initializing")
    assert_allclose(track["filtered"]["mean"][: gauge + 1], volumes[: gauge + 1, -1], rtol=1e-6)


def test_nile(http, track_id):
    flows = nile.load().data
    measurements = [{"t": year, "z": flow} for year, flow in flows[["year", "volume"]].to_numpy().tolist()]
    last = api.run(http, track_id, example("nile"), measurements)[-1]["filtered"]
    assert last["t"] == 1970
    assert last["mean"][0] == pytest.approx(798.3703, abs=5e-5)
    assert last["cov"][0][0] == pytest.approx(4032.158, abs=5e-4)
    assert api.history(http, track_id, kind="smoothed")[0]["mean"][0] == pytest.approx(1111.6683, abs=5e-5)
    assert api.state_at(http, track_id, 1871)["mean"][0] == pytest.approx(1111.6683, abs=5e-5)
