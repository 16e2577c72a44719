"""What a dashboard reads: readings in updates and history, server-sent events, and the service's status."""

import json
import math
import socket
import time
from contextlib import contextmanager, suppress
from importlib.metadata import version

import pytest

from support import api

RADAR = {"radar": {"type": "range_bearing", "R": [25, 1e-4], "origin": [100, -50]}}
IMM = {"type": "imm", "models": [{"type": "constant_velocity", "dims": 2, "q": 50}]}
LEVEL = {
    "model": {"type": "linear", "states": ["level"], "A": [[0]], "Qc": 1},
    "sensors": {"gauge": {"type": "linear", "H": [[1]], "R": 1}},
}


@contextmanager
def websocket(http, query):
    with api.socket(str(http.base_url), f"/v1/subscribe?{query}") as connection:
        yield iter(lambda: api.receive(connection), None)


@contextmanager
def events(http, query):
    with http.stream("GET", f"/v1/events?{query}") as response:
        assert response.status_code == 200
        assert response.headers["content-type"].startswith("text/event-stream")
        lines = response.iter_lines()
        yield (json.loads(line.removeprefix("data:")) for line in lines if line.startswith("data:"))


@pytest.fixture(params=[websocket, events])
def subscribe(request):
    return request.param


def current(http, track_id):
    with websocket(http, f"track={track_id}") as frames:
        [update] = next(frames)
    return update


def status(http):
    return api.body(http.get("/v1/status"))


def as_reading(measurement, result):
    """What a `plane` track should remember of a measurement."""
    nis = result["innovation"] and pytest.approx(result["innovation"]["nis"])
    return measurement | {
        "sensor": "gps",
        "status": result["status"],
        "nis": nis,
        "position": measurement["z"],
    }


def test_an_update_carries_the_reading_that_was_sent(http, track_id, subscribe):
    api.run(http, track_id, api.plane(gate=0.9999), api.line(range(10)))
    cases = [
        ({"t": 10, "z": [30, 0]}, "accepted"),
        ({"t": 11, "z": [33, None]}, "accepted"),
        ({"t": 9.5, "z": [28, 1]}, "reordered"),
        ({"t": 12, "z": [900, 900]}, "outlier"),
        ({"t": 13, "z": None}, "accepted"),
    ]
    with subscribe(http, f"track={track_id}") as frames:
        next(frames)
        for measurement, outcome in cases:
            before = time.time()
            result = api.send(http, track_id, measurement)
            [update] = next(frames)
            assert result["status"] == outcome
            assert update["reading"] == as_reading(measurement, result)
            assert update["reading"] == api.track(http, track_id)["reading"]
            assert before <= update["heard"] <= time.time()
    assert update["counts"] == api.counts(accepted=13, reordered=1, outlier=1)


def test_duplicates_and_rejections_are_not_readings(http, track_id):
    sent = api.line(range(5))
    results = api.run(http, track_id, api.plane(), [*sent, sent[2], {"t": 9, "z": [1, 2, 3]}])
    assert api.statuses(results[-2:]) == ["duplicate", "rejected"]
    assert current(http, track_id)["reading"] == as_reading(sent[4], results[4])
    assert [len(step["readings"]) for step in api.history(http, track_id, readings=True)] == [1] * 5


@pytest.mark.parametrize(
    ("config", "traits"),
    [
        (
            api.plane(),
            {"filter": "kalman", "frame": "cartesian", "states": ["x", "y", "vx", "vy"], "dims": 2},
        ),
        (api.plane(frame="wgs84"), {"frame": "wgs84", "dims": 2}),
        (api.plane(sensors=RADAR), {"filter": "ekf"}),
        (LEVEL, {"states": ["level"], "dims": 0}),
    ],
)
def test_an_update_says_how_to_read_a_track_before_its_first_reading(http, track_id, config, traits):
    api.create(http, track_id, config)
    assert api.pick(current(http, track_id), [*traits, "reading"]) == traits | {"reading": None}


