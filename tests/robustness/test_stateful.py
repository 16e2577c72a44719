"""Random sequences of requests, against dictionaries and a scalar Kalman filter."""

from collections import Counter
from dataclasses import dataclass, field

import hypothesis
import pytest
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from robustness.harness import SEED, settings
from support import api

PREFIX, WINDOW, R, PRIOR = "model-", 3, 2.0, 10.0
IDS = st.sampled_from([PREFIX + name for name in ("a", "é ?#%")])
NOISES = st.sampled_from([0.0, 0.5, 3.0])
READINGS = st.tuples(IDS, st.integers(0, 14), st.sampled_from([-3.0, 0.0, 1.5, 40.0, [1, 2]]))


def config_of(q):
    return {
        "model": {"type": "random_walk", "dims": 1, "q": q},
        "sensors": {"only": {"type": "position", "R": R}},
        "initial": {"mean": [0], "cov": PRIOR},
        "lag": 2,
        "window": WINDOW,
    }


@dataclass
class Track:
    q: float
    steps: dict = field(default_factory=dict)
    counts: Counter = field(default_factory=Counter)
    pins: set = field(default_factory=set)

    def take(self, t, z):
        newer = sum(step > t for step in self.steps)
        if isinstance(z, list) or newer > WINDOW:
            status = "rejected"
        elif z in self.steps.get(t, ()):
            status = "duplicate"
        else:
            self.steps.setdefault(t, []).append(z)
            status = "reordered" if newer else "accepted"
        self.counts[status] += 1
        return status

    def filtered(self):
        mean, variance, rows = 0.0, PRIOR, []
        for t in sorted(self.steps):
            variance += self.q * (t - rows[-1][0]) if rows else 0
            for z in self.steps[t]:
                gain = variance / (variance + R)
                mean, variance = mean + gain * (z - mean), (1 - gain) * variance
            rows.append((t, mean, variance))
        return rows

    def smoothed(self):
        rows = self.filtered()
        for k in reversed(range(len(rows) - 1)):
            (t, mean, variance), (later, later_mean, later_variance) = rows[k : k + 2]
            predicted = variance + self.q * (later - t)
            gain = variance / predicted
            rows[k] = t, mean + gain * (later_mean - mean), variance + gain**2 * (later_variance - predicted)
        return rows


def assert_same(gaussian, row):
    assert (gaussian["t"], *gaussian["mean"], *gaussian["cov"][0]) == pytest.approx(row, abs=1e-9)


class Machine(RuleBasedStateMachine):
    def __init__(self, call):
        super().__init__()
        self.call, self.tracks = call, {}
        self.set_profile(0.5)

    def teardown(self):
        for name in self.tracks:
            self.call("DELETE", api.path(name))

    @rule(q=NOISES)
    def set_profile(self, q):
        assert self.call("PUT", "/v1/profiles/model", config_of(q))[0] in (200, 201)
        self.q = q

    @rule(name=IDS, q=NOISES, replace=st.booleans())
    def create(self, name, q, replace):
        expected = 201 if replace or name not in self.tracks else 200 if self.tracks[name].q == q else 409
        assert self.call("PUT", api.path(name), config_of(q), replace=replace)[0] == expected
        if expected == 201:
            self.tracks[name] = Track(q)

    @rule(name=IDS)
    def delete(self, name):
        assert self.call("DELETE", api.path(name))[0] == (204 if self.tracks.pop(name, None) else 404)

    @rule(readings=st.lists(READINGS, min_size=1, max_size=12), reply=st.sampled_from(["full", "filtered"]))
    def send(self, readings, reply):
        batch = [{"track": name, "t": t, "z": z} for name, t, z in readings]
        results = self.call("POST", "/v1/measurements", batch, profile="model", reply=reply)[1]
        for (name, t, z), result in zip(readings, results, strict=True):
            track = self.tracks.get(name) or Track(self.q)
            assert result["status"] == track.take(t, z)
            if result["status"] != "rejected":
                self.tracks[name] = track
                assert_same(result["filtered"], track.filtered()[-1])
                if reply == "full" and len(track.steps) > 2:
                    assert_same(result["smoothed"], track.smoothed()[-3])

    @rule(name=IDS, kind=st.sampled_from(["filtered", "smoothed"]), limit=st.integers(1, 20))
    def history(self, name, kind, limit):
        status, page = self.call("GET", api.path(name, "/history"), kind=kind, limit=limit)
        assert status == (200 if name in self.tracks else 404)
        if status == 200:
            rows = getattr(self.tracks[name], kind)()
            assert (page["next"] is not None) == (len(rows) > limit)
            for gaussian, row in zip(page["items"], rows[:limit], strict=True):
                assert_same(gaussian, row)

    @rule(name=IDS, index=st.integers(0, 14))
    def pin_a_step(self, name, index):
        if (track := self.tracks.get(name)) and track.steps:
            row = track.smoothed()[index % len(track.steps)]
            status, gaussian = self.call("POST", api.path(name, "/pins"), {"t": row[0]})
            assert status == (200 if row[0] in track.pins else 201)
            track.pins.add(row[0])
            assert_same(gaussian, row)
            assert_same(self.call("GET", api.path(name, "/state"), at=row[0])[1], row)

    @invariant()
    def the_listing_agrees(self):
        listed = self.call("GET", "/v1/tracks", prefix=PREFIX)[1]["items"]
        assert [item["id"] for item in listed] == sorted(self.tracks)
        for item in listed:
            track = self.tracks[item["id"]]
            assert item["counts"] == api.counts(**track.counts)
            if track.steps:
                assert_same(item["filtered"], track.filtered()[-1])
            pinned = [row for row in track.smoothed() if row[0] in track.pins]
            for gaussian, row in zip(item.get("pinned") or [], pinned, strict=True):
                assert_same(gaussian, row)


def test_the_api_behaves_as_its_model(call):
    machine = hypothesis.seed(SEED)(lambda: Machine(call))
    run_state_machine_as_test(machine, settings=settings(10, stateful_step_count=25))
