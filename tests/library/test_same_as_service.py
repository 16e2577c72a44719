"""The library and the service give the same numbers, to the last bit."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kalmand
from filters.test_contract import CASES
from kalmand_client import Result
from scripts import mixed_load
from support import api, variants
from support.cases import shuffled

FIELDS = ("sensor", "R", "H", "origin", "u", "regressors")


def wander(count, **extra):
    random = np.random.default_rng(5)
    t = np.cumsum(random.uniform(0.5, 1.5, count)).round(3)
    z = np.c_[50 + 1e-4 * t, 8 + 1e-3 * np.sin(t / 20)] + random.normal(0, 3e-5, (count, 2))
    z[count // 2] += 0.2
    return [it | (extra if i % 7 == 3 else {}) for i, it in enumerate(variants.measurements_of(t, z))]


def two_sensors():
    config = api.plane(sensors={"gps": {"type": "position", "R": 4}, "range": {"type": "range", "R": 0.1}})
    ranges = [
        {"t": t + 0.5, "sensor": "range", "z": [float(np.hypot(3 * t + 1.5, 9.5 - t))]} for t in range(2, 9)
    ]
    fixes = [it | {"sensor": "gps"} for it in api.line(range(10))]
    return config, sorted([*fixes, *ranges], key=lambda it: it["t"])


def with_origins():
    config, measurements = two_sensors()
    return config, [
        it | ({"origin": [0.1, 0], "R": 0.3} if it["sensor"] == "range" else {}) for it in measurements
    ]


REGRESSION = {
    "model": {"type": "regression", "regressors": ["a", "b"]},
    "sensors": {"y": {"type": "value", "R": 1}},
}
EVERY = (
    CASES
    | {
        f"mixed-{kind}": (
            config | {"window": 32, "retention": None},
            [mixed_load.reading(kind, t) for t in range(90)],
        )
        for kind, config in mixed_load.CONFIGS.items()
    }
    | {"default": ("default", wander(120)), "gps": ("gps", wander(120, R=30.0))}
    | {"two_sensors": two_sensors(), "origins": with_origins()}
    | {
        "regression": (
            REGRESSION,
            [{"t": t, "z": [t % 3 + 0.1 * t], "regressors": [t % 3, t]} for t in range(20)],
        )
    }
)
every_case = pytest.mark.parametrize("case", EVERY)


def served(http, track_id, config, measurements):
    if isinstance(config, str):
        return api.send(http, track_id, measurements, profile=config)
    return api.run(http, track_id, config, measurements)


def columns(measurements):
    fields = {
        name: [it.get(name) for it in measurements]
        for name in FIELDS
        if any(name in it for it in measurements)
    }
    return {"z": [it["z"] for it in measurements], "t": [it["t"] for it in measurements], **fields}


@every_case
def test_whole_series(http, track_id, case):
    config, measurements = EVERY[case]
    served(http, track_id, config, measurements)
    for kind, estimate in {"filtered": kalmand.filter, "smoothed": kalmand.smooth}.items():
        steps, found = (
            api.history(http, track_id, kind=kind, readings=True),
            estimate(**columns(measurements), config=config),
        )
        for name in ("t", "mean", "cov"):
            assert getattr(found, name).tolist() == [step[name] for step in steps], (kind, name)
        assert found.status.tolist() == [min(it["status"] for it in step["readings"]) for step in steps]
        for name in {"ess", "mode_probabilities"} & steps[0].keys():
            assert_array_equal(found.figures[name], [step[name] for step in steps])
        assert (found.states, found.config) == tuple(map(api.track(http, track_id).get, ("states", "config")))


@every_case
def test_one_reading_at_a_time_and_across_a_save(http, track_id, tmp_path, case):
    config, measurements = EVERY[case]
    arrivals = [*measurements[:4], *shuffled(measurements[4:], seed=2, reach=5), measurements[-1]]
    live = kalmand.Filter(config)
    for index, (item, reply) in enumerate(
        zip(arrivals, served(http, track_id, config, arrivals), strict=True)
    ):
        if index in (0, len(arrivals) - 5):
            live.save(tmp_path / "filter")
            live = kalmand.Filter.load(tmp_path / "filter")
        del reply["track"]
        assert live.update(**item) == Result(reply)
    for at in (measurements[1]["t"] + 0.01, measurements[-1]["t"] + 2):
        assert live.state(at) == type(live.state(at))(api.state_at(http, track_id, at))
    assert live.history("smoothed").mean.tolist() == [
        it["mean"] for it in api.history(http, track_id, kind="smoothed")
    ]


def test_forecasts(http, track_id):
    config, measurements = EVERY["regression"]
    api.run(http, track_id, config, measurements)
    live = kalmand.Filter(config)
    for item in measurements:
        live.update(**item)
    for at in (3.5, 30):
        reply = http.get(api.path(track_id, "/forecast"), params={"at": at, "regressors": "1,2"})
        assert live.forecast(at, regressors=np.array([1, 2])).raw == api.body(reply)


@pytest.mark.parametrize(("case", "asked"), [("gps", {}), ("mixed-level", {"method": "em", "readings": 60})])
def test_a_fit(http, track_id, case, asked):
    config, measurements = EVERY[case]
    served(http, track_id, config, measurements)
    reply = api.body(http.post(api.path(track_id, "/fit"), json=asked | {"seconds": 300}))
    assert kalmand.fit(**columns(measurements), config=config, seconds=300, **asked).raw == reply


@pytest.mark.parametrize("name", ["kalman", "alpha_beta_fixed", "imm"])
def test_an_analysis(http, name):
    asked = {"config": variants.plane(name), "dt": 2.0, "truth": api.plane()}
    assert kalmand.analyze(**asked) == api.body(http.post("/v1/analyze", json=asked))
