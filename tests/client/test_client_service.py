"""The client against a real service. A running mean is the model, since its answers are known exactly."""

import asyncio
import gc
from contextlib import aclosing
from datetime import UTC, datetime

import numpy as np
import pytest

from kalmand_client import AsyncClient, Client, ConflictError, KalmandError, NotFoundError, RejectedError


def running_mean(dims=1):
    return {
        "model": {"type": "random_walk", "dims": dims, "q": 0},
        "sensors": {"meter": {"type": "position", "R": 4 * np.eye(dims)}},
    }


@pytest.fixture
def client(url):
    with Client(url) as client:
        yield client


def test_health(client):
    assert client.healthy()
    assert client.ready()


def test_arrays_in_and_out_with_a_missing_component(client, track_id):
    client.create_track(track_id, running_mean(2))
    client.send(track_id, np.array([1.0, 10.0]), t=0)
    result = client.send(track_id, np.array([3.0, np.nan]), t=np.float64(1))
    assert (result.track, result.t, result.status, result.reason) == (track_id, 1, "accepted", None)
    np.testing.assert_allclose(result.filtered.mean, [2, 10])
    np.testing.assert_allclose(result.filtered.cov, np.diag([2, 4]), atol=1e-9)
    np.testing.assert_allclose(result.innovation.residual, [2])
    assert result.innovation.nis == pytest.approx(0.5)
    assert client.send(track_id, None, t=2, reply="ack").filtered is None


def test_life_cycle_of_a_track(client, track_id):
    assert client.create_track(track_id, running_mean()).id == track_id
    client.send(track_id, 1.0)
    assert client.track(track_id).counts["accepted"] == 1
    with pytest.raises(ConflictError):
        client.create_track(track_id, running_mean(2))
    assert len(client.create_track(track_id, running_mean(2), replace=True).states) == 2
    assert [track.id for track in client.tracks(track_id)] == [track_id]
    client.delete_track(track_id)
    with pytest.raises(NotFoundError) as raised:
        client.track(track_id)
    assert raised.value.status == 404
    assert track_id in raised.value.detail


@pytest.mark.parametrize("name", ["..", "a b?c#d%2F+é", 235_001_234])
def test_awkward_ids(client, name):
    client.create_track(name, running_mean())
    client.send(name, 5)
    assert client.track(name).id == str(name)
    assert next(client.subscribe(name)).track == str(name)
    client.delete_track(name)


def test_profiles(client, track_id):
    client.set_profile(track_id, running_mean())
    assert client.profile(track_id)["model"]["type"] == "random_walk"
    assert client.profiles()[track_id] == client.profile(track_id)
    assert client.send(track_id, 1, profile=track_id).filtered.cov[0, 0] == pytest.approx(4)
    client.delete_profile(track_id)
    assert track_id not in client.profiles()


def test_bad_input_names_its_cause(client, track_id):
    with pytest.raises(KalmandError, match="lagg"):
        client.create_track(track_id, {**running_mean(), "lagg": 3})
    client.create_track(track_id, running_mean())
    with pytest.raises(RejectedError) as raised:
        client.send(track_id, 1, sensor="sonar")
    assert raised.value.code == "unknown_sensor"

    items = [{"z": np.inf}, {"z": 1, "t": np.nan}, {"z": 1, "t": np.datetime64("NaT", "s")}, {"z": 1}]
    results = client.send_batch({"track": track_id, **item} for item in items)
    assert [result.status for result in results] == ["rejected"] * 3 + ["accepted"]
    assert results[0].reason.code == "invalid"


def test_an_unknown_profile_ends_a_stream(client, track_id):
    with pytest.raises(KalmandError, match="nonesuch"):
        list(client.stream([[{"track": track_id, "z": 1}]], profile="nonesuch"))


