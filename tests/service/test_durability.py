"""What was acknowledged survives, and tracks go on as if nothing had happened."""

import json
import random
import sqlite3
import threading
from contextlib import closing

import httpx
import pytest

from support import api
from support.workload import writes

CHECKPOINTS = pytest.mark.parametrize(
    "env", [{}, {"KALMAND_CHECKPOINT_EVERY": "50"}], ids=["log_alone", "frequent_checkpoints"]
)


def everything(http):
    tracks = {
        name: api.beliefs(http, name) | {"counts": api.track(http, name)["counts"]}
        for name in api.track_ids(http)
    }
    return tracks | {"profiles": api.items(http, "/v1/profiles")}


def write_until_killed(server, stream, moment):
    """The acknowledged writes with their replies, and the write that was cut off."""
    killer = threading.Timer(moment, server.process.kill)
    acknowledged = []
    for write in stream:
        if len(acknowledged) == 20:
            killer.start()
        try:
            acknowledged.append((write, write.send(server.http)))
        except httpx.TransportError:
            assert len(acknowledged) >= 20, server.output
            killer.join()
            server.kill()
            return acknowledged, write
    raise AssertionError("the workload is endless")


@CHECKPOINTS
def test_kill_9_at_random_moments_equals_an_unbroken_run(start_server, tmp_path, env):
    unbroken, server = start_server().http, start_server(tmp_path, env=env)
    stream, moments = writes(seed=len(env)), random.Random(len(env))
    for _ in range(3):
        acknowledged, cut_off = write_until_killed(server, stream, moments.uniform(0, 0.3))
        for write, reply in acknowledged:
            assert reply == write.send(unbroken)
        server = start_server(tmp_path, env=env)
        recovered = everything(server.http)
        # The write that was cut off may have happened or not, but never in part.
        if recovered != everything(unbroken):
            cut_off.send(unbroken)
            assert recovered == everything(unbroken)
    for _, write in zip(range(30), stream, strict=False):
        assert write.send(server.http) == write.send(unbroken)
    assert everything(server.http) == everything(unbroken)


@CHECKPOINTS
def test_a_sender_that_resends_unanswered_frames_loses_and_repeats_nothing(
    start_server, http, tmp_path, track_id, env
):
    config, measurements = api.plane(window=64), api.line(range(240))
    frames = [json.dumps(item | {"track": "a"}) for item in measurements]
    server = start_server(tmp_path, env=env)
    api.create(server.http, "a", config)
    api.send(server.http, "a", measurements[:150])
    with api.socket(server.url, "/v1/ingest?reply=ack", max_queue=None) as ingest:
        for frame in frames[150:210]:
            ingest.send(frame)
        assert [api.receive(ingest)["t"] for _ in range(10)] == list(range(150, 160))
        server.kill()

    server = start_server(tmp_path, port=server.port, env=env)
    assert api.track(server.http, "a")["filtered"]["t"] >= 159
    api.send(server.http, "a", measurements[160:])
    api.run(http, track_id, config, measurements)
    assert api.beliefs(server.http, "a") == api.beliefs(http, track_id)
    assert api.track(server.http, "a")["counts"]["accepted"] == 240


@pytest.mark.parametrize("end", ["kill", "stop"])
def test_a_restart_keeps_arrival_times_suspicions_and_deletions(start_server, tmp_path, end):
    server = start_server(tmp_path / "made" / "on demand")
    for _ in range(3):
        api.send(server.http, "untimed", {"z": 1})
    jumped = [{"t": t, "z": [5000 + t, 0]} for t in range(10, 14)]
    api.run(server.http, "jumped", api.plane(gate=0.999), api.line(range(10)) + jumped[:2])
    api.create(server.http, "empty 船", api.plane())
    api.run(server.http, "expired", api.plane(expire=0.1), api.line([0]))
    api.wait_until(lambda: "expired" not in api.track_ids(server.http))
    for name in ("kept", "deleted"):
        server.http.put(f"/v1/profiles/{name}", json=api.plane())
    server.http.delete("/v1/profiles/deleted")
    before = everything(server.http)
    getattr(server, end)()
    assert "Traceback" not in server.output

    restarted = start_server(tmp_path / "made" / "on demand").http
    assert everything(restarted) == before
    assert api.statuses(api.send(restarted, "jumped", jumped[1:])) == ["duplicate", "outlier", "accepted"]


def refusal(server):
    assert server.process.wait(120) != 0
    assert "Traceback" not in server.output
    return " ".join(server.output.lower().split())


def test_a_second_process_on_the_same_folder_is_refused(start_server, tmp_path):
    first = start_server(tmp_path)
    api.send(first.http, "a", {"t": 0, "z": 1})
    assert "another" in refusal(start_server(tmp_path, wait=False))
    api.send(first.http, "a", {"t": 1, "z": 1})
    assert len(api.history(first.http, "a")) == 2


def test_a_newer_format_is_refused(start_server, tmp_path):
    start_server(tmp_path).stop()
    [database] = [file for file in tmp_path.iterdir() if file.read_bytes().startswith(b"SQLite format 3")]
    with closing(sqlite3.connect(database)) as connection:
        connection.execute("PRAGMA user_version = 9999")
    before = database.read_bytes()
    assert "9999" in refusal(start_server(tmp_path, wait=False))
    assert database.read_bytes() == before
