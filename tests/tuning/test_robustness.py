"""Learned noise under any units, on degenerate signals and false readings, and across restarts."""

import numpy as np
import pytest

from benchmarks.harness.signals import config, readings, rmse, simulate
from support import api
from support.cases import shuffled


@pytest.mark.parametrize(
    ("length", "time", "offset"),
    [(1e-9, 1, 0), (1e9, 1, 0), (1, 1e-3, 0), (1, 1e5, 0), (1e9, 1e-3, 0), (1e-9, 1e5, 0), (1, 1, 1e8)],
)
@pytest.mark.parametrize("order", [1, 2, 3])
def test_units_and_offset_change_nothing(run, order, length, time, offset):
    t, _, z = simulate(0.1, 1, order, steps=120)
    z[60] += 1000
    settings = config(order=order, gate=0.9999)
    plain, other = run(readings(t, z), settings), run(readings(t * time, z * length + offset), settings)
    units = np.repeat(length / time ** np.arange(order, dtype=float), 2)
    other.mean[:, :2] -= offset
    assert other.outliers == plain.outliers == [60]
    np.testing.assert_allclose(((other.mean / units - plain.mean) / plain.sd)[10:], 0, atol=1e-3)
    np.testing.assert_allclose((other.sd / units)[10:], plain.sd[10:], rtol=1e-3)


T = np.arange(300.0)
CLEAN = {
    "zero": 0 * T,
    "constant": 0 * T + 21.3,
    "line": 5 + 0.1 * T,
    "parabola": T**2,
    "sine": np.sin(T / 10),
    "growth": 1.1**T,
    "decay": 0.8**T,
}


@pytest.mark.parametrize("name", CLEAN)
def test_a_signal_without_noise_is_followed(run, name):
    track = run(readings(T, CLEAN[name]))
    assert not track.outliers
    step = np.abs(np.gradient(CLEAN[name]))
    np.testing.assert_array_less(np.abs(track.mean[:, 0] - CLEAN[name])[20:], (0.1 * step + 1e-3)[20:])


@pytest.mark.parametrize("noise", [0, 0.01, 0.05])
def test_a_quantised_signal_is_followed(run, noise):
    truth = 20 + 0.004 * T
    track = run(readings(T, np.random.default_rng(0).normal(truth, noise).round(1)))
    assert np.abs(track.mean[:, 0] - truth)[20:].max() < 0.13
    assert len(track.outliers) <= 4


@pytest.mark.parametrize("speed", [0, 3])
def test_a_still_start_does_not_blind_it(run, speed):
    truth = speed * np.maximum(T - 100, 0)
    track = run(readings(T, truth + (T > 100) * np.random.default_rng(0).normal(size=300)))
    assert len(track.outliers) <= 8
    assert rmse(track.mean[120:, 0], truth[120:]) < 0.7


def test_one_axis_that_never_moves_does_not_spoil_the_other(run):
    t, truth, z = simulate(0.01, 1, dims=1)
    alone, paired = run(readings(t, z)), run(readings(t, np.c_[z, 0 * z]))
    assert rmse(paired.mean[50:, 0], truth[50:, 0, 0]) < 1.15 * rmse(alone.mean[50:, 0], truth[50:, 0, 0])


@pytest.mark.parametrize("size", [30, 1e3, 1e9])
@pytest.mark.parametrize("false", [[40, 90, 91, 150], [100, 101, 102]], ids=["apart", "run"])
def test_false_readings_are_left_out(run, false, size):
    t, truth, z = simulate(0.01, 1, steps=200)
    z[false] += size * np.resize([[1, -1], [-1, -2], [2, 1]], (len(false), 2))
    track = run(readings(t, z))
    assert track.outliers == false
    assert np.abs(track.mean[20:, :2] - truth[20:, 0]).max() < 4


@pytest.mark.parametrize(("first", "count"), [(0, 1), (1, 1), (3, 1), (6, 1), (100, 8), (100, 20)])
def test_it_recovers_from_false_readings_that_got_in(run, first, count):
    t, truth, z = simulate(0.01, 1, steps=250)
    clean = run(readings(t, z))
    z[first : first + count] += np.random.default_rng(1).normal(0, 1e6, (count, 2))
    later = slice(first + count + 60, None)
    ours, best = (rmse(each.mean[later, :2], truth[later, 0]) for each in (run(readings(t, z)), clean))
    assert ours < 1.3 * best


