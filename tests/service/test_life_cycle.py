"""Status, timeout, expiry and retention."""

import time

import pytest

from support import api, series
from support.compare import assert_gaussian, assert_results


def test_the_status_follows_the_data(http, track_id):
    api.create(http, track_id, api.plane())
    for t, z, status in [
        (0, [0, 0], "initializing"),
        (1, None, "initializing"),
        (2, [2, None], "initializing"),
        (3, [None, 3], "tracking"),
        (4, None, "coasting"),
        (3.5, [3, 3], "coasting"),
        (4, [4, 4], "tracking"),
        (4, None, "tracking"),
        (5, [None, None], "coasting"),
    ]:
        api.send(http, track_id, {"t": t, "z": z})
        assert api.track(http, track_id)["status"] == status, (t, z)


def test_a_track_with_a_prior_is_tracking_from_its_first_reading(http, track_id):
    api.run(http, track_id, api.plane(initial={"mean": [0, 0, 0, 0], "cov": 1e10}), api.line([0]))
    assert api.track(http, track_id)["status"] == "tracking"


def test_silence_makes_a_track_lost_and_alters_no_estimate(url, http, track_id):
    config, measurements = api.plane(timeout=1), api.line(range(5))
    api.create(http, track_id, config)
    with api.socket(url, f"/v1/subscribe?track={track_id}") as subscriber:
        started = time.monotonic()
        results = api.send(http, track_id, measurements[:3])
        update = api.updates_until(subscriber, lambda each: each["status"] == "lost" and each["filtered"])[-1]
        assert time.monotonic() - started >= 0.99
        assert update["event"] == "status"
        track = api.track(http, track_id)
        assert track["status"] == "lost"
        assert api.pick(track) == api.pick(update) == api.pick(results[-1])

        results += api.send(http, track_id, measurements[3:])
        assert api.receive(subscriber)[0]["status"] == "tracking"
        assert api.receive(subscriber)[0]["status"] == "lost"
    assert_results(results, config, measurements)


def test_a_track_expires_after_silence_and_not_before(url, http, track_id):
    api.run(http, track_id, api.plane(expire=1.5), api.line([0]))
    with api.socket(url, f"/v1/subscribe?track={track_id}") as subscriber:
        for item in api.line(range(1, 11)):
            time.sleep(0.2)
            last_sent = time.monotonic()
            api.send(http, track_id, item)
        assert api.track(http, track_id)["counts"] == api.counts(accepted=11)
        api.updates_until(subscriber, lambda update: update["event"] == "deleted")
        assert time.monotonic() - last_sent >= 1.49
    api.problem(http.get(api.path(track_id, "/history")), 404)


def test_a_track_that_never_hears_anything_expires_too(http, track_id):
    api.create(http, track_id, api.plane(expire=0.2))
    api.wait_until(lambda: http.get(api.path(track_id)).status_code == 404)


def test_a_replaced_track_does_not_inherit_an_expiry(http, track_id):
    api.create(http, track_id, api.plane(expire=0.5))
    http.put(api.path(track_id, "?replace=true"), json=api.plane())
    api.create(http, f"{track_id}-clock", api.plane(expire=1))
    api.wait_until(lambda: http.get(api.path(f"{track_id}-clock")).status_code == 404)
    assert api.track(http, track_id)["id"] == track_id


@pytest.mark.parametrize("retention", [3, 100])
def test_retention_trims_history_and_alters_no_estimate(http, track_id, retention):
    measurements, expected = series.long_series(400, seed=2)
    last = api.run(http, track_id, series.CONFIG | {"retention": retention}, measurements)[-1]
    assert_gaussian(last["smoothed"], expected["smoothed"][-11])
    for kind in ("filtered", "smoothed"):
        kept = [gaussian for gaussian in expected[kind] if gaussian.t >= last["t"] - retention]
        for row, gaussian in zip(api.history(http, track_id, kind=kind, limit=40), kept, strict=True):
            assert_gaussian(row, gaussian)
    response = http.get(api.path(track_id, "/state?at=50"))
    assert response.is_client_error
    assert "retention" in api.problem(response, response.status_code)["detail"]