def test_history_follows_cursors_and_state_takes_any_time(client, track_id, monkeypatch):
    monkeypatch.setattr("kalmand_client.async_client.HISTORY_PAGE", 7)
    client.create_track(track_id, running_mean())
    assert len(client.history(track_id)) == 0
    z = np.random.default_rng(0).normal(size=30)
    client.send_batch({"track": track_id, "t": t, "z": value} for t, value in enumerate(z))

    history = client.history(track_id)
    counts = np.arange(1, 31)
    np.testing.assert_array_equal(history.t, np.arange(30))
    np.testing.assert_allclose(history.mean[:, 0], np.cumsum(z) / counts)
    np.testing.assert_allclose(history.sd[:, 0], 2 / np.sqrt(counts))
    smoothed = client.history(track_id, "smoothed", start=4.5, end=datetime.fromtimestamp(20.5, UTC))
    assert [step.t for step in smoothed] == list(range(5, 21))
    np.testing.assert_allclose(smoothed.mean, z.mean())
    assert client.state(track_id).t >= 29
    assert client.state(track_id, at=3.5).mean == pytest.approx([z.mean()])


def test_async_stream_and_subscription(url, track_id):
    async def source():
        for start in range(0, 1000, 100):
            yield [{"track": track_id, "z": z} for z in range(start, start + 100)]

    async def main():
        async with AsyncClient(url) as client, aclosing(client.subscribe(prefix=track_id)) as events:
            await client.create_track(track_id, running_mean())
            assert (await anext(events)).track == track_id
            results = [result async for results in client.stream(source()) for result in results]
            async for event in events:
                if event.filtered == results[-1].filtered:
                    break
            return results

    results = asyncio.run(main())
    assert {result.status for result in results} == {"accepted"}
    np.testing.assert_allclose([r.filtered.mean[0] for r in results], np.arange(1000) / 2, atol=1e-9)


def test_streams_left_open_end_quietly(url, track_id, caplog):
    async def main():
        async with AsyncClient(url) as client:
            left_open = [client.stream([[{"track": track_id, "z": 1}]] * 99), client.subscribe(track_id)]
            return left_open, [await anext(items) for items in left_open]

    asyncio.run(main())
    with Client(url) as client:
        for items in (left_open := [client.stream([[]] * 99), client.subscribe(track_id)]):
            next(items)
    del left_open, items
    gc.collect()
    assert not caplog.records


def test_the_blocking_client_works_inside_an_event_loop(client):
    async def as_in_a_notebook():
        return client.ready()

    assert asyncio.run(as_in_a_notebook())


def test_each_reading_counts_once_across_kill_and_restart(start_server, tmp_path):
    server = start_server(tmp_path)
    z = np.random.default_rng(1).normal(size=(200, 50))
    with Client(server.url) as client:
        for track in range(50):
            client.create_track(track, running_mean())
        events = client.subscribe(0)
        next(events)

        results = []
        for reply in client.stream(
            ([{"track": i, "z": x} for i, x in enumerate(row)] for row in z), in_flight=8
        ):
            results.append(reply)
            if len(results) in (40, 120):
                server.kill()
                server = start_server(tmp_path, server.port, wait=False)

        assert [[result.track for result in reply] for reply in results] == [list(map(str, range(50)))] * 200
        assert {result.status for reply in results for result in reply} <= {"accepted", "duplicate"}
        for track in range(50):
            history = client.history(track)
            assert len(history) == 200
            assert history.mean[-1, 0] == pytest.approx(z[:, track].mean(), abs=1e-9)
            assert history.cov[-1, 0, 0] == pytest.approx(4 / 200)
        last = next(event for event in events if event.filtered and event.filtered.t == results[-1][0].t)
        assert last.filtered.mean[0] == pytest.approx(z[:, 0].mean(), abs=1e-9)


