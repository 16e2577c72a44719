"""Geographic tracks against pymap3d's conversions and Vincenty's geodesics."""

import numpy as np
import pymap3d
import pytest
from pymap3d.vincenty import vreckon

from support import api
from support.cases import shuffled
from support.oracle import Oracle


def offset(position, origin):
    """Metres north and east of `origin`."""
    east, north, _ = pymap3d.geodetic2enu(*position[:2], 0, *origin[:2], 0)
    return np.array([north, east])


def displaced(origin, north, east):
    return [float(angle) for angle in pymap3d.enu2geodetic(east, north, 0, *origin, 0)[:2]]


def geodesic(lat, lon, azimuth, speed):
    def position(t):
        there = vreckon(lat, lon, speed * (t + 100), azimuth)
        return [float(there[0]), float((there[1] + 180) % 360 - 180)]

    return position


def past_pole(lat, miss):
    return lambda t: displaced((lat, 0), 20 * t - 410, miss)


# Each is a position as a function of time, and the seconds between readings.
JOURNEYS = {
    "antimeridian_eastward": (geodesic(-17, 179.977, 80, 20), 1),
    "antimeridian_westward": (geodesic(52, -179.965, 265, 20), 1),
    "equator_and_greenwich": (geodesic(-0.015, -0.015, 45, 20), 1),
    "over_the_north_pole": (past_pole(90, 0), 1),
    "beside_the_north_pole": (past_pole(90, 15), 1),
    "beside_the_south_pole": (past_pole(-90, 15), 1),
    "london_to_the_pacific": (geodesic(51.5, -0.5, 340, 250), 60),
}


@pytest.mark.parametrize("name", JOURNEYS)
def test_a_straight_journey_is_followed_anywhere_on_the_globe(http, track_id, name):
    position, dt = JOURNEYS[name]
    times = [dt * k for k in range(800 if dt > 1 else 40)]
    config = api.plane(frame="wgs84", lag=3)
    results = api.run(http, track_id, config, [{"t": t, "z": position(t)} for t in times])
    assert set(api.statuses(results)) == {"accepted"}

    estimates = [result[field] for result in results[5::7] for field in api.ESTIMATES]
    estimates += api.history(http, track_id, kind="smoothed")[::7]
    estimates += [api.state_at(http, track_id, dt * k) for k in (3.5, 20.25, 20.75, 38.5)]
    for estimate in estimates:
        t, (lat, lon, *velocity) = estimate["t"], estimate["mean"]
        assert abs(lat) <= 90
        assert abs(lon) <= 180
        assert np.hypot(*offset(position(t), (lat, lon))) < 0.05
        true_velocity = offset(position(t + 0.5), (lat, lon)) - offset(position(t - 0.5), (lat, lon))
        np.testing.assert_allclose(velocity, true_velocity, atol=0.02)

    # Noise that is the same in every direction gives the covariance of a flat world.
    flat = Oracle(api.plane(), api.line(times[:25])).filtered().cov
    np.testing.assert_allclose(results[-1]["filtered"]["cov"], flat, atol=1e-4 * flat.max())


@pytest.mark.parametrize("origin", [(0, 0), (50.8, -1.1), (-60, 179.9999)])
@pytest.mark.parametrize("prior", [False, True])
def test_a_small_area_behaves_as_a_plane_in_metres_north_then_east(http, track_id, origin, prior):
    rng = np.random.default_rng(8)
    sensors = {
        "default": {"type": "position", "R": [[9, 2], [2, 1]]},
        "log": {"type": "velocity", "R": [0.1, 0.4]},
    }
    flat = [{"t": t, "z": (np.array([t, 2 * t]) + rng.normal(size=2)).tolist()} for t in range(12)]
    flat += [{"t": t, "z": [1.1, 1.9], "sensor": "log"} for t in (3, 6.5)]
    flat = shuffled(flat, seed=8, reach=4)
    round_world = [item if "sensor" in item else item | {"z": displaced(origin, *item["z"])} for item in flat]
    for index, component in [(6, 0), (9, 1)]:
        flat[index]["z"][component] = round_world[index]["z"][component] = None
    config = api.plane(sensors=sensors, lag=3)
    start = {"initial": {"mean": [*origin, 1, 2], "cov": [25, 4, 1, 2]}} if prior else {}
    results = api.run(http, track_id, config | start | {"frame": "wgs84"}, round_world)
    if prior:
        config["initial"] = start["initial"] | {"mean": [0, 0, 1, 2]}

    oracle = Oracle(config, flat)
    pairs = [(results[-1]["predicted"], oracle.predicted()), (results[-1]["smoothed"], oracle.lagged())]
    pairs += [
        (results[-1]["filtered"], oracle.filtered()),
        (api.state_at(http, track_id, 4.5), oracle.at(4.5)),
    ]
    smoothed = api.history(http, track_id, kind="smoothed")
    pairs += [(row, oracle.smoothed(step)) for step, row in enumerate(smoothed)]
    for actual, expected in pairs:
        metres = [*offset(actual["mean"], origin), *actual["mean"][2:]]
        np.testing.assert_allclose(metres, expected.mean, atol=1e-3)
        np.testing.assert_allclose(actual["cov"], expected.cov, atol=1e-3)
    innovation = oracle.innovation(len(flat) - 1)
    np.testing.assert_allclose(results[-1]["innovation"]["residual"], innovation.residual, atol=1e-3)
    np.testing.assert_allclose(results[-1]["innovation"]["cov"], innovation.cov, atol=1e-3)