def test_a_radar_reading_is_placed_from_its_origin_and_a_gauges_is_not_placed(http, track_id):
    api.run(http, track_id, api.plane(sensors=RADAR), {"t": 0, "z": [500, math.atan2(4, 3)]})
    assert current(http, track_id)["reading"]["position"] == pytest.approx([400, 350])
    api.send(http, track_id, {"t": 1, "z": [400, 0], "origin": [0, 350]})
    assert current(http, track_id)["reading"]["position"] == pytest.approx([400, 350])
    api.run(http, f"{track_id}-level", LEVEL, {"t": 0, "z": 4})
    assert api.pick(current(http, f"{track_id}-level")["reading"], ["z", "position"]) == {
        "z": [4],
        "position": None,
    }


@pytest.mark.parametrize("kind", ["filtered", "smoothed"])
def test_history_keeps_each_reading_with_its_step_beyond_the_window(http, track_id, kind):
    sent = api.line([*range(20), 18.5, *range(20, 100), 99])
    sent[30]["z"] = [900, 900]
    sent[-1]["z"] = [297, None]
    results = api.run(http, track_id, api.plane(gate=0.9999), sent)
    assert (results[20]["status"], results[30]["status"]) == ("reordered", "outlier")
    expected = sorted(map(as_reading, sent, results), key=lambda reading: reading["t"])
    steps = api.history(http, track_id, kind=kind, readings=True, limit=30)
    readings = [reading for step in steps for reading in step["readings"]]
    assert all(reading["t"] == step["t"] for step in steps for reading in step["readings"])

    fields = ("t", "sensor", "z", "status", "position")
    assert [api.pick(it, fields) for it in readings] == [api.pick(it, fields) for it in expected]
    # The late reading changed the innovation of the one at 19, after that was answered.
    assert readings[21:] == expected[21:]
    assert [api.pick(step, ("t", "mean", "cov")) for step in steps] == api.history(http, track_id, kind=kind)


@pytest.mark.parametrize(("section", "figure"), [(IMM, "mode_probabilities"), ({"type": "particle"}, "ess")])
def test_a_filters_own_figures_are_in_updates_and_history(http, track_id, section, figure):
    results = api.run(http, track_id, api.plane(filter=section), api.line(range(50)))
    assert current(http, track_id)[figure] == results[-1][figure]
    steps = api.history(http, track_id, readings=True)
    assert [step[figure] for step in steps] == [pytest.approx(result[figure]) for result in results]


@pytest.mark.parametrize(
    ("query", "times"),
    [
        ({"last": 1}, [99]),
        ({"last": 70, "limit": 8}, range(30, 100)),
        ({"last": 500}, range(100)),
        ({"last": 3, "to": 20}, [18, 19, 20]),
        ({"last": 50, "from": 97}, [97, 98, 99]),
        ({"last": 5, "to": -1}, []),
    ],
)
@pytest.mark.parametrize("kind", ["filtered", "smoothed"])
def test_last_gives_the_newest_steps_of_the_span(http, track_id, kind, query, times):
    api.run(http, track_id, api.plane(), api.line(range(100)))
    whole = api.history(http, track_id, kind=kind)
    assert api.history(http, track_id, kind=kind, **query) == [whole[t] for t in times]


@pytest.mark.parametrize(
    ("route", "field"), [("/v1/tracks/any/history?last=0", "last"), ("/v1/events?max_rate=0", "max_rate")]
)
def test_a_bad_query_names_its_field(http, route, field):
    assert field in api.problem(http.get(route), 422)["detail"]


def test_events_are_the_frames_of_the_socket(http, track_id):
    api.run(http, track_id, api.plane(), api.line([0]))
    with websocket(http, f"prefix={track_id}") as frames, events(http, f"prefix={track_id}") as stream:
        assert next(stream) == next(frames)
        api.send(http, track_id, api.line([1]))
        assert next(stream) == next(frames)
        http.delete(api.path(track_id))
        assert next(stream) == next(frames)


