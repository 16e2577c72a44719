"""Ordinary clients and hosts, against a real process."""

import http.client as plain
import json
import os
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack, closing
from importlib.metadata import version

import httpx
import pytest
from typer.testing import CliRunner

from kalmand.cli import app
from kalmand.engine import warmup
from kalmand.estimation.native import cache
from kalmand.settings import Settings
from kalmand_client.devices.leap import from_iso
from support import api, processes
from support.server import free_port

H2C = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AAMAAABk"}


@pytest.mark.parametrize("chunked", [False, True])
def test_an_offer_of_http_2_is_declined_and_the_body_kept(shared_server, track_id, chunked):
    with closing(plain.HTTPConnection("127.0.0.1", shared_server.port)) as connection:
        for start in (0, 5000):
            body = json.dumps([{"t": t, "z": 1} for t in range(start, start + 5000)]).encode()
            route = api.path(track_id, "/measurements?reply=ack")
            connection.request("POST", route, iter([body[:9], body[9:]]) if chunked else body, H2C)
            assert api.statuses(json.load(connection.getresponse())) == ["accepted"] * 5000


def test_requests_that_follow_such_an_offer_at_once_are_answered(shared_server, track_id):
    head = f"POST {api.path(track_id, '/measurements')} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 7\r\n"
    offer = f'{head}Connection: upgrade\r\nUpgrade: h2c\r\n\r\n{{"z":1}}'
    with socket.create_connection(("127.0.0.1", shared_server.port)) as raw, raw.makefile("rb") as replies:
        raw.sendall(f'{offer}{offer}{head}Connection: close\r\n\r\n{{"z":1}}'.encode())
        assert replies.read().count(b'"status":"accepted"') == 3


def test_head_is_get_without_a_body_and_stores_nothing(http, track_id):
    api.send(http, track_id, [{"z": 1}])
    for route in ("/healthz", "/readyz", "/docs", "/", api.path(track_id, "/history"), "/v1/tracks/none"):
        head, get = http.head(route), http.get(route)
        assert (head.status_code, head.content) == (get.status_code, b"")
        assert head.headers.get("content-length") == get.headers.get("content-length")
    assert http.head("/v1/events").headers["content-type"].startswith("text/event-stream")
    assert http.head(f"/v1/devices/osmand?id={track_id}-phone&lat=1&lon=2").status_code == 200
    assert http.get(api.path(f"{track_id}-phone")).status_code == 404


@pytest.mark.parametrize(
    ("method", "route", "allowed"),
    [
        ("POST", "/v1/tracks/a", "GET, HEAD, PUT, PATCH, DELETE"),
        ("HEAD", "/v1/tracks/a/pins", "POST, DELETE"),
        ("PUT", "/healthz", "GET, HEAD"),
        ("POST", "/dashboard/main.js", "GET, HEAD"),
    ],
)
def test_allow_names_every_method(http, method, route, allowed):
    reply = http.request(method, route)
    assert (reply.status_code, reply.headers["allow"]) == (405, allowed)


def test_a_leap_second_is_the_next_minute_as_in_unix_time(http, track_id):
    times = ["2016-12-31T23:59:59Z", "2016-12-31T23:59:60Z", "2017-01-01T05:29:60.5+05:30"]
    results = api.send(http, track_id, [{"t": t, "z": 1} for t in times])
    assert [it["t"] for it in results] == [1483228799, 1483228800, 1483228800.5]
    http.get(f"/v1/devices/osmand?id={track_id}-phone&lat=1&lon=2&timestamp={times[1]}").raise_for_status()
    assert api.track(http, f"{track_id}-phone")["filtered"]["t"] == 1483228800
    for wrong in ("2016-12-31T23:58:60Z", "2016-12-31T23:59:61Z", "2016-12-31T23:60:00Z"):
        with pytest.raises(ValueError, match="must be in"):
            from_iso(wrong)


def test_a_sender_whose_pongs_do_not_arrive_is_kept(start_server):
    server = start_server(env={"KALMAND_LIMITS__STALL": "0.2"})
    headers = ["Host: localhost", "Connection: Upgrade", "Upgrade: websocket", "Sec-WebSocket-Version: 13"]
    lines = ["GET /v1/ingest HTTP/1.1", *headers, f"Sec-WebSocket-Key: {'A' * 22}==", "", ""]
    with socket.create_connection(("127.0.0.1", server.port), 60) as raw, raw.makefile("rb") as stream:

        def frame():
            kind, length = stream.read(2)
            return kind & 15, stream.read(int.from_bytes(stream.read(2)) if length == 126 else length)

        raw.sendall("\r\n".join(lines).encode())
        assert b" 101 " in next(stream)
        next(line for line in stream if not line.strip())
        assert [frame()[0] for _ in range(5)] == [9] * 5
        text = b'{"track":"a","z":1}'
        raw.sendall(bytes([0x81, 0x80 + len(text), 0, 0, 0, 0]) + text)
        assert b"accepted" in next(data for kind, data in iter(frame, None) if kind != 9)