@pytest.mark.parametrize("climb", [0, 5])
def test_altitude_is_in_metres_above_the_ellipsoid(http, track_id, climb):
    ground = geodesic(47, 8, 60, 200)

    def position(t):
        return [*ground(t), 10_000.0 + climb * t]

    config = api.plane(model={"type": "constant_velocity", "dims": 3, "q": 0.5}, frame="wgs84")
    results = api.run(http, track_id, config, [{"t": t, "z": position(t)} for t in range(0, 600, 2)])
    for estimate in (results[-1][field] for field in api.ESTIMATES):
        t, here = estimate["t"], estimate["mean"][:3]
        assert np.linalg.norm(pymap3d.geodetic2enu(*position(t), *here)) < 0.1
        ahead, behind = (np.array(pymap3d.geodetic2enu(*position(t + s), *here)) for s in (0.5, -0.5))
        east, north, up = ahead - behind
        np.testing.assert_allclose(estimate["mean"][3:], [north, east, up], atol=0.05)


def test_a_long_prediction_follows_the_surface(http, track_id):
    position = geodesic(60, 170, 70, 250)
    api.run(http, track_id, api.plane(frame="wgs84"), [{"t": t, "z": position(t)} for t in range(20)])
    ahead = api.state_at(http, track_id, 3600)["mean"]
    assert np.hypot(*offset(ahead, position(3600))) < 0.001 * 250 * 3600
    assert np.hypot(*ahead[2:]) == pytest.approx(250, rel=1e-3)


@pytest.mark.parametrize("pole", [90, -90])
def test_a_track_may_stand_on_a_pole(http, track_id, pole):
    measurements = [{"t": t, "z": [pole, lon]} for t, lon in enumerate([0, 180, -90, 35, -180, 120])]
    results = api.run(http, track_id, api.plane(frame="wgs84", gate=0.99), measurements)
    assert set(api.statuses(results)) == {"accepted"}
    lat, _, *velocity = results[-1]["filtered"]["mean"]
    assert lat == pytest.approx(pole, abs=1e-8)
    np.testing.assert_allclose(velocity, 0, atol=1e-3)


def test_a_reading_from_the_far_side_of_the_earth_is_an_outlier(http, track_id):
    measurements = [{"t": t, "z": [0, 10]} for t in range(6)] + [{"t": 6, "z": [0, -170]}]
    last = api.run(http, track_id, api.plane(frame="wgs84", gate=0.9999), measurements)[-1]
    assert last["status"] == "outlier"
    assert np.hypot(*last["innovation"]["residual"]) > 1.2e7


@pytest.mark.parametrize(
    "first",
    [
        [{"z": None}],
        [{"z": [0, None]}],
        [{"z": [None, 0]}, {"z": [0, None]}],
        [{"z": [3, 4], "sensor": "log"}],
    ],
    ids=["nothing", "latitude", "longitude_then_latitude", "velocity"],
)
def test_a_track_may_start_before_its_first_whole_fix(http, track_id, first):
    origin = (50, 120)

    def on_the_globe(item):
        if "sensor" in item or item["z"] is None:
            return item
        place = displaced(origin, *(metres or 0 for metres in item["z"]))
        return item | {"z": [None if z is None else angle for z, angle in zip(item["z"], place, strict=True)]}

    sensors = {"default": {"type": "position", "R": [4, 9]}, "log": {"type": "velocity", "R": [0.1, 1]}}
    flat = [item | {"t": t} for t, item in enumerate(first)] + api.line(range(3, 8))
    api.run(http, track_id, api.plane(sensors=sensors, frame="wgs84"), list(map(on_the_globe, flat)))
    oracle = Oracle(api.plane(sensors=sensors), flat)
    rows = api.history(http, track_id, kind="smoothed")
    metres = [[*offset(row["mean"], origin), *row["mean"][2:]] for row in rows]
    np.testing.assert_allclose(metres, [oracle.smoothed(k).mean for k in range(len(flat))], atol=1e-3)


def test_a_geographic_track_is_reacquired_on_another_continent(http, track_id):
    measurements = [{"t": t, "z": [51.5, -0.1] if t < 10 else [-33.9, 151.2]} for t in range(18)]
    results = api.run(http, track_id, api.plane(frame="wgs84", gate=0.9999), measurements)
    assert api.statuses(results[10:]) == ["outlier"] * 3 + ["accepted"] * 5
    np.testing.assert_allclose(results[-1]["filtered"]["mean"][:2], [-33.9, 151.2], rtol=0, atol=1e-6)
    np.testing.assert_allclose(results[-1]["filtered"]["mean"][2:], 0, atol=0.01)
