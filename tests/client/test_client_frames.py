"""Frames to and from a real service. A running mean is the model, since its answers are known exactly."""

import asyncio
import pickle
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from kalmand_client import AsyncClient, Client, KalmandError, NotFoundError, RejectedError, Results
from kalmand_client._transport import Transport

NAN = np.nan
NOON = datetime(2026, 1, 31, 12, 0, 0, 123_457, ZoneInfo("Europe/Paris"))


def running_mean(dims=1, **sensors):
    return {
        "model": {"type": "random_walk", "dims": dims, "q": 0},
        "sensors": {"meter": {"type": "position", "R": 4}, **sensors},
    }


def statuses(results):
    return [result.status for result in results]


@pytest.fixture(scope="module")
def client(url):
    with Client(url) as client:
        yield client


@pytest.fixture(params=[pd, pl], ids=["pandas", "polars"])
def library(request):
    return request.param


@pytest.fixture
def profile(client, track_id):
    client.set_profile(track_id, running_mean())
    yield track_id
    client.delete_profile(track_id)


@pytest.fixture
def requests(monkeypatch):
    made, request = [], Transport.request

    def spy(self, method, *args, **kwargs):
        made.append(method)
        return request(self, method, *args, **kwargs)

    monkeypatch.setattr(Transport, "request", spy)
    return made


def test_shuffled_rows_of_many_tracks(client, library, track_id, profile, requests, monkeypatch):
    monkeypatch.setattr("kalmand_client._sending.BATCH_ROWS", 50)
    rng = np.random.default_rng(0)
    z = rng.normal(size=(20, 6))
    track, step = np.divmod(rng.permutation(z.size), 6)
    data = library.DataFrame(
        {
            "probe": [f"{track_id}-{k}" for k in track],
            "when": [NOON + timedelta(seconds=int(k)) for k in step],
            "level": z[track, step],
        }
    )
    results = client.send_frame(data, by="probe", t="when", profile=profile)
    out = results.to_frame()
    assert requests == ["POST"] * 3 + ["GET"]
    assert type(out) is library.DataFrame
    assert list(out.columns) == ["probe", "when", "x", "x_sd", "status"]
    assert out[["probe", "when"]].equals(data[["probe", "when"]])
    assert set(out["status"]) == {"accepted"}
    assert_allclose(out["x"], z.cumsum(axis=1)[track, step] / (step + 1))
    assert_allclose(out["x_sd"], 2 / np.sqrt(step + 1))
    assert pickle.loads(pickle.dumps(results)).to_frame().equals(out)  # noqa: S301
    assert isinstance(results.to_frame("polars"), pl.DataFrame)
    assert isinstance(results.to_frame("pandas"), pd.DataFrame)


def test_numeric_ids_come_back_as_numbers(client, library, profile):
    data = library.DataFrame({"mmsi": [235_009_871.0, 235_009_872.0], "z": [1, 2]})
    results = client.send_frame(data, by="mmsi", profile=profile)
    assert [result.track for result in results] == ["235009871", "235009872"]
    assert list(results.to_frame()["mmsi"]) == list(data["mmsi"])
    for result in results:
        client.delete_track(result.track)


def test_without_times_only_a_new_track_takes_rows(client, library, track_id, profile):
    z = library.Series([1.0, None, 3.0])
    out = client.send_frame(z, track=track_id, profile=profile).to_frame()
    assert list(out["t"]) == [0, 1, 2]
    assert_allclose(out["x"], [1, 1, 2])
    with pytest.raises(ValueError, match="already at t=2; pass t="):
        client.send_frame(z, track=track_id)
    assert client.track(track_id).counts["accepted"] == 3


def test_padding_is_cut_to_each_sensor(client, library, track_id):
    sensors = {"east": {"type": "linear", "H": [[1, 0, 0]], "R": 4}}
    sensors["flat"] = {"type": "expression", "h": ["x", "y"], "R": 4}
    client.create_track(track_id, running_mean(3, **sensors))
    # The last component of `flat` is missing throughout, so only the config can tell its size.
    data = {"s": ["meter", "east", "flat", None], "a": [0.0, 2, 4, NAN], "b": [1.0, NAN, NAN, NAN]}
    data |= {"c": [5.0, NAN, NAN, NAN], "ra": [1.0, 1, 1, NAN], "rb": [1.0, NAN, NAN, NAN]}
    data |= {"rc": data["rb"]}
    results = client.send_frame(library.DataFrame(data), track=track_id, sensor="s", R=["ra", "rb", "rc"])
    assert statuses(results) == ["accepted"] * 4
    assert_allclose(results[-1].filtered.mean, [2, 1, 5])
    assert_allclose(results[-1].filtered.sd, [3**-0.5, 1, 1])
    [long] = client.send_frame([[1, 2, NAN]], track=track_id, t=[9], sensor="east")
    assert "expected a length of 1 but got 2" in long.reason.message


