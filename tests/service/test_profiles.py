import json
from pathlib import Path

import numpy as np
import pytest

from support import api
from support.compare import assert_results


def test_the_built_in_profiles_are_listed(http):
    assert {"default", "gps"} <= {item["name"] for item in api.items(http, "/v1/profiles")}
    assert "wgs84" in http.get("/v1/profiles/gps").text


@pytest.mark.parametrize("dims", [1, 2, 3, 5])
def test_the_default_profile_takes_its_dimensions_from_the_first_reading(http, track_id, dims):
    velocity = np.arange(1, dims + 1) / 2
    measurements = [{"t": t, "z": (100 + velocity * t).tolist()} for t in range(30)]
    mean = api.send(http, track_id, measurements)[-1]["filtered"]["mean"]
    np.testing.assert_allclose(mean[: 2 * dims], [*(100 + velocity * 29), *velocity], atol=0.1)
    wider, wild = api.send(http, track_id, [{"t": 30, "z": [0] * (dims + 1)}, {"t": 30, "z": [1e7] * dims}])
    assert (wider["reason"]["code"], wild["status"]) == ("invalid", "outlier")


def test_the_gps_profile_gives_degrees_and_metres_per_second(http, track_id):
    measurements = [{"t": t, "z": [t * 1e-4, 30]} for t in range(30)]
    mean = api.send(http, track_id, measurements, profile="gps")[-1]["filtered"]["mean"]
    np.testing.assert_allclose(mean[:2], [29e-4, 30], rtol=0, atol=1e-5)
    np.testing.assert_allclose(mean[2:4], [11.057, 0], atol=0.2)


@pytest.mark.parametrize(
    ("profile", "item"),
    [
        ("default", {"z": []}),
        ("default", {"z": 1, "R": -1}),
        ("default", {"z": 1, "sensor": "sonar"}),
        ("default", {"z": 1, "t": 9e10}),
        ("default", {"z": 1e308}),
        ("gps", {"z": [91, 0]}),
        ("gps", {"z": 50}),
    ],
)
def test_a_rejected_measurement_creates_nothing(http, track_id, profile, item):
    assert api.statuses(api.send(http, track_id, [item], profile=profile)) == ["rejected"]
    api.problem(http.get(api.path(track_id)), 404)


@pytest.mark.parametrize("fault", [{"R": -1}, {"sensor": "sonar"}, {"z": [1e308, 0, 0]}])
def test_a_rejected_first_item_does_not_shape_the_track(http, track_id, fault):
    batch = [{"t": 0, "z": [1, 2, 3]} | fault, {"t": 1, "z": 5}]
    assert api.statuses(api.send(http, track_id, batch)) == ["rejected", "accepted"]
    assert api.track(http, track_id)["counts"] == api.counts(accepted=1)


def test_a_profile_is_created_used_changed_and_deleted(http, track_id):
    route, first, second = f"/v1/profiles/{track_id}", api.plane(lag=1), api.plane(lag=2, horizon=5)
    measurements = api.line(range(6))
    api.problem(http.get(route), 404)
    api.body(http.put(route, json=first), 201)
    assert "constant_velocity" in http.get(route).text
    assert track_id in [item["name"] for item in api.items(http, "/v1/profiles")]
    old = api.send(http, f"{track_id}-old", measurements[:2], profile=track_id)

    api.body(http.put(route, json=second), 200)
    old += api.send(http, f"{track_id}-old", measurements[2:4], profile=track_id)
    assert_results(api.send(http, f"{track_id}-new", measurements, profile=track_id), second, measurements)

    assert http.delete(route).status_code == 204
    api.problem(http.get(route), 404)
    api.problem(http.delete(route), 404)
    old += api.send(http, f"{track_id}-old", measurements[4:])
    assert_results(old, first, measurements)


def test_a_profile_does_not_touch_a_track_that_exists(http, track_id):
    api.create(http, track_id, api.plane())
    assert_results(api.send(http, track_id, api.line([0, 40]), profile="gps"), api.plane(), api.line([0, 40]))


def test_an_unknown_profile_is_named_and_creates_nothing(http, track_id):
    response = http.post(api.path(track_id, "/measurements?profile=submarine"), json={"z": 1})
    assert response.is_client_error
    assert "submarine" in response.text
    api.problem(http.get(api.path(track_id)), 404)


def test_a_bad_profile_is_refused(http, track_id):
    route = f"/v1/profiles/{track_id}"
    assert "lagg" in api.problem(http.put(route, json=api.plane(lagg=3)), 422)["detail"]
    api.problem(http.get(route), 404)


def test_the_examples_are_listed_as_their_files_have_them(http):
    folder = Path(__file__).parents[2] / "examples"
    files = {path.stem: json.loads(path.read_text("utf-8")) for path in folder.glob("*.json")}
    assert {it["name"]: it["config"] for it in api.items(http, "/v1/examples")} == files