def test_the_particle_cloud_and_its_quantiles(client, track_id):
    config = running_mean() | {
        "initial": {"mean": [0], "cov": 4},
        "filter": {"type": "particle", "particles": 4000},
    }
    client.create_track(track_id, config)
    result = client.send(track_id, 2.0, t=0)
    assert 1000 < result.ess <= 4000
    assert result.mode_probabilities is None
    assert client.track(track_id).ess == result.ess

    cloud = client.particles(track_id, limit=500, quantiles=np.array([0.1587, 0.5]))
    assert (cloud.t, cloud.particles.shape, cloud.weights.shape) == (0, (500, 1), (500,))
    assert cloud.weights.sum() == pytest.approx(1)
    # The posterior is N(1, 2).
    assert cloud.quantiles[0.5] == pytest.approx([1], abs=0.15)
    assert cloud.quantiles[0.1587] == pytest.approx([1 - np.sqrt(2)], abs=0.15)
    assert list(client.particles(track_id).quantiles) == [0.025, 0.25, 0.5, 0.75, 0.975]


def test_another_filter_has_no_cloud(client, track_id):
    client.create_track(track_id, running_mean())
    assert client.send(track_id, 1.0, t=0).ess is None
    with pytest.raises(ConflictError):
        client.particles(track_id)


def test_mode_probabilities_favour_the_model_that_fits(client, track_id):
    restless = {"type": "random_walk", "dims": 1, "q": 1e4}
    client.create_track(track_id, running_mean() | {"filter": {"type": "imm", "models": [restless]}})
    results = client.send_batch([{"track": track_id, "t": t, "z": z} for t, z in enumerate([0] * 9 + [100])])
    np.testing.assert_allclose(results[-2].mode_probabilities, [1, 0], atol=0.05)
    np.testing.assert_allclose(results[-1].mode_probabilities, [0, 1], atol=0.05)
    np.testing.assert_array_equal(client.track(track_id).mode_probabilities, results[-1].mode_probabilities)


def test_the_last_steps_with_their_readings_across_pages(client, track_id, monkeypatch):
    monkeypatch.setattr("kalmand_client.async_client.HISTORY_PAGE", 2)
    client.create_track(track_id, running_mean(2))
    assert client.history(track_id, readings=True).readings == []
    client.send_batch({"track": track_id, "t": t, "z": [t, None if t == 8 else 0]} for t in range(9))
    history = client.history(track_id, last=5, readings=True)
    assert history.t.tolist() == [reading.t for [reading] in history.readings] == [4, 5, 6, 7, 8]
    np.testing.assert_allclose(history.mean[:, 0], history.t / 2)
    np.testing.assert_array_equal(history.readings[-1][0].z, [8, np.nan])
    assert history.ess is history.mode_probabilities is client.history(track_id).readings is None
    assert [len(page.readings) for page in client.history_pages(track_id, last=3, readings=True)] == [2, 1]


@pytest.mark.parametrize(
    ("section", "figure"),
    [
        ({"type": "particle"}, "ess"),
        ({"type": "imm", "models": [{"type": "random_walk", "dims": 1, "q": 9}]}, "mode_probabilities"),
    ],
)
def test_history_has_the_figures_that_the_results_had(client, track_id, section, figure):
    client.create_track(track_id, running_mean() | {"filter": section})
    results = [client.send(track_id, t % 2, t=t) for t in range(4)]
    figures = getattr(client.history(track_id, readings=True), figure)
    np.testing.assert_allclose(figures, [getattr(result, figure) for result in results])


def test_a_track_and_its_events_describe_it_and_the_status_counts_it(client, track_id):
    before = client.status()
    client.create_track(track_id, running_mean())
    client.send(track_id, 3, t=1)
    for view in (client.track(track_id), next(client.subscribe(track_id))):
        assert (view.filter, view.frame, view.states, view.dims) == ("kalman", "cartesian", ["x"], 1)
        assert (view.reading.sensor, view.reading.position.tolist()) == ("meter", [3])
        assert before.time <= view.heard <= client.status().time
    assert client.status().measurements["accepted"] == before.measurements["accepted"] + 1
