"""The built-in profiles against the truth, beside the raw readings."""

import numpy as np
import pymap3d
import pytest

import kalmand
from support import journeys

HOME = (-33.9, 151.2, 0)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def fixes(metres):
    return np.transpose(pymap3d.ned2geodetic(*metres.T, 0, *HOME)[:2])


def estimates(kind, t, metres):
    """Positions in metres, and their covariances."""
    found = kind(fixes(metres), t, config="gps")
    return np.transpose(pymap3d.geodetic2ned(*found.mean[:, :2].T, 0, *HOME)[:2]), found.cov[:, :2, :2]


def outside(misses, cov):
    return np.mean(np.einsum("ki,kij,kj->k", misses, np.linalg.inv(cov), misses) > 5.991)


@pytest.mark.parametrize("seed", range(300, 500, 50))
def test_smoothing_is_never_much_worse_than_the_readings_or_the_filter(seed):
    for number in range(seed, seed + 50):
        kind, t, truth, z = journeys.random_track(np.random.default_rng(number))
        smoothed, filtered = (
            rms(f(z, t).mean[:, : z.shape[1]] - truth) for f in (kalmand.smooth, kalmand.filter)
        )
        assert smoothed <= 1.1 * rms(z - truth), (number, kind)
        assert smoothed <= 1.05 * filtered, (number, kind)


@pytest.mark.parametrize(("gap", "bound"), [(1, 0.65), (5, 0.9), (10, 1.0), (30, 1.05), (120, 1.05)])
def test_a_drive_through_town(gap, bound):
    rng, t, pools = np.random.default_rng(gap), np.arange(0, 2400, gap), []
    for _ in range(min(gap, 8)):
        truth = journeys.drive(rng, 2400)[t]
        z = rng.normal(truth, 4)
        (filtered, cov), (smoothed, _) = estimates(kalmand.filter, t, z), estimates(kalmand.smooth, t, z)
        pools.append((z - truth, filtered - truth, smoothed - truth, cov))
    raw, filtered, smoothed, cov = map(np.concatenate, zip(*pools, strict=True))
    assert rms(filtered) < bound * rms(raw)
    assert rms(smoothed) < 1.01 * rms(filtered)
    assert outside(filtered, cov) < 0.1
    assert np.sqrt(np.median(cov[:, 0, 0])) < 1.7 * rms(filtered)


def test_fixes_that_are_far_worse_than_usual_are_still_improved():
    rng, t = np.random.default_rng(0), np.arange(0, 3000, 3)
    truth = journeys.drive(rng, 3000)[t]
    z = rng.normal(truth, 50)
    assert rms(estimates(kalmand.filter, t, z)[0] - truth) < 0.8 * 50
    assert rms(estimates(kalmand.smooth, t, z)[0] - truth) < 0.55 * 50


def test_a_parked_car_stays_put():
    rng, t = np.random.default_rng(0), np.arange(900.0)
    truth = np.minimum(t, 150)[:, None] * [9, -6]
    smoothed, _ = estimates(kalmand.smooth, t, rng.normal(truth, 5))
    assert np.linalg.norm(np.diff(smoothed[200:], axis=0), axis=1).sum() < 0.005 * 700 * 5 * np.sqrt(
        np.pi
    )  # Of the raw path.
    assert rms(smoothed[200:] - truth[200:]) < 1


def test_errors_that_wander_are_not_taken_for_motion():
    rng, t = np.random.default_rng(0), np.arange(1200.0)
    truth = 300 * np.c_[np.cos(t / 200), np.sin(t / 200)]
    z = truth + journeys.wandering(rng, truth.shape, 5, 10)
    smoothed, cov = estimates(kalmand.smooth, t, z)
    raw, ours, true = (np.linalg.norm(np.diff(it, axis=0), axis=1).sum() for it in (z, smoothed, truth))
    assert ours < 1.25 * true < 0.7 * raw
    assert rms(smoothed - truth) < 0.85 * rms(z - truth)
    assert outside(smoothed - truth, cov) < 0.25


@pytest.mark.parametrize(("on", "period"), [(2, 9), (3, 10), (15, 40)])
def test_a_load_that_cycles_is_kept(on, period):
    k = np.arange(400)
    truth = np.where((k % period < on) & (k > 40), 1200.0, 3.0)
    z = np.random.default_rng(on).normal(truth, 1.5)
    assert rms(kalmand.smooth(z, 30 * k).mean[:, 0] - truth) < 1.05 * rms(z - truth)


def test_a_switch_without_noise_is_kept_exactly():
    truth = np.where(np.arange(300) % 25 < 10, 0.0, 1.0)
    assert np.abs(kalmand.smooth(truth).mean[:, 0] - truth).max() < 0.05


@pytest.mark.parametrize("hours", [0.25, 1, 6])
def test_a_prediction_hours_ahead_covers_where_a_car_can_be(hours):
    rng, inside = np.random.default_rng(1), []
    for _ in range(8):
        path, live = journeys.drive(rng, 900 + int(3600 * hours)), kalmand.Filter("gps")
        for t, z in enumerate(fixes(rng.normal(path[:900:5], 4))):
            live.update(z, 5 * t)
        ahead = live.state(len(path) - 1)
        miss = pymap3d.geodetic2ned(*ahead.mean[:2], 0, *HOME)[:2] - path[-1]
        inside.append(miss @ np.linalg.solve(ahead.cov[:2, :2], miss) < 5.991)
        assert np.sqrt(ahead.cov[0, 0]) < 100 * 3600 * hours
    assert all(inside)


def test_a_level_that_steps_now_and_then_is_expected_to_do_so_again():
    rng, live = np.random.default_rng(0), kalmand.Filter()
    for t, z in enumerate(rng.normal(np.repeat(rng.normal(0, 10, 8), 60), 0.3)):
        live.update(z, t)
    near, far = (np.sqrt(live.state(479 + ahead).cov[0, 0]) for ahead in (1, 600))
    assert near < 0.6
    assert far > 3


@pytest.mark.parametrize(("kind", "sd"), [("position", 4), ("velocity", 0.3)])
def test_a_second_good_sensor_helps(kind, sd):
    rng, t = np.random.default_rng(0), np.arange(1200.0)
    truth = journeys.drive(rng, 1201)
    seen = {"position": truth[:-1], "velocity": np.gradient(truth, axis=0)[:-1]}
    first, second = rng.normal(seen["position"], 4), rng.normal(seen[kind], sd)
    sensors = {"a": {"type": "position", "R": "auto"}, "b": {"type": kind, "R": "auto"}}
    config = {
        "model": {"type": "constant_velocity", "dims": 2, "q": "auto"},
        "sensors": sensors,
        "gate": 0.9999,
    }
    for f in (kalmand.filter, kalmand.smooth):
        alone = f(first, t, config=config, sensor=["a"] * 1200)
        both = f(np.r_[first, second], np.r_[t, t], config=config, sensor=["a"] * 1200 + ["b"] * 1200)
        assert rms(both.mean[:, :2] - truth[:-1]) < 0.85 * rms(alone.mean[:, :2] - truth[:-1])
