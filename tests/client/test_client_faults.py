"""Refusals and broken connections, from scripted servers that produce them on cue."""

import itertools
import json
import socket
import threading
import time
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.server import serve

from kalmand_client import Client, KalmandError, UnavailableError


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def socket_client(cleanup):
    """A client of a server that runs each script for one connection, and then acknowledges everything."""

    def start(*scripts, process_request=None, **options):
        remaining = iter(scripts)

        def handle(connection):
            with suppress(ConnectionClosed):
                next(remaining, acknowledge_all)(connection)

        server = serve(handle, "127.0.0.1", 0, process_request=process_request)
        threading.Thread(target=server.serve_forever).start()
        cleanup.callback(server.shutdown)
        url = f"http://127.0.0.1:{server.socket.getsockname()[1]}"
        return cleanup.enter_context(Client(url, **{"retry_for": 5, **options}))

    return start


@pytest.fixture
def http_client(cleanup):
    """A client of a server that gives these replies in turn; None hangs up. Also the requests it got."""

    def start(*replies, **options):
        requests = []

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                requests.append((time.monotonic(), self.rfile.read(int(self.headers["Content-Length"] or 0))))
                if reply := replies[len(requests) - 1]:
                    status, headers, body = reply
                    self.send_response(status)
                    for header in {**headers, "Content-Length": len(body)}.items():
                        self.send_header(*header)
                    self.end_headers()
                    self.wfile.write(body)

            def do_DELETE(self):
                self.do_POST()

        server = cleanup.enter_context(HTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        cleanup.callback(server.shutdown)
        return cleanup.enter_context(Client(f"http://127.0.0.1:{server.server_port}", **options)), requests

    return start


def acknowledge_all(connection):
    # A frame is a list of dicts, so its echo serves as its Results.
    for frame in connection:
        connection.send(frame)


def problem(status):
    return json.dumps({"status": status, "code": f"code-{status}", "detail": "as scripted"})


def batches(count):
    return ([{"track": "a", "z": number}] for number in range(count))


def numbers(stream):
    return [result.raw["z"] for results in stream for result in results]


def test_unanswered_frames_are_resent_unchanged_and_in_order(socket_client):
    first, second = [], []

    def hang_up(connection):
        first.extend(connection.recv() for _ in range(4))
        connection.send(first[0])

    def record(connection):
        for frame in connection:
            second.append(frame)
            connection.send(frame)

    assert numbers(socket_client(hang_up, record).stream(batches(8))) == list(range(8))
    assert second[:3] == first[1:]
    assert [json.loads(frame)[0]["z"] for frame in second] == list(range(1, 8))
    assert all(isinstance(frame, str) and "t" in json.loads(frame)[0] for frame in first)


@pytest.mark.parametrize("status", [429, 503])
def test_only_refused_frames_are_resent_and_none_overtakes_them(socket_client, status):
    resent = []

    def refuse_two(connection):
        frames = [connection.recv() for _ in range(4)]
        for reply in (frames[0], problem(status), frames[2], problem(status)):
            connection.send(reply)
        for _ in connection:
            connection.send(problem(status))

    def refuse_first(connection):
        resent.append(connection.recv())
        with suppress(TimeoutError):
            resent.append(connection.recv(timeout=0.1))
        connection.send(problem(status))

    def record(connection):
        for frame in connection:
            resent.append(frame)
            connection.send(frame)

    assert numbers(socket_client(refuse_two, refuse_first, record).stream(batches(6))) == list(range(6))
    assert [json.loads(frame)[0]["z"] for frame in resent] == [1, 1, 3, 4, 5]


def test_frames_in_flight_are_bounded_and_a_silent_server_is_left(socket_client):
    seen = []
    client = socket_client(seen.extend, timeout=0.5)
    assert numbers(client.stream(batches(9), in_flight=3)) == list(range(9))
    assert len(seen) == 3


def test_a_bad_frame_raises_after_the_results_before_it(socket_client):
    def refuse_second(connection):
        connection.send(connection.recv())
        connection.recv()
        connection.send(problem(400))

    stream = socket_client(refuse_second).stream(batches(2))
    assert next(stream)[0].raw["z"] == 0
    with pytest.raises(KalmandError) as raised:
        next(stream)
    assert (raised.value.status, raised.value.code, raised.value.detail) == (400, "code-400", "as scripted")


def test_an_oversized_frame_is_not_resent(socket_client):
    with pytest.raises(KalmandError, match="too big") as raised:
        list(socket_client(lambda connection: connection.close(1009)).stream(batches(1)))
    assert raised.value.code == "limit"


def test_a_refused_handshake_carries_its_problem(socket_client):
    client = socket_client(process_request=lambda connection, _: connection.respond(403, problem(403)))
    with pytest.raises(KalmandError, match="code-403"):
        next(client.subscribe())


def test_a_server_that_always_hangs_up_is_given_up_on(socket_client):
    client = socket_client(*[lambda connection: connection.recv()] * 100, retry_for=0.3)
    with pytest.raises(UnavailableError):
        list(client.stream(batches(1)))


def test_a_failing_source_raises_after_the_results_of_what_it_gave(socket_client):
    def source():
        yield from batches(2)
        raise OSError("sensor unplugged")

    stream = socket_client().stream(source())
    assert numbers(itertools.islice(stream, 2)) == [0, 1]
    with pytest.raises(OSError, match="sensor unplugged"):
        next(stream)


def test_results_arrive_while_the_source_waits(socket_client):
    answered = threading.Event()

    def source():
        yield [{"z": 0}]
        yield [{"z": answered.wait(10)}]

    stream = socket_client().stream(source())
    next(stream)
    answered.set()
    assert numbers(stream) == [True]


def test_closing_the_client_closes_its_open_streams(socket_client):
    ended = threading.Event()

    def until_closed(connection):
        try:
            acknowledge_all(connection)
        finally:
            ended.set()

    client = socket_client(until_closed)
    stream = client.stream(batches(10**9))
    next(stream)
    client.close()
    assert ended.wait(10)
    with pytest.raises(RuntimeError, match="closed"):
        next(stream)


def test_http_resends_the_same_bytes_and_honours_retry_after(http_client):
    client, requests = http_client(
        None,
        (429, {"Retry-After": "1"}, problem(429).encode()),
        (503, {"Retry-After": "Sun, 06 Nov 1994 08:49:37 GMT"}, b"<html>a proxy</html>"),
        (200, {}, b'{"status": "accepted"}'),
    )
    assert client.send("a", 1).status == "accepted"
    times, bodies = zip(*requests, strict=True)
    assert len(set(bodies)) == 1
    assert times[2] - times[1] >= 1


def test_a_retry_after_beyond_the_clients_patience_raises_at_once(http_client):
    client, requests = http_client((503, {"Retry-After": "3600"}, problem(503).encode()))
    with pytest.raises(UnavailableError, match="code-503"):
        client.send("a", 1)
    assert len(requests) == 1


def test_a_delete_whose_reply_was_lost_succeeds(http_client):
    client, requests = http_client(None, (404, {}, problem(404).encode()))
    client.delete_track("a")
    assert len(requests) == 2


def test_a_service_that_is_down():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with Client(f"http://127.0.0.1:{unused.getsockname()[1]}", retry_for=0.1) as client:
            assert not client.healthy()
            assert not client.ready()
            for call in (client.tracks, lambda: next(client.subscribe()), lambda: next(client.stream([[]]))):
                with pytest.raises(UnavailableError, match="cannot reach"):
                    call()