def test_a_refused_origin_or_host_is_logged_sparingly_with_its_setting(start_server):
    server = start_server()
    api.problem(server.http.get("/v1/status", headers={"Host": "box.lan"}), 403)
    for number in range(50):
        api.problem(server.http.get("/v1/status", headers={"Origin": f"http://page{number // 2}.lan"}), 403)
    assert server.output.count("KALMAND_ALLOWED_HOSTS") == server.output.count("page0.lan") == 1
    assert 0 < server.output.count("KALMAND_ALLOWED_ORIGINS") < 10


def test_the_docs_refer_to_nothing_above_their_own_path(http):
    page = http.get("/docs").text
    links = [
        part[: part.index(part[0], 1)][1:] for it in ("href=", "src=", "url: ") for part in page.split(it)[1:]
    ]
    assert len(links) == 4
    for link in links:
        assert not link.startswith(("/", "http"))
        assert http.get(link).status_code == 200
    assert http.get("/openapi.json").json()["servers"] == [{"url": "."}]


@pytest.mark.skipif(sys.platform != "linux", reason="it sets Linux's limits")
def test_the_file_limit_is_raised_and_its_end_is_a_clear_refusal(start_server, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import resource as r; r.setrlimit(r.RLIMIT_NOFILE, (64, 300))"
    )
    server = start_server(tmp_path / "data", env={"PYTHONPATH": str(tmp_path)})
    server.http.close()
    with ExitStack() as stack:
        sockets = [stack.enter_context(api.socket(server.url, "/v1/ingest")) for _ in range(165)]
        for _ in range(300):
            stack.enter_context(socket.create_connection(("127.0.0.1", server.port)))
        assert httpx.get(f"{server.url}/healthz", trust_env=False).status_code == 200
        detail = api.problem(httpx.get(f"{server.url}/v1/status", trust_env=False), 503)["detail"]
        assert "300 open files" in detail
        assert server.output.count("Refused a connection") == 1
        sockets[-1].send('{"track":"a","z":1}')
        assert api.receive(sockets[-1])["status"] == "accepted"
    api.wait_until(lambda: httpx.get(f"{server.url}/v1/status", trust_env=False).status_code == 200)


def test_the_address_that_kubernetes_sets_is_no_port(monkeypatch):
    monkeypatch.setenv("KALMAND_PORT", "tcp://10.0.0.11:80")
    assert (Settings().port, Settings(port=9).port) == (8000, 9)


def test_a_process_starts_with_the_variables_of_kubernetes(start_server):
    link = "tcp://10.0.0.11:80"
    names = ("KALMAND_PORT", "KALMAND_PORT_80_TCP", "KALMAND_NATS_PORT", "KALMAND_SERVICE_HOST")
    assert start_server(env=dict.fromkeys(names, link)).http.get("/readyz").status_code == 200


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="this machine has no IPv6")
def test_an_ipv6_socket_takes_ipv4_too(tmp_path):
    """`::` would reach beyond loopback. This address can be bound only by a socket that takes both."""
    port = free_port()
    arguments = ["serve", "--memory", "--insecure", "--host", "::ffff:127.0.0.1", "--port", str(port)]
    process = processes.start(arguments, {}, tmp_path / "log")
    try:
        with httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False) as http:
            api.wait_until(lambda: process.poll() is not None or api.answers(http, "/readyz"), 120)
            assert http.get("/readyz").status_code == 200
    finally:
        process.kill()
        process.wait()


def test_the_command_has_a_version_completion_and_examples(http, track_id):
    def run(*arguments):
        return CliRunner().invoke(app, arguments)

    assert run("--version").stdout == f"kalmand {version('kalmand')}\n"
    assert "nile" in run("examples").stdout.split()
    assert "did you mean 'nile'" in run("examples", "nil").stderr
    api.create(http, track_id, json.loads(run("examples", "nile").stdout))
    asked = {"_KALMAND_COMPLETE": "complete_bash", "COMP_WORDS": "kalmand se", "COMP_CWORD": "1"}
    completed = subprocess.check_output([sys.executable, "-m", "kalmand"], env=os.environ | asked, text=True)
    assert completed.split() == ["serve"]


def test_compiling_reports_its_progress(monkeypatch):
    monkeypatch.setattr("kalmand.engine.warmup.REPORT_SECONDS", -1)
    lines = CliRunner().invoke(app, ["compile"]).stderr.splitlines()
    assert [line.split(" parts")[0] for line in lines] == [
        f"Compiled {done} of {len(lines)}" for done in range(1, len(lines) + 1)
    ]
    assert len(lines) > 20


def test_an_empty_file_in_the_cache_is_compiled_again(start_server, tmp_path):
    warmup.everything()
    copy = tmp_path / cache.folder().name
    shutil.copytree(cache.folder(), copy, copy_function=os.symlink)
    emptied = [*copy.glob("*typesetting*")]
    for file in emptied:
        file.unlink()
        file.touch()
    server = start_server(env={"KALMAND_CACHE": str(tmp_path)})
    assert api.statuses(api.send(server.http, "a", [{"z": 1}])) == ["accepted"]
    assert any(file.stat().st_size for file in emptied)
