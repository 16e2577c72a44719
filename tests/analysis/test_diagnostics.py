"""Diagnostics of simulated tracks whose faults are known."""

import itertools

import numpy as np
import pytest
from scipy.stats import chi2
from statsmodels.stats.diagnostic import acorr_ljungbox

from kalmand.api.analysis import Diagnostics
from support import api

Q, R = 0.5, 4.0


def path(seed, n=300):
    """Readings of `api.plane`, with its own noise."""
    rng = np.random.default_rng(seed)
    w = rng.multivariate_normal([0, 0], Q * np.array([[1 / 3, 1 / 2], [1 / 2, 1]]), (n, 2))
    velocity = np.cumsum(w[..., 1], axis=0) - w[..., 1]
    return np.cumsum(velocity + w[..., 0], axis=0) + rng.normal(0, R**0.5, (n, 2))


def readings(z, **fields):
    return [{"t": t, "z": value, **fields} for t, value in enumerate(z.tolist())]


def plane(q=Q, r=R, **fields):
    model = {"type": "constant_velocity", "dims": 2, "q": q}
    return api.plane(model=model, sensors={"gps": {"type": "position", "R": r}}, **fields)


@pytest.fixture
def diagnose(http, track_id):
    numbers = itertools.count()

    def run(config, measurements, **params):
        name = f"{track_id}-{next(numbers)}"
        api.create(http, name, config)
        if measurements:
            api.send(http, name, measurements, reply="ack")
        found = api.body(http.get(api.path(name, "/diagnostics"), params=params))
        Diagnostics.model_validate(found)
        return found

    return run


@pytest.mark.parametrize(
    ("config", "seeds"),
    [
        (plane(), 40),
        (plane(gate=0.99), 20),
        (plane("auto", "auto", gate=0.9999), 10),
        (plane("auto"), 5),
        (plane(r="auto"), 5),
        (plane(filter={"type": "alpha_beta", "alpha": 0.3, "beta": 0.05}), 10),
    ],
)
def test_a_right_model_is_left_in_peace(diagnose, config, seeds):
    for seed in range(seeds):
        found = diagnose(config, readings(path(seed, 600 if seed % 2 else 100)))
        assert (found["status"], found["advice"]) == ("ok", [])


def test_learned_noise_is_left_in_peace_when_the_target_stops_and_starts(diagnose):
    rng = np.random.default_rng(0)
    speeds = np.repeat(rng.normal(0, 10, (30, 2)) * (np.arange(30) % 2)[:, None], 20, axis=0)
    z = np.cumsum(speeds, axis=0) + rng.normal(0, 0.5, speeds.shape)
    assert diagnose(plane("auto", "auto", gate=0.9999), readings(z))["advice"] == []


@pytest.mark.parametrize("gate", [None, 0.9999])
@pytest.mark.parametrize(
    ("q", "r", "flag"),
    [
        (Q, R * 100, "r_too_large"),
        (Q, R / 100, "r_too_small"),
        (Q * 100, R, "q_too_large"),
        (Q / 100, R, "q_too_small"),
        ("auto", R * 100, "r_too_large"),
        ("auto", R / 100, "r_too_small"),
    ],
)
def test_wrong_noise_is_named_with_its_direction(diagnose, q, r, flag, gate):
    for seed in range(3):
        found = diagnose(plane(q, r, gate=gate), readings(path(seed)))
        assert found["flags"] == [flag] or (flag == "q_too_small" and flag in found["flags"])
        assert ("lower" if "large" in flag else "raise") in found["advice"][0]


@pytest.mark.parametrize("gate", [None, 0.9999])
def test_a_missed_manoeuvre(diagnose, gate):
    for seed in range(5):
        z = path(seed)
        z[:, 0] += np.cumsum(4 * (np.arange(300) - 200).clip(0, 8))
        found = diagnose(plane(gate=gate), readings(z))
        assert found["flags"] == ["manoeuvre"]
        assert "t = 20" in found["advice"][0] or "t = 19" in found["advice"][0]


def test_wild_and_late_readings_are_counted(diagnose):
    z = path(0)
    z[10::20] += 500
    sent = readings(z)
    for i in range(5, 300, 10):
        sent[i], sent[i + 1] = sent[i + 1], sent[i]
    gps = diagnose(plane(gate=0.9999), sent)["sensors"]["gps"]
    assert (gps["flags"], gps["outlier_rate"], gps["late_rate"]) == (["outliers"], 0.05, 0.1)


@pytest.mark.parametrize(("offset", "sd", "flag"), [(3, 2, "bias"), (0, 0.2, "r_too_large")])
def test_each_sensor_is_judged_by_itself(diagnose, offset, sd, flag):
    rng, sensor = np.random.default_rng(1), {"type": "position", "R": 4}
    config = {
        "model": {"type": "random_walk", "q": 1e-6},
        "sensors": {"a": sensor | {"R": 0.01}, "b": sensor},
    }
    sent = readings(rng.normal(0, 0.1, 200), sensor="a") + readings(rng.normal(offset, sd, 200), sensor="b")
    sensors = diagnose(config, sorted(sent, key=lambda it: it["t"]))["sensors"]
    assert (sensors["a"]["flags"], sensors["b"]["flags"]) == ([], [flag])


def test_the_figures_are_those_of_the_results(http, track_id):
    innovations = [it["innovation"] for it in api.run(http, track_id, plane(), readings(path(3, 400)))][-200:]
    found = api.body(http.get(api.path(track_id, "/diagnostics"), params={"last": 200}))
    gps = found["sensors"]["gps"]
    assert (found["from"], found["to"], gps["readings"]) == (200, 399, 200)
    assert gps["nis"]["mean"] == pytest.approx(np.mean([it["nis"] for it in innovations]) / 2)
    assert gps["nis"]["bounds"] == pytest.approx(chi2.ppf([0.025, 0.975], 400) / 400)
    assert gps["bias"]["mean"] == pytest.approx(np.mean([it["residual"] for it in innovations], axis=0))
    x = [it["residual"][0] / it["cov"][0][0] ** 0.5 for it in innovations]
    assert gps["whiteness"]["p"][0] == pytest.approx(acorr_ljungbox(x, [10])["lb_pvalue"].iloc[0])


@pytest.mark.parametrize("z", [[], [None], [[1, 2]], [[1, None], [2, None], None, [3, None], [5, None]]])
def test_too_few_readings(diagnose, z):
    found = diagnose(plane(), [{"t": t, "z": it} for t, it in enumerate(z)])
    assert (found["status"], found["advice"]) == ("too_few_readings", [])
