"""Where the Kalman filter is exact, the nonlinear filters must find its answer."""

from functools import cache

import numpy as np
import pytest

from support import api
from support.cases import random_case
from support.compare import assert_gaussian, assert_innovation
from support.oracle import Oracle
from support.variants import GAUSSIAN, PARTICLE, assert_all_close, assert_close, plane

PROBLEMS = [
    ("constant_velocity/continuous", "diffuse"),
    ("constant_velocity/discrete", "singular_prior"),
    ("constant_acceleration/continuous", "timed_prior"),
    ("random_walk/continuous", "prior"),
    ("linear/continuous", "timed_prior"),
    ("linear/discrete", "singular_prior"),
]


@cache
def solved(model, start):
    config, measurements = random_case(model, start, seed=0)
    oracle = Oracle(config, measurements)
    steps = range(len(oracle.steps))
    between = (oracle.steps[2] + oracle.steps[3]) // 2 / 1e6 + 0.01
    return (
        config,
        measurements,
        {
            "filtered": [oracle.filtered(step) for step in steps],
            "smoothed": [oracle.smoothed(step) for step in steps],
            "predicted": oracle.predicted(),
            "lagged": oracle.lagged(),
            "between": (between, oracle.at(between)),
            "innovations": [oracle.innovation(index) for index in range(len(measurements))],
        },
    )


def assert_solves(http, track_id, config, measurements, expected):
    results = api.run(http, track_id, config, measurements)
    for result, item, innovation in zip(results, measurements, expected["innovations"], strict=True):
        assert_innovation(result["innovation"], innovation, item["z"])
    assert_gaussian(results[-1]["predicted"], expected["predicted"], "predicted")
    assert_gaussian(results[-1]["smoothed"], expected["lagged"], "lagged")
    assert_gaussian(api.state_at(http, track_id, expected["between"][0]), expected["between"][1], "between")
    for kind in ("filtered", "smoothed"):
        for row, reference in zip(api.history(http, track_id, kind=kind), expected[kind], strict=True):
            assert_gaussian(row, reference, kind)


@pytest.mark.parametrize(
    ("name", "model", "start"),
    [(name, *problem) for name in GAUSSIAN for problem in PROBLEMS[name == "nominal" :]],
)
def test_ekf_and_ukf_equal_the_kalman_filter(http, track_id, name, model, start):
    config, measurements, expected = solved(model, start)
    assert_solves(http, track_id, config | {"filter": GAUSSIAN[name]}, measurements, expected)


def as_text(*products):
    """The rows of a sum of matrices times named vectors."""
    rows = zip(*(matrix for matrix, _ in products), strict=True)
    names = [name for _, vector in products for name in vector]
    return [" + ".join(f"({a})*{x}" for a, x in zip(np.hstack(row), names, strict=True)) for row in rows]


@pytest.mark.parametrize("name", GAUSSIAN)
@pytest.mark.parametrize("problem", PROBLEMS[-2:], ids=["continuous", "discrete"])
def test_a_linear_model_written_as_expressions_equals_it_too(http, track_id, name, problem):
    config, measurements, expected = solved(*problem)
    model = dict(config["model"], type="expression")
    field, matrix, B = *(("f", model.pop("F")) if "F" in model else ("dxdt", model.pop("A"))), model.pop("B")
    model["states"], model["inputs"] = [f"x{i}" for i in range(len(B))], [f"u{i}" for i in range(len(B[0]))]
    model[field] = as_text((matrix, model["states"]), (B, model["inputs"]))
    sensors, written = dict(config["sensors"]), []
    for index, item in enumerate(measurements):
        sensor = config["sensors"][item.get("sensor", "default")] | item
        h = as_text((sensor["H"], model["states"]))
        sensors[f"s{index}"] = {"type": "expression", "h": h, "R": sensor["R"]}
        written.append({key: item[key] for key in item.keys() - {"H"}} | {"sensor": f"s{index}"})
    config = config | {"model": model, "sensors": sensors, "filter": GAUSSIAN[name]}
    assert_solves(http, track_id, config, written, expected)


@pytest.mark.parametrize("name", PARTICLE)
@pytest.mark.parametrize("prior", [True, False], ids=["prior", "no_prior"])
def test_the_particle_filter_agrees_within_monte_carlo_error(http, track_id, name, prior):
    """One update's error is about 1/√ess = 0.015 sd, and a few updates' errors add up."""
    config = plane(name, prior=prior, filter=PARTICLE[name] | {"particles": 20000})
    measurements = api.line([0.5, 1.25, 2.5, 3, 4.5, 5.125, 6, 7.75])
    measurements[4]["z"][0] = None
    last, oracle = api.run(http, track_id, config, measurements)[-1], Oracle(config, measurements)
    assert_all_close(api.history(http, track_id)[1:], map(oracle.filtered, range(1, 8)), 0.1, "filtered")
    smoothed = api.history(http, track_id, kind="smoothed")
    assert_all_close(smoothed, map(oracle.smoothed, range(8)), 0.1, "smoothed")
    assert_close(last["predicted"], oracle.predicted(), 0.1, "predicted")
    assert api.track(http, track_id)["log_likelihood"] == pytest.approx(oracle.log_likelihood(), abs=0.2)
