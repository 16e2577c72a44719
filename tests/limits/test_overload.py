"""A full queue, a reader that has stalled, and the metrics that show them."""

import contextlib
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import orjson
import pytest

from kalmand_client import Client, UnavailableError
from limits.low import LOW, assert_names
from robustness.harness import metrics
from support import api


@contextlib.contextmanager
def queue_holding(server, depth):
    """An upload that pauses counts one for each kibibyte that has arrived."""
    head = f"POST /v1/measurements HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: {LOW['body_bytes']}\r\n\r\n"
    with socket.create_connection(("127.0.0.1", server.port)) as upload:
        upload.sendall(head.encode() + b" " * (depth << 10))
        api.wait_until(lambda: metrics(server.http)["kalmand_queue_depth"] == depth)
        yield
    api.wait_until(lambda: metrics(server.http)["kalmand_queue_depth"] == 0)


def test_a_full_queue_refuses_writes_and_serves_reads(server, http):
    with queue_holding(server, LOW["queued"] - 1):
        assert api.send(http, "a", {"t": 0, "z": 1})["status"] == "accepted"
    with queue_holding(server, LOW["queued"]):
        response = http.post(api.path("a", "/measurements"), json={"t": 1, "z": 1})
        assert_names(api.problem(response, 429)["detail"], "queued")
        assert response.headers["Retry-After"] == "1"
        assert api.track(http, "a")["counts"] == api.counts(accepted=1)


def test_the_client_waits_as_long_as_it_is_told(server, http, caplog):
    with (
        Client(server.url) as patient,
        Client(server.url, retry_for=0.5) as hasty,
        ThreadPoolExecutor() as pool,
    ):
        with queue_holding(server, LOW["queued"]):
            with pytest.raises(UnavailableError, match="QUEUED"):
                hasty.send("a", 1.0, t=0)
            start = time.monotonic()
            sending = pool.submit(patient.send, "a", 1.0, t=0)
            api.wait_until(lambda: "retrying" in caplog.text)
        assert sending.result().status == "accepted"
        assert time.monotonic() - start >= 1
    assert api.track(http, "a")["counts"] == api.counts(accepted=1)


def test_senders_are_held_back_and_lose_nothing(server, http):
    frames, size = 40, 3 * LOW["queued"]
    with contextlib.ExitStack() as stack:
        senders = {name: stack.enter_context(api.socket(server.url, "/v1/ingest?reply=ack")) for name in "ab"}
        with queue_holding(server, LOW["queued"]):
            for name, sender in senders.items():
                for start in range(0, frames * size, size):
                    batch = [{"track": name, "t": t, "z": t} for t in range(start, start + size)]
                    sender.send(orjson.dumps(batch).decode())
            with pytest.raises(TimeoutError):
                senders["a"].recv(0.1)
            assert api.track_ids(http) == []
        for name, sender in senders.items():
            results = [result for _ in range(frames) for result in api.receive(sender)]
            assert [result["t"] for result in results] == list(range(frames * size))
            assert api.track(http, name)["counts"] == api.counts(accepted=frames * size)


def test_an_upload_that_stalls_does_not_keep_the_queue_full(server, http):
    with queue_holding(server, LOW["queued"]):
        api.wait_until(lambda: metrics(http)["kalmand_queue_depth"] == 0, timeout=6 * LOW["stall"])
        assert api.send(http, "a", {"z": 1})["status"] == "accepted"


def test_a_subscriber_that_stalls_is_dropped_and_an_idle_one_is_kept(server, http):
    model = {"type": "constant_acceleration", "dims": 4, "q": 1}
    api.create(http, "a", api.plane(model=model))
    with socket.socket() as stalled, api.socket(server.url, "/v1/subscribe?track=idle") as idle:
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        stalled.connect(("127.0.0.1", server.port))
        stalled.sendall(b"GET /v1/events HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n")
        api.wait_until(lambda: metrics(http)["kalmand_subscribers"] == 2)

        def dropped():
            api.send(http, "a", {"z": [1, 2, 3, 4]}, reply="ack")
            return metrics(http)["kalmand_subscribers"] == 1

        api.wait_until(dropped)
        api.send(http, "idle", {"z": 1})
        assert api.updates_until(idle, lambda update: update["track"] == "idle")


def test_metrics_count_and_name_no_track(http):
    api.create(http, "private-name", api.plane(gate=0.99))
    before = metrics(http)
    odd = [*api.line([2.5, 5]), {"t": 6, "z": [1e6, 0]}, {"t": 7, "z": [1]}]
    api.send(http, "private-name", api.line(range(6)) + odd)
    http.post("/v1/measurements", json={"z": 1})
    after = metrics(http)
    grown = {name: after[name] - before[name] for name in after}
    by_status = {name: grown[f'kalmand_measurements_total{{status="{name}"}}'] for name in api.STATUSES}
    assert by_status == api.counts(accepted=6, reordered=1, duplicate=1, outlier=1, rejected=2)
    assert grown["kalmand_latency_seconds_count"] == 2
    assert grown["kalmand_commit_seconds_count"] >= 1
    assert (after["kalmand_tracks"], after["kalmand_queue_depth"], after["kalmand_subscribers"]) == (1, 0, 0)
    assert {name.partition("{")[2].partition("=")[0] for name in after} == {"", "status", "le"}
    assert "private-name" not in http.get("/metrics").text