def test_max_rate_is_for_each_track_and_keeps_the_latest(http, track_id, subscribe):
    seen = {f"{track_id}-{name}": [] for name in "abc"}
    started = time.monotonic()
    with subscribe(http, f"prefix={track_id}&max_rate=4") as frames:
        for t in range(40):
            for name in seen:
                api.send(http, name, {"t": t, "z": t})
        while not all(39 in times for times in seen.values()):
            for update in next(frames):
                seen[update["track"]].append(update["reading"]["t"])
    for times in seen.values():
        assert times == sorted(set(times))
        assert len(times) <= 4 * (time.monotonic() - started) + 2


def test_status_counts_what_happened_and_an_open_stream_does_not_spoil_a_stop(start_server):
    tiles = {"tiles": "http://127.0.0.1/{z}/{x}/{y}.png", "attribution": "Own tiles"}
    server = start_server(env={"KALMAND_TILES": tiles["tiles"], "KALMAND_TILES_ATTRIBUTION": "Own tiles"})
    http, started = server.http, time.time()
    sent = [*api.line([*range(10), 8.5, 9]), {"t": 10, "z": [900, 900]}, {"t": 11, "z": "far"}]
    api.run(http, "a", api.plane(gate=0.9999), sent)
    api.body(http.post("/v1/measurements", json=[{"z": 1}]))
    with websocket(http, ""), events(http, ""):
        now = status(http)
    assert now.pop("uptime") > 0
    assert now.pop("store")["full"] is False
    assert started <= now.pop("time") <= time.time()
    assert now == {
        "version": version("kalmand"),
        "tracks": 1,
        "nodes": 1,
        "subscribers": 2,
        "measurements": api.counts(accepted=10, reordered=1, duplicate=1, outlier=1, rejected=2),
        "map": tiles,
        "key": None,
    } | {name: [] for name in ("bridges", "devices", "rejections")}
    api.wait_until(lambda: status(http)["subscribers"] == 0)

    with events(http, "") as stream:
        server.process.terminate()
        assert len(list(stream)) <= 1
    assert server.process.wait(30) == 0
    assert "Traceback" not in server.output


@contextmanager
def never_reading(server, route, headers=""):
    with socket.socket() as connection:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        connection.connect(("127.0.0.1", server.port))
        connection.sendall(f"GET {route} HTTP/1.1\r\nHost: 127.0.0.1:{server.port}\r\n{headers}\r\n".encode())
        yield connection


def test_subscribers_that_never_read_hold_up_no_one_and_are_dropped(start_server):
    server = start_server(env={"KALMAND_LIMITS__STALL": "1"})
    http = server.http
    upgrade = (
        "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n"
        f"Sec-WebSocket-Key: {'A' * 22}==\r\n"
    )
    with (
        never_reading(server, "/v1/subscribe", upgrade) as first,
        never_reading(server, "/v1/events") as second,
        websocket(http, "track=0") as reader,
    ):
        api.wait_until(lambda: status(http)["subscribers"] == 3)
        times = iter(range(10**6))

        def round_leaves_only_the_reader():
            t = next(times)
            batch = [{"track": k, "t": t, "z": [t, t % 2, 0]} for k in range(300)]
            api.body(http.post("/v1/measurements?reply=ack", json=batch))
            assert [update["filtered"]["t"] for update in next(reader)] == [t]
            return status(http)["subscribers"] == 1

        api.wait_until(round_leaves_only_the_reader, timeout=60)

        # A reader that wakes up must find its connection ended, or it would never reconnect.
        for connection in (first, second):
            connection.settimeout(20)
            with suppress(ConnectionResetError):
                while connection.recv(1 << 20):
                    pass

        # Having nothing to take is not stalling.
        time.sleep(1.2)
        assert round_leaves_only_the_reader()
    assert "Traceback" not in server.output
