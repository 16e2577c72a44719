"""Wild readings and real changes, as first answered and as the history has them afterwards."""

import numpy as np
import pytest

from benchmarks.harness.signals import readings, simulate
from support import api
from support.cases import shuffled

DEGREE = 111_000.0


def on_the_equator(t, metres):
    return readings(t, np.asarray(metres) / DEGREE + [0, 30])


def metres_of(means):
    return (np.array(means)[:, :2] - [0, 30]) * DEGREE


def history(http, track, kind="smoothed"):
    """Its means, and the steps that have an outlier."""
    steps = api.history(http, track.id, kind=kind, readings=True)
    wild = [i for i, step in enumerate(steps) if "outlier" in api.statuses(step["readings"])]
    return np.array([step["mean"] for step in steps]), wild


def walk(count, gap, seed=0):
    t = gap * np.arange(count)
    truth = np.outer(t, [1.1, -0.7])
    return t, truth, np.random.default_rng(seed).normal(truth, 5)


def test_a_step_is_first_doubted_and_then_put_right(run, http):
    truth = 100.0 * (np.arange(80) >= 50)
    track = run(readings(np.arange(80), np.random.default_rng(0).normal(truth, 0.1)))
    assert track.outliers == [50]
    assert abs(track.mean[50, 0] - 100) < 4 * track.sd[50, 0]
    assert track.sd[53:, 0].max() < 0.2
    for kind in ("filtered", "smoothed"):
        means, wild = history(http, track, kind)
        assert not wild
        assert np.abs(means[:, 0] - truth).max() < 0.4


def test_a_track_learns_whether_its_surprises_are_steps_or_spikes(run, http):
    k, noise = np.arange(400), np.random.default_rng(0).normal(0, 0.1, 400)
    steps, spikes = 50.0 * (k // 20 % 2), 50.0 * (k % 20 == 19)
    assert max(run(readings(k, steps + noise)).outliers, default=0) < 150
    assert run(readings(k, spikes + noise)).outliers == np.flatnonzero(spikes).tolist()

    # So the first spike among steps is taken for one, and then withdrawn.
    z = steps + noise + 50 * (k == 390)
    track = run(readings(k, z))
    assert 390 not in track.outliers
    means, wild = history(http, track, "filtered")
    assert wild == [390]
    assert np.abs(means[:, 0] - steps)[385:].max() < 0.4


@pytest.mark.parametrize("profile", ["default", "gps"])
@pytest.mark.parametrize("at", range(7))
def test_a_wild_reading_among_the_first(run, http, profile, at):
    t, truth, z = walk(40, 10, at)
    z[at] += [-40_000, 9_000]
    convert = metres_of if profile == "gps" else lambda means: means[:, :2]
    track = run(on_the_equator(t, z) if profile == "gps" else readings(t, z), profile)
    means, wild = history(http, track)
    assert wild == [at]
    assert np.abs(convert(means) - truth).max() < 60
    assert np.abs(convert(track.mean) - truth)[at + 3 :].max() < 25


@pytest.mark.parametrize("level", [0, -17.5])
def test_a_spike_after_a_constant(run, http, level):
    z = np.where(np.arange(60) == 40, 32767, level)
    track = run(readings(np.arange(60), z))
    assert track.outliers == [40]
    np.testing.assert_allclose([track.mean[:, 0], history(http, track)[0][:, 0]], level, atol=1e-9)


def test_the_first_tick_of_a_steady_sensor_is_no_outlier(run):
    assert not run(readings(np.arange(30), [21.3] * 12 + [21.4] * 18)).outliers


@pytest.mark.parametrize("count", [1, 2, 5])
def test_fixes_at_a_cell_tower(run, http, count):
    t, truth, z = walk(150, 20)
    away = np.flatnonzero((np.arange(150) % 30 >= 20) & (np.arange(150) % 30 < 20 + count))
    z[away] = np.random.default_rng(1).normal([-1500, -1800], 3, (len(away), 2))
    means, wild = history(http, run(on_the_equator(t, z), "gps"))
    assert wild == away.tolist()
    assert np.abs(metres_of(means) - truth).max() < 25


def test_a_train_that_leaves_after_a_long_stop(run):
    t = 20.0 * np.arange(300)
    moving = np.maximum(t - 4000, 0)
    truth = np.outer(np.where(moving < 100, 0.3 * moving**2, 60 * moving - 3000), [0.6, 0.8])
    track = run(on_the_equator(t, np.random.default_rng(0).normal(truth, 5)), "gps")
    assert not track.outliers
    assert np.abs(metres_of(track.mean) - truth).max() < 25


@pytest.mark.parametrize("first", [0, 30])
def test_zero_zero_is_no_fix_however_often_it_comes(run, http, first):
    t, truth, z = walk(80, 5)
    sent = on_the_equator(t, z)
    for item in sent[first : first + 20]:
        item["z"] = [0, 0]
    track = run(sent, "gps")
    means, wild = history(http, track)
    assert track.outliers == wild == [*range(first, first + 20)]
    assert np.abs(metres_of(means) - truth)[first + 20 :].max() < 20


@pytest.mark.parametrize("seed", range(4))
def test_verdicts_do_not_depend_on_the_order_of_arrival(run, http, seed):
    rng = np.random.default_rng(seed)
    t, _, z = simulate(0.01, 1, steps=300, seed=seed)
    z += np.cumsum(rng.normal(0, 40, z.shape) * (rng.random((300, 1)) < 0.04), axis=0)
    z += rng.normal(0, 30, z.shape) * (rng.random((300, 1)) < 0.08)
    on_time, late = run(readings(t, z)), run(shuffled(readings(t, z), seed, reach=30))
    assert history(http, late)[1] == history(http, on_time)[1] != on_time.outliers
    assert api.beliefs(http, late.id) == api.beliefs(http, on_time.id)
