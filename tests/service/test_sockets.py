"""Ingest and subscriptions over WebSocket."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from support import api


def addressed(track_id, measurements):
    return [item | {"track": track_id} for item in measurements]


def is_at(t):
    return lambda update: update.get("filtered") and update["filtered"]["t"] == t


def subscribe(url, query):
    return api.socket(url, f"/v1/subscribe?{query}")


def test_pipelined_frames_are_answered_in_order_as_over_http(url, http, track_id):
    items = addressed(track_id, api.line([*range(300), 298.5, 299]))
    frames = [*items[:100], items[100:250], [], *([item] for item in items[250:])]
    api.create(http, track_id, api.plane())
    with api.socket(url, "/v1/ingest", max_queue=None) as ingest:
        for frame in frames:
            ingest.send(json.dumps(frame))
        replies = [api.receive(ingest) for _ in frames]
    http.delete(api.path(track_id))
    expected = api.run(http, track_id, api.plane(), items)
    assert replies == [*expected[:100], expected[100:250], [], *([result] for result in expected[250:])]


def test_ingest_takes_a_reply_mode_and_a_profile(url, http, track_id):
    with api.socket(url, "/v1/ingest?reply=ack&profile=gps") as ingest:
        result = api.exchange(ingest, {"track": track_id, "t": 1, "z": [50, -1]})
    assert result.pop("reason", None) is None
    assert result == {"track": track_id, "t": 1, "status": "accepted"}
    assert api.track(http, track_id)["config"]["frame"] == "wgs84"


@pytest.mark.parametrize("frame", ["", "{", "[{]", "hello", b"\xff\x00"])
def test_a_bad_frame_gets_a_problem_in_its_turn(url, track_id, frame):
    before, after = map(json.dumps, addressed(track_id, api.line([0, 1])))
    with api.socket(url, "/v1/ingest") as ingest:
        for each in (before, frame, after):
            ingest.send(each)
        first, problem, last = (api.receive(ingest) for _ in range(3))
    assert (first["t"], last["t"]) == (0, 1)
    assert problem["code"]
    assert problem["detail"]


def test_a_rejected_measurement_gets_a_result_and_the_socket_stays_open(url, track_id):
    with api.socket(url, "/v1/ingest") as ingest:
        assert api.exchange(ingest, {"z": 1})["reason"]["code"] == "invalid"
        assert api.exchange(ingest, {"track": track_id, "z": 1})["status"] == "accepted"


def test_concurrent_senders_get_their_own_replies_in_their_own_modes(url, http, track_id):
    measurements = api.line(range(60))
    expected = [result["filtered"] for result in api.send(http, track_id, measurements)]

    def stream(number):
        name, reply = f"{track_id}-{number}", ["full", "filtered", "ack"][number % 3]
        with api.socket(url, f"/v1/ingest?reply={reply}") as ingest:
            results = [api.exchange(ingest, item) for item in addressed(name, measurements)]
        assert {(result["track"], "predicted" in result) for result in results} == {(name, reply == "full")}
        assert [result.get("filtered") for result in results] == ([None] * 60 if reply == "ack" else expected)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(stream, range(6)))


def contract(frame):
    return [api.pick(update, ("event", "track", "status", *api.ESTIMATES)) for update in frame]


def test_a_subscriber_gets_the_current_state_then_updates_then_the_deletion(url, http, track_id):
    last = api.run(http, track_id, api.plane(lag=2), api.line(range(5)))[-1]
    with subscribe(url, f"track={track_id}") as subscriber:
        heading = {"event": "estimate", "track": track_id, "status": "tracking"}
        assert contract(api.receive(subscriber)) == [heading | api.pick(last)]

        last = api.send(http, track_id, api.line([5, 6, 5.5]))[-1]
        assert contract(api.receive(subscriber)) == [heading | api.pick(last)]

        api.send(http, track_id, {"t": 7, "z": None}, reply="ack")
        assert contract(api.receive(subscriber)) == [
            heading | {"status": "coasting"} | api.pick(api.track(http, track_id))
        ]

        http.delete(api.path(track_id))
        [update] = api.receive(subscriber)
        assert (update["event"], update["track"]) == ("deleted", track_id)

        api.send(http, track_id, {"t": 100, "z": 1})
        assert api.updates_until(subscriber, is_at(100))[-1]["event"] == "estimate"


@pytest.mark.parametrize(
    ("query", "matches"),
    [
        ("track=ID-a", ["a"]),
        ("track=ID-a&track=ID-b&track=ID-a", ["a", "b"]),
        ("prefix=ID-a", ["a", "ab"]),
        ("", ["a", "ab", "b"]),
    ],
)
def test_a_subscriber_gets_the_tracks_that_it_asked_for(url, http, track_id, query, matches):
    def advance(t, names):
        batch = [{"track": f"{track_id}-{name}", "t": t, "z": t} for name in names]
        api.body(http.post("/v1/measurements", json=batch))

    advance(0, ["a"])
    with subscribe(url, query.replace("ID", track_id)) as subscriber:
        api.updates_until(subscriber, lambda update: update["track"] == f"{track_id}-a")
        advance(1, ["b", "ab", "a"])
        advance(2, ["a"])
        updates = api.updates_until(
            subscriber, lambda update: track_id in update["track"] and is_at(2)(update)
        )
    names = {update["track"] for update in updates if query or track_id in update["track"]}
    assert names == {f"{track_id}-{name}" for name in matches}


def test_max_rate_thins_updates_and_keeps_the_latest(url, http, track_id):
    api.run(http, track_id, api.plane(), api.line([0]))
    started = time.monotonic()
    with subscribe(url, f"track={track_id}&max_rate=4") as subscriber:
        api.receive(subscriber)
        for item in api.line(range(1, 100)):
            api.send(http, track_id, item)
        times = [update["filtered"]["t"] for update in api.updates_until(subscriber, is_at(99))]
    assert times == sorted(set(times))
    assert len(times) <= 4 * (time.monotonic() - started) + 1


def test_a_stalled_reader_holds_up_no_one_and_ends_with_each_tracks_latest(url, http, track_id):
    names, rounds = [f"{track_id}-{k}" for k in range(200)], 150
    api.send(http, names[0], {"t": -1, "z": [0, 0, 0]})
    with api.socket(url, f"/v1/subscribe?prefix={track_id}", max_queue=1, compression=None) as stalled:
        api.receive(stalled)
        # Some 50 MB of updates, which is far more than the socket buffers hold.
        for t in range(rounds):
            batch = [{"track": name, "t": t, "z": [t, t % 2, 0]} for name in names]
            api.body(http.post("/v1/measurements?reply=ack", json=batch))
        waiting, received = set(names), 0
        while waiting:
            frame = api.receive(stalled)
            received += len(frame)
            waiting -= {update["track"] for update in frame if is_at(rounds - 1)(update)}
    assert received < len(names) * rounds / 2
    for name in names:
        http.delete(api.path(name))
