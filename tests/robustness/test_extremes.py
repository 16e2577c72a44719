"""Legal configs at the edges. Kernels keep matrices on the stack, and a crash would recur at every start."""

import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kalmand.config.limits import Limits
from robustness.harness import SCALE, Checked, campaign, capped_server, unharmed
from support import api, variants

EDGES = [0, 1e-300, 5e-324, 1e-100, 1e-6, 1, 1e10, 1e100, -1e100, 1e300, -1e-300]
CONFIGS = [variants.plane(name) for name in variants.FILTERS]
CONFIGS += [variants.example(path.stem) for path in sorted(variants.EXAMPLES.glob("*.json"))]
CONFIGS += [api.plane(frame="wgs84", gate=0.99), api.plane(sensors={"a": {"type": "position", "R": "auto"}})]
CONFIGS += [api.plane(model={"type": "constant_velocity", "dims": 2, "q": "auto"})]
SIZES = {"dims", "lag", "window", "seed", "particles", "iterations", "period", "harmonics", "angles"}
FIXED_WIDTHS = {"range": 1, "bearing": 1, "value": 1}


def places(value):
    """(container, key) of each number and list that is not a size."""
    members = value.items() if isinstance(value, dict) else enumerate(value)
    for key, member in members:
        if key not in SIZES and type(member) in (int, float, list):
            yield value, key
        if key not in SIZES and isinstance(member, dict | list):
            yield from places(member)


def readings(track, times, values):
    config = track["config"]
    name, sensor = next(iter(config["sensors"].items()))
    width = len(sensor.get("H") or sensor.get("h") or []) or FIXED_WIDTHS.get(sensor["type"], track["dims"])
    common = {"sensor": name}
    if regressors := config["model"].get("regressors"):
        common["regressors"] = [values[0]] * len(regressors)
    width += sensor.get("range_rate", 0)
    return [common | {"t": t, "z": [z] * width} for t, z in zip(times, values, strict=True)]


def exercise(call, config, times, values):
    config = copy.deepcopy(config)
    if config["model"]["type"] == "expression":
        config["model"]["work"] = 10**6
    call("POST", "/v1/analyze", {"config": config, "truth": config})
    status, track = call("PUT", api.path("edge"), config, replace=True)
    assert status in (201, 422)
    if status == 201:
        batch = readings(track, times, values)
        for part in (batch[:3], batch[3:]):
            assert call("POST", api.path("edge", "/measurements"), part)[0] == 200
            call("POST", api.path("edge", "/pins"), {"t": part[1]["t"]})
        call.look("edge", [0.5, 1e9])
        call("POST", api.path("edge", "/fit"), {"seconds": 0.02, "method": ["mle", "em"][len(times) % 2]})


@campaign(20)
@given(st.sampled_from(CONFIGS), st.randoms(use_true_random=True))
def test_extreme_numbers_give_finite_replies_or_refusals(call, config, rng):
    config = copy.deepcopy(config)
    found = list(places(config))
    for container, key in rng.sample(found, min(len(found), rng.choice([0, 1, 1, 2, 4]))):
        container[key] = rng.choice(EDGES) if rng.random() < 0.9 else rng.choice([[], [[]], [[], []]])
    times = [*range(rng.choice([3, 12, 41])), *rng.sample([1e-6, 1.5, 1e4, 1e9], 2)]
    usual, odd = rng.choice([1, 1, *EDGES]), rng.choice([0, 0.2])
    values = [rng.choice(EDGES) if rng.random() < odd else usual * rng.random() for _ in times]
    exercise(call, config, times, values)


@pytest.mark.parametrize("value", [1e100, 1e-300])
@pytest.mark.parametrize("name", variants.FILTERS if SCALE > 1 else ["kalman", "imm"])
def test_one_extreme_number_everywhere(call, name, value):
    config = variants.plane(name)
    config["model"]["q"] = config["sensors"]["gps"]["R"] = config["initial"]["cov"] = value
    config["initial"]["mean"] = [value] * len(config["initial"]["mean"])
    exercise(call, config, range(12), [value] * 12)


def largest(kind, form, n, sensors, lag):
    names, eye = [f"s{i}" for i in range(n)], np.eye(n).tolist()
    mixed = [f"sin(s{(i + 1) % n})-s{i}" for i in range(n)]
    model = {
        "linear": {"type": "linear", "A": (-np.eye(n)).tolist(), "Qc": 1, "B": eye, "states": names},
        "flow": {"type": "expression", "states": names, "dxdt": mixed, "Qc": 1},
        "recurrence": {"type": "expression", "states": names, "f": mixed, "Q": 1, "step": 0.01},
    }[form]
    sensor = {"type": "linear", "H": eye} if form == "linear" else {"type": "expression", "h": mixed}
    options = {"imm": {"models": [model] * 7}, "particle": {"particles": 200}}.get(kind, {})
    return {
        "model": model,
        "sensors": {f"sensor{i}": sensor | {"R": 1} for i in range(sensors)},
        "filter": {"type": kind} | options,
        "initial": {"mean": [0] * n, "cov": 1},
        "lag": lag,
        "horizon": 0.01,
        "gate": 0.9999,
    }


def run_largest(call, config):
    status, track = call("PUT", api.path("large"), config, replace=True)
    assert status == 201, track
    batch = readings(track, [0, 0.02, 0.01], [0.1, 0.2, 0.1])
    results = call("POST", api.path("large", "/measurements"), batch)[1]
    assert api.statuses(results) == ["accepted", "accepted", "reordered"]
    assert call("POST", api.path("large", "/pins"), {"t": 0.01})[0] == 201
    call.look("large", [0.015])
    call("DELETE", api.path("large"))


def test_the_largest_sizes_together(call):
    limits = Limits()
    run_largest(call, largest("imm", "linear", limits.states, limits.sensors, limits.window))


@pytest.mark.skipif(SCALE == 1, reason="part of the long campaign: set FUZZ_SCALE")
def test_the_largest_sizes_that_limits_can_be_raised_to(tmp_path):
    with capped_server(tmp_path, states=80, components=80) as server, unharmed(server):
        call = Checked(server.http)
        for form in ("linear", "flow", "recurrence"):
            for kind in ("ekf", "ukf", "particle", "imm"):
                run_largest(call, largest(kind, form, 80, 2, 1))