@pytest.mark.parametrize("size", [10, 100, 1e6])
def test_a_real_jump_is_followed(run, size):
    t, truth, z = simulate(0.01, 1, steps=200)
    jump = size * (np.arange(200) >= 100)[:, None]
    track = run(readings(t, z + jump))
    assert len(track.outliers) <= 5
    assert rmse(track.mean[110:, :2], (truth[:, 0] + jump)[110:]) < 0.8


def test_a_long_silence_is_forgotten(run):
    t, truth, z = simulate(0.01, 1, steps=300)
    track = run(readings(t + 1e6 * (np.arange(300) >= 100), z))
    assert len(track.outliers) <= 3
    assert rmse(track.mean[120:, :2], truth[120:, 0]) < 0.7


@pytest.mark.parametrize("R", [0, 1e-12, 1e12])
def test_one_readings_own_noise_is_respected_and_teaches_nothing_false(run, R):
    t, truth, z = simulate(0.01, 1, steps=200)
    sent = readings(t, z)
    sent[100] |= {"R": R, "z": (truth[100, 0] + np.sqrt(R)).tolist()}
    track = run(sent)
    assert not track.outliers
    assert np.abs(track.mean[100, :2] - truth[100, 0]).max() < (3 if R > 1 else 1e-4)
    assert (track.sd[100, :2] <= np.sqrt(R) * 1.01 + 1e-7).all()
    assert rmse(track.mean[101:, :2], truth[101:, 0]) < 0.7


def test_exact_readings_are_taken_as_they_are(run):
    t, _, z = simulate(0.1, 0, steps=100)
    np.testing.assert_allclose(run(readings(t, z, R=0)).mean[:, :2], z, atol=1e-6)


@pytest.mark.parametrize(
    "settings", [config(gate=0.9999), config(R=1), config(q=0.1)], ids=["both", "q", "R"]
)
def test_late_readings_end_as_if_on_time(run, http, settings):
    t, _, z = simulate(0.1, 1, steps=150)
    z[70] += 500
    on_time, late = run(readings(t, z), settings), run(shuffled(readings(t, z), 0, reach=8), settings)
    assert "reordered" in api.statuses(late.results)
    assert late.learned == on_time.learned
    assert api.beliefs(http, late.id) == api.beliefs(http, on_time.id)


def test_kill_9_loses_nothing_that_was_learned(start_server, run, tmp_path):
    t, _, z = simulate(0.1, 1, steps=700)
    z[[200, 448, 449]] += 500
    cases = {"default": readings(t, z), "gps": readings(t, 50 + z * 1e-5)}
    cases = {profile: shuffled(sent, 0, reach=4) for profile, sent in cases.items()}
    server = start_server(tmp_path)
    for profile, sent in cases.items():
        for start in range(0, 450, 45):
            api.send(server.http, profile, sent[start : start + 45], profile=profile)
    server.kill()
    http = start_server(tmp_path).http
    for profile, sent in cases.items():
        resumed, unbroken = api.send(http, profile, sent[450:]), run(sent, profile).results[450:]
        fields = ("status", "filtered", "innovation", "learned")
        assert [api.pick(r, fields) for r in resumed] == [api.pick(r, fields) for r in unbroken]


PRIOR = {"mean": [1, 1, 0, 0], "cov": 1}


@pytest.mark.parametrize(
    ("settings", "field"),
    [
        (config(filter={"type": "particle"}, initial=PRIOR), "model.q"),
        (config(q=1, filter={"type": "particle"}, initial=PRIOR), "sensors.default.R"),
        (config(q="automatic"), "model.q"),
        (config(R=["auto", 1]), "sensors.default.R"),
        (config(sensors={"s": {"type": "range", "R": 1}}, initial=PRIOR), "model.q"),
        (
            {
                "model": {"type": "linear", "A": [[0]], "Qc": 1},
                "sensors": {"s": {"type": "linear", "H": [[1]], "R": "auto"}},
            },
            "sensors.s.R",
        ),
    ],
)
def test_what_cannot_be_learned_is_refused_by_name(http, track_id, settings, field):
    assert field in api.problem(http.put(api.path(track_id), json=settings), 422)["detail"]
    api.problem(http.get(api.path(track_id)), 404)


def test_a_moored_ship_is_no_surer_than_a_fix_can_be_unless_it_says_so(run):
    # The longitude flips once by a ten-thousandth of a minute, and then nothing moves.
    t, fixes = 10.0 * np.arange(400), [[50.8, -1.1 + (k >= 5) / 600_000] for k in range(400)]
    assert 1 < run(readings(t, fixes), "gps").sd[-1, 0] < 2
    assert run(readings(t, fixes, R=0.01), "gps").sd[-1, 0] < 0.1