def test_tracks_with_different_states_share_a_frame(client, track_id):
    ids = [f"{track_id}-1", f"{track_id}-2"]
    for dims, id in enumerate(ids, 1):
        client.create_track(id, running_mean(dims))
    out = client.send_frame([[1], [2, 3]], by=ids).to_frame()
    assert_allclose(out[["x", "y"]], [[1, NAN], [2, 3]])


def test_a_new_track_keeps_a_last_component_that_is_missing(client, track_id):
    results = client.send_frame([[1, NAN], [2, NAN]], track=track_id)
    assert statuses(results) == ["accepted"] * 2
    assert client.track(track_id).dims == 2


def test_regressors_from_columns(client, library, track_id):
    model = {"type": "regression", "regressors": ["price", "heat"]}
    client.create_track(track_id, {"model": model, "sensors": {"sales": {"type": "value", "R": 1}}})
    price, heat = np.random.default_rng(1).normal(size=(2, 8))
    data = library.DataFrame({"heat": heat, "sales": 5 - 2 * price + 3 * heat, "price": price})
    out = client.send_frame(data, track=track_id, regressors=["price", "heat"]).to_frame()
    assert_allclose(out[["intercept", "price", "heat"]].to_numpy()[-1], [5, -2, 3], rtol=1e-5)


def test_rows_without_an_estimate_of_their_own_are_nan(client, track_id, profile):
    client.send_frame([1, 3], track=track_id, t=[0, 10], profile=profile)
    sensor = [None, None, "sonar", None]
    out = client.send_frame([1, 2, 9, 6], track=track_id, t=[0, 5, 11, 12], sensor=sensor).to_frame()
    assert list(out["status"]) == ["duplicate", "reordered", "rejected", "accepted"]
    assert_allclose(out["x"], [NAN, NAN, NAN, 3])
    assert list(client.send_frame([1], track=track_id, t=[13], reply="ack").to_frame()["t"]) == [13]


def test_a_discrete_model_keeps_the_times_of_the_rows(client, track_id):
    model = {"type": "structural", "step": 10, "level": 0}
    client.create_track(track_id, {"model": model, "sensors": {"v": {"type": "value", "R": 1}}, "gate": 0.99})
    out = client.send_frame([1, 1, 1, 99], track=track_id, t=[0, 9, 21, 30]).to_frame()
    assert list(out["status"]) == ["accepted"] * 3 + ["outlier"]
    assert list(out["t"]) == [0, 9, 21, 30]
    assert_allclose(out["level"], 1)


def test_batches_shrink_to_the_limit_of_the_service(start_server):
    with Client(start_server(env={"KALMAND_LIMITS__BATCH": "7"}).url) as client:
        results = client.send_frame(np.zeros(30), track="a")
    assert [(result.t, result.status) for result in results] == [(t, "accepted") for t in range(30)]


def test_the_track_is_named_once(client):
    with pytest.raises(TypeError, match="pass by="):
        client.send_frame([1])
    with pytest.raises(TypeError, match="only one of them"):
        client.send_frame([1], track="a", by=["b"])


def test_a_batch_asks_for_names_only_when_it_becomes_a_frame(url, client, track_id, profile, requests):
    batch = [{"track": track_id, "t": 1, "z": 2}, {"track": "a/b", "t": NAN, "z": 2}]
    with Client(url) as closed:
        results = closed.send_batch(batch, profile=profile)
    assert isinstance(results, Results)
    assert "level" in results.to_frame(states=["level"])
    assert "x0" in pickle.loads(pickle.dumps(results)).to_frame()  # noqa: S301
    assert requests == ["POST"]
    out = results.to_frame("polars")
    assert out["track"].to_list() == [track_id, None]
    assert_allclose(out["t", "x", "x_sd"], [[1, 2, 2], [NAN] * 3])
    with pytest.raises(ValueError, match="has 1; give a different name"):
        results.to_frame(states=["a", "b"])
    assert client.send_batch([]).to_frame().shape == (0, 3)


def test_names_are_found_among_many_other_tracks(client, track_id, profile):
    client.send_frame(np.zeros(100), by=[f"{track_id}-{k}-" for k in range(100)], profile=profile)
    results = client.send_frame(np.ones(18), by=[f"{track_id}-{k}" for k in range(5, 95, 5)], profile=profile)
    assert_allclose(results.to_frame()["x"], 1)


