"""Learned noise against the filter that is told the truth."""

import numpy as np
import pymap3d
import pytest

from benchmarks.harness.signals import config, readings, rmse, simulate
from support import api

SETTLED = slice(50, None)
ALLOWED = 1.15
VERY_SMOOTH = {(1, 1e-6): 0.125, (1, 1e-4): 0.15, (2, 1e-6): 1 / 3}
"""By order and q: the documented limit, as a share of the raw error."""


def ratio(learning, knowing, truth, steps=SETTLED):
    ours, best = (rmse(each.mean[steps, : truth.shape[1]], truth[steps]) for each in (learning, knowing))
    return ours / best


@pytest.mark.parametrize("q", [1e-6, 1e-4, 1e-2, 1, 100])
@pytest.mark.parametrize(("order", "dims"), [(1, 1), (1, 3), (2, 1), (2, 2), (2, 3), (3, 1), (3, 2)])
def test_it_is_within_15_percent_of_the_filter_that_knows(run, q, order, dims):
    t, truth, z = simulate(q, 1, order, dims, steps=1500 // dims + 300)
    learning = run(readings(t, z), config(order=order, dims=dims, gate=0.9999))
    if (order, q) in VERY_SMOOTH:
        assert rmse(learning.mean[SETTLED, :dims], truth[SETTLED, 0]) < VERY_SMOOTH[order, q]
    else:
        assert ratio(learning, run(readings(t, z), config(q, 1, order, dims)), truth[:, 0]) < ALLOWED
    assert len(learning.outliers) <= 2


@pytest.mark.parametrize("q", [1e-3, 0.1, 10])
@pytest.mark.parametrize("given", ["q", "R", "neither"])
def test_velocity_and_claimed_error_are_right_too(run, q, given):
    t, truth, z = simulate(q, 4)
    learning = run(readings(t, z), config(**{"q": {"q": q}, "R": {"R": 4}, "neither": {}}[given]))
    knowing = run(readings(t, z), config(q, 4))
    assert ratio(learning, knowing, truth[:, 0]) < ALLOWED
    ours, best = (rmse(each.mean[SETTLED, 2:], truth[SETTLED, 1]) for each in (learning, knowing))
    assert ours / best < ALLOWED
    inside = np.abs(learning.mean - truth.reshape(-1, 4)) < 1.96 * learning.sd
    assert 0.88 < inside[SETTLED].mean() < 0.995


def test_the_learned_values_are_near_the_truth(run, http):
    t, _, z = simulate(0.5, 25)
    track = run(readings(t, z))
    assert track.learned["R"]["default"] == pytest.approx([25, 25], rel=0.4)
    assert all(0.5 / 4 < q < 0.5 * 4 for q in track.learned["q"])
    assert api.track(http, track.id)["learned"] == track.learned


def test_each_axis_has_its_own_scale(run):
    t, _, z = simulate(0.1, 1)
    plain, stretched = run(readings(t, z)), run(readings(t, z * [1e-4, 1e5]))
    assert (np.abs(stretched.mean / [1e-4, 1e5, 1e-4, 1e5] - plain.mean) < 0.01 * plain.sd)[SETTLED].all()


def test_a_smooth_axis_beside_a_rough_one(run):
    t, truth, z = simulate([1e-4, 10], 1)
    learning, knowing = run(readings(t, z)), run(readings(t, z[:, 0]), config(1e-4, 1, dims=1))
    assert ratio(learning, knowing, truth[:, 0, :1]) < ALLOWED


@pytest.mark.parametrize("factor", [1e4, 1e-4])
@pytest.mark.parametrize("noise", ["q", "R"])
def test_it_follows_noise_that_changes_a_hundredfold(run, noise, factor):
    before = {"q": 0.1, "R": 1.0}
    after = before | {noise: before[noise] * factor}
    t, truth, z = simulate(*(np.repeat([before[k], after[k]], [300, 600])[:, None] for k in "qR"), steps=900)
    learning, knowing = run(readings(t, z)), run(readings(t, z), config(**after))
    assert ratio(learning, knowing, truth[:, 0], slice(450, None)) < ALLOWED
    assert len(learning.outliers) <= 12


def test_a_target_that_stops_and_starts(run):
    t = np.arange(800.0)
    speed = np.convolve(np.where(t % 100 < 50, 0, 10), np.ones(4) / 4, "same")
    truth = np.cumsum(speed)[:, None] * [0.6, 0.8]
    sent = readings(t, truth + np.random.default_rng(0).normal(size=truth.shape))
    learning = run(sent)
    assert max(ratio(learning, run(sent, config(q, 1)), truth) for q in (0.03, 0.1, 0.3, 1, 3)) < ALLOWED
    assert len(learning.outliers) <= 2


def smoothing_errors(run, http):
    t, truth, z = simulate(0.05, 4)
    learning, knowing = run(readings(t, z)), run(readings(t, z), config(0.05, 4))
    ours, best = (
        rmse(np.array([row["mean"][:2] for row in api.history(http, each.id, kind="smoothed")]), truth[:, 0])
        for each in (learning, knowing)
    )
    return ours, rmse(learning.mean[:, :2], truth[:, 0]), best


def test_smoothing_beats_filtering(run, http):
    ours, filtered, _ = smoothing_errors(run, http)
    assert ours < 0.7 * filtered


def test_smoothing_is_within_15_percent_of_the_smoother_that_knows(run, http):
    ours, _, best = smoothing_errors(run, http)
    assert ours < ALLOWED * best


def test_missing_components(run):
    t, truth, z = simulate(0.1, 1, steps=900)
    sent = readings(t, np.where(np.random.default_rng(1).random(z.shape) < 0.3, None, z))
    assert ratio(run(sent, config(gate=0.9999)), run(sent, config(0.1, 1)), truth[:, 0]) < ALLOWED


@pytest.mark.parametrize("apart", [0, 1e-3])
def test_readings_in_bursts(run, apart):
    t, truth, _ = simulate(0.1, 1, steps=300)
    truth = np.repeat(truth[:, 0], 3, axis=0)
    z = truth + np.random.default_rng(1).normal(size=truth.shape)
    sent = readings(np.add.outer(t, apart * np.arange(3)).ravel(), z)
    assert ratio(run(sent), run(sent, config(0.1, 1)), truth) < ALLOWED


def test_a_batch_without_times_is_averaged(run):
    track = run([{"z": z} for z in np.random.default_rng(0).normal(20, 0.1, 200).tolist()])
    assert rmse(track.mean[SETTLED, 0], 20) < 0.04
    assert not track.outliers


def test_each_readings_own_noise_sets_its_weight(run):
    R = np.random.default_rng(1).choice([0.1, 1, 100], 600)
    t, truth, z = simulate(0.1, R[:, None])
    sent = [item | {"R": variance} for item, variance in zip(readings(t, z), R.tolist(), strict=True)]
    assert ratio(run(sent), run(sent, config(0.1, 1)), truth[:, 0]) < ALLOWED


def test_a_correlated_noise_is_used_whole(run):
    R = [[4, 3.96], [3.96, 4]]
    t, truth, z = simulate(0.1, 0)
    sent = readings(t, z + np.random.default_rng(1).multivariate_normal([0, 0], R, len(t)), R=R)
    across = np.array([1, -1]) / np.sqrt(2)
    ours, best = (
        rmse(each.mean[SETTLED, :2] @ across, truth[SETTLED, 0] @ across)
        for each in (run(sent), run(sent, config(0.1, 1)))
    )
    assert ours / best < ALLOWED


@pytest.mark.parametrize("filter_type", ["ekf", "ukf"])
@pytest.mark.parametrize("kinds", ["position position", "position velocity", "range_bearing"])
def test_other_sensors_and_several_at_once(run, kinds, filter_type):
    t, truth, _ = simulate(0.01, 0)
    truth[:, 0] += 3000
    x, y = truth[:, 0].T
    seen = {"position": truth[:, 0], "velocity": truth[:, 1]}
    seen["range_bearing"] = np.c_[np.hypot(x, y), np.arctan2(y, x)]
    sds = {"position": [[1, 1], [5, 5]], "velocity": [None, [0.2, 0.2]], "range_bearing": [[2, 1e-3]]}
    rng, streams, known = np.random.default_rng(1), [], {}
    for i, kind in enumerate(kinds.split()):
        known[f"s{i}"] = {"type": kind, "R": np.square(sds[kind][i]).tolist()}
        streams.append(readings(t, rng.normal(seen[kind], sds[kind][i]), sensor=f"s{i}"))
    sent = [item for items in zip(*streams, strict=True) for item in items]
    unknown = {name: sensor | {"R": "auto"} for name, sensor in known.items()}
    learning = run(sent, config(sensors=unknown, gate=0.9999, filter={"type": filter_type}))
    knowing = run(sent, config(0.01, sensors=known, filter={"type": filter_type}))
    assert ratio(learning, knowing, np.repeat(truth[:, 0], len(known), axis=0), slice(100, None)) < ALLOWED
    for name, sensor in known.items():
        assert learning.learned["R"][name] == pytest.approx(sensor["R"], rel=0.5)


@pytest.mark.parametrize("middle", [(0, 180), (90, 0), (-89.999, 40), (50, -1)])
def test_the_poles_and_the_antimeridian_are_like_anywhere(run, middle):
    t, truth, z = simulate(0.01, 25, steps=300)
    drift = np.outer(t - t[150], [8, 3]) - truth[150, 0]
    fixes = np.transpose(pymap3d.enu2geodetic(*(z + drift).T, 0, *middle, 0)[:2])
    learning, knowing = (
        run(readings(t, fixes), "gps"),
        run(readings(t, fixes), config(0.01, 25, frame="wgs84")),
    )
    for each in (learning, knowing):
        each.mean = np.transpose(pymap3d.geodetic2enu(*each.mean[:, :2].T, 0, *middle, 0))
    assert ratio(learning, knowing, truth[:, 0] + drift) < ALLOWED
    assert not learning.outliers