def test_history_as_a_frame(client, library, track_id, monkeypatch):
    monkeypatch.setattr("kalmand_client.async_client.HISTORY_PAGE", 2)
    with pytest.raises(NotFoundError):
        client.history(track_id)
    client.create_track(track_id, running_mean())
    assert client.history(track_id).to_frame(library.__name__).shape == (0, 3)
    times = [NOON + timedelta(seconds=k) for k in range(3)]
    client.send_frame(pd.Series([1, 2, 6], times), track=track_id)
    history = client.history(track_id, "smoothed")
    assert history.states == next(client.history_pages(track_id)).states == ["x"]
    out = history.to_frame(library.__name__)
    assert type(out) is library.DataFrame
    assert list(out["t"]) == [time.timestamp() for time in times]
    assert_allclose(out[["x", "x_sd"]], [[3, 2 / np.sqrt(3)]] * 3)
    assert list(history.to_frame(library.__name__, datetimes=True)["t"]) == [t.astimezone(UTC) for t in times]
    assert history.to_frame(library.__name__, datetimes=True, zone="Europe/Paris")["t"][0].hour == 12


def test_history_does_without_names_that_are_refused(client, track_id, profile, monkeypatch):
    async def refuse(*_):
        raise KalmandError("forbidden", "as scripted")

    client.send(track_id, 1, profile=profile)
    monkeypatch.setattr("kalmand_client._lookup.tracks_of", refuse)
    history = client.history(track_id)
    assert history.states is None
    assert list(history.to_frame().columns) == ["t", "x0", "x0_sd"]


def test_the_asynchronous_client(url, track_id, profile):
    async def run():
        async with AsyncClient(url) as client:
            first = await client.send_frame(pl.LazyFrame({"z": [1, 3]}), track=track_id, profile=profile)
            second = await client.send_batch([{"track": track_id, "t": 2, "z": 5}])
            return first.to_frame(), second.to_frame(), (await client.history(track_id)).to_frame()

    first, second, history = asyncio.run(run())
    assert_allclose([*first["x"], *second["x"]], [1, 2, 3])
    assert_allclose(history["x"], [1, 2, 3])


@pytest.mark.parametrize(
    ("z", "t"),
    [
        (pd.DataFrame({"x": [1.0, 2.0]}), None),
        (pl.LazyFrame({"x": [1.0, 2.0]}), None),
        (pd.Series(np.ones(10), name="x"), None),
        (pl.Series("x", np.ones(10)), None),
        (pd.Series(np.ones(20)), None),
        (pl.Series(np.ones(500)), None),
        (pd.Series([1.0, 2.0], pd.date_range("2026", periods=2)), None),
        (np.ones((5, 2)), None),
        ([[1, 2], [3, 4]], None),
        ([1, 2], np.arange(2)),
        ([1, 2], pl.Series([0, 1])),
    ],
)
def test_send_refuses_a_column(client, track_id, z, t):
    with pytest.raises(TypeError, match="use send_frame"):
        client.send(track_id, z, t=t)
    assert client.tracks(track_id) == []


@pytest.mark.parametrize(
    "z",
    [
        pd.DataFrame(np.ones((2, 6)), columns=list("abcdef")).iloc[1],
        pd.DataFrame(np.ones((2, 6))).iloc[0],
        pd.Series([1.0, 1.0], name="position"),
        pd.Series(np.ones(6)),
        pl.Series([1.0, 1.0]),
    ],
)
def test_send_takes_a_row(client, track_id, z):
    assert_allclose(client.send(track_id, z, t=np.array(0.0)).filtered.mean[: len(z)], 1)


def test_send_takes_a_named_series_that_fits_the_sensor(client, track_id):
    client.create_track(track_id, running_mean(6))
    assert client.send(track_id, pd.Series(np.ones(6), name="pose")).status == "accepted"


@pytest.mark.parametrize(("length", "exists"), [(10, True), (40, False), (500, False)])
def test_a_rejection_for_length_has_the_cure(client, track_id, length, exists):
    if exists:
        client.create_track(track_id, running_mean(2))
    with pytest.raises(RejectedError, match="use send_frame"):
        client.send(track_id, np.ones(length))


def test_a_near_miss_is_not_called_a_column(client, track_id):
    client.create_track(track_id, running_mean(2))
    with pytest.raises(RejectedError, match="expected a length of 2") as raised:
        client.send(track_id, [1, 2, 3])
    assert "send_frame" not in str(raised.value)


def test_a_frame_is_not_a_batch(client, library):
    with pytest.raises(TypeError, match="use send_frame"):
        client.send_batch(library.DataFrame({"track": ["a"], "t": [0], "z": [1]}))
